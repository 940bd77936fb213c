"""Delimited text: CSV, TSV and columns separated by white space."""

from __future__ import annotations

import codecs
import contextlib
import csv
import dataclasses
import re
import statistics
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path

from cascadekit.data.columns import Column, Log
from cascadekit.data.readers.cells import kind_of
from cascadekit.data.readers.grid import grid_columns, top_of
from cascadekit.data.readers.header import Comment
from cascadekit.data.readers.limits import MAX_COLUMNS, MAX_LINE, MAX_ROWS, MAX_VALUES, require_within
from cascadekit.data.readers.options import Options
from cascadekit.errors import DataError

_DELIMITERS = {";": "semicolons", "\t": "tabs", "|": "bars", ",": "commas", " ": "white space"}
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_GUESSES = ("cp1252", "latin-1")
_CODE_PAGES = (
    "utf-8-sig",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp850",
    "mac-roman",
    "cp932",
    "gbk",
    "cp949",
    "big5",
)
_COMMENT = re.compile(r"\s*(?:#(?!N/A|[A-Z/0]+[!?])|%(?![,;\t])|//)[#%]* *")
_DECORATION = re.compile(r"```.*|sep=.|[-=_*+| ]*[-=_*]{3}[-=_*+| ]*")
_SPACED_CELL = re.compile(
    r'"[^"]*"|(?:\d+[-/.]\d+[-/.]\d+ )?\d+:\d\S*(?: [AP]M\b)?'
    r"|[^\s(\[]\S*(?: [(\[][^\d)\]][^)\]]{0,30}[)\]])?|\S+"
)


def read(path: Path, options: Options) -> Log:
    """Read a table of text, finding the encoding and the delimiter unless they are given."""
    encoding, line_count = _survey(path, options.encoding)
    with path.open(encoding=encoding) as stream:
        lines = _content(islice(stream, options.skip_rows, None))
        top = top_of(lines)
        sample = [line for line in top if not _COMMENT.match(line)]
        sample = sample[len(sample) // 2 :][-20:] or [""]
        delimiter = options.delimiter or max(_DELIMITERS, key=lambda mark: _fit(sample, mark))
        width = statistics.median_low(len(_split(line, delimiter)) for line in sample)
        require_within(width * line_count, MAX_VALUES, "values")
        rows = (_row(line, delimiter, width) for line in chain(top, lines))
        columns, notes = grid_columns(rows, options.decimal, spaced=delimiter == " ")
    if options.encoding is None and encoding in _GUESSES and not all(c.name.isascii() for c in columns):
        columns = [_with_other_code_pages(column, encoding) for column in columns]
        notes.append(f"The file is not UTF-8, so names are shown as {encoding}; give encoding if they look wrong.")
    return Log(f"text ({encoding}), separated by {_DELIMITERS.get(delimiter, repr(delimiter))}", columns, notes)


def _survey(path: Path, given: str | None) -> tuple[str, int]:
    """Return the first encoding in which the whole file is text, and its number of lines."""
    candidates = [given] if given else _likely_encodings(path)
    for encoding in candidates:
        with contextlib.suppress(UnicodeError):
            return encoding, _count_lines(path, encoding)
    raise DataError(f"It is not valid {candidates[0]}. Give the right encoding, or export it again.")


def _likely_encodings(path: Path) -> list[str]:
    with path.open("rb") as stream:
        head = stream.read(4096)
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return [encoding]
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > 0.8 * len(high_bytes):
            return [encoding]
    return ["utf-8", *_GUESSES]


def _count_lines(path: Path, encoding: str) -> int:
    count = open_line = 0
    with path.open(encoding=encoding) as stream:
        while block := stream.read(MAX_LINE):
            if count == open_line == 0 and re.search(r"[\x00-\x08]", block[:1024].rstrip("\0") or "\0"):
                raise DataError("It is not text, xlsx, npz or MAT. Export the log as one of these.")
            count += block.count("\n")
            require_within(open_line + len(block.partition("\n")[0]), MAX_LINE, "characters in a line")
            require_within(count, MAX_ROWS, "lines")
            open_line = len(block.rpartition("\n")[2]) + (0 if "\n" in block else open_line)
    return count


def _content(lines: Iterable[str]) -> Iterator[str]:
    """Yield the lines that are neither empty nor mere decoration."""
    for line in lines:
        line = line.strip("\n\ufeff\x1a")
        if (bare := line.strip()) and (len(bare) > 1000 or not _DECORATION.fullmatch(bare)):
            yield line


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


def _with_other_code_pages(column: Column, encoding: str) -> Column:
    """Let a name be found in any common code page. The numbers read the same in all of them."""
    raw = column.name.encode(encoding, errors="replace")
    others = dict.fromkeys(raw.decode(page, errors="replace") for page in _CODE_PAGES)
    return dataclasses.replace(column, spellings=tuple(others))
