"""The Sylvester equation A₂Θ − ΘA₁ = −B₂C₁, with data X₊ = A₂X₋ + B₂U₋ in place of A₂ and B₂.

Any G with X₊G = X₋GA₁ and U₋G = C₁ gives Θ = X₋G (eq:dataRepPi). Write D = [X₋; U₋] and split X₊ into
[Â B̂] D and a residual E that is orthogonal to D. Then the equations for G are

    ÂΘ − ΘA₁ = −B̂C₁ − EG,    DG = [Θ; C₁].

A G in the row space of D has EG = 0, which leaves an ordinary Sylvester equation.
"""

from __future__ import annotations

import graphlib
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse, special
from scipy.sparse import csgraph
from scipy.sparse.linalg import LinearOperator, lsqr

from cascadekit.errors import DataError, SolveError
from cascadekit.numerics.arrays import EPS, Array

_RANK = 1e-12  # Directions of the scaled data that are weaker than this count as not excited.
_WEAK = 1e-8  # The data need not rule out an eigenvalue in a direction that is weaker than this.
_FEASIBLE = 1e-8  # The share of [Θ; C₁] that may lie outside the image of the data.
_KRONECKER = 2000  # The most unknowns for which the least norm is found by one dense factorisation.


class SpectraMeet(SolveError):
    """A₁ and A₂ have an eigenvalue in common, near `point`, as far as the data can tell."""

    point: complex = 0j


@dataclass(frozen=True, eq=False)
class Fit:
    """The least-squares fit of X₊ to D = [X₋; U₋], with columns times `weights` and rows over `scale`.

    Every other array is in those scaled units. With an offset, a constant is the last row of U₋.
    """

    weights: Array
    scale: Array
    offset: bool
    basis: Array  # V, orthonormal, T × rank
    factor: Array  # D = factor Vᵀ
    inverse: Array  # D⁺ = V inverse
    blind: Array  # An orthonormal basis of the directions that the columns of D miss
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


@dataclass(frozen=True, eq=False)
class Solution:
    """Θ and G in the caller's units.

    `error` estimates the relative error of Θ. `noise_share` is near 1 where G rests on variation of X₋ that
    is no larger than the noise; the estimate cannot be trusted there.
    """

    theta: Array
    g: Array
    error: float
    noise_share: float
    fit: Fit


@dataclass(frozen=True, eq=False)
class Schur:
    """`matrix` = right · turn · triangle · turnᴴ · left, with `triangle` complex and upper triangular.

    `right` and `left` are real and `turn` is sparse, which makes a change of basis four times as quick.
    """

    matrix: Array
    right: Array
    turn: sparse.csr_array
    triangle: Array
    left: Array
    members: list[Array]  # The rows of `matrix` in each diagonal block
    units: Array  # The scaling that balances each block

    @classmethod
    def of(cls, matrix: Array, *, balance: bool = True) -> Schur:
        """Factorise each diagonal block of a block triangular matrix alone, so that none pollutes another."""
        count, labels = csgraph.connected_components(matrix != 0, connection="strong")
        member = np.eye(count)[labels]
        feeds = member.T @ (matrix != 0) @ member * (1 - np.eye(count))
        order = graphlib.TopologicalSorter({j: np.flatnonzero(feeds[:, j]).tolist() for j in range(count)})
        members = [np.flatnonzero(labels == label) for label in order.static_order()]
        units, triangles, vectors = np.ones(len(matrix)), [], []
        for rows in members:
            block = matrix[np.ix_(rows, rows)]
            if balance:
                block, _, _, units[rows], _ = linalg.lapack.dgebal(block, scale=1)
            triangle, vector = linalg.schur(block)
            triangles.append(triangle)
            vectors.append(vector)
        basis = linalg.block_diag(*vectors)[np.argsort(np.concatenate(members))]
        right, left, triangle = units[:, None] * basis, basis.T / units, linalg.block_diag(*triangles)
        if count > 1:
            triangle += left @ (matrix * (labels[:, None] != labels)) @ right
        turn = _triangularising_turn(triangle)
        return cls(matrix, right, turn, np.triu(turn.conj().T @ triangle @ turn), left, members, units)

    def block_sizes(self, columns: Array) -> Array:
        """Return the largest entry of the columns that belong to each diagonal block, in balanced units."""
        sizes = np.abs(columns).max(axis=0, initial=0.0) * self.units
        return np.array([sizes[rows].max() for rows in self.members])


