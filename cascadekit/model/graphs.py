"""Other descriptions of an interconnection: networkx graphs, and one pair of matrices."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import networkx as nx
import numpy as np

from cascadekit.errors import ModelError
from cascadekit.model.names import Signals, signal_names
from cascadekit.model.stage import Stage
from cascadekit.model.subsystem import Subsystem
from cascadekit.numerics.arrays import EPS, Array
from cascadekit.text import listing

# A matrix exponential leaves rounding errors where a cascade has zeros, up to this share of the largest entry.
_ZERO = 100 * EPS

Description = tuple[list[Subsystem], list[tuple[Any, Subsystem]]]


def with_dynamics(stage: Stage, dynamics: Array) -> Subsystem:
    """Return the known subsystem that has F = [A, coupling] when it is fed `stage.hears` in order."""
    if stage.internal:
        return stage.subsystem
    a, b = dynamics[:, : stage.size], dynamics[:, stage.size :]
    part = stage.subsystem
    return Subsystem.from_matrices(stage.name, a, b, states=part.states, outputs=part.outputs, dt=part.dt)


def write_graph(stages: Sequence[Stage], inputs: Sequence[str]) -> nx.DiGraph:
    """Return the frozen graph from which `read_graph` gives the same stages back."""
    owner = {state: stage.name for stage in stages for state in stage.subsystem.states}
    graph = nx.DiGraph()
    for stage in stages:
        subsystem = stage.subsystem
        if subsystem.A is not None and not np.array_equal(stage.wiring, np.eye(len(stage.hears))):
            subsystem = with_dynamics(stage, stage.dynamics(None))
        elif (system := subsystem.system) is not None:
            subsystem = copy.copy(subsystem)
            subsystem._set(system=replace(system, B=system.B @ stage.wiring, D=system.D @ stage.wiring), inputs=None)
        entering = tuple(signal for signal in stage.hears if signal in inputs)
        graph.add_node(stage.name, subsystem=subsystem, inputs=entering)
        for signal in stage.hears[: len(stage.hears) - len(entering)]:
            earlier = graph.get_edge_data(owner[signal], stage.name, {"signals": ()})["signals"]
            graph.add_edge(owner[signal], stage.name, signals=(*earlier, signal))
    return nx.freeze(graph)


def read_graph(graph: nx.DiGraph, inputs: Sequence[str], disturbances: Sequence[str]) -> Description:
    """Return the subsystems and connections that `graph` describes."""
    if not isinstance(graph, nx.DiGraph) or graph.is_multigraph():
        raise ModelError(f"The graph is a {type(graph).__name__}. Give a networkx.DiGraph.")
    parts = {node: _node_subsystem(node, attributes) for node, attributes in graph.nodes(data=True)}
    order = {node: index for index, node in enumerate(graph)}
    listed = {
        node: signal_names(names, "u", f"inputs of {parts[node].name!r}") if names else ()
        for node, names in graph.nodes(data="inputs")
        if "inputs" in graph.nodes[node]
    }
    placed = {name for names in listed.values() for name in names}
    explicit = bool(listed) and not (placed and placed <= set(disturbances))
    connections: list[tuple[Any, Subsystem]] = []
    for node, part in parts.items():
        for source in sorted(graph.predecessors(node), key=order.__getitem__):
            signals = graph.edges[source, node].get("signals")
            what = f"signals from {parts[source].name!r} to {part.name!r}"
            connections.append((parts[source] if signals is None else signal_names(signals, "", what), part))
        if entering := (*(() if explicit or graph.in_degree(node) else inputs), *listed.get(node, ())):
            connections.append((entering, part))
    return list(parts.values()), connections


def _node_subsystem(node: Any, attributes: Mapping[str, Any]) -> Subsystem:
    subsystem = attributes.get("subsystem", node)
    if isinstance(subsystem, Subsystem):
        return subsystem
    if "states" not in attributes and "outputs" not in attributes:
        raise ModelError(f"Node {node!r} says nothing of its states. Give it `states=`, `outputs=` or `subsystem=`.")
    keys = ("states",) if "states" in attributes else ("outputs", "order", "delay")
    return Subsystem(str(node), **{key: attributes.get(key) for key in keys})


def read_matrices(a: Array, b: Array, stages: Mapping[str, Signals], inputs: Sequence[str]) -> Description:
    """Return the known subsystems and connections of x(k+1) = a x + b u, cut into `stages`."""
    if not isinstance(stages, Mapping):
        raise ModelError(f"The stages are {stages!r}. Give a mapping from each name to its states.")
    declared = [Subsystem(name, states) for name, states in stages.items()]
    signals = [state for subsystem in declared for state in subsystem.states]
    if (len(signals), len(inputs)) != b.shape:
        raise ModelError(
            f"B has shape {b.shape}, but there are {len(signals)} states and {len(inputs)} inputs. "
            "Make the stages cover each row once, and name each column."
        )
    signals += inputs
    parts, connections, start = [], [], 0
    for subsystem in declared:
        own = slice(start, start + subsystem.size)
        rows = np.hstack([a[own], b[own]])
        back = np.abs(a[own, own.stop :]) > _ZERO * np.abs(a[own]).max()
        if back.any():
            culprits = listing(signals[own.stop + j] for j in np.flatnonzero(back.any(axis=0)))
            raise ModelError(
                f"Stage {subsystem.name!r} depends on {culprits} from downstream, so A is not a cascade in this "
                "order. Reorder the states, or merge the stages."
            )
        drivers = [j for j in np.flatnonzero(rows.any(axis=0)) if not start <= j < len(a)]
        parts.append(Subsystem.from_matrices(subsystem.name, a[own, own], rows[:, drivers], states=subsystem.states))
        connections.append(([signals[j] for j in drivers], parts[-1]))
        start = own.stop
    return parts, connections
