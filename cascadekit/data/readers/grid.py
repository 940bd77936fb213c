"""Turn rows of cells, from a text file or a worksheet, into named columns."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, groupby, islice
from typing import Any, NamedTuple, TypeVar

import numpy as np

from cascadekit.data.columns import Column, told_apart
from cascadekit.data.readers.cells import Notation, kind_of, parts_column, proven_marks
from cascadekit.data.readers.header import Comment, Header, filled_width, find_header, is_unit
from cascadekit.data.readers.limits import MAX_COLUMNS, require_within
from cascadekit.errors import DataError
from cascadekit.numerics.arrays import Array

TOP_ROWS = 1000  # the header is sought within these
SUMMARY = re.compile(r"\s*(grand )?(totals?|summe|sum|mean|average|avg|min|max|std|count)\W*", re.IGNORECASE)

Row = TypeVar("Row", bound=Sequence[str])


class Layout(NamedTuple):
    """What the top rows show of a table. `commas` says that its numbers may have them."""

    header: Header
    notation: Notation
    commas: bool


class ParsedRows(tuple[Array, ...]):
    """Many rows of data, parsed already: one array for each column."""


def top_of(rows: Iterator[Row]) -> list[Row]:
    """Take the rows in which to seek the header: fewer if they are very long."""
    top = list(islice(rows, 20))
    return top + list(islice(rows, min(TOP_ROWS, 2_000_000 // max([1, *map(len, top)]))))


def grid_columns(
    top: list[list[str]],
    rest: Callable[[Layout], Iterable[list[str] | ParsedRows]],
    decimal: str | None,
    *,
    positional: bool = False,
    spaced: bool = False,
) -> tuple[list[Column], list[str]]:
    """Return the table's columns and notes on it; no columns if there is no table.

    `top` are the first rows, and `rest` gives the others once their layout is known.
    A `positional` table has each cell in its column; in a `spaced` one, a blank cell leaves no trace.
    """
    require_within(max(map(len, top), default=0), MAX_COLUMNS, "columns")
    header = find_header(top, positional)
    if header is None:
        return [], []
    if spaced and header.width != header.filled:
        raise DataError(
            f"Its header {header.labels[-1][:8]} has {header.width} words, but its rows have {header.filled} "
            "cells. Put names that contain spaces in quotes, or give skip_rows if that line is a title."
        )
    sample = [cell for row in top[header.start :][:200] if not isinstance(row, Comment) for cell in row]
    notation = Notation(decimal, frozenset(proven_marks(sample)))
    commas = decimal == "," or any("," in cell and kind_of(cell) == "value" for cell in sample)
    notes = [] if header.labels else ["There is no header, so the columns are named by position, from 0."]
    notes += ["The names are the words of one cell. If that is a title, use positions, from 0."] * header.in_one_cell
    rows = chain(top[header.start :], rest(Layout(header, notation, commas)))
    parts = column_parts(_data_rows(rows, header, positional, notes), commas)
    if not parts:
        return [], []
    columns = [
        parts_column(name, parts[index], notation, _cell(header.units, index), aliases)
        for index, (name, aliases) in enumerate(_names(header))
    ]
    return told_apart(columns), notes


def _data_rows(
    rows: Iterable[list[str] | ParsedRows], header: Header, positional: bool, notes: list[str]
) -> Iterator[list[str] | ParsedRows]:
    """Yield rows of one width. A row whose cells may have slipped, or that is commented out, is blank."""
    blank, width, blanks, misshapen = [""] * header.width, header.width, 0, 0
    for row in rows:
        if isinstance(row, ParsedRows):
            yield from [blank] * blanks
            yield row
            blanks = 0
            continue
        if isinstance(row, Comment):
            blanks += len(row) >= header.filled and kind_of(row[0]) == "value"
            continue
        first = row[0] or next(filter(None, row), "")
        if not first or SUMMARY.fullmatch(first):
            notes.extend([f"A row marked {first.strip()!r} is left out."] if first and len(notes) < 10 else [])
            blanks += 1
            continue
        if len(row) != width:
            fits = positional or (len(row) >= header.filled and filled_width(row) <= width)
            row, misshapen = (row + blank)[:width] if fits else blank, misshapen + (not fits)
        if blanks:
            yield from (blank for _ in range(blanks))
            blanks = 0
        yield row
    if misshapen:
        notes.append(f"{misshapen} row(s) with too few or too many cells count as missing.")


def column_parts(rows: Iterable[list[Any] | ParsedRows], commas: bool) -> list[tuple[Array, ...]]:
    """Return each column in parts: floats where that is plain, and compact text for a closer look."""
    blocks: list[Sequence[Any]] = []
    for parsed, run in groupby(rows, lambda row: isinstance(row, ParsedRows)):
        while some := list(islice(run, 1000)):
            blocks += some if parsed else [[_part(cells, commas) for cells in zip(*some, strict=True)]]
    return list(zip(*blocks, strict=True))


def _part(cells: Sequence[Any], commas: bool) -> Array:
    if not commas:
        with contextlib.suppress(ValueError):
            return np.array(cells, dtype=float)
    return np.array(cells, dtype=np.dtypes.StringDType())


def _cell(row: Sequence[str], index: int) -> str:
    return re.sub(r"[ \t\r\n]+", " ", row[index]).strip(" ") if index < len(row) else ""


def _names(header: Header) -> Iterator[tuple[str, tuple[str, ...]]]:
    """Yield each column's name and aliases."""
    *above, own = header.labels or [[]]
    names = [_cell(own, index) for index in range(header.width)]
    taken = set(names)
    names = [name or (f"column {i}" if str(i) in taken else str(i)) for i, name in enumerate(names)]
    whole_rows = [row for row in above if sum(map(bool, row)) == header.width]
    for index, name in enumerate(names):
        aliases = tuple(_cell(row, index) for row in whole_rows)
        unit = _cell(header.units, index)
        if kind_of(unit) == "text" and (len(unit) > 4 or not is_unit(unit)):
            aliases += (unit,)  # what looks like a row of units may be the names, under a title
        yield name, (*aliases, str(index)) if header.in_one_cell else aliases
