"""A controller on many plants at once, judged by frequency response. The plants' responses are computed once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cascadekit.design.law import ControlLaw
from cascadekit.model.plants import Plants, Responses
from cascadekit.numerics.arrays import Array
from cascadekit.numerics.frequency import FrequencyResponse, larger_singular_value, phase_change

# The peak that is reported, and that `tune` bounds, is the one that this share of the plants keep.
PEAK_QUANTILE = 0.9
# The grid starts at a frequency that stands for zero, and then at this many rad in the whole log.
_AT_REST, _SLOWEST = 1e-7, 0.1
_PER_DECADE = 24
# A dead time ripples the response. So many points, each this many rad of its phase apart, follow that.
_RIPPLE_POINTS, _RIPPLE_STEP = 60, 0.6
# A resonance can fall between two points, so it gets its own, at these multiples of its half width.
_AROUND = np.array([-4, -2, -1, -0.5, 0, 0.5, 1, 2, 4])
_LIGHT_DAMPING = 0.15


def usual(values: Array, labels: Array | None = None) -> int:
    """Return the place of the value that the nominal plant, which comes first, and most of the others stay within.

    Where the plants have `labels`, that holds for those of each label by themselves, with the first as their nominal.
    """
    groups = [np.flatnonzero(labels == label) for label in shown(labels)] or [np.arange(len(values))]
    most = [own[np.argsort(values[own])[int(PEAK_QUANTILE * (len(own) - 1) + 0.5)]] for own in groups]
    return int(max([*most, *(own[0] for own in groups)], key=values.__getitem__))


def shown(labels: Array | None) -> dict[str, int]:
    """Return each label with the place of its first plant. A plant without a label is no plant that the log shows."""
    found = [] if labels is None else labels.tolist()
    return {label: found.index(label) for label in dict.fromkeys(found) if label}


def _labels(parts: Sequence[Plants]) -> Array | None:
    labels = np.concatenate([plants.labels for plants in parts])
    return labels if shown(labels) else None


class ControllerResponse(NamedTuple):
    """The left fraction V u = U y: frequencies × inputs × inputs, and frequencies × inputs × sensors."""

    V: Array
    U: Array

    @classmethod
    def of(cls, law: ControlLaw, angles: Array, input_unit: Array | float = 1.0) -> ControllerResponse:
        """Return the response of `law`, with u in `input_unit`. Its anti-windup makes the factors coprime."""
        count, unit = len(law.sensors), input_unit * np.ones(len(law.inputs))
        entry = np.hstack([law.E * unit, (law.B - law.E @ law.D)[:, :count]])
        found = FrequencyResponse(law.A - law.E @ law.C, entry, law.C / unit[:, None])(np.exp(1j * angles))
        by_input, by_sensor = np.split(found, [len(unit)], axis=2)
        return cls(np.eye(len(unit)) - by_input, by_sensor + law.D[:, :count] / unit[:, None])

    def around(self, gain: Array, forward: Array) -> tuple[Array, Array]:
        """Return the sensors' responses to r, in V u = U y + `forward` · r, and to a load, on plants of this `gain`."""
        through = gain @ np.linalg.inv(self.V - self.U @ gain)
        return through @ forward, through @ self.V


@dataclass(frozen=True, eq=False)
class LoopResponse:
    """How one controller fares on several plants, of which the first is the nominal one.

    Attributes:
        sensitivity: plants × frequencies; the largest singular value of the sensitivity at the inputs.
        stable: for each plant.
        wrong_sign: for each plant, whether the controller pushes it the wrong way at rest.
        noise: the largest standard deviation that sensor noise causes in an input, on the nominal plant.
        labels: those of `Plants`, where the log shows several.
    """

    sensitivity: Array
    stable: Array
    wrong_sign: Array
    noise: float
    labels: Array | None = None

    @cached_property
    def peaks(self) -> Array:
        """Each plant's peak, whether or not its loop is stable."""
        return self.sensitivity.max(axis=1)

    @property
    def shown_peaks(self) -> dict[str, float]:
        """The peak on each plant that the log shows, by its label; inf where its loop is unstable."""
        return {label: self.peaks[at] if self.stable[at] else np.inf for label, at in shown(self.labels).items()}

    @property
    def scatter(self) -> Array:
        """At each frequency, the standard deviation of the sensitivity's logarithm among the other plants."""
        return np.log(self.sensitivity[1:]).std(axis=0)

    @property
    def unstable(self) -> int:
        """How many plants have an unstable loop."""
        return int((~self.stable).sum())

    @cached_property
    def peak(self) -> float:
        """The sensitivity peak that the plants keep, as `usual` takes it; inf if too many are unstable."""
        peaks = np.where(self.stable, self.peaks, np.inf)
        return float(peaks[usual(peaks, self.labels)]) if self.stable[0] else np.inf


