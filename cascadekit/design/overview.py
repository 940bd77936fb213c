"""A design at a glance: a verdict and a few figures, for the report and for a notebook."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from cascadekit import markup
from cascadekit.design.law import ControlLaw
from cascadekit.design.loop import Loop
from cascadekit.design.parts import Robustness
from cascadekit.design.settings import settings
from cascadekit.findings import Finding, texts
from cascadekit.identification.sensor_summary import SensorFit, table_rows

# Beyond this sensitivity peak, a gain margin of only 1.7 and a phase margin of only 23 degrees are assured.
_THIN_PEAK = 2.5
_MOST_ROWS = 24


class Banner(NamedTuple):
    """What `markup.banner` takes."""

    headline: str
    detail: str
    tone: markup.Tone


def objection(loop: Loop, found: Robustness, warnings: Sequence[str]) -> Banner | None:
    """Return the gravest thing that the design itself shows against its use, if there is any."""
    peak = loop.margins.sensitivity_peak
    if math.isinf(peak):
        return Banner("Do not use this controller.", "The loop is not stable even on the fitted plant.", "bad")
    lost = f"The loop is unstable on {found.unstable} of {found.trials} plants near the fitted one."
    if found.hopeless:
        return Banner("Do not use this controller.", lost, "bad")
    if found.fragile and not warnings:
        return Banner("This controller is fragile.", lost, "bad")
    if warnings:
        detail = "The figures may not hold on the real plant."
        return Banner("Do not use this controller before you have read its warnings.", detail, "bad")
    if not loop.law.acts:
        detail = "The fitted model is stable enough without feedback, which does not show that the plant is."
        return Banner("This controller does nothing.", detail, "doubtful")
    if peak > _THIN_PEAK:
        detail = f"The sensitivity peak is {peak:.3g}, where 2 or less is usual. Ask for a slower design."
        return Banner("The margins are thin.", detail, "doubtful")
    return None


def figures(loop: Loop, found: Robustness) -> list[list[str]]:
    """Return the name and value of the margins on the fitted plant, of the trials on others, and of the limits."""
    rows, law = loop.margins.rows(), loop.law
    if found.trials and found.cause == "noise":
        kept = found.peak is not None and math.isfinite(found.peak)
        peak = f"; 90% keep the sensitivity peak within {found.peak:.3g}" if kept else ""
        premise = ", if the declared states are all that there are" * loop.state_feedback
        stable = f"{found.trials - found.unstable} of {found.trials} stable{premise}{peak}"
        rows.append(["plants that fit the data", stable])
    if found.worst is not None:
        worst = "; ".join(f"{name} {text.partition(', for ')[0]}" for name, text in found.worst.rows())
        rows.append([f"the worst over {found.worst_of or 'the plants that fit'}", worst])
    if law.bounds:
        rows.append(["limits", "; ".join(f"{name} from {lower:g} to {upper:g}" for name, lower, upper in law.bounds)])
    return rows


def origin(loop: Loop, method: str, samples: int) -> str:
    """Return how a design was made, in a sentence."""
    source = f"{samples} samples" if samples else "the model"
    timing = "" if loop.law.dt is None else f", at a sample time of {loop.law.dt:g} s"
    kind = (
        "State feedback" if loop.state_feedback else "Output feedback" + " with an observer" * bool(loop.law.estimates)
    )
    kind = "PID control" if loop.law.chains else kind
    made = "assessed on" if method == "assess" else f"designed by {method} from"
    return f"{kind}, {made} {source}{timing}."


def fit_table(law: ControlLaw, fits: Sequence[SensorFit]) -> str:
    """Return what was found for each sensor as HTML, or nothing where the whole state was logged."""
    return markup.table(table_rows(tuple(fits[:_MOST_ROWS]), law.inputs, law.dt)) if fits else ""


def notebook_html(
    loop: Loop, found: Robustness, findings: Sequence[Finding], fits: Sequence[SensorFit], method: str, samples: int
) -> str:
    """Return a design as a notebook shows it."""
    usable = Banner("No check speaks against this design.", "That is no proof; see certify.", "good")
    warnings = texts(findings, "warning", "refusal")
    return markup.card(
        markup.banner(*(objection(loop, found, warnings) or usable)),
        markup.bullets(warnings, "Warnings"),
        markup.paragraph(f"{origin(loop, method, samples)} Margins are those on the fitted plant."),
        markup.table(figures(loop, found), headings="left"),
        markup.preformatted("\n".join(settings(loop.law))) if loop.law.chains else "",
        fit_table(loop.law, fits),
        markup.bullets(texts(findings, "note"), "Notes"),
    )
