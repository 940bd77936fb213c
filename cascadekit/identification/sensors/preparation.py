"""Get a log ready for fitting: centre it, take out spikes, and average it where it is oversampled."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from cascadekit.numerics.arrays import TINY, Array

# A spike lies this many standard deviations of the noise off the running median,
_SPIKE_DEVIATIONS = 5
# and this many times farther than the signal moves in one sample nearby.
_SPIKE_STEPS = 3
_MEDIAN_WINDOW = 5
# The median size of a second difference of unit white noise: that of |N(0, 1)|, times √6.
_MEDIAN_CURVATURE = 0.6745 * math.sqrt(6)
# A sensor is coarse if its reading changes in less than this share of the samples.
# Its step is this quantile of the changes.
_COARSE, _STEP_QUANTILE = 0.9, 0.25
# A run of wild readings, as where a sensor drops out, lies off this wider median by so many times its whole range.
_DROPOUT_WINDOW, _DROPOUT_SPANS = 15, 2
# A log counts as oversampled where it takes so many samples for a sensor to move by more than its noise.
_LEAST_STRIDE = 4
# The mean square change is noise alone where it grows by less than this factor over twice as long.
_LEVELLED = 1.3
# Averaging leaves at least so many samples,
_LEAST_AVERAGES = 200
# over each of which the sensor goes through at most this share of its variance.
_STRIDE_SHARE = 0.02
# An input may go through this share.
_INPUT_SHARE = 0.15
# Signs agree by so many standard errors about once in a thousand tries, as second differences are not independent.
_FEEDBACK = 4.0
# A sinusoid has this share of its power in as many bins as the main lobe of a Hann window covers.
_ONE_FREQUENCY, _LOBE_BINS = 0.98, 5

Signals = dict[int, Array]


@dataclass(frozen=True, eq=False)
class Samples:
    """Centred signals by their place in [x; u]. Each batch stacks records of one length, as records × samples.

    `scale` is each signal's standard deviation, and `stride` the number of logged samples in one of these.
    If `at_rest`, each signal stood at its first value before each record, so a fit need skip none of it.
    """

    batches: tuple[Signals, ...]
    scale: dict[int, float]
    stride: int = 1
    at_rest: bool = False

    @classmethod
    def of(cls, records: Iterable[Signals], scale: dict[int, float], stride: int = 1) -> Samples:
        """Stack the records of equal length, the longest first."""
        groups: dict[int, list[Signals]] = {}
        for record in records:
            groups.setdefault(_length(record), []).append(record)
        ordered = (groups[length] for length in sorted(groups, reverse=True) if length)
        return cls(tuple({j: np.array([r[j] for r in group]) for j in group[0]} for group in ordered), scale, stride)

    @property
    def records(self) -> list[Signals]:
        """Each record on its own."""
        return [
            dict(zip(batch, rows, strict=True)) for batch in self.batches for rows in zip(*batch.values(), strict=True)
        ]

    @property
    def longest(self) -> int:
        """The length of the longest record."""
        return _length(self.batches[0]) if self.batches else 0

    def longer_than(self, first: int) -> list[Signals]:
        """Return the batches that have a sample `first`."""
        return [batch for batch in self.batches if _length(batch) > first]

    def count(self, first: int = 0) -> int:
        """Return the number of samples from `first` on, over all records."""
        return sum(next(iter(batch.values()))[:, first:].size for batch in self.batches)

    def only(self, columns: Iterable[int]) -> Samples:
        """Return these signals alone."""
        kept = list(columns)
        return replace(self, batches=tuple({j: batch[j] for j in kept} for batch in self.batches))

    def replaced(self, column: int, values: Sequence[Array]) -> Samples:
        """Return these samples with other values of one signal, given for each batch."""
        return replace(self, batches=tuple(b | {column: v} for b, v in zip(self.batches, values, strict=True)))

    def averaged(self, stride: int) -> Samples:
        """Return the mean of each run of `stride` samples. Filtering all signals alike keeps their relation."""
        if stride == 1:
            return self

        def means(signal: Array) -> Array:
            return signal[: len(signal) // stride * stride].reshape(-1, stride).mean(axis=1)

        return self.of(({j: means(s) for j, s in record.items()} for record in self.records), self.scale, stride)

    def excerpt(self, most: int, sensor: int) -> Samples:
        """Return about `most` samples, in the stretches over which `sensor` moves most."""
        if self.count() <= most:
            return self
        length = min(self.longest, most // 2)
        pieces = [
            {j: signal[start : start + length] for j, signal in record.items()}
            for record in self.records
            for start in range(0, max(_length(record) - length, 0) + 1, length)
        ]
        pieces.sort(key=lambda piece: -float(np.var(piece[sensor])) * _length(piece))
        enough = np.searchsorted(np.cumsum([_length(piece) for piece in pieces]), most) + 1
        return self.of(pieces[:enough], self.scale, self.stride)

    def cut(self, share: float, overlap: int) -> tuple[Samples, Samples]:
        """Return the first `share` of every record, and the rest with `overlap` samples before it."""
        early, late = [], []
        for record in self.records:
            at = round(share * _length(record))
            early.append({j: signal[:at] for j, signal in record.items()})
            late.append({j: signal[max(at - overlap, 0) :] for j, signal in record.items()})
        return self.of(early, self.scale, self.stride), self.of(late, self.scale, self.stride)

    def variogram(self, column: int, lag: int) -> float:
        """Return the mean square change of a signal over `lag` samples."""
        changes = [batch[column][:, lag:] - batch[column][:, :-lag] for batch in self.longer_than(lag)]
        return sum(float(np.vdot(change, change)) for change in changes) / max(self.count(lag), 1)


def _length(signals: Signals) -> int:
    return int(next(iter(signals.values())).shape[-1])


def roughness(records: Sequence[Array]) -> float:
    """Return the standard deviation of the white noise that has these records' median second difference."""
    return float(np.median(np.abs(np.concatenate([np.diff(record, 2) for record in records])))) / _MEDIAN_CURVATURE


