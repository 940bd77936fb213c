"""The named columns of a log, whatever it was read from, and how a caller's name finds one."""

from __future__ import annotations

import difflib
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from cascadekit.errors import DataError
from cascadekit.numerics.arrays import Array
from cascadekit.text import joined, listing

BRACKETED_UNIT = re.compile(r"[(\[{]\s*(?!\d+[)\]}])([^()\[\]{}]+?)\s*[)\]}]\s*$")


class Values(NamedTuple):
    """What a column holds. A missing value is NaN."""

    numbers: Array
    clock: bool = False  # dates, times of day or durations, as seconds
    remark: str = ""  # why some values are missing, where they were not simply blank
    origin: float = 0.0  # the seconds from 1970 to the zero of a time that has a date
    doubt: str = ""  # why some of the values may be no measurements


@dataclass(frozen=True, eq=False)
class Column:
    """One signal of a log. It is read on demand, so a fault in a column matters only if that is used."""

    name: str
    read: Callable[[], Values]
    unit: str = ""
    aliases: tuple[str, ...] = ()
    group: str = ""  # the sheet, table or topic, where a log has several
    spellings: tuple[str, ...] = ()  # the name in other code pages, where the file's own is unknown
    time: Column | None = None  # where the format itself ties the signal to a time
    text: Callable[[], Array] | None = None  # the cells, if they may be words

    @property
    def own_name(self) -> str:
        """The name within its sheet, table or topic."""
        return self.aliases[0] if self.group and self.aliases else self.name


class Match(NamedTuple):
    """The columns that a name fits, and how much had to be ignored for that: 0 for nothing."""

    columns: Sequence[Column]
    looseness: int = 0

    def only(self, name: str) -> Column:
        """Return the column, which must be the only one."""
        if len(self.columns) > 1:
            sheet = ", or choose a sheet" if any(c.name.startswith(f"{c.group}!") for c in self.columns) else ""
            raise DataError(
                f"The name {name!r} fits several columns: {_names(self.columns)}. Give one of these{sheet}."
            )
        return self.columns[0]


@dataclass(frozen=True, eq=False)
class Log:
    """The columns of one source, with `notes` on what its reader left out or assumed."""

    format: str
    columns: Sequence[Column]
    notes: Sequence[str] = ()
    path: str = ""
    repeats: bool = False  # tables that have the same columns are separate experiments

    def match(self, name: str) -> Match:
        """Return the columns called `name`, ignoring case, spaces, unit and leading path only as far as needed."""
        bare = _without_spaces(name)  # a unit that the caller typed has to match
        keys: list[tuple[Callable[[str], str], str]] = [
            (str, name),
            (_without_case, _without_case(name)),
            (_without_spaces, bare),
            (_without_unit, bare),
        ]
        for looseness, (key, wanted) in enumerate(keys):
            matches = [c for c in self.columns if key(c.name) == wanted]
            matches = matches or [c for c in self.columns if wanted in map(key, c.aliases + c.spellings)]
            if matches:
                return Match(matches, looseness)
        return Match([c for c in self.columns if bare in _short_names(c)], len(keys))

    def tables(self) -> dict[str, Log]:
        """Return each sheet, table or topic as a log of its own."""
        groups: dict[str, list[Column]] = {}
        for column in self.columns:
            groups.setdefault(column.group, []).append(column)
        return {group: replace(self, columns=columns) for group, columns in groups.items()}

    def absent(self, name: str) -> DataError:
        """Return the error for a name that no column has."""
        close = difflib.get_close_matches(name, [column.name for column in self.columns], n=1)
        advice = f"Did you mean {close[0]!r}?" if close else "Use one of these."
        columns = f"There is no column {name!r}. The columns are {_names(self.columns)}. {advice}"
        return DataError(" ".join([columns, *self.notes]))


