"""The columns of a log: those to draw, and those to take where the user names none."""

from __future__ import annotations

import shlex
from argparse import Namespace
from collections.abc import Sequence
from typing import TYPE_CHECKING

from cascadekit.cli.options import reader_options
from cascadekit.errors import ArgumentError
from cascadekit.findings import Finding, announce
from cascadekit.text import listing

if TYPE_CHECKING:
    from cascadekit.data.inspection import Trace

# With more sensors than this, the order of the columns is unlikely to be that of the stages.
_MOST_STAGES = 2


def traces(options: Namespace, names: Sequence[str] | None = None) -> list[Trace]:
    """Return the signals of these `names`, or all that hold numbers."""
    from cascadekit.data.inspection import log_traces

    found = log_traces(options.logs, time=options.time, **reader_options(options))
    known = [trace.name for trace in found]
    if not found:
        raise ArgumentError("The log has no column of numbers besides its time. See what cascadekit inspect lists.")
    if unknown := [name for name in names or () if name not in known]:
        raise ArgumentError(f"--columns names {listing(unknown)}. Choose among {listing(known)}.")
    return [trace for trace in found if not names or trace.name in names]


def complete(options: Namespace) -> None:
    """Add each constant to the inputs. Where no column is named, take those of a small log in order, and say so."""
    options.input = [*options.input, *(name for name in options.constant if name not in options.input)]
    if options.input and options.stage:
        return
    remedy = "Name the columns: --input COLUMN, and a --stage COLUMN for each sensor, upstream first."
    if options.input or options.stage:
        raise ArgumentError(remedy)
    found = traces(options)
    names = list(dict.fromkeys(trace.name for trace in found if trace.name not in options.disturbance))
    if not 2 <= len(names) <= 1 + _MOST_STAGES:
        raise ArgumentError(f"{remedy} To see them, run cascadekit inspect with --plot log.png.")
    options.input, options.stage = names[:1], [[name] for name in names[1:]]
    taken = ["--input", names[0], *(word for name in names[1:] for word in ("--stage", name))]
    if options.time is None and options.dt is None and found[0].time is not None:
        options.time = [found[0].time]
        taken += ["--time", found[0].time]
    announce([Finding.of("guessed-option", f"No columns were named, so they are taken in order: {shlex.join(taken)}")])
