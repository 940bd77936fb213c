"""From a log to the fastest set-point controller that it justifies."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Literal

from cascadekit.design.design import Design
from cascadekit.errors import ArgumentError, ModelError
from cascadekit.findings import Finding, first
from cascadekit.identification.fit import Fit
from cascadekit.identification.identify import Data, fit_of
from cascadekit.identification.sensors.fit import SensorsFit
from cascadekit.model.interconnection import Interconnection
from cascadekit.numerics.arrays import positive_number
from cascadekit.numerics.threads import single_threaded
from cascadekit.synthesis.assessor import Assessor
from cascadekit.synthesis.controllability import check_trackable
from cascadekit.synthesis.given import Controller, Limits, checked_peak, given_limits, tracking
from cascadekit.synthesis.pid.tuned_pids import TunedPIDs
from cascadekit.synthesis.pipeline import Candidate, Pipeline
from cascadekit.synthesis.tuning.bounds import Bounds
from cascadekit.synthesis.tuning.tuned_lqg import TunedLQG


@single_threaded()
def tune(
    plant: Interconnection,
    data: Data | None = None,
    *,
    limits: Limits = None,
    peak: float = 2.0,
    noise: float = 0.03,
    controller: Literal["lqg", "pid", "pi"] = "lqg",
    present: Controller | None = None,
) -> Design:
    """Return the fastest set-point controller that the data justify.

    It finds each stage's order and dead time, and then the offset-free controller that has the least error after a
    step in the set-point and a step in the load. A poorer log gives a slower controller, and a note on what experiment
    would earn a faster one.

    Args:
        plant: its `InternalModel` says what to track. Without one, the last stage's sensors are tracked.
        data: the log, or its fit. It may be left out where every stage is known and `limits` are finite.
        limits: (lower, upper) for all inputs, or a mapping from their names to such pairs, in absolute units.
            For PID loops the mapping may name an inner sensor too, whose set-point is then clamped.
        peak: the largest sensitivity peak at the inputs, on the fitted plant and on 90% of those that fit the data.
            2 leaves a gain margin of 2 and a phase margin of 29 degrees at least; 1.4 is cautious.
        noise: the largest standard deviation that sensor noise may cause in an input, as a share of its range:
            that of the limits, or else that of the log, or four times that of a bump test.
        controller: "lqg" has an observer inside. "pid" and "pi" give nested loops, as `design.loops`, for which `peak`
            holds at each loop's set-point too.
        present: the controller that runs now, as `assess` takes it. `design.present` is then its design, and the
            summary and the report show both.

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
    if controller not in ("lqg", "pid", "pi"):
        raise ArgumentError(f'controller is {controller!r}. Give "lqg", "pid" or "pi"; `assess` takes your own.')
    peak, noise = checked_peak(peak), positive_number(noise, "noise")
    before = None if present is None else Assessor(present, limits, peak, strict=False)
    return _Tuner(controller, limits, peak, noise, before)._design(plant, data)


@dataclass(frozen=True)
class _Tuner(Pipeline):
    controller: str
    limits: Limits
    peak: float
    noise: float
    present: Assessor | None

    @property
    def label(self) -> str:
        return "tune"

    def _limits(self, plant: Interconnection) -> dict[str, Any]:
        inner = [name for name in plant.sensors if name not in plant.tracked]
        return given_limits(plant, self.limits, [] if self.controller == "lqg" else inner)

    def _fit(self, plant: Interconnection, data: Data | None) -> Fit:
        plant = tracking(plant)
        check_trackable(plant)
        self._limits(plant)
        if self.controller != "lqg" and any(any(model.frequencies) for model in plant.internal_models):
            raise ModelError("PID loops follow set-points, and no sinusoids. Use the default controller for those.")
        if self.present:
            self.present.checked(plant)
        return fit_of(plant, data, "prediction-error")

    def _choose(self, fit: Fit) -> Candidate:
        assert isinstance(fit, SensorsFit)
        for cause in (cause for sensor, cause in fit.unmoved.items() if sensor in fit.plant.tracked):
            raise (first(fit.findings, "confounded") or cause).error()
        limits = self._limits(fit.plant)
        bounds = Bounds.of(fit, limits["limits"], self.peak, self.noise)
        if self.controller == "lqg":
            return TunedLQG.of(fit, bounds)
        return TunedPIDs.of(fit, bounds, limits, derivative=self.controller == "pid")

    def _assembled(self, candidate: Candidate, findings: list[Finding]) -> Design:
        design = super()._assembled(candidate, findings)
        return replace(design, present=self.present.quietly(candidate.fit)) if self.present else design
