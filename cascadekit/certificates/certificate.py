"""What `certify` found."""

from __future__ import annotations

import math
import textwrap
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from cascadekit.certificates.scaled_gain import ScaledLoop
from cascadekit.errors import ArgumentError
from cascadekit.identification.noise_bound import NoiseBound
from cascadekit.numerics.arrays import Array, real_array


@dataclass(frozen=True)
class Contradiction:
    """Proof that no plant of the declared structure, with noise within the bound, gives these data.

    Attributes:
        stage, signal: where the data depart from it most plainly.
        factor: roughly the least factor on the declared bound that could explain the data. It is inf where
            no noise at all was declared for the signal or for what drives it.
        residual: the signal's largest one-step error, in its own units.
    """

    stage: str
    signal: str
    factor: float
    residual: float

    def __str__(self) -> str:
        needed = "of that order" if math.isinf(self.factor) else f"about {self.factor:.3g} times larger, or more"
        return (
            f"The data contradict the declared noise bound at {self.signal!r} in stage {self.stage!r}, whose "
            f"one-step error reaches {self.residual:.3g}. The bound must be {needed}; or else the plant is "
            "not linear, has an offset, or is not of the declared structure."
        )


@dataclass(frozen=True, eq=False, repr=False)
class Certificate:
    """Whether a design is proved to stabilise every plant that could have produced the data.

    A certificate that does not hold is no evidence that the loop is unstable.

    Attributes:
        gain: the gain that was examined.
        margin: 1 minus the scaled loop gain. It is above 0 exactly when the certificate holds, and −inf where
            there is no such gain or the data contradict the bound.
        reason: what was proved, or what stopped the proof.
        limiting_stage: the stage whose uncertainty counts most, or whose data stopped the proof.
        noise: the bound that was declared.
        noise_factor: the largest multiple of `noise` found to certify: 0 if none does, inf if all do.
        largest_noise: that multiple, or None if there is none. It is `noise` where the factor is inf.
        contradiction: the evidence against the declared bound, or None.
        dt: the sample time of the design.
        notes: what else a user should know.
    """

    gain: Array
    margin: float
    reason: str
    limiting_stage: str | None
    noise: NoiseBound
    noise_factor: float
    largest_noise: NoiseBound | None
    contradiction: Contradiction | None
    dt: float | None
    notes: tuple[str, ...]
    _loop: ScaledLoop | None

    @property
    def holds(self) -> bool:
        """Whether stability is proved."""
        return self.margin > 0

    @property
    def contradicted(self) -> bool:
        """Whether the data prove the declared bound wrong; `contradiction` then says where."""
        return self.contradiction is not None

    @cached_property
    def energy_gain(self) -> float:
        """γ such that Σ ‖x(k)‖² ≤ γ² (‖x(0)‖² + Σ ‖d(k)‖²) in x(k+1) = (A + B K) x(k) + d(k).

        It is valid for every consistent plant, and inf unless the certificate holds. Norms are Euclidean, in
        the user's units.
        """
        return self._loop.energy_gain() if self._loop and self.holds else math.inf

    @property
    def input_to_state_gain(self) -> float:
        """Γ such that ‖x(k)‖ ≤ Γ max(‖x(0)‖, ‖d(0)‖, …, ‖d(k−1)‖) at every k, in the loop of `energy_gain`.

        It is 2 n γ for n states, which bounds the sum of the norms of the impulse response.
        """
        return 2 * len(self._loop.a) * self.energy_gain if self._loop else math.inf

    def loop_gain(self, frequencies: ArrayLike) -> Array:
        """Return the scaled loop gain at `frequencies`, in rad/s, or rad/sample where there is no dt.

        The proof needs it below 1 everywhere. It is inf where the proof stopped before there was a gain.
        """
        values = real_array(frequencies, "frequencies")
        if not np.isfinite(values).all():
            raise ArgumentError("frequencies has entries that are not finite. Give finite ones.")
        if self._loop is None:
            return np.full(values.shape, math.inf)
        return self._loop.gains(values.ravel() * (self.dt or 1.0)).reshape(values.shape)

    def __bool__(self) -> bool:
        return self.holds

    def __str__(self) -> str:
        caveat = "" if self.holds else " This does not show that the true loop is unstable."
        facts = {
            "declared noise": str(self.noise),
            "margin": f"{self.margin:.3g}" if math.isfinite(self.margin) else None,
            "limiting stage": self.limiting_stage,
            "certifiable noise": self._reach(),
            "input-to-state gain": f"{self.input_to_state_gain:.3g}" if self.holds else None,
            "energy gain": f"{self.energy_gain:.3g}" if self.holds else None,
        }
        lines = [textwrap.fill(f"{self._verdict.capitalize()}. {self.reason}{caveat}", 100)]
        lines += [f"  {name:<21}{value}" for name, value in facts.items() if value is not None]
        return "\n".join(lines + [textwrap.fill(f"Note: {note}", 100) for note in self.notes])

    def __repr__(self) -> str:
        detail = "bound contradicted" if self.contradicted else f"margin {self.margin:.3g}"
        return f"Certificate({self._verdict}, {detail}, limiting stage {self.limiting_stage!r})"

    @property
    def _verdict(self) -> str:
        return "certified" if self.holds else "not certified"

    def _reach(self) -> str | None:
        if self.largest_noise is None:
            return "no multiple of the declared bound was found to certify"
        if math.isinf(self.noise_factor):
            return None
        return f"{self.noise_factor:.3g} × declared: {self.largest_noise}"
