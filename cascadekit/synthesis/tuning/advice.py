"""What `tune` says of its result: which bound was missed, and what would earn a faster controller."""

from __future__ import annotations

import math

import numpy as np

from cascadekit.design.parts import Robustness
from cascadekit.errors import CascadeWarning, DataError, DataWarning, FragileWarning, SolveError
from cascadekit.identification.fit import Fit
from cascadekit.identification.sensors import review
from cascadekit.identification.sensors.model import best
from cascadekit.identification.sensors.plausible import plausible
from cascadekit.synthesis.observers.loops import PEAK_QUANTILE, PlausibleLoops
from cascadekit.synthesis.tuning.search import HOLDING_SHARE, Candidate, Search
from cascadekit.text import duration

# A bound counts as missed beyond this factor, which is about the scatter from one draw of plants to the next.
_MISSED = 1.1
# The uncertainty is to blame for a missed bound where the fitted plant's own peak is below this share of the others',
_MOSTLY_DOUBT = 0.85
# and may be holding the tuning back where it is below this share.
_SOME_DOUBT = 0.97
# A better log is worth a note where it could make the errors smaller by this factor.
_WORTH_A_NOTE = 1.06
# Beyond this factor the figure is an extrapolation, and is not given.
_FAR_FASTER = 10
_PLANTS_TO_BLAME = 40
# The inputs should be able to hold a set-point this many of its sensor's standard deviations away.
_LEAST_HOLD = 0.1
# The next experiment should be so many times longer, which halves the uncertainty, and hold at least so many steps.
_LONGER, _STEPS = 4, 20
# Steps of these sizes are tried under the limits, in standard deviations of the sensor in the log.
_STEP_SIZES = 2.0 ** np.arange(-1, 8)
_PLANT_LIMIT = (
    "A longer log would not help: an unstable plant with lag, dead time or noisy sensors sets a floor under the peak. "
    "Allow more noise, sample faster, or add a sensor."
)


def weigh(
    identified: Fit, search: Search, found: Candidate, robustness: Robustness
) -> tuple[list[CascadeWarning], list[str]]:
    """Return the warnings and the notes about `found`. Raise where the log does not support it at all."""
    bounds, noise, findings = search.bounds, found.verdict.noise, {f.code: f.text for f in identified.findings}
    peak = math.inf if robustness.peak is None else robustness.peak
    lost = f"{robustness.unstable} of {robustness.trials} plants that fit the data about as well as the fitted one"
    model = search.family.plant.fit.equations
    if robustness.fragile and (weak := review.no_effect(model, review.unmoved(model, strictly=True))):
        raise DataError(f"{weak} The best controller is unstable on {lost}.")
    hopeless = robustness.unstable > (1 - PEAK_QUANTILE) * robustness.trials or math.isinf(peak)
    if hopeless or (robustness.fragile and findings.get("poor-prediction")):
        raise SolveError(
            f"The data are too uncertain to design from: the best controller is unstable on {lost}. "
            f"{_experiment(search, found)}{' Or leave `order` and `delay` to the data.' * model.form_given}"
        )
    serious = (
        findings.get("wrong-model"),
        findings.get("poor-excitation"),
        findings.get("narrow-excitation"),
        findings.get("poor-prediction"),
    )
    alarms: list[CascadeWarning] = [DataWarning(text) for text in serious if text]
    remarks = []
    uncertain = found.verdict.peaks[0] < _MOSTLY_DOUBT * peak
    if robustness.fragile:
        alarms.append(FragileWarning(f"The design is fragile: it is unstable on {lost}. {_experiment(search, found)}"))
    elif peak > _MISSED * bounds.peak or found.verdict.peak > bounds.peak:
        text = f"No controller was found with a sensitivity peak within {bounds.peak:g}. This one keeps {peak:.3g}."
        alarms.append(FragileWarning(f"{text} {_experiment(search, found) if uncertain else _PLANT_LIMIT}"))
    elif _held_back(search, found) and (factor := _gain_if_exact(search, found)) > _WORTH_A_NOTE:
        faster = f"about {factor:.2g} times as fast" if factor < _FAR_FASTER else "far faster"
        text = f"The log holds this controller back: with an exact model it could be {faster}."
        remarks.append(f"{text} {_experiment(search, found)}")
    if unheld := _no_steady_gain(search):
        alarms.append(FragileWarning(unheld))
    if noise > bounds.noise:
        alarms.append(
            FragileWarning(
                f"Sensor noise moves an input by {noise:.1%} of its range, more than the {bounds.noise:.1%} asked for, "
                "as no quieter controller kept the sensitivity peak. Reduce that noise, or allow a higher peak."
            )
        )
    return alarms, remarks


