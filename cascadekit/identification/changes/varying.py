"""One sensor's equation with effects that vary it: its fit, the test for a further effect, and its local rows."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cascadekit.identification.changes.effects import (
    EXTRA,
    TIME,
    Dynamics,
    Effect,
    Form,
    Gain,
    Leak,
    Schedule,
    as_logged,
    gains_of,
    mimics,
    same_kind,
    straightened,
)
from cascadekit.identification.changes.scan import CHANGE_LEVEL, Scan, schedules, sudden_change
from cascadekit.identification.sensors.equation import Term
from cascadekit.identification.sensors.estimation import Estimate, flat
from cascadekit.identification.sensors.preparation import Samples, Signals
from cascadekit.identification.sensors.residuals import Residuals
from cascadekit.identification.sensors.rows import Row, cautious
from cascadekit.identification.sensors.sensor import SensorEstimate
from cascadekit.numerics.arrays import Array
from cascadekit.numerics.regression import triangle

# Effects are added or refined at most so often, and each time fitted by at most so many Gauss-Newton steps.
_MOST_ROUNDS, _MOST_STEPS = 5, 4
# A long log shows any flaw of form, so a further coefficient must also lower the variance by this share.
_WORTH = 0.005
# So many kinds of effect may be patchwork, and each must then lower the variance by this share to stay.
_PATCHWORK, _KIND_COST = 3, 0.05
# The steps end once no gain moves by this share of the mean.
_SETTLED = 0.02
# A sensor's curve must rise, or it could not be undone: its slope is at least this share of the mean.
_FLATTEST = 0.05
# Where the variance of the errors has fallen by this factor, they may have hidden a lag: the form is sought afresh.
_CLEARER = 1.5
# An effect is tried only with so many samples for each coefficient, and with no more knots for the dynamics.
SAMPLES_EACH, _DYNAMIC_KNOTS = 10, 5


@dataclass(frozen=True, eq=False)
class Varying:
    """The equation `found`, fitted to the `log` as `effects` straighten it, with the wider row `base` that it gives.

    `log` has the columns `TIME` and `as_logged`, and `searched` is the variance at which the form was chosen.
    `errors` are the prediction errors of the fit before, with which the regressors are made; by default the row's.
    """

    log: Samples
    found: SensorEstimate
    base: Row
    searched: float
    effects: tuple[Effect, ...] = ()
    errors: list[Array] | None = None

    @classmethod
    def of(cls, found: SensorEstimate, like: Row | None = None) -> Varying:
        """Return the equation as it is, with no effects yet. Its row has the form of `like`, if that is given."""
        return cls(found.logged, found, _row(found, like), found.estimate.variance)

    def grown(self) -> Varying:
        """Return the equation with the effects that the log shows.

        Several kinds that partly cancel can imitate one, so where many are found, the likeliest are also tried alone.
        """
        mixed = self._grown(None)
        if mixed._kinds < _PATCHWORK:
            return mixed
        alone = map(self._grown, list(dict.fromkeys(map(_kind, self.shown)))[:_PATCHWORK])
        return min([mixed, *alone], key=lambda one: one.score + _KIND_COST * one._kinds)

    def _grown(self, only: tuple[type, int] | None) -> Varying:
        """Add the clearest effect, of any kind or `only` of one, until none is left."""
        best = self
        for _ in range(_MOST_ROUNDS):
            if not (shown := [effect for effect in best.shown if only in (None, _kind(effect))]):
                break
            # Effects can look alike until they are fitted in full: a gain and a lag, or a new one and a finer old one.
            first, *others = shown
            if best.effects:
                rivals = [one for one in others if any(same_kind(one, old) for old in best.effects)]
            else:
                rivals = [one for one in others if one.schedule.variable == first.schedule.variable]
            rivals = [one for one in rivals if not same_kind(one, first)]
            larger = min(map(best._with, [first, *rivals[:1]]), key=lambda one: one.score)
            patchier = larger._kinds > best._kinds and larger._kinds >= _PATCHWORK
            if not larger.score + _KIND_COST * patchier < best.score:
                break
            best = larger
        return best

    @property
    def _kinds(self) -> int:
        return len(set(map(_kind, self.effects)))

    @property
    def score(self) -> float:
        """The Bayesian information criterion for each sample, which compares fits that start at different ones."""
        estimate = self.estimate
        return (estimate.cost + estimate.orders.parameters * self._price) / estimate.count

    @property
    def _price(self) -> float:
        return max(math.log(self.estimate.count), _WORTH * self.estimate.count)

    @cached_property
    def shown(self) -> list[Effect]:
        """The further effects that pass the test, at `CHANGE_LEVEL` for all together. The best is first."""
        estimate, tried = self.estimate, []
        scans: dict[Schedule | None, Scan] = {}
        for effect in self._candidates():
            rows = [self._form.regressors(effect, batch) for batch in self._predicted]
            if SAMPLES_EACH * (len(rows[0]) + estimate.orders.parameters) > estimate.count:
                continue
            clock = effect.schedule if effect.schedule.variable == TIME else None
            if clock not in scans:
                scans[clock] = self._scan(effect)
            kept = sum(size for one, size in zip(self.effects, self._sizes, strict=False) if same_kind(one, effect))
            p_value, gain = scans[clock].test(self._whitened(rows))
            tried.append((gain - (len(rows[0]) - kept) * self._price, p_value, effect))
        passed = [one for one in tried if one[1] * len(tried) < CHANGE_LEVEL]
        return [effect for *_, effect in sorted(passed, key=lambda one: -one[0])]

    def _scan(self, effect: Effect) -> Scan:
        """Return the test of `effect` against the fit as it is, with any drift that comes with that effect."""
        form, rows = self._form, []
        for batch in self._predicted:
            own = form.rows(straightened(batch, gains_of(self.effects)))[1 : form.orders.order + 1]
            rows.append(np.concatenate([own, form.offsets([effect], batch)]))
        return Scan(self.estimate, self._whitened(rows))

    @property
    def likeliest_jump(self) -> float:
        """The time at which the coefficients most likely jump."""
        return sudden_change(self.estimate)

    def jumps(self, time: float) -> bool:
        """Return whether the coefficients jump at `time` by more than the effects explain."""
        form, clock = self._form, Schedule(TIME, time + np.array([-1.0, 1.0]), np.array([0.0, 1.0]), np.array([time]))
        signals = set(self.base.signals)
        effects: list[Effect] = [
            *(Dynamics(clock, j) for j in signals),
            *(Gain(clock, j, np.ones(2)) for j in signals - {form.sensor}),
        ]
        rows = self._whitened(
            [np.concatenate([form.regressors(e, batch) for e in effects]) for batch in self._predicted]
        )
        # That the plant changes is known by now, and a jump is one event, so the plain likelihood decides.
        return self._scan(effects[0]).test(rows)[1] > len(rows) * self._price

    def _candidates(self) -> Iterator[Effect]:
        form, batches = self._form, self._predicted
        sources = list(dict.fromkeys(term.source for term in form.orders.terms))
        delayed = [j for j in sources if j in self.found.task.direct and len(form.moving(j))]
        for variable in (TIME, *sources, form.sensor):
            present = [one.schedule for one in self.effects if one.schedule.variable == variable]
            for schedule in schedules(
                variable, batches, self.found.task.inputs, finest=bool(present) and variable == TIME
            ):
                ones = np.ones(len(schedule.knots))
                tried: list[Effect] = [Gain(schedule, j, ones) for j in (sources if variable == TIME else [variable])]
                tried += [Leak(schedule)] * (variable in (TIME, form.sensor))
                if len(ones) <= _DYNAMIC_KNOTS or schedule.edges is not None:
                    tried += [Dynamics(schedule, j) for j in (form.sensor, *delayed)]
                for effect in tried:
                    if not any(mimics(effect, other) for other in self.effects) and not any(
                        same_kind(e, effect) and len(e.schedule.knots) >= len(ones) for e in self.effects
                    ):
                        yield effect

    def _whitened(self, batches: list[Array]) -> Array:
        whiteners = self.estimate.whiteners
        return flat([w(rows) for w, rows in zip(whiteners, batches, strict=True)])

    def _with(self, effect: Effect) -> Varying:
        """Return the fit with one more effect, or with it in the place of a coarser one."""
        for old in gains_of(self.effects):
            if isinstance(effect, Gain) and same_kind(old, effect):
                effect = replace(effect, gains=old.at(effect.schedule.knots))
        fitted = replace(self, effects=(*(one for one in self.effects if not same_kind(one, effect)), effect))
        for _ in range(_MOST_STEPS * isinstance(effect, Gain)):
            fitted, moved = fitted._stepped()
            if moved < _SETTLED:
                break
        if _CLEARER * fitted.found.estimate.variance < self.searched:
            found = SensorEstimate.at_stride(fitted.found.logged, self.found.task, self.found.stride)
            fitted = replace(fitted, found=found, base=_row(found), searched=found.estimate.variance, errors=None)
        for _ in range(2 * any(not isinstance(one, Gain) for one in fitted.effects)):
            fitted = replace(fitted, errors=Residuals(fitted.estimate).innovations)
        return fitted

    def _stepped(self) -> tuple[Varying, float]:
        """Return the fit after one Gauss-Newton step in the gains, and the size of that step."""
        start, effects, moved = len(self._form.coefficients) - 1, [], 0.0
        for effect, size in zip(self.effects, self._sizes, strict=False):
            if isinstance(effect, Gain):
                gains, step = effect.gains.copy(), self.estimate.coefficients[start : start + size]
                gains[effect.schedule.free] += step
                gains /= np.abs(gains).mean()
                if effect.signal == self._form.sensor:
                    # Errors keep their size on average, so that likelihoods can be compared.
                    gains = np.maximum(gains, _FLATTEST)
                    slopes = replace(effect, gains=gains).at(self._predicted[0][effect.signal])
                    gains /= np.exp(np.log(slopes).mean())
                effect, moved = replace(effect, gains=gains), max(moved, float(np.abs(step).max()))
            effects.append(effect)
            start += size
        batches = tuple(straightened(batch, gains_of(effects)) for batch in self.log.batches)
        found = self.found.on(replace(self.log, batches=batches))
        return replace(self, found=found, base=_row(found, self.base), effects=tuple(effects), errors=None), moved

    @cached_property
    def _form(self) -> Form:
        estimate = self.base.residuals.estimate
        return Form(estimate.sensor, estimate.orders, estimate.coefficients, estimate.first - 1, self.effects)

    @cached_property
    def _predicted(self) -> list[Signals]:
        """Return the signals as logged, but with the sensor as it was predicted a sample before.

        No regressor then holds the present noise, so feedback does not mislead the test.
        """
        estimate, batches = self.base.residuals.estimate, []
        for batch, errors in zip(estimate.samples.batches, self.errors or self.base.innovations, strict=False):
            signals = {j: batch[as_logged(j)] for j in self.base.signals} | {TIME: batch[TIME]}
            readings, errors = (
                signals[estimate.sensor],
                np.pad(errors, [(0, 0), (batch[TIME].shape[1] - errors.shape[1], 0)]),
            )
            for curve in (gain for gain in gains_of(self.effects) if gain.signal == estimate.sensor):
                errors = errors / curve.at(readings - errors)
            batches.append(signals | {estimate.sensor: readings - errors})
        return batches

    @cached_property
    def _extra(self) -> list[list[Array]]:
        """Return, for each batch, the regressors of each effect and then the offsets."""
        form = self._form
        return [
            [*(form.regressors(effect, batch) for effect in self.effects), form.offsets(self.effects, batch)]
            for batch in self._predicted
        ]

    @property
    def _sizes(self) -> list[int]:
        return [len(rows) for rows in self._extra[0]]

    @cached_property
    def estimate(self) -> Estimate:
        """The fit that takes the effects' regressors as further sources, between its own and the constant."""
        base = self.base.residuals.estimate
        if not self.effects:
            return base
        batches = []
        for batch, parts in zip(base.samples.batches, self._extra, strict=False):
            rows = np.pad(np.concatenate(parts), [(0, 0), (0, 0), (base.first - 1, 0)], mode="edge")
            batches.append(batch | dict(enumerate(rows, EXTRA)))
        terms = base.orders.terms + tuple(Term(EXTRA + k, 0, 1) for k in range(sum(self._sizes)))
        samples, orders = replace(base.samples, batches=tuple(batches)), replace(base.orders, terms=terms)
        return cautious(Estimate.of(samples, base.sensor, orders, base.first, base.noise).refined())

    @cached_property
    def _whole(self) -> Row:
        return Row.tested(self.estimate, self.base.earliest)

    def row(self, values: Mapping[int, float]) -> Row:
        """Return the row of the linear plant at these values of the variables, with its own uncertainty."""
        if not self.effects:
            return self.base
        form, whole, own = self._form, self._whole.equation, len(self._form.coefficients) - 1
        orders = replace(whole.orders, terms=tuple(term for term in whole.orders.terms if term.source < EXTRA))
        stack = np.vstack([whole.coefficients, whole.covariance_root])
        *parts, _ = np.split(stack[:, own:], np.cumsum(self._sizes), axis=1)
        local = np.delete(stack, np.arange(own, own + sum(self._sizes)), axis=1)
        signals, factors = replace(form, orders=orders).signals, []
        # Each of these has the value and then its errors, as `local` has. The first is the coefficient of ∇ⁿy.
        leading, leak = np.eye(len(stack))[0], np.zeros(len(stack))
        for effect, part in zip(self.effects, parts, strict=False):
            value = values[effect.schedule.variable]
            weights = effect.schedule.weights(value)[effect.schedule.free]
            change = weights @ part.reshape(len(part), len(weights), -1)
            if isinstance(effect, Gain):
                factors.append((effect.signal, np.eye(len(stack))[0] * effect.at(value) + change[:, 0]))
            elif isinstance(effect, Dynamics):
                leads = int(effect.signal == form.sensor)
                leading -= change[:, :leads].sum(axis=1)
                local[:, form.moving(effect.signal)] += change[:, leads:]
            elif effect.schedule.variable == TIME:
                local[:, 0] += change[:, 0]
            else:
                leak += change[:, 0]
        for signal, gain in factors:
            local[:, signals == signal] = _product(local[:, signals == signal], gain)
            leading = _product(leading[:, None], gain)[:, 0] if signal == form.sensor else leading
        local[:, 0] += leak
        least = max(leading[0], _FLATTEST)
        local = _product(local, np.append(least, -leading[1:]) / least**2)
        equation = replace(whole, orders=orders, coefficients=local[0], covariance_root=triangle(local[1:]))
        return replace(self._whole, local=equation)


def _kind(effect: Effect) -> tuple[type, int]:
    return type(effect), effect.schedule.variable


def _product(stack: Array, factor: Array) -> Array:
    """Return the product of two uncertain things, of which each has its value and then its errors, to first order."""
    return factor[0] * stack + np.outer(np.append(0, factor[1:]), stack[0])


def _row(found: SensorEstimate, like: Row | None = None) -> Row:
    """Return the wider row. To take the form of another saves testing its errors, which is slow."""
    if like is None:
        return found.row(found.logged, list(found.task.inputs))
    old = like.residuals.estimate
    again = Estimate.of(found.estimate.samples, old.sensor, old.orders, old.orders.memory + 1, old.noise)
    return replace(like, residuals=Residuals(cautious(again.refined())))
