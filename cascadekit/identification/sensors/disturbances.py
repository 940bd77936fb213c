"""What a fit says of the measured disturbances: which explain nothing, and which an input follows too closely."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import signal

from cascadekit.findings import Finding
from cascadekit.identification.sensors.base import BaseEstimate
from cascadekit.identification.sensors.model import SensorModel
from cascadekit.identification.sensors.preparation import Samples, roughness, under_feedback
from cascadekit.identification.sensors.tasks import MOST_LAG, REACH_PART
from cascadekit.numerics.arrays import TINY, Array
from cascadekit.text import listing

# An input is collinear with the disturbances if they explain this share of its variance: an inflation factor of 10.
_COLLINEAR = 0.9
# The effect of its own movement must then be so many standard errors. With less, the form of the equation has more say
# in the gain than the log has.
_OWN = 10.0
# A controller, and a disturbance's Hankel matrix, span so many samples. The third direction of that matrix must have
# this share of the power of the first.
_ROWS, _THIRD = 6, 2e-3
# It may follow each through any filter of so many taps and then so many lags, given so many samples for each of them.
_TAPS, _LAGS, _SAMPLES_EACH = 40, 12, 10


def findings(model: SensorModel) -> list[Finding]:
    """Return the findings about the disturbances."""
    measured = model.plant.signals.disturbances
    if not measured or not model.equations:
        return []
    used = {term.source for equation in model.equations.values() for term in equation.orders.terms}
    used |= {j for stage in model.plant.stages if stage.subsystem.known for j in stage.columns.tolist()}
    found = [finding for j in model.inputs if (finding := _confounded(model, j))]
    if found:
        return found
    if narrow := [model.name(j) for j in measured if not exciting(model, j)]:
        text = (
            f"The disturbance {listing(narrow)} is little more than a ramp or one sine, so its gain, lags and dead "
            "time are only one of many that fit, and it is not fed forward. Use a log in which it moves less evenly."
        )
        found.append(Finding.of("narrow-disturbance", text))
    return found + unused([model.name(j) for j in measured if j not in used])


def unused(names: Sequence[str]) -> list[Finding]:
    """Return the note that these disturbances were dropped, if there are any."""
    text = (
        f"The log shows no effect of the disturbance {listing(names)} beyond what the other signals explain, so the "
        "fit and the controller leave it out. If it does matter, use a log in which it moves on its own."
    )
    return [Finding.of("unused-disturbance", text)] if names else []


def confounded(name: str, followed: Sequence[str], stage: str | None = None) -> Finding:
    """Return the finding that the effect of the input `name` cannot be told from that of these disturbances."""
    text = (
        f"The input {name!r} follows the disturbance {listing(followed)} so closely that the log cannot tell their "
        f"effects apart. Add steps of its own to {name!r}, or switch off what makes it follow, and record again."
    )
    return Finding.of("confounded", text, stage)


def sensor_noise(model: SensorModel) -> Array:
    """Return the standard deviation of the noise in each disturbance's reading.

    That is its roughness, unless a sensor follows that: noise would pass through the path into the equation's errors.
    """
    found, angles = [], np.geomspace(0.01, np.pi, 40)
    for j in model.plant.signals.disturbances:
        records = [record[j] for record in model.samples.records]
        most = [roughness(records) if records else 0.0]
        for equation in model.equations.values():
            numerators, delay = equation.response(angles, equation.coefficients)[1], np.exp(-1j * angles)
            noise = equation.deviation * np.polyval(equation.moving_average[::-1], delay) / (1 - equation.drift * delay)
            paths = (b for term, b in zip(equation.orders.terms, numerators, strict=True) if term.source == j)
            most += [1 / np.abs(path / noise).max() for path in paths if equation.stride == 1]
        found.append(min(most))
    return np.array(found)


def exciting(model: SensorModel, column: int) -> bool:
    """Return whether a disturbance is more than a ramp or one sine, which fit any lag and dead time alike.

    Their Hankel matrix has rank 2, above the floor that noise sets. A path that was given needs no excitation.
    """
    if all(term.source != column for equation in model.equations.values() for term in equation.orders.terms):
        return True
    spacing = max(model.samples.batches[0][column].shape[1] // (4 * _ROWS), 1)
    batches = model.samples.longer_than(_ROWS * spacing)
    rows = np.vstack([_windows(batch[column], _ROWS * spacing)[:, ::spacing] for batch in batches])
    power = np.linalg.eigvalsh(np.cov(rows.T))
    return bool(power[-3] - power[0] > _THIRD * power[-1])


def _windows(records: Array, length: int) -> Array:
    return sliding_window_view(records, length, axis=1).reshape(-1, length)


def _confounded(model: SensorModel, column: int) -> Finding | None:
    """Return the finding that an input has too little movement of its own, beside what follows the disturbances."""
    heard = [(stage, j) for stage in model.unknown if column in stage.columns for j in stage.own]
    moving = sorted({d for _, j in heard for d in model.estimates[j].task.disturbances})
    if not moving:
        return None
    # The start of a record may follow what the disturbances did before it, so it is also tried without.
    tries = [_following(model.samples, column, moving, skipped) for skipped in (0.0, 1 / REACH_PART)]
    share = max(part for _, part in tries)
    close = (following for following, part in tries if part >= _COLLINEAR)
    hidden = (all(_evidence(model.estimates[j], column, following) < _OWN**2 for _, j in heard) for following in close)
    if not (share > 1 - _COLLINEAR and _controlled(model, column, moving)) and not any(hidden):
        return None
    shares = {model.name(j): _following(model.samples, column, [j])[1] for j in moving}
    culprits = [name for name, part in shares.items() if part >= share / 2] or list(shares)
    return confounded(model.name(column), culprits, heard[0][0].name)


def _evidence(found: BaseEstimate, column: int, following: list[Array]) -> float:
    """Return how far −2 log likelihood rises where an input is replaced by its part that follows the disturbances."""
    worse = found.on(found.logged.replaced(column, following)).variance / found.on(found.logged).variance
    return found.equation.samples * math.log(worse)


def _controlled(model: SensorModel, column: int, disturbances: Sequence[int]) -> bool:
    """Return whether an input is a controller's answer to the sensors and the disturbances, and nothing else."""
    samples, heard = model.samples, [column, *model.estimates, *disturbances]
    if samples.count(_ROWS) < _SAMPLES_EACH * _ROWS * len(heard) or not under_feedback(
        samples, model.sensors, [column]
    ):
        return False
    batches = samples.longer_than(_ROWS)
    table = np.hstack([np.vstack([_windows(b[j], _ROWS)[:, ::-1] / samples.scale[j] for b in batches]) for j in heard])
    table -= table.mean(axis=0)
    own = table[:, 0] - table[:, 1:] @ np.linalg.lstsq(table[:, 1:], table[:, 0])[0]
    return bool(own.std() * samples.scale[column] < roughness([record[column] for record in samples.records]) / _OWN)


