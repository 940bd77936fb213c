"""What each command does."""

from __future__ import annotations

import os
import shlex
import tempfile
import warnings
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import cascadekit as ck
from cascadekit.cli.options import READER_OPTIONS, parser
from cascadekit.errors import ArgumentError, FileError
from cascadekit.files import write_atomically

if TYPE_CHECKING:
    from cascadekit.certificates.certificate import Certificate

_OUTPUTS = ("out", "report", "export_c", "export_mat")


def inspect(options: Namespace) -> None:
    """Print what a log holds."""
    from cascadekit.data.inspection import describe_log

    print(describe_log(options.logs, **_reader_options(options)))


def design(options: Namespace) -> None:
    """Design from a log, write what was asked for, and print the summary."""
    _check_outputs(options)
    plant, data, noise = _plant(options), _data(options), _noise(options)
    method = {"forwarding": ck.Forwarding, "lqr": ck.StructuredLQR, "monolithic": ck.Monolithic}[options.method]
    with warnings.catch_warnings(record=True):  # They are repeated last, where they are not scrolled past.
        result = method(decay=options.decay).synthesise(plant, data)
        result = result.with_limits(options.limits) if options.limits else result
    certificate = None if noise is None else ck.certify(result, data, noise)
    written = _write(options, result, data, certificate)
    print(*(part for part in (result, certificate, written) if part is not None), sep="\n\n", flush=True)
    for text in result.warnings:
        warnings.warn(text, ck.CascadeWarning, stacklevel=1)


def example(options: Namespace) -> None:
    """Write a simulated log of two tanks, and run `design` on it."""
    if options.log and os.path.lexists(options.log):
        raise FileError(f"{options.log} exists already. Give a new name for the example's log.")
    flags = ["--input", "pump", "--stage", "h1", "--stage", "h2", "--time", "t", "--decay", "0.9", "--noise", "0.001"]
    with tempfile.TemporaryDirectory() as folder:
        path = options.log or os.path.join(folder, "tanks.csv")
        write_atomically(path, _tank_log().encode())
        print("$", shlex.join(["cascadekit", "design", options.log or "tanks.csv", *flags]), end="\n\n")
        design(parser().parse_args(["design", path, *flags]))


def _tank_log() -> str:
    """Return 200 samples of two tanks about the levels 5 and 4, read to within 0.001."""
    tanks = ck.Interconnection.from_matrices(
        [[0.95, 0.0], [0.048, 0.96]], [[0.2], [0.005]], {"upper": ["h1"], "lower": ["h2"]}, dt=4.0
    )
    record = tanks.simulate(ck.excitation(tanks, 200, hold=5), measurement_noise=9e-4, seed=0).records[0]
    rows = zip(record.inputs[0] + 2, record.states["upper"][0] + 5, record.states["lower"][0] + 4, strict=False)
    return "t,pump,h1,h2\n" + "".join(f"{4 * k},{u:.6f},{h1:.4f},{h2:.4f}\n" for k, (u, h1, h2) in enumerate(rows))


def _reader_options(options: Namespace) -> dict[str, Any]:
    return {name: getattr(options, name) for name in READER_OPTIONS}


def _stages(options: Namespace) -> dict[str, list[str]]:
    """Return the columns of each stage, which is named after them."""
    return {",".join(columns): columns for columns in options.stage}


def _plant(options: Namespace) -> ck.Interconnection:
    parts = [ck.Subsystem(",".join(columns), columns) for columns in options.stage]
    if options.track:
        parts.append(ck.InternalModel("track", options.track, sorted({0.0, *(options.frequency or ())})))
    elif options.frequency:
        raise ArgumentError("--frequency says what to track, but not in which state. Add --track COLUMN.")
    return ck.Interconnection.series(parts, options.input, sampled=not options.strict_chain)


def _data(options: Namespace) -> ck.DataSet:
    """Read the logs. A stage's states and its sensors are stored alike, so this serves either."""
    timing = {"time": options.time, "dt": options.dt, "offset": not options.deviations}
    data = ck.DataSet.from_file(options.logs, options.input, _stages(options), **timing, **_reader_options(options))
    data = data if options.samples is None else data[options.samples]
    return data if options.decimate is None else data.decimate(options.decimate)


def _noise(options: Namespace) -> ck.NoiseBound | None:
    if options.noise is None and options.process_noise is None:
        return None
    return ck.NoiseBound(measurement=options.noise or 0.0, process=options.process_noise or 0.0)


def _check_outputs(options: Namespace) -> None:
    """Refuse, before any work, outputs that could not be written or that would replace the log or each other."""
    taken = dict.fromkeys(map(os.path.realpath, options.logs), "the log")
    for name in _OUTPUTS:
        if (path := getattr(options, name)) is None:
            continue
        flag, real = "--" + name.replace("_", "-"), os.path.realpath(path)
        if real in taken:
            raise ArgumentError(f"{flag} {path} would overwrite {taken[real]}. Give another file name.")
        if not Path(real).parent.is_dir() or os.path.isdir(real):
            raise FileError(f"Cannot write {flag} {path}. Give a file name in a folder that exists.")
        taken[real] = f"the file of {flag}"


def _write(options: Namespace, result: ck.Design, data: ck.DataSet, certificate: Certificate | None) -> str:
    """Write the files that were asked for, and return a line that says which."""
    if options.out:
        result.save(options.out)
    if options.export_c or options.export_mat:
        from cascadekit import export

        for path, writer in (options.export_c, export.to_c), (options.export_mat, export.to_mat):
            if path:
                writer(result, path)
    if options.report:
        from cascadekit.report import write_report

        write_report(options.report, result, data, certificate)
    paths = [path for name in _OUTPUTS if (path := getattr(options, name))]
    return f"Wrote {', '.join(paths)}." if paths else "Nothing was saved. Add --out controller.json to keep the design."
