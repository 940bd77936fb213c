"""The noise about a simulated response: white, with up to two drifts.

The cosine transform makes such noise nearly independent from one frequency to the next, so its likelihood is Whittle's
(1953). Weighting by it is what keeps the fit consistent in closed loop, and it loses no sample at the start.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from cascadekit.numerics.arrays import Array

# The spectrum is fitted in so many bands, from so many corner frequencies and sizes of a drift, as multiples of the
# white noise. A finer grid would change −2 log likelihood by less than 1.
_BANDS, _CORNERS, _SIZES = 40, 16, np.geomspace(0.3, 1e10, 70)
_MOST_DRIFTS = 2


class Spectrum(NamedTuple):
    """The variance at each frequency, that of the white part, and the number of drifts."""

    variance: Array
    white: float
    drifts: int

    def cost(self, errors: Array) -> float:
        """Return −2 log likelihood of these transformed errors, up to a constant."""
        return float((errors**2 / self.variance + np.log(self.variance)).sum())


class SpectrumFit:
    """Fits spectra at the frequencies `angles`, with white noise of at least the variance `floor`."""

    def __init__(self, angles: Array, floor: float) -> None:
        self._squares, self._floor, lowest = (2 * np.sin(angles / 2)) ** 2, floor, angles.min()
        edges = np.geomspace(lowest * 1.001, np.pi, _BANDS)
        self._band = np.unique(np.searchsorted(edges, angles), return_inverse=True)[1]
        # A drift is white noise through one lag or two, as a load is that passes through the plant.
        self._shapes = [(corner**2, lags) for corner in np.geomspace(lowest / 2, 2, _CORNERS) for lags in (1, 2)]
        centres = np.exp(np.bincount(self._band, np.log(self._squares)) / np.bincount(self._band))
        self._drifts = np.array([self._drift(index, centres) for index in range(len(self._shapes) * len(_SIZES))])

    def _drift(self, index: int, squares: Array) -> Array:
        (corner, lags), size = self._shapes[index // len(_SIZES)], _SIZES[index % len(_SIZES)]
        return size * (corner / (corner + squares)) ** lags

    def __call__(self, errors: Array, freedom: Array | None = None) -> Spectrum:
        """Return the spectrum that the Bayesian information criterion prefers.

        `freedom` is what a fit has left of each error's variance. Counting it, as restricted maximum likelihood does,
        keeps the drift that the fit has absorbed.
        """
        counts, power = np.bincount(self._band, freedom), np.bincount(self._band, errors**2)

        def white(shapes: Array) -> Array:
            return np.maximum((power / shapes).sum(axis=-1) / counts.sum(), self._floor)

        def cost(shapes: Array) -> Array:
            return (
                (power / shapes).sum(axis=-1) / (level := white(shapes))
                + np.log(shapes) @ counts
                + counts.sum() * np.log(level)
            )

        def shape(indices: list[int]) -> Array:
            return 1 + self._drifts[indices].sum(axis=0)

        chosen: list[int] = []
        for _ in range(_MOST_DRIFTS):
            more = [*chosen, int(cost(shape(chosen) + self._drifts).argmin())]
            for _ in range(2 * len(chosen)):
                more = [*more[1:], int(cost(shape(more[1:]) + self._drifts).argmin())]
            if cost(shape(more)) + 2 * math.log(len(errors)) >= cost(shape(chosen)):
                break
            chosen = more
        level = float(white(shape(chosen)))
        drifts = sum((self._drift(index, self._squares) for index in chosen), np.zeros(len(errors)))
        return Spectrum(level * (1 + drifts), level, len(chosen))
