"""Feedforward for PID loops: a gain, a lead, a lag and a dead time, added to an input or to an inner set-point."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from cascadekit.design.blocks import Feedforward
from cascadekit.design.pid import Chains, pid_law
from cascadekit.identification.sensors.fit import SensorsFit
from cascadekit.numerics.arrays import Array
from cascadekit.synthesis.feedforward.steps import Steps
from cascadekit.synthesis.tuning.bounds import Bounds
from cascadekit.text import significant

# Each further filter is more to type in. It must take a third off the error that is left, and is not sought once that
# is a seventh of the whole.
_FURTHER, _ENOUGH = 0.67, 0.14
_DIGITS = 3


def pid_feedforwards(fit: SensorsFit, chains: Chains, bounds: Bounds) -> tuple[Feedforward, ...]:
    """Return the lead-lag filters with dead time for these loops, each added to the input or set-point that is best."""
    plant = fit.plant
    if not plant.disturbances:
        return ()
    steps, dt, found = Steps(fit, pid_law(plant, chains), bounds), plant.dt or 1.0, []
    entries = {
        target: steps.forward(pid_law(plant, chains, feedforwards=[Feedforward(plant.disturbances[0], target, 1)]))[0]
        for target in (*plant.inputs, *steps.law.inner_sensors)
    }
    for j in steps.acting:
        best = _Filters(steps, j, entries, (), np.zeros((0, 4)))
        while best.cost() > _ENOUGH and len(best.targets) <= len(plant.inputs):
            more = min((best.with_one_at(target).refined() for target in entries), key=_Filters.cost)
            if best.targets and more.cost() > _FURTHER * best.cost():
                break
            best = more
        share = steps.share(j, best.forward())
        for target, (gain, lead, lag, delay) in zip(best.targets, best.values, strict=True) if share else ():
            figures = (*(significant(value, _DIGITS) for value in (share * gain, lead * dt, lag * dt)), delay * dt)
            found.append(Feedforward(plant.disturbances[j], target, *figures))
    return tuple(found)


@dataclass(frozen=True, eq=False)
class _Filters:
    """Filters of one disturbance. Each row of `values` is a gain, and a lead, a lag and a dead time in samples.

    `entries` has the law's response to what is added at each possible target.
    """

    steps: Steps
    disturbance: int
    entries: dict[str, Array]
    targets: tuple[str, ...]
    values: Array

    def forward(self) -> Array:
        """Return the response of them all, as `Steps` takes it."""
        angles = self.steps.angles[:, None]
        s, total = -np.expm1(-1j * angles), 0 * next(iter(self.entries.values()))
        for target, (gain, lead, lag, delay) in zip(self.targets, self.values, strict=True):
            total += self.entries[target] * gain * (1 + lead * s) / (1 + lag * s) * np.exp(-1j * angles * delay)
        return total

    def cost(self) -> float:
        """Return that of `Steps`."""
        return self.steps.cost(self.disturbance, self.forward())

    def with_one_at(self, target: str) -> _Filters:
        """Add the best of the filters of least squared error on the fitted plant, one for each of a range of lags."""
        steps, (by_input, alone) = self.steps, (errors[0] for errors in self.steps.errors)
        left, moved = ((by_input * path[:, None]).sum(axis=2) for path in (self.forward(), self.entries[target]))
        left, s, guesses = left + alone[..., self.disturbance], -np.expm1(-1j * steps.angles)[:, None], []
        for lag in np.geomspace(0.5, len(s) / 4, 12):
            # The error is linear in gain and in gain · lead, and one FFT correlates it with theirs at every dead time.
            basis = np.array([moved, moved * s]) / (1 + lag * s)
            gram = np.einsum("aft,bft->ab", basis.conj(), basis).real
            cross = steps.in_time(basis.conj() * left).sum(axis=2)[:, : steps.fit.memory + 1] * len(s)
            for count in 1, 2:
                weights = np.pad(-np.linalg.lstsq(gram[:count, :count], cross[:count])[0], [(0, 2 - count), (0, 0)])
                delay = int((weights * cross).sum(axis=0).argmin())
                gain, product = weights[:, delay]
                values = np.vstack([self.values, [gain, max(product / gain, 0.0) if gain else 0.0, lag, delay]])
                guesses.append(replace(self, targets=(*self.targets, target), values=values))
        return min(guesses, key=_Filters.cost)

    def refined(self) -> _Filters:
        """Return the best filters nearby, by Nelder and Mead's search: with any dead times, then with whole ones."""
        found = self._searched(free=4, size=0.3)
        whole = np.column_stack([found.values[:, :3], found.values[:, 3].round()])
        return replace(found, values=whole)._searched(free=3, size=0.05)

    def _searched(self, free: int, size: float) -> _Filters:
        # A time that is zero must move too, so each does by a share of the lag at least.
        unit = np.abs(self.values) + np.outer(self.values[:, 2] + 3, [0, 0.3, 0.1, 0.1])

        def moved(step: Array) -> _Filters:
            change = np.pad(step.reshape(-1, free), [(0, 0), (0, 4 - free)]) * unit
            return replace(self, values=np.maximum(self.values + change, [-np.inf, 0, 0, 0]))

        count = free * len(self.values)
        options = {"initial_simplex": size * np.eye(count + 1, count, -1), "maxfev": 50 * count, "xatol": 3e-3}
        return moved(
            optimize.minimize(lambda x: moved(x).cost(), np.zeros(count), (), "Nelder-Mead", options=options).x
        )
