"""Choose the orders and the dead times of one sensor's equation, by the Bayesian information criterion."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cascadekit.identification.sensors.delays import best_term
from cascadekit.identification.sensors.equation import Orders, Term
from cascadekit.identification.sensors.estimation import Estimate
from cascadekit.identification.sensors.noise import NoiseModel
from cascadekit.identification.sensors.preparation import Samples
from cascadekit.identification.sensors.tasks import MOST_LAG, SAMPLES_PER_PARAMETER, Task

MOST_ORDER = 8
_MOST_COLOUR = 3
# Once a dead time is roughly known, it is sought within so many samples.
_NEAR = 20
# Bounds on the rounds of small changes, on the shifts of the dead times at one order, and on jumps to a far one.
_MOST_ROUNDS, _MOST_SHIFTS, _MOST_JUMPS = 12, 3, 2
# A clear log takes about 50 fits. Past so many the search is picking among equals, and it tries no further starts.
_MOST_FITS = 120
# Of a record, one part in the first of these may go to dead time, and one in the second to trying higher orders.
_DELAY_PART, _SPARE_PART = 3, 10
# A dead time may turn out longer by one part in this.
_DELAY_SLACK = 8
# The gain that brings in a new source, and that which moves one far, in the cost of so many coefficients.
_NEW_SOURCE, _FAR_MOVE = 2, 3
# A higher order is tried until so many in a row have brought nothing.
_PATIENCE = 2
# The search is run from a second start on a log of up to so many samples, or after it found an order above this.
_SHORT, _SIMPLE = 800, 2
# A record of so many samples may have a slope.
_LONG_RECORD = 100


class Search:
    """A greedy search among equations, all judged on the same samples."""

    def __init__(self, samples: Samples, task: Task) -> None:
        self.samples, self.task = samples, task
        self.first, self._fits_left = 0, _MOST_FITS
        self._tried: dict[Orders, Estimate] = {}

    def run(self) -> Estimate:
        """Return the best equation that was found."""
        task = self.task
        siblings = tuple(Term(source, task.earliest[source], 1) for source in task.siblings)
        if task.whole_state:
            start = Orders(1, tuple(Term(source, 1, 1) for source in sorted(task.earliest)), drifts=False)
            self._make_room(start)
            best = self._fit(start, None)
        else:
            terms = self._rough_delays()
            self._make_room(Orders(task.order or 1, terms))
            coupled = tuple(sorted(terms + siblings))
            starts = [coupled] if task.order else dict.fromkeys([terms, coupled])
            best = min(map(self._sweep, starts), key=lambda estimate: estimate.score)
        best = self._descend(best)
        for terms in self._plain_starts(best.orders) if self._fits_left > 0 else ():
            plain = self._descend(self._sweep(tuple(sorted(terms + siblings * bool(task.order))), plain=True))
            best = min(best, plain, key=lambda estimate: estimate.score)
        for _ in range(_MOST_JUMPS):
            if (orders := self._far_delay(best)) is None:
                break
            self._make_room(orders, best.orders)
            kept, moved = self._fit(best.orders, best.noise), self._descend(self._fit(orders, None))
            best = min(kept, moved, key=lambda estimate: estimate.score)
            if best is kept:
                break
        return best

    def _plain_starts(self, found: Orders) -> Iterator[tuple[Term, ...]]:
        """Yield numerators of one coefficient, to search again from where the first search may have been misled."""
        task = self.task
        if task.whole_state:
            return
        # On a short log a drift can pose as the plant, and a dead time as a lag.
        if self.samples.count() <= _SHORT:
            yield tuple(Term(source, task.lags(source, 0)[0], 1) for source in task.direct)
        # Poles and zeros that nearly cancel cannot be taken out one at a time.
        elif found.order > _SIMPLE and (direct := [term for term in found.terms if term.source in task.direct]):
            yield tuple(term._replace(size=1) for term in direct)

    def _make_room(self, *forms: Orders) -> None:
        """Start each record late enough for these equations and their neighbours."""
        memory = max(orders.memory for orders in forms)
        spare = min(MOST_ORDER + memory // _DELAY_SLACK, self.samples.longest // _SPARE_PART)
        if memory + 2 + spare > self.first:
            self.first, self._tried = max(memory + 2, min(memory + 2 + spare, self.samples.longest // 2)), {}

    def _fits(self, orders: Orders) -> bool:
        enough = self.samples.count(self.first) >= SAMPLES_PER_PARAMETER * orders.parameters
        return enough and orders.memory < self.first and orders.order <= max(MOST_ORDER, self.task.order or 0)

    def _fit(self, orders: Orders, noise: NoiseModel | None, rival: float = math.inf) -> Estimate:
        known = self._tried.get(orders)
        if known is None or noise is None:
            self._fits_left -= 1
            found = Estimate.of(self.samples, self.task.sensor, orders, self.first, noise).refined(rival)
            self._tried[orders] = found if known is None or found.score < known.score else known
        return self._tried[orders]

    @property
    def _most_trend(self) -> int:
        """A slope is allowed for only in records that are long enough to tell it from the plant's response."""
        return 2 if self.samples.longest >= _LONG_RECORD else 1

    @property
    def _farthest(self) -> int:
        """The longest lag that leaves most of the log to fit."""
        return max(min(MOST_LAG, self.samples.longest // _DELAY_PART), 1) + (self.task.delay or 0)

    def _rough_delays(self) -> tuple[Term, ...]:
        """Return a numerator for each direct source, from a long autoregression, which needs no noise model."""
        task, order = self.task, max(min(MOST_ORDER, self.samples.longest // _SPARE_PART), 1)
        orders, white = Orders(order, (), drifts=False, colour=1 - order), NoiseModel.white()
        most = self._farthest if task.delay is None or task.disturbances else task.delay + 2
        sources = task.direct + task.disturbances
        for source in sources * min(len(sources), 2):
            estimate = Estimate.of(self.samples, task.sensor, orders, max(most + 2, order + 1), white)
            orders = orders.with_term(source, best_term(estimate, source, 2, task.lags(source, most))[0])
        return orders.terms

    def _sweep(self, terms: tuple[Term, ...], plain: bool = False) -> Estimate:
        """Raise the order, with the dead times adjusted at each, until that stops paying.

        A `plain` equation has no zeros and no drift.
        """
        found: list[Estimate] = []
        for order in [self.task.order] if self.task.order else range(1, MOST_ORDER + 1):
            room = (1 if plain else min(order + (term.lag == 0), self.first - term.lag) for term in terms)
            orders = Orders(
                order,
                tuple(term._replace(size=count) for term, count in zip(terms, room, strict=True)),
                drifts=not plain,
                trend=0 if plain else self._most_trend,
            )
            if found and not self._fits(orders):
                break
            estimate = self._fit(orders, None)
            for _ in range(_MOST_SHIFTS):
                moved = min([estimate, *self._delay_moves(estimate)], key=lambda other: other.score)
                if moved is estimate:
                    break
                estimate = moved
            found.append(estimate)
            terms = estimate.orders.terms
            if len(found) - 1 - np.argmin([other.score for other in found]) >= _PATIENCE:
                break
        return min(found, key=lambda estimate: estimate.score)

    def _delay_moves(self, estimate: Estimate) -> Iterator[Estimate]:
        """Yield the fit with each numerator at its most promising lag nearby."""
        for term in estimate.orders.terms:
            lags = self.task.lags(term.source, min(term.lag + _NEAR, self.first - term.size))
            lags = range(max(lags.start, term.lag - 2 * _NEAR), lags.stop)
            if len(lags) > 1 and (moved := best_term(estimate, term.source, term.size, lags)[0]) != term:
                yield self._fit(estimate.orders.with_term(term.source, moved), estimate.noise, estimate.score)

    def _descend(self, best: Estimate) -> Estimate:
        """Take each small change of form that lowers the score, until none does."""
        for _ in range(_MOST_ROUNDS):
            before = best
            for moves in (self._order_moves, self._term_moves, self._new_terms, self._swaps, self._noise_moves):
                noise = best.noise
                for form in filter(self._fits, moves(best)):
                    best = min(best, self._fit(form, noise, best.score), key=lambda estimate: estimate.score)
            best = min([best, *self._drift_moves(best)], key=lambda estimate: estimate.score)
            if not self.task.whole_state or best.orders.memory > 1:
                best = min([best, *self._delay_moves(best)], key=lambda estimate: estimate.score)
            if best is before or self._fits_left <= -_MOST_FITS // 2:
                break
        return best

    def _order_moves(self, estimate: Estimate) -> Iterator[Orders]:
        orders = estimate.orders
        if self.task.order:
            return
        # A lag that is left out poses as dead time, so a change of order may trade against it.
        for change in (1, -1):
            if orders.order + change >= 1:
                changed = replace(orders, order=orders.order + change)
                yield changed
                yield replace(changed, terms=tuple(self._moved(term, -change, 0) or term for term in orders.terms))
        if orders.order > 1:
            yield replace(changed, terms=tuple(self._moved(term, 0, -1) or term for term in orders.terms))

    def _drift_moves(self, estimate: Estimate) -> Iterator[Estimate]:
        """Yield the fit with a slow pole moved between the plant and the drift, each of which can pose as the other."""
        orders = estimate.orders
        change = 1 if orders.drifts else -1
        if not self.task.order and not self.task.whole_state and orders.order + change >= 1:
            terms = tuple(self._moved(term, 0, min(change, 0)) or term for term in orders.terms)
            form = replace(orders, order=orders.order + change, terms=terms, drifts=not orders.drifts)
            if self._fits(form) and form not in self._tried:
                fresh = self._fit(form, None)
                yield from [fresh, *self._delay_moves(fresh)]

    def _moved(self, term: Term, lag: int, count: int) -> Term | None:
        moved = Term(term.source, term.lag + lag, term.size + count)
        return moved if moved.size >= 1 and moved.lag in self.task.lags(term.source, self.first) else None

    def _term_moves(self, estimate: Estimate) -> Iterator[Orders]:
        orders = estimate.orders
        for term in orders.terms:
            for lag, count in (0, 1), (-1, 1), (0, -1), (1, -1):
                if moved := self._moved(term, lag, count):
                    yield orders.with_term(term.source, moved)
            if len(orders.terms) > 1 and (not self.task.whole_state or term.source in self.task.disturbances):
                yield orders.with_term(term.source, None)

    def _new_terms(self, estimate: Estimate) -> Iterator[Orders]:
        orders = estimate.orders
        for source in sorted(self.task.earliest.keys() - {term.source for term in orders.terms}):
            lags = self.task.lags(source, self.first - 2)
            if lags[-1] + 2 <= self.first:
                term, gain = best_term(estimate, source, 2, lags)
                if gain > _NEW_SOURCE * math.log(estimate.count):
                    yield orders.with_term(source, term)

    def _swaps(self, estimate: Estimate) -> Iterator[Orders]:
        """Yield the form with one disturbance in the place of another, as alike ones can stand in for each other."""
        used = {term.source for term in estimate.orders.terms}
        for old, new in itertools.permutations(self.task.disturbances, 2):
            if old in used and new not in used and (lags := self.task.lags(new, self.first - 2))[-1] + 2 <= self.first:
                rest = self._fit(estimate.orders.with_term(old, None), estimate.noise)
                yield from (rest.orders.with_term(new, best_term(rest, new, size, lags)[0]) for size in (1, 2))

    def _noise_moves(self, estimate: Estimate) -> Iterator[Orders]:
        orders = estimate.orders
        yield replace(orders, drifts=not orders.drifts)
        yield from (replace(orders, trend=trend) for trend in range(self._most_trend + 1) if trend != orders.trend)
        for colour in orders.colour - 1, orders.colour + 1:
            if 0 <= colour <= _MOST_COLOUR:
                yield replace(orders, colour=colour)

    def _far_delay(self, best: Estimate) -> Orders | None:
        """Return the form with a source at a lag far from its own, if one fits clearly better there."""
        orders, first = best.orders, max(self.first, self._farthest + 2)
        if self.task.delay is not None or self.samples.count(first) < SAMPLES_PER_PARAMETER * (orders.parameters + 2):
            return None
        late = Estimate.of(self.samples, self.task.sensor, orders, first, best.noise)
        own = {term.source: term for term in orders.terms}
        for source in self.task.earliest.keys() - set(self.task.siblings):
            term, gain = best_term(late, source, 2, self.task.lags(source, first - 2))
            if source in own:
                kept = own[source]
                gain -= best_term(late, source, kept.size, range(kept.lag, kept.lag + 1))[1]
            if gain > _FAR_MOVE * math.log(late.count) and (source not in own or abs(term.lag - own[source].lag) > 2):
                return orders.with_term(source, term)
        return None
