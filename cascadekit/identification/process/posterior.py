"""The process models that a log cannot rule out.

A few moves hide short lags, which trade against dead time, and an unfinished response hides the steady gain. Neither
range is an ellipsoid, so the posterior is sampled, by differential evolution (ter Braak, 2006), under flat priors.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from cascadekit.identification.process.likelihood import ProcessModel
from cascadekit.identification.process.path import ProcessPath
from cascadekit.numerics.arrays import Array

# So many chains take so many steps, of which every few of the second half are kept.
_CHAINS, _STEPS, _EVERY = 24, 140, 5
# The chains start along the lags that raise −2 log likelihood by less than this: two standard errors.
_PLAUSIBLE = 4.0
# The form was chosen from the same log, and is at best near the plant's, so the noise counts this many times over.
_TEMPERING = 2.0


def sample(best: ProcessModel) -> list[tuple[tuple[ProcessPath, ...], Array]]:
    """Return paths and their gains from the posterior. Each has a lag more than `best`, and an integrator may leak."""
    rng = np.random.default_rng(0)
    # Several paths share one integrator, which could not leak at a rate for each.
    paths = tuple(replace(p, held=p.held and not (p.integrates and len(best.paths) == 1)) for p in best.paths)
    if best.excess_error > _TEMPERING:
        # A form that is wrong may also fall off faster than the plant, which a controller would try to undo.
        paths = tuple(replace(path, zero=(*path.zero, 0.0)) for path in paths)
    variance = _TEMPERING * best.excess_error * best.noise.variance
    best = replace(best, paths=paths, noise=best.noise._replace(variance=variance))
    longest = _longest_lag(best)
    chains = [_start(best, rng, longest) for _ in range(_CHAINS)]
    (lower, upper), kept = chains[0].bounds, []
    points, scatter = np.array([chain.parameters for chain in chains]), 2.38 / math.sqrt(2 * len(lower))
    for step in range(_STEPS):
        for index in range(_CHAINS):
            first, second = (index + 1 + rng.choice(_CHAINS - 1, 2, replace=False)) % _CHAINS
            # Short steps follow a bent ridge, and long ones cross it.
            point = points[index] + scatter * rng.uniform(0.1, 1.3) * (points[first] - points[second])
            if (lower <= point).all() and (point <= upper).all():
                trial = chains[index].moved(point)
                if trial.cost < chains[index].cost + 2 * rng.exponential():
                    chains[index], points[index] = trial, point
        if 2 * step >= _STEPS and not step % _EVERY:
            for chain in chains:
                errors = chain.gain_errors(rng.standard_normal(len(chain.gains)))
                kept.append((chain.paths, chain.gains[: len(errors)] + errors))
    return kept


def _with_lag(model: ProcessModel, lags: Array) -> ProcessModel:
    """Return the model with these further lags, each taken out of its path's dead time and then its shortest lag."""
    paths = []
    for path, lag in zip(model.paths, lags.tolist(), strict=True):
        taken = min(lag, path.delay - path.delays[0])
        shortest = [max(last - lag + taken, 0.0) for last in path.lags[-1:]]
        paths.append(replace(path, delay=path.delay - taken, lags=(*path.lags[:-1], *shortest, lag)))
    return replace(model, paths=tuple(paths))


def _longest_lag(best: ProcessModel) -> Array:
    """Return, for each path, about the longest further lag that fits."""
    found = []
    for unit in np.eye(len(best.paths)):
        lag = 0.02
        while lag < max(best.log.lengths) / 2 and _with_lag(best, 1.5 * lag * unit).cost < best.cost + _PLAUSIBLE:
            lag *= 1.5
        found.append(1.5 * lag)
    return np.array(found)


def _start(best: ProcessModel, rng: np.random.Generator, longest: Array) -> ProcessModel:
    """Return a model that fits, from the Gaussian about `best`, drawn in where that is too wide."""
    error = rng.standard_normal(len(best.parameters)) @ best.covariance_root
    lags, (lower, upper) = rng.uniform(0, longest), best.bounds
    for share in 0.5 ** np.arange(12):
        point = best.parameters + share * error
        # A point beyond a bound is mirrored in it.
        point = np.clip(np.where(point < lower, 2 * lower - point, np.minimum(point, 2 * upper - point)), lower, upper)
        model = _with_lag(best.moved(point), share * lags)
        if model.cost < best.cost + _PLAUSIBLE * (1 + len(point)):
            break
    return model
