"""One sensor's equation, made rich enough to pass the tests on its errors, with all that is uncertain in it."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from cascadekit.identification.assumption import Assumption
from cascadekit.identification.sensors.base_row import ALLOWANCE, WHITE, BaseRow, quotient
from cascadekit.identification.sensors.equation import Equation, Orders, Term, denominator
from cascadekit.identification.sensors.estimation import Estimate
from cascadekit.identification.sensors.noise import NoiseModel
from cascadekit.identification.sensors.residuals import LEVEL, Residuals
from cascadekit.numerics.arrays import TINY, Array

# Each numerator gets so many later coefficients than the search chose, and an earlier one.
_LATER = 1
# It gets at least so many: a single sine fits any two, and must not pass for knowledge of other frequencies.
_LEAST_SIZE = 3
# An equation grows only while it keeps so many samples for each coefficient, and at most so many times.
_SAMPLES_EACH, _MOST_GROWTH = 4, 6
# Longer lags cost the start of each record. This share of the samples must be left.
_KEPT = 0.7
# The noise model grows by at most this degree.
_MOST_COLOUR = 2
# A pole is in doubt where A has this relative error, which is half of what any certificate allows.
_DOUBTFUL = 0.12
# A root of the noise model below this is too quick to bear on slow noise.
_SLOW = 0.7


@dataclass(frozen=True, eq=False)
class Row(BaseRow):
    """The row of a free equation.

    Attributes:
        residuals: of the final fit.
        p_values: the p-values of whiteness and of independence, before the equation grew to pass them.
        independence: the latter's p-value at the end.
        earliest: the sources that were tested, each with its first possible lag.
        bias: directions in which the coefficients may be off, besides those that the tests find.
        local: where the fit varies with time or level, its equation at one point.
    """

    residuals: Residuals
    p_values: tuple[float, float]
    independence: float
    earliest: dict[int, int] = field(default_factory=dict)
    bias: tuple[Array, ...] = ()
    local: Equation | None = None

    @classmethod
    def grown(
        cls,
        estimate: Estimate,
        earliest: dict[int, int],
        coloured: bool = True,
        grow: bool = True,
        wanted: Iterable[int] = (),
    ) -> Row:
        """Return the row of `estimate`, and if it may `grow`, with whatever more its errors ask for.

        Each source in `earliest` gets longer numerators from that lag on, and those `wanted` get one even if the
        search left them out. The noise model is refitted if `coloured`.
        """
        orders, least = estimate.orders, _KEPT * estimate.count
        terms = {j: Term(j, earliest[j], 1) for j in wanted if j in earliest} | {t.source: t for t in orders.terms}
        for source, lag, size in (term for term in terms.values() if term.source in earliest):
            earlier = int(lag > earliest[source])
            longer = max(size + earlier + _LATER, _LEAST_SIZE * coloured)
            orders = orders.with_term(source, Term(source, lag - earlier, longer))
        wide = _refitted(estimate, orders, coloured, least) or estimate
        return cls.tested(_without_idle_poles(wide, earliest) if coloured else wide, earliest, coloured, grow)

    @classmethod
    def tested(cls, estimate: Estimate, earliest: dict[int, int], coloured: bool = True, grow: bool = True) -> Row:
        """Return the row of `estimate` as it is, but for what its errors ask for. Further terms come last."""
        residuals, least = Residuals(estimate), _KEPT * estimate.count
        independence, term = residuals.dependence(earliest)
        p_values = residuals.whiteness, independence
        for _ in range(_MOST_GROWTH * grow):
            orders = residuals.estimate.orders
            if independence < LEVEL and term:
                orders = replace(orders, terms=(*orders.terms, term))
            elif residuals.whiteness < LEVEL and coloured and orders.colour < estimate.orders.colour + _MOST_COLOUR:
                orders = replace(orders, colour=orders.colour + 1)
            else:
                break
            if (larger := _refitted(residuals.estimate, orders, coloured, least)) is None:
                break
            residuals = Residuals(larger)
            independence, term = residuals.dependence(earliest)
        residuals = Residuals(cautious(residuals.estimate)) if coloured else residuals
        return cls(residuals, p_values, independence, earliest)

    @cached_property
    def equation(self) -> Equation:
        """The equation, whose covariance includes the allowance for bias."""
        equation, allowed = self._fitted, [direction / ALLOWANCE for direction in self.bias]
        # The constant has no bearing on the dynamics, and is taken as exact.
        root = np.linalg.qr(np.vstack([equation.covariance_root[:, :-1], *allowed]), mode="r")
        return replace(equation, covariance_root=np.pad(root, [(0, 0), (0, 1)]))

    def draws(self, rng: np.random.Generator, count: int) -> Array:
        return self._fitted.draws(rng, count)

    @cached_property
    def _fitted(self) -> Equation:
        return self.local or self.residuals.estimate.equation()

    @property
    def spare(self) -> int:
        return self.residuals.estimate.spare

    @property
    def innovations(self) -> list[Array]:
        return self.residuals.innovations

    @property
    def verdicts(self) -> list[Assumption]:
        white, independent = self.p_values
        past = Assumption.tested("the errors do not depend on past inputs", independent < LEVEL, "the model is larger")
        if self.independence < LEVEL:
            detail = (
                "they do even in a larger model, so the plant is nonlinear over this range, or has dynamics that the "
                "fit misses; record a longer log near one operating point"
            )
            past = Assumption(past.statement, "failed", detail)
        tails = self.residuals.tails
        return [
            Assumption.tested(WHITE, white < LEVEL, "the region is wider"),
            past,
            Assumption.tested("the errors have no heavy tails", tails < LEVEL, "a jackknife sets the region's size"),
        ]

    @property
    def signals(self) -> list[int]:
        """The sensor, and then the source of each term."""
        return [self.equation.sensor, *(term.source for term in self.equation.orders.terms)]

    @property
    def _own_directions(self) -> int:
        return len(self.equation.covariance_root)

    def _entries(self, angles: Array) -> Array:
        return _entries(self.equation, angles)


def _entries(equation: Equation, angles: Array) -> Array:
    """Return A and then each −B at every angle: the value, and then its error in each direction."""
    leading, bases = equation.basis(angles)
    parts = equation.orders.split(np.vstack([equation.coefficients, equation.covariance_root]))
    entries = -np.stack([(part @ basis).T for part, basis in zip(parts, bases, strict=False)], axis=2)
    entries[:, :, 0] *= -1
    entries[:, 0, 0] += leading
    return entries


def cautious(estimate: Estimate) -> Estimate:
    """Return the fit with no root of C slower than the pole that goes with it, unless the log insists on one.

    Neither sensor noise nor a load gives such a root, but likelihood piles roots up near 1 (Cryer and Ledolter, 1981).
    Slow noise then seems weaker than it is, and the steady gain better known.
    """
    noise, own = estimate.noise, estimate.coefficients[: estimate.orders.order]
    poles = np.abs(np.append(np.roots(denominator(own)), [noise.drift] * len(noise.roots)))
    poles[len(own) + 1 :] = 0.0
    roots = np.array(sorted(noise.roots, key=abs, reverse=True))
    sizes, most = np.abs(roots), np.maximum(-np.sort(-np.minimum(poles, 1 / (poles + TINY)))[: len(roots)], _SLOW)
    # The two roots of a pair share the larger limit.
    most = np.array([most[sizes == size].max() for size in sizes])
    if (sizes <= most).all():
        return estimate
    held = NoiseModel.of(roots * np.minimum(most / (sizes + TINY), 1), noise.drift, estimate.count)
    other = Estimate(estimate.samples, estimate.sensor, estimate.orders, estimate.first, estimate.rows, held)
    return other if other.cost < estimate.cost + 2 * math.log(estimate.count) else estimate


def _without_idle_poles(estimate: Estimate, earliest: dict[int, int]) -> Estimate:
    """Return the fit without each pole that is in doubt, and whose work one more coefficient of each numerator can do.

    A longer numerator can cancel a pole, which the log then leaves anywhere, even outside the unit circle. No loop
    could be certified, though the plant has no such mode. A pole stays if it is worth its place in A and in the
    noise model by the Bayesian information criterion, or if without it the response is far less sure: a long
    numerator swings widely at the frequencies that a smooth source lacks.
    """
    cost, count = estimate.cost, estimate.count
    while (orders := estimate.orders).order > 1:
        doubt, errors = _doubts(estimate)
        if not doubt.max() > _DOUBTFUL:
            break
        terms = tuple(term._replace(size=term.size + (term.source in earliest)) for term in orders.terms)
        orders = replace(orders, order=orders.order - 1, terms=terms, colour=orders.colour + 1)
        # The noise model may have cancelled that pole, so it starts afresh too.
        fits = (_refitted(estimate, orders, True, _KEPT * count, afresh) for afresh in (False, True))
        simpler = min(filter(None, fits), key=lambda fit: fit.cost, default=None)
        if not simpler or (simpler.cost / simpler.count - cost / count) * count > 2 * math.log(count):
            break
        left, wider = _doubts(simpler)
        if not ((doubt > _DOUBTFUL) & (left < doubt / 2)).any() or (wider > 2 * errors).any():
            break
        estimate = simpler
    return estimate


def _doubts(estimate: Estimate) -> tuple[Array, Array]:
    """Return the standard error of A at a range of frequencies, as a share of A, and the largest one of each B / A."""
    equation = estimate.equation()
    entries = _entries(equation, np.geomspace(1 / estimate.count, np.pi, 60) / equation.stride)
    own, (_, variance) = entries[..., 0], quotient(entries[..., 1:], entries[..., :1])
    return np.linalg.norm(own[:, 1:], axis=1) / np.abs(own[:, 0]), np.sqrt(variance.max(axis=(0, 1)))


def _refitted(
    estimate: Estimate, orders: Orders, coloured: bool, least: float, afresh: bool = False
) -> Estimate | None:
    """Return the fit of a larger form, or None if the log is too short for it or would keep under `least` samples."""
    first = orders.memory + 1
    if estimate.samples.count(first) < max(_SAMPLES_EACH * orders.parameters, least):
        return None
    found = Estimate.of(estimate.samples, estimate.sensor, orders, first, None if afresh else estimate.noise)
    return found.refined() if coloured else found
