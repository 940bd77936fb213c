"""The outcome of a small-gain test, on two elements or on a graph of them."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass, field

from cascadekit.text import paragraphs, percent, table


@dataclass(frozen=True)
class _SmallGainTest:
    holds: bool
    confidence: float | None = field(default=None, kw_only=True)

    @property
    def loop_gain(self) -> float:
        raise NotImplementedError

    @property
    def margin(self) -> float:
        """One minus the loop gain."""
        return 1 - self.loop_gain

    def __bool__(self) -> bool:
        return self.holds

    def _text(self, rows: list[list[str]], notes: list[str]) -> str:
        if self.holds and self.confidence is not None:
            verdict = f"holds with {percent(self.confidence)} confidence, for either sign of feedback."
        elif self.holds:
            verdict = "holds: the loop is stable, with either sign of feedback."
        elif self.loop_gain == math.inf:
            verdict = "does not apply: it needs finite norms. The loop may still be stable."
        elif self.loop_gain < 1:
            verdict = "is inconclusive: rounding error could use up the margin. The loop may still be stable."
        else:
            verdict = "is inconclusive: the loop gain is not below 1. The loop may still be stable."
        if self.confidence is not None:
            notes = [*notes, "The verdict is statistical, not a proof: it uses the upper ends of estimated gains."]
        rows = [*rows, ["loop gain", f"{self.loop_gain:.6g}"], ["margin", f"{self.margin:.6g}"]]
        return "\n".join([f"The small-gain test {verdict}", *table(rows), *paragraphs(notes, "- ")])


@dataclass(frozen=True)
class SmallGain(_SmallGainTest):
    """The outcome of the small-gain test on two elements, which is sufficient for stability and not necessary.

    Attributes:
        holds: whether the loop gain is below 1 by more than its rounding error.
        first_norm, second_norm: the H∞ norms of the two; inf for an unstable one.
        confidence: None for a proof. With estimated gains, the least chance that all are within their upper ends.
    """

    first_norm: float
    second_norm: float

    @property
    def loop_gain(self) -> float:
        """The product of the two norms; inf where either is."""
        norms = (self.first_norm, self.second_norm)
        return math.inf if math.inf in norms else math.prod(norms)

    def __str__(self) -> str:
        return self._text([["norms", f"{self.first_norm:.6g} and {self.second_norm:.6g}"]], [])


@dataclass(frozen=True)
class GraphSmallGain(_SmallGainTest):
    """The outcome of the small-gain test on a graph. `holds` and `confidence` are as in `SmallGain`.

    Attributes:
        radius: the spectral radius of the matrix of gains. All gains may grow by any factor below its reciprocal.
        cycle: the nodes of the limiting cycle, in order; empty where there is none. Among the nodes that set the
            radius, its gains have the largest geometric mean.
        cycle_gain: the product of those gains. The test can fail with this below 1, where cycles add up at a node.
        unbounded: the edges that have no finite gain.
    """

    radius: float
    cycle: tuple[Hashable, ...]
    cycle_gain: float
    unbounded: tuple[tuple[Hashable, Hashable], ...] = ()

    @property
    def loop_gain(self) -> float:
        """The radius. For a single cycle of n edges it is the nth root of `cycle_gain`."""
        return self.radius

    def __str__(self) -> str:
        path = " -> ".join(map(str, self.cycle + self.cycle[:1]))
        rows = [["limiting cycle", f"{path}, with gain {self.cycle_gain:.6g}" if self.cycle else "none"]]
        notes = [f"The edge {source} -> {target} has no finite gain." for source, target in self.unbounded]
        if self.cycle_gain < 1 <= self.radius < math.inf:
            notes.append("That cycle alone would pass, but others add to it at the nodes that they share.")
        return self._text(rows, notes)
