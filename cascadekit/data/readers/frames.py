"""The columns of a pandas frame, which is also how MATLAB tables arrive."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from cascadekit.data.columns import Column, Values, array_values
from cascadekit.data.readers.cells import Notation, cell_values
from cascadekit.numerics.arrays import Array


def frame_columns(frame: Any, units: Sequence[str] = (), *, any_index: bool = False) -> list[Column]:
    """Return the columns, and the index if it is named, holds the time, or `any_index` is wanted."""
    names = [str(label) for label in frame.columns]
    index_name = "index" if frame.index.name is None else str(frame.index.name)
    while index_name in names:
        index_name += " of the frame"
    index = _column(index_name, frame.index)
    time = index if frame.index.dtype.kind in "mM" else None
    units = units if len(units) == len(names) else [""] * len(names)
    columns = [_column(name, frame.iloc[:, place], units[place], time) for place, name in enumerate(names)]
    return [*columns, index] if any_index or time or frame.index.name is not None else columns


def _column(name: str, series: Any, unit: str = "", time: Column | None = None) -> Column:
    text = None if series.dtype.kind in "biufmM" else partial(_text, series)
    return Column(name, partial(_values, name, series), unit, time=time, text=text)


def _text(series: Any) -> Array:
    return np.array([str(cell) for cell in series], dtype="T")


def _values(name: str, series: Any) -> Values:
    kind = series.dtype.kind
    if kind in "mM":
        return array_values(name, series.to_numpy(dtype=f"{kind}8[ns]"))
    if kind in "biuf":
        return Values(series.to_numpy(dtype=float, na_value=np.nan))
    return cell_values(name, [_text(series)], Notation())
