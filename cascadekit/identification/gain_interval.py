"""The gain from one signal to another, as far as a log shows it."""

from __future__ import annotations

from dataclasses import dataclass

from cascadekit.numerics.arrays import Array, ReadOnlyArrays
from cascadekit.text import paragraphs, percent, table, unit_of_time


@dataclass(frozen=True, eq=False, repr=False)
class SignalGain(ReadOnlyArrays):
    """An estimate of the H∞ gain from `source` to `target`, with its confidence interval. It is not a proof.

    Attributes:
        lower, estimate, upper: the gain lies between the two ends with a probability of at least `confidence`.
            `upper` is inf where the log does not show that the path is stable.
        frequency: where the estimate peaks, in rad/s, or in rad/sample where there is no sample time.
        frequencies, band: a grid in the same unit, and on it three rows: the lower end, the estimate, the upper end.
        notes: what the interval assumes, and what speaks against it.
        dt: the sample time, or None.
    """

    source: str
    target: str
    lower: float
    estimate: float
    upper: float
    confidence: float
    frequency: float
    frequencies: Array
    band: Array
    notes: tuple[str, ...] = ()
    dt: float | None = None

    def __repr__(self) -> str:
        interval = f"{self.lower:.4g} to {self.upper:.4g}"
        return f"SignalGain({self.source!r} -> {self.target!r}: {self.estimate:.4g}, within {interval})"

    def __str__(self) -> str:
        rows = [
            ["estimate", f"{self.estimate:.4g}, at {self.frequency:.4g} rad/{unit_of_time(self.dt)}"],
            [f"{percent(self.confidence)} interval", f"{self.lower:.4g} to {self.upper:.4g}"],
        ]
        title = f"Peak gain from {self.source} to {self.target}, estimated from data"
        return "\n".join([title, *table(rows), *paragraphs(self.notes, "- ")])