def _triangularising_turn(real_schur: Array) -> sparse.csr_array:
    """Return the unitary matrix whose 2 × 2 blocks each start with an eigenvector of a block [a b; c a]."""
    below = real_schur.diagonal(-1)
    k = np.flatnonzero(below)
    angle = np.arctan2(np.sqrt(np.abs(below[k])), np.sqrt(np.abs(real_schur[k, k + 1])))
    main, beside = np.ones(len(real_schur), complex), np.zeros(len(below), complex)
    main[k] = main[k + 1] = np.cos(angle)
    beside[k] = 1j * np.sin(angle)
    return sparse.diags_array([beside, main, beside], offsets=[-1, 0, 1], format="csr")


def fit_data(
    x_minus: Array, x_plus: Array, u_minus: Array, offset: bool | None = False, *, least_norm: bool = False
) -> Fit:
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
    caps = [cap for cap in (1e12, 1e8, 1e4, 1.0) if 100 * cap < growth.max()]
    fits = [_fit(regressor, x_plus, np.minimum(1, cap / growth), offset) for cap in (math.inf, *caps)]
    fits = [fit for fit in fits if fit.rank == max(other.rank for other in fits)]
    if len(fits) == 1:
        return fits[0]
    errors = np.array([_log_standard_errors(fit, fit.noise) for fit in fits])
    floor = np.min([_log_standard_errors(fit, fit.rounding) for fit in fits], axis=0) + 6 * least_norm
    regret = (errors - np.maximum(errors.min(axis=0), floor)).max(axis=(1, 2))
    return fits[int(np.argmax(regret <= max(regret.min(), 0) + 1))]


def _first_size(state: Array) -> float:
    """Return the size of a state's first few values that are not zero."""
    size = np.abs(state)
    return max(size[size > 0][:3].max(initial=1e-300), 1e-290 * size.max())


def _growth(x_minus: Array, x_plus: Array) -> Array:
    """Return, for each sample, the largest factor by which a state exceeds its own first values."""
    growth = np.ones(x_minus.shape[1])
    for before, after in zip(x_minus, x_plus, strict=True):
        size = np.maximum(np.abs(before), np.abs(after))
        growth = np.maximum(growth, size / _first_size(size))
    return growth


def _log_standard_errors(fit: Fit, noise: Array) -> Array:
    """Return log₁₀ of the standard error of each entry of [Â B̂], in the caller's units."""
    spread, units = np.maximum(np.linalg.norm(fit.inverse, axis=0), _WEAK), np.log10(fit.scale)
    return (np.log10(noise) + units[: len(noise)])[:, None] + np.log10(spread) - units


def _fit(regressor: Array, x_plus: Array, weights: Array, offset: bool) -> Fit:
    """Return [Â B̂] = X₊D⁺ (eq:data-openloop-representation), from one QR factorisation."""
    n, (rows, samples) = len(x_plus), regressor.shape
    regressor, x_plus = regressor * weights, x_plus * weights
    scale = np.array([linalg.norm(row) for row in regressor])
    scale[:n] = np.maximum(scale[:n], [linalg.norm(row) for row in x_plus])
    scale[scale == 0] = 1.0
    regressor /= scale[:, None]
    x_plus /= scale[:n, None]
    basis, triangle = linalg.qr(regressor.T, mode="economic", overwrite_a=True, check_finite=False)
    inverse, singular = linalg.lapack.dtrtri(triangle) if samples >= rows else (triangle, True)
    if not singular and linalg.norm(inverse.ravel("K"), check_finite=False) < 1 / _WEAK:
        fitted = x_plus @ basis
        factor, inverse, blind, dropped = triangle.T, inverse.T, np.zeros((rows, 0)), 0.0
        model = linalg.solve_triangular(triangle, fitted.T).T
    else:
        left, values, right = linalg.svd(triangle.T, lapack_driver="gesvd")
        rank = int((values > _RANK * values[0]).sum())
        left, blind, values, dropped = (
            left[:, :rank],
            left[:, rank:],
            values[:rank],
            values[rank:].max(initial=0),
        )
        basis = basis @ right[:rank].T
        fitted = x_plus @ basis
        factor, inverse, model = left * values, (left / values).T, fitted / values @ left.T
    residual = x_plus - fitted @ basis.T if samples > len(inverse) else np.zeros(x_plus.shape)
    rounding = (10 * EPS + dropped) * (1 + np.linalg.norm(model, axis=1))
    noise = np.maximum(rounding, _deviation(residual, weights, samples - len(inverse)))
    usual = np.ones((rows, 1))
    first = linalg.norm(weights) * np.array([_first_size(state) for state in x_plus])
    usual[:n, 0] = np.minimum(1, np.maximum(3 * first, np.abs(model[:, n : rows - offset]).max(axis=1)))
    usual[:n][~x_plus.any(axis=1)] = 1
    return Fit(weights, scale, offset, basis, factor, inverse, blind, model, residual, rounding, noise, usual)


