"""The commands and their options."""

from __future__ import annotations

import argparse
import contextlib
import re
from functools import partial
from typing import Any

_READER_OPTIONS = ("resample", "time_unit", "encoding", "delimiter", "decimal", "skip_rows", "sheet", "channels")

_PID_TERMS = ("kp", "ti", "td", "tf", "b")
_EXAMPLE = """examples:
  cascadekit inspect log.csv --plot log.png
  cascadekit tune log.csv --input pump --stage h2 --time t --controller pid
  cascadekit assess log.csv --input pump --stage h2 --time t --pid h2:kp=2,ti=25
  cascadekit tune log.csv --input pump --stage h1 --stage h2 --time t --limits 0 12 --out controller.json"""


class _Parser(argparse.ArgumentParser):
    """Takes `-inf`, `-1e3` and `-100:` for values. Every option but `-h` begins with two minus signs."""

    def _parse_optional(self, arg_string: str) -> Any:
        return super()._parse_optional(arg_string) if arg_string.startswith("--") or arg_string == "-h" else None


def parser() -> argparse.ArgumentParser:
    """Return the parser of the whole command line."""
    layout: dict[str, Any] = {"epilog": _EXAMPLE, "formatter_class": argparse.RawDescriptionHelpFormatter}
    top = _Parser("cascadekit", description="Design a cascade's controller from a log.", **layout)
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, signals, purpose, add_own in (
        ("tune", "sensors", "find the fastest set-point controller that a log justifies", _add_tune_options),
        ("assess", "sensors", "check the PID loops that are there against a log", _add_assess_options),
        ("design", "states", "design state feedback from a log of every state", _add_design_options),
        ("identify", "sensors", "show the gains, time constants and dead times that a log holds", None),
    ):
        command = commands.add_parser(name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.")
        _add_plant_options(command, signals)
        if add_own:
            add_own(command)
            _add_output_options(command)
        _add_reader_options(command)
    inspect = commands.add_parser("inspect", help="list the columns of one or more logs, and draw them")
    inspect.add_argument("--plot", metavar="FILE.png", help="draw the signals against time; or .svg or .pdf")
    inspect.add_argument("--columns", action="extend", type=_names, help="draw only these, comma-separated")
    inspect.add_argument("--time", action="append", metavar="COLUMN", help="draw against this column")
    _add_reader_options(inspect)
    example = commands.add_parser("example", help="simulate a log of two tanks, and design from it")
    example.add_argument("log", nargs="?", metavar="FILE.csv", help="keep the log under this new name")
    kind = partial(example.add_mutually_exclusive_group().add_argument, action="store_true")
    kind("--tune", help="give the pump dead time and a lag, and run tune")
    kind("--bump", help="step that pump once, and tune PID loops")
    return top


def reader_options(options: argparse.Namespace) -> dict[str, Any]:
    """Return those of the parsed options that say how to read a file."""
    return {name: getattr(options, name) for name in _READER_OPTIONS}


def _add_plant_options(command: argparse.ArgumentParser, signals: str) -> None:
    """Add the options that choose the columns. `signals` says what a stage's columns are: "states" or "sensors"."""
    add = command.add_argument_group("the plant").add_argument
    columns, flag = partial(add, default=[], type=_names, metavar="COLUMNS"), partial(add, action="store_true")
    columns("--input", action="extend", help="the inputs, comma-separated")
    columns("--stage", action="append", help=f"one stage's {signals}, comma-separated; repeat it, upstream first")
    columns("--disturbance", action="extend", help="signals that are measured but not commanded, comma-separated")
    add("--constant", type=_per_stage, default={}, metavar="NAME=VALUE,...", help="an input that is not a column")
    add("--before", type=_bound, metavar="VALUE", help="the input at rest before the log began, or NAME=VALUE,...")
    if signals == "sensors":
        add("--order", type=_per_stage, default={}, metavar="COLUMN=N,...", help="the order of that column's stage")
        add("--delay", type=_per_stage, default={}, metavar="COLUMN=SECONDS,...", help="the dead time of its stage")
    add("--dt", type=float, metavar="SECONDS", help="the sample time")
    add(
        "--time", action="append", metavar="COLUMN", help="the time stamps, in place of --dt; repeat it if files differ"
    )
    flag("--strict-chain", help="each stage is driven only by the one before it (sampled=False), not by all upstream")
    flag("--deviations", help="the log holds deviations from an equilibrium (offset=False), not absolute units")
    add("--start", metavar="TIME", help="use the log from this time on, written as in its time column")
    add("--stop", metavar="TIME", help="use it up to this time")
    add("--samples", type=_span, metavar="START:STOP", help="use only these samples")
    add("--decimate", type=int, metavar="K", help="use every K-th sample")


def _add_tracking_options(command: argparse.ArgumentParser, default: str | None) -> None:
    """Add the limits, and if there is a `default` for what to track, the options that change it."""
    add = command.add_argument_group("set-points and limits").add_argument
    repeated = partial(add, action="append", type=float)
    if default:
        followers = f"those that follow a set-point; by default {default}"
        add("--track", action="extend", type=_names, metavar="COLUMNS", help=followers)
        repeated("--frequency", metavar="RAD/S", help="track this frequency as well as constants; may be repeated")
    repeated("--limits", nargs=2, metavar=("LOWER", "UPPER"), help="the actuator's range; once, or once for each input")
    named = "those of one input, or with PID loops, of an inner sensor's set-point; may be repeated"
    repeated("--limits-of", type=str, default=[], nargs=3, metavar=("NAME", "LOWER", "UPPER"), help=named)


def _add_tune_options(command: argparse.ArgumentParser) -> None:
    _add_tracking_options(command, "the last stage's")
    add = _add_loop_options(command, "the tuning", "a loop of the present controller, to compare with")
    add("--controller", choices=("lqg", "pid", "pi"), default="lqg", help="an observer (the default), or gains to type")
    share = "the most sensor noise in an input, as a share of its range; default: 0.03"
    add("--noise-share", type=float, default=0.03, metavar="SHARE", help=share)


def _add_assess_options(command: argparse.ArgumentParser) -> None:
    _add_tracking_options(command, None)
    _add_loop_options(command, "the controller", "a loop", required=True)


def _add_loop_options(command: argparse.ArgumentParser, title: str, loop: str, required: bool = False) -> Any:
    add = command.add_argument_group(title).add_argument
    terms = f"{loop}, with any of {', '.join(_PID_TERMS)} and times in seconds; repeat it, inner first"
    terms += "; with several inputs, end each with ,input=NAME"
    add("--pid", action="append", type=_pid, required=required, metavar="SENSOR:kp=K,ti=T,...", help=terms)
    add("--peak", type=float, default=2.0, help="the largest sensitivity peak; default: 2")
    add("--confidence", type=float, default=0.99, metavar="LEVEL", help="of the check of stability; default: 0.99")
    return add


def _add_design_options(command: argparse.ArgumentParser) -> None:
    _add_tracking_options(command, "none")
    add = command.add_argument_group("the gain and its certificate").add_argument
    methods = "forwarding", "lqr", "robust", "monolithic"
    add("--method", choices=methods, default="forwarding", help="default: forwarding; robust designs for any --noise")
    add("--decay", type=float, metavar="RADIUS", help="put every closed-loop pole within this radius")
    add("--confidence", type=float, nargs="?", const=0.99, metavar="LEVEL", help="check stability statistically")
    bound = partial(add, type=_bound, metavar="BOUND")
    bound("--noise", help="prove stability under this measurement noise: a number, or COLUMN=NUMBER,...")
    bound("--process-noise", help="prove it under this process noise, likewise")


def _add_output_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("what to write").add_argument
    add("--out", metavar="FILE.json", help="the design")
    add("--report", metavar="FILE.html", help="one page with plots, diagnostics and the certificate")
    add("--export-c", metavar="FILE.c", help="the controller in C99")
    add("--single-precision", action="store_true", help="write that C in float, for a microcontroller")
    add("--export-mat", metavar="FILE.mat", help="the controller for MATLAB and Simulink")
    add("--export-fmu", metavar="FILE.fmu", help="the controller as an FMI 2.0 co-simulation unit")


def _add_reader_options(command: argparse.ArgumentParser) -> None:
    add, formats = command.add_argument, "a text, JSON, xlsx, npz, MAT, HDF5, lvm, Parquet, TDMS, MDF or ULog file"
    several = "several are joined, or are separate records if each has all the signals"
    add("logs", nargs="+", metavar="LOG", help=f"{formats}; {several}")
    add("--resample", type=float, metavar="SECONDS", help="put signals with different or uneven clocks on one grid")
    add = command.add_argument_group("where the file is ambiguous").add_argument
    add("--time-unit", metavar="UNIT", help="of the time column, such as ms")
    add("--encoding", help="of a text file, such as cp1252")
    add("--delimiter", metavar="CHARACTER", help="between columns")
    add("--decimal", metavar="CHARACTER", help="the decimal mark")
    add("--skip-rows", type=int, default=0, metavar="COUNT", help="rows above the header")
    add("--sheet", metavar="NAME", help="of a workbook, or one record of a JSON file")
    add("--channels", choices=("rows", "columns"), help="how a matrix holds its signals")


def _names(text: str) -> list[str]:
    """Split at the commas that are not inside brackets."""
    names = [name.strip() for name in re.split(r",(?![^\[(]*[\])])", text)]
    if not all(names):
        raise argparse.ArgumentTypeError(f"{text!r} has an empty name. Separate the names by single commas.")
    return names


def _span(text: str) -> slice:
    if not (found := re.fullmatch(r"(-?\d+)?:(-?\d+)?", text)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a range. Write it as 0:500, :500 or 500:.")
    return slice(*(None if end is None else int(end) for end in found.groups()))


def _per_stage(text: str) -> dict[str, float]:
    try:
        return _assignments(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} lacks a name or a number. Write it as h1=2 or h1=2,h2=1.") from None


def _assignments(text: str) -> dict[str, float]:
    return {name.strip(): float(value) for name, value in (pair.rsplit("=", 1) for pair in _names(text))}


def _bound(text: str) -> float | dict[str, float]:
    try:
        return _assignments(text) if "=" in text else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is no number. Write it as 0.01 or h1=0.01,h2=0.02.") from None


def _pid(text: str) -> dict[str, Any]:
    """Return the arguments of a `PID`, and any `input` that its chain drives."""
    loop, _, drives = text.partition(",input=")
    sensor, _, terms = loop.rpartition(":")
    with contextlib.suppress(ValueError, argparse.ArgumentTypeError):
        given = _assignments(terms.lower())
        if sensor and "kp" in given and given.keys() <= set(_PID_TERMS) and len(given) == terms.count("="):
            return {"sensor": sensor, "input": drives, **given}
    raise argparse.ArgumentTypeError(
        f"{text!r} is not a loop. Write it as h2:kp=2,ti=25, with kp and any of {', '.join(_PID_TERMS[1:])}. From "
        "parallel gains, ti = kp / ki and td = kd / kp."
    )
