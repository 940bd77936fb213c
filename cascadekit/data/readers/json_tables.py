"""JSON and JSON Lines: arrays of rows or of objects, and objects of columns, at any depth."""

from __future__ import annotations

import contextlib
import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any, TextIO

import numpy as np

from cascadekit.data.columns import Column, Log, chosen_tables, grouped, indexed
from cascadekit.data.readers import Options
from cascadekit.data.readers.cells import Notation, kind_of, parts_column
from cascadekit.data.readers.decoding import lines_of
from cascadekit.data.readers.grid import column_parts
from cascadekit.data.readers.limits import MAX_DEPTH, MAX_JSON_VALUES, Budget, require_within
from cascadekit.errors import DataError

SUFFIXES = (".json", ".jsonl", ".ndjson")

_PLAINLY_JSON = re.compile(r"\{\s*\n|\[\s*\{|\[\s*\[\s*\n")
_OPENING = 2**16  # characters, by which the kind of file is told
_BLANK = "\ufeff\x1a\0 \t\n"
_ASIDE = re.compile(rf"[{_BLANK}]*+(?:(?:```|//|#).*\n?)?")  # an empty line, a comment, or the fence of a pasted block
_LAST_COMMA = re.compile(r",\s?(?=[}\]]?$)")
_HEADERS = ("columns", "header", "headers", "names", "fields")  # beside an array of rows, these name its columns
_WIDEST_SAMPLE = 50  # a longer array within an item of a list is a signal, and the item a run
_BATCH = 1000  # rows that are held as Python's objects at a time

Row = dict[str, Any]


def json_log(stream: TextIO, options: Options, declared: bool) -> Log | None:
    """Return the tables of a JSON file, or None for other text. A file that is `declared` as JSON must be that."""
    for _ in islice(lines_of(stream), options.skip_rows):
        pass
    place, skipped = stream.tell(), options.skip_rows
    while _ASIDE.fullmatch(line := stream.readline(_OPENING)) and line:
        place, skipped = stream.tell(), skipped + 1
    opening = (line + stream.read(_OPENING)).lstrip(_BLANK)
    if not opening.startswith(("{", "[")):
        return None
    stream.seek(place)
    notes: list[str] = []
    if _are_lines(opening, declared):
        lines = (_line(line) for line in lines_of(stream) if not _ASIDE.fullmatch(line))
        return Log(f"JSON Lines ({stream.encoding})", _columns(_rows(lines, [], notes), options, Budget()), notes)
    declared = declared or bool(_PLAINLY_JSON.match(opening))
    if not (declared or _begins_as_json(opening)):
        return None
    try:
        document = _document(stream)
    except json.JSONDecodeError as cause:
        if not declared:
            return None
        where = f"line {cause.lineno + skipped}, column {cause.colno}"
        raise DataError(f"It is not valid JSON at {where}: {cause.msg}. Mend that, or export it again.") from None
    tables, budget = dict(_tables("", document, [], options, notes, 0)), Budget()
    read = {name: _columns(tables[name], options, budget) for name in chosen_tables(list(tables), options.sheet)}
    read = {name: found for name, found in read.items() if found}
    columns = [c for name, found in read.items() for c in (grouped(found, name) if name else found)]
    return Log(f"JSON ({stream.encoding})", columns, notes, repeats=True)