def _deviation(residual: Array, weights: Array, spare: int) -> Array:
    """Return each row's standard deviation, over the columns in which the weights leave any noise."""
    squares = residual**2
    variance = squares.sum(axis=1) / max(spare, 1)
    if weights.min() < 1:  # The kurtosis is 3 over the share of the columns that hold Gaussian noise.
        kurtosis = (squares**2).mean(axis=1) / np.maximum(squares.mean(axis=1) ** 2, 1e-300)
        variance *= np.maximum(1, kurtosis / 3)
    return np.sqrt(variance)


def _shows_offset(fit: Fit) -> bool:
    """Test whether a constant explains more of some state's residual than chance would once in 10⁴."""
    constant = fit.weights - fit.basis @ (fit.weights @ fit.basis)
    if fit.spare < 2 or linalg.norm(constant) <= _RANK * linalg.norm(fit.weights):
        return False
    constant /= linalg.norm(constant)
    explained = fit.residual @ constant
    rest = _deviation(fit.residual - np.outer(explained, constant), fit.weights, fit.spare - 1)
    threshold = special.stdtrit(fit.spare - 1, 1 - 0.5e-4 / len(rest))
    return bool((np.abs(explained) > np.maximum(threshold * rest, 100 * fit.rounding)).any())


def solve_known(a2: Schur, a1: Schur, rhs: Array) -> Array:
    """Return the Y with A₂Y − YA₁ = rhs (Bartels–Stewart). It is not finite where eigenvalues coincide."""
    y = _substitute(a2.triangle, a1.triangle, a2.turn.conj().T @ (a2.left @ rhs @ a1.right) @ a1.turn)
    return a2.right @ (a2.turn @ y @ a1.turn.conj().T).real.copy() @ a1.left


def _substitute(t2: Array, t1: Array, rhs: Array) -> Array:
    """Solve T₂Y − YT₁ = rhs for upper triangular T₁ and T₂, by halves so that most work is in products."""
    rows, columns = rhs.shape
    if rows > 128:
        k = rows // 2
        low = _substitute(t2[k:, k:], t1, rhs[k:])
        return np.vstack([_substitute(t2[:k, :k], t1, rhs[:k] - t2[:k, k:] @ low), low])
    if columns > 32:
        k = columns // 2
        first = _substitute(t2, t1[:k, :k], rhs[:, :k])
        return np.hstack([first, _substitute(t2, t1[k:, k:], rhs[:, k:] + first @ t1[:k, k:])])
    y, shifted = np.array(rhs, order="F"), np.array(t2, order="F")
    diagonal = shifted.T.reshape(-1)[:: rows + 1]
    for j, pivots in enumerate(t2.diagonal() - t1.diagonal()[:, None]):
        diagonal[:] = pivots
        y[:, j] = linalg.blas.ztrsv(shifted, y[:, j] + y[:, :j] @ t1[:j, j])
    return y


