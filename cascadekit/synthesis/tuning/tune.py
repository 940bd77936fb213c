"""From a log to the fastest set-point controller that it justifies."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from cascadekit.design.design import Design
from cascadekit.design.parts import OperatingPoint
from cascadekit.design.saturation import checked_limits
from cascadekit.errors import ArgumentError, ModelError
from cascadekit.findings import first
from cascadekit.identification.fit import Fit
from cascadekit.identification.identify import Data, fit_of
from cascadekit.identification.sensors.fit import SensorsFit
from cascadekit.model.interconnection import Interconnection
from cascadekit.model.internal_model import InternalModel
from cascadekit.numerics.arrays import Array, positive_number
from cascadekit.numerics.threads import single_threaded
from cascadekit.synthesis.controllability import check_trackable
from cascadekit.synthesis.pipeline import Candidate, Pipeline
from cascadekit.synthesis.tuning.bounds import Bounds
from cascadekit.synthesis.tuning.tuned_lqg import TunedLQG

Limits = Mapping[str, tuple[float, float]] | tuple[float, float] | None


@single_threaded()
def tune(
    plant: Interconnection,
    data: Data | None = None,
    *,
    limits: Limits = None,
    peak: float = 2.0,
    noise: float = 0.03,
) -> Design:
    """Return the fastest set-point controller that the data justify, with its observer inside.

    It finds each stage's order and dead time, and then the offset-free LQG controller that has the least
    error after a step in the set-point and a step in the load. A poorer log gives a slower controller, and a note on
    what experiment would earn a faster one.

    Args:
        plant: its `InternalModel` says what to track. Without one, the last stage's sensors are tracked.
        data: the log, or its fit. It may be left out where every stage is known and `limits` are finite.
        limits: (lower, upper) for all inputs, or a mapping from their names to such pairs, in absolute units.
        peak: the largest sensitivity peak at the inputs, on the fitted plant and on 90% of those that fit the data.
            2 leaves a gain margin of 2 and a phase margin of 29 degrees at least; 1.4 is cautious.
        noise: the largest standard deviation that sensor noise may cause in an input, as a share of its range:
            that of the limits, or else that of the log.

    Returns:
        The design. Where no controller keeps both bounds it is the nearest, with a warning.

    Raises:
        CascadeError: the log is too poor to design from. The message says why.

    >>> import cascadekit as ck
    >>> rig = ck.Interconnection.from_matrices([[0.8, 0], [0.1, 0.9]], [[0.2], [0]], {"valve": 1, "tank": 1})
    >>> log = rig.simulate(ck.excitation(rig, 400, hold=5), measurement_noise=0.01, seed=0).records[0]
    >>> plant = ck.Interconnection.series([ck.Subsystem("tank", outputs=["level"])])
    >>> design = tune(plant, ck.DataSet(log.inputs, outputs={"tank": log.states["tank"]}), limits=(-1, 1))
    >>> design.sensor_fits[0].order, bool(design.margins.sensitivity_peak <= 2)
    (2, True)
    """
    if positive_number(peak, "peak") <= 1:
        raise ArgumentError(f"peak is {peak!r}. No feedback has a sensitivity peak of 1 or less: give 1.2 to 2.")
    return _Tuner(limits, float(peak), positive_number(noise, "noise"))._design(plant, data)


@dataclass(frozen=True)
class _Tuner(Pipeline):
    limits: Limits
    peak: float
    noise: float

    @property
    def label(self) -> str:
        return "tune"

    def _checked_limits(self, plant: Interconnection) -> Array | None:
        rest = OperatingPoint(np.zeros(0), np.zeros(len(plant.inputs)))
        return None if self.limits is None else checked_limits(plant, rest, self.limits)

    def _fit(self, plant: Interconnection, data: Data | None) -> Fit:
        plant = _tracking(plant)
        check_trackable(plant)
        self._checked_limits(plant)
        return fit_of(plant, data, "prediction-error")

    def _choose(self, fit: Fit) -> Candidate:
        assert isinstance(fit, SensorsFit)
        tracked = {output for part in fit.plant.internal_models for output in part.outputs}
        for cause in (cause for sensor, cause in fit.unmoved.items() if sensor in tracked):
            raise (first(fit.findings, "confounded") or cause).error()
        return TunedLQG.of(fit, Bounds.of(fit, self._checked_limits(fit.plant), self.peak, self.noise))


def _tracking(plant: Interconnection) -> Interconnection:
    """Return `plant` with an internal model, whose outputs must be sensors."""
    for model in plant.internal_models:
        if hidden := [output for output in model.outputs if output not in plant.sensors]:
            raise ModelError(f"{model.name!r} tracks {hidden[0]!r}, which is not measured. Track a sensor.")
    if plant.internal_models:
        return plant
    name = "track"
    while name in plant.graph:
        name += "_"
    parts: list[Interconnection | InternalModel] = [plant, InternalModel(name, plant.subsystems[-1].sensors)]
    return Interconnection.series(parts, sampled=plant.sampled, dt=plant.dt, name=plant.name)
