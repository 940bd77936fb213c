"""Stand in for long delay lines with a few all-pass sections."""

from __future__ import annotations

import math

import numpy as np

from cascadekit.numerics.arrays import Array

# The longest line gets so many sections, which keeps its phase within 3% over the first one and a half turns.
_SECTIONS = 16


def shortened(a: Array, b: Array, c: Array) -> tuple[Array, Array]:
    """Return an A with fewer states, and which of the old ones they replace, to index B and C with.

    A run of states that only hand a signal on becomes a Laguerre network (Mäkilä, Automatica, 1990). That keeps its
    gain at every frequency, and its delay at low ones.
    """
    inner = np.arange(1, len(a) - 1)
    bare = ((a != 0).sum(axis=0) == 1) & ((a != 0).sum(axis=1) == 1) & ~b.any(axis=1) & ~c.any(axis=0)
    passing = inner[bare[inner] & np.isclose(a[inner, inner + 1], 1) & (a[inner - 1, inner] != 0)]
    lines = np.split(passing, np.flatnonzero(np.diff(passing) > 1) + 1)
    a, kept, longest = a.copy(), np.ones(len(a), bool), max(map(len, lines))
    for line in lines if longest > 1.5 * _SECTIONS else ():
        count = math.ceil(_SECTIONS * len(line) / longest)
        pole = (len(line) - count) / (len(line) + count)
        signal, entry, leaving = np.eye(len(a))[line[-1] + 1], math.sqrt(1 - pole**2), a[line[0] - 1, line[0]]
        for state, own in zip(line, np.eye(len(a))[line[:count]], strict=False):
            a[state], signal = pole * own + entry * signal, entry * own - pole * signal
        a[line[0] - 1, line[0]], kept[line[count:]] = 0.0, False
        a[line[0] - 1] += leaving * signal
    return a[np.ix_(kept, kept)], kept
