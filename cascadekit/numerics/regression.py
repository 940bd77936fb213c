"""Least squares Y ≈ F D + c 1ᵀ on a record that one QR factorisation has compressed."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special
from scipy.linalg import lapack

from cascadekit.numerics.arrays import EPS, RANK_TOLERANCE, TINY, Array

# A residual within this many rounding errors means that the data are exact.
_EXACT = 100
# Beyond this many entries it pays to sum squares, which are accurate above this size.
_MANY_ENTRIES, _LEAST_SQUARE = 1000, 1e-250
# A signal's low level is the one that it stays under for one sample in this many.
_LOW_ONE_IN = 50
# Keeps a jackknife finite where one block alone excites some direction.
_RIDGE = 1e-6
# The block size that LAPACK's workspace allows for.
_QR_BLOCK = 32


def triangle(matrix: Array) -> Array:
    """Return the upper triangular R with RᵀR = MᵀM, which has no more rows than columns."""
    factored = lapack.dgeqrf(matrix, lwork=_QR_BLOCK * matrix.shape[1])[0][: min(matrix.shape)]
    return np.where(np.arange(len(factored))[:, None] <= np.arange(matrix.shape[1]), factored, 0.0)


def compress(blocks: Iterable[Array]) -> Array:
    """Return R with RᵀR = W Wᵀ, where W is the blocks side by side. Its size does not depend on T."""
    factors = [triangle(block.T) for block in blocks]
    return factors[0] if len(factors) == 1 else triangle(np.vstack(factors))


def column_norms(matrix: Array) -> Array:
    """Return the Euclidean norm of each column, without overflow."""
    if matrix.size > _MANY_ENTRIES:
        with np.errstate(over="ignore", under="ignore"):
            squares = np.einsum("ij,ij->j", matrix, matrix)
        if ((squares > _LEAST_SQUARE) & (squares < math.inf)).all():
            return np.sqrt(squares)
    return np.hypot.reduce(matrix, axis=0, initial=0.0)


@dataclass(frozen=True)
class Regression:
    """The fit of Y (n × T) to D (d × T), in the units of the data.

    Attributes:
        coefficients, constant: F and c. Where D lacks rank, F is right only on the range of D.
        inverse: rank × d. Noise of unit variance in a row of Y moves that row of F by z · inverse, z normal.
        null_space: (d − rank) × d. Its rows are the combinations of the regressors that never vary.
        size: the norm of each regressor.
        errors: a matrix whose Gram matrix is that of the residuals.
        rounding: for each row, the size of the error that double precision leaves in one sample.
        spare: how many more samples there are than the fit has used.
    """

    coefficients: Array
    constant: Array
    inverse: Array
    null_space: Array
    size: Array
    conditioning: float
    errors: Array
    rounding: Array
    spare: int

    @property
    def rank(self) -> int:
        """The rank of D, without the row of ones."""
        return len(self.inverse)

    @cached_property
    def deviation(self) -> Array:
        """The standard deviation of each row's residual."""
        return column_norms(self.errors) / math.sqrt(max(self.spare, 1))

    @cached_property
    def noisy(self) -> Array:
        """For each row, whether its residual is more than rounding error."""
        return (self.deviation > _EXACT * self.rounding) & (self.spare > 0)

    def rounding_draws(self, rng: np.random.Generator, count: int) -> Array:
        """Return `count` errors in F of the size that rounding causes."""
        level = np.where(self.noisy, self.rounding, np.maximum(self.rounding, self.deviation))
        return level[:, None] * rng.standard_normal((count, len(level), self.rank)) @ self.inverse

    def noise_draws(self, rng: np.random.Generator, count: int) -> Array:
        """Return `count` errors in F from the Student distribution that the residuals imply."""
        spare = max(self.spare, 1)
        normal = rng.standard_normal((count, len(self.errors), self.rank))
        return self.errors.T @ normal @ self.inverse / np.sqrt(rng.chisquare(spare, (count, 1, 1)))


