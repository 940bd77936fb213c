"""Parquet files, through pyarrow."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow
import pyarrow.compute
import pyarrow.parquet

from cascadekit.data.columns import Column, Log, array_column, not_read, told_apart
from cascadekit.data.readers import Options
from cascadekit.data.readers.cells import Notation, cell_values
from cascadekit.data.readers.limits import Budget
from cascadekit.numerics.arrays import Array

_LONGEST = 200  # characters of a cell; no number, date or tag has more
_WIDEST = 1000  # a longer list is a picture or a scan, and would use up the limit on columns


def read(path: Path, options: Options) -> Log:
    """Read every column, a struct as `pose.x` and a list as `action[0]`. A saved index of dates is the time."""
    with path.open("rb") as stream:
        metadata, budget = pyarrow.parquet.read_metadata(stream), Budget()
        budget.spend(items=metadata.num_columns)
        for group in map(metadata.row_group, range(metadata.num_row_groups)):
            for chunk in map(group.column, range(group.num_columns)):
                budget.spend(values=max(chunk.num_values, group.num_rows), size=chunk.total_uncompressed_size)
        # Text stays in its dictionary, where a long word that is repeated takes its space once.
        texts = [column.path for column in metadata.schema if column.physical_type == "BYTE_ARRAY"]
        table = pyarrow.parquet.ParquetFile(stream, read_dictionary=texts).read(use_threads=False)
    table.validate(full=True)
    index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    named, budget = zip(table.column_names, table.columns, strict=True), Budget()
    arrays = [leaf for name, array in named for leaf in _leaves(name, array, budget, 0)]
    columns = told_apart([_column(name, array) for name, array in arrays if not pyarrow.types.is_nested(array.type)])
    dated = [name for name, array in arrays if name in index and pyarrow.types.is_temporal(array.type)]
    time = next((column for column in columns if column.name in dated), None)
    columns = [column if column is time else dataclasses.replace(column, time=time) for column in columns]
    lists = [name for name, array in arrays if pyarrow.types.is_nested(array.type)]
    return Log("Parquet", columns, not_read(lists, "maps or lists of several lengths"))


def _leaves(name: str, array: Any, budget: Budget, depth: int) -> Iterator[tuple[str, Any]]:
    """Yield the fields of structs, and the elements of lists of one length. Any other array is yielded whole."""
    budget.spend(items=1, depth=depth)
    children = []
    if pyarrow.types.is_struct(array.type):
        children = [(f"{name}.{field.name}", child) for field, child in zip(array.type, array.flatten(), strict=True)]
    elif isinstance(array.type, pyarrow.ListType | pyarrow.LargeListType | pyarrow.FixedSizeListType):
        lengths = pyarrow.compute.list_value_length(array).fill_null(0).to_numpy()
        if 0 < (width := int(lengths.max(initial=0))) <= _WIDEST and np.isin(lengths, (0, width)).all():
            flat, starts = pyarrow.compute.list_flatten(array), np.cumsum(lengths) - lengths
            budget.spend(values=width * len(array))
            children = [(f"{name}[{i}]", flat.take(pyarrow.array(starts + i, mask=lengths == 0))) for i in range(width)]
    for label, child in children:
        yield from _leaves(label, child, budget, depth + 1)
    if not children:
        yield name, array


def _column(name: str, array: Any) -> Column:
    """Going through a pandas frame would change the process's warnings filters."""
    if pyarrow.types.is_boolean(array.type):
        array = array.cast(pyarrow.float64())
    if pyarrow.types.is_primitive(array.type) and not pyarrow.types.is_time(array.type):
        return array_column(name, np.concatenate([np.asarray(chunk) for chunk in array.chunks] or [np.empty(0)]))
    text = partial(_text, array)
    return Column(name, lambda: cell_values(name, [text()], Notation()), text=text)


def _text(array: Any) -> Array:
    parts = [np.empty(0, "T")]
    for chunk in array.chunks:
        coded = chunk.dictionary_encode()
        words = np.array([*(str(word)[:_LONGEST] for word in coded.dictionary.to_pylist()), ""], "T")
        parts.append(words[np.asarray(coded.indices.cast("int64").fill_null(-1))])
    return np.concatenate(parts)
