"""The H∞ norm of G(z) = C (zI − A)⁻¹ B + D, and an upper bound on it for use in proofs."""

from __future__ import annotations

import math
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg
from scipy.sparse import csgraph

from cascadekit.errors import ArgumentError, SolveError
from cascadekit.numerics.arrays import EPS, Array, real_matrix
from cascadekit.numerics.gramian import gramian_roots

_TOLERANCE = 1e-10  # The search ends when no frequency beats the peak by this fraction.
_INFLATION = 1e-6  # What the upper bound adds for that tolerance, and for rounding in the search.
_NORM_HEADROOM, _BOUND_HEADROOM = 2.0, 1e3  # By how many rounding errors A may move and must stay stable.
_BATCH_ENTRIES = 250_000  # A few megabytes of matrices.
_POWER_STEPS = 4  # Any number gives a bound on the Perron root; a few make it tight.
_MOST_DOUBLINGS, _GRAMIAN_TOLERANCE = 64, 1e-3  # The Gramians serve only for scaling.
_GRID_POINTS, _GRID_BEYOND = 16, 10  # The first grid of frequencies, and the factor by which it passes the poles.
_INFINITE = 1e-100  # A generalised eigenvalue α / β is infinite where |β / α| is below this.
_MOST_LEVELS = 60  # The search converges quadratically, so this many steps mean that it has failed.


class _System(NamedTuple):
    a: Array
    b: Array
    c: Array
    d: Array
    discrete: bool


def peak_gain(A: Any, B: Any, C: Any, D: Any = None, *, discrete: bool = True) -> float:
    """Return the H∞ norm: the largest singular value of G over all frequencies.

    It is inf where A is unstable, hidden modes included, or so nearly that rounding its entries decides.

    >>> round(peak_gain([[0.5]], [[1.0]], [[1.0]]), 9), peak_gain([[2.0]], [[1.0]], [[1.0]])
    (2.0, inf)
    """
    return _peak(_checked(A, B, C, D, discrete), _NORM_HEADROOM)[0]


def peak_gain_bound(A: Any, B: Any, C: Any, D: Any = None, *, discrete: bool = True) -> float:
    """Return an upper bound on the H∞ norm, or inf where double precision cannot vouch for one.

    The bound is the peak, plus a bound on the rounding error of the frequency response, plus one part in a
    million. A must stay stable when its entries move by a thousand rounding errors.
    """
    try:
        return _peak(_checked(A, B, C, D, discrete), _BOUND_HEADROOM)[1] * (1 + _INFLATION)
    except SolveError:
        return math.inf


def _checked(A: Any, B: Any, C: Any, D: Any, discrete: bool) -> _System:
    a, b, c = real_matrix(A, "A"), real_matrix(B, "B"), real_matrix(C, "C")
    d = np.zeros((len(c), b.shape[1])) if D is None else real_matrix(D, "D")
    if a.size == b.size == c.size == 0:
        a, b, c = np.zeros((0, 0)), np.zeros((0, d.shape[1])), np.zeros((len(d), 0))
    if not len(a) == a.shape[1] == len(b) == c.shape[1] or d.shape != (len(c), b.shape[1]):
        raise ArgumentError(
            f"A, B, C and D have shapes {a.shape}, {b.shape}, {c.shape} and {d.shape}. "
            "Give n x n, n x m, p x n and p x m matrices."
        )
    return _System(a, b, c, d, discrete)


def _peak(system: _System, headroom: float) -> tuple[float, float]:
    """Return the H∞ norm, and the same with its rounding error added."""
    try:
        with np.errstate(over="raise", invalid="raise", under="ignore"):
            poles = _stable_poles(system, headroom)
            if poles is None:
                return math.inf, math.inf
            system = _equilibrated(system, poles)
            if system.b.size == 0 or system.c.size == 0:
                gain = float(np.linalg.svd(system.d, compute_uv=False).max(initial=0.0))
                return gain, gain
            return _climb(system, np.append(_first_guesses(system, poles), _slicot_frequency(system)))
    except (np.linalg.LinAlgError, FloatingPointError) as cause:
        raise SolveError(
            f"The H-infinity norm is beyond double precision ({cause}). Rescale the system, or split it into parts."
        ) from None


