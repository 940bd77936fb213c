"""The least-squares fit of one stage, X₊ = [Â B̂] D + E, in the form that the Sylvester equation needs.

Unlike `regression`, it keeps a basis of the row space of D = [X₋; U₋], from which G is built.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from cascadekit.numerics.arrays import EPS, TINY, Array
from cascadekit.numerics.regression import column_norms

RANK = 1e-12  # Directions of the scaled data that are weaker than this count as not excited.
WEAK = 1e-8  # The data need not rule out an eigenvalue in a direction that is weaker than this.
_CAPS, _CAP_HEADROOM = (1e12, 1e8, 1e4, 1.0), 100  # The caps on growth, each tried if the log passes it this far.
_DIGITS_GIVEN_UP = 6  # For equal weights, besides the one digit by which any cap may miss the best.
_FIRST_VALUES, _FIRST_RATIO = 3, 3  # A state's usual size is up to this many times that of its first few values.
_LEAST_START = 1e-290  # Its first size is at least this share of its largest, so that their ratio is finite.
_ROUNDINGS, _CLEAR_OF_ROUNDING = 10, 100  # The rounding errors in one equation, and how far an offset must pass them.
_OFFSET_LEVEL = 1e-4  # The significance level of the test for an offset.


@dataclass(frozen=True, eq=False)
class DataFit:
    """The least-squares fit of X₊ to D = [X₋; U₋], with columns times `weights` and rows over `scale`.

    Every other array is in those scaled units. With an offset, a constant is the last row of U₋.
    """

    weights: Array
    scale: Array
    offset: bool
    basis: Array  # V, orthonormal, T × rank
    factor: Array  # D = factor Vᵀ
    inverse: Array  # D⁺ = V inverse
    null_space: Array  # An orthonormal basis of the directions that the columns of D miss
    model: Array  # [Â B̂]
    residual: Array  # E
    rounding: Array  # For each state, the error that rounding alone leaves in its equation
    noise: Array  # For each state, the standard deviation of that error, rounding included
    usual: Array  # A column: for each row of D, its size without the growth of the record, at most 1

    @property
    def rank(self) -> int:
        return self.basis.shape[1]

    @property
    def spare(self) -> int:
        """The number of samples beyond those that any data would fit exactly."""
        return len(self.weights) - self.rank


def fit_data(
    x_minus: Array, x_plus: Array, u_minus: Array, offset: bool | None = False, *, least_norm: bool = False
) -> DataFit:
    """Fit the data, with a constant if `offset` is True, or if it is None and the data clearly show one.

    The columns of a record that grows are capped in size, at the highest cap whose standard errors are near
    the best of any cap; so a bounded record keeps equal weights. Weights change which G has the least norm,
    so with `least_norm` up to seven digits are given up to keep them equal.
    """
    if offset is None:
        fit = fit_data(x_minus, x_plus, u_minus, False, least_norm=least_norm)
        return fit_data(x_minus, x_plus, u_minus, True, least_norm=least_norm) if _shows_offset(fit) else fit
    regressor = np.vstack([x_minus, u_minus, np.ones((int(offset), x_minus.shape[1]))])
    growth = _growth(x_minus, x_plus)
    caps = [cap for cap in _CAPS if _CAP_HEADROOM * cap < growth.max()]
    fits = [_fit(regressor, x_plus, np.minimum(1, cap / growth), offset) for cap in (math.inf, *caps)]
    fits = [fit for fit in fits if fit.rank == max(other.rank for other in fits)]
    if len(fits) == 1:
        return fits[0]
    errors = np.array([_log_standard_errors(fit, fit.noise) for fit in fits])
    floor = np.min([_log_standard_errors(fit, fit.rounding) for fit in fits], axis=0) + _DIGITS_GIVEN_UP * least_norm
    regret = (errors - np.maximum(errors.min(axis=0), floor)).max(axis=(1, 2))
    return fits[int(np.argmax(regret <= max(regret.min(), 0) + 1))]


def _first_size(state: Array) -> float:
    """Return the size of a state's first few values that are not zero."""
    size = np.abs(state)
    return max(size[size > 0][:_FIRST_VALUES].max(initial=TINY), _LEAST_START * size.max())


def _growth(x_minus: Array, x_plus: Array) -> Array:
    """Return, for each sample, the largest factor by which a state exceeds its own first values."""
    growth = np.ones(x_minus.shape[1])
    for before, after in zip(x_minus, x_plus, strict=True):
        size = np.maximum(np.abs(before), np.abs(after))
        growth = np.maximum(growth, size / _first_size(size))
    return growth


