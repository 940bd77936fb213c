"""The Sylvester equation A₂Θ − ΘA₁ = −B₂C₁, with data X₊ = A₂X₋ + B₂U₋ in place of A₂ and B₂.

Any G with X₊G = X₋GA₁ and U₋G = C₁ gives Θ = X₋G (eq:dataRepPi). Write D = [X₋; U₋] and split X₊ into
[Â B̂] D and a residual E that is orthogonal to D. Then the equations for G are

    ÂΘ − ΘA₁ = −B̂C₁ − EG,    DG = [Θ; C₁].

A G in the row space of D has EG = 0, which leaves an ordinary Sylvester equation.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, special
from scipy.sparse.linalg import LinearOperator, lsqr

from cascadekit.errors import DataError, SolveError
from cascadekit.numerics.arrays import EPS, TINY, Array
from cascadekit.sylvester.fit import RANK, WEAK, DataFit, fit_data, measurement_bias
from cascadekit.sylvester.schur import Schur, meeting_point, sketch, solve_known

_SAMPLE = 48  # Eigenvalues of A₁ on which the rounding error of a large equation is estimated.
_FEASIBLE = 1e-8  # The share of [Θ; C₁] that may lie outside the image of the data.
_KRONECKER = 2000  # The most unknowns for which the least norm is found by one dense factorisation.
_CONFIDENCE, _MOST_SIGMAS = 0.9998, 12  # How far the error of the fit is taken to move an eigenvalue.
_ROUNDINGS = 10  # An error of up to this many rounding errors is only rounding.
_SHIFTS = (0.0, 1.0, 3.0)  # The sizes of the changes that are tried in what the data leave free.
_USELESS = 0.5  # A solution with this relative error is refused.
_DRAW_WORK, _MOST_DRAWS = 1e6, 8  # The error is estimated from as many draws as this much arithmetic allows.
_REAL_NOISE = 1e4  # A direction of the residual is noise once it is this many rounding errors.
_ACCURATE = 1e-6  # The share of [Θ; C₁] by which the G of least norm may miss its equations.
_REFINEMENTS = 3  # These make the small columns of a graded C₁ as accurate as the large ones.
_LSQR_TOLERANCE, _LSQR_STEPS = 1e-12, 2000  # When the iterative search for that G ends,
_LSQR_FAILED = (3, 6, 7)  # and scipy's codes for too ill-conditioned a problem, or too many steps.


class SpectraMeet(SolveError):
    """A₁ and A₂ have an eigenvalue in common, near `point`, as far as the data can tell."""

    point: complex = 0j


@dataclass(frozen=True, eq=False)
class Answer:
    """Θ and G in the caller's units.

    `error` estimates the relative error of Θ. `noise_share` is near 1 where G rests on variation of X₋ that
    is no larger than the noise; the estimate cannot be trusted there.
    """

    theta: Array
    g: Array
    error: float
    noise_share: float
    fit: DataFit


def _shared_eigenvalue(fit: DataFit, a2: Schur, a1: Schur, bias: Array) -> complex | None:
    """Return an eigenvalue that the error of the fit, or rounding in A₁, could make common to A₁ and A₂."""
    sensitivity = fit.inverse[np.linalg.norm(fit.inverse, axis=1) < 1 / WEAK, : len(fit.model)]
    sigmas = min(special.stdtrit(max(fit.spare, 1), _CONFIDENCE), _MOST_SIGMAS)
    before = a2.turn.conj().T @ (a2.left @ sketch(np.hstack([np.diag(sigmas * fit.noise), 2 * bias])))
    point = meeting_point(a2.triangle, a1.triangle, before, sketch(sensitivity.T).T @ a2.right @ a2.turn)
    start = 0
    for rows in a1.members:
        block = a1.triangle[start : start + len(rows), start : start + len(rows)]
        start += len(rows)
        if point is None and len(rows) > 1:
            anywhere = sketch(np.eye(len(rows)))
            rounding = _ROUNDINGS * EPS * np.abs(block).max()
            point = meeting_point(block, a2.triangle, rounding * anywhere, anywhere.T)
    return point


def _separated_model(fit: DataFit, a1: Schur, bias: Array) -> tuple[Array, Schur]:
    """Return a model that fits the data and shares no eigenvalue with A₁, and the Schur form of its Â.

    Data of low rank fit many models. If they are informative all give the same Θ, so an eigenvalue is the
    plant's only if it stays when the part of the model that the data leave free is changed.
    """
    n, free = len(fit.model), fit.null_space.shape[1]
    rng = np.random.default_rng(0)
    point = 0j
    for size in _SHIFTS if free else (0.0,):
        model = fit.model + size * rng.normal(size=(n, free)) @ fit.null_space.T / math.sqrt(n)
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


def _not_informative(fit: DataFit) -> DataError:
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


def _relative(a1: Schur, part: Array, whole: Array, rows: Array | None = None) -> float:
    """Return the largest ratio of `part` to `whole` over the diagonal blocks of A₁, whose units may differ.

    `rows` gives the unit of each row.
    """
    if rows is not None:
        part, whole = part / rows[: len(part)], whole / rows
    return float((a1.block_sizes(part) / np.maximum(a1.block_sizes(whole), TINY)).max())


def solve(fit: DataFit, a1: Schur, c1: Array, *, least_norm: bool = False) -> Answer:
    """Solve X₊G = X₋GA₁, U₋G = C₁, for the G in the row space of the data or for that of least norm.

    Raises DataError unless im [Θ; C₁] ⊂ im [X₋; U₋] (eq:dataInformativityCondition), and SolveError where
    the spectra meet.
    """
    n = len(fit.model)
    c1 = np.vstack([c1, np.zeros((int(fit.offset), c1.shape[1]))]) / fit.scale[n:, None]
    if c1[np.linalg.norm(fit.factor[n:], axis=1) < WEAK].any():  # An input that never moved has no scale.
        raise _not_informative(fit)
    with np.errstate(all="ignore"):
        bias = measurement_bias(fit)
        model, a2 = _separated_model(fit, a1, bias)
        target = np.vstack([solve_known(a2, a1, -model[:, n:] @ c1), c1])
        h = fit.inverse @ target
        if not np.isfinite(h).all():
            raise SolveError("The solution overflows. Rescale the states of A1, or make C1 smaller.")
        outside = _relative(a1, fit.null_space @ (fit.null_space.T @ target), target, fit.usual)
        if outside > _FEASIBLE:
            raise _not_informative(fit)
        error = outside + _relative_error(fit, a2, a1, bias, h, target)
        if not error < _USELESS:
            raise DataError(
                "The error of the solution would be as large as the solution: it needs a direction that the "
                "data excite no more than their noise. Record more samples with a stronger, richer input, or "
                "move the eigenvalues of A1 away from the plant's."
            )
        noise = math.sqrt(len(fit.weights)) * (fit.noise - fit.rounding)
        noise_share = _relative(a1, (fit.inverse[:, :n] * noise).T @ h, h) if noise.any() else 0.0
        theta, g = target[:n], fit.basis @ h
        if least_norm:
            theta, g = _least_norm(fit, a2, a1, target, h)
            error += _relative(a1, theta - target[:n], target, fit.usual)
    return Answer(theta * fit.scale[:n, None], g * fit.weights[:, None], error, noise_share, fit)


def _relative_error(fit: DataFit, a2: Schur, a1: Schur, bias: Array, h: Array, target: Array) -> float:
    """Estimate ‖ΔΘ‖ / ‖[Θ; C₁]‖ from A₂ΔΘ − ΔΘA₁ = −RG (eq:errorSyl), for draws of R like the residual.

    On exact data, a large equation is sampled on part of the spectrum of A₁; all of it is known to be clear of A₂'s.
    """
    if len(a1.matrix) > 4 * _SAMPLE and len(a1.members) == 1 and (fit.noise <= _ROUNDINGS * fit.rounding).all():
        a1, basis = a1.leading(_SAMPLE)
        h, target = h @ basis, target @ basis
    rng = np.random.default_rng(0)
    draws = int(np.clip(_DRAW_WORK / target.size**1.5, 1, _MOST_DRAWS))
    noises = (fit.noise[:, None] * rng.normal(size=bias.shape) + bias for _ in range(draws))
    errors = [_relative(a1, solve_known(a2, a1, r @ h), target, fit.usual) for r in noises]
    return math.hypot(*errors) / math.sqrt(draws)


def _least_norm(fit: DataFit, a2: Schur, a1: Schur, target: Array, h: Array) -> tuple[Array, Array]:
    """Return Θ and the G = Vh + NK of least norm (eq:minNormOptimization), where N spans the residual's rows.

    Any other direction adds norm and changes nothing. Those that hold only rounding error are left out.
    """
    n = len(fit.model)
    residual = fit.residual - fit.residual @ fit.basis @ fit.basis.T
    _, values, directions = linalg.svd(residual / fit.rounding[:, None], False, lapack_driver="gesvd")
    extra = directions[values > _REAL_NOISE].T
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
    if not _relative(a1, fit.factor @ h - np.vstack([theta, target[n:]]), target) <= _ACCURATE:
        raise SolveError('The G of least norm cannot be found accurately. Use solution="least-squares".')
    return theta, fit.basis @ h + extra @ k


def _least_norm_dense(fit: DataFit, e: Array, a1: Array, c1: Array) -> list[Array]:
    """Return h and K from the Kronecker form of the equations, which stays accurate far from normality."""
    n, identity = len(e), np.eye(len(a1))
    data, x_plus = np.pad(fit.factor, [(0, 0), (0, e.shape[1])]), np.hstack([fit.model @ fit.factor, e])
    equations = np.vstack([np.kron(x_plus, identity) - np.kron(data[:n], a1.T), np.kron(data[n:], identity)])
    rhs = np.concatenate([np.zeros(n * len(a1)), c1.ravel()])
    sizes = np.maximum(np.linalg.norm(equations, axis=1), WEAK)
    q, r, order = linalg.qr(equations.T / sizes, mode="economic", pivoting=True)
    rank = int((np.abs(r.diagonal()) > (RANK if fit.null_space.size else 0)).sum())
    g = np.zeros(len(q))
    for _ in range(_REFINEMENTS):
        defect = ((rhs - equations @ g) / sizes)[order[:rank]]
        g += q[:, :rank] @ linalg.solve_triangular(r[:rank, :rank], defect, trans="T")
    return np.split(g.reshape(-1, len(a1)), [fit.rank])


def _least_norm_iterative(fit: DataFit, e: Array, a2: Schur, a1: Schur, h: Array) -> Array:
    """Return the K that minimises ‖h − L(K)‖² + ‖K‖², where L(K) is what the term EK takes from h."""
    sensitivity, shape = fit.inverse[:, : len(e)], (e.shape[1], h.shape[1])
    operator = LinearOperator(
        (h.size, math.prod(shape)),
        matvec=lambda k: (sensitivity @ solve_known(a2, a1, e @ k.reshape(shape))).ravel(),
        rmatvec=lambda y: -(solve_known(a1, a2, y.reshape(h.shape).T @ sensitivity) @ e).T.ravel(),
        dtype=float,
    )
    k, stop = lsqr(operator, h.ravel(), damp=1.0, atol=_LSQR_TOLERANCE, btol=_LSQR_TOLERANCE, iter_lim=_LSQR_STEPS)[:2]
    if stop in _LSQR_FAILED:
        raise SolveError('The search for the G of least norm did not converge. Use solution="least-squares".')
    return k.reshape(shape)


def minimum_norm_solution(x_minus: Array, x_plus: Array, u_minus: Array, a1: Array, c1: Array) -> Array:
    """Return the G of least Frobenius norm with X₊G = X₋GA₁ and U₋G = C₁ (eq:minNormOptimization).

    As in the paper, noisy data are taken at face value: only spectra that meet to within rounding error are
    refused. Raises DataError where the data are not informative.
    """
    fit = fit_data(x_minus, x_plus, u_minus, least_norm=True)
    return solve(replace(fit, noise=fit.rounding), Schur.of(a1), c1, least_norm=True).g
