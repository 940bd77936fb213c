"""Arrays and numbers in the design file's JSON."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from cascadekit.numerics.arrays import Array

# A matrix with this many entries, of which at most this share are set, is stored by those that are.
_LARGE, _SPARSE = 400, 0.25
# A few bytes can claim a sparse matrix of any shape, so its size is bounded before it is built.
_MOST_ENTRIES = 10**8


def plain(value: Any, sparse: bool = False) -> Any:
    """Return `value` in JSON's types. JSON has no infinity, so null stands for an unbounded number."""
    if sparse and isinstance(value, np.ndarray) and value.ndim == 2 and _LARGE <= value.size <= _MOST_ENTRIES:
        places = np.argwhere((value != 0) | np.signbit(value)).tolist()
        if len(places) <= _SPARSE * value.size:
            return {"shape": list(value.shape), "entries": [[i, j, float(value[i, j])] for i, j in places]}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist() if np.isfinite(value).all() else plain(value.tolist())
    if isinstance(value, dict):
        return {key: plain(entry, sparse) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry, sparse) for entry in value]
    return None if isinstance(value, float) and math.isinf(value) else value


def signed(value: float | None) -> float | str | None:
    """Return a number whose infinities null cannot stand for: they become "inf" and "-inf", which `float` reads."""
    return None if value is None else float(value) if math.isfinite(value) else str(float(value))


def row_count(content: dict[str, Any], key: str) -> int:
    """Return the number of rows of a stored matrix."""
    return int(content[key]["shape"][0]) if isinstance(content[key], dict) else len(content[key])


def read_array(content: dict[str, Any], key: str, *shape: int) -> Array:
    """Return the finite array that is stored under `key`, which must have this shape."""
    fault = ValueError(f"its {key!r} is not {' by '.join(map(str, shape))} finite numbers")
    stored = content[key]
    if isinstance(stored, dict):
        if stored["shape"] != list(shape) or math.prod(shape) > _MOST_ENTRIES:
            raise fault
        array = np.zeros(shape)
        for row, column, value in stored["entries"]:
            if row not in range(shape[0]) or column not in range(shape[-1]):
                raise ValueError(f"its {key!r} has an entry outside the matrix")
            array[int(row), int(column)] = float(value)
    else:
        array = np.array(stored, dtype=float)
    if array.size == math.prod(shape) == 0:
        return array.reshape(shape)
    if array.shape != shape or not np.isfinite(array).all():
        raise fault
    return array
