"""The top of the report: what an engineer decides by."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cascadekit import markup
from cascadekit.certificates.certificate import Certificate, ConfidenceCertificate
from cascadekit.design import overview
from cascadekit.design.design import Design
from cascadekit.design.loop import Loop
from cascadekit.design.margins import side_by_side
from cascadekit.design.overview import Banner
from cascadekit.errors import ArgumentError
from cascadekit.findings import unstable_share
from cascadekit.text import percent

AnyCertificate = Certificate | ConfidenceCertificate


def check_certificate(certificate: object, design: Design) -> None:
    """Raise unless `certificate` is None, or what `certify` returned for this controller."""
    if certificate is None:
        return
    if not isinstance(certificate, AnyCertificate):
        raise ArgumentError(f"The certificate is a {type(certificate).__name__}. Give what `certify` returned.")
    if isinstance(certificate, ConfidenceCertificate):
        same = all(np.array_equal(getattr(certificate.law, name), getattr(design.law, name)) for name in "ABCD")
    else:
        same = design.whole_state and np.array_equal(certificate.gain, np.asarray(design.gain))
    if not same:
        raise ArgumentError("The certificate is for another gain or observer. Call `certify` on this design.")


def opening(
    design: Design, findings: tuple[str, ...], others: Loop | None, certificate: AnyCertificate | None
) -> Iterator[str]:
    """Yield the verdict, the table of figures, and all that speaks against the design.

    `findings` are of the log, and `others` is the loop around the plants that fit it.
    """
    loop, doubts = design.loop(), [text for text in findings if text not in design.notes]
    if certificate is not None and not certificate.holds:
        doubts.append(f"Not certified. {certificate.reason}")
    verdict = overview.objection(loop, design.robustness, design.warnings)
    unstable = others.radii() >= 1 if others else np.zeros(0)
    if (severity := unstable_share(int(unstable.sum()), len(unstable))) != "note":
        doubts.append(f"The loop is unstable on {unstable.sum()} of {len(unstable)} plants that fit this report's log.")
        if severity == "refusal":
            verdict = Banner("Do not use this controller.", doubts.pop(), "bad")
        elif verdict is None or verdict.tone != "bad":
            verdict = Banner("This controller is fragile.", doubts.pop(), "bad")
    yield markup.banner(*(verdict or _verdict(doubts, certificate)))
    figures, found = overview.figures(loop, replace(design.robustness, worst=None)), design.robustness
    columns = {"present controller": design.present_loop.margins} if design.present_loop else {}
    columns["new controller" if design.present else "fitted plant"] = loop.margins
    if found.worst is not None and loop.stable:
        columns[f"{'its ' * bool(design.present)}worst over {found.worst_of or 'the plants that fit'}"] = found.worst
    if len(columns) > 1:
        yield markup.table(side_by_side(columns))
        figures = figures[len(loop.margins.rows()) :]
    if design.present:
        before = overview.figures(design.present.loop(), replace(design.present.robustness, worst=None))
        figures += [["the same with the present controller", text] for name, text in before if "fit" in name]
        figures.sort(key=lambda row: row[0] == "limits")
    yield markup.table([*figures, ["confidence", _standing(certificate)]], "left")
    origin = overview.origin(loop, design.method, design.samples)
    yield markup.paragraph(f"{origin} The margins and the settling time are on the fitted plant.")
    if warnings := markup.bullets(dict.fromkeys([*design.warnings, *doubts])):
        yield f'<section class="warnings"><h2>Warnings</h2>{warnings}</section>'


def _verdict(doubts: list[str], certificate: AnyCertificate | None) -> Banner:
    if doubts:
        return Banner("The data leave doubt.", "The design passes its own checks, but read the warnings.", "doubtful")
    if certificate is None:
        return Banner("No check speaks against this design.", "That is no proof of stability.", "good")
    if isinstance(certificate, Certificate):
        return Banner("Stability is proved for the stated noise bound.", "No check speaks against the design.", "good")
    detail = "That is a statistical result and not a proof. No check speaks against the design."
    return Banner(f"Stability is certified at {percent(certificate.confidence)} confidence.", detail, "good")


def _standing(certificate: AnyCertificate | None) -> str:
    """Return how sure it is that the loop is stable on the true plant."""
    if certificate is None:
        return "no certificate was given, so stability on the true plant is not proved"
    if isinstance(certificate, Certificate):
        verdict = "the linear loop is certified by a proof" if certificate.holds else "not proved"
        return f"{verdict}, for noise within {certificate.noise}"
    level = percent(certificate.confidence)
    if not certificate.holds:
        return f"not certified at {level}"
    return f"certified at {level} for the linear loop, under the certificate's assumptions; not a proof"
