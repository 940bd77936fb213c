"""What changes in a plant within its log."""

from __future__ import annotations

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from cascadekit.errors import ArgumentError
from cascadekit.identification.changes.course import Change
from cascadekit.identification.fit import Fit
from cascadekit.plotting import canvas
from cascadekit.text import unit_of_time

_MOST_CHANGES = 4


def plot_changes(fit: Fit, ax: canvas.Targets = None) -> list[Axes]:
    """Draw how a path's gain, lag and dead time change between records, over time, or with a signal's level.

    Args:
        fit: what `identify` returned. Each of its `changes`, up to four, gets a row of two axes: one for the gain,
            with bars of two standard errors, and one for the times of the nearest first-order model.

    Returns:
        The axes, row by row. Where nothing changes, one row says so.
    """
    if not isinstance(fit, Fit):
        raise ArgumentError(f"Got a {type(fit).__name__}. Give the fit that `identify` returned.")
    changes = sorted(fit.changes, key=lambda change: not change.material)[:_MOST_CHANGES]
    rows = max(len(changes), 1)
    axes = canvas.axes_for(ax, (8.0, 0.5 + 2.3 * rows), 2 * rows, columns=2)
    for change, gain, times in zip(changes, axes[::2], axes[1::2], strict=False):
        _draw(change, gain, times, unit_of_time(fit.plant.dt, plural=True))
    if not changes:
        axes[0].set_title("The fit found no change within the log.", loc="left", fontsize="medium")
        for panel in axes:
            panel.set_axis_off()
    return axes


def _draw(change: Change, gain: Axes, times: Axes, unit: str) -> None:
    line = "none" if change.variable == "record" else "-"
    gain.errorbar(change.at, change.gain, 2 * change.gain_error, color=canvas.BLUE, marker="o", linestyle=line)
    times.plot(change.at, change.lag, color=canvas.BLUE, marker="o", linestyle=line, label="lag")
    times.plot(change.at, change.dead_time, color=canvas.ORANGE, marker="s", linestyle=line, label="dead time")
    times.legend(frameon=False, fontsize="small")
    path = " to ".join(canvas.shortened(name, 16) for name in (change.source, change.sensor))
    gain.set_title(f"From {path}", loc="left", fontsize="medium", **canvas.VERBATIM)
    times.set_title("Its nearest first-order model", loc="left", fontsize="medium")
    along = f"time ({unit})" if change.variable == "time" else canvas.shortened(change.variable, 30)
    for panel, label in (gain, "steady rate" if change.integrates else "steady gain"), (times, f"time ({unit})"):
        panel.set_xlabel(along, **canvas.VERBATIM)
        panel.set_ylabel(label)
        # With zero in view, a small change looks small.
        panel.axhline(0, color=canvas.GREY, linewidth=0.8)
        panel.xaxis.set_major_locator(MaxNLocator(5, integer=change.variable == "record"))
        panel.grid(alpha=0.25)
