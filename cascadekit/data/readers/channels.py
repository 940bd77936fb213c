"""Name the channels in a tree of arrays: `u`, `y[1]`, `capture.Y[2].Data`."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any, NoReturn

import numpy as np

from cascadekit.data.columns import Column, Log, array_column
from cascadekit.data.readers.limits import Budget
from cascadekit.errors import DataError
from cascadekit.numerics.arrays import Array


def tree_log(kind: str, tree: dict[str, Any], channels: str | None) -> Log:
    """Return the channels of `tree`, made of dicts, lists, arrays, text, and None for what cannot be read."""
    budget = Budget()
    columns: list[Column] = []
    skipped = []
    for name, array, unit in _leaves("", tree, ""):
        if array is None or array.squeeze().ndim > 2:
            skipped.append(name)
        elif array.size and array.dtype.kind in "biufcmM":
            budget.spend(values=array.size)
            columns += _channels(name, np.atleast_1d(array.squeeze()), unit, channels, budget)
    note = (
        f"Not read, being objects or arrays of more than two dimensions: {', '.join(skipped[:10])}. "
        "Save them as plain vectors or matrices to use them."
    )
    return Log(kind, columns, [note] if skipped else [])


def _leaves(name: str, node: Any, unit: str) -> Iterator[tuple[str, Array | None, str]]:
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
