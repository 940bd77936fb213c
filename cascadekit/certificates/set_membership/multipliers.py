"""Choose the multipliers of the S-procedure, which weigh each sample's noise bound, so that the ellipsoids are small.

Any multipliers give a valid set, and a multiplier of 0 leaves a sample out. So the best set for a longer log is
never worse than that for a part of it. Each step is a generalised least-squares fit, followed by the multiplicative
update of optimal experiment design: a bound gains weight where the worst rows of the ellipsoid would break it.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from cascadekit.certificates.set_membership.uncertainty_set import (
    NoiseScales,
    RowEllipsoids,
    StageBounds,
    StageLog,
    equations,
)
from cascadekit.numerics.arrays import EPS, Array

_FIRST_STEPS = 6  # Steps towards the least volume, before any gain is looked at.
_POWER = 0.75  # Of the ratio by which a step multiplies. The classical 1/2 is slower, and 1 can swing.
_LEAST_WEIGHT = 1e-6  # No multiplier falls below this share of the mean one, so that each can recover.
_LEAST_SLACK = 1e-5  # The slack counts as at least this share of the whole bound, which keeps the fit well posed.
_MOST_LEVERAGE = 3.0  # While a set is unbounded, τ counts as at most this multiple of the whole bound.
_MOST_FEEDBACK = 0.9  # The most of a step that goes to shrinking τ, and not the set in the directions asked for.
_LEAST_ROOM = 1e-2  # An ellipsoid that is nearly empty counts as having this squared radius.
_FIRST_QUANTILE = 0.05  # The quantile of |y / d| that stands in for |f| before there is a fit.
_MOST_RATIOS = 16384  # It is taken over at most so many transitions.
# Of a longer log, only so many windows of so many transitions get multipliers.
_WINDOWS, _WINDOW = 32, 128


class Aim(NamedTuple):
    """Make trace(Sᵀ S · shape_j) + slope_j · centre_j small, where shape_j = radius_j² V_j V_jᵀ and S is `signals`."""

    signals: Array
    slope: Array


@dataclass(frozen=True, eq=False)
class WeightedFit:
    """The ellipsoids that some multipliers give. `weights` holds these for samples, then transitions, and sums to 1."""

    ellipsoids: RowEllipsoids
    noise: StageBounds
    weights: Array
    misfit: Array

    def step(self, aim: Aim | None = None, share: float = 0.0) -> WeightedFit:
        """Return the fit under better multipliers, counting `share` of the residual. Without an aim, seek least volume.

        Raises LinAlgError where the fit breaks down.
        """
        found = self.ellipsoids
        weights = self.weights * (self._demand(aim, share) / self.weights) ** _POWER
        return _fit(found.log, self.noise, found.centre, found.axes, weights, fitted=True)

    def _demand(self, aim: Aim | None, share: float) -> Array:
        """Return the mean square of each entry of ξ over the rows that matter most, on the ellipsoid's surface."""
        found = self.ellipsoids
        axes, free = found.axes, found.axes.shape[2]
        effects = found.scales.effects(found.log.starts, found.centre.diagonal(), found.instruments)
        moved, left = effects[..., :free], effects[..., free] * self.misfit[:, None]
        room = np.maximum(1 - share * self.misfit**2, _LEAST_ROOM)
        wanted = np.broadcast_to(np.eye(free), (len(axes), free, free)) if aim is None else aim.signals @ axes
        # τ grows with the ellipsoid along the noisy signals, so a part of each step goes to shrinking it there.
        transitions = self.weights[:, found.scales.sensor.shape[1] :]
        feedback = self.noise.leverage(axes) * (np.sqrt(transitions) / found.scales.slack).sum(axis=1) / np.sqrt(room)
        feedback = np.minimum(feedback, _MOST_FEEDBACK)[:, None, None]
        directions = (1 - feedback) * _unit_gram(wanted) + feedback * _unit_gram(self.noise.measurement[:, None] * axes)
        demand = share * left**2 + room[:, None] * np.einsum("jkq,jkq->jk", moved @ directions, moved)
        if aim is None:
            return demand
        mean = aim.slope[:, None] @ axes / (2 * (wanted**2).sum(axis=(1, 2), keepdims=True) + np.finfo(float).tiny)
        mean /= np.maximum(np.linalg.norm(mean, axis=2, keepdims=True) / np.sqrt(room)[:, None, None], 1)
        return np.maximum(demand - 2 * left * (moved @ ((1 - feedback) * mean).mT)[..., 0], _LEAST_ROOM * demand)


def first_fit(log: StageLog, noise: StageBounds, known: Array) -> WeightedFit | None:
    """Fit the columns that follow the `known` ones. Return None unless the data provably have full rank."""
    (size, given), width = known.shape, len(log.before)
    if log.before.shape[1] < width - given:
        return None
    centre = np.hstack([known, _rough_sizes(log)[:, given:]])
    axes = np.broadcast_to(np.eye(width)[:, given:], (size, width, width - given))
    try:
        if len(log.linked) > _WINDOWS * _WINDOW:
            log = log.take(_informative(log.before[given:] / _growth(log, noise, centre)))
        weights = np.ones((size, log.starts[-1] + 2 + len(log.linked)))
        fit = _fit(log, noise, centre, axes, weights, fitted=False)
        for _ in range(_FIRST_STEPS if given < width else 0):
            fit = fit.step()
        return fit if fit.ellipsoids.full_rank else None
    except np.linalg.LinAlgError:
        return None


