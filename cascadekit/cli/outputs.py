"""The files that a command writes."""

from __future__ import annotations

import io
import os
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import cascadekit as ck
from cascadekit.errors import ArgumentError, FileError
from cascadekit.files import write_atomically

if TYPE_CHECKING:
    from cascadekit.data.inspection import Trace
    from cascadekit.identification.fit import Fit

_OUTPUTS = ("out", "report", "export_c", "export_mat", "export_fmu", "plot")


def check_outputs(options: Namespace) -> None:
    """Refuse, before any work, outputs that could not be written or that would replace the log or each other."""
    if getattr(options, "single_precision", False) and not options.export_c:
        raise ArgumentError("--single-precision is for the C file. Add --export-c FILE.c.")
    if getattr(options, "plot", None) is not None and Path(options.plot).suffix.lower() not in (".png", ".svg", ".pdf"):
        raise ArgumentError(f"--plot {options.plot} is no picture's name. End it with .png, .svg or .pdf.")
    taken = dict.fromkeys(map(os.path.realpath, options.logs), "the log")
    for name in _OUTPUTS:
        if (path := getattr(options, name, None)) is None:
            continue
        flag, real = "--" + name.replace("_", "-"), os.path.realpath(path)
        if real in taken:
            raise ArgumentError(f"{flag} {path} would overwrite {taken[real]}. Give another file name.")
        if not Path(real).parent.is_dir() or os.path.isdir(real):
            raise FileError(f"Cannot write {flag} {path}. Give a file name in a folder that exists.")
        taken[real] = f"the file of {flag}"


def write_plot(path: str, traces: list[Trace]) -> None:
    """Draw a log's signals in the format that `path` ends with."""
    from cascadekit.plotting.log import log_figure

    log_figure(traces).savefig(stream := io.BytesIO(), format=Path(path).suffix[1:].lower())
    write_atomically(path, stream.getvalue())


def write_outputs(options: Namespace, result: ck.Design, fit: Fit, certificate: Any) -> str:
    """Write the files that were asked for, and return a line that says which."""
    if options.out:
        result.save(options.out)
    if options.export_mat:
        ck.export.to_mat(result, options.export_mat)
    if options.export_fmu:
        ck.export.to_fmu(result, options.export_fmu)
    if options.report:
        ck.report.write_report(options.report, result, fit, certificate)
    # This one comes last, as single precision may be refused.
    if options.export_c:
        ck.export.to_c(result, options.export_c, precision="single" if options.single_precision else "double")
    paths = [path for name in _OUTPUTS if (path := getattr(options, name, None))]
    return f"Wrote {', '.join(paths)}." if paths else "Nothing was saved. Add --out controller.json to keep the design."
