"""Find dead time, by trying one numerator at every lag while the rest of the equation adjusts."""

from __future__ import annotations

import numpy as np

from cascadekit.identification.sensors.equation import Term
from cascadekit.identification.sensors.estimation import Estimate
from cascadekit.numerics.arrays import TINY, Array

# A numerator that the other regressors explain to within this share has nothing of its own to add.
_COLLINEAR = 1e-9


def lag_gains(estimate: Estimate, source: int, count: int, lags: range) -> Array:
    """Return how far −2 log likelihood falls with a numerator of `source` at each lag, against having none.

    It is one Gauss-Newton step from `estimate`, for all lags at once.
    """
    orders, rows, target = estimate.orders, estimate.jacobian, estimate.flat_errors
    for term, own in zip(orders.terms, orders.places[1:-1], strict=True):
        if term.source == source:
            target, rows = target + estimate.coefficients[own] @ rows[own], np.delete(rows, own, axis=0)
    basis = np.linalg.qr(rows.T)[0]
    target = target - basis @ (basis.T @ target)
    shifted = [estimate.lagged(source, lags, power) for power in range(count)]
    explained = [candidates @ basis for candidates in shifted]
    gram = np.empty((len(lags), count, count))
    for i in range(count):
        for j in range(i + 1):
            inner = np.einsum("lt,lt->l", shifted[i], shifted[j]) * (1 + _COLLINEAR * (i == j)) + TINY * (i == j)
            gram[:, i, j] = gram[:, j, i] = inner - np.einsum("lp,lp->l", explained[i], explained[j])
    cross = np.stack([candidates @ target for candidates in shifted], axis=1)
    total = float(target @ target) + TINY
    share = np.einsum("li,li->l", cross, np.linalg.solve(gram, cross[..., None])[..., 0]) / total
    return -estimate.count * np.log(np.clip(1 - share, 1e-16, 1))


def best_term(estimate: Estimate, source: int, count: int, lags: range) -> tuple[Term, float]:
    """Return the numerator at the lag that explains most, and its gain.

    A slow or periodic source fits many lags alike, so a later one must beat the first by more than chance.
    """
    gains = lag_gains(estimate, source, count, lags)
    gains -= 2 * np.log1p(np.arange(len(lags)))
    best = int(gains.argmax())
    return Term(source, lags[best], count), float(gains[best])
