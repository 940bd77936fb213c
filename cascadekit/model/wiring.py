"""Resolve parts and connections into an ordered list of stages."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import networkx as nx
import numpy as np

from cascadekit.errors import ModelError
from cascadekit.model.cascade import Cascade
from cascadekit.model.internal_model import InternalModel
from cascadekit.model.names import check_distinct, control_labels
from cascadekit.model.signal_sums import product
from cascadekit.model.stage import Stage
from cascadekit.model.subsystem import Subsystem
from cascadekit.numerics.arrays import frozen
from cascadekit.text import listing

Part: TypeAlias = Subsystem | Cascade
# One entry of a stage's w, as a weighted sum of named signals.
Port: TypeAlias = dict[str, float]


def resolve(
    parts: Sequence[Part], connections: Iterable[Any], inputs: tuple[str, ...], sampled: bool
) -> tuple[Stage, ...]:
    """Return the stages in an order in which each comes after all that drive it. `inputs` include disturbances."""
    subsystems = [subsystem for part in parts for subsystem in _subsystems(part)]
    _check_names(subsystems, inputs)
    ports = _ports(parts, subsystems, connections, inputs)
    ordered = _upstream_first(subsystems, ports)
    signals = [state for subsystem in ordered for state in subsystem.states] + list(inputs)
    position = {signal: index for index, signal in enumerate(signals)}
    owner = {state: subsystem for subsystem in ordered for state in subsystem.states}
    upstream: dict[str, set[str]] = {}
    stages = []
    for subsystem in ordered:
        feed = ports[subsystem.name]
        if sampled and not isinstance(subsystem, InternalModel):
            drivers = {signal for port in feed for signal in port}
            for source in {owner[signal] for signal in drivers if signal in owner}:
                drivers |= {*source.states, *upstream[source.name]}
            upstream[subsystem.name] = drivers
            if not subsystem.known or (not subsystem.system and subsystem.width == len(drivers) != len(feed)):
                feed = _plain(sorted(drivers, key=position.__getitem__))
        if not subsystem.known:
            feed = _measurable(feed, owner)
        stages.append(_stage(subsystem, feed, position))
    unused = set(inputs).difference(*(stage.hears for stage in stages))
    if unused:
        raise ModelError(f"The signal {listing(sorted(unused))} drives no stage. Connect it, or leave it out.")
    return tuple(stages)


def chain(parts: Sequence[Part], inputs: tuple[str, ...], disturbances: tuple[str, ...]) -> list[tuple[Any, Part]]:
    """Return the connections of a series. A disturbance may act on any stage that is left to the data."""
    connections: list[tuple[Any, Part]] = []
    for source, part in zip([inputs, *parts], parts, strict=False):
        connections.append((source, part))
        if isinstance(part, Subsystem) and part.known:
            spare = (part.width or 0) - len(source if isinstance(source, tuple) else _outputs(source))
            labels = part.inputs or ()
            named = tuple(label for label in labels if label in disturbances)
            if labels[len(labels) - len(named) :] != named:
                raise ModelError(
                    f"In a series the disturbances of {part.name!r}, {listing(named)}, are its last inputs. "
                    "Reorder its inputs, or list the connections in an Interconnection."
                )
            connections.append((named or (disturbances if spare == len(disturbances) else ()), part))
        else:
            free = [name for name in disturbances if isinstance(part, Subsystem) or name not in part.disturbances]
            connections += [(free, subsystem) for subsystem in _subsystems(part) if not subsystem.known]
    return connections


def _subsystems(part: Part) -> tuple[Subsystem, ...]:
    return (part,) if isinstance(part, Subsystem) else tuple(stage.subsystem for stage in part.declared)


def _plain(signals: Iterable[str]) -> list[Port]:
    return [{signal: 1.0} for signal in signals]


def _measurable(feed: list[Port], owner: dict[str, Subsystem]) -> list[Port]:
    """Return what an unknown stage can be fitted to: `feed`, with a stage's sensors for its unmeasured states."""
    signals = {signal for port in feed for signal in port}
    hidden = {s for s in signals if s in owner and owner[s].outputs is not None and s not in owner[s].sensors}
    return _plain(sorted(signals - hidden | {s for state in hidden for s in owner[state].sensors})) if hidden else feed


def _check_names(subsystems: Sequence[Subsystem], inputs: Sequence[str]) -> None:
    check_distinct((subsystem.name for subsystem in subsystems), "subsystems")
    signals = list(inputs)
    for subsystem in subsystems:
        signals += subsystem.states
        signals += subsystem.references if isinstance(subsystem, InternalModel) else ()
    check_distinct(control_labels(signals), "states, inputs and references")


def _outputs(part: Part) -> list[Port]:
    """Return what a part passes on: a nested interconnection passes on what its last stages do."""
    if not isinstance(part, Subsystem):
        ends = [subsystem for subsystem in _subsystems(part) if not part.graph.out_degree(subsystem.name)]
        return [port for subsystem in ends for port in _outputs(subsystem)]
    return _plain(part.states) if part.C is None else product(part.C, _plain(part.states))


