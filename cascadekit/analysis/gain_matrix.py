"""The spectral radius of a matrix of gains, and the cycle that matters most to it."""

from __future__ import annotations

import math
from typing import NamedTuple

import networkx as nx
import numpy as np
from scipy.sparse import csgraph

from cascadekit.numerics.arrays import Array, spectral_radius

# What rounding error may do to the logarithm of a gain, once it has been summed along a path.
_ROUNDING = 1e-9


class LoopGain(NamedTuple):
    """The spectral radius, whether it is proved to be below 1, and the nodes of the limiting cycle in order."""

    radius: float
    below_one: bool
    cycle: list[int]


def loop_gain(gains: Array) -> LoopGain:
    """Analyse the finite gains[i, j] ≥ 0 from node i to node j, one strongly connected part at a time."""
    count, labels = csgraph.connected_components(gains > 0, connection="strong")
    parts = [LoopGain(0.0, True, [])]
    for nodes in (np.flatnonzero(labels == label) for label in range(count)):
        if (block := gains[np.ix_(nodes, nodes)]).any():
            radius, below_one, cycle = _connected(block)
            parts.append(LoopGain(radius, below_one, nodes[cycle].tolist()))
    return max(parts, key=lambda part: (not part.below_one, part.radius))


def _connected(gains: Array) -> LoopGain:
    """Rescale the nodes so that no edge exceeds the mean gain of the limiting cycle, and then find the radius.

    That cycle has the largest geometric mean (Karp's algorithm). The scaling takes the signals' units out.
    """
    size = len(gains)
    with np.errstate(divide="ignore"):
        logs = np.log(gains)
    walks = np.zeros((size + 1, size))  # The largest log gain of a walk of k edges that ends at each node.
    for edges in range(size):
        walks[edges + 1] = (walks[edges, :, None] + logs).max(axis=0)
    lengths = np.arange(size)[:, None]
    mean = ((walks[size] - walks[:size]) / (size - lengths)).min(axis=0).max()
    level = (walks[:size] - mean * lengths).max(axis=0)
    slack = logs - mean + level[:, None] - level
    cycle = [source for source, _ in nx.find_cycle(nx.DiGraph(slack > -_ROUNDING))]
    first = cycle.index(min(cycle))
    radius = math.exp(mean) * spectral_radius(np.exp(slack))
    below_one = radius < 1 - _ROUNDING and _contracts(np.exp(slack + mean), (1 + radius) / 2)
    return LoopGain(radius, below_one, cycle[first:] + cycle[:first])


def _contracts(gains: Array, rate: float) -> bool:
    """Return whether Γ v < v for v = (rate − Γ)⁻¹ 1 > 0, which proves ρ(Γ) < 1 however v was rounded."""
    weights = np.linalg.solve(rate * np.eye(len(gains)) - gains, np.ones(len(gains)))
    return bool((weights > 0).all() and (gains @ weights < (1 - _ROUNDING) * weights).all())
