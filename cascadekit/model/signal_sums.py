"""Weighted sums of present and past signals, and the delay lines that hold the past ones."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from typing import TypeAlias

import numpy as np

from cascadekit.numerics.arrays import RANK_TOLERANCE, Array

# In samples. Exact, so that dead times which add up to whole samples are seen to.
Lag: TypeAlias = int | Fraction
# The weight of each signal, taken so long ago.
Sum: TypeAlias = dict[tuple[str, Lag], float]


def present(signals: Iterable[str]) -> list[Sum]:
    """Return each signal as it is now."""
    return [{(signal, 0): 1.0} for signal in signals]


def delayed(terms: Sum, lag: Lag) -> Sum:
    """Return the sum as it was `lag` samples ago."""
    return {(signal, own + lag): weight for (signal, own), weight in terms.items()}


def combined(weights: Iterable[float], sums: Iterable[Sum]) -> Sum:
    """Return Σ weight · sum."""
    total: Sum = {}
    for weight, terms in zip(weights, sums, strict=True):
        for key, value in terms.items() if weight else ():
            total[key] = total.get(key, 0.0) + weight * value
    return {key: value for key, value in total.items() if value}


def product(matrix: Array, sums: Sequence[Sum]) -> list[Sum]:
    """Return matrix · sums."""
    return [combined(row, sums) for row in matrix.tolist()]


def substituted(terms: Sum, meaning: Callable[[str, Lag], Sum | None]) -> Sum:
    """Return the sum with each signal replaced by its meaning, where it has one."""
    meanings = ({key: 1.0} if (found := meaning(*key)) is None else found for key in terms)
    return combined(terms.values(), meanings)


def coefficients(sums: Sequence[Sum], keys: Sequence[tuple[str, Lag]]) -> Array:
    """Return the matrix with a row for each sum and a column for each key."""
    return np.reshape([[terms.get(key, 0.0) for key in keys] for terms in sums], (len(sums), len(keys)))


def delay_line(sums: Sequence[Sum], prefix: str) -> tuple[list[Sum], dict[str, Sum]]:
    """Return `sums` with new states in place of past signals, and the next value of each of those states.

    The lags are whole samples. For each, the line holds only the combinations that it and longer lags need.
    """
    signals = list(dict.fromkeys(signal for terms in sums for signal, lag in terms if lag))
    lags = {int(lag) for terms in sums for _, lag in terms if lag}
    blocks = {lag: coefficients(sums, [(signal, lag) for signal in signals]) for lag in lags}
    results = [{key: weight for key, weight in terms.items() if not key[1]} for terms in sums]
    if not lags:
        return results, {}
    rows = np.vstack(list(blocks.values()))
    rows = rows[rows.any(axis=1)]
    unit = np.abs(rows / np.abs(rows).max(axis=1, keepdims=True)).max(axis=0)
    line: dict[str, Sum] = {}
    basis, held = np.eye(len(signals)), product(np.diag(unit), present(signals))
    for lag in range(1, max(lags) + 1):
        if lag == 1 or lag - 1 in lags:
            needed = _row_space(np.vstack([block for later, block in blocks.items() if later >= lag]) / unit)
            basis, held = needed, product(needed @ basis.T, held)
        names = [f"{prefix}[{len(line) + index}]" for index in range(len(held))]
        line |= zip(names, held, strict=True)
        held = present(names)
        if lag in lags:
            pairs = zip(results, product(blocks[lag] / unit @ basis.T, held), strict=True)
            results = [terms | more for terms, more in pairs]
    return results, line


def _row_space(matrix: Array) -> Array:
    """Return orthonormal rows that span those of `matrix`: rows of the identity, if no fewer will do."""
    rows, used = matrix[matrix.any(axis=1)], matrix.any(axis=0)
    _, values, right = np.linalg.svd(rows / np.linalg.norm(rows, axis=1, keepdims=True), full_matrices=False)
    rank = int((values > RANK_TOLERANCE).sum())
    return np.eye(matrix.shape[1])[used] if rank == used.sum() else right[:rank] * used
