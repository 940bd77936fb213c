"""What a visitor found for one problem: its law, what is held against it, and its records in the user's units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cascadekit.design.parts import Observer, StageRecord
from cascadekit.findings import Finding
from cascadekit.identification.nominal import OperatingPoint, Ranks, StageFit
from cascadekit.identification.states.fit import StateFit
from cascadekit.model.stage import Stage
from cascadekit.numerics.arrays import RANK_TOLERANCE, TINY, Array
from cascadekit.synthesis import fragility, whole_state
from cascadekit.synthesis.pipeline import Candidate
from cascadekit.synthesis.problem import GainTerm, Problem

# A loop with an observer is fragile where its sensitivity peak passes this: a gain margin of only 1.33.
_HIGH_PEAK = 4.0
# A law that swings an input this many times as widely as the log did is far outside what the fit has seen.
_WIDE_SWING = 2
# An unlogged state has no centre to stay near, so it may shift this many times as far as a logged one.
_UNLOGGED_FREEDOM = 1e3


@dataclass(frozen=True, eq=False)
class Solution(Candidate):
    """The `gain` that is the sum of `terms`, in the units of `problem`. An `observer` estimates its states."""

    problem: Problem
    terms: Sequence[GainTerm]
    gain: Array
    observer: Observer | None

    @property
    def peak(self) -> float:
        """The sensitivity peak, which is worked out only for a loop with an observer."""
        return self.robustness.peak or 0.0

    @property
    def sound(self) -> bool:
        """Whether there is no reason to try another problem."""
        return not self.robustness.fragile and self.peak <= _HIGH_PEAK

    @property
    def tight(self) -> bool:
        """Whether the fit's uncertainty takes up more than half of the stability margin that was asked for."""
        return 1 - self.robustness.radius < (1 - self.problem.radius) / 2

    def parts(self) -> dict[str, Any]:
        """Return the gain, the observer and the record of every stage."""
        problem = self.problem
        triples = zip(self.fit.connected.stages, problem.fit.stages, self.terms, strict=True)
        records = tuple(_record(stage, fit, term, problem) for stage, fit, term in triples)
        return {"gain": problem.in_user_units(self.gain), "stages": records, "observer": self.observer}

    def remedy(self) -> str:
        """Say what would make the loop hold on more of the plants."""
        if self.robustness.cause == "rounding":
            return (
                "The loop amplifies that error too much for double precision. Shorten the chain, add an input further "
                "down it, ask for less decay, or use StructuredLQR, which holds out longest."
            )
        blamed = fragility.blame(self.problem, self.gain)
        return f"{blamed}Record more samples with a stronger input, or ask for less decay."

    def doubts(self) -> Sequence[Finding]:
        """Return the findings about the fit that bear on this law."""
        if not isinstance(self.fit, StateFit):
            return super().doubts()
        return whole_state.doubts(self.fit, self.law, self.problem.in_user_units(self.gain), self.robustness.fragile)

    def findings(self) -> list[Finding]:
        """Return the findings about the loop."""
        found = super().findings()
        if not found and not self.sound:
            text = (
                f"The design is fragile: its sensitivity peak is {self.peak:.3g}, so a small change in the plant "
                "makes the loop unstable. Ask for less decay, or use `tune`, which bounds the peak."
            )
            found.append(Finding.of("high-peak", text))
        if fallback := self.problem.fallback:
            found.append(
                Finding.of("retuned", f"The usual tuning failed or was fragile, so a {fallback} one was used.")
            )
        return found + self._large_input()

    def _large_input(self) -> list[Finding]:
        """Return a note where, on the logged states, the law asks for far more input than the log has tried."""
        fit, signals = self.problem.fit, self.problem.plant.signals
        if self.observer or not fit.offset or not fit.excerpt.holds(signals.physical):
            return []
        gain = self.problem.in_user_units(self.gain)[:, signals.physical]
        asked = gain @ (fit.excerpt.before(signals.physical) - self.law.sensor0[:, None])
        ratio = np.sqrt((asked**2).mean(axis=1)) / np.maximum(fit.statistics[1][signals.inputs], TINY)
        text = (
            f"For deviations as large as those in the log, this law swings {fit.plant.inputs[ratio.argmax()]!r} "
            f"{ratio.max():.2g} times as widely as the log did. Check the actuator's range, or ask for less decay."
        )
        return [Finding.of("large-input", text)] if ratio.max() >= _WIDE_SWING else []


def _record(stage: Stage, fit: StageFit, term: GainTerm, problem: Problem) -> StageRecord:
    own = problem.scale[stage.rows]
    gain = problem.scale[problem.plant.signals.inputs, None] * term.gain
    modes, transform = term.modes / own, term.transform / problem.scale[: stage.rows.start]
    if len(modes) == stage.size:
        gain, modes, transform = gain @ modes, np.eye(stage.size), own[:, None] * term.modes.T @ transform
    regression = fit.regression
    if regression is None:
        evidence = Ranks(0, 0), 1.0, np.zeros(stage.size)
    else:
        evidence = problem.fit.ranks(regression), regression.conditioning, regression.deviation
    dynamics = problem.fit.whole[stage.rows, stage.columns]
    return StageRecord(stage.name, gain, modes, transform, term.status, term.alpha, dynamics, fit.estimator, *evidence)


def operating_point(problem: Problem) -> OperatingPoint:
    """Return the equilibrium x = A x + B u + c of the fitted plant that lies nearest the centre of the log."""
    fit, size = problem.fit, len(problem.plant.physical_states)
    if not fit.offset or fit.log is None:
        return OperatingPoint(np.zeros(size), np.zeros(len(fit.plant.inputs)))
    centre, _ = fit.statistics
    physical = fit.plant.signals.physical + fit.plant.signals.inputs
    balance = (fit.whole[:size, physical] - np.eye(size, len(physical))) / problem.scale[:size, None]
    constant = np.concatenate([stage.constant for stage in fit.stages])[:size]
    measured = fit.plant.signals.disturbances
    constant = (constant + fit.whole[:size, measured] @ centre[measured]) / problem.scale[:size]
    freedom = problem.scale[physical] * [1.0 if fit.log.holds([j]) else _UNLOGGED_FREEDOM for j in physical]
    # A direction that the data never took is to be avoided.
    unseen = np.zeros((0, len(centre)))
    for stage, regression in fit.undetermined:
        unseen = np.vstack([unseen, np.zeros((len(regression.null_space), len(centre)))])
        unseen[-len(regression.null_space) :, stage.columns] = regression.null_space
    drift = np.concatenate([balance @ centre[physical] + constant, np.zeros(len(unseen))])
    shift = np.linalg.lstsq(np.vstack([balance, unseen[:, physical]]) * freedom, -drift, rcond=RANK_TOLERANCE)[0]
    point = centre[physical] + freedom * shift
    return OperatingPoint(point[:size], point[size:], centre[measured])
