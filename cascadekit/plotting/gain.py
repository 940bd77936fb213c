"""The gain between two signals, with its confidence band."""

from __future__ import annotations

import math

import numpy as np
from matplotlib.axes import Axes

from cascadekit.errors import ArgumentError
from cascadekit.identification.gain_interval import SignalGain
from cascadekit.plotting import canvas
from cascadekit.text import percent

# The view starts this factor below the frequency at which the estimate has first moved by this share.
_LEAD_IN, _MOVED = 10.0, 0.02
# It shows gains down to this share of the peak, and the band up to this multiple of it.
_DEPTH, _HEIGHT = 0.01, 4.0


def plot_gain(gain: SignalGain, ax: canvas.Target = None) -> Axes:
    """Draw the result of `signal_gain` over frequency: the estimate, its band, and the interval of its peak.

    Args:
        gain: what `signal_gain` returned. Where its band has no upper end, the shading reaches the top.
        ax: axes or an empty figure to draw on.

    Returns:
        The axes.
    """
    if not isinstance(gain, SignalGain):
        raise ArgumentError(f"Got a {type(gain).__name__}. Give the SignalGain that `signal_gain` returned.")
    (ax,) = canvas.axes_for(ax, (8.0, 4.2))
    frequencies, (lower, estimate, upper) = gain.frequencies[gain.frequencies > 0], gain.band[:, gain.frequencies > 0]
    first = frequencies[np.argmax(np.abs(estimate - estimate[0]) > _MOVED * estimate.max())]
    peak = float(estimate.max()) or 1.0
    bottom, top = max(lower.min() / 1.2, _DEPTH * peak), 1.3 * min(max(upper.max(), peak), _HEIGHT * peak)
    band = np.clip([lower, upper], bottom / 2, 2 * top)
    ax.fill_between(frequencies, *band, color=canvas.BLUE, alpha=0.2, lw=0, label=f"{percent(gain.confidence)} band")
    ax.plot(frequencies, estimate, color=canvas.BLUE, label="estimate")
    start = max(first / _LEAD_IN, frequencies[0])
    if math.isfinite(gain.estimate):
        at = max(gain.frequency, start)
        ax.plot([at], [gain.estimate], "o", color=canvas.ORANGE, markersize=4, clip_on=False, label="peak")
    if bottom < 1 < top:
        ax.axhline(1, color=canvas.GREY, linestyle=":", linewidth=1, label="gain 1")
    ax.set(yscale="log", ylim=(bottom, top), ylabel="gain")
    canvas.over_frequency(ax, start, frequencies[-1], gain.dt)
    ends = " to ".join(canvas.shortened(name, 22) for name in (gain.source, gain.target))
    title = f"{ends}: peak gain {gain.estimate:.4g}, within {gain.lower:.4g} to {gain.upper:.4g}"
    ax.set_title(title, loc="left", fontsize="medium", **canvas.VERBATIM)
    ax.grid(alpha=0.25, which="both")
    canvas.legend_below([ax])
    return ax
