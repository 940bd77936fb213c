"""Read cells of text as numbers, in whichever notation they are written."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from cascadekit.data.columns import Column, Values
from cascadekit.data.readers.clock import CLOCK, clock_seconds, iso_seconds
from cascadekit.errors import DataError
from cascadekit.numerics.arrays import Array

_MISSING = re.compile(r"|[-–—?.]+|[+-]?(nan|inf|infinity)|<?na>?|n/a|nat|null|none|#[a-z/0]+[!?]?", re.IGNORECASE)
_SWITCH = {"true": 1.0, "false": 0.0, "on": 1.0, "off": 0.0}
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?=[{mark}]?\d)(?:\d*|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+)"
        rf"(?:[{mark}]\d*)?(?:[eEdD][+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
_PLAIN = str.maketrans("−–－＋．，\u00a0\u202f\u2009", "---+.,   ")
_FOR_FLOAT = {mark: str.maketrans(f"{mark}dD", ".ee", f"{group} '’") for mark, group in (".,", ",.")}


class Notation(NamedTuple):
    """The decimal mark that the caller gave, and the marks that the top of the file proves to be in use."""

    given: str | None = None
    seen: frozenset[str] = frozenset()


def kind_of(cell: str) -> Literal["value", "missing", "text"]:
    """Tell a number or clock time from a blank or a missing-value marker, and from other text."""
    text = _plain(cell)
    if _MISSING.fullmatch(text):
        return "missing"
    return "value" if _marks(text) or CLOCK.fullmatch(text) else "text"


def proven_marks(cells: Iterable[str]) -> dict[str, str]:
    """Return each decimal mark that some cell cannot be read without, with that cell."""
    return {marks: cell for cell in cells if len(marks := _marks(_plain(cell))) == 1}


def parts_column(
    name: str, parts: Sequence[Array], notation: Notation, unit: str = "", aliases: tuple[str, ...] = ()
) -> Column:
    """Return the column that `cell_values` reads from `parts`."""
    text = partial(_joined_text, parts) if any(part.dtype.kind != "f" for part in parts) else None
    return Column(name, partial(cell_values, name, parts, notation), unit, aliases, text=text)


def _joined_text(parts: Sequence[Array]) -> Array:
    return np.concatenate([_as_text(part) for part in parts])


def _as_text(part: Array) -> Array:
    return (np.datetime_as_string(part) if part.dtype.kind == "M" else part).astype("T", copy=False)


def cell_values(name: str, parts: Sequence[Array], notation: Notation) -> Values:
    """Read a column, given as consecutive parts that are floats or dates already, or still text."""
    if all(part.dtype.kind == "f" for part in parts):
        return Values(np.concatenate(parts))
    if dates := iso_seconds(parts):
        return Values(dates[0], clock=True, origin=dates[1])
    is_text = np.repeat([part.dtype.kind != "f" for part in parts], [len(part) for part in parts])
    cells = [cell for part in parts if part.dtype.kind != "f" for cell in _as_text(part).tolist()]
    numbers = np.concatenate([part if part.dtype.kind == "f" else np.empty(len(part)) for part in parts])
    clock = _are_clock_times(cells, int(np.isfinite(numbers[~is_text]).sum()))
    if clock:
        numbers[:] = np.nan
    numbers[is_text], origin = clock_seconds(name, cells) if clock else (_numbers(name, cells, notation), 0.0)
    unread = (cells[index] for index in np.flatnonzero(np.isnan(numbers[is_text])))
    example = next((cell for cell in unread if not _MISSING.fullmatch(cell.strip())), None)
    return Values(numbers, clock, "" if example is None else f" (cannot read {example.strip()[:40]!r})", origin)


def _are_clock_times(cells: list[str], numbers: int) -> bool:
    """Tell whether the clock times among `cells` outnumber their numbers and the column's other `numbers`."""
    filled = [cell for cell in cells if cell]
    stride = len(filled) // 200 + 1
    sample = [cell for cell in filled[::stride] if kind_of(cell) == "value"]
    clocks = sum(not _marks(_plain(cell)) for cell in sample)
    return clocks > len(sample) - clocks + numbers / stride


def _numbers(name: str, cells: list[str], notation: Notation) -> Array:
    mark = notation.given or _decimal_mark(name, cells, notation.seen)
    numbers = np.empty(len(cells))
    group = "," if mark == "." else "."
    for index, cell in enumerate(cells):
        try:
            numbers[index] = _number(cell, mark) if group in cell else float(cell.replace(mark, "."))
        except ValueError:
            numbers[index] = _number(cell, mark)
    return numbers


def _decimal_mark(name: str, cells: list[str], seen: frozenset[str]) -> str:
    """Return the mark that the column proves, or else the one that the rest of the file does."""
    present = {mark: [cell for cell in cells if mark in cell] for mark in ".,"}
    proofs: dict[str, str] = {}
    for holding in present.values():
        proofs |= next(filter(None, (proven_marks([cell]) for cell in holding)), {})
    if len(proofs) == 1:
        return next(iter(proofs))
    if proofs:
        problem = f"both {proofs['.']!r} and {proofs[',']!r}, with different decimal marks"
    else:
        open_cells = [cell for holding in present.values() for cell in holding if _marks(_plain(cell))]
        marks = {mark for cell in open_cells for mark in ".," if mark in cell}
        if not marks or (marks == {"."} and "," not in seen):
            return "."
        if marks == seen == {","}:
            return ","
        problem = f"{open_cells[0]!r}, where the mark may be decimal or may group thousands"
    raise DataError(f"Column {name!r} holds {problem}. Give decimal='.' or decimal=','.")


def _plain(cell: str) -> str:
    """Return the cell with an ordinary minus sign in front, and ordinary spaces."""
    text = cell.translate(_PLAIN).strip()
    if text.startswith("(") and text.endswith(")"):
        return "-" + text[1:-1]
    return "-" + text[:-1] if text.endswith("-") else text


def _marks(text: str) -> str:
    """Return the decimal marks with which `text` is a number."""
    return "".join(mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text))


def _number(cell: str, mark: str) -> float:
    text = _plain(cell)
    if _NUMBER[mark].fullmatch(text):
        return float(text.translate(_FOR_FLOAT[mark]))
    return _SWITCH.get(text.lower(), np.nan)
