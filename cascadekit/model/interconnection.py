"""Subsystems joined into a cascade."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import networkx as nx
import numpy as np
from numpy.typing import ArrayLike

from cascadekit import markup
from cascadekit.errors import ArgumentError, ModelError
from cascadekit.model import graphs, simulation
from cascadekit.model.cascade import Cascade
from cascadekit.model.internal_model import InternalModel
from cascadekit.model.names import Signals, check_name, control_labels, signal_names, system_label
from cascadekit.model.plants import StateSpacePlants
from cascadekit.model.sampling import sample
from cascadekit.model.signals import SignalTable
from cascadekit.model.stage import Stage
from cascadekit.model.subsystem import Subsystem
from cascadekit.model.timing import check_dt, common_dt
from cascadekit.model.wiring import Part, chain, resolve
from cascadekit.numerics.arrays import Array, frozen

if TYPE_CHECKING:
    import control


class Interconnection(Cascade):
    """An acyclic graph of subsystems, driven by the plant's inputs.

    Args:
        parts: subsystems, and interconnections to nest. Their order is kept wherever the graph allows.
        connections: (source, target) pairs. The target is a part or its name. The source is a part or its
            name, the name of a state, an input or a disturbance, or a list of such signal names. The columns
            of a known stage's B follow the order of its connections.
        inputs: a count or a list of names.
        disturbances: the same, for signals that drive the plant and are measured, but not commanded. Those of a
            nested part keep their names, unless it is fed a signal for each, after those for its inputs.
        sampled: the plant is continuous and seen through a hold, so each stage also depends on all that lies
            upstream of what it is connected to.
        dt: the sample time, which a known subsystem or the data may supply instead.
        name: what an enclosing interconnection calls this one.

    >>> tanks = [Subsystem("upper", ["h1"]), Subsystem("lower", ["h2"])]
    >>> Interconnection.series(tanks, inputs=["pump"], sampled=True)
    Interconnection 'plant': 2 stages, 2 states, inputs pump
      upper (h1), unknown <- pump
      lower (h2), unknown <- h1, pump
    """

    def __init__(
        self,
        parts: Iterable[Part],
        connections: Iterable[tuple[Any, Any]],
        inputs: Signals,
        *,
        disturbances: Signals | None = None,
        sampled: bool = False,
        dt: float | None = None,
        name: str = "plant",
    ) -> None:
        listed = _checked_parts(parts)
        self._set(inputs=signal_names(inputs, "u", "inputs"), disturbances=_disturbance_names(disturbances))
        declared = resolve(listed, connections, self.exogenous, sampled)
        times = {f"part {index + 1}, {part.name!r}": part.dt for index, part in enumerate(listed)}
        dt = common_dt({"the interconnection": check_dt(dt)} | times)
        self._set(name=check_name(name, "The name"), sampled=sampled, dt=dt)
        self._set(declared=declared, stages=sample(declared, self.exogenous, dt))

    @classmethod
    def series(
        cls,
        parts: Iterable[Part],
        inputs: Signals | None = None,
        *,
        disturbances: Signals | None = None,
        sampled: bool = False,
        dt: float | None = None,
        name: str = "plant",
    ) -> Interconnection:
        """Return the chain in which the inputs drive the first part, and each part the next.

        Without `inputs` they are those of a known first part, with its names if it has any, or else one.
        A disturbance may act on any unknown stage, and the data say where. A known stage takes those that its last
        inputs are named after, or all if it has just that many inputs to spare. Those of nested parts are added.
        `Interconnection` describes the other arguments.
        """
        listed = _checked_parts(parts)
        given = _disturbance_names(disturbances)
        names = signal_names(_first_inputs(listed, given) if inputs is None else inputs, "u", "inputs")
        nested = [name for part in listed if isinstance(part, Cascade) for name in part.disturbances]
        measured = tuple(dict.fromkeys([*given, *nested]))
        return cls(listed, chain(listed, names, given), names, disturbances=measured, sampled=sampled, dt=dt, name=name)

    @classmethod
    def from_graph(
        cls,
        graph: nx.DiGraph,
        inputs: Signals,
        *,
        disturbances: Signals | None = None,
        sampled: bool = False,
        dt: float | None = None,
        name: str = "plant",
    ) -> Interconnection:
        """Return the interconnection that a networkx graph describes.

        A node is a Subsystem, or a name with the attribute `subsystem`, `states` or `outputs`. Its attribute
        `inputs` lists the inputs and disturbances that enter it; where no node lists an input, all inputs enter the
        nodes with no predecessor. An edge's attribute `signals` narrows it to some of the source's states. The
        columns of a known B follow the predecessors, in the order of the nodes, and then the inputs.
        """
        names, measured = signal_names(inputs, "u", "inputs"), _disturbance_names(disturbances)
        parts, connections = graphs.read_graph(graph, names, measured)
        return cls(parts, connections, names, disturbances=measured, sampled=sampled, dt=dt, name=name)

    @classmethod
    def from_matrices(
        cls,
        A: ArrayLike,
        B: ArrayLike,
        stages: Mapping[str, Signals],
        *,
        inputs: Signals | None = None,
        disturbances: Signals | None = None,
        dt: float | None = None,
        name: str = "plant",
    ) -> Interconnection:
        """Return the known plant x(k+1) = A x + B u, cut into `stages`: name → its states, in order.

        Each stage is driven by the signals whose entries in its rows are not zero. The last columns of B are
        those of any `disturbances`.
        """
        whole = Subsystem.from_matrices(name, A, B)
        a, b = whole.matrices(None)
        measured = _disturbance_names(disturbances)
        names = signal_names(b.shape[1] - len(measured) if inputs is None else inputs, "u", "inputs")
        parts, connections = graphs.read_matrices(a, b, stages, names + measured)
        return cls(parts, connections, names, disturbances=measured, dt=dt, name=name)

    def accept(self, visitor: Any, argument: Any = None) -> Any:
        """Let `visitor` walk the stages, and return its result. A synthesiser's argument is the data."""
        if isinstance(visitor, type) or not hasattr(visitor, "visit_plant"):
            raise ArgumentError(f"{visitor!r} is not a visitor. Give an instance of a subclass of Visitor.")
        return visitor.visit_plant(self, argument)

    def with_dt(self, dt: float | None, what: str = "the data") -> Interconnection:
        """Return this plant with the sample time `dt`, which must agree with its own if it has one."""
        if (dt := common_dt({"the plant": self.dt, what: check_dt(dt)})) == self.dt:
            return self
        return self._with_stages(self.declared, dt)

    @cached_property
    def physical(self) -> Interconnection:
        """This plant without its internal models."""
        if not self.internal_models:
            return self
        kept = [stage for stage in self.declared if not stage.internal]
        table = SignalTable(kept, self.inputs, self.disturbances)
        moved = [replace(s, columns=frozen(np.array(table.places(s.subsystem.states + s.hears)))) for s in kept]
        return self._with_stages(tuple(moved), self.dt)

    def deaf_to(self, links: Collection[tuple[str, str]]) -> Interconnection:
        """Return this plant without these (disturbance, unknown stage) connections, and with all its signals."""
        stages = []
        for stage in self.stages:
            hears = tuple(name for name in stage.hears if (name, stage.name) not in links)
            columns = frozen(np.array(self.signals.places(stage.subsystem.states + hears)))
            stages.append(stage if hears == stage.hears else replace(stage, hears=hears, columns=columns))
        return self._with_stages(tuple(stages), self.dt) if links else self

    def _with_stages(self, declared: tuple[Stage, ...], dt: float | None) -> Interconnection:
        plant = object.__new__(type(self))
        plant._set(name=self.name, inputs=self.inputs, sampled=self.sampled, dt=dt, declared=declared)
        plant._set(disturbances=self.disturbances, stages=sample(declared, self.exogenous, dt))
        return plant

    def with_dynamics(self, dynamics: Sequence[Array]) -> Interconnection:
        """Return the known plant of this structure in which each stage has its F = [A, coupling]."""
        return self.with_parts([graphs.with_dynamics(s, f) for s, f in zip(self.stages, dynamics, strict=True)])

    def with_parts(self, parts: Sequence[Subsystem], sampled: bool = False) -> Interconnection:
        """Return the plant in which each of `parts` takes the place of a stage, and hears what that did."""
        connections = [(stage.hears, part) for stage, part in zip(self.stages, parts, strict=True)]
        return Interconnection(
            parts, connections, self.inputs, disturbances=self.disturbances, sampled=sampled, dt=self.dt, name=self.name
        )

    def merged(self) -> Interconnection:
        """Return this plant with its structure forgotten: one unknown stage, its sensors and any internal models."""
        if len(self.stages) == len(self.internal_models) + 1:
            return self
        whole = Subsystem("+".join(s.name for s in self.stages if not s.internal), self.physical_states)
        if not self.whole_state:
            whole._set(outputs=self.sensors)
        parts = [whole, *self.internal_models]
        return Interconnection.series(parts, self.inputs, disturbances=self.disturbances, dt=self.dt, name=self.name)

    def to_statespace(self) -> control.StateSpace:
        """Return the physical plant, from its inputs and disturbances to its sensors. Internal models are left out."""
        import control

        physical = StateSpacePlants.of(self)
        return control.ss(
            *(physical.A[0], physical.entry[0], physical.C, np.zeros((len(self.sensors), len(self.exogenous)))),
            dt=True if self.dt is None else self.dt,
            inputs=control_labels(self.exogenous),
            states=control_labels(self.physical_states),
            outputs=control_labels(self.sensors),
            name=system_label(self.name, [*self.sensors, *self.exogenous, *self.references, "controller"]),
            remove_useless_states=False,
        )

    simulate = simulation.simulate

    def _drivers(self) -> str:
        measured = f"; disturbances {', '.join(self.disturbances)}" if self.disturbances else ""
        return f"inputs {', '.join(self.inputs)}{measured}"

    def _repr_html_(self) -> str:
        rows = [[stage.name, _signals(stage), stage.kind, ", ".join(stage.hears) or "nothing"] for stage in self.stages]
        timing = "" if self.dt is None else f"; sample time {self.dt:g} s"
        title = markup.banner(self.name, f"has {len(rows)} stage(s); {self._drivers()}{timing}")
        return markup.card(title, markup.table([["stage", "states or outputs", "dynamics", "driven by"], *rows]))

    def __repr__(self) -> str:
        timing = "" if self.dt is None else f", dt {self.dt:g}"
        counts = f"{len(self.stages)} stages, {len(self.states)} states"
        lines = [f"Interconnection {self.name!r}: {counts}, {self._drivers()}{timing}"]
        for stage in self.stages:
            drivers = ", ".join(stage.hears) or "nothing"
            lines.append(f"  {stage.name} ({_signals(stage)}), {stage.kind} <- {drivers}")
        return "\n".join(lines)


