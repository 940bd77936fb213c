"""How noise moves a Sylvester solution from data, for a study in which the model and the noise are known."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, svds

from cascadekit.errors import ArgumentError, SolveError
from cascadekit.numerics.arrays import EPS, Array, real_matrix
from cascadekit.sylvester.schur import Schur, solve_known

_DENSE = 400  # Up to this many unknowns, the operator is formed as a matrix.
_SINGULAR = 1e100  # An inverse that amplifies this much is that of a singular operator.
_ROUNDINGS = 100  # A separation of this many rounding errors is none.


def encapsulated_noise(A2: Any, B2: Any, state_noise: Any, input_noise: Any = None, process_noise: Any = None) -> Array:
    """Return R₂ = A₂ΔX₋ − ΔX₊ + B₂ΔU₋ − D₋ (eq:Rdef), so that X̄₊ = A₂X̄₋ + B₂Ū₋ − R₂.

    `state_noise` is ΔX, n₂ × (T+1); `input_noise` is ΔU₋, m × T; `process_noise` is D₋, n₂ × T.
    """
    (n, m), samples = real_matrix(B2, "B2").shape, real_matrix(state_noise, "state_noise").shape[1] - 1
    dx = _shaped(state_noise, "state_noise", n, samples + 1)
    du = 0.0 if input_noise is None else real_matrix(B2, "B2") @ _shaped(input_noise, "input_noise", m, samples)
    d = 0.0 if process_noise is None else _shaped(process_noise, "process_noise", n, samples)
    return _shaped(A2, "A2", n, n) @ dx[:, :-1] - dx[:, 1:] + du - d


def solution_error(A1: Any, A2: Any, G: Any, R2: Any, X_minus: Any, A1_error: Any = None) -> Array:
    """Return ΔΘ = Θ − Θ̂, which solves A₂ΔΘ − ΔΘA₁ = −R₂Ĝ − X̄₋ĜΔA₁ (eq:errorSyl).

    `A1` and `A2` are the true matrices, `X_minus` is measured, and `G` was found with A₁ + `A1_error`.
    """
    a1, a2, g, r, x, da = _checked(A1, A2, G, R2, X_minus, A1_error)
    _separation(a1, a2)
    return solve_known(Schur.of(a2), Schur.of(a1), -r @ g - x @ g @ da)


def error_bound(A1: Any, A2: Any, G: Any, R2: Any, X_minus: Any, A1_error: Any = None) -> float:
    """Return ‖Ĝ‖_F (‖R₂‖₂ + ‖X̄₋‖₂‖ΔA₁‖₂) / σ_min(I ⊗ A₂ − A₁ᵀ ⊗ I), which is at least ‖ΔΘ‖_F (eq:boundPi).

    The arguments are those of `solution_error`.
    """
    a1, a2, g, r, x, da = _checked(A1, A2, G, R2, X_minus, A1_error)
    norm = np.linalg.norm
    return float(norm(g) * (norm(r, 2) + norm(x, 2) * norm(da, 2)) / _separation(a1, a2))


def _separation(a1: Array, a2: Array) -> float:
    """Return σ_min(I ⊗ A₂ − A₁ᵀ ⊗ I), or raise where it is lost in rounding."""
    n1, n2 = len(a1), len(a2)
    if n1 * n2 <= _DENSE:
        value = float(np.linalg.norm(np.kron(np.eye(n1), a2) - np.kron(a1.T, np.eye(n2)), -2))
    else:
        s1, s2 = Schur.of(a1), Schur.of(a2)
        inverse = LinearOperator(
            (n1 * n2, n1 * n2),
            matvec=lambda y: solve_known(s2, s1, y.reshape(n2, n1)).ravel(),
            rmatvec=lambda y: -solve_known(s1, s2, y.reshape(n2, n1).T).T.ravel(),
            dtype=float,
        )
        start = np.random.default_rng(0).normal(size=n1 * n2)
        with np.errstate(all="ignore"):
            if not np.abs(inverse @ start).max() < _SINGULAR:
                value = 0.0
            else:
                try:
                    value = 1 / svds(inverse, 1, v0=start, return_singular_vectors=False)[0]
                except ArpackError:
                    raise SolveError("The separation of A1 and A2 did not converge. Use a smaller study.") from None
    if value <= _ROUNDINGS * EPS * (np.linalg.norm(a1) + np.linalg.norm(a2)):
        raise SolveError(
            "A1 and A2 share an eigenvalue, to within rounding error, so the error is not determined. "
            "Move the eigenvalues of A1, or rescale the states if their units differ widely."
        )
    return float(value)


def _checked(A1: Any, A2: Any, G: Any, R2: Any, X_minus: Any, A1_error: Any) -> tuple[Array, ...]:
    g, r = real_matrix(G, "G"), real_matrix(R2, "R2")
    (samples, n1), n2 = g.shape, len(r)
    da = np.zeros((n1, n1)) if A1_error is None else _shaped(A1_error, "A1_error", n1, n1)
    a1, a2 = _shaped(A1, "A1", n1, n1), _shaped(A2, "A2", n2, n2)
    return a1, a2, g, _shaped(r, "R2", n2, samples), _shaped(X_minus, "X_minus", n2, samples), da


def _shaped(value: Any, what: str, *shape: int) -> Array:
    matrix = real_matrix(value, what)
    if matrix.shape != shape:
        raise ArgumentError(f"{what} has shape {matrix.shape}. Give {shape}, to suit the other arguments.")
    return matrix
