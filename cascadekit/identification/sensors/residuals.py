"""Tests of what a fitted equation assumes about its prediction errors."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from cascadekit.identification.sensors.equation import Term
from cascadekit.identification.sensors.estimation import BLOCKS, COLLINEAR, Estimate
from cascadekit.numerics.arrays import Array

# A test fails where its p-value is below this.
LEVEL = 0.002
# Whiteness is tested up to this lag.
_WHITE_LAGS = 20
# A source is tried at lags up to the first of these, or at as few as the second beyond the equation's own where the
# table of candidates would have more entries than the third.
_MOST_LAG, _LEAST_BEYOND, _MOST_ENTRIES = 256, 12, 2_000_000


@dataclass(frozen=True, eq=False)
class Residuals:
    """The prediction errors of `estimate`. Each test gives a p-value."""

    estimate: Estimate

    @cached_property
    def innovations(self) -> list[Array]:
        """The errors of each batch, as records × samples."""
        return [errors[:, self.estimate.orders.noise_order :] for errors in self.estimate.errors]

    @cached_property
    def whiteness(self) -> float:
        """Box and Pierce's test, with each lag's variance taken from the errors, whose size may vary."""
        lags = range(1, min(_WHITE_LAGS, max(self.estimate.count // 5, 1), self.innovations[0].shape[1] - 1) + 1)
        total = 0.0
        for lag in lags:
            products = np.concatenate([(e[:, lag:] * e[:, :-lag]).ravel() for e in self.innovations])
            total += products.sum() ** 2 / (products @ products + len(products) * self.estimate.floor**2)
        return float(special.chdtrc(len(lags), total)) if lags else 1.0

    @cached_property
    def autocorrelation(self) -> tuple[float, float]:
        """The correlation of each error with the next, and its standard error."""
        products = np.concatenate([(errors[:, 1:] * errors[:, :-1]).ravel() for errors in self.innovations])
        count = max(len(products), 1)
        return float(products.sum()) / count / self.estimate.error_variance, 1 / math.sqrt(count)

    @cached_property
    def tails(self) -> float:
        """The test of the kurtosis against that of a normal distribution."""
        squares = np.concatenate([errors.ravel() for errors in self.innovations]) ** 2
        excess = np.mean(squares**2) / (squares.mean() + self.estimate.floor) ** 2 - 3
        return float(special.ndtr(-excess / math.sqrt(24 / len(squares))))

    @cached_property
    def _explained(self) -> Array:
        return orthonormal(self.estimate.jacobian)

    def dependence(self, earliest: dict[int, int]) -> tuple[float, Term | None]:
        """Test each source at each lag from its `earliest` on. Also return the numerator that would explain most."""
        estimate, basis = self.estimate, self._explained
        errors = estimate.flat_errors - estimate.flat_errors @ basis.T @ basis
        most = min(_MOST_LAG, max(_MOST_ENTRIES // len(errors), estimate.orders.memory + _LEAST_BEYOND))
        most = min(most, max(estimate.samples.longest // 4, estimate.orders.memory + 1))
        starts = np.linspace(0, len(errors), min(BLOCKS, len(errors)), endpoint=False).astype(int)
        largest, term, tried = 0.0, None, 0
        for source, first in earliest.items():
            rows = estimate.lagged(source, range(first, max(most, first) + 1))
            whole = np.einsum("lt,lt->l", rows, rows)
            rows -= rows @ basis.T @ basis
            power = np.einsum("lt,lt->l", rows, rows)
            fresh = np.flatnonzero(power > COLLINEAR * whole)
            rows = rows[fresh] / np.sqrt(power[fresh])[:, None]
            effects = rows @ errors
            blocks = np.add.reduceat(rows * (errors - effects[:, None] * rows), starts, axis=1)
            left = np.maximum(self.estimate.error_variance - effects**2 / self.estimate.spare, self.estimate.floor)
            scores = np.abs(effects) / np.sqrt(np.maximum((blocks**2).sum(axis=1), left))
            tried += len(scores)
            if scores.max(initial=0.0) > largest:
                largest, term = float(scores.max()), Term(source, first + int(fresh[scores.argmax()]), 1)
        return min(2 * max(tried, 1) * float(special.stdtr(self.estimate.spare, -largest)), 1.0), term


def _whitening(rows: Array) -> Array:
    """Return the matrix that turns `rows` into an orthonormal basis of what they span."""
    size = np.linalg.norm(rows, axis=1) + 1e-150
    values, vectors = np.linalg.eigh(rows @ rows.T / size / size[:, None])
    kept = values > COLLINEAR
    return (vectors[:, kept] / np.sqrt(values[kept])).T / size


def orthonormal(rows: Array) -> Array:
    """Return an orthonormal basis of what `rows` span."""
    return _whitening(rows) @ rows
