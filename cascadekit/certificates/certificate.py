"""What `certify` found: under a bound on the noise, or at a confidence."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from cascadekit import markup
from cascadekit.certificates.set_membership.bounded_log import alterations_text
from cascadekit.certificates.set_membership.noise_bound import NoiseBound
from cascadekit.certificates.set_membership.refutation import Contradiction
from cascadekit.certificates.set_membership.scaled_gain import ScaledLoop
from cascadekit.data.dataset import DataSet
from cascadekit.design.design import Design
from cascadekit.design.law import ControlLaw
from cascadekit.errors import ArgumentError
from cascadekit.identification.assumption import Assumption
from cascadekit.numerics.arrays import Array, ReadOnlyArrays, StaysReadOnly, real_array
from cascadekit.text import paragraphs, percent, table


class _Verdict(ABC):
    """How either kind of certificate is tested and shown."""

    margin: float
    reason: str
    notes: tuple[str, ...]

    @property
    def holds(self) -> bool:
        """Whether the loop is stable on every plant that the certificate covers."""
        return self.margin > 0

    def __bool__(self) -> bool:
        return self.holds

    @property
    @abstractmethod
    def _status(self) -> str: ...

    @property
    @abstractmethod
    def _explanation(self) -> str: ...

    @abstractmethod
    def _facts(self) -> list[tuple[str, str]]: ...

    def _assumed(self) -> tuple[Assumption, ...]:
        return ()

    def __str__(self) -> str:
        lines = paragraphs([f"{self._status.capitalize()}. {self._explanation}"], "") + table(self._facts())
        # The reason has the detail of an assumption that failed.
        assumed = [
            f"{one.statement}: failed" if one.detail in self.reason and one.status == "failed" else str(one)
            for one in self._assumed()
        ]
        lines += ["It assumes that", *paragraphs(assumed, "  - ")] if assumed else []
        return "\n".join(lines + paragraphs((f"Note: {note}" for note in self.notes), ""))

    def _repr_html_(self) -> str:
        title = markup.banner(f"{self._status.capitalize()}.", self._explanation, "good" if self.holds else "doubtful")
        rows = [[one.statement, one.status, one.detail] for one in self._assumed()]
        assumed = markup.table([["it assumes that", "check", "detail"], *rows]) if rows else ""
        return markup.card(title, markup.table(self._facts(), "left"), assumed, markup.bullets(self.notes, "Notes"))


@dataclass(frozen=True, eq=False, repr=False)
class Certificate(_Verdict, StaysReadOnly):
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
class ConfidenceCertificate(_Verdict, ReadOnlyArrays):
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

    def loop_gain(self, frequencies: ArrayLike | None = None) -> Array:
        """Return the scaled loop gain on the grid `frequencies`, or interpolated at others in the same unit.

        The certificate needs it below 1 everywhere. It is inf where the test stopped before there was a gain.
        """
        values = _finite(self.frequencies if frequencies is None else frequencies)
        if not len(self.frequencies):
            return np.full(values.shape, math.inf)
        period = 2 * self.frequencies[-1]
        return np.interp(np.abs(values - period * np.round(values / period)), self.frequencies, self._gains)

    def _facts(self) -> list[tuple[str, str]]:
        facts = [("margin", f"{self.margin:.3g}")] * math.isfinite(self.margin)
        return facts + ([] if self.limiting_stage is None else [("limiting stage", self.limiting_stage)])

    def _assumed(self) -> tuple[Assumption, ...]:
        return self.assumptions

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
        return f"{'certified' if self.holds else 'not certified'} at {percent(self.confidence)} confidence"


def loop_notes(design: Design, data: DataSet) -> tuple[str, ...]:
    """Return what limits any statement about the loop of `design` that rests on `data`."""
    notes = []
    if (design.dt is None) != (data.dt is None):
        notes.append(
            f"Only the {'log' if design.dt is None else 'design'} has a sample time, {design.dt or data.dt:g} s. The "
            "result is for a controller that runs at the rate of the log."
        )
    if data.alterations:
        notes.append(f"As {alterations_text(data)}, the result is for a controller that runs at the new rate.")
    if design.limits is not None or design.inner_limits:
        notes.append("The result is for the linear loop: it does not cover an input at its limit.")
    return tuple(notes)


def _finite(frequencies: ArrayLike) -> Array:
    values = real_array(frequencies, "frequencies")
    if not np.isfinite(values).all():
        raise ArgumentError("frequencies has entries that are not finite. Give finite ones.")
    return values
