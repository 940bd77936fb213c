"""MAT files of version 7.3, and other HDF5 files. Links to other files are never followed."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from cascadekit.data.columns import Log
from cascadekit.data.readers import Options
from cascadekit.data.readers.channels import record_fields, tree_log
from cascadekit.data.readers.limits import MAX_CELLS, Budget, require_within
from cascadekit.data.readers.matlab import cell_node, read_objects, struct_node


def read(path: Path, options: Options) -> Log:
    """Read every numeric array, under the name that it would have in an older MAT file."""
    with path.open("rb") as stream:
        matlab = stream.read(6) == b"MATLAB"
        with h5py.File(stream, "r") as file:
            walker, tree, with_objects = _Walker(file, matlab), {}, []
            for name, member in _members(file).items():
                walker.has_objects = False
                tree[name] = walker.node(member, 1)
                with_objects += [name] * walker.has_objects
            safe = matlab and with_objects and _is_self_contained(file)
    objects = read_objects(path, with_objects) if safe else {}
    return tree_log("MAT 7.3" if matlab else "HDF5", tree | objects, options.channels)


def _members(group: h5py.Group) -> dict[str, Any]:
    """Return what a group holds, with None for a link."""
    return {
        name: group[name] if isinstance(group.get(name, getlink=True), h5py.HardLink) else None
        for name in group
        if not name.startswith("#")
    }


def _is_self_contained(file: h5py.File) -> bool:
    """Check the whole file before mat-io reads it, since that follows every link and knows no limit."""
    budget = Budget()

    def points_outside(name: str, link: Any) -> bool | None:
        if not isinstance(link, h5py.HardLink):
            return True
        budget.spend(cells=1)
        if isinstance(node := file[name], h5py.Dataset):
            _spend(budget, node)
            return bool(node.external or node.is_virtual) or None
        return None

    return not file.visititems_links(points_outside)


def _spend(budget: Budget, node: h5py.Dataset) -> None:
    count = max(node.size or 0, math.prod(node.chunks or ()))
    budget.spend(values=count * len(node.dtype.names or "1"), size=count * node.dtype.itemsize)


class _Walker:
    """Turns the objects of one file into dicts, lists and arrays."""

    def __init__(self, file: h5py.File, matlab: bool) -> None:
        self._file = file
        self._matlab = matlab
        self._budget = Budget()
        self.has_objects = False

    def node(self, node: Any, depth: int) -> Any:
        """Return the tree of a group or a dataset, or None if it is not read."""
        self._budget.spend(cells=1, depth=depth)
        marks = set() if node is None else set(node.attrs)
        self.has_objects |= "MATLAB_object_decode" in marks
        if marks & {"MATLAB_object_decode", "MATLAB_sparse"}:
            return None
        if isinstance(node, h5py.Group):
            return self._group(node, depth)
        if not isinstance(node, h5py.Dataset) or node.external or node.is_virtual:
            return None
        return "" if "MATLAB_empty" in marks or not node.size else self._dataset(node, depth)

    def _group(self, group: h5py.Group, depth: int) -> Any:
        members = _members(group)
        if not members or not all(map(_is_field_of_struct_array, members.values())):
            return struct_node([{name: self.node(member, depth + 1) for name, member in members.items()}])
        fields = [self._referred(member, depth + 1) for member in members.values()]
        return struct_node([dict(zip(members, item, strict=True)) for item in zip(*fields, strict=True)])

    def _referred(self, node: h5py.Dataset, depth: int) -> list[Any]:
        _spend(self._budget, node)
        require_within(node.size, MAX_CELLS, "members of cells and structs")
        return [self.node(self._file[item] if item else None, depth + 1) for item in np.ravel(node[()])]

    def _dataset(self, node: h5py.Dataset, depth: int) -> Any:
        if h5py.check_ref_dtype(node.dtype) is h5py.Reference:
            return cell_node(self._referred(node, depth))
        is_text = h5py.check_string_dtype(node.dtype) is not None
        if not is_text and node.dtype.kind not in "biufc" and not node.dtype.names:
            return None
        _spend(self._budget, node)
        array = np.asarray(node[()])
        if is_text:
            return record_fields(array.astype("S"), self._budget, depth)
        if node.attrs.get("MATLAB_class") in (b"char", "char"):
            return array.astype("<u2").tobytes().decode("utf-16-le", errors="replace")
        return record_fields(array, self._budget, depth) if array.dtype.names else array.T if self._matlab else array


def _is_field_of_struct_array(member: Any) -> bool:
    """Such a field holds one reference for each struct, and unlike a cell array it has no class."""
    return (
        isinstance(member, h5py.Dataset)
        and not (member.external or member.is_virtual)
        and h5py.check_ref_dtype(member.dtype) is not None
        and "MATLAB_class" not in member.attrs
    )
