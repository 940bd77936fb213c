"""What each command does."""

from __future__ import annotations

import os
import shlex
import tempfile
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import cascadekit as ck
from cascadekit.cli import columns, tanks
from cascadekit.cli.options import parser, reader_options
from cascadekit.cli.outputs import check_outputs, write_outputs, write_plot
from cascadekit.errors import ArgumentError, FileError
from cascadekit.files import write_atomically
from cascadekit.findings import Finding, announce
from cascadekit.text import paragraphs

if TYPE_CHECKING:
    from cascadekit.identification.fit import Fit


def inspect(options: Namespace) -> None:
    """Print what a log holds, and draw it if asked to."""
    from cascadekit.data.inspection import describe_log

    check_outputs(options)
    print(describe_log(options.logs, **reader_options(options)))
    if options.plot:
        write_plot(options.plot, columns.traces(options, options.columns))
        print(f"\nWrote {options.plot}.")


def identify(options: Namespace) -> None:
    """Print the plant that fits a log."""
    columns.complete(options)
    print(ck.identify(_plant(options, _sensor_stages(options)), _data(options)))


def tune(options: Namespace) -> None:
    """Tune from a log, check the result at a confidence, write what was asked for, and print the summary."""
    columns.complete(options)
    given = {"limits": _limits(options), "present": _loops(options), "controller": options.controller}
    fit = _fit(options, _sensor_stages(options), options.track or options.stage[-1], options.frequency)
    _finish(options, ck.tune(fit.plant, fit, peak=options.peak, noise=options.noise_share, **given), fit)


def assess(options: Namespace) -> None:
    """Do the same for the loops that were given."""
    columns.complete(options)
    loops, limits = _loops(options), _limits(options)
    fit = _fit(options, _sensor_stages(options))
    _finish(options, ck.assess(fit.plant, fit, loops, limits=limits, peak=options.peak), fit)


def design(options: Namespace) -> None:
    """Design state feedback from a log, write what was asked for, and print the summary."""
    columns.complete(options)
    stages, limits = [ck.Subsystem(",".join(names), names) for names in options.stage], _limits(options)
    fit = _fit(options, stages, options.track, options.frequency)
    bounded = options.noise is not None or options.process_noise is not None
    noise = ck.NoiseBound(measurement=options.noise or 0.0, process=options.process_noise or 0.0) if bounded else None
    visitors = {"forwarding": ck.Forwarding, "lqr": ck.StructuredLQR, "monolithic": ck.Monolithic}
    visitor = visitors.get(options.method) or partial(ck.RobustLQR, noise=noise)
    result = visitor(decay=options.decay).synthesise(fit.plant, fit)
    _finish(options, result.with_limits(limits) if limits else result, fit, noise)


def example(options: Namespace) -> None:
    """Write a simulated log of two tanks, and run `tune` or `design` on it."""
    if options.log and os.path.lexists(options.log):
        raise FileError(f"{options.log} exists already. Give a new name for the example's log.")
    command, log, own = (tune, tanks.rig_log, tanks.TUNE) if options.tune else (design, tanks.ideal_log, tanks.DESIGN)
    if options.bump:
        command, log, own = tune, tanks.bump_log, tanks.BUMP
    with tempfile.TemporaryDirectory() as folder:
        path = options.log or os.path.join(folder, "tanks.csv")
        write_atomically(path, log().encode())
        print("$", shlex.join(["cascadekit", command.__name__, options.log or "tanks.csv", *own]), end="\n\n")
        command(parser().parse_args([command.__name__, path, *own]))


def _fit(
    options: Namespace, stages: list[ck.Subsystem], tracked: Sequence[str] = (), frequencies: Sequence[float] = ()
) -> Fit:
    """Check the options, and return the one fit that a command's design, certificate and report share."""
    from cascadekit.identification.identify import fit_of

    check_outputs(options)
    if tracked:
        stages = [*stages, ck.InternalModel("track", tracked, sorted({0.0, *(frequencies or ())}))]
    elif frequencies:
        raise ArgumentError("--frequency says what to track, but not in which state. Add --track COLUMN.")
    return fit_of(_plant(options, stages), _data(options))


