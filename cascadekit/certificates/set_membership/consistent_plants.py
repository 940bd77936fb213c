"""A set that holds every plant that could have produced a log, and the uncertain loop that a gain closes around it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cascadekit.certificates.set_membership.multipliers import Aim, WeightedFit
from cascadekit.certificates.set_membership.scaled_gain import ScaledLoop, UncertainLoop
from cascadekit.certificates.set_membership.uncertainty_set import RESIDUAL_SHARE, allowance
from cascadekit.model.interconnection import Interconnection
from cascadekit.model.stage import Stage
from cascadekit.numerics.arrays import Array, spectral_radius
from cascadekit.numerics.regression import triangle

_SPLIT = 1e-3  # θ in (a + b)² ≤ (1 + θ) a² + (1 + 1/θ) b², which joins uncertainty a and rounding b.
_ROUNDS = 16  # The most rounds in which multipliers and scales take turns.
_PROGRESS = 0.98  # They end once two rounds together leave more than this share of the loop gain.
_STEPS = 2  # Steps of the multipliers in each round.
_FIRST_EVALUATIONS, _EVALUATIONS = 30, 2  # What tuning the scales may cost at first, and in each round.
_SOFTNESS = 10  # The multipliers answer to a blunter maximum than the scales do, as they move further at once.
_MEMORY = 0.6  # The weight of earlier rounds' worst cases, without which the multipliers swing between them.
_SMALL_GAIN = 1e-3  # A loop gain that is not worth lowering.


@dataclass(frozen=True, eq=False)
class ConsistentPlants:
    """An ellipsoid for each row of each unknown stage of `plant`, under `factor` times the noise of the `fits`.

    `share` is how much of the residual is taken to use up noise.
    """

    plant: Interconnection
    fits: Mapping[Stage, WeightedFit]
    factor: float = 1.0
    share: float = RESIDUAL_SHARE

    @cached_property
    def radii(self) -> dict[Stage, Array]:
        """The radius of each row of each unknown stage."""
        return {s: fit.ellipsoids.radii(fit.noise.scaled(self.factor), self.share) for s, fit in self.fits.items()}

    @property
    def bounded(self) -> bool:
        """Whether every radius is finite."""
        return all(np.isfinite(radii).all() for radii in self.radii.values())

    @property
    def empty(self) -> bool:
        """Whether the ellipsoids prove that no plant is consistent, as far as the residual is counted at all."""
        fits = self.fits.values() if self.share else ()
        return any(fit.ellipsoids.empty(fit.noise.scaled(self.factor)).any() for fit in fits)

    @cached_property
    def centre(self) -> Array:
        """[A B] at the centres of the ellipsoids."""
        size = len(self.plant.states)
        whole = np.zeros((size, len(self.plant.signals)))
        for stage in self.plant.stages:
            rows = self.fits[stage].ellipsoids.centre if stage in self.fits else stage.dynamics(self.plant.dt)
            whole[stage.rows, stage.columns] = rows[:, : len(stage.columns)]
        return whole

    @cached_property
    def axes(self) -> tuple[Array, Array]:
        """W and the 0-1 matrix P such that the error in row j of [A B] z is at most √(Σ_r P_jr (W z)_r²)."""
        size, width = self.centre.shape
        blocks, owners = [np.zeros((0, width))], [np.zeros(0)]
        for stage, fit in self.fits.items():
            axes = self.radii[stage][:, None, None] * fit.ellipsoids.axes[:, : len(stage.columns)].mT
            blocks.append(np.zeros((stage.size * axes.shape[1], width)))
            blocks[-1][:, stage.columns] = np.vstack(list(axes))
            owners.append(np.repeat(stage.own, axes.shape[1]))
        return np.vstack(blocks), (np.arange(size)[:, None] == np.concatenate(owners)).astype(float)

    def _signals(self, gain: Array) -> Array:
        """Return [x; u; d] in terms of x. A measured disturbance is no part of the loop."""
        return np.pad(np.vstack([np.eye(len(self.centre)), gain]), [(0, len(self.plant.disturbances)), (0, 0)])

    def loop(self, gain: Array) -> UncertainLoop | None:
        """Return the loop of u = gain · x, or None unless the set is bounded and its centre is stabilised.

        The error in row j is at most ‖W_j [x; K x]‖ + Σ_l N_jl |x_l|, where N bounds the rounding in forming the loop.
        """
        signals = self._signals(gain)
        a = self.centre @ signals
        if not (self.bounded and np.isfinite(a).all() and spectral_radius(a) < 1):
            return None
        axes, owners = self.axes
        terms = np.abs(self.centre) @ np.abs(signals) + np.sqrt(owners @ (np.abs(axes) @ np.abs(signals)) ** 2)
        rounding = allowance(len(gain) + 1) * terms
        counts = np.count_nonzero(rounding, axis=1)[:, None]
        weights = np.hstack([(1 + _SPLIT) * owners, (1 + 1 / _SPLIT) * counts * rounding**2])
        return UncertainLoop(a, np.vstack([axes @ signals, np.eye(len(a))]), weights)

    def tighten(self, gain: Array, scales: Array | None = None) -> tuple[ConsistentPlants, ScaledLoop | None]:
        """Return the set and the scales, of those tried, under which `gain` has the least loop gain.

        There is no loop where `loop` gives none, where tuning breaks down, or where a set turns out to be empty.
        """
        best: tuple[ConsistentPlants, ScaledLoop | None] = self, None
        try:
            if self.empty or (loop := self.loop(gain)) is None:
                return best
            scaled = loop.tune(loop.balanced_scales() if scales is None else scales, _FIRST_EVALUATIONS)
            plants, aim, best = self, None, (self, scaled)
            least = [np.inf, np.inf, scaled.grid_gain]
            for _ in range(_ROUNDS if self.fits else 0):
                if not _SMALL_GAIN < least[-1] < _PROGRESS * least[-3]:
                    break
                aim = _blended(aim, scaled)
                plants = plants._stepped(gain, aim)
                if plants.empty:
                    return plants, None
                if (loop := plants.loop(gain)) is None:
                    break
                scaled = loop.tune(scaled.scales, _EVALUATIONS, rounds=1)
                best = (plants, scaled) if scaled.grid_gain < least[-1] else best
                least.append(min(least[-1], scaled.grid_gain))
        except np.linalg.LinAlgError:
            pass
        return best

    def _stepped(self, gain: Array, aim: Aim) -> ConsistentPlants:
        """Return the set after some steps of each stage's multipliers, for an aim that is given in terms of x."""
        signals, fits = self._signals(gain), dict(self.fits)
        for stage, fit in self.fits.items():
            heard = np.zeros((len(self.centre), fit.ellipsoids.centre.shape[1]))
            heard[:, : len(stage.columns)] = signals[stage.columns].T
            own = Aim(triangle(aim.signals @ heard), aim.slope[stage.rows] @ heard)
            for _ in range(_STEPS):
                fits[stage] = fits[stage].step(own, self.share)
        return replace(self, fits=fits)


def _blended(earlier: Aim | None, scaled: ScaledLoop) -> Aim:
    """Return what lowers the peak of this loop, averaged with the `earlier` aim."""
    peak = scaled.loop.peak(scaled.loop.grid, scaled.scales, _SOFTNESS)
    aim = Aim(peak.states, peak.slope / scaled.scales[:, None])
    if earlier is None:
        return aim
    signals = np.vstack([np.sqrt(_MEMORY) * earlier.signals, np.sqrt(1 - _MEMORY) * aim.signals])
    return Aim(triangle(signals), _MEMORY * earlier.slope + (1 - _MEMORY) * aim.slope)
