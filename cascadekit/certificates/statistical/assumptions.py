"""What a statistical result assumes, and what the log says about each assumption."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from cascadekit.certificates.set_membership.bounded_log import alterations_text
from cascadekit.data.dataset import DataSet
from cascadekit.identification.sensors.preparation import Samples
from cascadekit.identification.sensors.residuals import LEVEL
from cascadekit.identification.sensors.rows import Row
from cascadekit.identification.states.rows import looks_coloured
from cascadekit.model.names import listing

# A log that was decimated or resampled may have its input early or late by this share of a sensor's own interval.
_TIMING = 0.6
# That is all the harm only while a sensor's mean square step is below this multiple of its variance.
_SLOW = 1.0
# Three readings lie on a line if their second difference is below this share of their step.
_STRAIGHT = 1e-6


@dataclass(frozen=True)
class Assumption:
    """One thing that a statistical result rests on.

    Attributes:
        statement: what is assumed.
        status: "passed" its test on the log; failed it and was "allowed for"; "failed", which withholds the result;
            or "not tested".
        detail: what was found, and what was done or should be done about it.
    """

    statement: str
    status: Literal["passed", "allowed for", "failed", "not tested"]
    detail: str = ""

    def __str__(self) -> str:
        return f"{self.statement}: {self.status}" + (f" ({self.detail})" if self.detail else "")


LINEAR = Assumption("the plant is linear, has no mode that the log hides, and got the inputs as logged", "not tested")


def residual_assumptions(rows: dict[str, Row], short: bool) -> list[Assumption]:
    """Return the verdicts of the tests on the errors of these sensors' equations."""

    def verdict(statement: str, flagged: list[bool], remedy: str) -> Assumption:
        names = [name for name, flag in zip(rows, flagged, strict=True) if flag]
        if not names:
            return Assumption(statement, "passed")
        return Assumption(statement, "allowed for", f"not for {listing(names, 3)}; {remedy}")

    found = rows.values()
    white = verdict("the errors are white", [row.p_values[0] < LEVEL for row in found], "the region is wider")
    independent = verdict(
        "the errors do not depend on past inputs", [row.p_values[1] < LEVEL for row in found], "the model is larger"
    )
    if left := [name for name, row in rows.items() if row.independence < LEVEL]:
        detail = (
            f"those of {listing(left, 3)} do, even in a larger model: the plant is nonlinear over this range, or has "
            "dynamics that the fit misses; record a longer log near one operating point"
        )
        independent = Assumption(independent.statement, "failed", detail)
    if coloured := [name for name, row in rows.items() if short and looks_coloured(row)]:
        detail = f"those of {listing(coloured, 3)} are not, and a noise model needs more samples; record a longer log"
        white = Assumption(white.statement, "failed", detail)
    halves = [row.residuals.halves[0] < LEVEL for row in found]
    tails = [row.residuals.tails < LEVEL for row in found]
    return [
        white,
        independent,
        verdict("both halves of the log show the same plant", halves, "the region takes in both"),
        verdict("the errors have no heavy tails", tails, "a jackknife sets the region's size"),
    ]


def timing_error(data: DataSet, samples: Samples, sensors: dict[str, int]) -> tuple[float, list[Assumption]]:
    """Return by how many samples an altered log may misplace its inputs in time, and the verdict on that."""
    statement = "each input was held from one sample to the next"
    if all(change.exact for change in data.alterations) or not sensors:
        return 0.0, []
    if fast := [name for name, j in sensors.items() if samples.variogram(j, 1) > _SLOW * samples.scale[j] ** 2]:
        detail = (
            f"{alterations_text(data)}, and {listing(fast, 3)} moves too far within a sample for that to be harmless; "
            "use the log as it was recorded"
        )
        return 0.0, [Assumption(statement, "failed", detail)]
    interpolated = any(change.kind == "resampled" and not change.exact for change in data.alterations)
    timing = _TIMING * (max(_interval(samples, j) for j in sensors.values()) if interpolated else 1.0)
    detail = f"{alterations_text(data)}; the region takes in a timing error of {timing:.2g} samples"
    return timing, [Assumption(statement, "allowed for", detail)]


def _interval(samples: Samples, sensor: int) -> float:
    """Return how many samples lie between a sensor's own readings, from how seldom its interpolation bends."""
    steps = [np.diff(batch[sensor]) for batch in samples.batches]
    moving = sum(np.count_nonzero(step[:, 1:]) for step in steps)
    bends = sum(
        ((np.abs(np.diff(step)) > _STRAIGHT * np.abs(step[:, 1:])) & (step[:, 1:] != 0)).sum() for step in steps
    )
    # A reading that falls between two samples bends the line at both.
    return 2 * moving / max(int(bends), 1)