def _rough_sizes(log: StageLog) -> Array:
    """Return a guess at |f| from which to weigh the samples at first, whatever their units and growth."""
    sizes = np.zeros((len(log.after), len(log.before)))
    every = 1 + len(log.linked) // _MOST_RATIOS
    for column, signal in enumerate(log.before[:, ::every]):
        for row, ratios in enumerate(np.abs(log.after[:, ::every] / signal)):
            ratios = np.sort(ratios[(ratios > 0) & np.isfinite(ratios)])
            sizes[row, column] = ratios[int(_FIRST_QUANTILE * len(ratios))] if len(ratios) else 0.0
    return sizes


def _growth(log: StageLog, noise: StageBounds, centre: Array) -> Array:
    """Return the bound on each transition's residual, relative to what is usual and in the row where it is largest."""
    bound = noise.one_step(centre)[:, None] + log.rounding(centre)
    usual = np.median(bound, axis=1, keepdims=True)
    return (bound / usual).max(axis=0) * usual.max()


def _informative(regressor: Array) -> Array:
    """Return the transitions of the windows that, taken greedily, add most to the determinant of the Gram matrix."""
    width, samples = regressor.shape
    if not width:
        return np.arange(_WINDOW)
    regressor = regressor / np.maximum(np.abs(regressor).max(axis=1, keepdims=True), np.finfo(float).tiny)
    basis = np.pad(np.linalg.qr(regressor.T)[0], ((0, -samples % _WINDOW), (0, 0))).reshape(-1, _WINDOW, width)
    grams = basis.mT @ basis
    total, chosen = np.eye(width) / len(grams), np.zeros(len(grams), dtype=bool)
    for _ in range(_WINDOWS):
        best = np.where(chosen, -1.0, np.tensordot(grams, np.linalg.inv(total))).argmax()
        total, chosen[best] = total + grams[best], True
    return np.flatnonzero(np.repeat(chosen, _WINDOW)[:samples])


def _fit(log: StageLog, noise: StageBounds, centre: Array, axes: Array, weights: Array, fitted: bool) -> WeightedFit:
    """Improve `centre` and `axes` by generalised least squares. `fitted` says that they come from an earlier fit."""
    samples, free = weights.shape[1] - len(log.linked), axes.shape[2]
    weights = np.maximum(weights / weights.mean(axis=1, keepdims=True), _LEAST_WEIGHT) if free else weights
    weights[noise.own == 0, :samples] = EPS
    weights = weights / weights.sum(axis=1, keepdims=True)
    whole, rounding = noise.one_step(centre), log.rounding(centre)
    slack = np.maximum(noise.slack(centre), _LEAST_SLACK * whole)[:, None] + rounding
    if fitted:
        slack += np.minimum(noise.leverage(axes), _MOST_LEVERAGE * whole)[:, None]
        slack += log.rounding(np.linalg.norm(axes, axis=2), successors=False)
    sensor, own = noise.own[:, None], (noise.own * (1 + np.abs(centre.diagonal())))[:, None]
    scales = NoiseScales(sensor / np.sqrt(weights[:, :samples]), slack / np.sqrt(weights[:, samples:]), slack + own)
    instruments, factor = _least_squares(
        equations(log, centre, axes, scales.unit), _covariance_factor(log, scales, centre.diagonal())
    )
    axes = axes @ np.linalg.inv(factor[:, :free, :free])
    centre = centre + (axes @ factor[:, :free, free:])[..., 0]
    if not (np.isfinite(centre).all() and np.isfinite(axes).all()):
        raise np.linalg.LinAlgError("The fit has overflowed.")
    return WeightedFit(RowEllipsoids(log, centre, axes, scales, instruments), noise, weights, factor[:, free, free])


def _covariance_factor(log: StageLog, scales: NoiseScales, diagonal: Array) -> Array:
    """Return the banded Cholesky factor of the residuals' covariance for a white ξ, with the rows end to end."""
    starts = log.starts
    new, old = scales.sensor[:, starts + 1] / scales.unit, diagonal[:, None] * scales.sensor[:, starts] / scales.unit
    band = np.zeros((2, *new.shape))
    band[0] = new**2 + old**2 + (scales.slack / scales.unit) ** 2
    band[1, :, :-1] = -new[:, :-1] * old[:, 1:] * log.linked[1:]
    factor, failed = lapack.dpbtrf(band.reshape(2, -1), lower=1)
    if failed:
        raise np.linalg.LinAlgError("The covariance of the residuals is not positive definite.")
    return factor


def _least_squares(data: Array, factor: Array) -> tuple[Array, Array]:
    """Return Z = L⁻ᵀ U and R for each row, where L⁻¹ data = U R and L is the Cholesky `factor`."""
    samples, columns = data.shape[1:]
    white = lapack.dtbtrs(factor, data.reshape(-1, columns), uplo="L")[0].reshape(data.shape)
    if samples < columns:  # As many transitions as unknowns leave no residual.
        white = np.pad(white, ((0, 0), (0, 1), (0, 0)))
    basis, upper = np.linalg.qr(white)
    instruments = lapack.dtbtrs(factor, basis[:, :samples].reshape(-1, columns), uplo="L", trans="T")[0]
    return instruments.reshape(data.shape), upper


def _unit_gram(factors: Array) -> Array:
    """Return FᵀF over its trace for each F of a stack, or 0 where F is."""
    factors = factors / (np.linalg.norm(factors, axis=(1, 2), keepdims=True) + np.finfo(float).tiny)
    return factors.mT @ factors
