"""The part of a plant that lies between two of its signals."""

from __future__ import annotations

from dataclasses import replace

import networkx as nx

from cascadekit.certificates.statistical.network import Network, known_system
from cascadekit.certificates.statistical.region import Region
from cascadekit.errors import ArgumentError, DataError
from cascadekit.identification.changes.variation import Variation
from cascadekit.identification.fit import Fit
from cascadekit.identification.sensors.model import SensorModel
from cascadekit.identification.sensors.sensor import SensorEstimate
from cascadekit.identification.sensors.tasks import Task
from cascadekit.model.interconnection import Interconnection
from cascadekit.text import listing


def upstream_part(plant: Interconnection, *signals: str) -> Interconnection:
    """Return `plant` without the stages after the last of `signals`, which would be fitted for nothing.

    It is left whole where it has a known stage before that, or an input that only enters after it.
    """
    last = max(index for index, stage in enumerate(plant.declared) if set(signals) & set(stage.subsystem.states))
    kept = plant.declared[: last + 1]
    heard = {name for stage in kept for name in stage.hears}
    if any(stage.subsystem.known or not stage.hears for stage in kept) or not heard.issuperset(plant.exogenous):
        return plant
    parts, connections = [s.subsystem for s in kept], [(s.hears, s.subsystem) for s in kept]
    return Interconnection(
        parts, connections, plant.inputs, disturbances=plant.disturbances, sampled=plant.sampled, dt=plant.dt
    )


def path_between(fit: Fit, source: int, target: int) -> tuple[Region, list[Network], tuple[str, ...]]:
    """Return the region of the path from `source` to `target`, each plant's network, and notes on what it means."""
    plant, declared = fit.plant.physical, nx.DiGraph()
    names = plant.signals.names
    declared.add_nodes_from(range(len(names)))
    declared.add_edges_from((j, own) for stage in plant.stages for j in stage.columns.tolist() for own in stage.own)
    if source == target or not nx.has_path(declared, source, target) or nx.has_path(declared, target, source):
        raise ArgumentError(
            f"{names[target]!r} is not in a stage downstream of {names[source]!r}. Give an input, or a sensor of an "
            "earlier stage, as the source."
        )
    region, notes = Region.of(fit), []
    inputs = set(plant.signals.exogenous)
    causes = nx.ancestors(declared, source)
    if held := sorted(inputs & nx.ancestors(declared, target) - causes - {source}):
        notes.append(f"The gain is with {listing(names[j] for j in held)} held still.")
    if source not in inputs and _fitted_graph(region, source, target).keys() & causes - {source}:
        if len(causes & inputs) > 1:
            raise ArgumentError(
                f"What drives {names[source]!r} also reaches {names[target]!r} by another path, so the gain between "
                f"them depends on which of {listing(names[j] for j in sorted(causes & inputs))} moves. Give one of "
                "those as the source."
            )
        region = _direct(region, region.model or fit.model, source, target, held)
        notes.append(
            f"Other paths than that through {names[source]!r} may reach {names[target]!r}, so one equation was fitted "
            "between the two. Its gain is the ratio of their responses to what moved them in this log."
        )
    graph = _fitted_graph(region, source, target)
    moved = {target} | (nx.descendants(nx.DiGraph(graph).reverse(), source) if source in graph else set())
    blocks = [known_system(plant, stage) for stage in region.exact_stages if moved.intersection(stage.own)]
    region = replace(region, rows={j: row for j, row in region.rows.items() if j in moved})
    if not moved & region.variation.parts.keys():
        region = replace(region, variation=replace(region.variation, parts={}))
    return region, [Network(one.allowed_rows, blocks, source, target) for one in region.each.values()], tuple(notes)


def _fitted_graph(region: Region, source: int, target: int) -> dict[int, list[int]]:
    """Return each signal that reaches `target` other than through `source`, with those that it takes."""
    takes = {j: stage.columns.tolist() for stage in region.plant.stages if stage.subsystem.known for j in stage.own}
    takes |= {j: [k for one in region.each.values() for k in one.rows[j].signals[1:]] for j in region.rows}
    takes[source] = []
    return {j: takes.get(j, []) for j in {target} | nx.descendants(nx.DiGraph(takes), target)}


def _direct(region: Region, model: SensorModel, source: int, target: int, held: list[int]) -> Region:
    """Return the region of one equation, which gives `target` from `source` and the inputs that are `held`."""
    if not {source, target} <= model.estimates.keys():
        raise DataError(
            f"Other paths than that through {region.name(source)!r} reach {region.name(target)!r}, so the gain needs "
            "an equation between the two, and the log is too short for one or lacks them. Record both for longer."
        )
    samples = model.samples.only([target, source, *model.exogenous])
    if (filtered := model.estimates[source].filtered()) is not None:
        samples = samples.replaced(source, filtered)
    task = Task(target, {source: 0} | dict.fromkeys(held, 1), (source, *held), tuple(model.inputs), ())
    found = SensorEstimate.search(samples, task)
    found = replace(found, task=replace(found.task, inputs=tuple(held)))
    alone = replace(model, estimates={target: found}, shown={target: found.row(model.samples, held)})
    return replace(region, rows=alone.shown, variation=Variation.of(alone, [target]), short=False)
