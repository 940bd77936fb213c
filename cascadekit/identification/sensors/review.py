"""What a user is told about a fit from sensors: each sensor's figures, the findings against it, and notes."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from cascadekit.findings import Finding
from cascadekit.identification.changes.variation import Variation
from cascadekit.identification.nominal import NominalPlant
from cascadekit.identification.sensor_summary import SensorFit
from cascadekit.identification.sensors.base import MOST_MISFIT, BaseEstimate
from cascadekit.identification.sensors.choice import few_moves
from cascadekit.identification.sensors.known_stages import contradicted, wrong_model
from cascadekit.identification.sensors.model import SensorModel
from cascadekit.identification.sensors.penalty import TIME_CONSTANTS
from cascadekit.identification.sensors.plants import EquationPlants
from cascadekit.identification.sensors.sensor import SensorEstimate
from cascadekit.identification.states import caveats
from cascadekit.model.plants import AT_REST
from cascadekit.text import listing

# A held-out fit below this is little better than predicting no change.
_POOR_FIT = 0.15
_DRAWS = 200
# A sensor integrates where its steady gain is so many times its gain over half the log, and of either sign
# among plants drawn with errors so many times too large.
_STILL_RISING, _WIDER = 2, 1.5


def sensor_fits(model: SensorModel) -> tuple[SensorFit, ...]:
    """Return the figures of each sensor of an unknown stage."""
    equations, best, drawn = model.equations, EquationPlants.best(model), EquationPlants.drawn(model, _DRAWS)
    if not equations:
        return ()
    wide = {j: fitted + _WIDER * (drawn.coefficients[j] - fitted) for j, fitted in best.coefficients.items()}
    others = EquationPlants(model, equations, wide).response(np.array([AT_REST])).gain[:, 0].real
    # An imaginary frequency is a slowly growing exponential, to which an integrator answers with its own sign.
    rates = [AT_REST, -2j / model.samples.count(), -1j / model.horizon]
    at_rest, *growing = best.response(np.array(rates)).gain[0]
    steady, early, quick = np.real([at_rest, *growing])
    integrates = (others * steady < 0).any(axis=0) & (np.abs(steady - early) > (_STILL_RISING - 1) * np.abs(early))
    integrates = (integrates | (np.abs(at_rest.imag) > np.abs(steady))) & (np.abs(early) > np.abs(quick))
    gains, fits = np.where(integrates, np.copysign(math.inf, early), steady), []
    for stage in model.unknown:
        order = sum(equations[column].orders.order for column in stage.own)
        for column in stage.own:
            estimate, row = model.estimates[column], model.sensors.index(column)
            figures = order, estimate.delay, gains[row], estimate.noise, estimate.horizon
            fits.append(SensorFit(stage.name, model.name(column), *figures, estimate.held_out_fit(estimate.horizon)))
    return tuple(fits)


def findings(
    model: SensorModel, nominal: NominalPlant, fits: tuple[SensorFit, ...], variation: Callable[[], Variation]
) -> list[Finding]:
    """Run the checks on a fit from sensors, other than that of the inputs' effect."""
    if not model.estimates:
        return []
    events = any(isinstance(found, SensorEstimate) for found in model.estimates.values())
    found = wrong_model(contradicted(model)), caveats.narrow_excitation(nominal, events), _poor_prediction(model, fits)
    return [*notes(model), *_on_few_moves(model, variation), *filter(None, found)]


def notes(model: SensorModel) -> list[Finding]:
    """Return what was done to the log, and where a declaration was overruled."""
    found = []
    if spikes := [f"{count} of {model.name(column)!r}" for column, count in model.spikes.items() if count]:
        found.append(
            Finding.of(
                "spikes",
                f"Wild readings were replaced for the fit: {', '.join(spikes)}. The controller has no such filter.",
            )
        )
    for column, equation in model.equations.items():
        if equation.stride > 1:
            found.append(
                Finding.of(
                    "averaged",
                    f"{model.name(column)!r} moves little from one sample to the next, so it was fitted on averages of "
                    f"{equation.stride} samples, and the fit says nothing of faster dynamics.",
                )
            )
    grown = [
        stage.name
        for stage in model.unknown
        if stage.subsystem.outputs is None and any(model.equations[j].orders.memory > 1 for j in stage.own)
    ]
    if grown:
        found.append(
            Finding.of(
                "extra-states",
                f"The log of {listing(grown, 4)} shows more than the declared states, so the fit has more.",
            )
        )
    return found


def poorly_simulated(model: SensorModel, variation: Callable[[], Variation]) -> dict[int, float]:
    """Return the misfit of each sensor whose fit misses a log of few moves, in which no part can confirm another.

    One plant cannot simulate a log of several, so where the `variation` shows several, their own fits count.
    """
    few = (j for j in model.equations if few_moves(model.samples, model.estimates[j].task))
    poor = {j: misfit for j in few if (misfit := _misfit(model.estimates[j])) > MOST_MISFIT}
    for j in poor.keys() & variation().parts.keys() if poor else ():
        poor[j] = max(_misfit(part.varying.found) for part in variation().parts[j])
    return {j: misfit for j, misfit in poor.items() if misfit > MOST_MISFIT}


def _misfit(estimate: BaseEstimate) -> float:
    """Return 0 for an unstable plant under feedback, whose simulation runs away however good the fit is."""
    growth = np.log(max(np.abs(estimate.equation.poles).max(), 1.0)) * estimate.equation.samples
    return 0.0 if growth > TIME_CONSTANTS else estimate.misfit


def _on_few_moves(model: SensorModel, variation: Callable[[], Variation]) -> list[Finding]:
    found = []
    if poor := poorly_simulated(model, variation):
        text = (
            f"Driven by the log, the fit misses {listing(map(model.name, poor), 4)} by {max(poor.values()):.0%} of its "
            "movement. Something else moved the sensor, or the plant is far from linear. Repeat the test from rest, "
            "while nothing else moves."
        )
        found.append(Finding.of("poor-simulation", text))
    if model.bumped:
        text = (
            f"The input moves only a few times, so the fit of {listing(model.bumped, 4)} is lags and a dead time, and "
            "allows for any short lag that the log cannot rule out. More steps, each way and of varied length, would "
            "check that, and would show a resonance or a gain that changes."
        )
        found.append(Finding.of("few-moves", text))
    return found


def _poor_prediction(model: SensorModel, fits: tuple[SensorFit, ...]) -> Finding | None:
    """Return the caveat for a poor held-out fit, unless the noise alone explains it, as under tight feedback."""
    estimates = {
        model.name(column): estimate
        for column, estimate in model.estimates.items()
        if isinstance(estimate, SensorEstimate)
    }
    poor = [fit.sensor for fit in fits if fit.held_out_fit is not None and fit.held_out_fit < _POOR_FIT]
    poor = [sensor for sensor in poor if not estimates[sensor].generalises]
    if not poor:
        return None
    return Finding.of(
        "poor-prediction",
        f"Fitted to the first 70% of the log, the model predicts {listing(poor, 4)} in the rest hardly better than "
        "assuming no change. The plant may be nonlinear over this range, or disturbed, or the input may not move in "
        "both parts. Record steps of varied length throughout, near one operating point.",
    )
