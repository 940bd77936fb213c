"""Pictures of a plant, a design and a certificate.

Each function draws on `ax` and returns the axes. Without `ax` it opens a new pyplot figure. Given an empty
`matplotlib.figure.Figure` in its place, it sizes and fills that, and leaves pyplot alone.

Names are never read as TeX. Letters that matplotlib's font lacks need another font in its `rcParams`.
"""

from cascadekit.plotting.changes import plot_changes
from cascadekit.plotting.fit import plot_fit
from cascadekit.plotting.gain import plot_gain
from cascadekit.plotting.graph import plot_graph
from cascadekit.plotting.response import plot_response
from cascadekit.plotting.sensitivity import plot_sensitivity
from cascadekit.plotting.stability import plot_margin, plot_poles
from cascadekit.plotting.steps import plot_steps

__all__ = [
    "plot_changes",
    "plot_fit",
    "plot_gain",
    "plot_graph",
    "plot_margin",
    "plot_poles",
    "plot_response",
    "plot_sensitivity",
    "plot_steps",
]
