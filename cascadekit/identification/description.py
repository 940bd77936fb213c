"""A fit in a process engineer's terms: the gain, time constants, zeros and dead time of each path.

A path is written as gain · Π(1 + Tᵢ s) / Π(1 + τᵢ s) · exp(−dead time · s), behind a zero-order hold. Whatever is too
quick to list is added to the dead time, so that the phase at low frequencies is the fit's.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.sparse import csgraph

from cascadekit import markup
from cascadekit.findings import Finding, texts
from cascadekit.model.interconnection import Interconnection
from cascadekit.model.plants import Plants
from cascadekit.numerics.arrays import TINY, Array
from cascadekit.numerics.stability import eigenvalues
from cascadekit.text import duration, paragraphs, table

# A mode that falls to a fifth, exp(−1.5), within one of the fit's samples cannot be told from dead time.
_QUICK = 1.5
# A pole and a zero cancel if together they change the response by less than this share at every frequency.
_CANCELS = 0.05
# Where the gain has fallen below this share of its peak, a zero hardly shows in a step response.
_NEGLIGIBLE = 0.02
# Rounding moves a double root by about this much, so a root that is nearer to s = 0 lies there.
_ORIGIN = 1e-7
# On averages, a dead time L is a chain of Padé sections. Rounding scatters their zeros as far as where exp(−L s) is
# 1e-16, which is exp(−37), so only those before this exponent are the plant's own.
_DROWNED = 25.0
# The steady gain is open if one of so many plants that fit has the other sign, or this many times the size.
_DRAWS, _OPEN = 200, 3.0
# A pair with more damping than this is as good as two equal time constants.
_CRITICAL = 0.99
_MOST_LISTED, _POINTS = 4, 200


class Path(NamedTuple):
    """From one input to one sensor, with time in samples. `poles` and `zeros` are values of s, the slowest first.

    With `integrators`, the `gain` is the steady rate of the sensor, or its acceleration, for each unit of the input.
    """

    input: str
    sensor: str
    gain: float
    integrators: int
    poles: list[complex]
    zeros: list[complex]
    dead_time: float


def paths(
    plant: Interconnection, best: Plants, draw: Callable[[int], Plants], samples: int, strides: dict[str, int]
) -> Iterator[Path]:
    """Yield each path that `best` has. `draw` gives other plants that fit the log's `samples`; see `Fit.strides`."""
    (system,) = best.stacks()
    a, b, c = system.A[0], system.B[0], system.C
    reaches = np.isfinite(csgraph.shortest_path(a != 0, unweighted=True))
    # At this frequency no dead time that the states could hold turns the phase by a quarter.
    low = 0.1 / (len(a) * max(strides.values(), default=1))
    angles = np.array([1e-9, low / 1000, low, *np.geomspace(_ORIGIN, np.pi, _POINTS, endpoint=False)])
    response = best.response(angles).gain[0]
    others = cache(lambda: draw(_DRAWS).response(angles[:1]).gain[:, 0].real)
    for j, i in np.ndindex(b.shape[1], len(c)):
        on = reaches[c[i] != 0].any(axis=0) & reaches[:, b[:, j] != 0].any(axis=1)
        if not on.any() or not response[:, i, j].any():
            continue
        stride = max(strides.get(name, 1) for name, row in zip(plant.sensors, c, strict=True) if row[on].any())
        part = a[np.ix_(on, on)]
        poles = [pole for pole in _rates(eigenvalues(part[None])[0]) if pole.real * stride > -_QUICK]
        zeros = [zero for zero in _rates(_zeros(part, b[on, j], c[i, on])) if abs(zero.real) * stride < _QUICK]
        # A lag that outlasts half the log is an integrator, unless the log pins down its gain all the same.
        origin = _ORIGIN
        if samples and any(_ORIGIN < abs(pole) < 2 / samples for pole in poles):
            origin = 2 / samples if (_OPEN * response[0, i, j].real / others()[:, i, j] < 1).any() else origin
        figures = _factored(poles, zeros, origin, stride > 1, angles[1:], response[1:, i, j])
        yield Path(plant.inputs[j], plant.sensors[i], *figures)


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