def _resolve(triangle: Array, points: Array, rhs: Array) -> Array:
    """Return (T − zI)⁻¹ r for each point z and the matching column r of `rhs`."""
    if len(triangle) == 1:
        return rhs / (triangle[0, 0] - points)
    k = len(triangle) // 2
    low = _resolve(triangle[k:, k:], points, rhs[k:])
    return np.vstack([_resolve(triangle[:k, :k], points, rhs[:k] - triangle[:k, k:] @ low), low])


def _sketch(matrix: Array, columns: int) -> Array:
    """Return `matrix` with at most that many columns, mixed so that M Mᴴ is kept on average."""
    if matrix.shape[1] <= columns:
        return matrix
    phases = 2 * np.pi * np.random.default_rng(0).random((matrix.shape[1], columns))
    return (matrix @ np.cos(phases) + 1j * (matrix @ np.sin(phases))) / math.sqrt(columns)


def _meeting_point(triangle: Array, other: Array, before: Array, after: Array) -> complex | None:
    """Return an eigenvalue z of `other` that a change `before` · Z · `after` could give `triangle`, if any.

    For Z with entries of size 1, that needs ‖after (T − zI)⁻¹ before‖_F ≥ 1. Unlike a distance between
    eigenvalues, this holds for defective matrices too.
    """
    points = other.diagonal()[other.diagonal().imag >= -_WEAK * np.abs(other.diagonal())]
    before = _sketch(before, int(np.clip(1e7 / (len(points) * triangle.size), 1, 32)))
    response = after @ _resolve(triangle, np.repeat(points, before.shape[1]), np.tile(before, len(points)))
    reach = np.nan_to_num((np.abs(response) ** 2).sum(axis=0).reshape(len(points), -1).sum(axis=1), nan=np.inf)
    return complex(points[reach.argmax()]) if reach.max() >= 1 else None


def _shared_eigenvalue(fit: Fit, a2: Schur, a1: Schur, bias: Array) -> complex | None:
    """Return an eigenvalue that the error of the fit, or rounding in A₁, could make common to A₁ and A₂."""
    spread = fit.inverse[np.linalg.norm(fit.inverse, axis=1) < 1 / _WEAK, : len(fit.model)]
    sigmas = min(special.stdtrit(max(fit.spare, 1), 0.9998), 12)
    before = a2.turn.conj().T @ (a2.left @ _sketch(np.hstack([np.diag(sigmas * fit.noise), 2 * bias]), 32))
    point = _meeting_point(a2.triangle, a1.triangle, before, _sketch(spread.T, 32).T @ a2.right @ a2.turn)
    start = 0
    for rows in a1.members:
        block = a1.triangle[start : start + len(rows), start : start + len(rows)]
        start += len(rows)
        if point is None and len(rows) > 1:
            anywhere = _sketch(np.eye(len(rows)), 32)
            rounding = 10 * EPS * np.abs(block).max()
            point = _meeting_point(block, a2.triangle, rounding * anywhere, anywhere.T)
    return point


def _separated_model(fit: Fit, a1: Schur, bias: Array) -> tuple[Array, Schur]:
    """Return a model that fits the data and shares no eigenvalue with A₁, and the Schur form of its Â.

    Data of low rank fit many models. If they are informative all give the same Θ, so an eigenvalue is the
    plant's only if it stays when the part of the model that the data leave free is changed.
    """
    n, free = len(fit.model), fit.blind.shape[1]
    rng = np.random.default_rng(0)
    point = 0j
    for size in (0.0, 1.0, 3.0) if free else (0.0,):
        model = fit.model + size * rng.normal(size=(n, free)) @ fit.blind.T / math.sqrt(n)
        a2 = Schur.of(model[:, :n], balance=False)
        shared = _shared_eigenvalue(fit, a2, a1, bias)
        if shared is None:
            return model, a2
        point = shared
    error = SpectraMeet(
        f"A1 and the recorded stage share an eigenvalue near {point if point.imag else point.real:.4g}, to "
        "within the precision of the data, so the Sylvester equation has no unique solution. Move that "
        "eigenvalue of A1, or record more samples with a stronger input if the two should differ."
    )
    error.point = point
    raise error


