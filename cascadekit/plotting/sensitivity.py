"""The sensitivity over frequency, on the fitted plant and on others that fit the data."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from cascadekit.design.design import Design, check_design
from cascadekit.design.loop import Loop
from cascadekit.design.margins import first_grid
from cascadekit.findings import unstable_share
from cascadekit.identification.fit import Fit
from cascadekit.identification.identify import Data
from cascadekit.numerics.threads import single_threaded
from cascadekit.plotting import canvas
from cascadekit.plotting.fit import compared, design_fit

# Up to 200 plants are tried, which can tell 1% of unstable loops from 4%.
_PLANTS = (10, 200)
# The band rests on so many of them, and at each frequency it leaves out this share on either side.
_IN_BAND, _TAIL = 60, 0.05
_POINTS = 400
# The picture starts at this share of the slowest pole's rate, and spans at least the frequencies above the second.
_BELOW_SLOWEST, _HIGHEST_START = 0.1, 0.03
_LOWEST_SHOWN = 0.01


def plausible_loop(loop: Loop, fit: Fit) -> Loop | None:
    """Return the loop around the plants that fit. An exact log leaves no others, and one that lacks rank too many."""
    if not fit.nominal.noisy or fit.nominal.undetermined:
        return None
    return loop.around(fit.plants(loop.affordable(*_PLANTS)))


@single_threaded()
def plot_sensitivity(design: Design, data: Data | None = None, ax: canvas.Target = None) -> Axes:
    """Draw the sensitivity at the plant's inputs over frequency; for several inputs, its largest singular value.

    Below 1, feedback reduces a disturbance of that frequency. The peak says how near the loop is to instability.

    Args:
        design: its loop around the fitted plant is the line.
        data: a log or a fit. With it, a band holds 90% of the plants that fit, with whatever further states and dead
            time they have. A plant with an unstable loop has no sensitivity, so the title counts those.

    Returns:
        The axes.
    """
    loop = check_design(design).loop()
    fit, peak = None if data is None else design_fit(design, data), design.margins.sensitivity_peak
    others = fit and plausible_loop(loop, fit)
    lowest = np.clip(_BELOW_SLOWEST * abs(1 - loop.radius), 1e-8, _HIGHEST_START)
    angles = np.union1d(np.geomspace(lowest, np.pi, _POINTS), first_grid(loop.poles))
    angles = angles[angles >= lowest]
    frequencies = angles / (design.dt or 1.0)
    (ax,) = canvas.axes_for(ax, (8.0, 3.8))
    canvas.over_frequency(ax, frequencies[0], frequencies[-1], design.dt)
    ax.set(yscale="log", ylabel="sensitivity")
    ax.axhline(1, color=canvas.GREY, linewidth=0.8)
    title = f"Sensitivity: peak {peak:.3g} on the fitted plant" if loop.stable else "The fitted loop is NOT stable"
    if loop.stable:
        ax.plot(
            frequencies,
            loop.sensitivity(angles)[0],
            color=canvas.BLUE,
            label="new controller" if design.present else "fitted plant",
        )
    for other, style in compared(design, fit):
        if other.stable:
            ax.plot(frequencies, other.sensitivity(angles)[0], **style)
    stable = others.radii() < 1 if others else np.zeros(0, bool)
    if others and stable[:_IN_BAND].any():
        curves = np.vstack([loop.around(stack).sensitivity(angles) for stack in others.plant.stacks(_IN_BAND)])
        band = np.quantile(curves[stable[:_IN_BAND]], [_TAIL, 1 - _TAIL], axis=0)
        label = f"{1 - 2 * _TAIL:.0%} of the {'plants' if stable.all() else 'stable loops on plants'} that fit the data"
        ax.fill_between(frequencies, *band, color=canvas.BLUE, alpha=0.25, linewidth=0, label=label)
        title += f", {band[1].max():.3g} in the band"
    if unstable := int((~stable).sum()):
        title += f"\nUNSTABLE on {unstable} of {len(stable)} plants that fit the data"
    low, high = ax.dataLim.intervaly
    ax.set_ylim(np.clip(low / 1.2, _LOWEST_SHOWN, 0.5), max(1.4 * high, 2.5))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_formatter(lambda value, _: f"{value:g}" * (f"{value:.0e}"[0] in "25"))
    ax.grid(alpha=0.25, which="both")
    canvas.verdict_title(ax, title, good=loop.stable and unstable_share(unstable, len(stable)) == "note")
    if ax.get_legend_handles_labels()[0]:
        canvas.legend_below([ax])
    return ax
