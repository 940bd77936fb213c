"""Find dead time, by trying one numerator at every lag while the rest of the equation adjusts."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cascadekit.identification.sensors.equation import Term
from cascadekit.identification.sensors.estimation import Estimate, differences, flat
from cascadekit.numerics.arrays import TINY, Array

# A numerator that the other regressors explain to within this share has nothing of its own to add.
_COLLINEAR = 1e-9


def lag_gains(estimate: Estimate, source: int, count: int, lags: range) -> Array:
    """Return how far −2 log likelihood falls with a numerator of `source` at each lag, against having none.

    It is one Gauss-Newton step from `estimate`, for all lags at once.
    """
    orders, rows, target = estimate.orders, estimate.jacobian, estimate.flat_errors
    edges = np.cumsum([orders.order, *(term.size for term in orders.terms)])
    for term, start in zip(orders.terms, edges, strict=False):
        if term.source == source:
            own = np.arange(start, start + term.size)
            target, rows = target + estimate.coefficients[own] @ rows[own], np.delete(rows, own, axis=0)
    basis = np.linalg.qr(rows.T)[0]
    target = target - basis @ (basis.T @ target)
    shifted = [_shifted(estimate, source, power, count, lags) for power in range(count)]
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


def _shifted(estimate: Estimate, source: int, power: int, count: int, lags: range) -> Array:
    """Return the whitened ∇^power of `source` at each lag, in rows that line up with the Jacobian's."""
    batches = []
    for batch, whiten in zip(estimate.samples.longer_than(estimate.first), estimate.whiteners, strict=True):
        signal = differences(batch[source], estimate.first - 1 - lags[-1], 0, count)[power]
        windows = sliding_window_view(signal, batch[source].shape[1] - estimate.first + 1, axis=1)
        batches.append(whiten(windows[:, len(lags) - 1 :: -1].transpose(1, 0, 2)))
    return flat(batches)


def best_term(estimate: Estimate, source: int, count: int, lags: range) -> tuple[Term, float]:
    """Return the numerator at the lag that explains most, and its gain.

    A slow or periodic source fits many lags alike, so a later one must beat the first by more than chance.
    """
    gains = lag_gains(estimate, source, count, lags)
    gains -= 2 * np.log1p(np.arange(len(lags)))
    best = int(gains.argmax())
    return Term(source, lags[best], count), float(gains[best])