def _following(
    samples: Samples, column: int, disturbances: Sequence[int], skipped: float = 0.0
) -> tuple[list[Array], float]:
    """Return, for each batch, what the disturbances explain of an input, and its share of the variance.

    Over the `skipped` share at the start of each record, the input is kept as it is.
    """
    room = samples.count() // _SAMPLES_EACH // len(disturbances)
    lags = np.geomspace(1, samples.longest / 4, np.clip(room // 4, 1, _LAGS))
    regressors = [[np.ones_like(batch[column])] for batch in samples.batches]
    for j in disturbances:
        taps = int(np.clip(room - len(lags), 1, _TAPS))
        first = max(_delay(samples.batches[0][column], samples.batches[0][j]) - taps // 2, 0)
        for batch, rows in zip(samples.batches, regressors, strict=True):
            padded = np.pad(batch[j] / samples.scale[j], [(0, 0), (first + taps, 0)], mode="edge")
            rows += [padded[:, shift : shift + batch[j].shape[1]] for shift in {*range(1, taps + 1), first + taps}]
            start, late = padded[:, :1], padded[:, : batch[j].shape[1]]
            rows += [start + signal.lfilter([1 - keep], [1, -keep], late - start) for keep in np.exp(-1 / lags)]
    inputs = [batch[column].copy() for batch in samples.batches]
    fitted = [values[:, int(skipped * values.shape[1]) :] for values in inputs]
    tables = [np.stack(rows, axis=2)[:, -part.shape[1] :] for rows, part in zip(regressors, fitted, strict=True)]
    table = np.vstack([rows.reshape(-1, rows.shape[2]) for rows in tables])
    target = np.concatenate([part.ravel() for part in fitted])
    weights = np.linalg.lstsq(table, target)[0]
    for part, own in zip(fitted, tables, strict=True):
        part[:] = own @ weights
    # An input that makes its one move at the start follows nothing.
    return inputs, float(np.var(table @ weights) / max(target.var(), samples.scale[column] ** 2 / 2, TINY))


def _delay(follower: Array, leader: Array) -> int:
    """Return the lag at which the changes of two signals, each records × samples, are most alike."""
    alike = signal.fftconvolve(np.diff(follower), np.diff(leader)[:, ::-1], axes=1).sum(axis=0)
    return int(np.abs(alike[len(alike) // 2 :][: min(MOST_LAG, len(alike) // 6) + 1]).argmax())
