"""The sections of the report, and the file that holds them."""

from __future__ import annotations

import base64
import contextlib
import io
import os
from collections.abc import Callable, Iterator
from functools import partial
from html import escape
from typing import Any

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from cascadekit import markup, plotting
from cascadekit.design import overview
from cascadekit.design.design import Design, check_design
from cascadekit.errors import DataError
from cascadekit.files import write_atomically
from cascadekit.identification.diagnose import Diagnosis, diagnose
from cascadekit.identification.fit import Fit
from cascadekit.identification.identify import Data, logged
from cascadekit.identification.sensor_summary import HELD_OUT
from cascadekit.numerics.threads import single_threaded
from cascadekit.plotting.fit import design_fit
from cascadekit.plotting.sensitivity import plausible_loop
from cascadekit.report.loops import gains
from cascadekit.report.verdict import AnyCertificate, check_certificate, opening

_DPI = 150
_MOST_DISTURBANCES = 4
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
pre { font-size: 13px; background: #f5f5f5; padding: 1rem; overflow-x: auto; }
img { display: block; max-width: 100%; margin: 1rem auto; }
table { font-size: 15px; }
summary { cursor: pointer; margin-top: 2rem; }
.warnings { background: #fdf0ee; border-left: 5px solid #b3261e; padding: 0.1rem 1rem; }
.warnings h2 { margin: 0.6rem 0 0; border: 0; color: #b3261e; }
</style>"""


@single_threaded()
def write_report(
    path: str | os.PathLike[str], design: Design, data: Data | None = None, certificate: AnyCertificate | None = None
) -> None:
    """Write one page: a verdict and the main figures, any warnings, and then the pictures and the evidence.

    The page needs no network and no script, and writing it needs no display.

    Args:
        path: the HTML file. A failed write leaves an existing one as it was.
        design: what to report on.
        data: a log or a fit, for the uncertainty band, the size of the steps, the fit and its diagnosis.
        certificate: what `certify` returned for this design, of either kind.

    Example:
        write_report("report.html", design, data, cascadekit.certify(design, data, confidence=0.99))
    """
    check_certificate(certificate, check_design(design))
    fit, others = None if data is None else design_fit(design, data), None
    diagnosis = None if fit is None else diagnose(design.plant, fit)
    # A log that is too poor to fit has only its diagnosis.
    with contextlib.suppress(DataError):
        others = None if fit is None else plausible_loop(design.loop(), fit)
    title = escape(f"Controller for {design.plant.name}")
    text = "\n\n".join(str(part) for part in (design, certificate) if part is not None)
    parts = [
        _HEAD,
        f"<title>{title}</title>\n<h1>{title}</h1>",
        *opening(design, diagnosis.findings if diagnosis else (), others, certificate),
        *(["<h2>PID settings</h2>", *gains(design)] if design.loops else []),
        "<h2>Closed loop</h2>",
        *_closed_loop(design, fit, banded=others is not None),
        "<h2>Plant and data</h2>",
        _picture("The graph of the plant", plotting.plot_graph, design.plant),
        *_data(design, fit, diagnosis),
        "<h2>Certificate</h2>",
        *_certificate(certificate),
        f"<h2>Notes</h2>{markup.bullets(design.notes)}" if design.notes else "",
        f"<details><summary>Summary as text, with the control law</summary><pre>{escape(text)}</pre></details>",
        "</html>\n",
    ]
    write_atomically(path, "\n".join(parts).encode("utf-8", "backslashreplace"))


def _closed_loop(design: Design, fit: Fit | None, banded: bool) -> Iterator[str]:
    yield _picture("The response to steps in the set-points and the load", plotting.plot_steps, design, fit)
    limits = "The inputs have no limits here" if design.limits is None else "The limits are applied"
    yield markup.paragraph(f"This is the fitted plant, in the log's units. {limits}, and sensor noise is left out.")
    if design.law.references and not design.law.setpoints:
        yield _picture("The response to an oscillating reference", plotting.plot_response, design)
    for name in design.law.disturbances[:_MOST_DISTURBANCES]:
        yield _picture("The response to a step in a disturbance", partial(plotting.plot_response, source=name), design)
    if design.loop().stable:
        yield _picture("The sensitivity over frequency", plotting.plot_sensitivity, design, fit if banded else None)
        yield markup.paragraph(
            "Where the sensitivity is below 1, feedback reduces a disturbance at the inputs. A peak of 2 or less "
            "leaves a gain margin of at least 2 and a phase margin of at least 29 degrees."
        )
    yield _picture("The open- and closed-loop poles", plotting.plot_poles, design)


def _data(design: Design, fit: Fit | None, diagnosis: Diagnosis | None) -> Iterator[str]:
    if fit is None or diagnosis is None:
        yield overview.fit_table(design.law, design.sensor_fits)
        yield markup.paragraph("No data were given. Pass the log as data to see the fit and its uncertainty.")
        return
    needs = f"This plant needs at least {diagnosis.samples_needed}."
    yield markup.paragraph(f"The log has {diagnosis.samples} samples in {len(logged(fit).records)} record(s). {needs}")
    if diagnosis.sensor_fits:
        yield fit.description.tables()
    if diagnosis.stages or diagnosis.sensor_fits:
        yield markup.table(diagnosis.rows())
        said = (
            "Errors are those of one-step predictions." if diagnosis.stages else "Dead times here are each stage's own."
        )
        if diagnosis.stages or any(one.held_out_fit is not None for one in diagnosis.sensor_fits):
            said += f" {HELD_OUT}"
        yield markup.paragraph(said)
    yield _picture("The log and what the fitted plant makes of it", plotting.plot_fit, design, fit)
    if "plant-changes" in diagnosis.codes:
        yield _picture("What changes in the plant", plotting.plot_changes, fit)
        yield markup.paragraph("The plant changes within the log, and the tables above are for its average.")


def _certificate(certificate: AnyCertificate | None) -> Iterator[str]:
    if certificate is None:
        call = "cascadekit.certify(design, data, confidence=0.99)"
        yield f"<p>None was given. To get one, call <code>{call}</code>.</p>"
        return
    yield certificate._repr_html_()
    if certificate.margin > -float("inf"):
        yield _picture("The scaled loop gain over frequency", plotting.plot_margin, certificate)


def _picture(description: str, plot: Callable[..., object], *arguments: Any) -> str:
    """Return an image that holds its own bytes, drawn on a figure that pyplot never sees."""
    figure, stream = Figure(dpi=_DPI), io.BytesIO()
    plot(*arguments, ax=figure)
    # `savefig` would draw the figure twice.
    FigureCanvasAgg(figure).print_png(stream, metadata={"Software": None})
    source = f"data:image/png;base64,{base64.b64encode(stream.getvalue()).decode()}"
    return f'<img alt="{description}" width="{round(100 * figure.get_figwidth())}" src="{source}">'
