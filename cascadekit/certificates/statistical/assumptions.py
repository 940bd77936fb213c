"""What a statistical result assumes, and what the log says about each assumption."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from cascadekit.certificates.set_membership.bounded_log import alterations_text
from cascadekit.data.dataset import DataSet
from cascadekit.identification.assumption import Assumption
from cascadekit.identification.changes.variation import Variation
from cascadekit.identification.sensors.preparation import Samples
from cascadekit.text import frequency_text, listing

# A log that was decimated or resampled may have its input early or late by this share of a sensor's own interval.
_TIMING = 0.6
# That is all the harm only while a sensor's mean square step is below this multiple of its variance.
_SLOW = 1.0
# Three readings lie on a line if their second difference is below this share of their step.
_STRAIGHT = 1e-6
_WORST_FIRST = ("failed", "allowed for", "not tested", "passed")


UNTESTED = (
    Assumption("the plant has no mode that the log hides, and got the inputs as logged", "not tested"),
    Assumption(
        "no input followed a disturbance that was not logged",
        "not tested",
        "no log can show this; log such a signal as a disturbance",
    ),
)


def band_assumptions(bands: dict[str, float], dt: float | None) -> tuple[Assumption, ...]:
    """Return what is assumed of the frequencies that the log did not excite."""
    edges = ", ".join(f"{frequency_text(band, dt)} for {name!r}" for name, band in bands.items())
    return (Assumption("no resonance lies above the excited band", "not tested", f"up to {edges}"),) * bool(bands)


def change_verdict(variation: Variation, sensors: Iterable[int]) -> Assumption:
    """Return the verdict on whether these sensors show one plant throughout the log."""
    statement = "the log shows one linear plant"
    if variation.lost:
        detail = (
            f"at {variation.lost[0]} the input has no effect, or the opposite one; use a log that stays clear of that"
        )
        return Assumption(statement, "failed", detail)
    if variation.parts:
        detail = (
            f"it changes from {' to '.join(repr(list(variation.models)[k]) for k in (0, -1))}; the result holds for "
            "each plant by itself, and not for fast moves between them"
        )
        return Assumption(statement, "allowed for", detail)
    if set(sensors) <= set(variation.tested):
        return Assumption(statement, "passed")
    return Assumption(statement, "not tested", "the log has too few samples or events")


def merged_verdicts(found: Iterable[tuple[str, Assumption]]) -> list[Assumption]:
    """Return the worst of these sensors' verdicts on each statement, with the names of those that it is about."""
    by_statement: dict[str, list[tuple[str, Assumption]]] = {}
    for name, verdict in found:
        by_statement.setdefault(verdict.statement, []).append((name, verdict))
    merged = []
    for verdicts in by_statement.values():
        worst = min((verdict for _, verdict in verdicts), key=lambda verdict: _WORST_FIRST.index(verdict.status))
        names = listing(dict.fromkeys(name for name, verdict in verdicts if verdict == worst), 3)
        flagged = worst.status in ("failed", "allowed for")
        merged.append(replace(worst, detail=f"not for {names}; {worst.detail}") if flagged else worst)
    return merged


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
