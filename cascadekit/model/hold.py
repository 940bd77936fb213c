"""The exact response, between samples, of continuous stages with dead time to signals that are held."""

from __future__ import annotations

import math

import numpy as np
from scipy import linalg

from cascadekit.model.signal_sums import Lag, Sum, coefficients, combined, delayed, present, product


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
