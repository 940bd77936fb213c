"""LabVIEW measurement files, by what their own header says."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import NoReturn, TextIO

from cascadekit.data.columns import Column, Log, indexed
from cascadekit.data.readers import Options
from cascadekit.data.readers.cells import Notation, kind_of, parts_column
from cascadekit.data.readers.decoding import count_lines, decoded, lines_of
from cascadekit.data.readers.grid import TOP_ROWS, column_parts
from cascadekit.data.readers.limits import MAX_COLUMNS, MAX_VALUES, require_within
from cascadekit.errors import DataError

_X, _COMMENT = "X_Value", "Comment"


def read(path: Path, options: Options) -> Log:
    """Read every channel, with the X values before it as its time. Segments follow on from each other."""
    return decoded(path, options.encoding, partial(_parse, options, count_lines(path)))


def _parse(options: Options, line_count: int, stream: TextIO) -> Log:
    lines = lines_of(stream)
    top = list(islice(lines, TOP_ROWS))
    separator = "," if any(line.startswith("Separator,") for line in top) else "\t"
    rows = ([cell.strip() for cell in line.split(separator)] for line in chain(top, lines))
    header: dict[str, list[str]] = {}
    for row in islice(rows, TOP_ROWS):
        header[row[0]] = row
        if row[0] == _X:
            break
    else:
        raise DataError(f"It has LabVIEW's header, but no row of names that begins with {_X}. Give skip_rows.")
    names = _names(header[_X])
    require_within(len(names), MAX_COLUMNS, "columns")
    require_within(len(names) * line_count, MAX_VALUES, "values")
    comma = separator != "," and options.decimal != "."  # old files do not state their mark, and none groups digits
    parts = column_parts(_data_rows(rows, dict(header), comma), commas=False)
    timed = _entry(header, "X_Dimension", 1) in ("", "Time")
    one_time, columns, time = names.count(_X) == 1, list[Column](), None
    for index, (name, label, part) in enumerate(zip(names, indexed(names), parts, strict=False)):
        unit = "s" * timed if name == _X else _entry(header, "Y_Unit_Label", index)
        column = parts_column(label, part, Notation("."), unit)
        if name != _X and one_time and _entry(header, "Delta_X", index) != _entry(header, "Delta_X", 1):
            column = dataclasses.replace(column, read=partial(_refuse_rate, label))
        time = column if name == _X and timed else time
        columns.append(column if name == _X else dataclasses.replace(column, time=time))
    return Log("LabVIEW measurement file", columns)


def _refuse_rate(name: str) -> NoReturn:
    raise DataError(f"Channel {name!r} has another rate than the first. Save the file with an X column for each.")


def _names(row: list[str]) -> list[str]:
    names = list(row)
    while names[-1] in ("", _COMMENT):
        names.pop()
    return names


def _entry(header: dict[str, list[str]], key: str, index: int) -> str:
    """Return what a segment's header says of the channel in column `index`."""
    row = header.get(key, [])
    return row[index] if index < len(row) else ""


def _data_rows(rows: Iterator[list[str]], header: dict[str, list[str]], comma: bool) -> Iterator[list[str]]:
    """Yield the rows with decimal points, and with X values from the segment's header where there are none."""
    names, count = _names(header[_X]), 0
    unstamped = _entry(header, "X_Columns", 1) == "No"
    for row in rows:
        if row[0] and kind_of(row[0]) == "text":  # the header of a further segment
            header[row[0]], count = row, 0 if row[0] == "X0" else count
            if row[0] == _X and _names(row) != names:
                raise DataError("Its segments have different channels. Save each segment in a file of its own.")
        elif any(row):
            cells = [cell.replace(",", ".") if comma else cell for cell in (row + [""] * len(names))[: len(names)]]
            if unstamped:
                cells[0], count = _implied_time(header, count), count + 1
            yield cells


def _implied_time(header: dict[str, list[str]], count: int) -> str:
    start, step = (float(_entry(header, key, 1).replace(",", ".")) for key in ("X0", "Delta_X"))
    return repr(start + count * step)
