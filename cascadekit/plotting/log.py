"""A log's signals against time, before any plant is declared."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cascadekit.data.inspection import Trace
from cascadekit.numerics.arrays import Array
from cascadekit.plotting import canvas

# More panels than this cannot be read on one screen.
_ROWS, _COLUMNS = 12, 3
# Marks that are closer than this share of the time axis would be drawn over each other.
_FINEST = 1e-3


def log_figure(traces: Sequence[Trace]) -> Figure:
    """Return a panel for each signal, with its missing values and the starts of its records marked.

    Where there are too many, those that never move are left out, and then the last.
    """
    moving = [trace for trace in traces if np.nanmin(trace.values) < np.nanmax(trace.values)]
    shown = (moving if moving and len(traces) > _ROWS else traces)[: _ROWS * _COLUMNS]
    columns = math.ceil(len(shown) / _ROWS)
    rows, several = math.ceil(len(shown) / columns), len({trace.path for trace in traces}) > 1
    figure = Figure(figsize=(4 + 6 * columns, 1 + rows * (1.7 if rows < 5 else 1)), layout="constrained")
    # Files with the same columns are separate experiments, each with a time of its own.
    separate = several and len({trace.name for trace in traces}) * len({trace.path for trace in traces}) == len(traces)
    shared = not separate and len({(trace.axis, trace.times.dtype.kind) for trace in shown}) == 1
    axes = figure.subplots(rows, columns, sharex=shared, squeeze=False).T.ravel()
    for place, (ax, trace) in enumerate(zip(axes, shown, strict=False), 1):
        _draw(ax, trace)
        name = f"{Path(trace.path).name}: " * several + trace.name + f" ({trace.unit})" * bool(trace.unit)
        ax.set_title(canvas.shortened(name, 70), loc="left", fontsize="medium", pad=4, **canvas.VERBATIM)
        if not shared or place % rows == 0 or place == len(shown):
            label = "column " * trace.axis.isdigit() + canvas.shortened(trace.axis, 60)
            ax.set_xlabel(label, fontsize="small", labelpad=1, **canvas.VERBATIM)
            ax.tick_params(labelbottom=True)
    for ax in axes[len(shown) :]:
        ax.remove()
    title = canvas.shortened(", ".join(dict.fromkeys(Path(trace.path).name for trace in traces)), 60)
    if len(shown) < len(traces):
        title += f": {len(shown)} of {len(traces)} signals, of which {len(moving)} move; choose with --columns"
    figure.suptitle(title, fontsize="medium", **canvas.VERBATIM)
    if marks := {label: one for ax in figure.axes for one, label in zip(*ax.get_legend_handles_labels(), strict=True)}:
        figure.legend(marks.values(), marks.keys(), loc="outside lower center", ncols=2, frameon=False)
    return figure


def _draw(ax: Axes, trace: Trace) -> None:
    dated = trace.times.dtype.kind == "M"
    times, breaks = dates.date2num(trace.times) if dated else trace.times, np.asarray(trace.breaks, dtype=int)
    places, values = canvas.thinned(trace.values)
    # No line is drawn across a break, unless there are so many that no line would be left.
    cuts = np.unique(np.searchsorted(places, breaks))
    cuts = cuts[: len(cuts) * (4 * len(cuts) < len(places))]
    ax.plot(*(np.insert(row, cuts, np.nan) for row in (times[places], values)), color=canvas.BLUE, linewidth=0.9)
    frame = ax.get_xaxis_transform()
    if len(at := _apart(times, np.isnan(trace.values))):
        ax.plot(at, np.zeros(len(at)), "|", color=canvas.RED, markersize=14, transform=frame, label="missing")
    if len(at := _apart(times, breaks)):
        label = "new record, after a gap or a jump in time"
        ax.vlines(at, 0, 1, colors=canvas.ORANGE, linestyles=":", transform=frame, zorder=1, label=label)
    ax.ticklabel_format(axis="y" if dated else "both", useOffset=False, scilimits=(-5, 14))
    if dated:
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator())
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    ax.tick_params(labelsize="small")
    ax.margins(x=0.005)
    ax.grid(alpha=0.25)


def _apart(times: Array, chosen: Array) -> Array:
    """Return those of the `chosen` times that can be told apart in a picture of them all."""
    at = times[chosen][np.isfinite(times[chosen])]
    step = _FINEST * (np.nanmax(times) - np.nanmin(times)) or 1.0
    return at[np.unique(np.round(at / step), return_index=True)[1]]
