"""Captures in which each value comes with its name: `Duty: 47%, Flow: 4.7 l` or `u=1 y=2`."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, pairwise
from typing import NamedTuple

from cascadekit.data.columns import Log
from cascadekit.data.readers.cells import Notation, kind_of, parts_column
from cascadekit.data.readers.grid import column_parts
from cascadekit.data.readers.header import is_unit
from cascadekit.data.readers.limits import MAX_COLUMNS, MAX_VALUES, require_within
from cascadekit.data.readers.terminal import STAMP, split_stamp

_VALUE = re.compile(
    r"[:=]\s*(\d+:\d\d:\d\d(?:\.\d+)?|[-+−]?(?:\d+(?:[.,]\d+)*\.?|\.\d+)(?:[eE][-+]?\d+)?"
    r"|[-+]?[^\W\d]\w*+(?!\s*[:=])|(?=\s*(?:[,;|]|$)))"
)
_SEPARATOR = re.compile(r"[,;|\t:]|\s\s")
_PREFIX = re.compile(r"\s*(?:\[[^\]]*\]|[A-Z] \(\d+\))?[\s>]*")  # a log level, an uptime, a plotter's mark
_UNIT = re.compile(r"(?!x[\da-fA-F])(?:[^\d\s.+-]\S{0,11})?")
_RARE = 0.2  # a name or a message on fewer than this share of the samples is not part of them
_UNREADABLE = "?"


class Pair(NamedTuple):
    """One named value of a line."""

    name: str
    value: str
    unit: str


def pairs_in(line: str) -> list[Pair]:
    """Return the named values of a line. What follows a value, up to the next name, is its unit.

    >>> [tuple(pair) for pair in pairs_in("Duty: 47%, Flow rate = 4.7 l/min h1=2")]
    [('Duty', '47', '%'), ('Flow rate', '4.7', 'l/min'), ('h1', '2', '')]
    """
    first, *pieces = _VALUE.split(_PREFIX.sub("", line.replace("\u00a0", " "), count=1))
    *before, name = _SEPARATOR.split(first.rstrip())
    if re.match(r"[\s+.-]*\d", first) or "value" in map(kind_of, before) or len(re.findall(r"\s[\d.+-]+", name)) > 1:
        return []  # a row of a table
    name, found = name.strip(" {\"'"), []
    for index in range(0, len(pieces), 2):
        last = index + 2 == len(pieces)
        unit, following = (pieces[-1].strip(" \t,;|}."), "") if last else _unit_and_name(pieces[index + 1])
        found.append(Pair(name, pieces[index], unit))
        name = following
    return found


def _unit_and_name(text: str) -> tuple[str, str]:
    *before, name = _SEPARATOR.split(text.rstrip())
    if before:
        return " ".join(before).strip(), name.strip(" \"'")
    attached, _, rest = name.partition(" ")
    word, _, remainder = rest.partition(" ")
    if not attached and remainder and (is_unit(word) or not word[:1].isalpha()):
        return word, remainder
    return (attached, rest) if rest else ("", attached)


def are_pairs(sample: Sequence[str]) -> bool:
    """Recognise lines of named values, among which there may be messages but no table."""
    lines = [split_stamp(line)[1][:10_000] for line in sample]
    named = sum(map(_is_clean, map(pairs_in, lines)))
    return named > max(1, len(lines) / 4, sum(bool(re.match(r"\W*\d", line)) for line in lines))


def _is_clean(pairs: Sequence[Pair]) -> bool:
    return all(re.search(r"[^\W\d]", pair.name) for pair in pairs) and any(
        kind_of(pair.value) == "value" and _UNIT.fullmatch(pair.unit) and ":" not in pair.value for pair in pairs
    )


def pairs_log(top: Sequence[str], rest: Iterable[str], decimal: str | None, line_count: int) -> Log:
    """Read the names that recur in the `top` lines as columns. A sample may take one line or several."""
    parsed = [pairs_in(split_stamp(line)[1]) for line in top]
    lines = [[pair for pair in pairs if pair.name] for pairs in parsed if _is_clean(pairs)]
    counts = Counter(pair.name for pairs in lines for pair in pairs)
    least = max(2, _RARE * max(counts.values(), default=0))
    lines = [kept for pairs in lines if (kept := [pair for pair in pairs if counts[pair.name] >= least])]
    if not lines:
        return Log("text", [])
    several_lines = sum(a[0].name != b[0].name for a, b in pairwise(lines)) > len(lines) / 2
    fullest = [] if several_lines else max(lines, key=len)
    names = list(dict.fromkeys(pair.name for pair in chain(fullest, *lines)))
    require_within(len(names), MAX_COLUMNS, "columns")
    require_within(len(names) * line_count, MAX_VALUES, "values")
    seen = Counter((pair.name, pair.unit) for pairs in lines for pair in pairs)
    units = {name: unit for (name, unit), _ in reversed(seen.most_common())}
    messages = Counter(_wording(line) for line in top)
    routine = {wording for wording, count in messages.items() if count >= least}
    rows = _samples(chain(top, rest), {name: units[name] for name in names}, routine, several_lines, decimal)
    *parts, stamps = column_parts(rows, decimal == ",")
    column = partial(parts_column, notation=Notation(decimal or "."))
    columns = [column(name, part, unit=units[name]) for name, part in zip(names, parts, strict=True)]
    if any(split_stamp(line)[0] for line in top):
        columns.append(column(STAMP, stamps))
    notes = [f"A sample takes several lines, and is taken to begin at {names[0]!r}."] if several_lines else []
    return Log("text, with a name before each value", columns, notes)


def _wording(line: str) -> str:
    return re.sub(r"[\d.+-]+", "", split_stamp(line)[1])


def _samples(
    lines: Iterable[str], units: dict[str, str], routine: set[str], several_lines: bool, decimal: str | None
) -> Iterator[list[str]]:
    """Yield the cells of each sample, and its stamp last. A line that is not routine may be a lost sample."""
    places = {name: place for place, name in enumerate(units)}
    row: list[str] = []
    reached, broken = 0, False
    for line in lines:
        stamp, text = split_stamp(line)
        if not (pairs := [pair for pair in pairs_in(text) if pair.name in places]):
            broken |= bool(row) and _wording(line) not in routine
            continue
        if not row or broken or not several_lines or places[pairs[0].name] <= reached:
            yield from [row] * bool(row) + [[""] * len(row)] * broken
            row, broken = [*[""] * len(places), stamp], False
        for name, value, unit in pairs:
            reached = places[name]
            # Another unit may be another scale, and "1,2" may be two values.
            sound = unit == units[name] and _UNIT.fullmatch(unit) and (decimal or "," not in value)
            row[reached] = _UNREADABLE if row[reached] else value if sound else f"{value} {unit} {_UNREADABLE}"
    if row:
        yield row
