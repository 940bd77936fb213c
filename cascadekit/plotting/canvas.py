"""The axes, colours and labels that the pictures share."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cascadekit.errors import ArgumentError
from cascadekit.numerics.arrays import Array
from cascadekit.text import listing, unit_of_time

Target: TypeAlias = Axes | Figure | None
Targets: TypeAlias = Target | Sequence[Axes] | Array

BLUE, ORANGE, GREY, PALE, RED, GREEN = "#0b6aa8", "#d9730d", "#808080", "#b0b0b0", "#b3261e", "#2e7d32"
# Users' names are drawn as they are, not as TeX.
VERBATIM: dict[str, Any] = {"parse_math": False, "usetex": False}
# The loop of the controller that is there now, and that on each plant of a log that shows several.
PRESENT: dict[str, Any] = {"color": GREEN, "linestyle": "-.", "label": "present controller", "zorder": 1.8}
VARIANT: dict[str, Any] = {
    "color": "#86b6d9",
    "linewidth": 0.9,
    "zorder": 1.9,
    "label": "each plant that the log shows",
}

_USUAL_PANELS = 8
_BINS = 2000
# A line keeps at least a sixth of its panel's height beside others that go either way.
_BESIDE = 3


def axes_for(ax: Targets, size: tuple[float, float], count: int = 1, columns: int = 1) -> list[Axes]:
    """Return the `count` axes that were given, or new ones, row by row, in a figure of `size` inches."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure()
    if isinstance(ax, Figure) and not ax.axes:
        ax.set_size_inches(size)
        ax.set_layout_engine("constrained")
        return list(ax.subplots(count // columns, columns, sharex=columns == 1, squeeze=False).ravel())
    given = _listed(ax)
    if len(given) != count or not all(isinstance(one, Axes) for one in given):
        raise ArgumentError(f"ax does not hold the {count} axes of this picture. Give that many, or an empty Figure.")
    return given


def _listed(ax: Targets) -> list[Any]:
    return list(np.array(ax, dtype=object).ravel())


def room(ax: Targets) -> int:
    """Return how many signals to show when the caller names none."""
    return _USUAL_PANELS if ax is None or isinstance(ax, Figure) else max(len(_listed(ax)), 1)


def chosen(signals: Sequence[str], available: Collection[str]) -> list[str]:
    """Return the caller's `signals` as a list; they must be among `available`."""
    names = list(signals) if isinstance(signals, list | tuple) else [signals]
    if not names or any(name not in available for name in names):
        raise ArgumentError(f"signals is {signals!r}. Give a list from {listing(available)}.")
    return [str(name) for name in names]


def panels(
    ax: Targets, names: Sequence[str], total: int, title: str, dt: float | None, height: float = 1.15
) -> list[Axes]:
    """Return labelled axes over time, one for each of `names`, which are some of `total` signals."""
    axes = axes_for(ax, (8.0, 1.2 + height * len(names)), len(names))
    for panel, name in zip(axes, names, strict=True):
        panel.set_ylabel(shortened(name, 22), rotation=0, ha="right", va="center", labelpad=10, **VERBATIM)
        panel.margins(x=0)
        panel.grid(alpha=0.25)
    part = f" ({len(names)} of {total} signals)" if len(names) < total else ""
    axes[0].set_title(title + part, loc="left", fontsize="medium", pad=14, **VERBATIM)
    axes[-1].set_xlabel("sample" if dt is None else "time (s)")
    return axes


def shortened(name: str, most: int) -> str:
    """Return `name` on one line, with its middle left out if it is longer than `most`.

    >>> shortened("rig.Y[2].Data", 9)
    'rig.…Data'
    """
    line = "".join(character if character.isprintable() else " " for character in name)
    return line if len(line) <= most else f"{line[: (most - 1) // 2]}…{line[-(most // 2) :]}"


def thinned(values: Array) -> tuple[Array, Array]:
    """Return places and values to draw. A long signal keeps the extremes of each short run, so no spike is lost."""
    if len(values) <= 4 * _BINS:
        return np.arange(len(values)), values
    starts = np.linspace(0, len(values), _BINS, endpoint=False).astype(int)
    extremes = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
    return np.repeat(starts, 2), np.column_stack(extremes).ravel()


def trace(ax: Axes, values: Array, dt: float | None, **style: Any) -> None:
    """Draw a signal over time."""
    samples, values = thinned(values)
    ax.plot(samples * (dt or 1.0), values, **{"linewidth": 1.2, **style})


def beside(ax: Axes, values: Array, dt: float | None, **style: Any) -> None:
    """Draw a signal for comparison, after all else. Where it would flatten the first line, it leaves the frame."""
    first = np.asarray(ax.lines[0].get_ydata())
    reach = _BESIDE * (np.nanmax(first) - np.nanmin(first)) or np.inf
    far = np.abs(values - first[0]) > reach
    (low, high), inside = ax.get_ylim(), np.clip(values, first[0] - reach, first[0] + reach)
    # A line that leaves for good ends there.
    trace(ax, values[: np.flatnonzero(~far).max(initial=0) + 2], dt, **style)
    if far.any() or not ax.get_autoscaley_on():
        ax.set_ylim(min(low, np.nanmin(inside)), max(high, np.nanmax(inside)))


def over_frequency(ax: Axes, lowest: float, highest: float, dt: float | None) -> None:
    """Give `ax` a logarithmic axis of frequency."""
    ax.set(xscale="log", xlim=(lowest, highest), xlabel=f"frequency (rad/{unit_of_time(dt)})")
    ax.xaxis.set_major_formatter("{x:g}")


def legend_below(axes: Sequence[Axes], drop: float = 4.2) -> None:
    """Put one legend for all `axes` under the last, `drop` lines of text below its frame."""
    entries = {label: handle for ax in axes for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)}
    place: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": drop}
    columns = 4 if axes[-1].bbox.width > 4.5 * axes[-1].figure.dpi else 2
    axes[-1].legend(entries.values(), entries.keys(), ncols=columns, frameon=False, fontsize="small", **place)


def verdict_title(ax: Axes, text: str, good: bool) -> None:
    """Give `ax` a title, which is red unless `good`."""
    title = ax.set_title(text, loc="left", fontsize="medium", **VERBATIM)
    if not good:
        title.set_color(RED)
