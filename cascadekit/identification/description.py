"""A fit's paths and findings, as text and as HTML."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from cascadekit import markup
from cascadekit.findings import Finding, texts
from cascadekit.identification.factoring import ORIGIN
from cascadekit.identification.paths import TAIL, Path
from cascadekit.model.interconnection import Interconnection
from cascadekit.text import duration, joined, paragraphs, significant, table, unit_of_time

# A pair with more damping than this is as good as two equal time constants.
_CRITICAL = 0.99
# With this error a model has another shape than its path, and its figures would mislead.
_UNLIKE = 0.3
_MOST_LISTED = 4
NEAREST = "The nearest first- or second-order model with dead time"


@dataclass(frozen=True)
class Description:
    """The paths of a fit to so many `samples`, and its findings."""

    plant: Interconnection
    samples: int
    paths: Sequence[Path]
    findings: Sequence[Finding] = ()

    @property
    def title(self) -> str:
        """What was fitted to what."""
        source = f"fitted to {self.samples} samples" if self.samples else "as it was given"
        timing = "" if self.plant.dt is None else f", at a sample time of {self.plant.dt:g} s"
        return f"Plant {self.plant.name!r}, {source}{timing}"

    def rows(self) -> list[list[str]]:
        """Return a heading and a row for each path."""
        dt, rows = self.plant.dt, [["from", "to", "gain", "time constants", "zeros", "dead time"]]
        for path in self.paths:
            wrong_way = "inverse response" if path.inverse_response else "right half-plane"
            roots = _times(path.poles, dt, "unstable"), _times(path.zeros, dt, wrong_way)
            gain = _figure(path.gain) + _per(path, dt) + " (integrates)" * bool(path.integrators)
            rows.append([path.input, path.sensor, gain, *roots, _time(path.dead_time, dt)])
        return rows

    def nearest_rows(self) -> list[list[str]]:
        """Return a heading and a row for each path that has a nearest model, or nothing where none has."""
        dt, rows = self.plant.dt, [["from", "to", "gain", "time constants", "dead time", "error"]]
        for path in self.paths:
            if model := path.nearest:
                unknown = path.gain_is_open and not path.integrators
                gain = _figure(path.gain) + (" (open)" if unknown else _between(path.gain_range)) + _per(path, dt)
                lags = ", ".join(_time(lag, dt) for lag in model.lags) or "-"
                if model.lags and model.damping < _CRITICAL:
                    lags = f"{_time(model.lags[0], dt)} (damping {model.damping:.2g})"
                # A hundredth of a sample is the search's own error.
                ends = [
                    round(end / (dt or 1), 2) * (dt or 1) for end in (model.dead_time, *(path.dead_time_range or ()))
                ]
                late = _time(ends[0], dt) + _between(ends[1:])
                shown = [lags, late] if model.error < _UNLIKE else ["none is near", "-"]
                rows.append([path.input, path.sensor, gain, *shown, f"{model.error:.1%}"])
        return rows if rows[1:] else []

    def remarks(self) -> list[str]:
        """Return how to read `nearest_rows`, and then `open_gains`."""
        said = ["The error is the largest in a step response."] * bool(self.nearest_rows())
        if any(path.dead_time_range for path in self.paths):
            said[0] += f" A range holds {1 - 2 * TAIL:.0%} of the plants that fit."
        return said + self.open_gains()

    def open_gains(self) -> list[str]:
        """Return which steady gains the log leaves open."""
        said = []
        for integrates, why in (
            (False, "plants that fit differ on its sign, or by a factor of 3. Hold a step until the sensor settles."),
            (True, "it cannot tell an integrator from a long lag."),
        ):
            kind = [path for path in self.paths if path.gain_is_open and bool(path.integrators) == integrates]
            if names := joined((f"from {path.input!r} to {path.sensor!r}" for path in kind), _MOST_LISTED):
                said.append(f"The log leaves the steady gain open {names}: {why}")
        return said

    def text(self) -> str:
        """Return the title, the tables, the warnings and the notes."""
        warnings, notes = texts(self.findings, "refusal", "warning"), texts(self.findings, "note")
        nearest = [NEAREST, *table(rows)] if (rows := self.nearest_rows()) else []
        said = paragraphs(self.remarks()) + paragraphs(warnings, "  ! ") + paragraphs(notes, "  - ")
        return "\n".join([self.title, *table(self.rows()), *nearest, *said])

    def tables(self) -> str:
        """Return the tables and the remarks as HTML."""
        nearest = [markup.paragraph(f"{NEAREST}:"), markup.table(rows)] if (rows := self.nearest_rows()) else []
        return "\n".join([markup.table(self.rows()), *nearest, *map(markup.paragraph, self.remarks())])

    def html(self) -> str:
        """Return all of `text` for a notebook."""
        return markup.card(
            markup.paragraph(f"{self.title}."),
            self.tables(),
            markup.bullets(texts(self.findings, "refusal", "warning"), "Warnings"),
            markup.bullets(texts(self.findings, "note"), "Notes"),
        )


def _per(path: Path, dt: float | None) -> str:
    power = f"^{path.integrators}" * (path.integrators > 1)
    return f" per {unit_of_time(dt)}{power}" * bool(path.integrators)


def _figure(value: float, digits: int = 3) -> str:
    return f"{significant(value + 0.0, digits):g}"


def _between(ends: Sequence[float] | None) -> str:
    if not ends:
        return ""
    digits = 3 + (_figure(ends[0]) == _figure(ends[1]))
    return f" ({_figure(ends[0], digits)} to {_figure(ends[1], digits)})"


def _time(time: float, dt: float | None) -> str:
    return duration(time / (dt or 1.0), dt, digits=3)


def _times(roots: list[complex], dt: float | None, growing: str) -> str:
    """Return 1 / |s| of the slowest roots, with the damping of a pair, and the word for one in the right half-plane.

    >>> _times([-0.1, -0.1, 0.2, -0.3 + 0.4j, -0.3 - 0.4j], 2.0, "unstable")
    '2 x 10 s, 5 s (unstable), 2 s (damping 0.6)'
    """
    counts: Counter[str] = Counter()
    for root in roots:
        damping = float(-root.real / abs(root))
        remarks = [f"damping {round(damping, 6) + 0.0:.2g}"] * (abs(damping) < _CRITICAL)
        remarks += [growing] * (damping < -ORIGIN)
        if abs(damping) >= _CRITICAL or root.imag > 0:
            counts[_time(1 / abs(root), dt) + f" ({', '.join(remarks)})" * bool(remarks)] += 1
    # One in the right half-plane is never left out.
    shown = [text for place, text in enumerate(counts) if place < _MOST_LISTED or growing in text]
    more = sum(count for text, count in counts.items() if text not in shown)
    listed = [f"{counts[text]} x " * (counts[text] > 1) + text for text in shown]
    return ", ".join(listed + [f"and {more} shorter"] * bool(more)) or "-"
