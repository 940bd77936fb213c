"""Weigh what the checks found: which of it is a warning, and which only a note."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cascadekit.design.parts import OperatingPoint, Robustness
from cascadekit.errors import CascadeWarning, DataWarning, FragileWarning, StructureWarning
from cascadekit.identification.fit import Fit
from cascadekit.identification.nominal import NominalPlant
from cascadekit.identification.states import structure
from cascadekit.numerics.arrays import TINY, Array
from cascadekit.synthesis import fragility, richer_trial
from cascadekit.synthesis.problem import Problem

# A loop has little room where the fit's uncertainty leaves less than this share of the margin that was asked for.
_LITTLE_ROOM = 0.5
# A loop with an observer is fragile where its sensitivity peak passes this: a gain margin of only 1.33.
HIGH_PEAK = 4.0
# A law gets a note where it swings an input this many times as widely as the log did.
_WIDE_SWING = 2


class _Caveat(NamedTuple):
    text: str | None
    serious: bool


def weigh(
    identified: Fit, problem: Problem, gain: Array, robustness: Robustness
) -> tuple[list[CascadeWarning], list[str]]:
    """Return the warnings about `gain`, and as notes the caveats that do not put it in doubt."""
    findings = {finding.code: finding.text for finding in identified.findings}
    couplings = getattr(identified, "couplings", ())
    fit, user_gain = identified.nominal, problem.in_user_units(gain)
    contradiction = str(structure.contradiction(fit, couplings, user_gain) or "") or None
    # A slow second fit is spared where the design gets a warning anyway.
    richer, doubted = getattr(identified, "richer", None), robustness.fragile or contradiction
    trial = richer_trial.try_gain(richer, fit, user_gain) if richer and (richer.quick or not doubted) else None
    # A lag or a dead time makes other signals seem to matter. That is no warning if the gain holds with either,
    # and the input has moved widely enough for the richer model to be believed.
    seeming = None
    if contradiction and richer:
        contradiction += " A lag or a dead time that was not declared can look the same; `tune` allows for those."
        holds = trial and not trial.failed and structure.radius_with(fit, couplings, user_gain) < 1
        if holds and not findings.get("narrow-excitation") and not richer.cured_by_merging():
            seeming, contradiction = contradiction, None
    alarms: list[CascadeWarning] = [StructureWarning(contradiction)] if contradiction else []
    little_room = 1 - robustness.radius < _LITTLE_ROOM * (1 - problem.radius)
    retuned = problem.fallback and f"The usual tuning failed or was fragile, so a {problem.fallback} one was used."
    found = [
        _Caveat(findings.get("wrong-model"), serious=True),
        _Caveat(findings.get("poor-excitation"), serious=True),
        _Caveat(findings.get("poor-prediction"), serious=True),
        _Caveat(findings.get("narrow-excitation"), serious=little_room),
        _Caveat(None if contradiction or trial else findings.get("missing-dynamics"), serious=little_room),
        _Caveat(trial.text if trial and not trial.failed else None, serious=False),
        _Caveat(seeming, serious=False),
        _Caveat(findings.get("unchecked-noise"), serious=bool(identified.data and identified.data.offset)),
        _Caveat(retuned, serious=False),
    ]
    alarms += [DataWarning(caveat) for caveat, serious in found if caveat and serious]
    if trial and trial.failed:
        alarms.insert(0, FragileWarning(trial.text))
    if robustness.fragile:
        alarms.append(FragileWarning(fragility.explanation(problem, gain, robustness)))
    elif robustness.peak is not None and robustness.peak > HIGH_PEAK:
        alarms.append(
            FragileWarning(
                f"The design is fragile: its sensitivity peak is {robustness.peak:.3g}, so a small change in the plant "
                "makes the loop unstable. Ask for less decay, or use `tune`, which bounds the peak."
            )
        )
    return alarms, [caveat for caveat, serious in found if caveat and not serious]


def input_demand(fit: NominalPlant, gain: Array, point: OperatingPoint) -> str | None:
    """Return a note where, on the logged states, the law asks for far more input than the log has tried."""
    measured = list(range(len(point.state)))
    if not fit.offset or not fit.excerpt.holds(measured):
        return None
    _, spread = fit.statistics
    asked = gain[:, measured] @ (fit.excerpt.before(measured) - point.state[:, None])
    ratio = np.sqrt((asked**2).mean(axis=1)) / np.maximum(spread[gain.shape[1] :], TINY)
    if ratio.max() < _WIDE_SWING:
        return None
    return (
        f"For deviations as large as those in the log, this law swings {fit.plant.inputs[ratio.argmax()]!r} "
        f"{ratio.max():.2g} times as widely as the log did. Check the actuator's range, or ask for less decay."
    )
