"""The Gramian Σ Aᵏ B Bᵀ Aᵏᵀ as a square root, by the squared Smith iteration (Smith, SIAM J. Appl. Math., 1968)."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice

import numpy as np

from cascadekit.numerics.arrays import Array


def gramian_roots(a: Array, b: Array) -> Iterator[tuple[Array, Array]]:
    """Yield R and Aᴺ for N = 1, 2, 4, … without end, where RᵀR is the sum over k < N. A need not be stable."""
    root = b.T
    while True:
        yield root, a
        root, a = np.asarray(np.linalg.qr(np.vstack([root, root @ a.T]), mode="r")), a @ a


def gramian_root(a: Array, b: Array, doublings: int) -> Array:
    """Return the R of `gramian_roots` for N = 2 to the power of `doublings`."""
    return next(islice(gramian_roots(a, b), doublings, None))[0]
