"""The names of signals and subsystems."""

from __future__ import annotations

import numbers
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import TypeAlias

from cascadekit.errors import ModelError
from cascadekit.numerics.arrays import positive_count

Signals: TypeAlias = int | str | Sequence[str]


def check_name(name: object, what: str) -> str:
    """Return `name`, which must be text that is not blank."""
    if not isinstance(name, str) or not name.strip():
        raise ModelError(f"{what} is {name!r}. Give a string that is not blank.")
    return str(name)


def numbered(prefix: str, count: int) -> tuple[str, ...]:
    """Return the names that signals get when only their number is given.

    >>> numbered("tank", 2)
    ('tank[0]', 'tank[1]')
    """
    return tuple(f"{prefix}[{index}]" for index in range(count))


def signal_names(signals: Signals, prefix: str, what: str) -> tuple[str, ...]:
    """Return the names for a count, one name or a list of names."""
    if isinstance(signals, numbers.Integral):
        return numbered(prefix, positive_count(signals, f"The number of {what}", ModelError))
    if isinstance(signals, set | frozenset) or not isinstance(signals, Iterable):
        raise ModelError(f"The {what} are {signals!r}. Give a count or a list of names.")
    listed = [signals] if isinstance(signals, str) else list(signals)
    if not listed:
        raise ModelError(f"The list of {what} is empty. Give at least one name.")
    names = tuple(check_name(name, f"One of the {what}") for name in listed)
    check_distinct(names, what)
    return names


def check_distinct(names: Iterable[str], what: str) -> None:
    """Raise unless no name occurs twice."""
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise ModelError(f"The name {repeated[0]!r} occurs twice among the {what}. Give each its own name.")


def control_labels(names: Iterable[str]) -> list[str]:
    """Return `names` as python-control accepts them: a full stop or a leading minus becomes `_`.

    >>> control_labels(["rig.Y[0]", "h1"])
    ['rig_Y[0]', 'h1']
    """
    return [re.sub(r"\.|^-", "_", name) for name in names]


def system_label(name: str, signals: Iterable[str]) -> str:
    """Return a name for a python-control system that none of `signals` has, as `interconnect` would confuse them.

    >>> system_label("plant", ["h1"]), system_label("plant", ["plant[0]"])
    ('plant', 'plant_')
    """
    label, taken = control_labels([name])[0], control_labels(signals)
    while any(label in (signal, signal.partition("[")[0]) for signal in taken):
        label += "_"
    return label
