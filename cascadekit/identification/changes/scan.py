"""The test of whether further regressors explain an equation's errors, and the schedules and splits that are tried."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from cascadekit.identification.changes.effects import TIME, Schedule
from cascadekit.identification.sensors.base_row import BaseRow, quotient
from cascadekit.identification.sensors.estimation import COLLINEAR, Estimate, jackknife
from cascadekit.identification.sensors.preparation import Signals
from cascadekit.identification.sensors.residuals import orthonormal
from cascadekit.numerics.arrays import TINY, Array

# The chance that the test of one sensor's equation, or a comparison of its parts, finds a change where there is none.
CHANGE_LEVEL = 0.005
# The numbers of knots that are tried. Each set holds the one before, and the last only refines a course over time:
# by level, so many knots ring about any sharp bend in a curve.
_KNOTS = (2, 3, 5, 9)
# The logged range leaves out this share of the samples at either end, which may be wild or a start from rest.
_END = 0.01
# So many records can each have coefficients of their own. More than that are taken as a course over time.
MOST_RECORDS = 12
# A sudden change is sought at so many times.
SPLITS = 64
# Separate fits are compared at so many frequencies.
_FREQUENCIES = 20


def schedules(variable: int, batches: list[Signals], inputs: Sequence[int], finest: bool) -> Iterator[Schedule]:
    """Yield ever finer schedules, with about as much of the log between any two knots.

    For time, that is as much of the inputs' movement: a stretch at rest shows no plant.
    """
    values = np.concatenate([batch[variable].ravel() for batch in batches])
    weights, order = np.ones(len(values)), np.argsort(values)
    if variable == TIME:
        moves = [
            np.concatenate([np.diff(batch[j], prepend=batch[j][:, :1]).ravel() for batch in batches]) ** 2
            for j in [j for j in inputs if j in batches[0]] or [j for j in batches[0] if j != TIME]
        ]
        weights = np.sum([move / (move.sum() + TINY) for move in moves], axis=0)
        spans = np.array(sorted(pair for batch in batches for pair in batch[TIME][:, [0, -1]].tolist()))
        if 1 < len(spans) <= MOST_RECORDS:
            yield Schedule(TIME, spans.mean(axis=1), np.linspace(0, 1, len(spans)), (spans[1:, 0] + spans[:-1, 1]) / 2)
    below = np.cumsum(weights[order])
    for count in _KNOTS[: None if finest else -1]:
        shares = np.linspace(0, 1, count)
        knots = values[order][np.searchsorted(below, np.interp(shares, [0, 1], [_END, 1 - _END]) * below[-1])]
        if (np.diff(knots) > 0).all():
            yield Schedule(variable, knots, shares)


@dataclass(frozen=True, eq=False)
class Scan:
    """The errors of `estimate`, less what its numerators and the whitened regressors `nuisance` explain.

    Those stand in for the sensor's own past, and the noise model stays as it is. Both hold slowly filtered errors,
    beside which any slow regressor would seem to matter twice as much as it does.
    """

    estimate: Estimate
    nuisance: Array

    @cached_property
    def _explained(self) -> Array:
        estimate = self.estimate
        rows = np.vstack([estimate.jacobian[estimate.orders.order : len(estimate.coefficients)], self.nuisance])
        return np.linalg.qr(rows.T)[0].T

    def _rest(self, rows: Array) -> Array:
        return rows - rows @ self._explained.T @ self._explained

    def test(self, rows: Array) -> tuple[float, float]:
        """Return the p-value of these whitened regressors, and how far they would lower −2 log likelihood.

        It is an F test, but in each direction the variance is at least the `jackknife`'s. So one event, such as an
        unlogged step in the load, shows no change.
        """
        estimate, rest = self.estimate, self._rest(rows / (np.linalg.norm(rows, axis=1, keepdims=True) + TINY))
        values, vectors = np.linalg.eigh(rest @ rest.T)
        basis = (vectors[:, values > COLLINEAR] / np.sqrt(values[values > COLLINEAR])).T @ rest
        if not len(basis):
            return 1.0, 0.0
        pull = basis @ (errors := self._rest(estimate.flat_errors))
        errors, spare = errors - pull @ basis, max(estimate.spare - len(basis), 1)
        variance = float(errors @ errors) / spare + estimate.floor
        spread, directions = jackknife(basis, errors)
        statistic = float(((pull @ directions) ** 2 / np.maximum(spread, variance)).mean())
        gain = estimate.count * math.log1p(float(pull @ pull) / variance / spare)
        return float(special.fdtrc(len(basis), spare, statistic)), gain


def differ(rows: Sequence[BaseRow], sources: Sequence[int]) -> bool:
    """Return whether the responses of separate fits to these sources differ at any frequency, by `CHANGE_LEVEL`.

    Each fit has chosen its own form, for which its variance counts twice.
    """
    angles = np.geomspace(1 / min(row.spare for row in rows), 1, _FREQUENCIES) / rows[0].stride
    fits = []
    for row in rows:
        entries = row.response(angles)
        own, driven = entries[..., :1], entries[..., 1:] @ np.equal.outer(row.signals[1:], sources)
        fits.append(quotient(driven, own))
    pairs = itertools.combinations(fits, 2)
    scores = np.array([np.abs(a - b) / np.sqrt(2 * (v + w) + TINY) for (a, v), (b, w) in pairs])
    return bool(2 * special.ndtr(-np.nan_to_num(scores).max()) * scores.size < CHANGE_LEVEL)


def sudden_change(estimate: Estimate) -> float:
    """Return the time at which the coefficients most likely jump: where Chow's statistic peaks (Quandt, 1960)."""
    lead = estimate.orders.noise_order
    batches = estimate.samples.longer_than(estimate.first)
    times = np.concatenate([np.pad(b[TIME][:, estimate.first :], [(0, 0), (lead, 0)], "edge").ravel() for b in batches])
    basis, errors = orthonormal(estimate.jacobian[: len(estimate.coefficients)]), estimate.flat_errors
    blocks = np.array_split(np.argsort(times), SPLITS)[:-1]
    pulls = np.cumsum([basis[:, block] @ errors[block] for block in blocks], axis=0)
    early = np.cumsum([basis[:, block] @ basis[:, block].T for block in blocks], axis=0)
    scaled = np.linalg.solve(early - early @ early + np.eye(len(basis)) / SPLITS**2, pulls[..., None])[..., 0]
    return float(times[blocks[int((pulls * scaled).sum(axis=1).argmax())][-1]])