def despiked(records: Sequence[Array]) -> tuple[list[Array], int]:
    """Return one sensor's records with each isolated wild reading replaced by the running median, and their number."""
    if not any(np.diff(record, 2).any() for record in records):
        return list(records), 0
    deviation = max(roughness(records), resolution(records) / 2)
    cleaned, count = [], 0
    levels = [_running_median(record, _DROPOUT_WINDOW) for record in records]
    span = _DROPOUT_SPANS * float(np.ptp(np.concatenate(levels)))
    for record, level in zip(records, levels, strict=True):
        median = _running_median(record, _MEDIAN_WINDOW)
        movement = ndimage.maximum_filter1d(np.abs(np.diff(median, prepend=median[0])), 2 * _MEDIAN_WINDOW - 1)
        wild = np.abs(record - median) > np.maximum(_SPIKE_DEVIATIONS * deviation, _SPIKE_STEPS * movement)
        # At either end, a signal that moves fast cannot be told from a spike.
        wild[:2] = wild[-2:] = False
        gross = np.abs(record - level) > max(span, _SPIKE_DEVIATIONS * deviation)
        cleaned.append(np.where(gross, level, np.where(wild, median, record)))
        count += int((wild | gross).sum())
    return cleaned, count


def _running_median(record: Array, window: int) -> Array:
    """Return it with the ends mirrored. They are padded here, as SciPy's own padding is wrong for a short record."""
    return ndimage.median_filter(np.pad(record, window, mode="reflect"), window)[window:-window]


def resolution(records: Sequence[Array]) -> float:
    """Return the usual step of a sensor that often repeats its reading, as a coarse one does, and else 0."""
    steps = np.abs(np.concatenate([np.diff(record) for record in records]))
    moves = steps[steps > 0]
    return float(np.quantile(moves, _STEP_QUANTILE)) if 0 < len(moves) < _COARSE * len(steps) else 0.0


def natural_stride(samples: Samples, sensor: int, inputs: Sequence[int]) -> int:
    """Return over how many samples to average a sensor that takes many to move by more than its noise, or else 1."""
    # Filtered noise takes a few samples to show in full, and a coarse sensor hides what moves it by less than a step.
    settled = samples.variogram(sensor, 2 * _LEAST_STRIDE) < _LEVELLED * samples.variogram(sensor, _LEAST_STRIDE)
    step = resolution([record for batch in samples.batches for record in batch[sensor]])
    noise = max(samples.variogram(sensor, _LEAST_STRIDE if settled else 1), step**2 / 6)
    # A sensor that holds its reading shows nothing faster than its updates, which leave two averages each.
    changes = sum(np.count_nonzero(np.diff(batch[sensor])) for batch in samples.batches)
    held, stride = samples.count() / max(changes, 1) / 2, 1
    while can_average(samples, 2 * stride, inputs):
        moved = samples.variogram(sensor, 2 * stride) - noise
        if moved >= _STRIDE_SHARE * (2 * samples.scale[sensor] ** 2 - noise) or (moved >= noise and 2 * stride > held):
            break
        stride *= 2
    return stride if stride >= _LEAST_STRIDE else 1


def can_average(samples: Samples, stride: int, inputs: Sequence[int]) -> bool:
    """Return whether averaging over `stride` samples leaves enough to fit, and keeps the movement of `inputs`.

    An input that moves faster is either excitation, which averaging would waste, or feedback, which would bias it.
    """
    enough = samples.count() >= _LEAST_AVERAGES * stride and samples.longest >= _LEAST_AVERAGES // 4 * stride
    return enough and all(samples.variogram(j, stride) < _INPUT_SHARE * 2 * samples.scale[j] ** 2 for j in inputs)


def under_feedback(samples: Samples, sensors: Iterable[int], inputs: Sequence[int]) -> bool:
    """Return whether an input answers to a sensor's noise, as a controller's output does.

    It does if their second differences are correlated beyond chance, with the input at the same sample or just after.
    Only their signs count, so that a few steps do not sway it.
    """
    if samples.longest < 2 * _MEDIAN_WINDOW:
        return False
    batches, logged = samples.longer_than(_MEDIAN_WINDOW), samples.batches[0].keys()

    def bends(column: int, late: int) -> Array:
        rows = [np.diff(batch[column], 2)[:, late : batch[column].shape[1] - 4 + late] for batch in batches]
        return np.sign(np.concatenate([row.ravel() for row in rows]))

    noises = [bends(sensor, 0) for sensor in sensors if sensor in logged]
    products = [noise * bends(j, late) for j in inputs if j in logged for late in (0, 2) for noise in noises]
    return any(abs(signs.sum()) > _FEEDBACK * math.sqrt(np.count_nonzero(signs)) for signs in products)


def one_frequency(signal: Array) -> bool:
    """Return whether a signal is nearly a sinusoid. Power at the lowest frequencies is a few slow moves instead."""
    spectrum = np.abs(np.fft.rfft((signal - signal.mean()) * np.hanning(len(signal)))) ** 2
    return bool(
        len(spectrum) > 10 * _LOBE_BINS
        and spectrum.argmax() > _LOBE_BINS // 2
        and most_within(spectrum, _LOBE_BINS) > _ONE_FREQUENCY
    )


def most_within(power: Array, width: int) -> float:
    """Return the largest share of `power` that `width` neighbouring entries hold."""
    total = np.concatenate([[0.0], np.cumsum(power)])
    return float((total[width:] - total[:-width]).max() / max(total[-1], TINY))