def _log_standard_errors(fit: DataFit, noise: Array) -> Array:
    """Return log₁₀ of the standard error of each entry of [Â B̂], in the caller's units."""
    sensitivity, units = np.maximum(np.linalg.norm(fit.inverse, axis=0), WEAK), np.log10(fit.scale)
    return (np.log10(noise) + units[: len(noise)])[:, None] + np.log10(sensitivity) - units


def _fit(regressor: Array, x_plus: Array, weights: Array, offset: bool) -> DataFit:
    """Return [Â B̂] = X₊D⁺ (eq:data-openloop-representation), from one QR factorisation."""
    n, (rows, samples) = len(x_plus), regressor.shape
    regressor, x_plus = regressor * weights, x_plus * weights
    scale = column_norms(regressor.T)
    scale[:n] = np.maximum(scale[:n], column_norms(x_plus.T))
    scale[scale == 0] = 1.0
    regressor /= scale[:, None]
    x_plus /= scale[:n, None]
    basis, triangle = linalg.qr(regressor.T, mode="economic", overwrite_a=True, check_finite=False)
    inverse, singular = linalg.lapack.dtrtri(triangle) if samples >= rows else (triangle, True)
    if not singular and linalg.norm(inverse.ravel("K"), check_finite=False) < 1 / WEAK:
        fitted = x_plus @ basis
        factor, inverse, null_space, dropped = triangle.T, inverse.T, np.zeros((rows, 0)), 0.0
        model = linalg.solve_triangular(triangle, fitted.T).T
    else:
        left, values, right = linalg.svd(triangle.T, lapack_driver="gesvd")
        rank = int((values > RANK * values[0]).sum())
        null_space, dropped = left[:, rank:], values[rank:].max(initial=0)
        left, values = left[:, :rank], values[:rank]
        basis = basis @ right[:rank].T
        fitted = x_plus @ basis
        factor, inverse, model = left * values, (left / values).T, fitted / values @ left.T
    residual = x_plus - fitted @ basis.T if samples > len(inverse) else np.zeros(x_plus.shape)
    rounding = (_ROUNDINGS * EPS + dropped) * (1 + np.linalg.norm(model, axis=1))
    noise = np.maximum(rounding, _deviation(residual, weights, samples - len(inverse)))
    usual = np.ones((rows, 1))
    first = linalg.norm(weights) * np.array([_first_size(state) for state in x_plus])
    usual[:n, 0] = np.minimum(1, np.maximum(_FIRST_RATIO * first, np.abs(model[:, n : rows - offset]).max(axis=1)))
    usual[:n][~x_plus.any(axis=1)] = 1
    return DataFit(weights, scale, offset, basis, factor, inverse, null_space, model, residual, rounding, noise, usual)


def _deviation(residual: Array, weights: Array, spare: int) -> Array:
    """Return each row's standard deviation, over the columns in which the weights leave any noise."""
    squares = residual**2
    variance = squares.sum(axis=1) / max(spare, 1)
    if weights.min() < 1:  # The kurtosis is 3 over the share of the columns that hold Gaussian noise.
        kurtosis = (squares**2).mean(axis=1) / np.maximum(squares.mean(axis=1) ** 2, TINY)
        variance *= np.maximum(1, kurtosis / 3)
    return np.sqrt(variance)


def _shows_offset(fit: DataFit) -> bool:
    """Test whether a constant explains more of some state's residual than chance would."""
    constant = fit.weights - fit.basis @ (fit.weights @ fit.basis)
    if fit.spare < 2 or linalg.norm(constant) <= RANK * linalg.norm(fit.weights):
        return False
    constant /= linalg.norm(constant)
    explained = fit.residual @ constant
    rest = _deviation(fit.residual - np.outer(explained, constant), fit.weights, fit.spare - 1)
    threshold = special.stdtrit(fit.spare - 1, 1 - _OFFSET_LEVEL / 2 / len(rest))
    return bool((np.abs(explained) > np.maximum(threshold * rest, _CLEAR_OF_ROUNDING * fit.rounding)).any())


def measurement_bias(fit: DataFit) -> Array:
    """Return the matrix that maps VᵀG to the bias that noise in the measured states puts in [Â B̂] D G.

    Such noise is in both X₋ and the residual. Their correlation is the residual's own at a lag of one
    sample, which process noise leaves at zero.
    """
    if (fit.noise <= fit.rounding).all():
        return np.zeros((len(fit.model), fit.rank))
    return fit.residual[:, 1:] @ fit.residual[:, :-1].T @ fit.inverse[:, : len(fit.model)].T
