"""From a search for an LQG controller to one for the exact plant, which can be certified if that costs little."""

from __future__ import annotations

import contextlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cascadekit.certificates.statistical.network import closed_loop
from cascadekit.certificates.statistical.region import Region
from cascadekit.certificates.statistical.sweep import Sweep
from cascadekit.design.loop_response import LoopResponse, shown
from cascadekit.design.parts import Observer
from cascadekit.errors import CascadeError
from cascadekit.identification.sensors.fit import SensorsFit
from cascadekit.model.plants import Plants
from cascadekit.numerics.arrays import Array
from cascadekit.numerics.frequency import resolvent
from cascadekit.synthesis.assessment import responses
from cascadekit.synthesis.kalman import AugmentedPlant, certainty_equivalent
from cascadekit.synthesis.problem import signal_sizes
from cascadekit.synthesis.tuning.advice import check_steady_sign
from cascadekit.synthesis.tuning.bounds import Bounds
from cascadekit.synthesis.tuning.lqg import OffsetFreeLQG
from cascadekit.synthesis.tuning.search import LARGE, Evaluation, LQGSearch

# On shortened dead times the bounds are tighter by this factor, which is about what the shortening changes. Where that
# is not enough they are tightened again, so many times and by at most so much.
_SPARE, _CORRECTIONS, _MOST_CORRECTION = 1.01, 3, 1.1
# A certificate at the usual confidence is worth a tenth more error, which is about what another log would change.
_CONFIDENCE, _PRICE = 0.99, 0.1
# Its loop gain is aimed at the first of these, wherever it is above the second. From the third on, that costs too much.
_AIM, _NEAR_ONE, _BEYOND_HELP = 0.85, 0.5, 4.0


class Searched(NamedTuple):
    """The `best` of a `quick` search, on plants whose long dead times are shortened; `whole` is on the exact ones."""

    whole: LQGSearch
    quick: LQGSearch
    best: Evaluation

    @classmethod
    def of(cls, fit: SensorsFit, model: SensorsFit, others: Plants, bounds: Bounds) -> Searched:
        """Search among the controllers of `model`, which is `fit` or one of its variants."""
        scale = signal_sizes(model.nominal)
        scale[model.nominal.plant.signals.inputs] = bounds.span
        plant = AugmentedPlant.of(model, scale, loads=True)
        plants = responses(fit, others, model.noise(scale), model.best).scaled(bounds.span, plant.sensor_unit)
        check_steady_sign(fit, plants, plant.tracked)
        quick = whole = LQGSearch(OffsetFreeLQG(plant), plants, bounds)
        if (short := plant.shortened()) is not plant:
            size, exact = short.size, plants.gain[0]
            own = short.C[:, :size] @ resolvent(short.A[:size, :size], short.B[:size], plants.angles)
            warped = replace(plants, gain=plants.gain * np.divide(own, exact, out=np.ones_like(own), where=exact != 0))
            quick = LQGSearch(OffsetFreeLQG(short), warped, _tightened(bounds, 1.0))
        return cls(whole, quick, quick.run())

    def built(self) -> tuple[Array, Observer, LoopResponse]:
        """Return the gain, the observer and their loop for the exact plant. If that misses a bound, back off."""
        whole, quick, best = self
        for more in reversed(range(_CORRECTIONS + 1)):
            regulator, kalman, controller = whole.built(best.parameters)
            response = whole.plants.close(controller)
            if (excess := whole.bounds.violation(response)) <= 1 or best.violation > 1 or not more:
                break
            quick = LQGSearch(quick.lqg, quick.plants, _tightened(quick.bounds, min(excess, _MOST_CORRECTION)))
            best = quick.run(best.parameters)
        return *whole.lqg.assembled(regulator, kalman), response

    def certifiable(self) -> Searched:
        """Return a controller nearby that `certify` passes, if this one fails and little speed is lost; else this.

        Most that fail do so far above crossover, where the fit is unsure and less gain costs little. At each frequency,
        the certificate's loop gain is about in proportion to how much the sensitivity scatters among the plants.
        """
        whole, quick, best = self
        plant = whole.lqg.plant
        if best.violation > 1 or plant.size > LARGE or len(best.response.stable) == 1 or shown(quick.plants.labels):
            return self
        with contextlib.suppress(CascadeError):
            region = Region.of(plant.fit)
            if region.objection or not 1 <= (gains := self._loop_gains(region)).max() < _BEYOND_HELP:
                return self
            most = np.where(gains > _NEAR_ONE, _AIM * best.response.scatter / np.maximum(gains, _NEAR_ONE), np.inf)
            other = self._replace(best=LQGSearch(quick.lqg, quick.plants, quick.bounds, most).run(best.parameters))
            cheap = quick.bounds.violation(other.best.response) <= 1 and other.best.log_iae < best.log_iae + _PRICE
            if cheap and other._loop_gains(region).max() < 1:
                return other
        return self

    def _loop_gains(self, region: Region) -> Array:
        """Return the certificate's largest loop gain near each frequency of the search."""
        fit, angles = self.whole.lqg.plant.fit, self.quick.plants.angles
        law, gains = certainty_equivalent(fit, *self.built()[:2]).law, np.zeros(len(angles))
        for sweep in (Sweep.of(closed_loop(one, law), _CONFIDENCE) for one in region.each.values()):
            nearest = np.interp(sweep.angles, angles, range(len(angles))).round().astype(int)
            np.maximum.at(gains, nearest, sweep.loop_gain if sweep.stable else np.inf)
        return gains


def _tightened(bounds: Bounds, factor: float) -> Bounds:
    return replace(bounds, peak=bounds.peak / factor / _SPARE, noise=bounds.noise / factor / _SPARE)
