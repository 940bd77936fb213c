"""The Sylvester equation A₂Y − YA₁ = C for known matrices, by their Schur forms."""

from __future__ import annotations

import graphlib
import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from cascadekit.numerics.arrays import Array

_REAL = 1e-8  # An eigenvalue whose imaginary part is a smaller share than this may be real.
_LEAF_ROWS, _LEAF_COLUMNS = 128, 32  # An equation up to this size is quicker to solve whole than by halves.
_SKETCH = 32  # This many random columns estimate a norm well enough,
_SKETCH_WORK = 1e7  # and fewer are used where they would cost more arithmetic than this.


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

    def leading(self, count: int) -> tuple[Schur, Array]:
        """Return the matrix on the invariant subspace of about `count` eigenvalues, and a basis of that subspace."""
        count += bool(self.turn[count, count - 1])  # A conjugate pair stays together.
        basis = self.right[:, :count]
        return Schur.of(np.triu(self.left[:count] @ self.matrix @ basis, -1)), basis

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


def solve_known(a2: Schur, a1: Schur, rhs: Array) -> Array:
    """Return the Y with A₂Y − YA₁ = rhs (Bartels–Stewart). It is not finite where eigenvalues coincide."""
    y = _substitute(a2.triangle, a1.triangle, a2.turn.conj().T @ (a2.left @ rhs @ a1.right) @ a1.turn)
    return a2.right @ (a2.turn @ y @ a1.turn.conj().T).real.copy() @ a1.left


def _substitute(t2: Array, t1: Array, rhs: Array) -> Array:
    """Solve T₂Y − YT₁ = rhs for upper triangular T₁ and T₂, by halves so that most work is in products."""
    rows, columns = rhs.shape
    if rows > _LEAF_ROWS:
        k = rows // 2
        low = _substitute(t2[k:, k:], t1, rhs[k:])
        return np.vstack([_substitute(t2[:k, :k], t1, rhs[:k] - t2[:k, k:] @ low), low])
    if columns > _LEAF_COLUMNS:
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


def sketch(matrix: Array, columns: int = _SKETCH) -> Array:
    """Return `matrix` with at most that many columns, mixed so that M Mᴴ is kept on average."""
    if matrix.shape[1] <= columns:
        return matrix
    phases = 2 * np.pi * np.random.default_rng(0).random((matrix.shape[1], columns))
    return (matrix @ np.cos(phases) + 1j * (matrix @ np.sin(phases))) / math.sqrt(columns)


def meeting_point(triangle: Array, other: Array, before: Array, after: Array) -> complex | None:
    """Return an eigenvalue z of `other` that a change `before` · Z · `after` could give `triangle`, if any.

    For Z with entries of size 1, that needs ‖after (T − zI)⁻¹ before‖_F ≥ 1. Unlike a distance between
    eigenvalues, this holds for defective matrices too.
    """
    points = other.diagonal()[other.diagonal().imag >= -_REAL * np.abs(other.diagonal())]
    before = sketch(before, int(np.clip(_SKETCH_WORK / (len(points) * triangle.size), 1, _SKETCH)))
    response = after @ _resolve(triangle, np.repeat(points, before.shape[1]), np.tile(before, len(points)))
    gains = np.nan_to_num((np.abs(response) ** 2).sum(axis=0).reshape(len(points), -1).sum(axis=1), nan=np.inf)
    return complex(points[gains.argmax()]) if gains.max() >= 1 else None
