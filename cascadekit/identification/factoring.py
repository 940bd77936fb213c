"""One path of a sampled plant as gain · Π(1 + Tᵢ s) / Π(1 + τᵢ s) · exp(−dead time · s), behind a zero-order hold.

Whatever is too quick to list is added to the dead time, so that the phase at low frequencies is the plant's. Time is in
samples.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import linalg

from cascadekit.numerics.arrays import TINY, Array
from cascadekit.numerics.stability import eigenvalues

# A mode that falls to a fifth, exp(−1.5), within one of the fit's samples cannot be told from dead time.
_QUICK = 1.5
# A pole and a zero cancel if together they change the response by less than this share at every frequency.
_CANCELS = 0.05
# Where the gain has fallen below this share of its peak, a zero hardly shows in a step response.
_NEGLIGIBLE = 0.02
# Rounding moves a double root by about this much, so a root that is nearer to s = 0 lies there.
ORIGIN = 1e-7
# On averages, a dead time L is a chain of Padé sections. Rounding scatters their zeros as far as where exp(−L s) is
# 1e-16, which is exp(−37), so only those before this exponent are the plant's own.
_DROWNED = 25.0
_POINTS = 200


def frequencies(memory: int) -> Array:
    """Return the frequencies at which `factored` needs a response whose dead time is at most `memory`."""
    # At this frequency no such dead time turns the phase by a quarter.
    low = 0.1 / memory
    return np.array([low / 1000, low, *np.geomspace(ORIGIN, np.pi, _POINTS, endpoint=False)])


def roots(a: Array, b: Array, c: Array, stride: int) -> tuple[list[complex], list[complex]]:
    """Return the poles and the zeros, as values of s, that a fit on averages of `stride` samples can show."""
    poles = [pole for pole in _rates(eigenvalues(a[None])[0]) if pole.real * stride > -_QUICK]
    return poles, [zero for zero in _rates(_zeros(a, b, c)) if abs(zero.real) * stride < _QUICK]


def _zeros(a: Array, b: Array, c: Array) -> Array:
    """Return the finite zeros. SLICOT's AB08ND first removes those at infinity, which dead time has many of."""
    from slycot import ab08nd

    pencil = np.block([[a - np.eye(len(a)), b[:, None] / np.abs(b).max()], [c, 0.0]])
    pencil = linalg.matrix_balance(pencil, permute=False)[0]
    count, *_, left, right = ab08nd(
        len(a), 1, 1, pencil[:-1, :-1], pencil[:-1, -1:], pencil[-1:, :-1], pencil[-1:, -1:]
    )
    return 1 + linalg.eigvals(left[:count, :count], right[:count, :count]) if count else np.zeros(0)


def _rates(roots: Array) -> list[complex]:
    """Return s = log z for these roots, the slowest first."""
    return sorted(np.log(roots[np.isfinite(roots) & (roots != 0)].astype(complex)).tolist(), key=abs)


def factored(
    poles: list[complex], zeros: list[complex], origin: float, averaged: bool, angles: Array, response: Array
) -> tuple[float, int, list[complex], list[complex], float]:
    """Return the gain, the number of poles within `origin`, the other poles, the zeros and the dead time."""
    s, poles, zeros = 1j * angles, list(poles), list(zeros)
    for zero in list(zeros):
        pole = min(poles, key=lambda other: abs(other - zero), default=math.inf)
        if abs(pole - zero) < max(_CANCELS * abs(zero.real), ORIGIN):
            poles.remove(pole)
            zeros.remove(zero)
            # The pair keeps its part in the steady gain, and must have none in the dead time.
            steady = zero / pole if min(abs(zero), abs(pole)) > origin else 1.0
            response = response * (s - pole) / (s - zero) * steady
    integrators, poles = [p for p in poles if abs(p) <= origin], [p for p in poles if abs(p) > origin]
    response = response * np.prod(s[:, None] - np.array(integrators), axis=1)
    size = np.abs(response) / max(np.abs(response).max(), TINY)

    def shows(root: complex) -> bool:
        return bool(size[angles >= min(abs(root), angles[-1])].max() > _NEGLIGIBLE)

    # Above half the Nyquist frequency, sampling itself makes zeros, and noise makes faint poles.
    zeros = [zero for zero in zeros if abs(zero.imag) < np.pi / 2]
    poles = [pole for pole in poles if abs(pole.imag) < np.pi / 2 or pole.real >= 0 or shows(pole)]

    def rest(zeros: list[complex]) -> tuple[float, float]:
        left = response[:2] * np.prod(1 - s[:2, None] / np.array(poles), axis=1)
        left /= np.prod(s[:2, None] - np.array(zeros), axis=1)
        # A mode that alternates is one pole and not a pair, so only the change of phase counts.
        lag = -np.angle(left[1] / left[0]) / (angles[1] - angles[0])
        return float((left[0] * np.prod(-np.array(zeros))).real), float(lag)

    if averaged:
        delay = rest(zeros)[1] + 2 * sum((1 / zero).real for zero in zeros if zero.real > origin)
        zeros = [zero for zero in zeros if zero.real * delay < _DROWNED]
    # A faint zero is left out too, unless that would take a dead time below zero.
    clear = [zero for zero in zeros if shows(zero)]
    zeros = clear if rest(clear)[1] > 0 else zeros
    gain, lag = rest(zeros)
    moving = [zero for zero in zeros if abs(zero) > ORIGIN]
    # The hold itself lags by half a sample, and its images blur what is left by up to an eighth.
    return gain * (moving == zeros), len(integrators), poles, moving, max(round(4 * (lag - 0.5)) / 4, 0.0)
