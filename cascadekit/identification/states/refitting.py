"""Replace least squares by the trajectory estimator wherever noise in the measured states biases it.

The estimator takes about 8,000 values of a stage, in 16 windows. On a longer log it replaces least squares only where
the two differ significantly.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import special

from cascadekit.identification.nominal import NominalPlant, StageFit, noise_trials
from cascadekit.identification.plant_log import PlantLog
from cascadekit.identification.states.least_squares import jackknife_blocks, residuals
from cascadekit.identification.states.trajectory import Hypothesis, Refit, Transitions, refine, white_cost
from cascadekit.model.stage import Stage
from cascadekit.numerics.arrays import Array
from cascadekit.numerics.regression import Regression
from cascadekit.progress import progress

# The estimator needs this many samples more than regressors, to tell the kinds of noise apart.
_LEAST_SPARE = 8
# One iteration costs (states × samples) × parameters², and none may cost more than this.
_MOST_WORK = 3e8
# Two fits differ where a coefficient does by this many standard deviations.
_SIGNIFICANT = 4


def refit(fit: NominalPlant, always: bool) -> NominalPlant:
    """Refit stage by stage, each on the smoothed states upstream of it, and then all of them together.

    Unless `always`, a stage keeps least squares where white process noise explains its residuals as well.
    """
    if not fit.noisy:
        return fit
    excerpt = fit.excerpt
    fits = dict(zip(fit.plant.stages, fit.stages, strict=True))
    rng = np.random.default_rng(1)
    smoothed: dict[int, Array] = {}
    found: dict[Stage, Hypothesis] = {}
    for stage, first in progress(fit.regressions, "Fitting trajectories"):
        if len(first.null_space) or first.spare < _LEAST_SPARE + stage.size or not first.noisy.all():
            continue
        log = _transitions(stage.columns.tolist(), _with_constant(first, fit.offset), fit, smoothed)
        result = _best_refit(log, first.deviation)
        if result is None or not (always or _beats_least_squares(result, stage, fits[stage], excerpt)):
            continue
        smoothed |= zip(stage.columns.tolist(), result.smoothed.T, strict=False)
        errors = _errors(result, log, fit, rng)
        # Part of a long log overrules the whole only where the difference is beyond its own scatter.
        if always or excerpt is fit.log or _differs(result.hypothesis.dynamics, log.anchor, errors):
            fits[stage] = _adopted(fits[stage], result.hypothesis.dynamics, errors)
            found[stage] = result.hypothesis
    if len(found) > 1:
        fits |= _jointly(found, fits, fit)
    return replace(fit, stages=tuple(fits.values()), smoothed=smoothed)


def _transitions(columns: list[int], anchor: Array, fit: NominalPlant, smoothed: dict[int, Array]) -> Transitions:
    """Return the log of the states that lead `columns`, one for each row of `anchor`, with every coefficient free."""
    log = fit.excerpt
    rows = [smoothed.get(column, row) for column, row in zip(columns, log.before(columns), strict=True)]
    regressors = np.array(rows + [np.ones(log.samples)] * fit.offset).T
    return Transitions(regressors, log.after(columns[: len(anchor)]).T, log.linked, np.ones(anchor.shape, bool), anchor)


def _best_refit(log: Transitions, deviation: Array) -> Refit | None:
    """Fit with measurement noise alone, and with process noise as well; keep the second if it is needed."""
    if not _affordable(log):
        return None
    pure = refine(log, Hypothesis(log.anchor, deviation / math.sqrt(2), 0 * deviation))
    mixed = refine(log, Hypothesis(log.anchor, deviation / 2, deviation / 2))
    if pure is None or mixed is None:
        return pure or mixed
    return mixed if _score(mixed) < _score(pure) else pure


def still_helps(stage: Stage, columns: list[int], wider: Regression, fit: NominalPlant, chance: float) -> bool:
    """Return whether the regressors `columns` beat the declared ones once measurement noise is allowed for.

    They may not: any signal that follows a noisy state helps least squares to guess that state's true value.
    """
    own = fit.stages[fit.plant.stages.index(stage)]
    if own.regression is None or wider.spare < _LEAST_SPARE + stage.size:
        return True
    upstream = {column: row for column, row in (fit.smoothed or {}).items() if column < stage.rows.start}
    narrow = _transitions(stage.columns.tolist(), _with_constant(own.regression, fit.offset), fit, upstream)
    wide = _transitions(columns, _with_constant(wider, fit.offset), fit, upstream)
    before, after = _best_refit(narrow, own.regression.deviation), _best_refit(wide, wider.deviation)
    if before is None or after is None:
        return True
    evidence = 2 * (before.cost - after.cost) * wider.spare / len(wide.after)
    return bool(special.chdtrc(wide.free.size - narrow.free.size, max(evidence, 0)) < chance)


def _score(result: Refit) -> float:
    """Return Akaike's criterion: the cost, and one more for each noise level that was fitted."""
    return result.cost + len(result.hypothesis.process) * (1 + result.hypothesis.process.any())


