"""Frequency responses of discrete-time systems, at many frequencies at once."""

from __future__ import annotations

from graphlib import TopologicalSorter

import numpy as np
from scipy import linalg
from scipy.sparse import csgraph, csr_array

from cascadekit.numerics.arrays import Array

# The numbers that are held at once, which bounds the memory.
_BATCH = 2**20


class FrequencyResponse:
    """C (zI − A)⁻¹ B at many points, by back substitution in a Schur form of A. Without C it gives the states.

    Each strongly connected block of A gets a Schur form of its own, so no rounding error passes up a cascade.
    """

    def __init__(self, a: Array, b: Array, c: Array | None = None) -> None:
        blocks = _blocks(a)
        order = np.concatenate([np.zeros(0, int), *blocks])
        c = np.eye(len(a)) if c is None else c
        t, self._b, self._c = (matrix.astype(complex) for matrix in (a[np.ix_(order, order)], b[order], c[:, order]))
        for block, end in zip(blocks, np.cumsum([len(block) for block in blocks]), strict=True):
            if len(block) > 1:
                own = slice(end - len(block), end)
                balanced, _, _, scale, _ = linalg.lapack.dgebal(a[np.ix_(block, block)], scale=1)
                triangle, unitary = linalg.rsf2csf(*linalg.schur(balanced, check_finite=False), check_finite=False)
                basis, inverse = scale[:, None] * unitary, unitary.conj().T / scale
                t[own, own], t[own, end:], t[: own.start, own] = (
                    triangle,
                    inverse @ t[own, end:],
                    t[: own.start, own] @ basis,
                )
                self._b[own], self._c[:, own] = inverse @ self._b[own], self._c[:, own] @ basis
        self._triangle, self._ends = t, ((t != 0) * np.arange(1, len(t) + 1)).max(axis=1, initial=0)

    def __call__(self, points: Array) -> Array:
        """Return one matrix for each point z."""
        batches = np.array_split(points, max(1, min(len(points), 1 + len(points) * self._b.size // _BATCH)))
        return np.concatenate([self._at(batch) for batch in batches])

    def _at(self, points: Array) -> Array:
        t, width = self._triangle, self._b.shape[1]
        x, z = np.tile(self._b, len(points)), np.repeat(points, width)
        for row in reversed(range(len(t))):
            heard = slice(row + 1, self._ends[row])
            x[row] = (x[row] + t[row, heard] @ x[heard]) / (z - t[row, row])
        return (self._c @ x).reshape(len(self._c), len(points), width).transpose(1, 0, 2)


def resolvent(a: Array, b: Array, angles: Array) -> Array:
    """Return (zI − A)⁻¹ B at each z = exp(j · angle), as frequencies × states × inputs."""
    return FrequencyResponse(a, b)(np.exp(1j * angles))


def _blocks(a: Array) -> list[Array]:
    """Return the groups of states that all drive each other, each before those that drive it."""
    count, labels = csgraph.connected_components(csr_array(a), connection="strong")
    hears = np.zeros((count, count), bool)
    rows, columns = np.nonzero(a)
    hears[labels[rows], labels[columns]] = labels[rows] != labels[columns]
    order = TopologicalSorter({label: np.flatnonzero(row).tolist() for label, row in enumerate(hears)}).static_order()
    return [np.flatnonzero(labels == label) for label in order][::-1]
