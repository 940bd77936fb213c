"""Maximum likelihood for x(k+1) = A x(k) + B w(k) + d(k) when x is measured with noise e(k).

The one-step residual of the measured states is r(k) = e(k+1) − A e(k) + d(k). Least squares takes it to be
white and independent of the measured x(k), and is biased where e matters. Its true covariance Γ is block
tridiagonal, so the likelihood costs one banded Cholesky factorisation. Without d, maximising it fits the
whole trajectory to the log; no state is ever simulated, so long unstable records are safe.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from cascadekit.numerics.arrays import TINY, Array
from cascadekit.numerics.regression import column_norms, jackknife_draws, triangle

# The most scoring steps, and the fractions of each that the line search tries.
_ITERATIONS, _STEP_LENGTHS = 25, (1.0, 0.5, 0.2, 0.05)
# One step changes a noise level by at most this factor.
_MOST_CHANGE = 10
# Expectations are taken over about this many random values, in a number of probes within these bounds.
_PROBE_VALUES, _PROBES = 20000, (4, 32)
# A gain in log-likelihood below this, or below this share of the values, is far inside the estimate's scatter.
_SETTLED = 0.02
_SETTLED_SHARE = 1e-4
# The standard deviation of the prior about the least-squares fit, once each signal has size 1.
_PRIOR = 0.5


@dataclass(frozen=True)
class Transitions:
    """A log with time along the first axis, and which entries of F = [A B] are free.

    `regressors` is T × d and starts with the n states; `linked[k]` says that transition k continues k − 1.
    A weak prior holds F near `anchor` in directions that the data hardly excite, where the likelihood is flat.
    """

    regressors: Array
    after: Array
    linked: Array
    free: Array
    anchor: Array

    @cached_property
    def pull(self) -> Array:
        """For each free entry of F, one over the standard deviation of its prior. A constant has none."""
        spread = self.regressors.std(axis=0)
        return (spread / spread[: self.after.shape[1], None] / _PRIOR)[self.free]


@dataclass(frozen=True)
class Hypothesis:
    """F = [A B], and for each state the standard deviation of its measurement and process noise."""

    dynamics: Array
    measurement: Array
    process: Array


@dataclass(frozen=True)
class Refit:
    """A fitted hypothesis with its negative log-likelihood and the states with their noise taken out.

    `basis` and `factor` are the QR factors of the Jacobian of `innovations`, the whitened residuals and then
    those of the prior.
    """

    hypothesis: Hypothesis
    cost: float
    smoothed: Array
    basis: Array
    factor: Array
    innovations: Array

    def draws(self, rng: np.random.Generator, count: int, blocks: int) -> Array:
        """Return errors in the free entries of F: by a jackknife over `blocks`, or without any by theory."""
        if blocks:
            size = len(self.factor)
            pieces = np.array_split(self.basis[:-size], blocks)
            errors = np.array_split(self.innovations[:-size], blocks)
            scores = [piece.T @ error for piece, error in zip(pieces, errors, strict=True)]
            grams = [piece.T @ piece for piece in pieces]
            white = jackknife_draws(grams, scores, rng.standard_normal((count, blocks)))
            white += rng.standard_normal((count, size)) @ self.basis[-size:]
        else:
            white = rng.standard_normal((count, len(self.factor)))
        return linalg.solve_triangular(self.factor, white.T).T


def white_cost(residuals: Array) -> float:
    """Return the negative log-likelihood of T × n residuals that are white, with their best covariance."""
    samples, size = residuals.shape
    spread = np.abs(triangle(residuals).diagonal()) / math.sqrt(samples)
    return samples * (float(np.log(np.maximum(spread, TINY)).sum()) + size / 2)


def refine(log: Transitions, start: Hypothesis) -> Refit | None:
    """Climb the likelihood from `start` by Fisher scoring. Return None where that breaks down.

    Expectations under Γ come from a fixed set of random probes, so the result is repeatable.
    """
    count = int(np.clip(_PROBE_VALUES // log.after.size, *_PROBES))
    probes = np.random.default_rng(0).standard_normal((log.after.size + log.free.sum(), count))
    with np.errstate(all="ignore"):
        try:
            best, step, noise = _linearise(log, start, probes)
            for _ in range(_ITERATIONS):
                moved = _descend(log, best, step, noise)
                if moved is None:
                    break
                previous = best.cost
                best, step, noise = _linearise(log, moved, probes)
                if abs(previous - best.cost) < max(_SETTLED, _SETTLED_SHARE * log.after.size):
                    break
        except np.linalg.LinAlgError:
            return None
    return best if math.isfinite(best.cost) and np.isfinite(step).all() else None


def _covariance_factor(log: Transitions, hypothesis: Hypothesis) -> Array:
    """Return the banded Cholesky factor of Γ, where Γₖₖ = V + A V Aᵀ + W and Γₖ₊₁,ₖ = −A V."""
    size = log.after.shape[1]
    a, variance = hypothesis.dynamics[:, :size], hypothesis.measurement**2
    diagonal = (a * variance) @ a.T + np.diag(variance + hypothesis.process**2)
    columns = np.arange(size)
    rows = np.arange(2 * size)[:, None] + columns
    joined = np.vstack([diagonal, -a * variance, 0 * a])[rows, columns]
    alone = np.where(rows < size, joined, 0.0)
    continued = np.append(log.linked[1:], False)
    band = np.where(continued[:, None], joined[:, None], alone[:, None]).reshape(2 * size, -1)
    factor, failed = lapack.dpbtrf(band, lower=1)
    if failed:
        raise np.linalg.LinAlgError("The covariance of the residuals is not positive definite.")
    return factor


def _whiten(factor: Array, columns: Array, transposed: bool = False) -> Array:
    return lapack.dtbtrs(factor, columns, uplo="L", trans="T" if transposed else "N")[0]


def _likelihood(log: Transitions, hypothesis: Hypothesis) -> tuple[float, Array, Array]:
    """Return ½ rᵀΓ⁻¹r + ½ log det Γ, the Cholesky factor L of Γ, and the innovations L⁻¹r, with the prior's."""
    factor = _covariance_factor(log, hypothesis)
    residuals = log.after - log.regressors @ hypothesis.dynamics.T
    innovations = _whiten(factor, residuals.reshape(-1, 1))[:, 0]
    innovations = np.concatenate([innovations, log.pull * (log.anchor - hypothesis.dynamics)[log.free]])
    return float(innovations @ innovations / 2 + np.log(factor[0]).sum()), factor, innovations