def check_plant(plant: object, what: str = "plant") -> Interconnection:
    """Return `plant`, which must be an Interconnection."""
    if not isinstance(plant, Interconnection):
        raise ArgumentError(
            f"The {what} is a {type(plant).__name__}. Give an Interconnection, "
            "such as Interconnection.series([upper, lower], inputs=1)."
        )
    return plant


def _signals(stage: Stage) -> str:
    part = stage.subsystem
    if stage.internal or part.outputs is None:
        return ", ".join(part.states)
    unmeasured = part.size - len(part.outputs)
    return f"outputs {', '.join(part.outputs)}" + f"; {unmeasured} more state(s)" * bool(unmeasured)


def _disturbance_names(signals: Signals | None) -> tuple[str, ...]:
    if signals is None or (isinstance(signals, list | tuple | int) and not signals):
        return ()
    return signal_names(signals, "d", "disturbances")


def _first_inputs(parts: Sequence[Part], disturbances: Sequence[str]) -> Signals:
    """Return the commanded inputs of the first part: their names, unless a state has one of them."""
    first = parts[0]
    if isinstance(first, Cascade):
        return first.inputs
    taken = {name for part in parts for name in part.states}
    if names := [name for name in first.inputs or () if name not in disturbances]:
        return names if taken.isdisjoint(names) else len(names)
    return max((first.width or 1) - len(disturbances), 1)


def _checked_parts(parts: Iterable[Part]) -> list[Part]:
    listed = list(parts) if isinstance(parts, Iterable) else []
    if not listed:
        raise ModelError("An interconnection needs parts. Give a list of at least one Subsystem.")
    for part in listed:
        if not isinstance(part, Subsystem | Interconnection):
            raise ModelError(
                f"A part is a {type(part).__name__}. Give a Subsystem or an Interconnection; "
                "Subsystem.from_system wraps a python-control system."
            )
    if isinstance(listed[0], InternalModel):
        raise ModelError(f"The internal model {listed[0].name!r} comes first. Put it after the plant.")
    return listed
