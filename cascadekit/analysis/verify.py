"""Close the loop on a known model."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from cascadekit.analysis.stage_loop import StageLoop, StageSmallGain, small_gain_text
from cascadekit.design.design import Design, check_design
from cascadekit.design.loop import Loop
from cascadekit.design.margins import Margins, searched_peak
from cascadekit.design.systems import loop_system
from cascadekit.errors import ArgumentError
from cascadekit.model.interconnection import Interconnection
from cascadekit.numerics.arrays import Array, StaysReadOnly
from cascadekit.numerics.frequency import FrequencyResponse
from cascadekit.numerics.norms import peak_gain
from cascadekit.text import pole_text, table

if TYPE_CHECKING:
    import control

# The exact search for an H∞ norm takes a time of order n⁴. Beyond this many states, as dead time brings, a grid is
# refined instead. A long chain with the design's own states keeps the exact one, which bears its poor scaling.
_MOST_EXACT = 60


@dataclass(frozen=True, eq=False, repr=False)
class Verification(StaysReadOnly):
    """How a design behaves on a model. Norms and margins are computed when first read; a norm is inf if unstable.

    Attributes:
        stable: whether every closed-loop pole is inside the unit circle. Where rounding error could decide
            that, it is settled in high precision, and may then disagree with `poles`.
        poles: the closed-loop poles, slowest first.
    """

    design: Design
    model: Interconnection | control.LTI
    stable: bool
    poles: Array
    _loop: Loop

    @property
    def radius(self) -> float:
        """The largest modulus of a pole."""
        return self._loop.radius

    @property
    def meets_decay(self) -> bool:
        """Whether the loop is stable, with its poles within the radius that the design was asked for."""
        return self.stable and (self.design.decay is None or self.radius <= self.design.decay)

    @cached_property
    def closed_loop(self) -> control.StateSpace:
        """The loop as `Design.closed_loop` describes it."""
        return loop_system(self._loop)

    @cached_property
    def margins(self) -> Margins:
        """The figures of `Design.margins`, on this model."""
        return self._loop.margins

    @cached_property
    def disturbance_gain(self) -> float:
        """The H∞ norm from a disturbance at the plant's inputs to its sensors."""
        loop = self._loop
        if self._large and self.stable:
            return searched_peak(FrequencyResponse(loop.closed, loop.B, loop.C), self.poles)
        return self._norm(loop.B, loop.C, None)

    @cached_property
    def sensitivity_peak(self) -> float:
        """The H∞ norm M of the sensitivity at the plant's inputs.

        Each input's gain may change by any factor between M/(M+1) and M/(M−1) without loss of stability.
        """
        if self._large:
            return self.margins.sensitivity_peak
        return self._norm(*self._loop.scaled, np.eye(len(self._loop.gain)))

    @cached_property
    def small_gain(self) -> StageSmallGain | None:
        """The paper's small-gain test in the design's coordinates ζ, with its factors.

        It is only sufficient, and grows conservative with the length of the chain: `stable` is the verdict.
        It is None for a gain that was found in one piece, such as that of `StructuredLQR` or `Monolithic`,
        for any other law, and on a model whose states are not the design's.
        """
        return StageLoop.of(self.design, self._loop.A, self._loop.B).small_gain() if self._same_states else None

    @property
    def _same_states(self) -> bool:
        return self.design.whole_state and self._loop.state_feedback

    @property
    def small_gain_margin(self) -> float | None:
        """One minus the loop gain of `small_gain`. A negative margin proves nothing either way."""
        return None if self.small_gain is None else self.small_gain.margin

    @property
    def _large(self) -> bool:
        return len(self.poles) > _MOST_EXACT and not self._same_states

    def _norm(self, b: Array, c: Array, d: Array | None) -> float:
        return peak_gain(self._loop.closed, b, c, d) if self.stable else math.inf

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
            outputs = "states" if self._same_states else "sensors"
            rows.append([f"gain from input disturbance to {outputs}", f"{self.disturbance_gain:.4g}"])
            rows.append(["sensitivity peak at the inputs", f"{self.sensitivity_peak:.4g}"])
            rows += self.margins.rows()[1:]
            rows += [["small-gain test", small_gain_text(self.small_gain)]] if self._same_states else []
        return "\n".join([f"The loop is {'stable' if self.stable else 'NOT stable'} on this model.", *table(rows)])


def verify(design: Design, model: Interconnection | control.LTI) -> Verification:
    """Close the linear loop of `design` around `model`, which may have more states than the design knows of.

    Args:
        design: what a synthesis returned.
        model: an interconnection of known subsystems, matched by the names of its states, or else by the names
            and sizes of its stages. It may have couplings that the design's plant does not declare, and need
            not list the design's internal models. Or a python-control StateSpace or TransferFunction without
            feedthrough, matched by the names of its inputs and its outputs or states, or in order where it has
            only default names. A continuous one is sampled with a zero-order hold.

    Returns:
        The verdict `stable`, with the poles, norms and margins.

    >>> import control
    >>> import cascadekit as ck
    >>> tank = ck.Interconnection.from_matrices([[0.9]], [[0.1]], {"tank": ["h"]}, dt=1.0)
    >>> design = ck.Forwarding(decay=0.5).synthesise(tank)
    >>> verify(design, control.tf(1, [9.5, 1])).stable, verify(design, control.tf(0.1, [1, -0.9] + [0] * 4, 1.0)).stable
    (True, False)
    """
    check_design(design)
    if model is None:
        raise ArgumentError("The model is None. Give an Interconnection of known subsystems, or design.model.")
    loop = design.loop(model)
    return Verification(design, model, loop.stable, loop.poles, loop)
