"""The interconnection as boxes and arrows."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Sequence

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import FancyArrowPatch, Rectangle
from matplotlib.path import Path

from cascadekit.model.interconnection import Interconnection, check_plant
from cascadekit.numerics.arrays import Array
from cascadekit.plotting import canvas

_COLOURS = {
    "input": "#ffffff",
    "disturbance": "#e3f1df",
    "unknown": "#d3e7f5",
    "known": "#e4e4e4",
    "internal model": "#fbe3c8",
}
_CELL, _BOX = np.array([1.8, 0.9]), np.array([1.3, 0.5])  # In inches, where the figure is ours to size.
_COLUMNS, _LETTERS, _MOST_SHORTCUTS = 5, 16, 10
_SIDES = _BOX / 2 * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])
_BULGES = 0, 0.4, -0.4, 0.8, -0.8, 1.4, -1.4, 2.4, -2.4, 4, -4
_BEZIER = np.array([[(1 - t) ** 2, 2 * t * (1 - t), t**2] for t in np.linspace(0, 1, 40)])


def plot_graph(plant: Interconnection, ax: canvas.Target = None) -> Axes:
    """Draw the inputs, the stages with their logged signals, and an arrow for each coupling.

    A coupling that runs beside a longer path, as most do in a sampled plant, is a thin arc. Where such arcs would
    hide the rest, the title counts them instead.
    """
    graph = _with_inputs(check_plant(plant))
    places, spine = _layout(graph), nx.transitive_reduction(graph).edges
    shortcuts = len(graph.edges) - len(spine)
    hidden = shortcuts > _MOST_SHORTCUTS
    routes = {edge: _route(places, *edge) for edge in (spine if hidden else graph.edges)}
    centres = np.array(list(places.values()))
    extent = np.vstack([centres - _BOX / 2, centres + _BOX / 2, *(_BEZIER @ route for route in routes.values())])
    low, high = extent.min(axis=0) - 0.1, extent.max(axis=0) + 0.1
    (ax,) = canvas.axes_for(ax, (max(high[0] - low[0], 5.0) + 0.1, high[1] - low[1] + 0.8))
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    ax.set_axis_off()
    scale = min(1.0, *(1.3 * np.array(ax.bbox.size) / ax.figure.dpi / (high - low)))
    for node, place in places.items():
        _box(ax, place, scale, **graph.nodes[node])
    for edge, route in routes.items():
        colour, width = ("black", 1.2) if edge in spine else (canvas.GREY, 0.7)
        path = Path(route, [Path.MOVETO, Path.CURVE3, Path.CURVE3])
        ax.add_patch(FancyArrowPatch(path=path, arrowstyle="-|>", mutation_scale=11 * scale, color=colour, lw=width))
    note = f" ({shortcuts} couplings that skip stages are not drawn)" if hidden else ""
    ax.set_title(canvas.shortened(plant.name, 30) + note, loc="left", fontsize="medium", **canvas.VERBATIM)
    canvas.legend_below([ax], drop=0)
    return ax


def _with_inputs(plant: Interconnection) -> nx.DiGraph:
    """Return the plant's graph with a node for each set of inputs, or of disturbances, that enter the same stages."""
    groups: dict[tuple[str, tuple[str, ...]], list[str]] = {}
    for name in plant.exogenous:
        entered = tuple(stage.name for stage in plant.stages if name in stage.hears)
        groups.setdefault(("input" if name in plant.inputs else "disturbance", entered), []).append(name)
    graph = nx.DiGraph()
    for node, names in groups.items():
        graph.add_node(node, kind=node[0], lines=[_signal_list(names)])
        graph.add_edges_from((node, stage) for stage in node[1])
    for stage in plant.stages:
        signals = stage.subsystem.states if stage.internal else stage.subsystem.sensors
        graph.add_node(stage.name, kind=stage.kind, lines=[stage.name, _signal_list(signals)])
    graph.add_edges_from(plant.graph.edges)
    return graph


def _signal_list(names: Sequence[str]) -> str:
    joined = ", ".join(names)
    if len(joined) <= _LETTERS or len(names) == 1:
        return joined
    return f"{canvas.shortened(names[0], _LETTERS - 8)} +{len(names) - 1} more"


def _layout(graph: nx.DiGraph) -> dict[Hashable, Array]:
    """Place each generation after the last: rightwards, winding if it is a long chain, else downwards if deep."""
    layers = list(nx.topological_generations(graph))
    width = max(map(len, layers))
    places = {}
    for depth, layer in enumerate(layers):
        for index, node in enumerate(layer):
            across, (row, column) = index - (len(layer) - 1) / 2, divmod(depth, _COLUMNS)
            if width == 1:
                places[node] = _CELL * (_COLUMNS - 1 - column if row % 2 else column, -row)
            else:
                places[node] = _CELL * ((depth, -across) if len(layers) <= max(_COLUMNS, width) else (across, -depth))
    return places


def _route(places: dict[Hashable, Array], source: Hashable, target: Hashable) -> Array:
    """Return the three control points of a short curve between two boxes that runs through none, if there is one."""
    curves = []
    for start, end in itertools.product(places[source] + _SIDES, places[target] + _SIDES):
        normal = (end - start)[::-1] * [-1, 1] / np.linalg.norm(end - start)
        curves += [[start, (start + end) / 2 + bulge * normal, end] for bulge in _BULGES]
    points = _BEZIER @ np.array(curves)
    cost = np.linalg.norm(np.diff(points, axis=1), axis=2).sum(axis=1).round(6)
    for node, centre in places.items():
        clearance = -0.001 if node in (source, target) else 0.1
        cost += (np.abs(points - centre) < _BOX / 2 + clearance).all(axis=2).sum(axis=1)
    return np.array(curves[np.argmin(cost)])


def _box(ax: Axes, centre: Array, scale: float, kind: str, lines: list[str]) -> None:
    corner = tuple(centre - _BOX / 2)
    ax.add_patch(Rectangle(corner, *_BOX, facecolor=_COLOURS[kind], edgecolor="#444444", label=kind))
    text = "\n".join(canvas.shortened(line, _LETTERS) for line in dict.fromkeys(lines))
    ax.text(centre[0], centre[1], text, ha="center", va="center", size=9 * scale, color="black", **canvas.VERBATIM)