def largest_step(search: Search, found: Candidate) -> str | None:
    """Return a note on the set-point steps that the limits would not let settle, if some within reach would not."""
    family, room = search.family, search.bounds.room
    moves = np.minimum(_STEP_SIZES[:, None], HOLDING_SHARE * family.largest_move(room))
    with np.errstate(all="ignore"):
        (errors,) = family.setpoint_errors([found.regulator], moves, room)
    plant, texts = family.plant, []
    for place, sizes, lost in zip(plant.tracked, moves.T, ~np.isfinite(errors.T), strict=True):
        if lost.any():
            texts.append(f"{sizes[lost.argmax()] * plant.sensor_unit[place]:.2g} in {plant.fit.plant.sensors[place]!r}")
    if not texts:
        return None
    steps = " or ".join(texts)
    return f"Within these limits, the model does not settle after a set-point step of {steps}. Ramp large moves."


def _no_steady_gain(search: Search) -> str | None:
    """Return the warning for a sensor that the inputs move but can hardly hold. Such a gain is mostly bias."""
    plant, holdable = search.family.plant, search.family.largest_move(search.bounds.room)
    if not holdable.min() < _LEAST_HOLD:
        return None
    place = plant.tracked[int(holdable.argmin())]
    name, span = plant.fit.plant.sensors[place], holdable.min() * plant.sensor_unit[place]
    return (
        f"The inputs can hold {name!r} only within {span:.2g} of its operating point. The plant may have no steady "
        "gain at all, and the loop would then drift to a limit. Check it with a step that lasts until the sensors "
        "settle, or track another sensor."
    )


def _held_back(search: Search, found: Candidate) -> bool:
    """Return whether the uncertainty takes up part of the peak, or keeps the regulator from being any firmer."""
    return bool(found.verdict.peaks[0] < _SOME_DOUBT * found.verdict.peak or found.knobs[0] <= search.least_effort)


def _gain_if_exact(search: Search, found: Candidate) -> float:
    """Return by what factor the errors would be smaller if the fitted plant were known to be the true one."""
    exact = Search(search.family, PlausibleLoops.of(search.loops.plant, {}, search.loops.angles), search.bounds)
    kept = [
        c for c in search.tried if c.verdict.peaks[0] <= search.bounds.peak and c.verdict.noise <= search.bounds.noise
    ]
    start = min([found, *kept], key=lambda candidate: candidate.slowness)
    return math.exp(found.slowness - exact.run(start.knobs).slowness)


def _experiment(search: Search, found: Candidate) -> str:
    """Return advice from the stage and the frequency at which the uncertainty does most to the sensitivity."""
    loops, model = search.loops, search.family.plant.fit.equations
    if not model.unknown:
        return _PLANT_LIMIT
    controller = search.controller(found)
    draws, fitted = plausible(model, _PLANTS_TO_BLAME).coefficients, best(model.richer)
    scatter, backwards, samples, dt = [], [], model.samples.count(), model.plant.dt
    for stage in model.unknown:
        alone = {j: draws[j] if j in stage.own else fitted[j] for j in draws}
        verdict = PlausibleLoops.of(loops.plant, alone, loops.angles).judge(controller)
        logarithms = np.log(verdict.sensitivity)
        backwards.append(int(verdict.backwards.sum()))
        scatter.append(logarithms[1:].std(axis=0) * np.minimum(np.exp(logarithms[0]), 1))
    if any(backwards) and 2 * found.verdict.backwards.sum() > found.verdict.unstable:
        return (
            f"The log does not show even the sign of the steady response of stage "
            f"{model.unknown[int(np.argmax(backwards))].name!r}. Step each input on its own, and hold it "
            f"until the sensors settle, in a log of at least {duration(_LONGER * samples, dt)}."
        )
    worst, place = divmod(int(np.nanargmax(scatter)), len(loops.angles))
    period = min(2 * np.pi / loops.angles[place], samples)
    hold = max(round(period / 2), 1)
    return (
        f"The fit is least certain for stage {model.unknown[worst].name!r}, at periods near "
        f"{duration(2 * hold, dt)}. Record larger steps in each input, held for about {duration(hold, dt)} each, over "
        f"at least {duration(max(_LONGER * samples, _STEPS * hold), dt)}."
    )
