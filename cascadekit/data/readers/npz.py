"""NumPy's npz and npy files. An array of objects is left unread, because that would unpickle it."""

from __future__ import annotations

import math
import zipfile
from pathlib import Path
from typing import IO, Any

from numpy.lib import format as npy

from cascadekit.data.columns import Log
from cascadekit.data.readers import Options
from cascadekit.data.readers.channels import record_fields, tree_log
from cascadekit.data.readers.limits import Budget


def read(path: Path, options: Options) -> Log:
    """Read each array under its key. The one array of an npy file is called `data`."""
    budget = Budget()
    with path.open("rb") as file:
        if file.read(2) != b"PK":
            return tree_log("npy", {"data": _array(file, budget)}, options.channels)
        tree = {}
        with zipfile.ZipFile(file) as archive:
            for name in archive.namelist():
                with archive.open(name) as member:
                    tree[name.removesuffix(".npy")] = _array(member, budget)
    return tree_log("npz", tree, options.channels)


def _array(stream: IO[bytes], budget: Budget) -> Any:
    stream.seek(0)
    read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        return None
    budget.spend(values=math.prod(shape), size=math.prod(shape) * dtype.itemsize)
    stream.seek(0)
    return record_fields(npy.read_array(stream, allow_pickle=False), budget)
