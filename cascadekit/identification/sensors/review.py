"""What a user is told about a fit from sensors: each sensor's figures, the findings against it, and notes."""

from __future__ import annotations

import math

import numpy as np

from cascadekit.findings import Finding
from cascadekit.identification.nominal import NominalPlant
from cascadekit.identification.sensor_summary import SensorFit
from cascadekit.identification.sensors.known_stages import contradicted, wrong_model
from cascadekit.identification.sensors.model import SensorModel
from cascadekit.identification.sensors.plants import EquationPlants
from cascadekit.identification.states import caveats
from cascadekit.model.names import listing
from cascadekit.numerics.arrays import Array

# A held-out fit below this is little better than predicting no change.
_POOR_FIT = 0.15
# The inputs have a clear effect on a sensor where it is so many times its standard error. The best of hundreds of dead
# times always shows a little by chance, so the smaller multiple counts only if the sources also improve prediction.
_CLEAR_EFFECT, _LIKELY_EFFECT = 4.5, 2.0
# A standard error covers this share of the draws.
_ONE_SIGMA = 0.68
_DRAWS = 200
# This frequency, in rad/sample, stands for zero.
_AT_REST = 1e-9
# A sensor integrates where its steady gain is so many times its gain over half the log, and of either sign
# among plants drawn with errors so many times too large.
_STILL_RISING, _WIDER = 2, 1.5
# The inputs' power is taken in so many bands.
_BANDS = 24


def sensor_fits(model: SensorModel) -> tuple[SensorFit, ...]:
    """Return the figures of each sensor of an unknown stage."""
    equations, best, drawn = model.equations, EquationPlants.best(model), EquationPlants.drawn(model, _DRAWS)
    if not equations:
        return ()
    wide = {j: fitted + _WIDER * (drawn.coefficients[j] - fitted) for j, fitted in best.coefficients.items()}
    others = EquationPlants(model, equations, wide).response(np.array([_AT_REST])).gain[:, 0].real
    # An imaginary frequency is a slowly growing exponential, to which an integrator answers with its own sign.
    rates = [_AT_REST, -2j / model.samples.count(), -1j / model.horizon]
    steady, early, quick = best.response(np.array(rates)).gain[0].real
    integrates = (others * steady < 0).any(axis=0) & (np.abs(steady - early) > (_STILL_RISING - 1) * np.abs(early))
    integrates &= np.abs(early) > np.abs(quick)
    gains, fits = np.where(integrates, np.copysign(math.inf, early), steady), []
    for stage in model.unknown:
        order = sum(equations[column].orders.order for column in stage.own)
        for column in stage.own:
            estimate, row = model.estimates[column], model.sensors.index(column)
            figures = order, estimate.delay, gains[row], estimate.noise, estimate.horizon
            fits.append(SensorFit(stage.name, model.name(column), *figures, estimate.held_out_fit(estimate.horizon)))
    return tuple(fits)


def findings(model: SensorModel, nominal: NominalPlant, fits: tuple[SensorFit, ...], lost: list[str]) -> list[Finding]:
    """Run every check on a fit from sensors, of which the `lost` ones are `unmoved`."""
    if not model.estimates:
        return []
    found = (
        wrong_model(contradicted(model)),
        no_effect(model, lost),
        caveats.narrow_excitation(nominal),
        _poor_prediction(model, fits),
    )
    return [*notes(model), *filter(None, found)]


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


def _input_spectrum(model: SensorModel) -> tuple[Array, Array]:
    """Return frequencies that are evenly spaced in their logarithm, and each input's power about each."""
    records = model.samples.batches[0]
    signals = np.array([records[column] for column in model.inputs])
    length = signals.shape[-1]
    tapered = (signals - signals.mean(axis=2, keepdims=True)) * np.hanning(length)
    power = (np.abs(np.fft.rfft(tapered)) ** 2).mean(axis=1)
    edges = np.unique(np.geomspace(2, power.shape[1], _BANDS).astype(int))
    return np.pi * (edges[:-1] + edges[1:] - 1) / length, np.add.reduceat(power, edges[:-1], axis=1).T


def unmoved(model: SensorModel, strictly: bool = False) -> list[str]:
    """Return the sensors whose response to the inputs is lost in the uncertainty, or in their other movement.

    Taken `strictly`, that includes those with an effect that is likely but not clear.
    """
    if not model.equations:
        return []
    angles, power = _input_spectrum(model)
    fitted = EquationPlants.best(model).response(angles).gain
    others = EquationPlants.drawn(model, _DRAWS).response(angles).gain
    effect, doubt = (
        np.quantile((np.abs(g) ** 2 * power[:, None]).sum(axis=3), _ONE_SIGMA, axis=0)
        for g in (fitted, others - fitted)
    )
    least = _CLEAR_EFFECT if strictly else _LIKELY_EFFECT
    clear, likely = ((effect > errors**2 * doubt).any(axis=0) for errors in (_CLEAR_EFFECT, least))
    lost: set[int] = set()
    for row, column in enumerate(model.sensors):
        if column not in model.equations:
            shown = likely[row]
        else:
            estimate = model.estimates[column]
            sources = {term.source for term in estimate.equation.orders.terms}
            shown = (clear[row] or (likely[row] and estimate.needs_sources)) and not estimate.barely_follows
            shown = shown and not sources <= lost
        lost |= set() if shown else {column}
    return [model.name(column) for column in sorted(lost)]


def no_effect(model: SensorModel, sensors: list[str]) -> Finding | None:
    """Return the caveat for these `unmoved` sensors, if there are any."""
    if not sensors:
        return None
    given = model.form_given
    return Finding.of(
        "poor-excitation",
        f"The log does not show clearly how the inputs move {listing(sensors, 4)}. The effect is small beside the "
        "noise and disturbances, or rests on one event, or the inputs are pure feedback. Check the order of the "
        f"stages{' and the given `order` and `delay`' * given}, and add larger steps of varied length to each input.",
    )


def _poor_prediction(model: SensorModel, fits: tuple[SensorFit, ...]) -> Finding | None:
    """Return the caveat for a poor held-out fit, unless the noise alone explains it, as under tight feedback."""
    estimates = {model.name(column): estimate for column, estimate in model.estimates.items()}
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
