"""A design as one self-contained HTML page."""

from __future__ import annotations

import base64
import io
import os
from collections.abc import Callable, Iterable, Sequence
from html import escape
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from cascadekit import plotting
from cascadekit.certificates.certificate import Certificate
from cascadekit.data.dataset import DataSet
from cascadekit.design.design import Design, check_design
from cascadekit.errors import ArgumentError
from cascadekit.files import write_atomically
from cascadekit.identification.diagnose import Diagnosis, diagnose

__all__ = ["write_report"]

_DPI = 150
_HEAD = """\
<!DOCTYPE html>
<html lang="en-GB">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff; max-width: 56rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: break-word; }
h2 { margin-top: 2rem; border-bottom: 1px solid #ccc; }
pre { font-size: 13px; background: #f5f5f5; padding: 1rem; }
pre, .table { overflow-x: auto; }
img { display: block; max-width: 100%; margin: 1rem auto; }
table { border-collapse: collapse; font-size: 14px; }
th, td { text-align: left; padding: 0.1rem 1.2rem 0.1rem 0; border-bottom: 1px solid #e4e4e4; }
.warnings { background: #fdf0ee; border-left: 5px solid #b3261e; padding: 0.1rem 1rem; }
.warnings h2 { margin: 0.6rem 0 0; border: 0; color: #b3261e; }
</style>"""


def write_report(
    path: str | os.PathLike[str], design: Design, data: DataSet | None = None, certificate: Certificate | None = None
) -> None:
    """Write a page with the warnings, the summary, the pictures, the diagnostics of `data` and the certificate.

    The page needs no network and no script, and writing it needs no display. `certificate` must be what
    `certify` returned for this design.
    """
    check_design(design)
    if certificate is not None and not isinstance(certificate, Certificate):
        raise ArgumentError(f"The certificate is a {type(certificate).__name__}. Give what `certify` returned.")
    if certificate is not None and not np.array_equal(certificate.gain, design.gain):
        raise ArgumentError("The certificate is for another gain. Call `certify` on this design.")
    diagnosis = None if data is None else diagnose(design.plant, data)
    title = escape(f"Controller for {design.plant.name}")
    parts = [
        _HEAD,
        f"<title>{title}</title>\n<h1>{title}</h1>",
        *_warnings(design, diagnosis, certificate),
        _paragraph(_standing(certificate)),
        "<h2>Summary</h2>",
        _picture("The graph of the plant", plotting.plot_graph, design.plant),
        f"<pre>{escape(design.summary())}</pre>",
        "<h2>Data</h2>",
        *_data(design, data, diagnosis),
        "<h2>Closed loop</h2>",
        *_closed_loop(design),
        "<h2>Certificate</h2>",
        *_certificate(certificate),
        "</html>\n",
    ]
    write_atomically(path, "\n".join(parts).encode("utf-8", "backslashreplace"))


def _warnings(design: Design, diagnosis: Diagnosis | None, certificate: Certificate | None) -> list[str]:
    """Return the box of all that speaks against the design, if anything does."""
    findings = [text for text in (diagnosis.findings if diagnosis else ()) if text not in design.notes]
    texts = [*design.warnings, *findings]
    if certificate is not None and not certificate.holds:
        texts.append(f"Not certified. {certificate.reason}")
    items = [f"<li>{escape(text)}</li>" for text in dict.fromkeys(texts)]
    return ['<section class="warnings"><h2>Warnings</h2><ul>', *items, "</ul></section>"] if items else []


def _standing(certificate: Certificate | None) -> str:
    if certificate is not None and certificate.holds:
        return f"Stability of the linear loop is certified, provided that the noise is within {certificate.noise}."
    return "Stability on the true plant is not proved. The poles and responses below are those of the fitted plant."


def _data(design: Design, data: DataSet | None, diagnosis: Diagnosis | None) -> Iterable[str]:
    if data is None or diagnosis is None:
        yield _paragraph("No data were given. Pass the log as data to see its diagnostics and the fit.")
        return
    needs = f"This plant needs at least {diagnosis.samples_needed}."
    yield _paragraph(f"The log has {diagnosis.samples} samples in {len(data.records)} record(s). {needs}")
    yield _picture("The log and the fitted plant's simulation of it", plotting.plot_fit, design, data)
    if diagnosis.stages:
        yield _paragraph(
            "The table is for one-step predictions by least squares. The held-out columns test a fit to the start "
            "of the log on the rest: 100% is perfect, and 0% is no better than predicting no change."
        )
        yield _table(diagnosis.rows())


def _closed_loop(design: Design) -> Iterable[str]:
    yield _picture("The open- and closed-loop poles", plotting.plot_poles, design)
    yield _paragraph("Responses are deviations from the operating point, and ignore any limits on the inputs.")
    if design.plant.internal_models:
        yield _picture("The response to a reference", plotting.plot_response, design)
    yield _picture(
        "The response to a disturbance", plotting.plot_response, design, source=f"{design.plant.inputs[0]}_d"
    )


def _certificate(certificate: Certificate | None) -> Iterable[str]:
    if certificate is None:
        call = "cascadekit.certify(design, data, cascadekit.NoiseBound(measurement=...))"
        yield f"<p>None was given. To get one, state a bound on the noise: <code>{call}</code>.</p>"
        return
    yield f"<pre>{escape(str(certificate))}</pre>"
    if certificate.margin > -float("inf"):
        yield _picture("The scaled loop gain over frequency", plotting.plot_margin, certificate)


def _paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def _table(rows: Sequence[Sequence[str]]) -> str:
    tags = ["th", *["td"] * (len(rows) - 1)]
    lines = ["".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) for tag, row in zip(tags, rows, strict=True)]
    return '<div class="table"><table>\n' + "".join(f"<tr>{line}</tr>\n" for line in lines) + "</table></div>"


def _picture(description: str, plot: Callable[..., object], *arguments: Any, **options: Any) -> str:
    """Return an image that holds its own bytes, drawn on a figure that pyplot never sees."""
    figure, stream = Figure(), io.BytesIO()
    plot(*arguments, ax=figure, **options)
    figure.savefig(stream, format="png", dpi=_DPI, metadata={"Software": None})
    source = f"data:image/png;base64,{base64.b64encode(stream.getvalue()).decode()}"
    return f'<img alt="{description}" width="{round(100 * figure.get_figwidth())}" src="{source}">'
