"""What `tune` says of its result: which bound was missed, and what would earn a faster controller."""

from __future__ import annotations

import math

import numpy as np

from cascadekit.design.parts import Robustness
from cascadekit.errors import CascadeWarning, DataWarning, FragileWarning, SolveError
from cascadekit.identification.identification import Identification
from cascadekit.identification.sensors.model import best, drawn
from cascadekit.synthesis.observers.loops import PlausibleLoops
from cascadekit.synthesis.tuning.search import Candidate, Search
from cascadekit.text import duration

# No controller is given where this share of the plants that fit would be unstable under it.
_HOPELESS = 0.25
# A bound counts as missed beyond this factor, which is about the scatter from one draw of plants to the next.
_MISSED = 1.1
# The uncertainty holds the tuning back where the fitted plant's own peak is below this share of the others'.
_HELD_BACK = 0.85
# A better log is worth a note where it could make the errors smaller by this factor.
_WORTH_A_NOTE = 1.15
_TRIALS_IF_EXACT, _PLANTS_TO_BLAME = 30, 20
_PLANT_LIMIT = (
    "A longer log would not help: an unstable plant with lag, dead time or noisy sensors sets a floor under the peak. "
    "Allow more noise, sample faster, or add a sensor."
)


def weigh(
    identified: Identification, search: Search, found: Candidate, robustness: Robustness
) -> tuple[list[CascadeWarning], list[str]]:
    """Return the warnings and the notes about `found`. Raise where the log does not support it at all."""
    bounds, verdict, findings = search.bounds, found.verdict, identified.findings
    peak = math.inf if robustness.peak is None else robustness.peak
    lost = f"{robustness.unstable} of {robustness.trials} plants that fit the data about as well"
    if robustness.unstable >= _HOPELESS * robustness.trials:
        raise SolveError(
            f"The data are too uncertain to design from: the best controller is unstable on {lost}. "
            f"{_experiment(search, found)}"
        )
    uncertain = verdict.peaks[0] < _HELD_BACK * peak
    serious = findings.wrong_model, findings.poor_excitation, findings.poor_prediction
    alarms: list[CascadeWarning] = [DataWarning(text) for text in serious if text]
    remarks = [findings.narrow_excitation] if findings.narrow_excitation else []
    if robustness.fragile:
        text = f"The design is fragile: it stabilises the fitted plant, but not {lost}."
        alarms.append(FragileWarning(f"{text} {_experiment(search, found)}"))
    elif (found.excess > 1 and peak > bounds.peak) or peak > _MISSED * bounds.peak:
        cause = _experiment(search, found) if uncertain else _PLANT_LIMIT
        text = f"No controller was found with a sensitivity peak within {bounds.peak:g}. This one keeps {peak:.3g}."
        missed = peak > _MISSED * bounds.peak
        alarms += [FragileWarning(f"{text} {cause}")] * missed
        remarks += [f"{text} {cause}"] * (not missed)
    elif uncertain and (factor := _gain_if_exact(search, found)) > _WORTH_A_NOTE:
        remarks.append(
            f"The log holds this controller back: with an exact model it could be about {factor:.2g} times as fast. "
            f"{_experiment(search, found)}"
        )
    if verdict.noise > bounds.noise:
        text = (
            f"Sensor noise moves an input by {verdict.noise:.1%} of its range, more than the {bounds.noise:.1%} asked "
            "for, as no quieter controller kept the sensitivity peak. Reduce that noise, or allow a higher peak."
        )
        alarms += [FragileWarning(text)] * (verdict.noise > _MISSED * bounds.noise)
        remarks += [text] * (verdict.noise <= _MISSED * bounds.noise)
    return alarms, remarks


def _gain_if_exact(search: Search, found: Candidate) -> float:
    """Return by what factor the errors would be smaller if the fitted plant were known to be the true one."""
    exact = Search(search.family, PlausibleLoops.of(search.loops.plant, {}, search.loops.angles), search.bounds)
    kept = [
        c for c in search.tried if c.verdict.peaks[0] <= search.bounds.peak and c.verdict.noise <= search.bounds.noise
    ]
    start = min([found, *kept], key=lambda candidate: candidate.slowness)
    return math.exp(found.slowness - exact.run(start.knobs, _TRIALS_IF_EXACT).slowness)


def _experiment(search: Search, found: Candidate) -> str:
    """Return advice from the stage and the frequency at which the uncertainty does most to the sensitivity."""
    loops, model = search.loops, search.family.plant.fit.model
    if not model.unknown:
        return _PLANT_LIMIT
    controller = search.controller(found)
    draws, fitted = drawn(model.richer, _PLANTS_TO_BLAME), best(model.richer)
    scatter = []
    for stage in model.unknown:
        alone = {j: draws[j] if j in stage.own else fitted[j] for j in draws}
        logarithms = np.log(PlausibleLoops.of(loops.plant, alone, loops.angles).judge(controller).sensitivity)
        scatter.append(logarithms[1:].std(axis=0) * np.minimum(np.exp(logarithms[0]), 1))
    worst, place = divmod(int(np.nanargmax(scatter)), len(loops.angles))
    samples = model.samples.count()
    period = min(2 * np.pi / loops.angles[place], samples)
    hold, dt = max(round(period / 2), 1), model.plant.dt
    return (
        f"The fit is least certain for stage {model.unknown[worst].name!r}, at periods near "
        f"{duration(2 * hold, dt)}. Record larger steps in each input, held for about {duration(hold, dt)} each, over "
        f"at least {duration(max(4 * samples, 20 * hold), dt)}."
    )
