"""Fit each stage to its logged states by least squares, and draw the errors that the fit may have.

Where a log grows until its rounding error outweighs its noise, the large samples are weighted down. An offset is a
constant regressor, which unlike subtracting the mean is exact for a drifting or unstable plant.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from cascadekit.identification.nominal import ROUNDING_DRAWS, NominalPlant, StageFit, noise_trials
from cascadekit.identification.plant_log import PlantLog, check_logged
from cascadekit.model.interconnection import Interconnection
from cascadekit.model.stage import Stage
from cascadekit.numerics.arrays import EPS, TINY, Array
from cascadekit.numerics.regression import Regression, compress, growth, improves, jackknife_draws, least_squares
from cascadekit.progress import progress

# The jackknife cuts a log into so many blocks. It needs so many samples, in all and for each regressor,
_BLOCKS, _JACKKNIFE_SAMPLES, _JACKKNIFE_PER_REGRESSOR = 16, 300, 30
# and, as it works on Gram matrices, a condition number below this.
_JACKKNIFE_CONDITIONING = 1e6
# A log has an offset if an input's mean is this many standard deviations from zero, or a test at this level says so.
_FAR_FROM_ZERO, _OFFSET_CHANCE = 3, 1e-3
# Samples are weighted once the states have grown by this factor.
_LARGE_GROWTH = 1e3


def jackknife_blocks(samples: int, regressors: int) -> int:
    """Return into how many blocks to cut a log for the jackknife, or 0 where it is too short for one."""
    return _BLOCKS if samples >= max(_JACKKNIFE_SAMPLES, _JACKKNIFE_PER_REGRESSOR * regressors) else 0


def fit_states(plant: Interconnection, log: PlantLog | None, offset: bool | None) -> NominalPlant:
    """Fit each unknown stage by least squares. Where `offset` is None, the data decide it.

    A known stage that was logged gets its constant from the data too, as its matrices describe deviations.
    """
    unknown = check_logged(plant, log)
    rng = np.random.default_rng(0)
    fits = {stage.name: _known(stage, plant.dt, rng) for stage in plant.stages if stage.subsystem.known}
    if log is not None and unknown:
        factors = {stage: stage_factor(stage, log) for stage in progress(unknown, "Reading the data")}
        # Deciding on the offset makes the very fits that are then kept.
        regress = cache(lambda stage, constant: _regress(stage, log, factors[stage], constant))
        if offset is None:
            offset = _shows_offset(plant, factors, log.samples, regress)
        for stage in unknown:
            fits[stage.name] = _estimated(stage, log, regress(stage, offset), offset, rng, noise_trials(plant))
    if log is not None and offset:
        for stage in plant.stages:
            if stage.subsystem.known and log.holds(stage.columns):
                drift = np.sum([residuals(stage, fits[stage.name], b).sum(axis=1) for b in log.blocks()], axis=0)
                fits[stage.name] = replace(fits[stage.name], constant=drift / log.samples)
    return NominalPlant(plant, tuple(fits[stage.name] for stage in plant.stages), log, bool(offset))


def stage_factor(stage: Stage, log: PlantLog, weights: Array | None = None) -> Array:
    """Return the compressed rows [1; X₋; what drives the stage; X₊], with each sample weighted."""
    columns, blocks = stage.columns.tolist(), log.blocks()
    rows = (
        np.concatenate([np.ones((1, b.samples)), b.before(columns), b.after(columns[: stage.size])]) for b in blocks
    )
    if weights is None:
        return compress(rows)
    pieces = np.split(weights, np.cumsum([block.samples for block in log.blocks()])[:-1])
    return compress(block * piece for block, piece in zip(rows, pieces, strict=True))


def _known(stage: Stage, dt: float | None, rng: np.random.Generator) -> StageFit:
    dynamics = stage.dynamics(dt)
    rounding = EPS * dynamics * rng.standard_normal((ROUNDING_DRAWS, *dynamics.shape))
    return StageFit(dynamics, np.zeros(stage.size), "known", None, rounding)


def _shows_offset(
    plant: Interconnection, factors: dict[Stage, Array], samples: int, regress: Callable[[Stage, bool], Regression]
) -> bool:
    """Return whether an input stays far from zero, or a constant explains a residual beyond chance."""
    for stage, factor in factors.items():
        width = len(stage.columns)
        inputs = factor[:, 1 : 1 + width][:, np.isin(stage.columns, plant.signals.exogenous)]
        if samples > width and (np.abs(inputs[0]) > _FAR_FROM_ZERO * np.linalg.norm(inputs[1:], axis=0)).any():
            return True
        if samples > width + 1:
            plain = regress(stage, False)
            chance = _OFFSET_CHANCE / len(plant.states)
            if plain.noisy.any() and improves(plain, regress(stage, True), chance).any():
                return True
    return False


def _regress(stage: Stage, log: PlantLog, factor: Array, offset: bool) -> Regression:
    """Fit one stage, giving less weight to samples so large that their rounding error outweighs the noise."""
    width, samples = len(stage.columns), log.samples
    regression = least_squares(factor, width, samples, offset)
    if samples <= width + 1 or regression.noisy.all():
        return regression
    own = stage.own
    levels = (np.maximum(np.abs(log.before([j])), np.abs(log.after([j])))[0] for j in own)
    grown = growth(levels, width)
    if grown.max() < _LARGE_GROWTH:
        return regression
    regression = least_squares(stage_factor(stage, log, 1 / grown), width, samples, offset)
    if regression.noisy.any():
        floor = (regression.deviation / np.maximum(regression.rounding, TINY)).max()
        weights = 1 / np.maximum(grown / floor, 1)
        regression = least_squares(stage_factor(stage, log, weights), width, samples, offset)
    return regression


def _estimated(
    stage: Stage, log: PlantLog, fit: Regression, offset: bool, rng: np.random.Generator, trials: int
) -> StageFit:
    noise = None
    if fit.noisy.any():
        noise = fit.noise_draws(rng, trials)
        blocks = jackknife_blocks(log.samples, len(stage.columns))
        if blocks and not len(fit.null_space) and fit.conditioning < _JACKKNIFE_CONDITIONING:
            noise = _jackknife(stage, log, fit, offset, rng.standard_normal((trials, blocks)))
    rounding = fit.rounding_draws(rng, ROUNDING_DRAWS)
    return StageFit(fit.coefficients, fit.constant, "least-squares", fit, rounding, noise)


def _jackknife(stage: Stage, log: PlantLog, fit: Regression, offset: bool, weights: Array) -> Array:
    """Return errors in the coefficients, from how they move when each block of the log is left out."""
    edges = np.linspace(0, log.samples, weights.shape[1] + 1).astype(int)
    factors = [stage_factor(stage, log.between(a, b)) for a, b in itertools.pairwise(edges)]
    width = 1 + len(stage.columns)
    used = slice(0 if offset else 1, width)
    whiten = np.linalg.inv(compress(factor[:, used].T for factor in factors))
    model = np.column_stack([fit.constant, fit.coefficients])
    regressors = [factor[:, used] @ whiten for factor in factors]
    residuals = [factor[:, width:] - factor[:, :width] @ model.T for factor in factors]
    scores = [block.T @ residual for block, residual in zip(regressors, residuals, strict=True)]
    white = jackknife_draws([block.T @ block for block in regressors], scores, weights)
    return (whiten @ white).transpose(0, 2, 1)[:, :, 1 - width :]


def residuals(stage: Stage, fit: StageFit, log: PlantLog) -> Array:
    """Return the one-step errors X₊ − F D − c of a stage on `log`."""
    columns = stage.columns.tolist()
    return log.after(columns[: stage.size]) - fit.dynamics @ log.before(columns) - fit.constant[:, None]
