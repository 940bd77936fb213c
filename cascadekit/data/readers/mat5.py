"""MAT files up to version 7, read by scipy once their structure has been checked.

scipy's reader trusts the types, sizes and nesting that a file declares, and a damaged one can crash the
interpreter. So the tags are walked first.
"""

from __future__ import annotations

import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from cascadekit.data.columns import Log
from cascadekit.data.readers.channels import tree_log
from cascadekit.data.readers.limits import Budget
from cascadekit.data.readers.options import Options

_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_COMPLEX_FLAG = 0x800


def read(path: Path, options: Options) -> Log:
    """Read every numeric array, however deep in structs and cells."""
    _check_file(memoryview(path.read_bytes()))
    with path.open("rb") as stream:
        variables = scipy.io.loadmat(stream)
    tree = {name: _node(value) for name, value in variables.items() if not name.startswith("__")}
    return tree_log("MAT", tree, options.channels)


def _node(value: Any) -> Any:
    if type(value) is not np.ndarray:  # a sparse matrix, a function or an object
        return None
    if value.dtype.names:
        structs = [{name: _node(item[name]) for name in value.dtype.names} for item in value.ravel("F")]
        return structs[0] if len(structs) == 1 else structs
    if value.dtype.kind == "O":
        return [_node(item) for item in value.ravel("F")]
    return " ".join(value.ravel()) if value.dtype.kind == "U" else value


def _check_file(content: memoryview) -> None:
    if 0 in content[:4]:  # version 4 is flat and uncompressed
        return
    order = "<" if content[126:128] == b"IM" else ">"
    budget = Budget()
    for kind, body in _elements(content[128:], order):
        if kind == _COMPRESSED:
            (size,) = struct.unpack(f"{order}4xI", zlib.decompressobj().decompress(body[:4096], 8))
            budget.spend(size=size)
            unpacked = zlib.decompressobj().decompress(body, size + 16)
            ((kind, body),) = _elements(memoryview(unpacked), order)
        _require(kind == _MATRIX)
        _check_matrix(body, order, budget, 0)


def _elements(content: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    position = 0
    while position < len(content):
        kind, size = struct.unpack_from(f"{order}II", content, position)
        if kind >> 16:  # a small element has its size and its data in the tag
            _require(kind >> 16 <= 4 and kind & 0xFFFF in _PLAIN_TYPES)
            yield kind & 0xFFFF, content[position + 4 : position + 4 + (kind >> 16)]
            position += 8
        else:
            _require(position + 8 + size <= len(content))
            yield kind, content[position + 8 : position + 8 + size]
            position += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


def _check_matrix(body: memoryview, order: str, budget: Budget, depth: int) -> None:
    budget.spend(items=1, depth=depth)
    plain: list[memoryview] = []
    children = 0
    for kind, element in _elements(body, order):
        if kind == _MATRIX:
            children += 1
            _check_matrix(element, order, budget, depth + 1)
        else:
            _require(kind in _PLAIN_TYPES and not children and len(plain) < 8)
            plain.append(element)
    if body:
        _require(len(plain[0]) == 8 and (len(plain), children) == _expected_parts(plain, order, budget))


def _expected_parts(plain: list[memoryview], order: str, budget: Budget) -> tuple[int, int]:
    """Return how many plain elements and how many matrices make up a matrix of the declared class."""
    (flags,) = struct.unpack_from(f"{order}I", plain[0])
    kind, imaginary = flags & 0xFF, bool(flags & _COMPLEX_FLAG)
    if kind in (_FUNCTION, _OPAQUE):
        return 3 + (kind == _OPAQUE), 1
    shape = np.frombuffer(plain[1], f"{order}u4")
    _require(2 <= len(shape) <= 32)
    count = math.prod(shape.tolist())
    if kind == _SPARSE:
        return 6 + imaginary, 0
    budget.spend(values=count)
    if kind == _CELL:
        return 3, count
    if kind in (_STRUCT, _OBJECT):
        (name_length,) = struct.unpack(f"{order}I", plain[-2])
        fields = len(plain[-1]) // max(1, name_length)
        budget.spend(items=0 if fields else count)
        return 5 + (kind == _OBJECT), count * fields
    return 4 + (imaginary and kind != _CHAR), 0


def _require(sound: bool) -> None:
    if not sound:
        raise ValueError("an element of the MAT file does not match its tag")
