"""What a fit says of the measured disturbances: which explain nothing, and which an input follows too closely."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import signal

from cascadekit.findings import Finding
from cascadekit.identification.sensors.model import SensorModel
from cascadekit.identification.sensors.preparation import Samples, roughness
from cascadekit.identification.sensors.tasks import MOST_LAG
from cascadekit.model.names import listing
from cascadekit.numerics.arrays import TINY, Array

# An input follows the disturbances if they explain this share of its variance. Below it, they widen the error of its
# gain by less than half.
FOLLOWS = 0.5
# The effect of its own movement must then be so many standard errors, as any clear effect is.
CLEAR = 4.5
# It may follow them through lags of so many samples, of which a short log is tried with the shorter ones.
_LAGS, _SAMPLES_EACH = (1, 3, 10, 30, 100, 300), 10


def findings(model: SensorModel) -> list[Finding]:
    """Return the findings about the disturbances."""
    measured = model.plant.signals.disturbances
    if not measured or not model.equations:
        return []
    used = {term.source for equation in model.equations.values() for term in equation.orders.terms}
    used |= {j for stage in model.plant.stages if stage.subsystem.known for j in stage.columns.tolist()}
    found = [finding for j in model.inputs if (finding := _confounded(model, j))]
    return found or unused([model.name(j) for j in measured if j not in used])


def unused(names: Sequence[str]) -> list[Finding]:
    """Return the note that these disturbances were dropped, if there are any."""
    text = (
        f"The log shows no effect of the disturbance {listing(names)}, so the fit and the controller leave it out. "
        "If it does matter, use a log in which it moves more."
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


def _confounded(model: SensorModel, column: int) -> Finding | None:
    """Test, by the likelihood ratio, that a sensor answers to the part of an input that follows no disturbance."""
    heard = [(stage, j) for stage in model.unknown if column in stage.columns for j in stage.own]
    moving = sorted({d for _, j in heard for d in model.estimates[j].task.disturbances})
    if not moving:
        return None
    following, share = _following(model.samples, column, moving)
    if share < FOLLOWS:
        return None
    for _, sensor in heard:
        found = model.estimates[sensor]
        worse = found.on(found.logged.replaced(column, following)).variance / found.on(found.logged).variance
        if found.equation.samples * np.log(worse) > CLEAR**2:
            return None
    shares = {model.name(j): _following(model.samples, column, [j])[1] for j in moving}
    culprits = [name for name, part in shares.items() if part >= FOLLOWS] or list(shares)
    return confounded(model.name(column), culprits, heard[0][0].name)


def _following(samples: Samples, column: int, disturbances: Sequence[int]) -> tuple[list[Array], float]:
    """Return, for each batch, what the disturbances explain of an input, and its share of the variance."""
    lags = _LAGS[: max(samples.count() // _SAMPLES_EACH // len(disturbances) - 3, 0)]
    delays = {j: _delay(samples.batches[0][column], samples.batches[0][j]) for j in disturbances}
    regressors = []
    for batch in samples.batches:
        rows = [np.ones_like(batch[column])]
        for j, delay in delays.items():
            late = np.pad(batch[j], [(0, 0), (delay, 0)], mode="edge")[:, : batch[j].shape[1]]
            keeps = np.exp(-1 / np.array(lags, float))
            rows += [batch[j], late, np.pad(late, [(0, 0), (1, 0)], mode="edge")[:, :-1]]
            rows += [late[:, :1] + signal.lfilter([1 - keep], [1, -keep], late - late[:, :1]) for keep in keeps]
        regressors.append(
            np.stack(rows, axis=2) / np.r_[1, np.repeat([samples.scale[j] for j in delays], 3 + len(lags))]
        )
    target = np.concatenate([batch[column].ravel() for batch in samples.batches])
    table = np.vstack([rows.reshape(-1, rows.shape[2]) for rows in regressors])
    weights = np.linalg.lstsq(table, target)[0]
    return [rows @ weights for rows in regressors], 1 - float(np.var(target - table @ weights) / (target.var() + TINY))


def _delay(follower: Array, leader: Array) -> int:
    """Return the lag at which the changes of two signals, each records × samples, are most alike."""
    alike = signal.fftconvolve(np.diff(follower), np.diff(leader)[:, ::-1], axes=1).sum(axis=0)
    return int(np.abs(alike[len(alike) // 2 :][: min(MOST_LAG, len(alike) // 6) + 1]).argmax())
