"""What `certify` found: under a bound on the noise, or at a confidence."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from cascadekit import markup
from cascadekit.certificates.set_membership.noise_bound import NoiseBound
from cascadekit.certificates.set_membership.refutation import Contradiction
from cascadekit.certificates.set_membership.scaled_gain import ScaledLoop
from cascadekit.design.law import ControlLaw
from cascadekit.errors import ArgumentError
from cascadekit.identification.assumption import Assumption
from cascadekit.numerics.arrays import Array, ReadOnlyArrays, StaysReadOnly, real_array
from cascadekit.text import paragraphs


@dataclass(frozen=True, eq=False, repr=False)
class Certificate(StaysReadOnly):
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
        largest_noise: that multiple; it is `noise` where the factor is inf. Where the factor is 0 it is an
            estimate of how small the noise would have to be, or None if less noise would not help.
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

    @property
    def largest_noise_is_estimate(self) -> bool:
        """Whether `largest_noise` is only an estimate, since these data hold more noise than that."""
        return self.noise_factor == 0 and self.largest_noise is not None

    @cached_property
    def energy_gain(self) -> float:
        """γ such that Σ ‖x(k)‖² ≤ γ² (‖x(0)‖² + Σ ‖d(k)‖²) in x(k+1) = (A + B K) x(k) + d(k).

        It is valid for every consistent plant, and inf unless the certificate holds. Norms are Euclidean, in
        the user's units. Process noise w and sensor noise v enter as d = w + (B K + E) v, where E is how the internal
        models are driven by the measured states.
        """
        return self._loop.energy_gain() if self._loop and self.holds else math.inf

    @property
    def input_to_state_gain(self) -> float:
        """Γ such that ‖x(k)‖ ≤ Γ max(‖x(0)‖, ‖d(0)‖, …, ‖d(k−1)‖) at every k, in the loop of `energy_gain`.

        It is 2 n γ for n states, which bounds the sum of the norms of the impulse response.
        """
        return 2 * len(self._loop.scales) * self.energy_gain if self._loop else math.inf

    def loop_gain(self, frequencies: ArrayLike) -> Array:
        """Return the scaled loop gain at `frequencies`, in rad/s, or rad/sample where there is no dt.

        The proof needs it below 1 everywhere. It is inf where the proof stopped before there was a gain.
        """
        values = _finite(frequencies)
        if self._loop is None:
            return np.full(values.shape, math.inf)
        return self._loop.gains(values.ravel() * (self.dt or 1.0)).reshape(values.shape)

    def __bool__(self) -> bool:
        return self.holds

    def __str__(self) -> str:
        lines = paragraphs([f"{self._status.capitalize()}. {self._explanation}"], "")
        lines += [f"  {name:<21}{value}" for name, value in self._facts()]
        return "\n".join(lines + paragraphs((f"Note: {note}" for note in self.notes), ""))

    def _repr_html_(self) -> str:
        title = markup.banner(f"{self._status.capitalize()}.", self._explanation, "good" if self.holds else "doubtful")
        return markup.card(title, markup.table(self._facts(), headings="left"), markup.bullets(self.notes, "Notes"))

    @property
    def _explanation(self) -> str:
        return self.reason + ("" if self.holds else " This does not show that the true loop is unstable.")

    def _facts(self) -> list[tuple[str, str]]:
        facts = {
            "declared noise": str(self.noise),
            "margin": f"{self.margin:.3g}" if math.isfinite(self.margin) else None,
            "limiting stage": self.limiting_stage,
            "certifiable noise": self._certifiable(),
            "input-to-state gain": f"{self.input_to_state_gain:.3g}" if self.holds else None,
            "energy gain": f"{self.energy_gain:.3g}" if self.holds else None,
        }
        return [(name, value) for name, value in facts.items() if value is not None]

    def __repr__(self) -> str:
        detail = "bound contradicted" if self.contradicted else f"margin {self.margin:.3g}"
        return f"Certificate({self._status}, {detail}, limiting stage {self.limiting_stage!r})"

    @property
    def _status(self) -> str:
        return "certified" if self.holds else "not certified"

    def _certifiable(self) -> str | None:
        if self.largest_noise is None:
            return "no multiple of the declared bound was found to certify"
        if self.largest_noise_is_estimate:
            return f"about {self.largest_noise} (an estimate: these data hold more)"
        if math.isinf(self.noise_factor):
            return None
        return f"{self.noise_factor:.3g} x declared: {self.largest_noise}"


@dataclass(frozen=True, eq=False, repr=False)
class ConfidenceCertificate(ReadOnlyArrays):
    """Whether a design stabilises every plant in a confidence region from the data. It is not a proof.

    If the `assumptions` are true, an unstable loop is certified with a probability of at most 1 − `confidence`. A
    certificate that does not hold is no evidence that the loop is unstable.

    Attributes:
        gain, law: the design's gain and the whole control law, as they were examined.
        margin: 1 minus the peak of the scaled loop gain, which grows in proportion to the region. It is above 0
            exactly when the certificate holds. It is −inf where there is no fit, the fitted loop is unstable, or an
            assumption failed.
        confidence: as it was asked for.
        reason: what was shown, or what stood in the way.
        limiting_stage: the stage whose uncertainty counts most, or None.
        assumptions: each has a `statement`, a `detail`, and a `status`: "passed", "allowed for", "failed" or
            "not tested".
        frequencies: the grid of the test, in rad/s, or in rad/sample where there is no `dt`. It is empty where the
            margin is −inf.
        dt: the sample time of the design.
        notes: what else a user should know.
    """

    gain: Array | None
    law: ControlLaw
    margin: float
    confidence: float
    reason: str
    limiting_stage: str | None
    assumptions: tuple[Assumption, ...]
    frequencies: Array
    dt: float | None
    notes: tuple[str, ...]
    _gains: Array

    @property
    def holds(self) -> bool:
        """Whether the loop is stable throughout the region."""
        return self.margin > 0

    def loop_gain(self, frequencies: ArrayLike | None = None) -> Array:
        """Return the scaled loop gain on the grid `frequencies`, or interpolated at others in the same unit.

        The certificate needs it below 1 everywhere. It is inf where the test stopped before there was a gain.
        """
        values = _finite(self.frequencies if frequencies is None else frequencies)
        if not len(self.frequencies):
            return np.full(values.shape, math.inf)
        period = 2 * self.frequencies[-1]
        return np.interp(np.abs(values - period * np.round(values / period)), self.frequencies, self._gains)

    def __bool__(self) -> bool:
        return self.holds

    def __str__(self) -> str:
        lines = paragraphs([f"{self._status.capitalize()}. {self._explanation}"], "")
        if math.isfinite(self.margin):
            lines.append(f"  margin          {self.margin:.3g}")
        if self.limiting_stage is not None:
            lines.append(f"  limiting stage  {self.limiting_stage}")
        if self.assumptions:
            # The reason has the detail of an assumption that failed.
            texts = (
                f"{one.statement}: failed" if one.detail in self.reason and one.status == "failed" else str(one)
                for one in self.assumptions
            )
            lines += ["It assumes that", *paragraphs(texts, "  - ")]
        return "\n".join(lines + paragraphs((f"Note: {note}" for note in self.notes), ""))

    def _repr_html_(self) -> str:
        title = markup.banner(f"{self._status.capitalize()}.", self._explanation, "good" if self.holds else "doubtful")
        facts = [["margin", f"{self.margin:.3g}"]] * math.isfinite(self.margin)
        facts += [["limiting stage", self.limiting_stage]] if self.limiting_stage else []
        rows = [[one.statement, one.status, one.detail] for one in self.assumptions]
        assumptions = markup.table([["it assumes that", "check", "detail"], *rows]) if rows else ""
        return markup.card(title, markup.table(facts, "left"), assumptions, markup.bullets(self.notes, "Notes"))

    @property
    def _explanation(self) -> str:
        caveat = "This is statistical, not a proof." if self.holds else "This is no proof of instability."
        return f"{self.reason} {caveat}"

    def __repr__(self) -> str:
        return (
            f"ConfidenceCertificate({self._status}, margin {self.margin:.3g}, limiting stage {self.limiting_stage!r})"
        )

    @property
    def _status(self) -> str:
        return f"{'certified' if self.holds else 'not certified'} at {100 * self.confidence:.10g}% confidence"


def _finite(frequencies: ArrayLike) -> Array:
    values = real_array(frequencies, "frequencies")
    if not np.isfinite(values).all():
        raise ArgumentError("frequencies has entries that are not finite. Give finite ones.")
    return values
