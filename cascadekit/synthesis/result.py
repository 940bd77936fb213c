"""Put what a synthesis found back into the user's units and terms."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cascadekit.design.parts import OperatingPoint, StageRecord
from cascadekit.identification.nominal import Ranks, StageFit
from cascadekit.model.stage import Stage
from cascadekit.numerics.arrays import RANK_TOLERANCE
from cascadekit.synthesis.problem import GainTerm, Problem

# An unlogged state has no centre to stay near, so it may shift this many times as far as a logged one.
_UNLOGGED_FREEDOM = 1e3


def stage_records(problem: Problem, terms: Sequence[GainTerm]) -> tuple[StageRecord, ...]:
    """Return the record of every stage."""
    triples = zip(problem.plant.stages, problem.fit.stages, terms, strict=True)
    return tuple(_record(stage, fit, term, problem) for stage, fit, term in triples)


def _record(stage: Stage, fit: StageFit, term: GainTerm, problem: Problem) -> StageRecord:
    own = problem.scale[stage.rows]
    gain = problem.scale[len(problem.A) :, None] * term.gain
    modes, transform = term.modes / own, term.transform / problem.scale[: stage.rows.start]
    if len(modes) == stage.size:
        gain, modes, transform = gain @ modes, np.eye(stage.size), own[:, None] * term.modes.T @ transform
    regression = fit.regression
    if regression is None:
        evidence = Ranks(0, 0), 1.0, np.zeros(stage.size)
    else:
        evidence = problem.fit.ranks(regression), regression.conditioning, regression.deviation
    return StageRecord(
        stage.name, gain, modes, transform, term.status, term.alpha, fit.dynamics, fit.estimator, *evidence
    )


def operating_point(problem: Problem) -> OperatingPoint:
    """Return the equilibrium x = A x + B u + c of the fitted plant that lies nearest the centre of the log."""
    fit, size = problem.fit, len(problem.plant.physical_states)
    if not fit.offset or fit.log is None:
        return OperatingPoint(np.zeros(size), np.zeros(len(fit.plant.inputs)))
    centre, _ = fit.statistics
    physical = [*range(size), *range(len(problem.A), len(centre))]
    balance = (fit.whole[:size, physical] - np.eye(size, len(physical))) / problem.scale[:size, None]
    constant = np.concatenate([stage.constant for stage in fit.stages])[:size] / problem.scale[:size]
    freedom = problem.scale[physical] * [1.0 if fit.log.holds([j]) else _UNLOGGED_FREEDOM for j in physical]
    # A direction that the data never took is to be avoided.
    unseen = np.zeros((0, len(centre)))
    for stage, regression in fit.undetermined:
        unseen = np.vstack([unseen, np.zeros((len(regression.null_space), len(centre)))])
        unseen[-len(regression.null_space) :, stage.columns] = regression.null_space
    drift = np.concatenate([balance @ centre[physical] + constant, np.zeros(len(unseen))])
    shift = np.linalg.lstsq(np.vstack([balance, unseen[:, physical]]) * freedom, -drift, rcond=RANK_TOLERANCE)[0]
    return OperatingPoint(*np.split(centre[physical] + freedom * shift, [size]))
