"""The result of a synthesis."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import linalg

from cascadekit.design import feedback, file, overview, saturation, summary
from cascadekit.design.blocks import PID, Feedforward
from cascadekit.design.law import ControlLaw
from cascadekit.design.loop import Loop
from cascadekit.design.margins import Margins
from cascadekit.design.matching import aligned_plant
from cascadekit.design.parts import Observer, Robustness, StageRecord, recorded_structure
from cascadekit.design.stepper import Stepper
from cascadekit.design.systems import absolute_system, linear_system, loop_system
from cascadekit.design.takeover import bumpless
from cascadekit.errors import ArgumentError
from cascadekit.findings import Finding, announce, texts
from cascadekit.identification.nominal import OperatingPoint
from cascadekit.identification.sensor_summary import SensorFit
from cascadekit.model.interconnection import Interconnection
from cascadekit.numerics.arrays import Array, ReadOnlyArrays, frozen
from cascadekit.numerics.stability import loop_poles

if TYPE_CHECKING:
    import control


@dataclass(frozen=True, eq=False, repr=False)
class Design(ReadOnlyArrays):
    """A control law with its evidence. Print it for a summary.

    Attributes:
        plant: the structure that was declared, with the sample time of the data.
        gain: m × n, in the user's units, for u = gain · x with the states x of `realisation`, measured or estimated. It
            acts on deviations, and the states of an internal model come last. It is None for a `given_law`.
        stages: one record for each stage of `realisation`, in order. `Monolithic` merges the plant into one, and
            `tune` keeps none.
        operating_point: the equilibrium that the controller holds; zero unless `offset`.
        offset: whether the data were taken to be in absolute units, with an unknown constant in each stage.
        method: the synthesiser's name.
        decay: the pole radius that was asked for, if any.
        samples: the number of transitions in the data.
        robustness: how the loop fared on plants near the fitted one.
        warnings: the text of every warning that the synthesis gave.
        notes: what else a user should know about the data.
        limits: None, or m × 2 lower and upper bounds on the inputs; see `with_limits`.
        observer: None where the whole state is measured, and otherwise the estimator of x.
        sensor_fits: for a plant that was fitted from its sensors, what was found for each.
        findings: the warnings and then the notes, each with its code. A text that came without one has "saved".
        given_law, given_model: in place of a gain, a law and the known plant that it is for. The law runs at the
            design's operating point, limits and sample time.
        inner_limits: the bounds on the set-points of inner loops, by their sensors' names.
        present: None, or the controller that this one is to replace, as `assess` judged it on the same fit.
        input_unit: None, or what each input is divided by in the sensitivity peak, which for several depends on that.
    """

    plant: Interconnection
    gain: Array | None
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
    _: KW_ONLY
    findings: tuple[Finding, ...] = ()
    given_law: ControlLaw | None = None
    given_model: Interconnection | None = None
    inner_limits: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    input_unit: Array | None = None
    present: Design | None = None
    # `dataclasses.replace` hands this on, which shows whether it was given new findings or new texts.
    _worded: tuple[Finding, ...] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        parts = [part is not None for part in (self.gain, self.observer, self.given_law, self.given_model)]
        if parts not in ([True, bool(self.observer), False, False], [False, False, True, True]):
            raise ArgumentError("Give a design either a gain and any observer, or a law and its model, but not both.")
        if self.observer is not None:
            self.observer.check(self.plant)
            feedback.checked_gain(self.gain, self.observer.model)
        if self.given_law is not None:
            feedback.check_law(self.given_law, self.plant, self.realisation)
        inner = self.given_law.inner_sensors if self.given_law else ()
        if not set(self.inner_limits) <= set(inner):
            raise ArgumentError("The design has limits on a sensor with no inner loop. Set them by `with_limits`.")
        findings = _reconciled(tuple(self.findings), self._worded, self.warnings, self.notes)
        alarms, notes = texts(findings, "warning", "refusal"), texts(findings, "note")
        vars(self).update(findings=findings, _worded=findings, warnings=alarms, notes=notes)

    @property
    def dt(self) -> float | None:
        """The sample time, or None where neither plant nor data had one."""
        return self.plant.dt

    @property
    def whole_state(self) -> bool:
        """Whether `gain` acts on the measured states of the declared plant, as in the paper."""
        return self.gain is not None and self.observer is None

    @property
    def chains(self) -> dict[str, tuple[PID, ...]]:
        """The PID loops that drive each input, inner first. It is empty for any other controller."""
        return dict(zip(self.plant.inputs, self.given_law.chains if self.given_law else (), strict=False))

    @property
    def loops(self) -> tuple[PID, ...]:
        """All the PID loops, inner first, and input by input."""
        return tuple(loop for chain in self.chains.values() for loop in chain)

    @property
    def feedforwards(self) -> tuple[Feedforward, ...]:
        """What PID loops add for the measured disturbances."""
        return self.given_law.feedforwards if self.given_law else ()

    @cached_property
    def realisation(self) -> Interconnection:
        """The fitted plant with every state, in deviations, and then the internal models that run."""
        if (model := self.observer.model if self.observer else self.given_model) is not None:
            return model if model.dt == self.dt else model.with_dt(self.dt)
        structure = recorded_structure(self.plant, len(self.stages))
        return structure.with_dynamics([stage.dynamics for stage in self.stages])

    @property
    def model(self) -> Any:
        """The plant as fitted to the data, in deviations from the operating point.

        It is an Interconnection for a gain on the whole state, and otherwise a python-control StateSpace from the
        inputs to the sensors. `to_statespace()` gives the latter from either.
        """
        if self.whole_state:
            return self.realisation
        from cascadekit.design.plant_system import plant_system

        return plant_system(self.realisation)

    @cached_property
    def _loops(self) -> tuple[Loop, Loop]:
        """The fitted loop without limits, and the same if every estimate were exact.

        By the separation principle the poles of the first are those of the second and the observer's, which are found
        more accurately apart than together.
        """
        plant, model, point = self.plant, self.realisation, self.operating_point
        if self.given_law is not None:
            loop = Loop.of(feedback.placed(self.given_law, plant, point), model)
            return loop, loop
        gain = feedback.checked_gain(self.gain, model)
        regulator = Loop.of(feedback.state_feedback(model if self.observer else plant, gain, point), model)
        if self.observer is None:
            return regulator, regulator
        own = linalg.block_diag(self.observer.error_dynamics(), self.observer.path_dynamics())
        filters = [pole] * self.observer.feedforward.shape[1] if (pole := self.observer.setpoint_pole) else []
        poles = np.concatenate([regulator.poles, loop_poles(own), filters])
        poles = frozen(poles[np.argsort(-np.abs(poles), kind="stable")])
        return Loop.of(feedback.output_feedback(plant, gain, point, self.observer), model, poles), regulator

    @cached_property
    def _fitted_loop(self) -> Loop:
        loop, regulator = self._loops
        law = loop.law if self.limits is None else saturation.limited(loop.law, self.limits, regulator.radius)
        law = replace(saturation.clamped(law, self.inner_limits), input_unit=self.input_unit)
        return replace(loop, law=law, known_poles=loop.poles)

    @cached_property
    def law(self) -> ControlLaw:
        """All that the controller computes: what is stepped and exported."""
        return bumpless(self.loop(), self.observer)

    def loop(self, model: object = None) -> Loop:
        """Return the loop around `model`, or around the fitted plant."""
        if model is None:
            return self._fitted_loop
        law = self._fitted_loop.law
        plant, states, dt = aligned_plant(self.plant, law.sensors, model)
        return Loop(replace(law, dt=dt), plant, states)

    @cached_property
    def present_loop(self) -> Loop | None:
        """The loop of `present` around this design's plant, which may be one of several that the log shows."""
        return self.present.loop().around(self.loop().plant) if self.present else None

    @property
    def poles(self) -> Array:
        """The closed-loop poles on the fitted plant, slowest first."""
        return self._loops[0].poles

    @property
    def margins(self) -> Margins:
        """The sensitivity peak, the gain, phase and delay margins and the settling time, on the fitted plant."""
        return self.loop().margins

    @property
    def controller(self) -> control.StateSpace:
        """The linear controller, in deviations from the operating point and without limits.

        Its inputs are the sensors in stage order, the references, and the measured disturbances. Its outputs are
        the plant's inputs.
        """
        return linear_system(self._loops[0].law)

    @property
    def absolute_controller(self) -> control.NonlinearIOSystem:
        """The controller in absolute units, with its limits and anti-windup, and the same signal names."""
        return absolute_system(self.loop().law)

    def stepper(self) -> Stepper:
        """Return a new plain object whose `step` method runs the absolute controller in any loop."""
        return Stepper(self.law)

    def closed_loop(self, model: Interconnection | control.LTI | None = None) -> control.StateSpace:
        """Return the linear loop around `model`, or around the fitted plant. `verify` says what a model may be.

        Its inputs are the references, a load `<input>_d` added to each plant input, and the measured disturbances.
        Its outputs are the sensors and then the controller's outputs.
        """
        return loop_system(self.loop(model))

    def with_limits(self, limits: Mapping[str, tuple[float, float]] | tuple[float, float]) -> Design:
        """Return this design with its inputs clipped to (lower, upper), in absolute units.

        Give one pair for all inputs, or a mapping from input names to pairs. Either end may be infinite.
        The mapping may name the sensor of an inner PID loop, whose set-point is then clamped. Such a limit stays until
        it is named again, and a mapping of nothing else leaves the inputs' limits as they are.
        Warns where clipping can set a loop around a stable plant oscillating.
        """
        if limits is None:
            raise ArgumentError("The limits are None. Give (lower, upper), with lower below upper.")
        given = saturation.limit_fields(self.plant, self.operating_point, limits, self._loops[0].law.inner_sensors)
        inputs = self.limits if given["limits"] is None else given["limits"]
        limited = replace(self, limits=inputs, inner_limits={**self.inner_limits, **given["inner_limits"]})
        risk = saturation.saturation_risk(self._loops[1])
        if risk is None or risk[0] in self.warnings + self.notes:
            return limited
        finding = Finding.of("saturation", risk[0], critical=risk[1])
        announce([finding])
        return replace(limited, findings=(*self.findings, finding))

    def summary(self) -> str:
        """Return the control law, the poles, the fit, the margins and every warning, as text."""
        loop = self.loop()
        alarms, notes = summary.listed("Warnings", self.warnings, "!"), summary.listed("Notes", self.notes, "-")
        poles, margins = summary.poles(loop, self.decay), summary.margins(loop, self.robustness)
        if self.present and self.present_loop:
            margins += "\n\n" + summary.comparison(
                (self.present_loop.margins, self.present.robustness), (self.margins, self.robustness)
            )
        robustness = summary.robustness(self.robustness, provable=self.whole_state)
        paths = ""
        if self.sensor_fits or self.plant.disturbances:
            paths = summary.paths(loop, self.plant, self.samples, self.robustness)
        if self.whole_state:
            law = summary.gain_table(loop, self.plant)
            sections = [alarms, law, paths, poles, summary.stages(self.stages), robustness, notes, margins]
        else:
            fits = summary.sensor_fits(loop.law, self.sensor_fits)
            law = summary.dynamic_law(loop.law, self.plant, self.observer)
            evidence = [margins, robustness, fits, paths, poles]
            sections = [alarms, law, *evidence, notes] if self.loops else [alarms, *evidence, law, notes]
        return "\n\n".join(filter(None, [summary.heading(self.method, self.samples, self.dt), *sections]))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a JSON file that loads back bit for bit. A failed write leaves an existing file as it was."""
        file.write(self, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Design:
        """Read a file that `save` wrote."""
        arguments = file.read(path)
        present = arguments.pop("present")
        return cls(**arguments, present=present and cls(**present))

    def _repr_html_(self) -> str:
        return overview.notebook_html(
            self.loop(), self.robustness, self.findings, self.sensor_fits, self.method, self.samples
        )

    def __str__(self) -> str:
        return self.summary()

    def __repr__(self) -> str:
        size = f"{len(self.realisation.stages)} stages"
        size += "" if self.gain is None else f", gain {self.gain.shape[0]} x {self.gain.shape[1]}"
        size += " with an observer" if self.observer else f", {len(self.loops)} PID loop(s)" * bool(self.loops)
        alarms = f", {len(self.warnings)} warning(s)" if self.warnings else ""
        return f"Design({self.method}: {size}, pole radius {np.abs(self.poles).max():.4g}{alarms})"


def check_design(design: object) -> Design:
    """Return `design`, which must be a Design."""
    if not isinstance(design, Design):
        raise ArgumentError(f"Got a {type(design).__name__}. Give the Design that `synthesise` returned.")
    return design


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
