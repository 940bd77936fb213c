"""The H∞ norm and the small-gain test, for python-control systems."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from cascadekit.errors import ArgumentError
from cascadekit.numerics.norms import peak_gain, peak_gain_bound


@dataclass(frozen=True)
class SmallGain:
    """The outcome of the small-gain test, which is sufficient for stability and not necessary.

    Attributes:
        holds: Whether the loop gain is below 1 by more than its rounding error.
        first_norm, second_norm: The H∞ norms of the two systems; inf for an unstable one.
    """

    holds: bool
    first_norm: float
    second_norm: float

    @property
    def loop_gain(self) -> float:
        """The product of the two norms; inf where either is."""
        norms = (self.first_norm, self.second_norm)
        return math.inf if math.inf in norms else math.prod(norms)

    @property
    def margin(self) -> float:
        """One minus the loop gain."""
        return 1 - self.loop_gain

    def __bool__(self) -> bool:
        return self.holds

    def __str__(self) -> str:
        if self.holds:
            verdict = "holds: the loop is stable, with either sign of feedback."
        elif self.loop_gain == math.inf:
            verdict = "does not apply: it needs two finite norms. The loop may still be stable."
        elif self.loop_gain < 1:
            verdict = "is inconclusive: rounding error could use up the margin. The loop may still be stable."
        else:
            verdict = "is inconclusive: the loop gain is not below 1. The loop may still be stable."
        return (
            f"The small-gain test {verdict}\n"
            f"  norms      {self.first_norm:.6g} and {self.second_norm:.6g}\n"
            f"  loop gain  {self.loop_gain:.6g}\n"
            f"  margin     {self.margin:.6g}"
        )


def hinf_norm(sys: Any) -> float:
    """Return the H∞ norm of a python-control StateSpace or TransferFunction; inf where it is unstable.

    Every pole counts, even one that a zero cancels.

    >>> import control
    >>> round(hinf_norm(control.tf(1, [1, -0.5], dt=True)), 9), hinf_norm(control.tf(1, [1, -2], dt=True))
    (2.0, inf)
    """
    matrices = _realisation(sys, "sys")
    return math.inf if matrices is None else peak_gain(*matrices, discrete=sys.isdtime(strict=True))


def small_gain(first: Any, second: Any) -> SmallGain:
    """Test ‖first‖∞ ‖second‖∞ < 1 for two python-control systems, each of which drives the other."""
    import control

    pair = _realisation(first, "first"), _realisation(second, "second")
    if (first.ninputs, first.noutputs) != (second.noutputs, second.ninputs):
        raise ArgumentError(
            f"first is {first.noutputs} x {first.ninputs} and second is {second.noutputs} x "
            f"{second.ninputs} (outputs x inputs). Give each as many inputs as the other has outputs."
        )
    try:
        discrete = bool(control.common_timebase(first.dt, second.dt))
    except ValueError:
        raise ArgumentError(
            f"The time bases differ: dt is {first.dt} and {second.dt}. Sample both systems at one rate."
        ) from None
    norms, bounds = (
        [math.inf if matrices is None else norm(*matrices, discrete=discrete) for matrices in pair]
        for norm in (peak_gain, peak_gain_bound)
    )
    return SmallGain(math.prod(bounds) < 1, *norms)


def _realisation(sys: Any, what: str) -> tuple[Any, Any, Any, Any] | None:
    """Return A, B, C and D, or None for an improper transfer function, which has a pole at infinity."""
    import control

    if isinstance(sys, control.TransferFunction):
        matrices = _entry_by_entry(sys)
    elif isinstance(sys, control.StateSpace):
        matrices = sys.A, sys.B, sys.C, sys.D
    else:
        raise ArgumentError(
            f"{what} is a {type(sys).__name__}. Give a python-control StateSpace or TransferFunction, "
            "such as control.ss(A, B, C, D, dt)."
        )
    if sys.dt is None and matrices is not None and len(matrices[0]):
        raise ArgumentError(f"{what} has dt=None. Give it dt=0 for continuous time, or its sampling period.")
    return matrices


def _entry_by_entry(sys: Any) -> tuple[Any, Any, Any, Any] | None:
    """Realise each entry in companion form. A minimal realisation would drop poles by a tolerance."""
    a, b, c = np.zeros((0, 0)), np.zeros((0, sys.ninputs)), np.zeros((sys.noutputs, 0))
    d = np.zeros((sys.noutputs, sys.ninputs))
    for i, j in np.ndindex(d.shape):
        num, den = sys.num_array[i, j], sys.den_array[i, j]
        order = len(den) - 1
        if len(num) > len(den):
            return None
        num = np.pad(num, (len(den) - len(num), 0)) / den[0]
        d[i, j] = num[0]
        if order:
            a = linalg.block_diag(a, linalg.companion(den))
            b = np.vstack([b, np.outer(np.eye(order)[0], np.eye(sys.ninputs)[j])])
            c = np.hstack([c, np.outer(np.eye(sys.noutputs)[i], num[1:] - num[0] * den[1:] / den[0])])
    return a, b, c, d
