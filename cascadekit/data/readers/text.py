"""Delimited text: CSV, TSV, columns separated by white space, terminal captures, and JSON."""

from __future__ import annotations

import csv
import re
import statistics
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import NamedTuple, TextIO

from cascadekit.data.columns import Log
from cascadekit.data.readers import Options, json_tables, terminal
from cascadekit.data.readers.blocks import parsed_blocks
from cascadekit.data.readers.cells import kind_of
from cascadekit.data.readers.clock import KNOWN_ZONE
from cascadekit.data.readers.decoding import blocks_of, count_lines, decoded, lines_of
from cascadekit.data.readers.grid import Layout, ParsedRows, grid_columns, top_of
from cascadekit.data.readers.header import Comment
from cascadekit.data.readers.limits import MAX_COLUMNS, MAX_VALUES, require_within
from cascadekit.data.readers.pairs import are_pairs, pairs_log

_DELIMITERS = {";": "semicolons", "\t": "tabs", "|": "bars", ",": "commas", " ": "white space"}
_ARROW = "->"
_COMMENT = re.compile(r"\s*(?:#(?!N/A|[A-Z/0]+[!?])|%(?![,;\t])|//)[#%]* *")
_ONE_CELL = re.compile(r'\s*"((?:[^"]|"")*+)"[;,\s]*')
_SPACED_CELL = re.compile(
    rf'"[^"]*"|(?:\d+[-/.]\d+[-/.]\d+[ T])?\d+:\d\S*(?: [AP]M\b)?(?: (?:{KNOWN_ZONE})(?!\S))?'
    r"|[^\s(\[]\S*(?: [(\[][^\d)\]][^)\]]{0,30}[)\]])?|\S+"
)


class _Dialect(NamedTuple):
    """How the lines of one file are written."""

    delimiter: str
    width: int
    stamped: bool  # by a serial monitor
    unwrap: Callable[[str], str] | None  # takes a row out of its brackets or its quotes
    trailing: bool  # rows end with the delimiter


def read(path: Path, options: Options) -> Log:
    """Read a table of text, finding the encoding and the delimiter unless they are given."""
    return decoded(
        path, options.encoding, partial(_parse, options, count_lines(path), path.suffix.lower() in json_tables.SUFFIXES)
    )


def _parse(options: Options, line_count: int, named_json: bool, stream: TextIO) -> Log:
    if not options.delimiter and (log := json_tables.json_log(stream, options, named_json)):
        return log
    stream.seek(0)
    lines = terminal.content(islice(lines_of(stream), options.skip_rows, None))
    top = top_of(lines)
    sample = [line for line in top if not _COMMENT.match(line)]
    sample = sample[len(sample) // 2 :][-20:] or [""]
    if options.delimiter is None and are_pairs(sample):
        return pairs_log(top, lines, options.decimal, line_count)
    dialect = _dialect(sample, options.delimiter)
    require_within(dialect.width * line_count, MAX_VALUES, "values")
    rows = list(_rows(terminal.without_boot_messages(top), dialect))
    rest = partial(_rest, stream, dialect)
    columns, notes = grid_columns(rows, rest, options.decimal, spaced=dialect.delimiter == " ")
    columns = [column for column in columns if not (dialect.stamped and column.name == _ARROW)]
    separator = _DELIMITERS.get(dialect.delimiter, repr(dialect.delimiter))
    return Log(f"text ({stream.encoding}), separated by {separator}", columns, notes)


def _dialect(sample: list[str], given: str | None) -> _Dialect:
    stamps, bare = zip(*map(terminal.split_stamp, sample), strict=True)
    stamped = 2 * sum(map(bool, stamps)) > len(sample)
    sample = list(bare) if stamped else sample
    unwrap = terminal.unbracketed if given != ";" and terminal.are_bracketed(sample) else None
    if 2 * sum(_unquoted(line) != line and kind_of(_unquoted(line)) == "text" for line in sample) > len(sample):
        unwrap = _unquoted
    sample = list(map(unwrap, sample)) if unwrap else sample
    delimiter = given or max(_DELIMITERS, key=lambda mark: _fit(sample, mark))
    width = statistics.median_low(len(_split(line, delimiter)) for line in sample)
    trailing = 2 * sum(line.rstrip(" ").endswith(delimiter) for line in sample) > len(sample)
    return _Dialect(delimiter, width, stamped, unwrap, trailing)


def _unquoted(line: str) -> str:
    """Return a row that a spreadsheet has saved as one cell, as it does if it expects another delimiter."""
    return found[1].replace('""', '"') if (found := _ONE_CELL.fullmatch(line)) else line


def _rest(stream: TextIO, dialect: _Dialect, layout: Layout) -> Iterator[list[str] | ParsedRows]:
    """Yield what follows the top rows: whole blocks where they are plain, and single rows elsewhere."""
    texts = blocks_of(stream)
    for block in texts if dialect.stamped or dialect.unwrap else parsed_blocks(texts, dialect.delimiter, layout):
        if isinstance(block, str):
            yield from _rows(terminal.content(block.split("\n")), dialect)
        else:
            yield block


def _rows(lines: Iterable[str], dialect: _Dialect) -> Iterator[list[str]]:
    for line in lines:
        stamp, line = terminal.split_stamp(line) if dialect.stamped else ("", line)
        line = dialect.unwrap(line) if dialect.unwrap else line
        if line.strip():
            cells = _row(line, dialect.delimiter, dialect.width)
            yield _with_stamp(cells, stamp, dialect) if dialect.stamped else cells


def _with_stamp(cells: list[str], stamp: str, dialect: _Dialect) -> list[str]:
    """Add a monitor's stamp to a row, or its name to the header, so that the other cells keep their positions."""
    if dialect.trailing and not cells[-1].strip():
        cells.pop()
    if not any(kind_of(cell) == "value" for cell in cells):
        if len(cells) != dialect.width - dialect.trailing:
            return cells
        stamp = terminal.STAMP
    return type(cells)([stamp, _ARROW, *cells] if dialect.delimiter.isspace() else [*cells, stamp])


def _fit(lines: list[str], delimiter: str) -> float:
    """Score a delimiter by the share of the cells that it leaves as values."""
    rows = [_split(line, delimiter) for line in lines]
    width = statistics.median_low(map(len, rows))
    if width < 2:
        return 0.01 * (delimiter == ",")
    cells = [cell.strip() for row in rows for cell in row[: MAX_COLUMNS // 100] if cell.strip()]
    share = sum(kind_of(cell) != "text" for cell in cells) / max(1, len(cells))
    cuts_across = sum(";" in cell or "\t" in cell for cell in cells) >= len(rows)
    return share / 4 if cuts_across else share


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        if '"' in line or ":" in line or "(" in line or "[" in line:
            return [cell.strip('"') for cell in _SPACED_CELL.findall(line)]
        return line.split()
    if '"' in line:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return line.split(delimiter)


def _row(line: str, delimiter: str, width: int) -> list[str]:
    comment = _COMMENT.match(line)
    line = line[comment.end() :] if comment else line
    cells = _split(line, delimiter)
    if delimiter == " " and len(cells) > width and len(wide := re.split(r"\s\s+|\t", line.strip())) == width:
        cells = wide  # names with single spaces in them, set apart by wider ones
    return Comment(cells) if comment else cells