def _factored(
    poles: list[complex], zeros: list[complex], origin: float, averaged: bool, angles: Array, response: Array
) -> tuple[float, int, list[complex], list[complex], float]:
    """Return the figures of a `Path`, given its response at two low frequencies and then on a grid."""
    s = 1j * angles
    for zero in list(zeros):
        pole = min(poles, key=lambda other: abs(other - zero), default=math.inf)
        if abs(pole - zero) < max(_CANCELS * abs(zero.real), _ORIGIN):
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
    moving = [zero for zero in zeros if abs(zero) > _ORIGIN]
    # The hold itself lags by half a sample, and its images blur what is left by up to an eighth.
    return gain * (moving == zeros), len(integrators), poles, moving, max(round(4 * (lag - 0.5)) / 4, 0.0)


@dataclass(frozen=True)
class Description:
    """The paths of a fit to so many `samples`, and its findings, as text and as HTML."""

    plant: Interconnection
    samples: int
    paths: tuple[Path, ...]
    findings: Sequence[Finding]

    @property
    def title(self) -> str:
        """What was fitted to what."""
        source = f"fitted to {self.samples} samples" if self.samples else "as it was given"
        timing = "" if self.plant.dt is None else f", at a sample time of {self.plant.dt:g} s"
        return f"Plant {self.plant.name!r}, {source}{timing}"

    def rows(self) -> list[list[str]]:
        """Return a heading and a row for each path."""
        dt, rows = self.plant.dt, [["from", "to", "gain", "time constants", "zeros", "dead time"]]
        for path in self.paths:
            gain = f"{path.gain / (dt or 1.0) ** path.integrators + 0.0:.3g}"
            if path.integrators:
                power = f"^{path.integrators}" * (path.integrators > 1)
                gain += f" per {'sample' if dt is None else 's'}{power} (integrates)"
            roots = _times(path.poles, dt, "unstable"), _times(path.zeros, dt, "inverse response")
            rows.append([path.input, path.sensor, gain, *roots, duration(path.dead_time, dt, digits=3)])
        return rows

    def text(self) -> str:
        """Return the title, the table, the warnings and the notes."""
        warnings, notes = texts(self.findings, "refusal", "warning"), texts(self.findings, "note")
        return "\n".join([self.title, *table(self.rows()), *paragraphs(warnings, "  ! "), *paragraphs(notes, "  - ")])

    def html(self) -> str:
        """Return the same for a notebook."""
        return markup.card(
            markup.paragraph(f"{self.title}."),
            markup.table(self.rows()),
            markup.bullets(texts(self.findings, "refusal", "warning"), "Warnings"),
            markup.bullets(texts(self.findings, "note"), "Notes"),
        )


def _times(roots: list[complex], dt: float | None, growing: str) -> str:
    """Return 1 / |s| of the slowest roots, with the damping of a pair, and the word for one in the right half-plane.

    >>> _times([-0.1, -0.1, 0.2, -0.3 + 0.4j, -0.3 - 0.4j], 2.0, "unstable")
    '2 x 20 s, 10 s (unstable), 4 s (damping 0.6)'
    """
    counts: Counter[str] = Counter()
    for root in roots:
        damping = -root.real / abs(root)
        remarks = [f"damping {round(damping, 6) + 0.0:.2g}"] * (abs(damping) < _CRITICAL) + [growing] * (
            damping < -_ORIGIN
        )
        if abs(damping) >= _CRITICAL or root.imag > 0:
            counts[duration(1 / abs(root), dt, digits=3) + f" ({', '.join(remarks)})" * bool(remarks)] += 1
    # One in the right half-plane is never left out.
    shown = [text for place, text in enumerate(counts) if place < _MOST_LISTED or growing in text]
    more = sum(count for text, count in counts.items() if text not in shown)
    listed = [f"{counts[text]} x " * (counts[text] > 1) + text for text in shown]
    return ", ".join(listed + [f"and {more} shorter"] * bool(more)) or "-"
