"""Frequency responses of discrete-time systems, at many frequencies at once."""

from __future__ import annotations

from collections.abc import Iterable
from graphlib import TopologicalSorter

import numpy as np
from scipy import linalg
from scipy.sparse import csgraph, csr_array

from cascadekit.numerics.arrays import Array

# The numbers that are held at once, which bounds the memory.
_BATCH = 2**20


class FrequencyResponse:
    """C (zI − A)⁻¹ B at many points, by back substitution in a Schur form of A (Laub, IEEE TAC, 1981).

    Each strongly connected block of A gets a Schur form of its own, so no rounding error passes up a cascade.
    """

    def __init__(self, a: Array, b: Array, c: Array) -> None:
        # B and C are balanced with A. In A alone, an entry that is only rounding error could set the states' units.
        system = np.block([[a, np.abs(b).max(axis=1, initial=0)[:, None]], [np.abs(c).max(axis=0, initial=0), 0]])
        blocks = _blocks(a)
        order = np.concatenate([np.zeros(0, int), *blocks])
        unit = linalg.lapack.dgebal(system, scale=1)[3][order]
        t = (a[np.ix_(order, order)] * unit / unit[:, None]).astype(complex)
        self._b, self._c = (b[order] / unit[:, None]).astype(complex), (c[:, order] * unit).astype(complex)
        for block, end in zip(blocks, np.cumsum([len(block) for block in blocks]), strict=True):
            if len(block) > 1:
                own = slice(end - len(block), end)
                t[own, own], basis = _schur(t[own, own].real)
                t[own, end:], t[: own.start, own] = basis.conj().T @ t[own, end:], t[: own.start, own] @ basis
                self._b[own], self._c[:, own] = basis.conj().T @ self._b[own], self._c[:, own] @ basis
        self._triangle = t

    def __call__(self, points: Array) -> Array:
        """Return one matrix for each point z."""
        batches = np.array_split(points, max(1, min(len(points), 1 + len(points) * self._b.size // _BATCH)))
        return np.concatenate([_substituted(self._triangle, self._b, self._c, batch) for batch in batches])


def resolvent(a: Array, b: Array, angles: Array) -> Array:
    """Return (zI − A)⁻¹ B at each z = exp(j · angle), as frequencies × states × inputs.

    It takes A as one block in the units that it has, which is quicker for the small, scaled matrices of a search.
    """
    triangle, basis = _schur(a)
    return _substituted(triangle, basis.conj().T @ b, basis, np.exp(1j * angles))


def _schur(a: Array) -> tuple[Array, Array]:
    return linalg.rsf2csf(*linalg.schur(a, check_finite=False), check_finite=False)


def _substituted(t: Array, b: Array, c: Array, points: Array) -> Array:
    """Return C (zI − T)⁻¹ B at each point, for an upper triangular T."""
    x, z = np.tile(b, len(points)), np.repeat(points, b.shape[1])
    ends = ((t != 0) * np.arange(1, len(t) + 1)).max(axis=1, initial=0).tolist()
    for row in reversed(range(len(t))):
        x[row] = (x[row] + t[row, row + 1 : ends[row]] @ x[row + 1 : ends[row]]) / (z - t[row, row])
    return (c @ x).reshape(len(c), len(points), b.shape[1]).transpose(1, 0, 2)


def _blocks(a: Array) -> list[Array]:
    """Return the groups of states that all drive each other, each before those that drive it."""
    count, labels = csgraph.connected_components(csr_array(a), connection="strong")
    hears = np.zeros((count, count), bool)
    rows, columns = np.nonzero(a)
    hears[labels[rows], labels[columns]] = labels[rows] != labels[columns]
    order = TopologicalSorter({label: np.flatnonzero(row).tolist() for label, row in enumerate(hears)}).static_order()
    return [np.flatnonzero(labels == label) for label in order][::-1]


def phase_change(response: Array) -> Array:
    """Return by how many rad `response` turns along its last axis, as the argument principle counts them."""
    return np.angle(response[..., 1:] * response[..., :-1].conj()).sum(axis=-1)


def larger_singular_value(entries: Iterable[Array], determinant: Array) -> Array:
    """Return that of 2 × 2 matrices with these four `entries`, by formula, which is far quicker than an SVD."""
    squares = sum(np.abs(entry) ** 2 for entry in entries)
    return np.sqrt((squares + np.sqrt(np.maximum(squares**2 - 4 * np.abs(determinant) ** 2, 0))) / 2)
