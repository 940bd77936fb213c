"""One attempt to prove stability, under one noise bound."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cascadekit.certificates.certificate import Contradiction
from cascadekit.certificates.refutation import refute
from cascadekit.certificates.scaled_gain import ScaledLoop, Tuning, UncertainLoop
from cascadekit.identification.noise_bound import NoiseBound
from cascadekit.identification.plant_log import PlantLog
from cascadekit.identification.uncertainty_set import RowEllipsoids, StageLog, StageNoise, allowance, fit_stage
from cascadekit.model.interconnection import Interconnection
from cascadekit.model.stage import Stage
from cascadekit.numerics.arrays import Array, spectral_radius

_SPLIT = 0.005  # θ in (a + b)² ≤ (1 + θ) a² + (1 + 1/θ) b², which joins uncertainty a and rounding b.


@dataclass(frozen=True, eq=False)
class Proof:
    """The steps from the data to a bound on the loop gain, each computed when it is first needed."""

    plant: Interconnection
    gain: Array
    log: PlantLog
    offset: bool
    noise: NoiseBound

    @cached_property
    def fits(self) -> dict[Stage, RowEllipsoids]:
        """The fit of each stage whose log has full rank. A known stage's serves only to test the bound."""
        logged = [stage for stage in self.plant.stages if self.log.holds(stage.columns)]
        noises = self._stage_noises(self.noise)
        found = {stage: fit_stage(self._log(stage), noises[stage], self._known(stage)) for stage in logged}
        return {stage: fit for stage, fit in found.items() if fit is not None}

    @cached_property
    def unknown(self) -> list[Stage]:
        """The stages whose dynamics only the data tell."""
        return [stage for stage in self.plant.stages if not stage.subsystem.known]

    @property
    def noisy(self) -> bool:
        """Whether any of the declared noise reaches the log of an unknown stage."""
        noises = self._stage_noises(self.noise)
        return any(bound.any() for stage in self.unknown for bound in noises[stage])

    @cached_property
    def contradiction(self) -> Contradiction | None:
        """The strongest evidence that the data break the noise bound, if there is any."""
        found = []
        noises = self._stage_noises(self.noise)
        for stage, fit in self.fits.items():
            noise = noises[stage]
            if evidence := refute(self._log(stage), noise, fit):
                declared = noise.direct + np.abs(fit.centre) @ noise.measurement
                factor = evidence.excess if declared[evidence.row] else math.inf
                signal = stage.subsystem.states[evidence.row]
                found.append((evidence.excess, Contradiction(stage.name, signal, factor, evidence.residual)))
        return max(found, key=lambda pair: pair[0])[1] if found else None

    @cached_property
    def loop(self) -> UncertainLoop | None:
        """The fitted loop, or None unless it is stable. Its outputs are each stage's Vᵀ d, and then x."""
        if any(stage not in self.fits for stage in self.unknown):
            return None
        a = np.vstack([self._centre(stage) @ self._heard(stage) for stage in self.plant.stages])
        if spectral_radius(a) >= 1:
            return None
        outputs = [self._axes(stage).T @ self._heard(stage) for stage in self.unknown]
        return UncertainLoop(a, np.vstack([*outputs, np.eye(len(a))]))

    def parameters(self, stage: Stage) -> int:
        """Return the number of unknowns in each row of an unknown stage."""
        return len(stage.columns) + self.offset

    def radii(self, noise: NoiseBound) -> dict[Stage, Array]:
        """Return the radii of each fitted unknown stage under `noise`."""
        noises = self._stage_noises(noise)
        return {stage: self.fits[stage].radii(noises[stage]) for stage in self.unknown if stage in self.fits}

    def spread(self, noise: NoiseBound) -> Array:
        """Return P such that p_j² ≤ Σ_r P_jr (C x)_r², where p = (true loop − fitted loop) · x.

        |p_j| ≤ radius_j ‖Vᵀ d‖ + Σ_l N_jl |x_l|, where N bounds the rounding in forming the loop's A and C.
        """
        radii, size = self.radii(noise), len(self.plant.states)
        blocks, rounding = [], np.zeros((size, size))
        for stage in self.plant.stages:
            heard = np.abs(self._heard(stage))
            terms = np.abs(self._centre(stage)) @ heard
            if stage in radii:
                axes = self._axes(stage)
                terms += np.outer(radii[stage], np.linalg.norm(np.abs(axes).T @ heard, axis=0))
                blocks.append(np.zeros((size, axes.shape[1])))
                blocks[-1][stage.rows] = (1 + _SPLIT) * radii[stage][:, None] ** 2
            rounding[stage.rows] = allowance(len(heard)) * terms
        counts = np.count_nonzero(rounding, axis=1)[:, None]
        return np.hstack([*blocks, (1 + 1 / _SPLIT) * counts * rounding**2])

    @cached_property
    def tuning(self) -> Tuning | None:
        """The scaling of the loop, or None where there is no finite gain to scale."""
        if self.loop is None or not np.isfinite(spread := self.spread(self.noise)).all():
            return None
        try:
            tuning = self.loop.tune(spread)
        except np.linalg.LinAlgError:
            return None
        return tuning if math.isfinite(tuning.gain) else None

    @cached_property
    def scaled(self) -> ScaledLoop | None:
        """The loop under its tuned scales. It keeps no hold on the data."""
        if self.loop is None or self.tuning is None:
            return None
        return ScaledLoop(self.loop.a, self.loop.c, self.spread(self.noise), self.tuning.scales)

    @cached_property
    def loop_gain(self) -> float:
        """The scaled loop gain. A value below 1 is a proved bound; a larger one may be that on the grid."""
        if self.scaled is None or self.tuning is None:
            return math.inf
        return self.tuning.gain if self.tuning.gain >= 1 else max(self.scaled.proved_gain, self.tuning.gain)

    def _log(self, stage: Stage) -> StageLog:
        before = self.log.before(stage.columns)
        if self.offset:
            before = np.vstack([before, np.ones(self.log.samples)])
        return StageLog(before, self.log.after(stage.own), self.log.linked)

    def _stage_noises(self, noise: NoiseBound) -> dict[Stage, StageNoise]:
        """Return the noise in each stage's log. The inputs and the constant have none."""
        exact = len(self.plant.states) - len(self.plant.measured) + len(self.plant.inputs)
        measurement, process = (np.append(bound, np.zeros(exact)) for bound in noise.per_state(self.plant))
        constant = np.zeros(int(self.offset))
        return {
            stage: StageNoise(np.append(measurement[stage.columns], constant), process[stage.rows])
            for stage in self.plant.stages
        }

    def _known(self, stage: Stage) -> Array:
        return stage.dynamics(self.plant.dt) if stage.subsystem.known else np.zeros((stage.size, 0))

    def _centre(self, stage: Stage) -> Array:
        return self._known(stage) if stage.subsystem.known else self.fits[stage].centre[:, : len(stage.columns)]

    def _axes(self, stage: Stage) -> Array:
        return self.fits[stage].axes[: len(stage.columns)]

    def _heard(self, stage: Stage) -> Array:
        """Return the matrix that gives the stage's regressor d from x in closed loop."""
        return self._signals[stage.columns]

    @cached_property
    def _signals(self) -> Array:
        return np.vstack([np.eye(len(self.plant.states)), self.gain])
