"""What `certify` found at a confidence, with no bound on the noise."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from cascadekit import markup
from cascadekit.certificates.statistical.assumptions import Assumption
from cascadekit.design.law import ControlLaw
from cascadekit.errors import ArgumentError
from cascadekit.numerics.arrays import Array, ReadOnlyArrays, real_array
from cascadekit.text import paragraphs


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
        values = real_array(self.frequencies if frequencies is None else frequencies, "frequencies")
        if not np.isfinite(values).all():
            raise ArgumentError("frequencies has entries that are not finite. Give finite ones.")
        if not len(self.frequencies):
            return np.full(values.shape, math.inf)
        period = 2 * self.frequencies[-1]
        return np.interp(np.abs(values - period * np.round(values / period)), self.frequencies, self._gains)

    def __bool__(self) -> bool:
        return self.holds

    def __str__(self) -> str:
        lines = paragraphs([f"{self._verdict.capitalize()}. {self._explanation}"], "")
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
        title = markup.banner(f"{self._verdict.capitalize()}.", self._explanation, "good" if self.holds else "doubtful")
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
            f"ConfidenceCertificate({self._verdict}, margin {self.margin:.3g}, limiting stage {self.limiting_stage!r})"
        )

    @property
    def _verdict(self) -> str:
        return f"{'certified' if self.holds else 'not certified'} at {100 * self.confidence:.10g}% confidence"
