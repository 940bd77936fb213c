"""The posterior of a process model, as the plants that fit and the certificate take it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cascadekit.identification.assumption import Assumption
from cascadekit.identification.process import posterior
from cascadekit.identification.process.equations import stacked
from cascadekit.identification.process.likelihood import ProcessModel
from cascadekit.identification.sensors.base_row import WHITE, BaseRow
from cascadekit.identification.sensors.equation import Equation, difference
from cascadekit.numerics.arrays import Array

# So many of the draws give the certificate their scatter, which is then known to a tenth.
_DIRECTIONS = 56
# A slow lag is left open where its rate scatters by more than this share of itself.
_OPEN = 0.2


@dataclass(frozen=True, eq=False)
class PosteriorRow(BaseRow):
    """The row of a process `model`, whose draws are a `pool` from its posterior.

    Attributes:
        best: the equation of that model in its own form.
        wide: the same, in a form that holds all the draws.
        rates: draws × paths; of each slow lag.
    """

    model: ProcessModel
    best: Equation
    wide: Equation
    pool: Array
    rates: Array

    @classmethod
    def of(cls, model: ProcessModel, best: Equation) -> Self:
        """Sample the posterior about `model`."""
        draws = posterior.sample(model)
        centre = [
            replace(path, held=wide.held, lags=(*path.lags, 0.0), zero=(*path.zero, 0.0)[: len(wide.zero)])
            for path, wide in zip(model.paths, draws[0][0], strict=True)
        ]
        orders, stack = stacked([(centre, model.gains), *draws])
        equation = replace(
            best, orders=orders, coefficients=stack[0], covariance_root=(stack[1:] - stack[0]) / math.sqrt(len(draws))
        )
        rates = np.array([[path.ordered().rate for path in paths] for paths, _ in draws])
        return cls(model, best, equation, stack[1:], rates)

    def draws(self, rng: np.random.Generator, count: int) -> Array:
        return self.pool[np.resize(rng.permutation(len(self.pool)), count)]

    @property
    def equation(self) -> Equation:
        return self.wide

    @property
    def _own_directions(self) -> int:
        return _DIRECTIONS

    @property
    def signals(self) -> list[int]:
        """The sensor, and then the source of each path."""
        return [self.best.sensor, *(path.source for path in self.model.paths)]

    def _entries(self, angles: Array) -> Array:
        """Each draw is written over the best model's denominator, so that lags which trade places are no error.

        Only a slow lag that the log leaves open is its own, as its steady gain has no bound.
        """
        chosen = np.linspace(0, len(self.pool) - 1, _DIRECTIONS).astype(int)
        own, numerators = self.best.response(angles, self.best.coefficients)
        wide, terms = self.equation.response(angles, self.pool[chosen])
        step, common = difference(angles, self.stride), own * np.ones((_DIRECTIONS, 1))
        for path, rates in zip(self.model.paths, self.rates[chosen].T, strict=True):
            if rates.std() > _OPEN * path.rate:
                common = common * (step + rates[:, None] * (1 - step)) / (step + path.rate * (1 - step))
        sources = [term.source for term in self.equation.orders.terms]
        paths = (
            sum(b for b, own_source in zip(terms, sources, strict=True) if own_source == j) for j in self.signals[1:]
        )
        row, drawn = (
            np.array([own, *(-b for b in numerators)]),
            np.array([common, *(-b / wide * common for b in paths)]),
        )
        errors = (drawn - row[:, None]) / math.sqrt(_DIRECTIONS)
        return np.hstack([row[:, None], errors]).T

    @property
    def spare(self) -> int:
        return max(len(self.model.errors) - self.model.size, 1)

    @property
    def innovations(self) -> list[Array]:
        """The whitened errors of each record."""
        return [self.best.deviation * errors[None] for errors in self.model.log.restored(self.model.innovations)]

    @property
    def verdicts(self) -> list[Assumption]:
        """What the model takes for granted."""
        found = [
            Assumption("the plant is a few lags and a dead time, as so few moves can show no more", "not tested"),
            Assumption.tested(WHITE, bool(self.model.noise.drifts), "the region is wider"),
        ]
        rested = self.model.start == "at rest" or any(self.model.log.rested)
        return found + [Assumption("the plant was at rest before the first move", "not tested")] * rested
