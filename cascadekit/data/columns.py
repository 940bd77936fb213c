"""The named columns of a log, whatever it was read from, and how a caller's name finds one."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from cascadekit.errors import DataError
from cascadekit.numerics.arrays import Array

BRACKETED_UNIT = re.compile(r"[(\[{]\s*(?!\d+[)\]}])([^()\[\]{}]+?)\s*[)\]}]\s*$")


class Values(NamedTuple):
    """What a column holds. A missing value is NaN."""

    numbers: Array
    clock: bool = False  # clock times, as seconds from an arbitrary origin
    remark: str = ""  # why some values are missing, where they were not simply blank


@dataclass(frozen=True)
class Column:
    """One signal of a log. It is read on demand, so a fault in a column matters only if that is used."""

    name: str
    read: Callable[[], Values]
    unit: str = ""
    aliases: tuple[str, ...] = ()
    sheet: str = ""
    spellings: tuple[str, ...] = ()  # the name in other code pages, where the file's own is unknown


@dataclass(frozen=True)
class Log:
    """The columns of one source, with `notes` on what its reader left out or assumed."""

    format: str
    columns: Sequence[Column]
    notes: Sequence[str] = ()

    def find(self, name: str) -> Column:
        """Return the one column called `name`, ignoring case, spaces and unit only as far as needed."""
        bare = _without_spaces(name)  # a unit that the caller typed has to match
        keys: list[tuple[Callable[[str], str], str]] = [
            (str, name),
            (_without_case, _without_case(name)),
            (_without_spaces, bare),
            (_without_unit, bare),
        ]
        for key, wanted in keys:
            matches = [c for c in self.columns if key(c.name) == wanted]
            matches = matches or [c for c in self.columns if wanted in map(key, c.aliases + c.spellings)]
            if len(matches) == 1:
                return matches[0]
            if matches:
                raise DataError(f"The name {name!r} fits several columns: {_listed(matches)}. Give one of these.")
        close = difflib.get_close_matches(name, [column.name for column in self.columns], n=1)
        advice = f"Did you mean {close[0]!r}?" if close else "Use one of these."
        columns = f"There is no column {name!r}. The columns are {_listed(self.columns)}. {advice}"
        raise DataError(" ".join([columns, *self.notes]))


def array_column(name: str, array: Array, unit: str = "") -> Column:
    """Return the column that holds a vector of numbers, dates or durations."""
    return Column(name, partial(array_values, name, array), unit)


def array_values(name: str, array: Array) -> Values:
    """Return a vector of numbers as floats, and one of dates or durations as seconds."""
    if array.dtype.kind in "mM":
        origin = array[np.argmin(np.isnat(array))]
        return Values((array - origin) / np.timedelta64(1, "s"), clock=True)
    if array.dtype.kind == "c":
        raise DataError(f"Column {name!r} is complex. Store its real and imaginary parts as two columns.")
    with np.errstate(invalid="ignore", over="ignore"):
        return Values(np.asarray(array, dtype=float))


def _listed(columns: Sequence[Column], most: int = 100) -> str:
    more = f" and {len(columns) - most} more" if len(columns) > most else ""
    return ", ".join(repr(column.name) for column in columns[:most]) + more


def _without_case(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold().strip()


def _without_spaces(name: str) -> str:
    return re.sub(r"[\s_]+", "", _without_case(name))


def _without_unit(name: str) -> str:
    return _without_spaces(BRACKETED_UNIT.sub("", name) or name)
