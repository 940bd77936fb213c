"""Eigenvalues of closed loops, taken block by block wherever the matrix is block triangular."""

from __future__ import annotations

import math

import numpy as np
from scipy.sparse import csgraph, csr_array

from cascadekit.numerics.arrays import EPS, Array
from cascadekit.progress import progress

# A pole this near the unit circle is on it.
ON_CIRCLE = 1e-9
# In double precision, a matrix is squared at most so often, and only while its powers stay below this size.
_QUICK_SQUARINGS, _MOST_GROWTH = 20, 1e30
# Entries below this share of the norm would soon be subnormal, on which products are very slow.
_NEGLIGIBLE = 1e-100
# Double precision decides stability if the radius is further from 1 than this, plus twice what it moves by when
# the entries move by so many rounding errors.
_LEAST_CLEARANCE, _ROUNDINGS = 1e-12, 1000
# In high precision, enough squarings to see a pole 1e-12 inside the circle decay.
_MOST_SQUARINGS = 46


def eigenvalues(matrices: Array) -> Array:
    """Return the eigenvalues of each matrix of a stack; all are inf where an entry has overflowed.

    Each strongly connected part is solved on its own. Besides being quicker, that keeps rounding error from
    scattering the repeated poles of identical stages that no feedback joins.
    """
    if not np.isfinite(matrices).all():
        return np.full(matrices.shape[:2], np.inf, dtype=complex)
    _, part = csgraph.connected_components(csr_array(matrices.any(axis=0), dtype=float), connection="strong")
    order = np.argsort(part, kind="stable")
    sizes = np.bincount(part)[part[order]]
    found = []
    for size in np.unique(sizes):
        members = order[sizes == size].reshape(-1, size)
        blocks = matrices[:, members[:, :, None], members[:, None, :]]
        found.append(np.linalg.eigvals(blocks).reshape(len(matrices), -1))
    return np.hstack(found).astype(complex)


def spectral_radii(matrices: Array) -> Array:
    """Return the largest modulus of an eigenvalue of each matrix of a stack."""
    return np.abs(eigenvalues(matrices)).max(axis=1)


def loop_poles(matrix: Array) -> Array:
    """Return the eigenvalues of one matrix, slowest first."""
    poles = eigenvalues(matrix[None])[0]
    return poles[np.lexsort((-poles.imag, -np.abs(poles)))]


def radius_bound(matrices: Array, wanted: float) -> float:
    """Return ‖Mᵏ‖^(1/k), a bound on the spectral radius of every matrix of a stack, for k = 1, 2, 4, …

    It stops once the bound is below `wanted`, or the powers have grown too far to follow. Products cost far less
    than eigenvalues. Far from normality their rounding errors blow up instead of decaying, so the bound stays high.
    """
    log_bound = 0.0
    for count in range(_QUICK_SQUARINGS):
        norm = float(np.abs(matrices).sum(axis=2).max())
        if not 0 < norm < math.inf:
            return norm
        log_bound += math.log(norm) / 2**count
        if not 0 <= (log_bound - math.log(wanted)) * 2**count < math.log(_MOST_GROWTH):
            break
        matrices = matrices / norm
        matrices[np.abs(matrices) < _NEGLIGIBLE] = 0.0
        matrices = matrices @ matrices
    return math.exp(log_bound)


def is_stable(a: Array, b: Array, gain: Array) -> bool:
    """Return whether A + B K is stable, in high precision if double precision leaves any doubt.

    The loops of long chains are so far from normal that rounding error alone can carry a pole over the circle.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        loop, size = a + b @ gain, np.abs(a) + np.abs(b) @ np.abs(gain)
        shake = _ROUNDINGS * EPS * size * np.random.default_rng(0).standard_normal(a.shape)
        radii = spectral_radii(np.array([loop, loop + shake, loop - shake]))
    if not np.isfinite(radii).all():
        return False
    if abs(1 - radii[0]) > 2 * np.ptp(radii) + _LEAST_CLEARANCE:
        return bool(radii[0] < 1)
    return _powers_decay(a, b, gain)


def _powers_decay(a: Array, b: Array, gain: Array) -> bool:
    """Square A + B K until its norm is below 1, or its trace shows a pole outside the circle."""
    from cascadekit.numerics.fixed_point import FixedPoint

    exact = FixedPoint.covering(a, b, gain)
    power = exact.of(a) + exact.product(exact.of(b), exact.of(gain))
    for _ in progress(range(_MOST_SQUARINGS), "Checking stability"):
        power = exact.product(power, power)
        largest = np.abs(exact.floats(power)).max()
        trace = sum(int(power[i, i]) for i in range(len(a))) >> exact.bits
        if abs(trace) > 2 * len(a) or largest == math.inf:
            return False
        if largest < 1 / (2 * len(a)):
            return True
    return False


def transformed_loop(change: Array, a: Array, b: Array, gain: Array) -> Array:
    """Return T (A + B K) T⁻¹, computed in high precision.

    The blocks below its diagonal are what is left when large terms cancel, and the small-gain test rests on their size.
    """
    from cascadekit.numerics.fixed_point import FixedPoint

    exact = FixedPoint.covering(change, a, b, gain)
    loop = exact.of(a) + exact.product(exact.of(b), exact.of(gain))
    return exact.floats(exact.product(exact.product(exact.of(change), loop), exact.inverse(change)))
