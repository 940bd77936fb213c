"""The linear matrix inequalities, solved with picos and cvxopt. No other module touches either."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import cvxopt.solvers
import numpy as np
import picos
from scipy import linalg, sparse

from cascadekit.errors import SolveError
from cascadekit.numerics.arrays import Array, spectral_radius
from cascadekit.numerics.regression import column_norms, triangle
from cascadekit.numerics.riccati import square_root_riccati

# A solve that converges takes under 20 iterations; past its tolerance, cvxopt stalls for a long time.
_MOST_ITERATIONS = 30
_TOLERANCES = (1e-6, 1e-4)
# The work grows with the sixth power of the number of states.
_MOST_STATES = 60
# A state whose cost is below this share of the largest counts as free.
_FREE = 1e-12
# To keep the change of coordinates invertible, each state is charged this share of its own cost, and a free one this
# share of the largest.
_OWN_CHARGE, _FREE_CHARGE = 1e-9, 1e-6
# With each signal of unit size, a direction of the data that is this weak is rounding error.
_RANK = 1e-13
# On exact data α has no bound, so it is capped; and the α that is reported stays below one over this.
_MOST_ALPHA, _LEAST_RATIO = 1e3, 1e-12
# The share of each inequality's room that is used, which makes it strict.
_STRICT = 0.999

_TURN = threading.Lock()


@contextmanager
def _own_turn() -> Iterator[None]:
    """Let one thread at a time use picos, and then put back the settings of cvxopt, which picos overwrites.

    Those settings are one dictionary for the whole process.
    """
    with _TURN:
        settings = dict(cvxopt.solvers.options)
        try:
            yield
        finally:
            cvxopt.solvers.options.clear()
            cvxopt.solvers.options.update(settings)


@_own_turn()
def stabilising_gain(a: Array, b: Array, h: Array) -> tuple[Array, str]:
    """Solve [X₋Q, X₊Q; ⋆, X₋Q] ≻ 0 (eq:basic-sdp), and return K = U₋Q (X₋Q)⁻¹ with the solver's status.

    The unknowns are P = X₋Q and Y = U₋Q, in which X₊Q = A P + B Y, so the size does not depend on T. The
    strict inequality is [P − I, AP + BY; ⋆, P] ⪰ 0. Among its solutions, the objective picks the one of least
    cost Σ |H x|² + |u|². The states and inputs are first rescaled so that this cost is round.
    """
    size, width = b.shape
    to_round, effort = _round_coordinates(a, b, h)
    back = np.linalg.inv(to_round)
    a, b, h = to_round @ a @ back, to_round @ b @ effort, h @ back
    p, y = _lyapunov_variable(size), picos.RealVariable("Y", (width, size))
    spent = picos.SymmetricVariable("W", width)
    step = _constant(a) * p + _constant(b) * y
    status = _solve(
        "min",
        (_constant(h.T @ h) | p) + picos.trace(spent),
        [_block(p - np.eye(size), step, p), _block(spent, _constant(effort) * y, p)],
    )
    gain = np.linalg.solve(_value(p), _value(y).T).T
    if not spectral_radius(a + b @ gain) < 1:
        raise SolveError(f"the LMI solver's answer ({status}) does not stabilise it")
    return effort @ gain @ to_round, status


def _round_coordinates(a: Array, b: Array, h: Array) -> tuple[Array, Array]:
    """Return S and E such that the cost to go is about |S x|², and an input E v costs about |v|²."""
    root = square_root_riccati(a, b, h)[1]
    sizes = column_norms(root)
    floor = np.diag(np.where(sizes > _FREE * sizes.max(), _OWN_CHARGE * sizes, _FREE_CHARGE * sizes.max() or 1.0))
    root = triangle(np.vstack([root, floor]))
    return root, np.linalg.inv(triangle(np.vstack([root @ b, np.eye(b.shape[1])])))


@_own_turn()
def robust_gain(before: Array, inputs: Array, after: Array, radius: float) -> tuple[Array, float, str]:
    """Solve eq:sdp-for-noisy-system for the largest α. Return K = U₋Q (X₋Q)⁻¹, that α and the status.

    [X₋Q − α X₊X₊ᵀ, X₊Q / radius; ⋆, X₋Q] ≻ 0 and [I, Q; ⋆, X₋Q] ≻ 0. Q is sought in the row space of the
    data, where it has a size that does not depend on T, and the states are whitened so that X₋ = [I 0].
    """
    size = len(before)
    rows = np.vstack([before, inputs, after])
    factor = triangle(rows.T).T
    unit = column_norms(factor.T)
    if len(factor.T) < size or not (np.abs(factor.diagonal()[:size]) > _RANK * unit[:size]).all():
        raise SolveError("its states did not move in every direction")
    whiten = linalg.solve_triangular(factor[:size, :size], np.eye(size), lower=True)
    # Directions that hold nothing but rounding error are left out.
    _, values, others = np.linalg.svd(factor[size:, size:] / np.where(unit > 0, unit, 1.0)[size:, None], False)
    columns = linalg.block_diag(np.eye(size), others[values > _RANK].T)
    inputs, after = factor[size:-size] @ columns, whiten @ factor[-size:] @ columns

    p, alpha = _lyapunov_variable(size), picos.RealVariable("alpha")
    q = p // picos.RealVariable("Q", (len(columns.T) - size, size)) if len(columns.T) > size else p
    step, energy = _constant(after / radius) * q, after @ after.T
    limits = [_block(p - alpha * _constant(energy), step, p), _block(_constant(np.eye(q.shape[0])), q, p)]
    status = _solve("max", alpha, [*limits, alpha <= _MOST_ALPHA])
    return inputs @ np.linalg.solve(_value(p), _value(q).T).T @ whiten, _alpha(_value(q), after), status


def _alpha(q: Array, after: Array) -> float:
    """Return the α that this Q really attains, with both inequalities strict, whatever the solver claims."""
    p = q[: q.shape[1]]
    try:
        q = q * _STRICT / linalg.eigvalsh(q.T @ q, p)[-1]
        p, step = q[: len(p)], after @ q
        ratio = linalg.eigvalsh(after @ after.T, p - step @ np.linalg.solve(p, step.T))[-1]
        return _STRICT / float(ratio + _LEAST_RATIO)
    except np.linalg.LinAlgError:
        raise SolveError("the robust LMI has no solution: no gain is safe against any noise") from None


def _lyapunov_variable(size: int) -> Any:
    if size > _MOST_STATES:
        raise SolveError(f"an LMI on {size} states would take too long; past {_MOST_STATES}, use a Riccati gain")
    return picos.SymmetricVariable("P", size)


def _constant(matrix: Array) -> Any:
    return picos.Constant(np.ascontiguousarray(matrix))


def _value(expression: Any) -> Array:
    value = expression.np2d  # picos hands back a sparse matrix where most entries are zero.
    return np.asarray(value.toarray() if sparse.issparse(value) else value)


def _block(corner: Any, side: Any, last: Any) -> Any:
    return picos.block([[corner, side], [side.T, last]]) >> 0


def _solve(direction: str, objective: Any, constraints: list[Any]) -> str:
    """Solve to optimality and return the status; anything less is an error, never the last iterate."""
    problem = picos.Problem()
    problem.set_objective(direction, objective)
    problem.add_list_of_constraints(constraints)
    failure = ""
    for tolerance in _TOLERANCES:
        try:
            solution = problem.solve(
                solver="cvxopt",
                max_iterations=_MOST_ITERATIONS,
                abs_prim_fsb_tol=tolerance,
                rel_prim_fsb_tol=tolerance,
                abs_dual_fsb_tol=tolerance,
                rel_dual_fsb_tol=tolerance,
                rel_ipm_opt_tol=tolerance,
            )
        except (picos.SolutionFailure, ArithmeticError, ValueError) as cause:
            failure = str(cause)
        else:
            return f"{solution.claimedStatus} to {tolerance:g}"
    raise SolveError(f"the LMI solver found no solution ({failure.rstrip('.')})")