def _finish(options: Namespace, result: ck.Design, fit: Fit, noise: ck.NoiseBound | None = None) -> None:
    """Certify the result as was asked for, write the files, and print it all."""
    certificates: list[Any] = [] if noise is None else [ck.certify(result, fit, noise)]
    if options.confidence is not None:
        certificates.append(ck.certify(result, fit, confidence=options.confidence))
    written = write_outputs(options, result, fit, next(iter(certificates), None))
    shown = (replace(one, notes=tuple(note for note in one.notes if note not in result.notes)) for one in certificates)
    doubts = paragraphs(fit.description.open_gains() if result.sensor_fits else (), "")
    print(result, *doubts, *shown, written, sep="\n\n")


def _limits(options: Namespace) -> Any:
    """Return the limits as they were given for the inputs in order, or if any has a name, all by name."""
    pairs, inputs = options.limits or [], options.input
    if len(pairs) not in (0, 1, len(inputs)):
        raise ArgumentError(f"--limits is given {len(pairs)} times. Give it once, or once for each input.")
    if not options.limits_of:
        return options.limits
    named = dict(zip(inputs, pairs * len(inputs), strict=False))
    for name, *ends in options.limits_of:
        try:
            named[name] = tuple(map(float, ends))
        except ValueError:
            raise ArgumentError(f"--limits-of {name} has no two numbers. Write it as --limits-of h1 2 14.") from None
    return named


def _loops(options: Namespace) -> Any:
    """Return the loops of `--pid`, by their inputs if it names them; None if there are none."""
    chains: dict[str, list[ck.PID]] = {}
    for terms in map(dict, options.pid or ()):
        if not (drives := terms.pop("input")) and len(options.input) > 1:
            raise ArgumentError(f"There are several inputs. End each --pid with its own, as ,input={options.input[0]}")
        chains.setdefault(drives or options.input[0], []).append(ck.PID(**terms))
    return chains or None


def _sensor_stages(options: Namespace) -> list[ck.Subsystem]:
    """Return the stages by their sensors, each with any order and delay that were given for one of its columns."""
    for name in options.order.keys() | options.delay.keys():
        if not any(name in sensors for sensors in options.stage):
            raise ArgumentError(f"--order or --delay names {name!r}. Name a column that a --stage lists.")
    stages = []
    for sensors in options.stage:
        order, delay = (
            next((given[c] for c in sensors if c in given), None) for given in (options.order, options.delay)
        )
        whole = int(order) if order is not None and order.is_integer() else order
        stages.append(ck.Subsystem(",".join(sensors), outputs=sensors, order=whole, delay=delay))
    return stages


def _plant(options: Namespace, parts: list[ck.Subsystem]) -> ck.Interconnection:
    return ck.Interconnection.series(
        parts, options.input, disturbances=options.disturbance, sampled=not options.strict_chain
    )


def _data(options: Namespace) -> ck.DataSet:
    """Read the logs. A stage's states and its sensors are stored alike, so this serves either."""
    if options.constant and options.before is None and not options.deviations:
        raise ArgumentError("A constant input shows nothing unless it was another before. Add that, as --before 0.")
    if options.before is not None and options.samples is not None and options.samples.start:
        raise ArgumentError("--before is for the start of the log, which --samples leaves out. Cut it with --start.")
    given = {name: getattr(options, name) for name in ("time", "dt", "start", "stop", "before")}
    given |= {"disturbances": options.disturbance, "constants": options.constant, "offset": not options.deviations}
    stages = {",".join(names): names for names in options.stage}
    data = ck.DataSet.from_file(options.logs, options.input, stages, **given, **reader_options(options))
    if data.dt is None and getattr(options, "pid", None):
        text = "The log has no sample time, so the times of --pid count samples. For seconds, add --time or --dt."
        announce([Finding.of("guessed-option", text)])
    data = data if options.samples is None else data[options.samples]
    return data if options.decimate is None else data.decimate(options.decimate)
