"""Close the loop on a known model."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from cascadekit.analysis.stage_loop import StageLoop, StageSmallGain, small_gain_text
from cascadekit.design.design import Design, check_design
from cascadekit.design.matching import aligned_matrices
from cascadekit.model.interconnection import Interconnection
from cascadekit.numerics.arrays import Array, frozen
from cascadekit.numerics.norms import peak_gain
from cascadekit.numerics.stability import is_stable, loop_poles
from cascadekit.text import pole_text, table

if TYPE_CHECKING:
    import control


@dataclass(frozen=True, eq=False, repr=False)
class Verification:
    """How a design behaves on a model. The norms are computed when first read, and are inf if it is unstable.

    Attributes:
        stable: whether every closed-loop pole is inside the unit circle. Where rounding error could decide
            that, it is settled in high precision, and may then disagree with `poles`.
        poles: the closed-loop poles, slowest first.
    """

    design: Design
    model: Interconnection
    stable: bool
    poles: Array

    @property
    def radius(self) -> float:
        """The largest modulus of a pole."""
        return float(abs(self.poles[0]))

    @property
    def meets_decay(self) -> bool:
        """Whether the loop is stable, with its poles within the radius that the design was asked for."""
        return self.stable and (self.design.decay is None or self.radius <= self.design.decay)

    @cached_property
    def closed_loop(self) -> control.StateSpace:
        """The loop as `Design.closed_loop` describes it."""
        return self.design.closed_loop(self.model)

    @cached_property
    def disturbance_gain(self) -> float:
        """The H∞ norm from a disturbance at the plant's inputs to its states."""
        return self._norm(self.closed_loop.C[: len(self.design.plant.measured)], None)

    @cached_property
    def sensitivity_peak(self) -> float:
        """The H∞ norm M of the sensitivity at the plant's inputs.

        Each input's gain may change by any factor between M/(M+1) and M/(M−1) without loss of stability.
        """
        return self._norm(self.design.gain, np.eye(len(self.design.gain)))

    @cached_property
    def small_gain(self) -> StageSmallGain | None:
        """The paper's small-gain test in the design's coordinates ζ, with its factors.

        It is only sufficient, and grows conservative with the length of the chain: `stable` is the verdict.
        It is None for a gain that was found in one piece, such as that of `StructuredLQR` or `Monolithic`.
        """
        return StageLoop.of(self.design, *aligned_matrices(self.design.plant, self.model)).small_gain()

    @property
    def small_gain_margin(self) -> float | None:
        """One minus the loop gain of `small_gain`. A negative margin proves nothing either way."""
        return None if self.small_gain is None else self.small_gain.margin

    def _norm(self, c: Array, d: Array | None) -> float:
        loop = self.closed_loop
        return peak_gain(loop.A, loop.B[:, -len(self.design.gain) :], c, d) if self.stable else math.inf

    def __bool__(self) -> bool:
        return self.stable

    def __repr__(self) -> str:
        return f"Verification(stable={self.stable}, radius={self.radius:.6g})"

    def __str__(self) -> str:
        asked = "" if self.design.decay is None else f" (asked for {self.design.decay:g})"
        rows = [
            ["pole radius", f"{self.radius:.6g}{asked}"],
            ["slowest poles", ", ".join(map(pole_text, self.poles[self.poles.imag >= 0][:4]))],
        ]
        if self.stable:
            rows.append(["gain from input disturbance to states", f"{self.disturbance_gain:.4g}"])
            rows.append(["sensitivity peak at the inputs", f"{self.sensitivity_peak:.4g}"])
            rows.append(["small-gain test", small_gain_text(self.small_gain)])
        return "\n".join([f"The loop is {'stable' if self.stable else 'NOT stable'} on this model.", *table(rows)])


def verify(design: Design, model: Interconnection) -> Verification:
    """Close the loop of `design` around `model`, an interconnection of known subsystems.

    They are matched by name and size. The model may have couplings that the design's plant does not declare,
    and need not list the design's internal models.
    """
    a, b = aligned_matrices(check_design(design).plant, model)
    return Verification(design, model, is_stable(a, b, design.gain), frozen(loop_poles(a + b @ design.gain)))
