"""The frequency response of a loop at the plant's inputs."""

from __future__ import annotations

from functools import cached_property
from graphlib import TopologicalSorter
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.sparse import csgraph, csr_array

from cascadekit.design.loop import Loop
from cascadekit.numerics.arrays import Array

# The response is taken this far outside the unit circle, so that it never lands on an integrator.
_OUTSIDE = 1 + 1e-13
# Beyond this loop gain, inverting I + L for several inputs would lose too many digits.
_MOST_LOOP_GAIN = 1e7
# The numbers that are held at once, which bounds the memory.
_BATCH = 2**20


class _Block(NamedTuple):
    """States that all drive each other. Their matrix is basis · triangle · inverse."""

    own: Array
    upstream: Array
    coupling: Array
    basis: Array
    triangle: Array
    inverse: Array


class FrequencyResponse:
    """C (zI − A)⁻¹ B at many points, one strongly connected block of A after another.

    A cascade thus costs one small solve for each stage, and no rounding error passes upstream.
    """

    def __init__(self, a: Array, b: Array, c: Array) -> None:
        count, labels = csgraph.connected_components(csr_array(a), connection="strong")
        blocks = [_block(a, np.flatnonzero(labels == label)) for label in range(count)]
        graph = {label: set(labels[block.upstream].tolist()) for label, block in enumerate(blocks)}
        self._blocks, self._b, self._c = [blocks[label] for label in TopologicalSorter(graph).static_order()], b, c

    def __call__(self, points: Array) -> Array:
        """Return one matrix for each point z."""
        batches = np.array_split(points, min(len(points), 1 + len(points) * self._b.size // _BATCH))
        return np.concatenate([self._at(batch) for batch in batches])

    def _at(self, points: Array) -> Array:
        width = self._b.shape[1]
        x, z = np.repeat(self._b, len(points), axis=1).astype(complex), np.tile(points, width)
        for own, upstream, coupling, basis, triangle, inverse in self._blocks:
            y = inverse @ (x[own] + (coupling @ x[upstream].view(float)).view(complex))
            for i in reversed(range(len(own))):
                y[i] = (y[i] + triangle[i, i + 1 :] @ y[i + 1 :]) / (z - triangle[i, i])
            x[own] = basis @ y
        return np.moveaxis((self._c @ x.view(float)).view(complex).reshape(-1, width, len(points)), 2, 0)


def _block(a: Array, own: Array) -> _Block:
    upstream = np.setdiff1d(np.flatnonzero(a[own].any(axis=0)), own)
    balanced, _, _, scale, _ = linalg.lapack.dgebal(a[np.ix_(own, own)], scale=1)
    triangle, unitary = linalg.rsf2csf(*linalg.schur(balanced))
    return _Block(own, upstream, a[np.ix_(own, upstream)], scale[:, None] * unitary, triangle, unitary.conj().T / scale)


class ComplementarySensitivity:
    """T = I − S at the plant's inputs, where S is the sensitivity. Call it with frequencies in rad/sample."""

    def __init__(self, loop: Loop) -> None:
        self._loop, self._open = loop, FrequencyResponse(loop.A, loop.B, -loop.gain)

    @cached_property
    def _closed(self) -> FrequencyResponse:
        return FrequencyResponse(self._loop.closed, self._loop.B, -self._loop.gain)

    def __call__(self, frequencies: Array) -> Array:
        points, width = _OUTSIDE * np.exp(1j * frequencies), len(self._loop.gain)
        with np.errstate(all="ignore"):
            gain = self._open(points)
        large = ~(np.abs(gain).max(axis=(1, 2)) < (_MOST_LOOP_GAIN if width > 1 else np.inf))
        gain[large] = 0.0
        response = np.linalg.solve(np.eye(width) + gain, gain)
        if large.any():
            response[large] = self._closed(points[large])
        return response