def grouped(columns: Sequence[Column], group: str, separator: str = ".") -> list[Column]:
    """Return the columns of one sheet, table or topic under its name. Their short names stay as aliases."""
    renamed: dict[Column | None, Column] = {}
    for column in sorted(columns, key=lambda column: column.time is not None):
        name, aliases = f"{group}{separator}{column.name}", (column.name, *column.aliases)
        time = renamed.get(column.time, column.time)
        renamed[column] = replace(column, name=name, aliases=aliases, group=group, time=time)
    return [renamed[column] for column in columns]


def indexed(names: Sequence[str]) -> list[str]:
    """Return the names, with equal ones told apart.

    >>> indexed(["x", "t", "x"])
    ['x[0]', 't', 'x[1]']
    """
    counters = {name: itertools.count() for name, count in Counter(names).items() if count > 1}
    return [f"{name}[{next(counters[name])}]" if name in counters else name for name in names]


def told_apart(columns: Sequence[Column]) -> list[Column]:
    """Return the columns under their `indexed` names. The shared one stays as an alias."""
    pairs = zip(columns, indexed([column.name for column in columns]), strict=True)
    return [c if name == c.name else replace(c, name=name, aliases=(c.name, *c.aliases)) for c, name in pairs]


def not_read(names: Sequence[str], kind: str, remedy: str = "") -> list[str]:
    """Return the note that a reader has left out these signals, if there are any."""
    return [f"Not read, being {kind}: {joined(names, 10)}. {remedy}".strip()] if names else []


def chosen_tables(titles: list[str], choice: str | int | None) -> list[str]:
    """Return the title of the sheet or table that `choice` names or counts from 0, or all if it is None."""
    if choice is None:
        return titles
    chosen = [title for title in titles if title.strip().casefold() == str(choice).strip().casefold()]
    chosen = chosen or [title for index, title in enumerate(titles) if str(index) == str(choice)]
    if not chosen:
        raise DataError(f"It has no sheet {choice!r}. Use one of {titles}.")
    return chosen


def array_column(name: str, array: Array, unit: str = "", time: Column | None = None) -> Column:
    """Return the column that holds a vector of numbers, dates or durations."""
    return Column(name, partial(array_values, name, array), unit, time=time)


def array_values(name: str, array: Array) -> Values:
    """Return a vector of numbers as floats, and one of dates or durations as seconds."""
    if array.dtype.kind in "mM":
        if np.isnat(array).all():
            return Values(np.full(len(array), np.nan), clock=True)
        if np.datetime_data(array.dtype)[0] in ("Y", "M"):  # which numpy does not divide by seconds
            array = array.astype(f"{array.dtype.kind}8[s]")
        origin = array[np.argmin(np.isnat(array))].astype(f"{array.dtype.kind}8[s]")
        start = float(origin.astype(np.int64)) if array.dtype.kind == "M" else 0.0
        elapsed = array - origin if array.dtype.kind == "M" else array
        return Values(elapsed / np.timedelta64(1, "s"), clock=True, origin=start)
    if array.dtype.kind == "c":
        raise DataError(f"Column {name!r} is complex. Store its real and imaginary parts as two columns.")
    with np.errstate(invalid="ignore", over="ignore"):
        return Values(np.asarray(array, dtype=float))


def _names(columns: Sequence[Column]) -> str:
    return listing((column.name for column in columns), 100)


def _short_names(column: Column) -> set[str]:
    """Return what `out.speed.Data[1]` may be shortened to, such as `speed.Data[1]` and `speed[1]`."""
    names = [column.name, *(f"{column.group}.{alias}" for alias in column.aliases if column.group)]
    paths = [_without_spaces(name) for name in names + [re.sub(r"\.Data(?=$|\[)", "", name) for name in names]]
    return {path[dot.end() :] for path in paths for dot in re.finditer(r"^|\.(?!\d)", path)}


def _without_case(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold().strip()


def _without_spaces(name: str) -> str:
    return re.sub(r"[\s_]+", "", _without_case(name))


def _without_unit(name: str) -> str:
    return _without_spaces(BRACKETED_UNIT.sub("", name) or name)
