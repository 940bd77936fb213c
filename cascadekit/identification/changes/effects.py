"""The ways in which an equation may vary with time or with a signal's level, each linear in a few more coefficients.

A gain that varies is a static curve or a factor on one signal (a Hammerstein or Wiener model), and is undone by
straightening that signal. Dynamics that vary make the equation linear parameter-varying.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.signal import lfilter

from cascadekit.identification.sensors.equation import Orders, difference_powers
from cascadekit.identification.sensors.estimation import differences, regressors
from cascadekit.identification.sensors.preparation import Signals
from cascadekit.numerics.arrays import Array

# The column that counts a log's samples, through all its records.
TIME = -1
# Signals that a fit adds to a log, such as further regressors or one for each move, are columns from this one on.
EXTRA = 1_000_000


def record_starts(lengths: Sequence[int]) -> Array:
    """Return the `TIME` at which each record starts. `lengths` are in the log's order, and the result longest first."""
    return (np.cumsum(lengths) - lengths)[np.argsort(np.negative(lengths), kind="stable")]


def as_logged(variable: int) -> int:
    """Return the column that keeps a signal as it was before any straightening."""
    return variable if variable == TIME else TIME - 1 - variable


@dataclass(frozen=True, eq=False)
class Schedule:
    """Functions of `variable` that are linear between `knots`, and constant beyond them.

    `shares` says how much of the log lies below each knot. With `edges` between them, the functions are steps.
    """

    variable: int
    knots: Array
    shares: Array
    edges: Array | None = None

    def weights(self, values: Array | float) -> Array:
        """Return, for each knot, the function that is 1 there and 0 at the others."""
        if self.edges is not None:
            return np.eye(len(self.knots))[:, np.searchsorted(self.edges, values)]
        return np.array([np.interp(values, self.knots, unit) for unit in np.eye(len(self.knots))])

    def integrals(self, values: Array) -> Array:
        """Return the integrals of `weights` from the first knot."""
        widths, unit = np.diff(self.knots), np.eye(len(self.knots))
        at_knots = np.cumsum(np.pad((unit[:, 1:] + unit[:, :-1]) / 2 * widths, [(0, 0), (1, 0)]), axis=1)
        inside = np.clip(values, self.knots[0], self.knots[-1])
        below, weights = np.searchsorted(self.knots, inside, "right") - 1, self.weights(values)
        mean = (unit[:, below] + weights) / 2
        return at_knots[:, below] + mean * (inside - self.knots[below]) + weights * (values - inside)

    @property
    def free(self) -> Array:
        """The knots that get coefficients of their own. The middle one has the equation's."""
        return np.delete(np.arange(len(self.knots)), len(self.knots) // 2)


@dataclass(frozen=True, eq=False)
class Gain:
    """A `signal` that counts with these `gains` at the knots: by a curve if its own level is the variable."""

    schedule: Schedule
    signal: int
    gains: Array

    def shapes(self, signals: Signals) -> Array:
        """Return what each of the gains multiplies."""
        if self.schedule.variable == TIME:
            return self.schedule.weights(signals[TIME]) * signals[self.signal]
        return self.schedule.integrals(signals[self.signal]) - self.schedule.integrals(np.zeros((1, 1)))

    def at(self, values: Array | float) -> Array:
        """Return the gain at these values of the variable."""
        return np.tensordot(self.gains, self.schedule.weights(values), 1)


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The coefficients of the differences of one `signal` vary: the lags for the sensor, and else the dead time.

    All differences vanish at rest, so the variable's own movement adds nothing to the linearised equation.
    """

    schedule: Schedule
    signal: int


@dataclass(frozen=True, eq=False)
class Leak:
    """The rate at which the sensor returns by itself varies, as the outflow of a tank does with its level."""

    schedule: Schedule


Effect = Gain | Dynamics | Leak


def gains_of(effects: Iterable[Effect]) -> list[Gain]:
    """Return the gains among `effects` in the order in which they act: curves first."""
    return sorted((one for one in effects if isinstance(one, Gain)), key=lambda gain: gain.schedule.variable == TIME)


def straightened(signals: Signals, gains: Iterable[Gain]) -> Signals:
    """Return the signals as an equation of constant gain would take them."""
    for gain in gains:
        signals = signals | {gain.signal: np.tensordot(gain.gains, gain.shapes(signals), 1)}
    return signals


@dataclass(frozen=True, eq=False)
class Form:
    """An equation for straightened signals, from sample `first` on, and the regressors that let it vary."""

    sensor: int
    orders: Orders
    coefficients: Array
    first: int
    effects: tuple[Effect, ...]

    @property
    def signals(self) -> Array:
        """The signal of each coefficient; `TIME` for the constant."""
        terms = self.orders.terms
        return np.repeat(
            [self.sensor, *(t.source for t in terms), TIME], [self.orders.order, *(t.size for t in terms), 1]
        )

    def moving(self, signal: int) -> Array:
        """Return the places of the coefficients that multiply differences of `signal`."""
        powers = np.concatenate([places - places[:1] for places in self.orders.places])
        return np.flatnonzero(powers * (self.signals == signal))

    def regressors(self, effect: Effect, logged: Signals) -> Array:
        """Return what the coefficients of `effect` multiply, knot after knot, given one batch of signals."""
        schedule, gains = effect.schedule, gains_of(self.effects)
        if isinstance(effect, Gain):
            weights = np.append(-(effect.signal == self.sensor), self.coefficients * (self.signals == effect.signal))
            others = [gain for gain in gains if not same_kind(gain, effect)]
            units = (replace(effect, gains=unit) for unit in np.eye(len(effect.gains))[schedule.free])
            shaped = (straightened(logged, gains_of([*others, unit])) for unit in units)
            return np.array([np.tensordot(weights, self.rows(signals), 1) for signals in shaped])
        variable, signals = schedule.variable, straightened(logged, gains)
        if isinstance(effect, Leak) and variable != TIME:
            curves = schedule.integrals(logged[variable])[schedule.free]
            return -differences(curves, self.first, 1, 1)[0]
        weights = lfilter(self._delay(variable), [1.0], schedule.weights(logged[variable]))[..., self.first :]
        chosen = (
            [1]
            if isinstance(effect, Leak)
            else [0] * (effect.signal == self.sensor) + list(self.moving(effect.signal) + 1)
        )
        rows = weights[schedule.free, None] * self.rows(signals)[chosen]
        return rows.reshape(len(rows) * len(chosen), *rows.shape[2:])

    def _delay(self, variable: int) -> Array:
        """Return a filter that makes a variable as late as its signal is when it acts."""
        taps = np.zeros(self.orders.memory + 1)
        for term, numerator in zip(self.orders.terms, self.orders.split(self.coefficients)[1:-1], strict=True):
            if term.source == variable:
                taps[term.lag : term.lag + term.size] += (numerator @ difference_powers(term.size)) ** 2
        return taps / taps.sum() if taps.any() else np.array([0.0, 1.0])

    def offsets(self, effects: Iterable[Effect], logged: Signals) -> Array:
        """Return regressors for the drift of the constant that comes with any change of `effects` over time."""
        time, clocks = logged[TIME][:, self.first :], [e.schedule for e in effects if e.schedule.variable == TIME]
        finest = max(clocks, key=lambda clock: len(clock.knots), default=None)
        return np.zeros((0, *time.shape)) if finest is None else finest.weights(time)[finest.free]

    def rows(self, signals: Signals) -> Array:
        """Return ∇ⁿy, and then what each of the equation's own coefficients multiplies."""
        return regressors(signals, self.sensor, self.orders, self.first)


def mimics(one: Effect, other: Effect) -> bool:
    """Return whether two effects are a signal's curve and its dynamics by its level, which can cancel each other."""
    signals = {getattr(effect, "signal", None) for effect in (one, other)}
    return type(one) is not type(other) and len(signals | {one.schedule.variable, other.schedule.variable}) == 1


def same_kind(one: Effect, other: Effect) -> bool:
    """Return whether two effects vary the same thing with the same variable, so that one replaces the other."""
    kinds = {(type(effect), effect.schedule.variable, getattr(effect, "signal", None)) for effect in (one, other)}
    return len(kinds) == 1