def _frequencies(points: Array, discrete: bool) -> Array:
    """Return the distinct frequencies on the stability boundary that lie nearest to `points`."""
    return np.unique(np.abs(np.angle(points) if discrete else points.imag))


def _shifted(a: Array, frequencies: Array, discrete: bool) -> Array:
    """Return zI − A for each frequency ω, where z = exp(jω), or jω in continuous time."""
    z = np.exp(1j * frequencies) if discrete else 1j * frequencies
    return z[:, None, None] * np.eye(len(a)) - a


def _batches(frequencies: Array, order: int) -> list[Array]:
    """Split the frequencies so that one matrix for each fits in a few megabytes."""
    return np.array_split(frequencies, min(len(frequencies), 1 + len(frequencies) * order**2 // _BATCH_ENTRIES))


def _stable_poles(system: _System, headroom: float) -> Array | None:
    """Return the poles, or None unless A stays stable when its entries move by `headroom` rounding errors.

    Each diagonal block of a block triangular A is taken alone, so that a long chain's repeated poles do not
    scatter. No relative change of the entries below 1 / ρ(|(zI − A)⁻¹| |A|) puts a pole at z.
    """
    count, labels = csgraph.connected_components(system.a != 0, connection="strong")
    found = [np.zeros(0)]
    for label in range(count):
        block = system.a[np.ix_(labels == label, labels == label)]
        poles = np.linalg.eigvals(block)
        if (np.abs(poles) >= 1 if system.discrete else poles.real >= 0).any():
            return None
        for batch in _batches(_frequencies(poles, system.discrete), len(block)):
            try:
                growth = np.abs(np.linalg.inv(_shifted(block, batch, system.discrete))) @ np.abs(block)
            except np.linalg.LinAlgError:
                return None
            perron = np.ones((len(batch), len(block), 1))
            for _ in range(_POWER_STEPS):
                perron = growth @ perron + perron
            if headroom * EPS * (growth @ perron / perron).max() >= 1:
                return None
        found.append(poles)
    return np.concatenate(found)


def _gramian_sizes(a: Array, b: Array) -> Array:
    """Return the square root of the diagonal of the Gramian Σ Aᵏ B Bᵀ Aᵏᵀ, by doubling its factor.

    Far from normality, rounding makes the powers of A grow. The sum then stops early, which does for scaling.
    """
    for step, (root, power) in enumerate(islice(gramian_roots(a, b), _MOST_DOUBLINGS)):
        later = root @ power.T
        size = np.hypot.reduce(np.abs(np.vstack([root, later])), axis=0, initial=0.0)
        settled = (np.abs(later) <= _GRAMIAN_TOLERANCE * size).all()
        if 2**step >= len(a) and (settled or abs(power.trace()) > 2 * len(a)):
            break
    return size


def _equilibrated(system: _System, poles: Array) -> _System:
    """Scale the states by powers of two, which is exact, so that each is as reachable as it is observable.

    States that no input moves, or that move no output, are left out.
    """
    a, b, c, d, discrete = system
    if len(a) == 0:
        return system
    a_step, b_step, c_step = a, b, c
    if not discrete:  # The bilinear transform keeps the Gramians, up to a common factor.
        rate = np.exp(np.log(np.abs(poles)).mean())
        inverse = np.linalg.inv(np.eye(len(a)) - a / rate)
        a_step, b_step, c_step = 2 * inverse - np.eye(len(a)), inverse @ b, c @ inverse
    reachable, observable = _gramian_sizes(a_step, b_step), _gramian_sizes(a_step.T, c_step.T)
    kept = (reachable > 0) & (observable > 0)
    scale = 2.0 ** np.round((np.log2(reachable[kept]) - np.log2(observable[kept])) / 2)
    a = a[np.ix_(kept, kept)] * scale / scale[:, None]
    return _System(a, b[kept] / scale[:, None], c[:, kept] * scale, d, discrete)


def _slicot_frequency(system: _System) -> float:
    """Return the frequency at which python-control finds the peak, or 0 where it finds none."""
    import control

    try:
        frequency = control.linfnorm(control.ss(*system[:4], int(system.discrete)), _TOLERANCE)[1]
    except ArithmeticError:
        return 0.0
    return float(frequency) if math.isfinite(frequency) else 0.0


def _first_guesses(system: _System, poles: Array) -> Array:
    """Return the frequencies of the poles and a coarse grid that spans them."""
    if system.discrete:
        grid = np.geomspace(np.abs(1 - poles).min() / _GRID_BEYOND, np.pi, _GRID_POINTS)
    else:
        grid = np.geomspace(np.abs(poles).min() / _GRID_BEYOND, np.abs(poles).max() * _GRID_BEYOND, _GRID_POINTS)
    return np.concatenate([[0.0], grid, _frequencies(poles, system.discrete)])


def _gains(system: _System, frequencies: Array) -> Array:
    """Return two rows: the largest singular value of G at each frequency, and a bound on its error.

    With M = zI − A and the computed X ≈ M⁻¹B, the error in G is C M⁻¹ (B − M X).
    """
    a, b, c, d, discrete = system
    rounding = (len(a) + 2) * EPS
    found = []
    for batch in _batches(frequencies, len(a)):
        shifted = _shifted(a, batch, discrete)
        x = np.linalg.solve(shifted, b[None])
        to_output = np.abs(np.linalg.solve(shifted.mT, c.T[None]).mT)
        residual = np.abs(b - shifted @ x) + rounding * ((np.abs(shifted) + np.abs(a)) @ np.abs(x))
        error = 2 * to_output @ residual + rounding * (np.abs(c) @ np.abs(x) + np.abs(d))
        found.append([np.linalg.norm(each, 2, axis=(1, 2)) for each in (c @ x + d, error)])
    return np.hstack(found)


def _crossings(system: _System, level: float) -> Array:
    """Return frequencies among which are all those where a singular value of G equals `level`.

    Those are the zeros of level² I − G~G on the boundary. Every zero is kept, wherever it was computed to
    lie, so that no tolerance can lose one.
    """
    a, b, c, d = system.a, system.b / math.sqrt(level), system.c / math.sqrt(level), system.d / level
    n, (p, m) = len(a), d.shape
    left = linalg.block_diag(a, a.T, -np.eye(m), -np.eye(p))
    x, costate, u, y = slice(n), slice(n, 2 * n), slice(2 * n, 2 * n + m), slice(2 * n + m, None)
    left[x, u], left[costate, y], left[u, costate], left[u, y], left[y, x], left[y, u] = (b, c.T, b.T, d.T, c, d)
    right = linalg.block_diag(np.eye(n), -np.eye(n), np.zeros((m + p, m + p)))
    if system.discrete:
        left[costate], right[costate] = -right[costate], left[costate].copy()
    alpha, beta = linalg.eigvals(left, right, homogeneous_eigvals=True)
    finite = np.abs(beta) > _INFINITE * np.abs(alpha)
    return _frequencies(alpha[finite] / beta[finite], system.discrete)


def _climb(system: _System, frequencies: Array) -> tuple[float, float]:
    """Raise the peak until the gain between each two neighbouring crossings of it is no higher.

    The peak starts from python-control's, so this is an independent check that usually ends at once.
    """
    peak = ceiling = 0.0 if system.discrete else float(np.linalg.norm(system.d, 2))
    for step in range(_MOST_LEVELS):
        gains, errors = _gains(system, frequencies)
        settled = step > 0 and gains.max() <= peak * (1 + _TOLERANCE)
        peak, ceiling = max(peak, float(gains.max())), max(ceiling, float((gains + errors).max()))
        if settled or ceiling == 0:
            return peak, ceiling
        edges = np.union1d([0.0, np.pi], _crossings(system, (peak or ceiling) * (1 + _TOLERANCE)))
        frequencies = (edges[:-1] + edges[1:]) / 2
    raise np.linalg.LinAlgError("the search for the peak did not settle")
