"""Weigh what the checks found: which of it is a warning, and which only a note."""

from __future__ import annotations

import numpy as np

from cascadekit.design.parts import OperatingPoint, Robustness
from cascadekit.errors import CascadeWarning, DataWarning, FragileWarning, StructureWarning
from cascadekit.identification import caveats, structure
from cascadekit.identification.findings import Findings
from cascadekit.identification.fit import PlantFit
from cascadekit.numerics.arrays import Array
from cascadekit.synthesis import fragility
from cascadekit.synthesis.problem import Problem


def weigh(
    findings: Findings, problem: Problem, gain: Array, robustness: Robustness
) -> tuple[list[CascadeWarning], list[str]]:
    """Return the warnings about `gain`, and as notes the caveats that do not put it in doubt."""
    contradiction = structure.contradiction(findings.fit, findings.couplings, problem.in_user_units(gain))
    alarms: list[CascadeWarning] = [StructureWarning(contradiction)] if contradiction else []
    little_room = 1 - robustness.radius < (1 - problem.radius) / 2
    found = [
        (caveats.wrong_model(findings.fit), True),
        (findings.poor_excitation, True),
        (caveats.narrow_excitation(findings.fit), little_room),
        (None if contradiction else caveats.missing_dynamics(findings.fit), little_room),
        (caveats.unchecked_noise(findings.fit), findings.real_log),
        (
            problem.fallback and f"The usual tuning failed or was fragile, so a {problem.fallback} one was used.",
            False,
        ),
    ]
    alarms += [DataWarning(caveat) for caveat, serious in found if caveat and serious]
    if robustness.fragile:
        alarms.append(FragileWarning(fragility.explanation(problem, gain, robustness)))
    return alarms, [caveat for caveat, serious in found if caveat and not serious]


def input_demand(fit: PlantFit, gain: Array, point: OperatingPoint, spread: Array) -> str | None:
    """Return a note where, on the logged states, the law asks for far more input than the log has tried."""
    measured = list(range(len(point.state)))
    if not fit.offset or not fit.excerpt.holds(measured):
        return None
    asked = gain[:, measured] @ (fit.excerpt.before(measured) - point.state[:, None])
    ratio = np.sqrt((asked**2).mean(axis=1)) / np.maximum(spread[gain.shape[1] :], 1e-300)
    if ratio.max() < 2:
        return None
    return (
        f"For deviations as large as those in the log, this law swings {fit.plant.inputs[ratio.argmax()]!r} "
        f"{ratio.max():.2g} times as widely as the log did. Check the actuator's range, or ask for less decay."
    )
