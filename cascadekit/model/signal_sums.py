"""Weighted sums of present and past signals: the delay lines that hold the past, and their course between samples."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from typing import TypeAlias, TypeVar

import numpy as np
from scipy import linalg

from cascadekit.model.names import numbered
from cascadekit.numerics.arrays import RANK_TOLERANCE, Array

# In samples. Exact, so that dead times which add up to whole samples are seen to.
Lag: TypeAlias = int | Fraction
# The weight of each signal, taken so long ago.
Sum: TypeAlias = dict[tuple[str, Lag], float]
Key = TypeVar("Key")


def present(signals: Iterable[str]) -> list[Sum]:
    """Return each signal as it is now."""
    return [{(signal, 0): 1.0} for signal in signals]


def delayed(terms: Sum, lag: Lag) -> Sum:
    """Return the sum as it was `lag` samples ago."""
    return {(signal, own + lag): weight for (signal, own), weight in terms.items()}


def combined(weights: Iterable[float], sums: Iterable[dict[Key, float]]) -> dict[Key, float]:
    """Return Σ weight · sum."""
    total: dict[Key, float] = {}
    for weight, terms in zip(weights, sums, strict=True):
        for key, value in terms.items():
            total[key] = total.get(key, 0.0) + weight * value
    return {key: value for key, value in total.items() if value}


def product(matrix: Array, sums: Sequence[dict[Key, float]]) -> list[dict[Key, float]]:
    """Return matrix · sums."""
    return [combined(row[row != 0].tolist(), (sums[j] for j in row.nonzero()[0].tolist())) for row in matrix]


def substituted(terms: Sum, meaning: Callable[[str, Lag], Sum | None]) -> Sum:
    """Return the sum with each signal replaced by its meaning, where it has one."""
    meanings = ({key: 1.0} if (found := meaning(*key)) is None else found for key in terms)
    return combined(terms.values(), meanings)


def coefficients(sums: Sequence[Sum], keys: Sequence[tuple[str, Lag]]) -> Array:
    """Return the matrix with a row for each sum and a column for each key."""
    return np.reshape([[terms.get(key, 0.0) for key in keys] for terms in sums], (len(sums), len(keys)))


def delay_line(sums: Sequence[Sum], prefix: str) -> tuple[list[Sum], dict[str, Sum]]:
    """Return `sums` with new states in place of past signals, and the next value of each of those states.

    The lags are whole samples. The line holds past signals or future contributions to the sums, whichever are fewer.
    """
    signals = list(dict.fromkeys(signal for terms in sums for signal, lag in terms if lag))
    lags = sorted({int(lag) for terms in sums for _, lag in terms if lag})
    if not lags:
        return list(sums), {}
    blocks = {lag: coefficients(sums, [(signal, lag) for signal in signals]) for lag in lags}
    a, b, c = _shift_register(blocks)
    dual = _shift_register({lag: block.T for lag, block in blocks.items()})
    if len(dual[0]) < len(a):
        a, c, b = (matrix.T for matrix in dual)
    names = numbered(prefix, len(a))
    now = [{key: weight for key, weight in terms.items() if not key[1]} for terms in sums]
    results = [terms | past for terms, past in zip(now, product(c, present(names)), strict=True)]
    return results, dict(zip(names, product(np.hstack([a, b]), present([*names, *signals])), strict=True))


def _shift_register(blocks: dict[int, Array]) -> tuple[Array, Array, Array]:
    """Return A, B and C of Σ blocks[lag] z^−lag. Each step holds only what its lag and the longer ones need."""
    rows = np.vstack(list(blocks.values()))
    rows = rows[rows.any(axis=1)]
    unit = np.abs(rows / np.abs(rows).max(axis=1, keepdims=True)).max(axis=0)
    unit[unit == 0] = 1.0
    basis, shifts, taps = np.eye(len(unit)), [], []
    for lag in range(1, max(blocks) + 1):
        shifts.append(np.eye(len(basis)))
        if lag == 1 or lag - 1 in blocks:
            needed = _row_space(np.vstack([block for later, block in blocks.items() if later >= lag]) / unit)
            basis, shifts[-1] = needed, needed @ basis.T
        taps.append(blocks.get(lag, 0 * blocks[max(blocks)]) / unit @ basis.T)
    b, a = np.hsplit(linalg.block_diag(*shifts, np.zeros((0, len(basis)))), [len(unit)])
    return a, b * unit, np.hstack(taps)


def _row_space(matrix: Array) -> Array:
    """Return orthonormal rows that span those of `matrix`: rows of the identity, if no fewer will do."""
    rows, used = matrix[matrix.any(axis=1)], matrix.any(axis=0)
    _, values, right = np.linalg.svd(rows / np.linalg.norm(rows, axis=1, keepdims=True), full_matrices=False)
    rank = int((values > RANK_TOLERANCE).sum())
    return np.eye(matrix.shape[1])[used] if rank == used.sum() else right[:rank] * used


class ZeroOrderHold:
    """Continuous states in an acyclic network. Any signal that is not one of them is constant between samples.

    Time is counted in samples. A state, together with all that drives it, each taken as long ago as the dead time
    between them, obeys an ordinary differential equation. As there is no cycle, there are finitely many of those.
    """

    def __init__(self) -> None:
        self._rates: dict[str, Sum] = {}
        self._stage_of: dict[str, tuple[str, ...]] = {}
        self._held: dict[str, Sum] = {}
        self._advanced: dict[tuple[str, Lag], Sum] = {}

    def add(self, states: tuple[str, ...], rates: list[Sum]) -> None:
        """Add the states of one stage, with their derivatives."""
        self._rates |= zip(states, rates, strict=True)
        self._stage_of |= dict.fromkeys(states, states)

    def define(self, signal: str, samples: Sum) -> None:
        """Add a held signal, whose samples are a sum of those of others."""
        self._held[signal] = samples

    def value(self, signal: str, lag: Lag) -> Sum:
        """Return a signal as it was `lag` samples ago, in terms of the samples up to then."""
        whole = math.ceil(lag)
        if signal in self._rates and whole != lag:
            return delayed(self.after(signal, whole - lag), whole)
        return delayed(self._held.get(signal, {(signal, 0): 1.0}), whole)

    def after(self, state: str, time: Lag) -> Sum:
        """Return a state at `time`, at most one sample from now, in terms of the samples up to now."""
        if (state, time) not in self._advanced:
            states = self._stage_of[state]
            self._advanced |= zip(((name, time) for name in states), self._advance(states, time), strict=True)
        return self._advanced[state, time]

    def _advance(self, states: tuple[str, ...], time: Lag) -> list[Sum]:
        keys: list[tuple[str, Lag]] = [key for terms in present(states) for key in terms]
        rates, seen = [], set(keys)
        for signal, lag in keys:  # The list grows until it holds all that drives the stage.
            rates.append(delayed(self._rates.get(signal, {}), lag))
            keys += [key for key in rates[-1] if key not in seen]
            seen.update(rates[-1])
        generator = coefficients(rates, keys)
        weights = [linalg.expm(generator * float(time))[: len(states)]]
        causes = [self.value(*key) for key in keys]
        for place, (signal, lag) in enumerate(keys):
            # A held signal that arrives late by a fraction of a sample steps to its next value at that time.
            if signal not in self._rates and 0 < (step := lag % 1) < time:
                weights.append(linalg.expm(generator * float(time - step))[: len(states), [place]])
                causes.append(combined([1.0, -1.0], [self.value(signal, lag - 1), causes[place]]))
        return product(np.hstack(weights), causes)
