"""What a design holds, and what follows from that alone. Its file and its summary are written from this."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from cascadekit.design.feedback import output_feedback, state_feedback
from cascadekit.design.law import ControlLaw
from cascadekit.design.loop import Loop
from cascadekit.design.margins import Margins
from cascadekit.design.matching import aligned_plant
from cascadekit.design.parts import Observer, OperatingPoint, Robustness, StageRecord, recorded_structure
from cascadekit.design.saturation import antiwindup_gain
from cascadekit.findings import Finding, texts
from cascadekit.identification.sensor_summary import SensorFit
from cascadekit.model.interconnection import Interconnection
from cascadekit.model.plants import StateSpacePlants
from cascadekit.numerics.arrays import Array, ReadOnlyArrays, frozen
from cascadekit.numerics.stability import loop_poles


@dataclass(frozen=True, eq=False, repr=False)
class DesignCore(ReadOnlyArrays):
    """The fields of `Design`, which describes them."""

    plant: Interconnection
    gain: Array
    stages: tuple[StageRecord, ...]
    operating_point: OperatingPoint
    offset: bool
    method: str
    decay: float | None
    samples: int
    robustness: Robustness
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    limits: Array | None = None
    observer: Observer | None = None
    sensor_fits: tuple[SensorFit, ...] = ()
    findings: tuple[Finding, ...] = ()
    # `dataclasses.replace` hands this on, which shows whether it was given new findings or new texts.
    _worded: tuple[Finding, ...] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.observer is not None:
            self.observer.check(self.plant, self.gain)
        findings = _reconciled(tuple(self.findings), self._worded, self.warnings, self.notes)
        alarms, notes = texts(findings, "warning", "refusal"), texts(findings, "note")
        vars(self).update(findings=findings, _worded=findings, warnings=alarms, notes=notes)

    @property
    def dt(self) -> float | None:
        """The sample time, or None where neither plant nor data had one."""
        return self.plant.dt

    @cached_property
    def realisation(self) -> Interconnection:
        """The fitted plant with every state, in deviations, and then the internal models that run."""
        if self.observer is not None:
            model = self.observer.model
            return model if model.dt == self.dt else model.with_dt(self.dt)
        structure = recorded_structure(self.plant, len(self.stages))
        return structure.with_dynamics([stage.dynamics for stage in self.stages])

    @property
    def model(self) -> Any:
        """The plant as fitted to the data, in deviations from the operating point.

        With an observer it is a python-control StateSpace from the inputs to the sensors, and otherwise an
        Interconnection. `to_statespace()` gives the former from either.
        """
        if self.observer is None:
            return self.realisation
        from cascadekit.design.plant_system import plant_system

        return plant_system(self.realisation)

    @cached_property
    def regulator_poles(self) -> Array:
        """The poles that `gain` gives the fitted plant, slowest first."""
        a, b = self.realisation.matrices()
        return frozen(loop_poles(a + b @ self.gain))

    @cached_property
    def poles(self) -> Array:
        """The closed-loop poles on the fitted plant, slowest first.

        They are the regulator's and the observer's, which are found more accurately apart than together.
        """
        if self.observer is None:
            return self.regulator_poles
        poles = np.concatenate([self.regulator_poles, loop_poles(self.observer.error_dynamics())])
        return frozen(poles[np.argsort(-np.abs(poles), kind="stable")])

    @cached_property
    def margins(self) -> Margins:
        """The sensitivity peak, the gain, phase and delay margins and the settling time, on the fitted plant."""
        return self.loop().margins

    @property
    def constant_references(self) -> list[int]:
        """The places of the references that are followed at frequency 0, as set-points."""
        return self.law.setpoints

    @cached_property
    def law(self) -> ControlLaw:
        """All that the controller computes, in state-space form."""
        if self.observer is None:
            law = state_feedback(self.plant, self.gain, self.operating_point)
        else:
            law = output_feedback(self.plant, self.gain, self.operating_point, self.observer)
        if self.limits is None:
            return law
        internal = antiwindup_gain(self.realisation, self.gain, self.regulator_poles)
        antiwindup = np.vstack([law.E[: len(law.E) - len(internal)], internal])
        return replace(law, E=antiwindup, lower=self.limits[:, 0], upper=self.limits[:, 1])

    def loop(self, model: object = None) -> Loop:
        """Return the loop around `model`, or around the fitted plant."""
        if model is None:
            return self._fitted_loop
        plant = aligned_plant(self.plant, self.law.sensors, model)
        return Loop(replace(self.law, dt=plant.dt), plant.stacks()[0], plant.states)

    @cached_property
    def _fitted_loop(self) -> Loop:
        model = self.realisation
        sensors = np.eye(len(model.signals.physical))[model.signals.places(self.law.sensors)]
        return Loop(self.law, replace(StateSpacePlants.of(model), C=sensors), model.physical_states, self.poles)


def _reconciled(
    findings: tuple[Finding, ...], before: tuple[Finding, ...], warnings: tuple[str, ...], notes: tuple[str, ...]
) -> tuple[Finding, ...]:
    """Return a finding for each text, or `findings` and those of any new text where they differ from `before`."""
    known = {(found.text, found.severity != "note"): found for found in (*before, *findings)}
    given = [(text, True) for text in warnings] + [(text, False) for text in notes]
    worded = [known.get(key) or Finding.of("saved", key[0], critical=key[1]) for key in given]
    if findings != before:
        worded = [*findings, *(found for found in worded if found not in before + findings)]
    return tuple(sorted(worded, key=lambda found: found.severity == "note"))
