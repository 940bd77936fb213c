"""Parquet files, through pyarrow."""

from __future__ import annotations

import dataclasses
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow
import pyarrow.parquet

from cascadekit.data.columns import Column, Log, array_column
from cascadekit.data.readers import Options
from cascadekit.data.readers.cells import Notation, cell_values
from cascadekit.data.readers.limits import Budget
from cascadekit.numerics.arrays import Array

_LONGEST = 200  # characters of a cell; no number, date or tag has more


def read(path: Path, options: Options) -> Log:
    """Read every column, and the fields of a struct as `pose.x`. A saved index of dates is the time."""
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
    while any(pyarrow.types.is_struct(field.type) for field in table.schema):
        table = table.flatten()
    arrays = list(zip(table.column_names, table.columns, strict=True))
    columns = [_column(name, array) for name, array in arrays if not pyarrow.types.is_nested(array.type)]
    dated = [name for name, array in arrays if name in index and pyarrow.types.is_temporal(array.type)]
    time = next((column for column in columns if column.name in dated), None)
    columns = [column if column is time else dataclasses.replace(column, time=time) for column in columns]
    lists = [name for name, array in arrays if pyarrow.types.is_nested(array.type)]
    return Log("Parquet", columns, [f"Not read, being lists: {', '.join(lists[:10])}."] if lists else [])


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