def least_squares(factor: Array, regressors: int, samples: int, offset: bool) -> Regression:
    """Fit from `factor`, the compressed rows [1; D; Y]. Without `offset`, c is zero.

    The first row of a triangular factor holds the means, so the rest is the centred record.
    """
    size = column_norms(factor[:, 1:])
    unit = np.where(size[:regressors] > 0, size[:regressors], 1.0)
    body = factor[1:, 1:] if offset else factor[:, 1:]
    if len(body) < regressors:
        body = np.vstack([body, np.zeros((regressors - len(body), body.shape[1]))])
    d, y = body[:, :regressors], body[:, regressors:]
    left, values, right, _ = lapack.dgesvd(d / unit, full_matrices=0)
    rank = int(np.count_nonzero(values > RANK_TOLERANCE))
    inverse = right[:rank] / values[:rank, None] / unit
    explained = y.T @ left[:, :rank]
    coefficients = explained @ inverse
    constant = np.zeros(len(coefficients))
    if offset:
        mean = factor[0, 1:] / factor[0, 0]
        constant = mean[regressors:] - coefficients @ mean[:regressors]
        if rank == regressors:
            values = np.linalg.svd(d / column_norms(d), compute_uv=False)
    magnitude = np.abs(coefficients) @ size[:regressors] + size[regressors:]
    return Regression(
        coefficients,
        constant,
        inverse,
        null_space=right[rank:] / unit,
        size=unit,
        conditioning=float(values[0] / values[rank - 1]) if rank else 1.0,
        errors=y - left[:, :rank] @ explained.T,
        rounding=EPS * magnitude / math.sqrt(min(samples, regressors)),
        spare=samples - rank - offset,
    )


def improves(smaller: Regression, larger: Regression, chance: float, worth: Array | float = 1.0) -> Array:
    """For each row, whether `larger` explains more than its extra regressors would by `chance` (F-test).

    `worth` is how much a sample counts, which is below 1 where the residuals are correlated in time.
    """
    extra = smaller.spare - larger.spare
    if extra < 1 or larger.spare < 1:
        return np.zeros(len(smaller.constant), dtype=bool)
    before = np.maximum(column_norms(smaller.errors), TINY)
    left = np.minimum((column_norms(larger.errors) / before) ** 2, 1.0)
    by_chance = special.betainc(worth * larger.spare / 2, extra / 2, left)
    return smaller.noisy & ((by_chance < chance) | ~larger.noisy)


def autocorrelation(residuals: Array) -> Array:
    """Return each row's correlation with itself one sample later."""
    unit = residuals / np.maximum(column_norms(residuals.T), TINY)[:, None]
    return (unit[:, 1:] * unit[:, :-1]).sum(axis=1)


def growth(levels: Iterable[Array], regressors: int) -> Array:
    """Return, for each sample, how far the largest of these signals has grown above its own low level."""
    grown = np.ones(1)
    for level in levels:
        moving = level[level > 0]
        if len(moving) > regressors:
            low = max(regressors, len(moving) // _LOW_ONE_IN)
            grown = np.maximum(grown, level / np.partition(moving, low)[low])
    return grown


def jackknife_draws(grams: Sequence[Array], scores: Sequence[Array], weights: Array) -> Array:
    """Return errors with the covariance of the estimates that each leave one block of the record out.

    The regressors are orthonormal over the whole record. Block b has the Gram matrix `grams[b]` and the
    product `scores[b]` of its regressors and residuals. `weights` holds one standard normal row per draw.
    Unlike the textbook covariance, this sees correlated residuals and an estimate that rests on one event.
    """
    eye = np.eye(len(grams[0]))
    shifts = np.array([np.linalg.solve(eye * (1 + _RIDGE) - g, s) for g, s in zip(grams, scores, strict=True)])
    return np.tensordot(weights, shifts - shifts.mean(axis=0), axes=1) * math.sqrt(1 - 1 / len(grams))
