"""The small-gain test at each frequency, and how large a region it has to cover.

Row i is off by ζᵢ · errorsᵢ, where ζ is standard normal. That closes a loop Δ(ζ) from the rows' errors to themselves,
and adds b(ζ) from the source. The target then moves by −h (I + Δ)⁻¹ b, where h is its response to those errors.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from cascadekit.certificates.statistical.network import NetworkResponse
from cascadekit.numerics.arrays import Array

# The scaling is one step of inverse iteration, at this multiple of the Perron root.
_SHIFT = 1.01
# The path from the source to the target weighs in the scaling with this share of the Perron root.
_PATH_SHARE = 0.25
_TINY = 1e-100


@dataclass(frozen=True, eq=False)
class ScaledErrors:
    """A solution in the diagonal scaling of the rows that makes Δ small. All sizes are for ‖ζ‖ = 1."""

    solution: NetworkResponse

    @cached_property
    def _powers(self) -> Array:
        """Return the largest |entry|² of [Δ b], as frequencies × rows × causes."""
        return np.stack([_major_axis(errors) for errors in self.solution.errors], axis=1)

    @cached_property
    def scales(self) -> Array:
        """Frequencies × rows: near the Perron vector of the entries' powers."""
        loop, entry = self._powers[:, :, :-1], self._powers[:, :, -1]
        if loop.shape[1] == 1:
            return np.ones(entry.shape)
        path = np.abs(self.solution.target[:, :-1]) ** 2
        weight = _PATH_SHARE * _perron_root(loop) / ((entry * path).sum(axis=1) + _TINY)
        loop = loop + (weight[:, None] * entry)[:, :, None] * path[:, None]
        shifted = np.eye(loop.shape[1]) - loop / (_SHIFT * _perron_root(loop))[:, None, None]
        return np.sqrt(np.maximum(np.linalg.solve(shifted, np.ones((*entry.shape, 1)))[..., 0], 1.0))

    @cached_property
    def _loop(self) -> list[Array]:
        scales = self.scales
        return [e[:, :, :-1] * (scales / scales[:, [i]])[:, None] for i, e in enumerate(self.solution.errors)]

    @cached_property
    def _entry(self) -> list[Array]:
        return [errors[:, :, -1] / self.scales[:, [i]] for i, errors in enumerate(self.solution.errors)]

    @cached_property
    def loop_gain(self) -> Array:
        """The largest Frobenius norm of the scaled Δ. As ζ is real, a complex entry counts as two real ones."""
        parts = (np.concatenate([row.real, row.imag], axis=2) for row in self._loop)
        grams = (part @ part.mT if part.shape[1] < part.shape[2] else part.mT @ part for part in parts)
        return np.sqrt(np.max([np.linalg.eigvalsh(gram)[:, -1] for gram in grams], axis=0))

    def limiting_row(self, frequency: int) -> int:
        """Return the row whose uncertainty counts most at the frequency of this index."""
        loop = self._powers[frequency, :, :-1]
        return int(np.diag(np.linalg.inv(_SHIFT * _perron_root(loop) * np.eye(len(loop)) - loop)).argmax())

    @cached_property
    def _entry_size(self) -> Array:
        return np.sqrt((self._powers[:, :, -1] / self.scales**2).max(axis=1))

    @cached_property
    def _first_order(self) -> Array:
        """Return h b as frequencies × directions, turned so that its real part is along the target's response."""
        target = self.solution.target
        parts = [errors[:, :, -1] * target[:, [i]] for i, errors in enumerate(self.solution.errors)]
        return np.hstack(parts) * np.exp(-1j * np.angle(target[:, -1:]))

    def band(self, radius: float) -> Array:
        """Return the least, the fitted and the largest gain from source to target, over the region of this radius."""
        gain, fitted = radius * self.loop_gain, np.abs(self.solution.target[:, -1])
        along, across = (radius * np.linalg.norm(x, axis=1) for x in (self._first_order.real, self._first_order.imag))
        path = np.linalg.norm(self.solution.target[:, :-1] * self.scales, axis=1)
        rest = np.where(gain < 1, path * radius * self._entry_size * gain / np.maximum(1 - gain, _TINY), np.inf)
        return np.array([np.maximum(fitted - along - rest, 0), fitted, np.hypot(fitted + along, across) + rest])

    def reach(self, draws: Array) -> Array:
        """Return, for each ζ, the least radius whose bounds it keeps at all these frequencies. That is at most ‖ζ‖."""
        parts = np.split(draws, np.cumsum([row.shape[1] for row in self._loop])[:-1], axis=1)
        loop = np.stack([part @ row for part, row in zip(parts, self._loop, strict=True)], axis=2)
        # The Schatten 4-norm bounds the largest singular value, and is much cheaper.
        square = np.abs(loop) ** 2 if len(parts) == 1 else loop @ loop.conj().mT
        ratios = [np.sqrt(np.linalg.norm(square, axis=(2, 3))) / (self.loop_gain[:, None] + _TINY)]
        if self._entry_size.any():
            entry = np.stack([row @ part.T for part, row in zip(parts, self._entry, strict=True)], axis=2)
            ratios.append(np.linalg.norm(entry, axis=2) / (self._entry_size[:, None] + _TINY))
            for side in self._first_order.real, self._first_order.imag:
                ratios.append(np.abs(side @ draws.T) / (np.linalg.norm(side, axis=1, keepdims=True) + _TINY))
        return np.max(ratios, axis=(0, 1))


def region_radius(reach: Array, level: float, directions: int, spare: int, confidence: float) -> float:
    """Return the radius that the true ζ keeps with probability `confidence`, from the `reach` of random ones.

    The reach changes no faster than ζ. So by the Gaussian isoperimetric inequality, its tail beyond its quantile at
    `level` is no heavier than a normal one. The noise is estimated with `spare` degrees of freedom, which makes that a
    noncentral t. Scheffé's radius, of the whole ellipsoid, is never exceeded.
    """
    level = min(level, confidence)
    centre = float(np.quantile(reach, level) - special.ndtri(level))
    whole = math.sqrt(directions * special.fdtri(directions, spare, confidence))
    return float(np.fmin(special.nctdtrit(spare, max(centre, 0.0), confidence), whole))


def _major_axis(errors: Array) -> Array:
    """Return the largest |ζ · errors|² over real ζ of length 1, along the second axis."""
    return ((np.abs(errors) ** 2).sum(axis=1) + np.abs((errors**2).sum(axis=1))) / 2


def _perron_root(matrices: Array) -> Array:
    return np.abs(np.linalg.eigvals(matrices)).max(axis=-1) + _TINY
