"""Find the names, the units and the first row of data among the top rows of a table."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from cascadekit.data.readers.cells import kind_of
from cascadekit.data.time_units import seconds_per
from cascadekit.errors import DataError

_UNIT = re.compile(
    r"[(\[].*[)\]]|\S{0,3}[°%²³]\S{0,4}|\w{1,4}/\w{1,4}(\^?\d)?|[kmcµμuM]?(m|g|V|A|W|N|Nm|Pa|Hz|bar|l|L)"
    r"|K|C|degC|deg|rad|rpm|psi|ppm|units?|hh:mm:ss.*"
)
_SEPARATORS = ("\t", ";", ",", r"\|", r"\s\s+", r"\s+(?![\s(\[])")


class Comment(list[str]):
    """The cells of a line that was marked as a comment."""


class Header(NamedTuple):
    """The layout of a table. `labels` are its rows of names, with the column names last."""

    labels: list[list[str]]
    units: list[str]
    start: int  # the first row of data
    filled: int  # how many cells a row of data needs
    width: int  # and how many it may fill
    in_one_cell: bool = False  # the names were, so they may as well be a title


def filled_width(row: Sequence[str]) -> int:
    """Return the number of cells up to the last that is not blank."""
    return next((index + 1 for index in reversed(range(len(row))) if row[index].strip()), 0)


def find_header(rows: list[list[str]], positional: bool) -> Header | None:
    """Return the layout that the top `rows` show, or None if they hold no table.

    In a `positional` table, such as a worksheet, no cell can have slipped into another column.
    """
    body = [row for row in rows if not isinstance(row, Comment) and "value" in map(kind_of, row)]
    body = body[len(body) // 2 :][-50:]
    if not body:
        return None
    filled = Counter(map(filled_width, body)).most_common(1)[0][0]
    width = max(map(filled_width, body)) if positional else filled
    numeric = [index for index in range(width) if _is_numeric([r[index] for r in body if index < len(r)])]
    first = next((index for index, row in enumerate(rows) if _is_data(row, numeric)), None)
    if first is None:
        return None
    if _is_counting(rows[first]) and not any(_is_wordy(row, numeric) for row in rows[:first]):
        return Header([rows[first]], [], first + 1, filled, width)
    labels, units, start = _header_rows(rows[:first], numeric, filled, positional)
    if not labels and first and (names := _names_in_one_cell(rows[first - 1], filled)):
        return Header([names], [], first, filled, width, in_one_cell=True)
    if labels and not positional and len(labels[-1]) < filled:
        raise DataError(
            f"Its header {labels[-1][:8]} has {len(labels[-1])} names, but its rows have {filled} cells, so "
            "the names cannot be matched to columns. Name every column, or give delimiter or skip_rows."
        )
    width = max([width, *(filled_width(row) for row in labels[-1:])])
    return Header(labels, units, start, filled, width)


def _names_in_one_cell(row: list[str], count: int) -> list[str]:
    """Return the `count` names of a header that is within one pair of quotes, or has a separator of its own."""
    for separator in _SEPARATORS if filled_width(row) == 1 else ():
        names = [name.strip(' "') for name in re.split(separator, row[0].strip())]
        if len(names) == count and all(kind_of(name) == "text" for name in names):
            return names
    return []


def _header_rows(
    rows: list[list[str]], numeric: list[int], filled: int, positional: bool
) -> tuple[list[list[str]], list[str], int]:
    """Return the rows of names, the row of units, and the index of the row after them."""
    labels: list[list[str]] = []
    units: list[str] = []
    start = len(rows)
    for index, row in enumerate(rows):
        if labels and _is_units(row):
            units, start = row, index + 1
        elif isinstance(row, Comment) and (
            filled_width(row) != filled or (labels and start == index and not isinstance(labels[-1], Comment))
        ):
            continue
        elif labels and len(labels[-1]) == filled and _kinds(row, numeric[:1])["value"]:
            continue  # a row of data from before the sensors answered
        elif labels and not positional and len(row) < filled == len(labels[-1]):
            continue  # a message between the header and the data
        elif _is_wordy(row, numeric):
            labels, units, start = [*labels[-1:], row] if start == index else [row], [], index + 1
    if not labels and rows and filled_width(rows[-1]) == filled and _kinds(rows[-1], numeric)["text"]:
        labels = [rows[-1]]  # most of its names are numbers, as in "time,1,2,3"
    return labels, units, start


def _kinds(row: Sequence[str], columns: list[int]) -> Counter[str]:
    return Counter(kind_of(row[index]) for index in columns if index < len(row))


def _is_numeric(cells: list[str]) -> bool:
    kinds = Counter(map(kind_of, cells))
    return kinds["value"] > kinds["text"]


def _is_data(row: list[str], numeric: list[int]) -> bool:
    kinds = _kinds(row, numeric)
    return not isinstance(row, Comment) and not kinds["text"] and kinds["value"] > len(numeric) / 2


def _is_wordy(row: list[str], numeric: list[int]) -> bool:
    kinds = _kinds(row, numeric)
    return kinds["text"] > len(numeric) / 2 or (kinds["text"] > 1 and kinds["text"] >= len(numeric) / 2)


def _is_counting(row: list[str]) -> bool:
    """Recognise the header 0, 1, 2, ... of a frame that was saved without names."""
    cells = row if row[0] else row[1:]
    return len(cells) > 1 and cells == [str(index) for index in range(len(cells))]


def is_unit(word: str) -> bool:
    """Recognise a unit of measurement."""
    return bool(_UNIT.fullmatch(word) or seconds_per(word))


def _is_units(row: list[str]) -> bool:
    words = [cell.strip() for cell in row if kind_of(cell) == "text"]
    units = [word for word in words if is_unit(word)]
    return len(units) > len(words) / 2 or any(seconds_per(word) and word not in "hdHDS" for word in units)