@dataclass(frozen=True, eq=False)
class PlantResponses:
    """Plants at the frequencies `angles` of `frequency_grid`, the nominal one first, ready for any controller.

    `gain` and `phase` are those of `Responses`, and `noise` is the standard deviation of each sensor.
    """

    angles: Array
    gain: Array
    phase: Array
    noise: Array | float = 0.0
    labels: Array | None = None

    @classmethod
    def of(cls, angles: Array, *parts: Plants, noise: Array | float = 0.0) -> PlantResponses:
        """Return the plants of all `parts`, which may differ in order and dead time."""
        joined = Responses.joined([plants.response(angles) for plants in parts])
        return cls(angles, joined.gain, joined.phase, noise, _labels(parts))

    def __getitem__(self, chosen: list[int]) -> PlantResponses:
        labels = None if self.labels is None else self.labels[chosen]
        return replace(self, gain=self.gain[chosen], phase=self.phase[chosen], labels=labels)

    def scaled(self, input_unit: Array, sensor_unit: Array | float = 1.0) -> PlantResponses:
        """Return these plants for signals that are divided by these units."""
        gain = self.gain * input_unit / np.reshape(sensor_unit, (-1, 1))
        return replace(self, gain=gain, noise=self.noise / sensor_unit)

    @cached_property
    def _side_by_side(self) -> Array:
        """Frequencies × sensors × (plants · inputs), so that one product serves all plants."""
        return self.gain.transpose(1, 2, 0, 3).reshape(*self.gain.shape[1:3], -1)

    def close(self, controller: ControllerResponse) -> LoopResponse:
        """Close each loop, and decide its stability by the argument principle, as Nyquist's criterion does.

        The roots of det(V − U P) times the plant's polynomial are the loop's poles. So a loop is as stable as the
        nominal one if that function's phase against the nominal one's ends where it began.
        """
        v, u = controller
        count, width = len(self.angles), v.shape[1]
        closed = v - (u @ self._side_by_side).reshape(count, width, -1, width).transpose(2, 0, 1, 3)
        determinant, sensitivity = _sensitivity(closed, v)
        ratio = determinant * self.phase
        ratio *= ratio[0].conj()
        turns = np.angle(ratio[:, 0]) + phase_change(ratio)
        wrong_sign = ~(ratio[:, 0].real > 0)
        power = (np.abs(np.linalg.solve(closed[0], u) * self.noise) ** 2).sum(axis=2)
        noise = float(np.sqrt(np.trapezoid(power, self.angles, axis=0).max() / np.pi))
        return LoopResponse(sensitivity, (np.abs(turns) < np.pi / 2) & ~wrong_sign, wrong_sign, noise, self.labels)


@np.errstate(divide="ignore", invalid="ignore")  # a plant that was drawn may put a pole on the unit circle
def _sensitivity(closed: Array, v: Array) -> tuple[Array, Array]:
    """Return det(V − U P) and the largest singular value of (V − U P)⁻¹ V, by formula for up to two inputs."""
    if v.shape[-1] == 1:
        return closed[..., 0, 0], np.abs(v[:, 0, 0] / closed[..., 0, 0])
    if v.shape[-1] > 2:
        return np.linalg.det(closed), np.linalg.norm(np.linalg.solve(closed, v), 2, axis=(2, 3))
    (a, b), (c, d) = np.moveaxis(closed, (2, 3), (0, 1))
    determinant = a * d - b * c
    entries = [part for top, bottom in v.transpose(2, 1, 0) for part in (d * top - b * bottom, a * bottom - c * top)]
    return determinant, larger_singular_value(
        (entry / determinant for entry in entries), np.linalg.det(v) / determinant
    )


def frequency_grid(poles: Array, delay: int, samples: int = 0, fineness: int = 1) -> Array:
    """Return frequencies in rad/sample for plants near one with these `poles`, fitted to so many `samples`.

    `delay` is the longest dead time that any of them may have, in samples.
    """
    slowest = _SLOWEST / max(samples, 1000)
    parts = [np.geomspace(slowest, np.pi, int(fineness * _PER_DECADE * np.log10(np.pi / slowest)))]
    parts.append(np.geomspace(_AT_REST, slowest, 4 * fineness, endpoint=False))
    parts.append(np.arange(1, _RIPPLE_POINTS * fineness**2) * _RIPPLE_STEP / delay / fineness)
    for pole in poles[poles.imag > 0]:
        if (width := abs(1 - abs(pole))) < _LIGHT_DAMPING * np.angle(pole):
            parts.append(np.angle(pole) + (width + slowest) * (_AROUND + 0.1))
    angles = np.unique(np.concatenate(parts))
    return angles[(angles > 0) & (angles <= np.pi)]
