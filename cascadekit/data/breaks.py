"""Tell the user at which rows a log is split, and why."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cascadekit.numerics.arrays import Array

_MOST_ROWS = 5  # that a message lists


def _rows(rows: Array) -> str:
    """Name rows of data, counted from 1."""
    more = f" and {len(rows) - _MOST_ROWS} more" if len(rows) > _MOST_ROWS else ""
    return f"data row{'s' * (len(rows) > 1)} {', '.join(str(row + 1) for row in rows[:_MOST_ROWS])}{more}"


def missing_notes(names: Sequence[str], remarks: Sequence[str], known: Array, rows: Array) -> list[str]:
    """Name the rows at which each column is not `known`."""
    affected: dict[str, list[str]] = {}
    for name, remark, present in zip(names, remarks, known, strict=True):
        if not present.all():
            affected.setdefault(_rows(rows[~present]) + remark, []).append(repr(name))
    return [f"Left out for a missing value of {', '.join(who)}: {where}." for where, who in affected.items()]


def break_notes(name: str, stamps: Array, regular: Array, usual: float, rows: Array) -> list[str]:
    """Name the rows at which the time does not take its `usual` step."""
    breaks = np.flatnonzero(~regular)
    steps = stamps[breaks + 1] - stamps[breaks]
    kinds = {
        "has a gap": steps > usual,
        "steps unevenly": (steps > 0) & (steps <= usual),
        "repeats": steps == 0,
        "runs backwards": steps < 0,
    }
    return [
        f"The time in {name!r} {fault} at {_rows(rows[breaks[where] + 1])}, so the log is split there."
        for fault, where in kinds.items()
        if where.any()
    ]