def _affordable(log: Transitions) -> bool:
    return log.after.size * float(log.free.sum()) ** 2 <= _MOST_WORK


def _with_constant(regression: Regression, offset: bool) -> Array:
    return np.column_stack([regression.coefficients, regression.constant]) if offset else regression.coefficients


def _beats_least_squares(result: Refit, stage: Stage, fit: StageFit, log: PlantLog) -> bool:
    errors = residuals(stage, fit, log)
    correlated = white_cost(errors.T) + stage.size * (stage.size + 1) / 2
    independent = sum(white_cost(row[:, None]) + 1 for row in errors)
    return _score(result) < min(correlated, independent)


def _errors(result: Refit, log: Transitions, fit: NominalPlant, rng: np.random.Generator) -> Array:
    count = noise_trials(fit.plant)
    blocks = jackknife_blocks(len(log.after), int(log.free.sum(axis=1).max()))
    errors = np.zeros((count, *log.free.shape))
    errors[:, log.free] = result.draws(rng, count, blocks)
    return errors


def _differs(dynamics: Array, start: Array, errors: Array) -> bool:
    return bool((np.abs(dynamics - start) > _SIGNIFICANT * errors.std(axis=0)).any())


def _adopted(fit: StageFit, dynamics: Array, errors: Array) -> StageFit:
    width = fit.dynamics.shape[1]
    constant = dynamics[:, width] if dynamics.shape[1] > width else fit.constant
    noise = errors[:, :, :width]
    return replace(fit, dynamics=dynamics[:, :width], constant=constant, estimator="trajectory", noise=noise)


def _jointly(found: dict[Stage, Hypothesis], fits: dict[Stage, StageFit], fit: NominalPlant) -> dict[Stage, StageFit]:
    """Refit the stages as one system, in which each one's measurements also inform those upstream."""
    states = [column for stage in found for column in stage.own]
    columns = states + sorted({column for stage in found for column in stage.columns.tolist()} - set(states))
    start = np.zeros((len(states), len(columns) + fit.offset))
    free = start > 0
    places = {}
    for stage, hypothesis in found.items():
        regressors = [columns.index(column) for column in stage.columns] + [len(columns)] * fit.offset
        places[stage] = place = np.ix_(regressors[: stage.size], regressors)
        start[place], free[place] = hypothesis.dynamics, True
    log = replace(_transitions(columns, start, fit, {}), free=free)
    measurement = np.concatenate([hypothesis.measurement for hypothesis in found.values()])
    process = np.concatenate([hypothesis.process for hypothesis in found.values()])
    result = refine(log, Hypothesis(start, measurement, process)) if _affordable(log) else None
    if result is None:
        return {}
    dynamics, errors = result.hypothesis.dynamics, _errors(result, log, fit, np.random.default_rng(2))
    return {stage: _adopted(fits[stage], dynamics[at], errors[:, at[0], at[1]]) for stage, at in places.items()}
