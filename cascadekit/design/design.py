"""The result of a synthesis."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from cascadekit.design import file, overview, summary
from cascadekit.design.core import DesignCore
from cascadekit.design.saturation import checked_limits, saturation_risk
from cascadekit.design.stepper import Stepper
from cascadekit.design.systems import absolute_system, linear_system, loop_system
from cascadekit.errors import ArgumentError
from cascadekit.findings import Finding, announce
from cascadekit.model.interconnection import Interconnection

if TYPE_CHECKING:
    import control


@dataclass(frozen=True, eq=False, repr=False)
class Design(DesignCore):
    """A controller u = gain · x, for a measured or estimated x, with its evidence. Print it for a summary.

    Attributes:
        plant: the structure that was declared, with the sample time of the data.
        gain: m × n, in the user's units, for the states x of `realisation`. It acts on deviations from the
            operating point. The states of an internal model come last.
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
    """

    @property
    def controller(self) -> control.StateSpace:
        """The linear controller, in deviations from the operating point and without limits.

        Its inputs are the sensors in stage order and then the references; its outputs are the plant's inputs.
        """
        return linear_system(self.law)

    @property
    def absolute_controller(self) -> control.NonlinearIOSystem:
        """The controller in absolute units, with its limits and anti-windup, and the same signal names."""
        return absolute_system(self.law)

    def stepper(self) -> Stepper:
        """Return a new plain object whose `step` method runs the absolute controller in any loop."""
        return Stepper(self)

    def closed_loop(self, model: Interconnection | control.LTI | None = None) -> control.StateSpace:
        """Return the linear loop around `model`, or around the fitted plant. `verify` says what a model may be.

        Its inputs are the references and then a disturbance `<input>_d` added to each plant input. Its
        outputs are the sensors and then the controller's outputs.
        """
        return loop_system(self.loop(model))

    def with_limits(self, limits: Mapping[str, tuple[float, float]] | tuple[float, float]) -> Design:
        """Return this design with its inputs clipped to (lower, upper), in absolute units.

        Give one pair for all inputs, or a mapping from input names to pairs. Either end may be infinite.
        Warns where clipping can set a loop around a stable plant oscillating.
        """
        limited = replace(self, limits=checked_limits(self.plant, self.operating_point, limits))
        risk = saturation_risk(self.realisation, self.gain, self.regulator_poles)
        if risk is None or risk[0] in self.warnings + self.notes:
            return limited
        finding = Finding.of("saturation", risk[0], critical=risk[1])
        announce([finding])
        return replace(limited, findings=(*self.findings, finding))

    def summary(self) -> str:
        """Return the control law, the poles, the fit, the margins and every warning, as text."""
        return summary.describe(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a JSON file that loads back bit for bit. A failed write leaves an existing file as it was."""
        file.write(self, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Design:
        """Read a file that `save` wrote."""
        return cls(**file.read(path))

    def _repr_html_(self) -> str:
        return overview.notebook_html(self)

    def __str__(self) -> str:
        return self.summary()

    def __repr__(self) -> str:
        size = f"{len(self.realisation.stages)} stages, gain {self.gain.shape[0]} x {self.gain.shape[1]}"
        size += "" if self.observer is None else " with an observer"
        alarms = f", {len(self.warnings)} warning(s)" if self.warnings else ""
        return f"Design({self.method}: {size}, pole radius {np.abs(self.poles).max():.4g}{alarms})"


def check_design(design: object) -> Design:
    """Return `design`, which must be a Design."""
    if not isinstance(design, Design):
        raise ArgumentError(f"Got a {type(design).__name__}. Give the Design that `synthesise` returned.")
    return design
