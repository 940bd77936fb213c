"""The linear algebra of forwarding: split a stage's modes, solve its Sylvester equation, extend the loop."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from cascadekit.errors import SolveError
from cascadekit.numerics.arrays import Array

# Poles this close are one, so that a Sylvester equation between them is singular.
_SPECTRA_MEET = 1e-9
# Among constraints of length 1, this is zero; and this is what may be left of one that no gain can meet.
_ZERO, _UNMET = 1e-9, 1e-6


@dataclass(frozen=True)
class Modes:
    """A real Schur form basis · A · basisᵀ = triangle, whose last `moved` rows are the modes to forward.

    Those rows span a left invariant subspace, so they have dynamics of their own.
    """

    basis: Array
    triangle: Array
    poles: Array
    moved: int

    @classmethod
    def of(cls, a: Array, move: Callable[[complex], bool] | None = None) -> Modes:
        """Order the Schur form of `a` so that the eigenvalues which `move` picks come last."""

        def stays(real: float, imaginary: float) -> bool:
            return move is None or not move(complex(real, abs(imaginary)))

        triangle, staying, real, imaginary, vectors, _, info = lapack.dgees(stays, a, sort_t=move is not None)
        if info not in (0, len(a) + 2):
            raise SolveError("its modes are too close together to be told apart")
        return cls(vectors.T, triangle, real + 1j * imaginary, 0 if move is None else len(a) - staying)

    @property
    def kept(self) -> int:
        """The number of modes that are left where they are."""
        return len(self.basis) - self.moved

    @property
    def rows(self) -> Array:
        """W, the moved modes as combinations of the stage's states."""
        return self.basis[self.kept :]

    @property
    def dynamics(self) -> Array:
        """S, with W A = S W."""
        return self.triangle[self.kept :, self.kept :]


@dataclass(frozen=True)
class Upstream:
    """The stages closed so far, x(k+1) = A_cl x + B v with u = gain x + v, and A_cl = vectors · T · vectorsᵀ.

    The real Schur form T is updated as each stage is added, so nothing is factorised twice. Unlike the change
    to ζ, which triangularises A_cl too, its basis is orthogonal however large Υ grows.
    """

    triangle: Array
    vectors: Array
    gain: Array
    poles: Array

    @classmethod
    def empty(cls, inputs: int) -> Upstream:
        """Return the loop of no stages."""
        return cls(np.zeros((0, 0)), np.zeros((0, 0)), np.zeros((inputs, 0)), np.zeros(0))

    def solve_sylvester(self, modes: Modes, coupling: Array) -> Array:
        """Return the Υ with Υ A_cl − S Υ = W · coupling (eq:sylvester-N-systems), by substitution alone."""
        if not modes.moved or not len(self.poles):
            return np.zeros((modes.moved, len(self.poles)))
        right = -modes.rows @ coupling @ self.vectors
        solution, scale, _ = lapack.dtrsyl(modes.dynamics, self.triangle, right, isgn=-1)
        if scale < 1 or np.abs(modes.poles[modes.kept :, None] - self.poles).min() < _SPECTRA_MEET:
            raise SolveError("one of its modes is also a pole of the upstream closed loop")
        return solution @ self.vectors.T

    def extended(self, modes: Modes, coupling: Array, b: Array, feedback: Array) -> Upstream:
        """Return the loop with the stage x(k+1) = A x + coupling · x_upstream added, and v = feedback · x.

        `b` is B of all these states. The feedback sees only ζ, so once the moved modes have been swapped to
        the end of T it changes only their columns, and T stays triangular (eq:what-is-Acl-i-model-based).
        """
        own, old, moved = len(modes.basis), len(self.poles), modes.moved
        triangle, vectors = np.zeros((2, own + old, own + old)).transpose(0, 2, 1)
        triangle[:own, :own], triangle[own:, own:] = modes.triangle, self.triangle
        triangle[:own, own:] = modes.basis @ coupling @ self.vectors
        vectors[old:, :own], vectors[:old, own:] = modes.basis.T, self.vectors
        poles = [modes.poles[: modes.kept], self.poles]
        if moved:
            ahead = np.ones(own + old, dtype=np.int32)
            ahead[modes.kept : own] = 0
            triangle, vectors, *_, failed = lapack.dtrsen(
                ahead, triangle, vectors, job="N", overwrite_t=1, overwrite_q=1
            )
            if failed:
                raise SolveError("one of its modes is too close to a pole of the upstream closed loop")
            last = slice(-moved, None)
            triangle[:, last] += vectors.T @ (b @ (feedback @ vectors[:, last]))
            closed = Modes.of(triangle[last, last])
            for matrix in triangle, vectors:
                matrix[:, last] = matrix[:, last] @ closed.basis.T
            triangle[last, last] = closed.triangle
            poles.append(closed.poles)
        gain = feedback.copy()
        gain[:, :old] += self.gain
        return Upstream(triangle, vectors, gain, np.concatenate(poles))


def admissible_gains(on_state: Array, on_input: Array) -> tuple[Array, Array]:
    """Return N₀ and the orthonormal W such that N = N₀ + W N′ solves on_state + on_input · N = 0.

    Each row is a combination of ζ and v that the data never varied. A gain that keeps them all at zero has a
    closed loop that the data determine, although they do not determine the plant.
    """
    rows = np.hstack([on_state, on_input])
    lengths = np.linalg.norm(rows, axis=1)
    rows = rows[lengths > _ZERO] / lengths[lengths > _ZERO, None]
    on_state, on_input = np.hsplit(rows, [on_state.shape[1]])
    left, values, right = np.linalg.svd(on_input)
    rank = int((values > _ZERO).sum())
    if np.abs(left[:, rank:].T @ on_state).max(initial=0.0) > _UNMET:
        raise SolveError("the data do not show how it responds in every direction")
    return -right[:rank].T @ (left[:, :rank].T @ on_state / values[:rank, None]), right[rank:].T
