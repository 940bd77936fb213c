"""Judge the controller that is already there, on the plants that fit a log."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cascadekit.design.design import Design
from cascadekit.design.loop import Loop
from cascadekit.findings import Finding
from cascadekit.identification.fit import Fit
from cascadekit.identification.identify import Data, fit_of
from cascadekit.identification.sensors.fit import SensorsFit
from cascadekit.model.interconnection import Interconnection
from cascadekit.numerics.threads import single_threaded
from cascadekit.synthesis import assessment
from cascadekit.synthesis.given import (
    Controller,
    Limits,
    checked_peak,
    followed,
    given_law,
    given_limits,
    law_fields,
    tracking,
)
from cascadekit.synthesis.pid.plants import TrialPlants
from cascadekit.synthesis.pid.units import nested_loops
from cascadekit.synthesis.pipeline import Candidate, Pipeline
from cascadekit.synthesis.tuning.advice import MISSED
from cascadekit.synthesis.tuning.bounds import PLANTS


@single_threaded()
def assess(
    plant: Interconnection, data: Data | None, controller: Controller, *, limits: Limits = None, peak: float = 2.0
) -> Design:
    """Return your own controller as a design, with its margins on the plants that fit the data.

    Whatever works on a tuned design works on this one. An unstable loop gets a warning, and is not refused.

    Args:
        plant: without an `InternalModel`, it tracks what the controller has a set-point for, or else its last stage.
        data: the log, or its fit; None where every stage is known.
        controller: a list of `PID`, inner first; for several inputs, a mapping from their names to such lists. Or a
            python-control system in deviations. Its inputs are named after sensors, `<sensor>_ref` and disturbances, as
            in `design.controller`, and no minus sign is added. One with a single input of another name acts on the
            error r − y. A continuous one is sampled by Tustin's rule. A note says how it was read.
        limits: as for `tune`.
        peak: a higher sensitivity peak gets a warning.

    Raises:
        CascadeError: the log is too poor to fit, or the controller does not suit the plant.

    >>> import cascadekit as ck
    >>> rig = ck.Interconnection.from_matrices([[0.9]], [[0.1]], {"tank": 1})
    >>> plant = ck.Interconnection.series([ck.Subsystem("tank", outputs=["level"])])
    >>> mine = assess(plant, rig.simulate(400, measurement_noise=0.002, seed=0), [ck.PID("level", kp=5, ti=10)])
    >>> round(mine.margins.sensitivity_peak, 1)
    1.4
    """
    return Assessor(controller, limits, checked_peak(peak))._design(plant, data)


@dataclass(frozen=True)
class Assessor(Pipeline):
    """The pipeline that has no choice to make. Unless `strict`, it ignores limits on sensors that have no loop."""

    controller: Controller
    limits: Limits
    peak: float
    strict: bool = True

    @property
    def label(self) -> str:
        """What a design calls its method."""
        return "assess"

    def checked(self, plant: Interconnection) -> Interconnection:
        """Return `plant` with an internal model, once the controller and the limits are seen to suit it."""
        plant = tracking(plant, followed(plant, self.controller))
        self._limits(plant, given_law(plant, self.controller, None)[0].inner_sensors)
        return plant

    def quietly(self, fit: Fit) -> Design:
        """Return the design on this fit, with its findings but without giving their warnings."""
        candidate = self._choose(self._fit(fit.plant, fit))
        return self._assembled(candidate, self._weigh(candidate))

    def _fit(self, plant: Interconnection, data: Data | None) -> Fit:
        return fit_of(self.checked(plant), data, "prediction-error")

    def _limits(self, plant: Interconnection, inner: tuple[str, ...]) -> dict[str, Any]:
        limits = self.limits
        if isinstance(limits, Mapping) and not self.strict:
            limits = {name: pair for name, pair in limits.items() if name in plant.inputs + inner} or None
        return given_limits(plant, limits, inner)

    def _choose(self, fit: Fit) -> Candidate:
        assert isinstance(fit, SensorsFit)
        law, reading = given_law(fit.plant, self.controller, fit.equilibrium)
        limits = self._limits(fit.plant, law.inner_sensors)
        spans = (np.ptp(ranges, axis=1) for ranges in (limits["limits"], fit.input_ranges) if ranges is not None)
        unit = np.array([next((span for span in each if span < np.inf), 1.0) for each in zip(*spans, strict=True)])
        loop = Loop.of(replace(law, input_unit=unit), fit.realised(()))
        return _Given(fit, loop.law, assessment.assess(fit, loop), loop, limits, reading, self.peak)


@dataclass(frozen=True, eq=False)
class _Given(Candidate):
    fit: SensorsFit
    loop: Loop
    limits: dict[str, Any]
    reading: str
    peak: float

    def parts(self) -> dict[str, Any]:
        return law_fields(self.fit, self.law) | self.limits

    def remedy(self) -> str:
        if self.fit.variants:
            return "The plant changes within the log. Retune it with `tune`, or assess it on the range where it runs."
        return "Retune it with `tune`. If it is known to work, the log is too poor to show that: record larger steps."

    def findings(self) -> list[Finding]:
        read = [Finding.of("controller-read", self.reading)] if self.reading else []
        if not self.loop.stable:
            return [self._on_instability(), *read]
        if self.robustness.fragile:
            return [self.instability("fragile", False), *read]
        peaks, found = {"at the input": self.robustness.peak or 0.0}, []
        if self.law.inner_sensors:
            loops = nested_loops(self.law, TrialPlants.of(self.fit, self.fit.plants(PLANTS), self.law.unit))
            peaks |= {f"at the set-point of {self.law.sensors[at]!r}": peak for at, peak in loops.inner_peaks()}
            found = loops.on_manual(self.law.sensors)
        if high := [f"{peak:.3g} {where}" for where, peak in peaks.items() if peak > MISSED * self.peak]:
            text = f"On the plants that fit, the sensitivity peak reaches {' and '.join(high)}, above {self.peak:g}."
            found.append(Finding.of("high-peak", f"{text} The loop will ring, and has little margin. Retune it."))
        return found + read

    def _on_instability(self) -> Finding:
        law, tried = self.law, self.robustness
        others = f", and on {tried.unstable} of {tried.trials} plants that fit the data" * (tried.trials > 1)
        text = f"The loop is unstable on the fitted plant, with a pole radius of {self.loop.radius:.6g}{others}."
        if Loop(replace(law, C=-law.C, D=-law.D), self.loop.plant).stable:
            return Finding.of("unstable", f"{text} With the opposite sign it is stable: check the direction of action.")
        return Finding.of("unstable", f"{text} Check the units of its gains and times. {self.remedy()}")