def _ports(
    parts: Sequence[Part], subsystems: Sequence[Subsystem], connections: Iterable[Any], inputs: Sequence[str]
) -> dict[str, list[Port]]:
    """Return the w of every subsystem, in the order of the connections."""
    named: dict[str, Part] = {part.name: part for part in [*parts, *subsystems]}
    signals = {*inputs, *(state for subsystem in subsystems for state in subsystem.states)}
    feeds: dict[Part, list[Port]] = {part: [] for part in [*parts, *subsystems]}
    for connection in connections:
        if isinstance(connection, str) or not isinstance(connection, Sequence) or len(connection) != 2:
            raise ModelError(f"The connection {connection!r} is not a pair. Give (source, target).")
        source, target = connection
        feeds[_part(target, named, feeds)] += _source(source, named, feeds, signals)
    ports: dict[str, list[Port]] = {}
    for part in parts:
        ports |= {part.name: []} if isinstance(part, Subsystem) else _nested(part, feeds[part])
    for subsystem in subsystems:
        if strangers := sorted({signal for port in ports[subsystem.name] for signal in port} - signals):
            raise ModelError(
                f"The nested stage {subsystem.name!r} is driven by {listing(strangers)}, which the enclosing "
                "interconnection lacks. List it among the `disturbances` there, or connect a signal to it."
            )
        ports[subsystem.name] += feeds[subsystem]
        if isinstance(subsystem, InternalModel):
            ports[subsystem.name] = _tracked(subsystem, {sensor for other in subsystems for sensor in other.sensors})
    return ports


def _part(key: Any, named: dict[str, Part], feeds: dict[Part, list[Port]]) -> Part:
    part = named.get(key) if isinstance(key, str) else key
    if not hasattr(part, "name") or part not in feeds:
        raise ModelError(f"A connection names {key!r}, which is not a part. The parts are {listing(named)}.")
    return part


def _source(key: Any, named: dict[str, Part], feeds: dict[Part, list[Port]], signals: set[str]) -> list[Port]:
    if isinstance(key, str) and key not in named:
        key = [key]
    if isinstance(key, list | tuple):
        for signal in key:
            if not isinstance(signal, str) or signal not in signals:
                raise ModelError(
                    f"A connection starts at {signal!r}, which is no part, state or input. "
                    f"The parts are {listing(named)}; the signals are {listing(sorted(signals))}."
                )
        return _plain(key)
    ports = _outputs(_part(key, named, feeds))
    if isinstance(key, str) and key in signals and ports != _plain([key]):
        raise ModelError(f"{key!r} names both a part and a signal. Write [{key!r}] for the signal, or pass the part.")
    return ports


def _tracked(model: InternalModel, candidates: set[str]) -> list[Port]:
    for output in model.outputs:
        if output not in candidates:
            raise ModelError(
                f"{model.name!r} tracks {output!r}, which is not a measured state of the plant. "
                f"Choose among {listing(sorted(candidates))}."
            )
    return _plain(model.outputs)


def _nested(inner: Cascade, feed: list[Port]) -> dict[str, list[Port]]:
    """Return the ports of the stages of `inner`, with `feed` in place of its inputs, and perhaps its disturbances."""
    ports = {}
    for stage in inner.declared:
        own = [signal for signal in stage.hears if signal not in inner.inputs]
        if len(feed) in (len(inner.inputs), len(inner.exogenous)):
            outer = dict(zip(inner.exogenous, feed, strict=False))
            ports[stage.name] = product(stage.wiring, [outer.get(signal, {signal: 1.0}) for signal in stage.hears])
        elif len(own) == len(stage.hears):
            ports[stage.name] = product(stage.wiring, _plain(stage.hears))
        elif not stage.subsystem.known and len(own) + len(inner.inputs) == len(stage.hears):
            ports[stage.name] = _plain(own) + feed
        else:
            raise ModelError(
                f"The nested interconnection {inner.name!r} has {len(inner.inputs)} inputs but is fed "
                f"{len(feed)} signals. Connect one signal to each of its inputs."
            )
    return ports


def _upstream_first(subsystems: Sequence[Subsystem], ports: dict[str, list[Port]]) -> list[Subsystem]:
    owner = {state: index for index, subsystem in enumerate(subsystems) for state in subsystem.states}
    graph = nx.DiGraph()
    graph.add_nodes_from(range(len(subsystems)))
    for index, subsystem in enumerate(subsystems):
        sources = {owner[signal] for port in ports[subsystem.name] for signal in port if signal in owner}
        graph.add_edges_from((source, index) for source in sources)
    internal = [isinstance(subsystem, InternalModel) for subsystem in subsystems]
    for source, _ in graph.edges:
        if internal[source]:
            raise ModelError(f"The internal model {subsystems[source].name!r} drives a stage. Put it last.")
    if not nx.is_directed_acyclic_graph(graph):
        cycle = [subsystems[source].name for source, _ in nx.find_cycle(graph)]
        raise ModelError(
            f"The connections form a cycle, {' -> '.join([*cycle, cycle[0]])}, so this is not a cascade. "
            "Remove one of them, or merge the stages of the cycle into one subsystem."
        )
    order = nx.lexicographical_topological_sort(graph, key=lambda index: (internal[index], index))
    return [subsystems[index] for index in order]


def _stage(subsystem: Subsystem, feed: list[Port], position: dict[str, int]) -> Stage:
    hears = tuple(sorted({signal for port in feed for signal in port}, key=position.__getitem__))
    if subsystem.system is not None and subsystem.width != len(feed):
        raise ModelError(
            f"The system {subsystem.name!r} has {subsystem.width} input(s), but the stage is fed {len(feed)} "
            f"signals ({listing(hears)}). Connect one signal to each input."
        )
    if subsystem.B is not None and subsystem.B.shape[1] != len(feed):
        raise ModelError(
            f"B of {subsystem.name!r} has {subsystem.B.shape[1]} columns, but the stage is fed {len(feed)} "
            f"signals ({listing(hears)}). Give one column for each, or change the connections."
        )
    wiring = np.array([[port.get(signal, 0.0) for signal in hears] for port in feed])
    start = position[subsystem.states[0]]
    columns = np.array([position[signal] for signal in (*subsystem.states, *hears)])
    rows = slice(start, start + subsystem.size)
    return Stage(subsystem, rows, hears, frozen(columns), frozen(wiring.reshape(len(feed), len(hears))))
