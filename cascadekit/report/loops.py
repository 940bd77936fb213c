"""PID loops as one table to type in from."""

from __future__ import annotations

import math
from collections.abc import Iterator

from cascadekit import markup
from cascadekit.design.design import Design
from cascadekit.design.settings import settings
from cascadekit.text import unit_of_time


def gains(design: Design) -> Iterator[str]:
    """Yield the gains of each loop and feedforward beside any that are there now, and then all the settings."""
    unit = unit_of_time(design.dt, plural=True)
    rows = [["loop on", "sets", "kp", *(f"{time} ({unit})" for time in ("ti", "td", "tf")), "b", "ki", "kd", "action"]]
    for one, remark in [(design, ""), *([(design.present, " (present)")] if design.present else [])]:
        for name, chain in one.chains.items():
            for drives, loop in zip([name, *(f"set-point of {loop.sensor}" for loop in chain)], chain, strict=False):
                terms = loop.kp, loop.ti, loop.td, loop.tf, loop.b, loop.kp / loop.ti, loop.kp * loop.td
                figures = (f"{term + 0.0:.6g}" if math.isfinite(term) else "none" for term in terms)
                rows.append([loop.sensor + remark, drives, *figures, "reverse" if loop.kp > 0 else "direct"])
    yield markup.table(rows)
    yield markup.paragraph("The standard form takes kp, ti and td, and the parallel form kp, ki and kd.")
    if design.feedforwards:
        rows = [["feedforward of", "added to", "gain", *(f"{time} ({unit})" for time in ("lead", "lag", "dead time"))]]
        for path in design.feedforwards:
            target = "set-point of " * (path.target not in design.chains) + path.target
            rows.append([path.disturbance, target, *(f"{x:.6g}" for x in (path.gain, path.lead, path.lag, path.delay))])
        yield markup.table(rows)
    text = markup.preformatted("\n".join(settings(design.law)))
    yield f"<details><summary>The exact form, with units, bias and proportional band</summary>{text}</details>"
