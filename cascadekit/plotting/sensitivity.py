"""The sensitivity over frequency, on the fitted plant and on others that fit the data."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from cascadekit.data.dataset import DataSet
from cascadekit.design.design import Design, check_design
from cascadekit.design.loop import Loop
from cascadekit.design.margins import first_grid
from cascadekit.identification.fit import Fit
from cascadekit.identification.identify import fit_of
from cascadekit.model.plants import StateSpacePlants
from cascadekit.numerics.arrays import Array
from cascadekit.numerics.stability import spectral_radii
from cascadekit.numerics.threads import single_threaded
from cascadekit.plotting import canvas

# The band rests on as many plants as this much arithmetic allows, between these numbers,
_WORK, _PLANTS = 2e7, (10, 60)
# and at each frequency it leaves out this share of them on either side.
_TAIL = 0.05
_POINTS = 400
# The picture starts at this share of the slowest pole's rate, and spans at least the frequencies above the second.
_BELOW_SLOWEST, _HIGHEST_START = 0.1, 0.03
_LOWEST_SHOWN = 0.01


class OtherLoops(NamedTuple):
    """The design's loops around the plants that fit a log: those that are stable, and how many were tried."""

    stable: list[Loop]
    tried: int

    @classmethod
    @single_threaded()
    def of(cls, design: Design, identified: Fit | None) -> OtherLoops:
        """Close the loops; there are none without a noisy log."""
        loop = design.loop()
        count = int(np.clip(_WORK / len(loop.A) ** 3, *_PLANTS))
        noisy = identified and identified.nominal.noisy and not identified.nominal.undetermined
        stacks = identified.plants(count).stacks() if identified and noisy else []
        plants = [(a, b, stack.C) for stack in stacks for a, b in zip(stack.A, stack.B, strict=True)]
        loops = [loop.around(StateSpacePlants(a[None], b[None], c)) for a, b, c in plants]
        return cls([other for other in loops if spectral_radii(other.closed[None])[0] < 1], len(loops))


def plot_sensitivity(design: Design, data: DataSet | None = None, ax: canvas.Target = None) -> Axes:
    """Draw the sensitivity at the plant's inputs over frequency; for several inputs, its largest singular value.

    Below 1, feedback reduces a disturbance of that frequency. The peak says how near the loop is to instability.

    Args:
        design: its loop around the fitted plant is the line.
        data: a log. With it, a band holds 90% of the plants that fit that log, with whatever further states and dead
            time it shows. A plant with an unstable loop has no sensitivity, so the title counts those.

    Returns:
        The axes.
    """
    check_design(design)
    return draw_sensitivity(design, OtherLoops.of(design, None if data is None else identified_for(design, data)), ax)


@single_threaded()
def identified_for(design: Design, data: DataSet) -> Fit:
    """Fit `data` from sensors if the design has an observer, and else by least squares."""
    return fit_of(design.plant, data, "auto" if design.observer is None else "prediction-error")


@single_threaded()
def draw_sensitivity(design: Design, others: OtherLoops, ax: canvas.Target) -> Axes:
    """Do the work of `plot_sensitivity`, given the loops for its band."""
    (ax,) = canvas.axes_for(ax, (8.0, 3.8))
    loop, peak = design.loop(), design.margins.sensitivity_peak
    lowest = np.clip(_BELOW_SLOWEST * abs(1 - abs(design.poles[0])), 1e-8, _HIGHEST_START)
    angles = np.union1d(np.geomspace(lowest, np.pi, _POINTS), first_grid(design.poles))
    angles = angles[angles >= lowest]
    frequencies, unit = angles / (design.dt or 1.0), "rad/sample" if design.dt is None else "rad/s"
    ax.set(xscale="log", yscale="log", xlim=frequencies[[0, -1]], xlabel=f"frequency ({unit})", ylabel="sensitivity")
    ax.axhline(1, color=canvas.GREY, linewidth=0.8)
    title = f"Sensitivity: peak {peak:.3g} on the fitted plant" if peak < np.inf else "The fitted loop is NOT stable"
    if peak < np.inf:
        ax.plot(frequencies, _sensitivity(loop, angles), color=canvas.BLUE, label="fitted plant")
    stable, tried = others
    if stable:
        band = np.quantile([_sensitivity(other, angles) for other in stable], [_TAIL, 1 - _TAIL], axis=0)
        kind = "plants" if len(stable) == tried else "stable loops on plants"
        label = f"{1 - 2 * _TAIL:.0%} of the {kind} that fit the data"
        ax.fill_between(frequencies, *band, color=canvas.BLUE, alpha=0.25, linewidth=0, label=label)
        title += f", {band[1].max():.3g} in the band"
    if len(stable) < tried:
        title += f"\nUNSTABLE on {tried - len(stable)} of {tried} plants that fit the data"
    low, high = ax.dataLim.intervaly
    ax.set_ylim(np.clip(low / 1.2, _LOWEST_SHOWN, 0.5), max(1.4 * high, 2.5))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_formatter(lambda value, _: f"{value:g}" * (f"{value:.0e}"[0] in "25"))
    ax.grid(alpha=0.25, which="both")
    canvas.verdict_title(ax, title, good=peak < np.inf and len(stable) == tried)
    if peak < np.inf or stable:
        canvas.legend_below([ax])
    return ax


def _sensitivity(loop: Loop, angles: Array) -> Array:
    return loop.sensitivity(angles)[0]
