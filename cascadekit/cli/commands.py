"""What each command does."""

from __future__ import annotations

import os
import shlex
import tempfile
from argparse import Namespace
from functools import partial
from typing import TYPE_CHECKING, Any

import cascadekit as ck
from cascadekit.cli import tanks
from cascadekit.cli.options import READER_OPTIONS, parser
from cascadekit.cli.outputs import check_outputs, write_outputs
from cascadekit.errors import ArgumentError, FileError
from cascadekit.files import write_atomically

if TYPE_CHECKING:
    from cascadekit.identification.fit import Fit


def inspect(options: Namespace) -> None:
    """Print what a log holds."""
    from cascadekit.data.inspection import describe_log

    print(describe_log(options.logs, **_reader_options(options)))


def identify(options: Namespace) -> None:
    """Print the plant that fits a log."""
    print(ck.identify(_plant(options, _sensor_stages(options)), _data(options)))


def tune(options: Namespace) -> None:
    """Tune from a log, check the result at a confidence, write what was asked for, and print the summary."""
    fit = _fit(options, _sensor_stages(options), options.track or options.stage[-1])
    result = ck.tune(fit.plant, fit, limits=options.limits, peak=options.peak, noise=options.noise_share)
    _finish(options, result, fit)


def design(options: Namespace) -> None:
    """Design state feedback from a log, write what was asked for, and print the summary."""
    fit = _fit(options, [ck.Subsystem(",".join(columns), columns) for columns in options.stage], options.track)
    bounded = options.noise is not None or options.process_noise is not None
    noise = ck.NoiseBound(measurement=options.noise or 0.0, process=options.process_noise or 0.0) if bounded else None
    visitors = {"forwarding": ck.Forwarding, "lqr": ck.StructuredLQR, "monolithic": ck.Monolithic}
    visitor = visitors.get(options.method) or partial(ck.RobustLQR, noise=noise)
    result = visitor(decay=options.decay).synthesise(fit.plant, fit)
    _finish(options, result.with_limits(options.limits) if options.limits else result, fit, noise)


def example(options: Namespace) -> None:
    """Write a simulated log of two tanks, and run `tune` or `design` on it."""
    if options.log and os.path.lexists(options.log):
        raise FileError(f"{options.log} exists already. Give a new name for the example's log.")
    command, log, own = (tune, tanks.rig_log, tanks.TUNE) if options.tune else (design, tanks.ideal_log, tanks.DESIGN)
    with tempfile.TemporaryDirectory() as folder:
        path = options.log or os.path.join(folder, "tanks.csv")
        write_atomically(path, log().encode())
        print("$", shlex.join(["cascadekit", command.__name__, options.log or "tanks.csv", *own]), end="\n\n")
        command(parser().parse_args([command.__name__, path, *own]))


def _fit(options: Namespace, stages: list[ck.Subsystem], tracked: list[str] | None) -> Fit:
    """Check the options, and return the one fit that a command's design, certificate and report share."""
    from cascadekit.identification.identify import fit_of

    check_outputs(options)
    if tracked:
        stages = [*stages, ck.InternalModel("track", tracked, sorted({0.0, *(options.frequency or ())}))]
    elif options.frequency:
        raise ArgumentError("--frequency says what to track, but not in which state. Add --track COLUMN.")
    return fit_of(_plant(options, stages), _data(options))


def _finish(options: Namespace, result: ck.Design, fit: Fit, noise: ck.NoiseBound | None = None) -> None:
    """Certify the result as was asked for, write the files, and print it all."""
    certificates: list[Any] = [] if noise is None else [ck.certify(result, fit, noise)]
    if options.confidence is not None:
        certificates.append(ck.certify(result, fit, confidence=options.confidence))
    print(result, *certificates, write_outputs(options, result, fit, next(iter(certificates), None)), sep="\n\n")


def _reader_options(options: Namespace) -> dict[str, Any]:
    return {name: getattr(options, name) for name in READER_OPTIONS}


def _sensor_stages(options: Namespace) -> list[ck.Subsystem]:
    """Return the stages by their sensors, each with any order and delay that were given for one of its columns."""
    for name in options.order.keys() | options.delay.keys():
        if not any(name in columns for columns in options.stage):
            raise ArgumentError(f"--order or --delay names {name!r}. Name a column that a --stage lists.")
    stages = []
    for columns in options.stage:
        order, delay = (
            next((given[c] for c in columns if c in given), None) for given in (options.order, options.delay)
        )
        whole = int(order) if order is not None and order.is_integer() else order
        stages.append(ck.Subsystem(",".join(columns), outputs=columns, order=whole, delay=delay))
    return stages


def _plant(options: Namespace, parts: list[ck.Subsystem]) -> ck.Interconnection:
    return ck.Interconnection.series(parts, options.input, sampled=not options.strict_chain)


def _data(options: Namespace) -> ck.DataSet:
    """Read the logs. A stage's states and its sensors are stored alike, so this serves either."""
    timing = {"time": options.time, "dt": options.dt, "offset": not options.deviations}
    stages = {",".join(columns): columns for columns in options.stage}
    data = ck.DataSet.from_file(options.logs, options.input, stages, **timing, **_reader_options(options))
    data = data if options.samples is None else data[options.samples]
    return data if options.decimate is None else data.decimate(options.decimate)