def _are_lines(opening: str, declared: bool) -> bool:
    """Recognise JSON Lines. Rows in brackets, and objects among many messages, are a terminal's capture."""
    first, *others = [line for line in opening.split("\n", 50)[:50] if not _ASIDE.fullmatch(line)]
    if not others or _line(first) is None:
        return False
    return declared or ('"' in first and sum(_line(line) is None for line in others) <= 1 + len(others) // 10)


def _line(line: str) -> Any:
    """Return the value of a line, or None. A program that prints its own JSON often leaves a comma at the end."""
    with contextlib.suppress(json.JSONDecodeError, RecursionError):
        return json.loads(_LAST_COMMA.sub("", line.strip(_BLANK)), parse_int=float)
    return None


def _begins_as_json(opening: str) -> bool:
    """Tell JSON, which may be cut short here, from a capture that goes wrong within its first half."""
    try:
        json.loads(opening, parse_int=float)
    except (json.JSONDecodeError, RecursionError) as cause:
        return getattr(cause, "pos", len(opening)) > len(opening) / 2
    return True


def _document(stream: TextIO) -> Any:
    """Parse the rest of the stream, once it is known that Python's objects for it will fit in memory."""
    text = stream.read().strip(_BLANK).removesuffix("```")
    require_within(sum(map(text.count, ",[{")), MAX_JSON_VALUES, "values in a JSON document (JSON Lines take more)")
    try:
        return json.loads(text, parse_int=float)
    except RecursionError:
        raise DataError(f"It is past the limit of {MAX_DEPTH} levels of nesting. Export a plain table.") from None


def _tables(
    name: str, node: Any, header: list[str], options: Options, notes: list[str], depth: int
) -> Iterator[tuple[str, Iterable[Row]]]:
    """Yield the path and the rows of each table within `node`."""
    require_within(depth, MAX_DEPTH, "levels of nesting")
    node = _by_index(node)
    if isinstance(node, dict):
        header = next((node[key] for key in _HEADERS if _are_names(node.get(key))), [])
        vectors = {key: child for key, child in node.items() if _is_vector(child) and child is not header}
        lengths = Counter(map(len, vectors.values()))
        for length in lengths:  # an input may be one sample short, and is then a table of its own
            alike = {key: vector for key, vector in vectors.items() if len(vector) == length}
            label = name if length == max(lengths) else f"{name}{'.' if name else ''}{next(iter(alike))}"
            yield label, _zipped(alike)
        for key, child in node.items():
            if key not in vectors and child is not header:
                yield from _tables(f"{name}.{key}" if name else key, child, header, options, notes, depth + 1)
    elif _is_vector(node):
        yield name, _zipped({"0": node})
    elif isinstance(node, list) and (len(node) == 1 or (node and all(map(_holds_table, node)))):
        for index, child in enumerate(node):
            yield from _tables(f"{name}[{index}]", child, header, options, notes, depth + 1)
    elif isinstance(node, list) and node:
        yield name, _rows(_time_first(node, header, options.channels), header, notes)


def _zipped(vectors: dict[str, list[Any]]) -> Iterator[Row]:
    return (dict(zip(vectors, cells, strict=True)) for cells in zip(*vectors.values(), strict=True))


def _is_vector(node: Any) -> bool:
    return isinstance(node, list) and len(node) > 1 and not any(isinstance(cell, dict | list) for cell in node)


def _are_names(node: Any) -> bool:
    return _is_vector(node) and all(isinstance(cell, str) and kind_of(cell) != "value" for cell in node)


def _holds_table(node: Any) -> bool:
    """Tell a run, whose arrays are longer than a sample's few values would be, from a row."""
    members = (
        node.values() if isinstance(node, dict) else [node] if isinstance(node, list) and not _is_vector(node) else []
    )
    return any(isinstance(member, list) and len(member) > _WIDEST_SAMPLE for member in members)


def _by_index(node: Any) -> Any:
    """Return as rows a frame that pandas wrote with its index as keys, by row or by column."""
    if not (isinstance(node, dict) and node and all(isinstance(child, dict) for child in node.values())):
        return node
    first = next(iter(node.values()))
    if len(node) > 1 and all(kind_of(key) == "value" for key in first) and len(first) > max(1, len(node)):
        if all(child.keys() == first.keys() for child in node.values()):
            return [{"index": key} | {name: child[key] for name, child in node.items()} for key in first]
    elif len(node) > 1 and all(kind_of(key) == "value" for key in node):
        return [{"index": key} | row for key, row in node.items()]
    return node


def _time_first(rows: list[Any], header: list[str], channels: str | None) -> list[Any]:
    """Turn a matrix that has its channels in rows. Unless that is stated, time runs along the longer axis."""
    if not all(isinstance(row, list) and len(row) == len(rows[0]) for row in rows) or _are_names(rows[0]):
        return rows
    wide = len(rows) < len(rows[0]) != len(header)
    return [list(row) for row in zip(*rows, strict=True)] if channels == "rows" or (wide and not channels) else rows


def _rows(items: Iterable[Any], header: list[str], notes: list[str]) -> Iterator[Row]:
    """Yield each item's cells by name. A row that is unreadable, or whose cells may have slipped, is blank."""
    items = iter(items)
    top = list(islice(items, _BATCH))
    if top and _are_names(top[0]):
        header = top.pop(0)
    width = max(
        widths := Counter(len(item) for item in top if isinstance(item, list)), key=widths.__getitem__, default=0
    )
    names = header if len(header) == width else [str(index) for index in range(width)]
    if width and header and names is not header:
        raise DataError(f"Its header {header[:8]} has {len(header)} names, but its rows have {width} cells. Name each.")
    names, faulty = indexed(names), 0
    for item in chain(top, items):
        if isinstance(item, list) and len(item) == width:
            item = dict(zip(names, item, strict=True))
        faulty += not isinstance(item, dict)
        yield dict(_cells("", item, 0)) if isinstance(item, dict) else {}
    if faulty:
        notes.append(f"{faulty} row(s) that are not valid JSON, or have too few or too many cells, count as missing.")


def _cells(name: str, node: Any, depth: int) -> Iterator[tuple[str, Any]]:
    """Yield the values within a row as `pose.x` and `action[0]`."""
    require_within(depth, MAX_DEPTH, "levels of nesting")
    for key, child in node.items() if isinstance(node, dict) else enumerate(node):
        label = f"{name}[{key}]" if isinstance(key, int) else f"{name}.{key}" if name else key
        if isinstance(child, dict | list):
            yield from _cells(label, child, depth + 1)
        else:
            yield label, child


def _columns(rows: Iterable[Row], options: Options, budget: Budget) -> list[Column]:
    """Return a column for each name that any row has."""
    parts: dict[str, list[Any]] = {}
    rows, count, comma = iter(rows), 0, options.decimal == ","
    while batch := list(islice(rows, _BATCH)):
        fresh = [name for name in dict.fromkeys(chain.from_iterable(batch)) if name not in parts]
        budget.spend(items=len(fresh), values=len(fresh) * count + (len(parts) + len(fresh)) * len(batch))
        parts |= {name: [np.full(count, np.nan)] * bool(count) for name in fresh}
        cells = ([_with_comma(row.get(name)) if comma else row.get(name) for name in parts] for row in batch)
        for own, part in zip(parts.values(), column_parts(cells, comma), strict=True):
            own += part
        count += len(batch)
    return [parts_column(name, own, Notation(options.decimal)) for name, own in parts.items()]


def _with_comma(cell: Any) -> Any:
    """Write a number as the file's strings write theirs."""
    return repr(cell).replace(".", ",") if isinstance(cell, float) else cell
