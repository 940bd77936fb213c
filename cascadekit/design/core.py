"""What a design holds, and what follows from that alone. Its file and its summary are written from this."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

from cascadekit.design.feedback import state_feedback
from cascadekit.design.law import ControlLaw
from cascadekit.design.loop import Loop
from cascadekit.design.matching import aligned_plant
from cascadekit.design.parts import OperatingPoint, Robustness, StageRecord, recorded_structure
from cascadekit.design.saturation import antiwindup_gain
from cascadekit.model.interconnection import Interconnection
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

    @property
    def dt(self) -> float | None:
        """The sample time, or None where neither plant nor data had one."""
        return self.plant.dt

    @cached_property
    def model(self) -> Interconnection:
        """The plant as fitted to the data, in deviations from the operating point."""
        structure = recorded_structure(self.plant, len(self.stages))
        return structure.with_dynamics([stage.dynamics for stage in self.stages])

    @cached_property
    def poles(self) -> Array:
        """The closed-loop poles on the fitted plant, slowest first."""
        a, b = self.model.matrices()
        return frozen(loop_poles(a + b @ self.gain))

    @cached_property
    def law(self) -> ControlLaw:
        """All that the controller computes, in state-space form."""
        law = state_feedback(self.plant, self.gain, self.operating_point)
        if self.limits is None:
            return law
        antiwindup = antiwindup_gain(self.model, self.gain, self.poles)
        return replace(law, E=antiwindup, lower=self.limits[:, 0], upper=self.limits[:, 1])

    def loop(self, model: Interconnection | None = None) -> Loop:
        """Return the matrices of the linear loop around `model`, or around the fitted plant."""
        return Loop(self.law, aligned_plant(self.plant, self.model if model is None else model))
