"""The discrete algebraic Riccati equation, for the cost Σ xᵀQx + uᵀu and the law u = K x."""

from __future__ import annotations

import math

import numpy as np
import slycot
from scipy.linalg import lapack
from slycot.exceptions import SlycotError

from cascadekit.errors import SolveError
from cascadekit.numerics.arrays import EPS, TINY, Array, spectral_radius
from cascadekit.numerics.regression import column_norms, triangle
from cascadekit.progress import progress

# After this many doublings a step spans 16 samples and is still as accurate as a single one.
_SAFE_DOUBLINGS = 4
# That holds only while a doubling makes A grow by less than this factor.
_SAFE_GROWTH = 1e6
# Doubling, and then the recursion, each end after so many steps, or once no state's cost changes by this share.
_MOST_DOUBLINGS, _MOST_STEPS, _SETTLED = 40, 80, 1e-6

System = tuple[Array, Array, Array]


def square_root(matrix: Array) -> Array:
    """Return H with HᵀH = `matrix`, which is positive semidefinite and may be badly scaled."""
    unit = np.sqrt(np.abs(matrix.diagonal()))
    if np.count_nonzero(matrix) == np.count_nonzero(unit):
        return np.diag(unit)
    unit[unit == 0] = 1.0
    values, vectors = np.linalg.eigh(matrix / unit / unit[:, None])
    return np.sqrt(np.maximum(values, 0))[:, None] * vectors.T * unit


def small_riccati_gain(a: Array, b: Array, q: Array) -> Array:
    """Return the optimal gain of a small system: by the Schur method if that stabilises, else carefully."""
    size, width = b.shape
    weak = min(1.0, float(np.abs(b).max()) or 1.0)
    b, q = b / weak, q * weak**2
    try:
        with np.errstate(divide="ignore", invalid="ignore"):  # A pole at 0 gives the pencil an infinite eigenvalue.
            cost = slycot.sb02od(size, width, a, b, (q + q.T) / 2, np.eye(width), "D")[0]
        weighted = b.T @ cost
        _, gain, failed = lapack.dposv(np.eye(width) + weighted @ b, -weighted @ a)
        if not failed and spectral_radius(a + b @ gain) < 1:
            return gain / weak
    except SlycotError:
        pass
    return square_root_riccati(a, b, square_root(q))[0] / weak


def square_root_riccati(a: Array, b: Array, h: Array) -> tuple[Array, Array]:
    """Return the optimal gain for Q = HᵀH, and the S of the least cost xᵀSᵀSx.

    Only square roots are formed, so this holds out until the condition number of SᵀS nears 1e32. Doubling
    finds S quickly but loses accuracy on long chains; steps of the recursion then correct it.
    """
    with np.errstate(all="ignore"):
        lifted, root = _doubling((a, b, h))
        width = lifted[1].shape[1]
        for _ in progress(range(_MOST_STEPS), "Riccati equation"):
            previous, root = root, _array_step(lifted, root)[width:, width:]
            if not _change(previous, root) > _SETTLED:
                break
        gain = _gain(_array_step((a, b, h), root), b.shape[1])
    if not np.isfinite(gain).all():
        raise SolveError("the Riccati equation has no stabilising solution")
    return gain, root


def _array_step(system: System, root: Array) -> Array:
    """Take one step of the recursion: triangularise [SB SA; I 0; 0 H]. The lower right block is the new S."""
    a, b, h = system
    size, width = b.shape
    array = np.zeros((len(root) + width + len(h), width + size), order="F")
    array[: len(root), :width], array[: len(root), width:] = root @ b, root @ a
    array[len(root) : len(root) + width, :width] = np.eye(width)
    array[len(root) + width :, width:] = h
    return triangle(array)


def _gain(array: Array, width: int) -> Array:
    return -lapack.dtrtrs(array[:width, :width], array[:width, width:])[0]


def _double(system: System) -> System:
    """Return the system of which one step costs what two steps of `system` do."""
    a, b, h = system
    width = b.shape[1]
    array = _array_step(system, h)
    entry = np.hstack([b, a @ lapack.dtrtrs(array[:width, :width], b.T, trans=1)[0].T])
    if entry.shape[1] > len(a):
        entry = triangle(entry.T).T
    return a @ (a + b @ _gain(array, width)), entry, array[width:, width:]


def _doubling(system: System) -> tuple[System, Array]:
    """Return a system that spans several samples in one accurate step, and a first guess at S.

    The guess charges for the final state, so that it also covers unstable modes that Q does not see.
    """
    lifted, root = system, np.eye(len(system[0]))
    for count in range(1, _MOST_DOUBLINGS):
        system = _double(system)
        if not np.abs(system[0]).max() < 1 / EPS**2:
            break
        if count <= _SAFE_DOUBLINGS and np.abs(system[0]).max() < _SAFE_GROWTH * np.abs(lifted[0]).max():
            lifted = system
        width = system[1].shape[1]
        previous, root = root, _array_step(system, np.eye(len(root)))[width:, width:]
        if count > _SAFE_DOUBLINGS and not _change(previous, root) > _SETTLED:
            break
    return lifted, root if np.isfinite(root).all() else np.eye(len(root))


def _change(previous: Array, root: Array) -> float:
    """Return how far the cost of any one state has changed, relative to the cost of that state."""
    before, after = column_norms(previous), column_norms(root)
    floor = math.sqrt(EPS) * min(1.0, after.max()) + TINY
    return float((np.abs(after - before) / (after + floor)).max())
