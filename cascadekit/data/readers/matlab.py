"""MATLAB's values as a tree of arrays: cells, structs, and the objects that mat-io unpacks."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cascadekit.data.adapters import frame_columns
from cascadekit.data.columns import Column, array_column
from cascadekit.data.readers.channels import Table, timed_channels
from cascadekit.data.readers.limits import MAX_VALUES, Budget, require_within

_OBJECT_MARK = 0xDD000000  # begins the reference that stands in for an object that was not unpacked
_MANY = 10  # this many scalars or texts in a cell or struct array are a signal
_UNEXPECTED = (AttributeError, IndexError, KeyError, TypeError, ValueError)


def read_objects(path: Path, names: Sequence[str]) -> dict[str, Any]:
    """Return the trees of those variables that mat-io can load. One that it cannot does not stop the others."""
    if not names:
        return {}
    budget = Budget()
    with contextlib.suppress(Exception):
        from matio import load_from_mat  # which loads pandas, so only files with objects pay for it

        variables = load_from_mat(path, variable_names=list(names), add_table_attrs=True)
        return {name: tree_of(variables[name], budget) for name in names}
    return {k: v for name in names for k, v in read_objects(path, [name]).items()} if len(names) > 1 else {}


def tree_of(value: Any, budget: Budget, depth: int = 0) -> Any:
    """Return a value of scipy's or mat-io's as dicts, lists, arrays, tables and text, or None for what is not read."""
    budget.spend(cells=1, depth=depth)
    child = functools.partial(tree_of, budget=budget, depth=depth + 1)
    if hasattr(value, "iloc"):
        units = value.attrs.get("VariableUnits") or value.attrs.get("varUnits") or ()
        return Table(frame_columns(value, units))
    kind = str(getattr(value, "classname", ""))
    if isinstance(getattr(value, "properties", None), dict) or kind == "iddata":
        with contextlib.suppress(*_UNEXPECTED):
            return _object(kind, value, child)
    if type(value).__name__ not in ("ndarray", "MatlabOpaqueArray", "MatlabOpaqueProperty"):
        return "" if "Empty" in type(value).__name__ else None
    if value.dtype.names:
        names = value.dtype.names
        return struct_node([{name: child(item[name]) for name in names} for item in value.ravel("F")])
    if value.dtype.kind == "O":
        return cell_node([child(item) for item in value.ravel("F")])
    if value.dtype.kind in "UT":
        return value if value.size >= _MANY else " ".join(value.ravel())
    return None if value.dtype == np.uint32 and value.size and value.flat[0] == _OBJECT_MARK else value


def cell_node(items: list[Any]) -> Any:
    """Return a cell array as a list, or as one array if it is a long run of texts or of scalars."""
    if len(items) >= _MANY and all(isinstance(item, str) for item in items):
        return np.array(items, dtype="T")
    if len(items) >= _MANY and all(_is_numeric(item) and item.size == 1 for item in items):
        return np.array([item.item() for item in items])
    return items


def struct_node(structs: list[dict[str, Any]]) -> Any:
    """Return one struct, a list of them, or, where each is one sample, a struct of signals."""
    if len(structs) == 1:
        with contextlib.suppress(*_UNEXPECTED):
            return _structure_with_time(structs[0])
        return structs[0]
    fields = {name: cell_node([struct[name] for struct in structs]) for name in (structs or [{}])[0]}
    return fields if fields and all(isinstance(field, np.ndarray) for field in fields.values()) else [*structs]


def _is_numeric(node: Any) -> bool:
    return isinstance(node, np.ndarray) and node.dtype.kind in "biuf"


def _structure_with_time(struct: dict[str, Any]) -> Any:
    """Tie the signals that a Simulink scope or To Workspace block saved to their time, and to their labels."""
    stamps, signals = struct["time"], struct["signals"]
    if not _is_numeric(stamps) or stamps.size < 2 or not set(struct) <= {"time", "signals", "blockName"}:
        return struct
    time = array_column("time", stamps.ravel(), "s")
    named = {"signals": signals} if isinstance(signals, dict) else {f"signals[{i}]": s for i, s in enumerate(signals)}
    columns = [time]
    for name, signal in named.items():
        values = _time_first(signal["values"], stamps.size)
        columns += timed_channels(f"{name}.values", values, time, label=_word(signal.get("label")))
    return Table(columns)


def _time_first(array: Any, length: int, stated: bool | None = None) -> Any:
    """Move time to the first axis. Simulink puts it there for vectors, and last for matrices such as n × 1 × T."""
    first = array.ndim <= 2 if stated is None else stated
    for axis in (0, -1) if first else (-1, 0):
        if array.shape[axis] == length:
            return np.moveaxis(array, axis, 0)
    raise ValueError("the data and the time differ in length")


def _word(node: Any) -> str:
    return node.strip() if isinstance(node, str) else ""


def _object(kind: str, value: Any, child: Callable[[Any], Any]) -> Any:
    if kind == "iddata":
        return _iddata({name: value[name].item() for name in value.dtype.names}, child)
    if kind == "timeseries":
        return _timeseries(value.properties, child)
    if kind == "Simulink.SimulationOutput":
        return child(value.properties["Data"])
    if kind.startswith("Simulink.SimulationData."):
        if "Values" in value.properties:
            return child(value.properties["Values"])
        elements = list(_elements(value.properties, Budget(), 0))
        names = [_word(child(element.properties.get("Name"))) for element in elements]
        trees = [child(element) for element in elements]
        return (dict(zip(names, trees, strict=True)) if all(names) and len({*names}) == len(names) else trees) or None
    return None


def _elements(node: Any, budget: Budget, depth: int) -> Iterator[Any]:
    """Yield the logged signals of a Simulink Dataset, in whatever containers its version keeps them."""
    budget.spend(cells=1, depth=depth)
    if isinstance(properties := getattr(node, "properties", None), dict):
        if "Values" in properties or node.classname == "timeseries":
            yield node
            return
        node = properties
    if isinstance(node, np.ndarray) and node.dtype.hasobject:
        node = {name: node[name] for name in node.dtype.names} if node.dtype.names else dict(enumerate(node.ravel("F")))
    for member in node.values() if isinstance(node, dict) else ():
        yield from _elements(member, budget, depth + 1)


def _timeseries(properties: dict[str, Any], child: Callable[[Any], Any]) -> Table:
    """A time that is even is saved as its start, its increment and its length."""
    timing = properties["TimeInfo"].properties
    stored = [np.ravel(own["Time_"]) for own in (properties, timing) if _is_numeric(own.get("Time_"))]
    stamps = next((time for time in stored if time.size), None)
    if stamps is None:
        start, increment, length = (float(timing[key].item()) for key in ("Start_", "Increment_", "Length"))
        require_within(int(length), min(MAX_VALUES, properties["Data_"].size), "samples")
        stamps = start + increment * np.arange(length)
    time = array_column("Time", stamps, _word(child(timing.get("Units"))) or "s")
    first = np.ravel(properties.get("IsTimeFirst_", []))
    data = _time_first(properties["Data_"], len(stamps), bool(first[0]) if first.size else None)
    unit = _word(child(getattr(properties.get("DataInfo"), "properties", {}).get("Units")))
    return Table([time, *timed_channels("Data", data, time, unit, _word(child(properties.get("Name"))))])


def _iddata(fields: dict[str, Any], child: Callable[[Any], Any]) -> Any:
    """Return a table for each experiment, whose signals go by their own names and as `u` and `y`."""
    if child(fields["Domain"]) != "Time":
        return None
    tables = []
    for run in range(fields["Ts"].size):
        step, start, stamps = (np.ravel(fields[key].flat[run]) for key in ("Ts", "Tstart", "SamplingInstants"))
        data = {"u": fields["InputData"].flat[run], "y": fields["OutputData"].flat[run]}
        if not stamps.size:
            stamps = (start if start.size else step) + step.astype(float) * np.arange(max(map(len, data.values())))
        time = array_column("SamplingInstants", stamps, _word(child(fields["TimeUnit"])) or "s")
        columns: list[Column] = [time]
        for (short, array), side in zip(data.items(), ("Input", "Output"), strict=True):
            names, units = ([_word(child(cell)) for cell in fields[side + key].ravel()] for key in ("Name", "Unit"))
            for index, column in enumerate(timed_channels(short, array, time, label=f"{side}Data")):
                name, unit = (words[index] if index < len(words) else "" for words in (names, units))
                aliases = (column.name, *column.aliases)
                columns.append(dataclasses.replace(column, name=name or column.name, unit=unit, aliases=aliases))
        tables.append(Table(columns))
    return tables[0] if len(tables) == 1 else tables
