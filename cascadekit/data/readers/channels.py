"""Name the channels in a tree of arrays: `u`, `y[1]`, `capture.Y[2].Data`."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, NoReturn

import numpy as np

from cascadekit.data.columns import Column, Log, array_column, grouped, not_read
from cascadekit.data.readers.cells import Notation, parts_column
from cascadekit.data.readers.limits import Budget
from cascadekit.errors import DataError
from cascadekit.numerics.arrays import Array


class Table(NamedTuple):
    """A node of the tree whose columns are named already, and belong together."""

    columns: Sequence[Column]


def tree_log(kind: str, tree: dict[str, Any], channels: str | None) -> Log:
    """Return the channels of `tree`: dicts, lists, arrays, tables, text, and None for what cannot be read."""
    budget = Budget()
    columns: list[Column] = []
    skipped = []
    for name, leaf, unit in _leaves("", tree, ""):
        if isinstance(leaf, Table):
            budget.spend(items=len(leaf.columns))
            columns += grouped(leaf.columns, name)
        elif leaf is None or leaf.squeeze().ndim > 2:
            skipped.append(name)
        elif leaf.dtype.kind in "UT" and leaf.size == max(leaf.shape, default=0) > 1:
            budget.spend(values=leaf.size, items=1)
            columns.append(parts_column(name, [leaf.ravel().astype("T")], Notation()))
        elif leaf.size and leaf.dtype.kind in "biufcmM":
            budget.spend(values=leaf.size)
            columns += _channels(name, np.atleast_1d(leaf.squeeze()), unit, channels, budget)
    remedy = "Save them as plain vectors or matrices to use them."
    return Log(kind, columns, not_read(skipped, "objects or arrays of more than two dimensions", remedy))


def _leaves(name: str, node: Any, unit: str) -> Iterator[tuple[str, Array | Table | None, str]]:
    if isinstance(node, dict):
        units = [v for key, v in node.items() if key.lower() in ("unit", "units") and isinstance(v, str)]
        signals = sum(isinstance(child, np.ndarray) and child.size > 1 for child in node.values())
        unit = units[0] if units and signals == 1 else ""  # beside several signals, it may be any one's
        for key, child in node.items():
            yield from _leaves(f"{name}.{key}" if name else key, child, unit)
    elif isinstance(node, list):
        for index, child in enumerate(node):
            yield from _leaves(f"{name}[{index}]", child, "")
    elif not isinstance(node, str):
        yield name, node, unit


def _channels(name: str, array: Array, unit: str, channels: str | None, budget: Budget) -> list[Column]:
    """Split a matrix into channels. Time runs along its longer axis unless `channels` says otherwise."""
    if array.ndim == 1:
        budget.spend(items=1)
        return [array_column(name, array, unit)]
    rows, columns = array.shape
    matrix = array if channels == "rows" or (channels is None and rows < columns) else array.T
    budget.spend(items=len(matrix))
    if channels is None and rows == columns:
        return [Column(f"{name}[{index}]", partial(_refuse_square, name)) for index in range(rows)]
    return [array_column(f"{name}[{index}]", channel, unit) for index, channel in enumerate(matrix)]


def _refuse_square(name: str) -> NoReturn:
    raise DataError(
        f"The matrix {name!r} is square, so time may run along either axis. Give channels='rows' or channels='columns'."
    )


def timed_channels(name: str, array: Array, time: Column | None, unit: str = "", label: str = "") -> list[Column]:
    """Split an array that has time along its first axis into `name`, `name[1]` or `name[0,2]`, or `label` likewise."""
    shape = tuple(size for size in array.shape[1:] if size != 1)
    Budget().spend(items=int(np.prod(shape)))
    array, columns = array.reshape(len(array), *shape), []
    for index in np.ndindex(shape):
        suffix = f"[{','.join(map(str, index))}]" if index else ""
        column = array_column(name + suffix, array[(slice(None), *index)], unit, time)
        columns.append(dataclasses.replace(column, aliases=(label + suffix,) if label else ()))
    return columns


def record_fields(array: Array, budget: Budget, depth: int = 0) -> Any:
    """Return an array of records as a dict of its fields, and text as Unicode."""
    budget.spend(items=1, depth=depth)
    if array.dtype.names is not None:
        return {name: record_fields(array[name], budget, depth + 1) for name in array.dtype.names}
    return np.strings.decode(array, "utf-8", "replace") if array.dtype.kind == "S" else array