def _bias(fit: Fit) -> Array:
    """Return the matrix that maps VᵀG to the bias that noise in the measured states puts in [Â B̂] D G.

    Such noise is in both X₋ and the residual. Their correlation is the residual's own at a lag of one
    sample, which process noise leaves at zero.
    """
    if (fit.noise <= fit.rounding).all():
        return np.zeros((len(fit.model), fit.rank))
    return fit.residual[:, 1:] @ fit.residual[:, :-1].T @ fit.inverse[:, : len(fit.model)].T


def _not_informative(fit: Fit) -> DataError:
    rows, samples = len(fit.scale), len(fit.weights)
    remedy = (
        f"Record at least {rows} samples ({rows - samples} more), with every input varied."
        if samples < rows
        else "Vary every input independently of the others and of the states, with a signal such as noise."
    )
    return DataError(
        f"The data do not determine the solution: the {samples} samples of the states and inputs"
        f"{' and the offset' * fit.offset} have rank {fit.rank} of {rows}, and miss a direction that it "
        f"needs. {remedy}"
    )


def _share(a1: Schur, part: Array, whole: Array, rows: Array | None = None) -> float:
    """Return the largest ratio of `part` to `whole` over the diagonal blocks of A₁, whose units may differ.

    `rows` gives the unit of each row.
    """
    if rows is not None:
        part, whole = part / rows[: len(part)], whole / rows
    return float((a1.block_sizes(part) / np.maximum(a1.block_sizes(whole), 1e-300)).max())


def solve(fit: Fit, a1: Schur, c1: Array, *, least_norm: bool = False) -> Solution:
    """Solve X₊G = X₋GA₁, U₋G = C₁, for the G in the row space of the data or for that of least norm.

    Raises DataError unless im [Θ; C₁] ⊂ im [X₋; U₋] (eq:dataInformativityCondition), and SolveError where
    the spectra meet.
    """
    n = len(fit.model)
    c1 = np.vstack([c1, np.zeros((int(fit.offset), c1.shape[1]))]) / fit.scale[n:, None]
    if c1[np.linalg.norm(fit.factor[n:], axis=1) < _WEAK].any():  # An input that never moved has no scale.
        raise _not_informative(fit)
    with np.errstate(all="ignore"):
        bias = _bias(fit)
        model, a2 = _separated_model(fit, a1, bias)
        target = np.vstack([solve_known(a2, a1, -model[:, n:] @ c1), c1])
        h = fit.inverse @ target
        if not np.isfinite(h).all():
            raise SolveError("The solution overflows. Rescale the states of A1, or make C1 smaller.")
        outside = _share(a1, fit.blind @ (fit.blind.T @ target), target, fit.usual)
        if outside > _FEASIBLE:
            raise _not_informative(fit)
        error = outside + _relative_error(fit, a2, a1, bias, h, target)
        if not error < 0.5:
            raise DataError(
                "The error of the solution would be as large as the solution: it needs a direction that the "
                "data excite no more than their noise. Record more samples with a stronger, richer input, or "
                "move the eigenvalues of A1 away from the plant's."
            )
        noise = math.sqrt(len(fit.weights)) * (fit.noise - fit.rounding)
        noise_share = _share(a1, (fit.inverse[:, :n] * noise).T @ h, h) if noise.any() else 0.0
        theta, g = target[:n], fit.basis @ h
        if least_norm:
            theta, g = _least_norm(fit, a2, a1, target, h)
            error += _share(a1, theta - target[:n], target, fit.usual)
    return Solution(theta * fit.scale[:n, None], g * fit.weights[:, None], error, noise_share, fit)


def _relative_error(fit: Fit, a2: Schur, a1: Schur, bias: Array, h: Array, target: Array) -> float:
    """Estimate ‖ΔΘ‖ / ‖[Θ; C₁]‖ from A₂ΔΘ − ΔΘA₁ = −RG (eq:errorSyl), for draws of R like the residual."""
    rng = np.random.default_rng(0)
    draws = int(np.clip(1e6 / target.size**1.5, 1, 8))
    noises = (fit.noise[:, None] * rng.normal(size=bias.shape) + bias for _ in range(draws))
    return math.hypot(*(_share(a1, solve_known(a2, a1, r @ h), target, fit.usual) for r in noises)) / math.sqrt(draws)


