"""Put what a synthesis found back into the user's units and terms."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cascadekit.design.parts import OperatingPoint, StageRecord
from cascadekit.identification.fit import Ranks, StageFit
from cascadekit.model.stage import Stage
from cascadekit.numerics.arrays import Array
from cascadekit.synthesis.problem import Problem, Share


def stage_records(problem: Problem, shares: Sequence[Share]) -> tuple[StageRecord, ...]:
    """Return the record of every stage."""
    triples = zip(problem.plant.stages, problem.fit.stages, shares, strict=True)
    return tuple(_record(stage, fit, share, problem) for stage, fit, share in triples)


def _record(stage: Stage, fit: StageFit, share: Share, problem: Problem) -> StageRecord:
    own = problem.scale[stage.rows]
    gain = problem.scale[len(problem.A) :, None] * share.gain
    modes, transform = share.modes / own, share.transform / problem.scale[: stage.rows.start]
    if len(modes) == stage.size:
        gain, modes, transform = gain @ modes, np.eye(stage.size), own[:, None] * share.modes.T @ transform
    regression = fit.regression
    if regression is None:
        evidence = Ranks(0, 0), 1.0, np.zeros(stage.size)
    else:
        evidence = problem.fit.ranks(regression), regression.conditioning, regression.deviation
    return StageRecord(
        stage.name, gain, modes, transform, share.status, share.alpha, fit.dynamics, fit.estimator, *evidence
    )


def operating_point(problem: Problem, centre: Array) -> OperatingPoint:
    """Return the equilibrium x = A x + B u + c of the fitted plant that lies nearest the centre of the log."""
    fit, size = problem.fit, len(problem.plant.measured)
    if not fit.offset or fit.log is None:
        return OperatingPoint(np.zeros(size), np.zeros(len(fit.plant.inputs)))
    physical = [*range(size), *range(len(problem.A), len(centre))]
    balance = (fit.whole[:size, physical] - np.eye(size, len(physical))) / problem.scale[:size, None]
    constant = np.concatenate([stage.constant for stage in fit.stages])[:size] / problem.scale[:size]
    # An unlogged state has no centre to stay near, and a direction that the data never took is to be avoided.
    freedom = problem.scale[physical] * [1.0 if fit.log.holds([j]) else 1e3 for j in physical]
    unseen = np.zeros((0, len(centre)))
    for stage, regression in fit.undetermined:
        unseen = np.vstack([unseen, np.zeros((len(regression.blind), len(centre)))])
        unseen[-len(regression.blind) :, stage.columns] = regression.blind
    drift = np.concatenate([balance @ centre[physical] + constant, np.zeros(len(unseen))])
    shift = np.linalg.lstsq(np.vstack([balance, unseen[:, physical]]) * freedom, -drift, rcond=1e-13)[0]
    return OperatingPoint(*np.split(centre[physical] + freedom * shift, [size]))
