"""A design at a glance: a verdict and a few figures, for the report and for a notebook."""

from __future__ import annotations

import math
from typing import NamedTuple

from cascadekit import markup
from cascadekit.design.core import DesignCore
from cascadekit.identification.sensor_summary import table_rows

# Beyond this sensitivity peak, a gain margin of only 1.7 and a phase margin of only 23 degrees are assured.
_THIN_PEAK = 2.5
_MOST_ROWS = 24


class Verdict(NamedTuple):
    """What `markup.banner` takes."""

    headline: str
    detail: str
    tone: markup.Tone


def objection(design: DesignCore) -> Verdict | None:
    """Return the gravest thing that the design itself shows against its use, if there is any."""
    peak, found = design.margins.sensitivity_peak, design.robustness
    if math.isinf(peak):
        return Verdict("Do not use this controller.", "The loop is not stable even on the fitted plant.", "bad")
    lost = f"The loop is unstable on {found.unstable} of {found.trials} plants near the fitted one."
    if found.hopeless:
        return Verdict("Do not use this controller.", lost, "bad")
    if found.fragile and not design.warnings:
        return Verdict("This controller is fragile.", lost, "bad")
    if design.warnings:
        detail = "The figures may not hold on the real plant."
        return Verdict("Do not use this controller before you have read its warnings.", detail, "bad")
    if not (design.law.C.any() or design.law.D.any()):
        detail = "The fitted model is stable enough without feedback, which does not show that the plant is."
        return Verdict("This controller does nothing.", detail, "doubtful")
    if peak > _THIN_PEAK:
        detail = f"The sensitivity peak is {peak:.3g}, where 2 or less is usual. Ask for a slower design."
        return Verdict("The margins are thin.", detail, "doubtful")
    return None


def figures(design: DesignCore) -> list[list[str]]:
    """Return the name and value of the margins on the fitted plant, of the trials on others, and of the limits."""
    rows, found = design.margins.rows(), design.robustness
    if found.trials and found.cause == "noise":
        kept = found.peak is not None and math.isfinite(found.peak)
        peak = f"; 90% keep the sensitivity peak within {found.peak:.3g}" if kept else ""
        premise = ", if the declared states are all that there are" * (design.observer is None)
        stable = f"{found.trials - found.unstable} of {found.trials} stable{premise}{peak}"
        rows.append(["plants that fit the data", stable])
    if design.limits is not None:
        pairs = zip(design.plant.inputs, design.limits, strict=True)
        rows.append(["limits", "; ".join(f"{name} from {lower:g} to {upper:g}" for name, (lower, upper) in pairs)])
    return rows


def origin(design: DesignCore) -> str:
    """Return how the design was made, in a sentence."""
    source = f"{design.samples} samples" if design.samples else "the model"
    timing = "" if design.dt is None else f", at a sample time of {design.dt:g} s"
    kind = "State feedback" if design.observer is None else "Output feedback with an observer"
    return f"{kind}, designed by {design.method} from {source}{timing}."


def fit_table(design: DesignCore) -> str:
    """Return what was found for each sensor as HTML, or nothing where the whole state was logged."""
    if not design.sensor_fits:
        return ""
    return markup.table(table_rows(design.sensor_fits[:_MOST_ROWS], design.plant.inputs, design.dt))


def notebook_html(design: DesignCore) -> str:
    """Return the design as a notebook shows it."""
    usable = Verdict("No check speaks against this design.", "That is no proof; see certify.", "good")
    return markup.card(
        markup.banner(*(objection(design) or usable)),
        markup.bullets(design.warnings, "Warnings"),
        markup.paragraph(f"{origin(design)} Margins are those on the fitted plant."),
        markup.table(figures(design), headings="left"),
        fit_table(design),
        markup.bullets(design.notes, "Notes"),
    )
