"""A network over all frequencies: whether it is stable, and how far its uncertainty can move it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from cascadekit.certificates.statistical.network import INSIDE, Network, NetworkResponse
from cascadekit.certificates.statistical.scaled_errors import ScaledErrors, region_radius
from cascadekit.identification.sensors.base_row import BaseRow
from cascadekit.numerics.arrays import Array

# The first grid has 0, so many points in each decade from this frequency on, and so many for each sample of memory.
_PER_DECADE, _SLOWEST, _PER_LAG = 10, 1e-5, 6
# An interval is halved while the characteristic polynomial's logarithm changes by more than this across it or across
# a neighbour. A lone resonance is then sampled within 2% of its peak.
_LARGEST_STEP = 0.4
_MOST_POINTS = 20_000
# Each local maximum within this share of the highest, up to so many, is then closed in on, so often, by so many points.
_NEAR_PEAK, _MOST_PEAKS, _ZOOMS, _ZOOM_POINTS = 0.1, 6, 2, 10
# The radius comes from so many draws, at this quantile; with more rows than the last figure, from fewer.
_DRAWS, _FEW_DRAWS, _MANY_ROWS = (256, 0.9), (24, 0.5), 6
# Frequencies are taken in pieces whose arrays have about so many entries.
_ENTRIES = 1_000_000


@dataclass(frozen=True, eq=False)
class Sweep:
    """What holds of a network throughout the confidence region.

    Attributes:
        stable: whether the fitted network is. It is None where double precision cannot tell.
        angles: frequencies in rad/sample, from 0 to π.
        loop_gain: at each; if the fitted network is stable and this stays below 1, all in the region are.
        band: at each, the least, the fitted and the largest gain from the source to the target.
        limiting_sensor: the place of the sensor whose equation counts most where the loop gain peaks.
    """

    stable: bool | None
    angles: Array
    loop_gain: Array
    band: Array
    limiting_sensor: int | None = None

    @property
    def holds(self) -> bool:
        """Whether the network is stable throughout the region."""
        return bool(self.stable and self.loop_gain.max() < 1)

    @classmethod
    def of(cls, network: Network, confidence: float) -> Sweep:
        """Sweep `network` over the region of this confidence."""
        with np.errstate(all="ignore"):
            angles, stable = _resolved(network)
            try:
                if stable is not None:
                    return cls._on(network, angles, stable, confidence)
            except np.linalg.LinAlgError:
                pass
        return cls(None, angles, np.full(len(angles), np.inf), np.outer([0, np.nan, np.inf], np.ones(len(angles))))

    @classmethod
    def enclosing(cls, sweeps: Sequence[Sweep]) -> Sweep:
        """Return what holds of each of several networks. The fitted gain is their largest."""
        angles, stable = np.unique(np.concatenate([one.angles for one in sweeps])), [one.stable for one in sweeps]
        curves = np.array([[np.interp(angles, one.angles, c) for c in (one.loop_gain, *one.band)] for one in sweeps])
        gain, _, fitted, upper = np.where(np.isnan(curves), np.inf, curves).max(axis=0)
        return cls(
            None if None in stable else all(stable), angles, gain, np.array([curves[:, 1].min(axis=0), fitted, upper])
        )

    @classmethod
    def _on(cls, network: Network, angles: Array, stable: bool, confidence: float) -> Sweep:
        radius = _radius(network, angles, confidence) if network.rows else 0.0
        curves = _curves(network, angles, radius)
        for _ in range(_ZOOMS):
            peaks = {peak for curve in curves[: 1 if network.source is None else 4] for peak in _peaks(curve)}
            ends = [(angles[max(peak - 1, 0)], angles[min(peak + 1, len(angles) - 1)]) for peak in peaks]
            if len(added := np.setdiff1d([np.linspace(*pair, _ZOOM_POINTS) for pair in ends], angles)):
                angles, curves = _merged(angles, curves, added, _curves(network, added, radius))
        if not network.rows:
            return cls(stable, angles, curves[0], curves[1:])
        row = ScaledErrors(network.solve(angles[[curves[0].argmax()]])).limiting_row(0)
        return cls(stable, angles, curves[0], curves[1:], network.rows[row].signals[0])


def _resolved(network: Network) -> tuple[Array, bool | None]:
    """Return a grid that follows every pole near the unit circle, and whether all lie inside it.

    By the argument principle they do if the phase of the characteristic polynomial in q⁻¹ ends where it began.
    """
    slow = np.geomspace(_SLOWEST, np.pi, round(_PER_DECADE * math.log10(np.pi / _SLOWEST)))[:-1]
    even = np.linspace(0, np.pi, _PER_LAG * network.memory + 1)
    angles = np.union1d(slow[slow < even[_PER_DECADE // 2]], even)

    def characteristic(points: Array) -> Array:
        return np.concatenate([solution.characteristic for solution in _solutions(network, points)])

    values = characteristic(angles)
    while np.isfinite(values).all() and len(angles) < _MOST_POINTS:
        turns = np.angle(np.exp(1j * np.diff(values.imag)))
        steep = np.hypot(turns, np.diff(values.real)) > _LARGEST_STEP
        coarse = (np.convolve(steep, np.ones(3), "same") > 0) & (np.diff(angles) > INSIDE / 100)
        if not coarse.any():
            return angles, None if steep.any() else bool(abs(turns.sum()) < np.pi / 2)
        added = (angles[:-1] + angles[1:])[coarse] / 2
        angles, values = _merged(angles, values, added, characteristic(added))
    return angles, None


def _solutions(network: Network, angles: Array, draws: int = 0) -> Iterator[NetworkResponse]:
    count = len(network.rows) + 1
    each = count * (sum(row.directions for row in network.rows) + draws * count)
    each += sum(block.b.size for block in network.blocks)
    return map(network.solve, np.array_split(angles, min(1 + len(angles) * each // _ENTRIES, len(angles))))


def _radius(network: Network, angles: Array, confidence: float) -> float:
    rows = network.rows
    count, level = _FEW_DRAWS if len(rows) > _MANY_ROWS else _DRAWS
    draws = np.random.default_rng(0).standard_normal((count, sum(row.directions for row in rows)))
    reach = np.max([ScaledErrors(part).reach(draws) for part in _solutions(network, angles, count)], axis=0)
    radius = region_radius(reach, level, draws.shape[1], min(row.spare for row in rows), confidence)
    return radius * math.sqrt(_largest_correlation(rows))


def _largest_correlation(rows: Sequence[BaseRow]) -> float:
    """Return the largest eigenvalue of the correlation between the rows' errors at the same sample.

    Their coefficients' joint covariance is at most this many times what it would be for independent errors.
    """
    groups: dict[tuple[int, ...], list[BaseRow]] = {}
    for row in rows:
        groups.setdefault((row.stride, *map(len, row.innovations)), []).append(row)
    largest = 1.0
    for group in groups.values():
        batches = list(zip(*(row.innovations for row in group), strict=True))
        shared = [min(errors.shape[1] for errors in batch) for batch in batches]
        errors = np.hstack([[e[:, -n:].ravel() for e in batch] for batch, n in zip(batches, shared, strict=True)])
        # Errors far below the row's deviation are rounding, which may well be the same in each row.
        least = [min(row.spare, errors.shape[1]) * row.equation.deviation**2 for row in group]
        errors /= np.sqrt(np.maximum((errors**2).sum(axis=1), least))[:, None]
        largest = max(largest, float(np.linalg.eigvalsh(errors @ errors.T)[-1]))
    return largest


def _curves(network: Network, angles: Array, radius: float) -> Array:
    """Return the loop gain and the three rows of the band."""
    pieces = []
    for solution in _solutions(network, angles):
        if network.rows:
            scaled = ScaledErrors(solution)
            pieces.append(np.vstack([radius * scaled.loop_gain, scaled.band(radius)]))
        else:
            pieces.append(np.outer([0, 1, 1, 1], np.abs(solution.target[:, -1])))
    if np.isnan(curves := np.hstack(pieces)).any():
        raise np.linalg.LinAlgError
    return curves


def _peaks(curve: Array) -> list[int]:
    around = np.pad(curve, 1)
    local = np.flatnonzero((curve >= np.maximum(around[:-2], around[2:])) & (curve >= (1 - _NEAR_PEAK) * curve.max()))
    return local[np.argsort(-curve[local])[:_MOST_PEAKS]].tolist()


def _merged(angles: Array, values: Array, added: Array, more: Array) -> tuple[Array, Array]:
    angles = np.concatenate([angles, added])
    order = np.argsort(angles)
    return angles[order], np.concatenate([values, more], axis=-1)[..., order]