def _least_norm(fit: Fit, a2: Schur, a1: Schur, target: Array, h: Array) -> tuple[Array, Array]:
    """Return Θ and the G = Vh + NK of least norm (eq:minNormOptimization), where N spans the residual's rows.

    Any other direction adds norm and changes nothing. Those that hold only rounding error are left out.
    """
    n = len(fit.model)
    residual = fit.residual - fit.residual @ fit.basis @ fit.basis.T
    _, values, directions = linalg.svd(residual / fit.rounding[:, None], False, lapack_driver="gesvd")
    extra = directions[values > 1e4].T
    if extra.size == 0:
        return target[:n], fit.basis @ h
    e = residual @ extra
    if (fit.rank + extra.shape[1]) * h.shape[1] <= _KRONECKER:
        h, k = _least_norm_dense(fit, e, a1.matrix, target[n:])
        theta = fit.factor[:n] @ h
    else:
        k = _least_norm_iterative(fit, e, a2, a1, h)
        theta = target[:n] - solve_known(a2, a1, e @ k)
        h = fit.inverse @ np.vstack([theta, target[n:]])
    if not _share(a1, fit.factor @ h - np.vstack([theta, target[n:]]), target) <= 1e-6:
        raise SolveError('The G of least norm cannot be found accurately. Use solution="least-squares".')
    return theta, fit.basis @ h + extra @ k


def _least_norm_dense(fit: Fit, e: Array, a1: Array, c1: Array) -> list[Array]:
    """Return h and K from the Kronecker form of the equations, which stays accurate far from normality."""
    n, identity = len(e), np.eye(len(a1))
    data, x_plus = np.pad(fit.factor, [(0, 0), (0, e.shape[1])]), np.hstack([fit.model @ fit.factor, e])
    equations = np.vstack([np.kron(x_plus, identity) - np.kron(data[:n], a1.T), np.kron(data[n:], identity)])
    rhs = np.concatenate([np.zeros(n * len(a1)), c1.ravel()])
    sizes = np.maximum(np.linalg.norm(equations, axis=1), _WEAK)
    q, r, order = linalg.qr(equations.T / sizes, mode="economic", pivoting=True)
    rank = int((np.abs(r.diagonal()) > (_RANK if fit.blind.size else 0)).sum())
    g = np.zeros(len(q))
    for _ in range(3):  # Refinement makes the small columns of a graded C₁ as accurate as the large ones.
        defect = ((rhs - equations @ g) / sizes)[order[:rank]]
        g += q[:, :rank] @ linalg.solve_triangular(r[:rank, :rank], defect, trans="T")
    return np.split(g.reshape(-1, len(a1)), [fit.rank])


def _least_norm_iterative(fit: Fit, e: Array, a2: Schur, a1: Schur, h: Array) -> Array:
    """Return the K that minimises ‖h − L(K)‖² + ‖K‖², where L(K) is what the term EK takes from h."""
    spread, shape = fit.inverse[:, : len(e)], (e.shape[1], h.shape[1])
    operator = LinearOperator(
        (h.size, math.prod(shape)),
        matvec=lambda k: (spread @ solve_known(a2, a1, e @ k.reshape(shape))).ravel(),
        rmatvec=lambda y: -(solve_known(a1, a2, y.reshape(h.shape).T @ spread) @ e).T.ravel(),
        dtype=float,
    )
    k, stop = lsqr(operator, h.ravel(), damp=1.0, atol=1e-12, btol=1e-12, iter_lim=2000)[:2]
    if stop in (3, 6, 7):
        raise SolveError('The search for the G of least norm did not converge. Use solution="least-squares".')
    return k.reshape(shape)


def minimum_norm_solution(x_minus: Array, x_plus: Array, u_minus: Array, a1: Array, c1: Array) -> Array:
    """Return the G of least Frobenius norm with X₊G = X₋GA₁ and U₋G = C₁ (eq:minNormOptimization).

    As in the paper, noisy data are taken at face value: only spectra that meet to within rounding error are
    refused. Raises DataError where the data are not informative.
    """
    fit = fit_data(x_minus, x_plus, u_minus, least_norm=True)
    return solve(replace(fit, noise=fit.rounding), Schur.of(a1), c1, least_norm=True).g