def _multipliers(log: Transitions, a: Array, factor: Array, white: Array) -> tuple[Array, Array]:
    """Return λ = L⁻ᵀ white and μ(k) = λ(k−1) − Aᵀλ(k) for each column. The best guess of e(k) is V μ(k)."""
    process = _whiten(factor, white[: log.after.size], transposed=True).T.reshape(-1, *log.after.shape)
    return process, np.roll(process, 1, axis=1) * log.linked[:, None] - process @ a


def _linearise(log: Transitions, now: Hypothesis, probes: Array) -> tuple[Refit, Array, Hypothesis]:
    """Return the fit at `now`, the scoring step for the free entries of F, and better noise levels."""
    samples, size = log.after.shape
    a, (rows, columns) = now.dynamics[:, :size], np.nonzero(log.free)
    cost, factor, innovations = _likelihood(log, now)
    white = np.column_stack([innovations, probes])
    process, measurement = _multipliers(log, a, factor, white)
    noise = measurement * now.measurement**2
    smoothed = log.regressors.copy()
    smoothed[:, :size] -= noise[0]
    jacobian = np.zeros((len(rows), samples, size))
    jacobian[np.arange(len(rows)), :, rows] = smoothed[:, columns].T
    whitened = np.vstack([_whiten(factor, jacobian.reshape(len(rows), -1).T), np.diag(log.pull)])
    basis, upper = linalg.qr(whitened, mode="economic", check_finite=False)
    # The slope of the log-determinant, which keeps the estimate consistent in closed loop.
    slope = np.zeros(log.free.shape)
    slope[:, :size] = process[1:].reshape(-1, size).T @ noise[1:].reshape(-1, size) / probes.shape[1]
    extra = linalg.solve_triangular(upper, slope[rows, columns], trans="T", check_finite=False)
    step = linalg.solve_triangular(upper, basis.T @ innovations + extra, check_finite=False)
    # Each noise level is scaled by how far its estimate exceeds what it would be by chance, once F is fitted.
    excess = _multipliers(log, a, factor, white - basis @ (basis.T @ white))
    levels = replace(now, process=now.process * _excess(excess[0]), measurement=now.measurement * _excess(excess[1]))
    return Refit(now, cost, smoothed[:, :size], basis, upper, innovations), step, levels


def _excess(multipliers: Array) -> Array:
    seen, probes = multipliers[0], multipliers[1:].reshape(-1, multipliers.shape[2])
    ratio = column_norms(seen) / column_norms(probes) * math.sqrt(len(multipliers) - 1)
    return np.clip(ratio, 1 / _MOST_CHANGE, _MOST_CHANGE)


def _descend(log: Transitions, fit: Refit, step: Array, levels: Hypothesis) -> Hypothesis | None:
    """Return `levels` with F moved by the longest part of `step` that does not raise the cost."""
    ceiling = _likelihood(log, levels)[0]
    for length in _STEP_LENGTHS:
        dynamics = levels.dynamics.copy()
        dynamics[log.free] += length * step
        moved = replace(levels, dynamics=dynamics)
        if _likelihood(log, moved)[0] <= ceiling:
            return moved
    return levels if ceiling < fit.cost else None
