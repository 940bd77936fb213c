"""MAT files up to version 7: arrays are read by scipy and objects by mat-io, once the structure has been checked.

Both trust the types, sizes and nesting that a file declares, and a damaged one can crash the interpreter. So the
tags are walked first, in the order in which those readers take them.
"""

from __future__ import annotations

import contextlib
import math
import struct
import zlib
from pathlib import Path

import scipy.io

from cascadekit.data.columns import Log
from cascadekit.data.readers import Options
from cascadekit.data.readers.channels import tree_log
from cascadekit.data.readers.limits import Budget
from cascadekit.data.readers.matlab import read_objects, tree_of

_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_COMPLEX_FLAG = 0x800
_HEADER = 128


def read(path: Path, options: Options) -> Log:
    """Read every numeric array, however deep in structs, cells and objects."""
    names, with_objects = _check_file(memoryview(path.read_bytes()))
    objects, budget = read_objects(path, with_objects), Budget()
    with path.open("rb") as stream:
        plain = scipy.io.loadmat(stream, variable_names=None if names is None else [*{*names} - {*objects}])
    names = [name for name in plain if not name.startswith("__")] if names is None else names
    tree = {name: objects[name] if name in objects else tree_of(plain.get(name), budget) for name in names}
    return tree_log("MAT", tree, options.channels)


def _check_file(content: memoryview) -> tuple[list[str] | None, list[str]]:
    """Return the names of the variables, and of those with objects that are safe to unpack."""
    if 0 in content[:4]:  # version 4 is flat and uncompressed
        return None, []
    order = "<" if content[126:128] == b"IM" else ">"
    (store_at,) = struct.unpack_from(f"{order}Q", content, 116)  # of the nameless variable that holds the objects
    safe = store_at in (0, int.from_bytes(b" " * 8))
    budget, position = Budget(), _HEADER
    names, with_objects = [], []
    while position < len(content):
        kind, size = struct.unpack_from(f"{order}II", content, position)
        body = content[position : position + 8 + size]
        if kind == _COMPRESSED:
            (unpacked_size,) = struct.unpack(f"{order}4xI", zlib.decompressobj().decompress(body[8:4096], 8))
            budget.spend(size=unpacked_size)
            _require(len(body) == 8 + size)
            body = memoryview(zlib.decompressobj().decompress(body[8:], unpacked_size + 16))
        walker = _TagWalker(body, order, budget)
        if name := walker.matrix(0):
            names.append(name)
            with_objects += [name] * walker.has_objects
        elif position == store_at:
            safe = _is_sound_store(walker.data, order)
        position += 8 + size
    return names, with_objects if safe else []


def _is_sound_store(store: memoryview, order: str) -> bool:
    """The objects' properties are a MAT file of their own, with a short header."""
    with contextlib.suppress(struct.error, ValueError):
        _require(store[2:4] == (b"IM" if order == "<" else b"MI"))
        _TagWalker(store[8:], order, Budget()).matrix(1)
        return True
    return False


class _TagWalker:
    """Steps through one variable. The size that a matrix declares is not used: Octave overstates some."""

    def __init__(self, content: memoryview, order: str, budget: Budget) -> None:
        self._content, self._order, self._budget, self._position = content, order, budget, 0
        self.has_objects = False
        self.data = content[:0]  # of the last plain element

    def matrix(self, depth: int) -> str:
        """Check the matrix that comes next, and return its name."""
        self._budget.spend(cells=1, depth=depth)
        kind, size = self._tag()
        _require(kind == _MATRIX)
        if size == 0:
            return ""
        _require(len(self._plain()) == 8)
        (flags,) = struct.unpack_from(f"{self._order}I", self.data)
        kind, count = flags & 0xFF, 1
        self.has_objects |= kind in (_OBJECT, _OPAQUE)
        if kind != _OPAQUE:
            axes, spare = divmod(len(self._plain()), 4)
            _require(2 <= axes <= 32 and not spare)
            count = math.prod(struct.unpack(f"{self._order}{axes}I", self.data))
        name = bytes(self._plain()).decode("latin-1")
        self._budget.spend(values=count if kind != _SPARSE and (name or depth) else 0)
        for _ in range(self._children(kind, count, bool(flags & _COMPLEX_FLAG))):
            self.matrix(depth + 1)
        return name

    def _children(self, kind: int, count: int, imaginary: bool) -> int:
        """Pass the plain elements of a matrix of this class, and return how many matrices follow them."""
        plain = {_CELL: 0, _FUNCTION: 0, _OPAQUE: 2, _STRUCT: 2, _OBJECT: 3, _CHAR: 1, _SPARSE: 3 + imaginary}
        elements = [self._plain() for _ in range(plain.get(kind, 1 + imaginary))]
        if kind in (_STRUCT, _OBJECT):
            (name_length,) = struct.unpack(f"{self._order}I", elements[-2])
            fields = len(elements[-1]) // max(1, name_length)
            self._budget.spend(cells=0 if fields else count)
            return count * fields
        return {_CELL: count, _FUNCTION: 1, _OPAQUE: 1}.get(kind, 0)

    def _tag(self) -> tuple[int, int]:
        self._position += 8
        return struct.unpack_from(f"{self._order}II", self._content, self._position - 8)

    def _plain(self) -> memoryview:
        kind, size = self._tag()
        start = self._position
        if kind >> 16:  # a small element has its size and its data in the tag
            kind, size, start = kind & 0xFFFF, kind >> 16, start - 4
            _require(size <= 4)
        else:
            self._position += size + -size % 8
        _require(kind in _PLAIN_TYPES and start + size <= len(self._content))
        self.data = self._content[start : start + size]
        return self.data


def _require(sound: bool) -> None:
    if not sound:
        raise ValueError("an element of the MAT file does not match its tag")
