"""MAT files of version 7.3, and other HDF5 files. Links to other files are never followed."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from cascadekit.data.columns import Log
from cascadekit.data.readers.channels import tree_log
from cascadekit.data.readers.limits import Budget
from cascadekit.data.readers.options import Options


def read(path: Path, options: Options) -> Log:
    """Read every numeric array, under the name that it would have in an older MAT file."""
    with path.open("rb") as stream, h5py.File(stream, "r") as file:
        matlab = file.userblock_size >= 512
        tree = _Walker(file, matlab).group(file, 0)
    return tree_log("MAT 7.3" if matlab else "HDF5", tree, options.channels)


class _Walker:
    """Turns the objects of one file into dicts, lists and arrays."""

    def __init__(self, file: h5py.File, matlab: bool) -> None:
        self._file = file
        self._matlab = matlab
        self._budget = Budget()

    def group(self, group: h5py.Group, depth: int) -> Any:
        members = {
            name: group[name] if isinstance(group.get(name, getlink=True), h5py.HardLink) else None
            for name in group
            if not name.startswith("#")
        }
        fields = {name: self._node(member, depth + 1) for name, member in members.items()}
        if depth and members and all(map(_is_field_of_struct_array, members.values())):
            structs = [dict(zip(fields, item, strict=True)) for item in zip(*fields.values(), strict=True)]
            return structs[0] if len(structs) == 1 else structs
        return fields

    def _node(self, node: Any, depth: int) -> Any:
        self._budget.spend(items=1, depth=depth)
        if node is None or "MATLAB_object_decode" in node.attrs or "MATLAB_sparse" in node.attrs:
            return None
        if isinstance(node, h5py.Group):
            return self.group(node, depth)
        if not isinstance(node, h5py.Dataset) or node.external or node.is_virtual:
            return None
        return "" if "MATLAB_empty" in node.attrs or not node.size else self._dataset(node, depth)

    def _dataset(self, node: h5py.Dataset, depth: int) -> Any:
        references = h5py.check_ref_dtype(node.dtype) is h5py.Reference
        if not references and node.dtype.kind not in "biufc":
            return None
        count = max(node.size, math.prod(node.chunks or ()))
        self._budget.spend(values=count, size=count * node.dtype.itemsize, items=count * references)
        array = np.asarray(node[()])
        if references:
            return [self._node(self._file[item] if item else None, depth + 1) for item in array.ravel()]
        if node.attrs.get("MATLAB_class") in (b"char", "char"):
            return array.astype("<u2").tobytes().decode("utf-16-le", errors="replace")
        return array.T if self._matlab else array


def _is_field_of_struct_array(member: Any) -> bool:
    """Such a field holds one reference for each struct, and unlike a cell array it has no class."""
    return (
        isinstance(member, h5py.Dataset)
        and h5py.check_ref_dtype(member.dtype) is not None
        and "MATLAB_class" not in member.attrs
    )
