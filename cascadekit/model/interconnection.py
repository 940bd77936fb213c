"""Subsystems joined into a cascade."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping, Sequence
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
from cascadekit.model.wiring import Part, resolve
from cascadekit.numerics.arrays import Array, frozen

if TYPE_CHECKING:
    import control


class Interconnection(Cascade):
    """An acyclic graph of subsystems, driven by the plant's inputs.

    Args:
        parts: subsystems, and interconnections to nest. Their order is kept wherever the graph allows.
        connections: (source, target) pairs. The target is a part or its name. The source is a part or its
            name, the name of a state or an input, or a list of such signal names. The columns of a known
            stage's B follow the order of its connections.
        inputs: a count or a list of names.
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
        sampled: bool = False,
        dt: float | None = None,
        name: str = "plant",
    ) -> None:
        listed = _checked_parts(parts)
        names = signal_names(inputs, "u", "inputs")
        declared = resolve(listed, connections, names, sampled)
        times = {f"part {index + 1}, {part.name!r}": part.dt for index, part in enumerate(listed)}
        dt = common_dt({"the interconnection": check_dt(dt)} | times)
        self._set(name=check_name(name, "The name"), inputs=names, sampled=sampled, dt=dt)
        self._set(declared=declared, stages=sample(declared, names, dt))

    @classmethod
    def series(
        cls,
        parts: Iterable[Part],
        inputs: Signals | None = None,
        *,
        sampled: bool = False,
        dt: float | None = None,
        name: str = "plant",
    ) -> Interconnection:
        """Return the chain in which the inputs drive the first part, and each part the next.

        Without `inputs` they are those of a known first part, with its names if it has any, or else one.
        `Interconnection` describes the other arguments.
        """
        listed = _checked_parts(parts)
        names = signal_names(_first_inputs(listed) if inputs is None else inputs, "u", "inputs")
        connections = [(names, listed[0]), *itertools.pairwise(listed)]
        return cls(listed, connections, names, sampled=sampled, dt=dt, name=name)

    @classmethod
    def from_graph(
        cls, graph: nx.DiGraph, inputs: Signals, *, sampled: bool = False, dt: float | None = None, name: str = "plant"
    ) -> Interconnection:
        """Return the interconnection that a networkx graph describes.

        A node is a Subsystem, or a name with the attribute `subsystem`, `states` or `outputs`. Its attribute
        `inputs` lists the inputs that enter it; where no node has one, all inputs enter the nodes with no predecessor.
        An edge's attribute `signals` narrows it to some of the source's states. The columns of a known B
        follow the predecessors, in the order of the nodes, and then the inputs.
        """
        names = signal_names(inputs, "u", "inputs")
        parts, connections = graphs.read_graph(graph, names)
        return cls(parts, connections, names, sampled=sampled, dt=dt, name=name)

    @classmethod
    def from_matrices(
        cls,
        A: ArrayLike,
        B: ArrayLike,
        stages: Mapping[str, Signals],
        *,
        inputs: Signals | None = None,
        dt: float | None = None,
        name: str = "plant",
    ) -> Interconnection:
        """Return the known plant x(k+1) = A x + B u, cut into `stages`: name → its states, in order.

        Each stage is driven by the signals whose entries in its rows are not zero.
        """
        whole = Subsystem.from_matrices(name, A, B)
        a, b = whole.matrices(None)
        names = signal_names(b.shape[1] if inputs is None else inputs, "u", "inputs")
        parts, connections = graphs.read_matrices(a, b, stages, names)
        return cls(parts, connections, names, dt=dt, name=name)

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
        table = SignalTable(kept, self.inputs)
        moved = [replace(s, columns=frozen(np.array(table.places(s.subsystem.states + s.hears)))) for s in kept]
        return self._with_stages(tuple(moved), self.dt)

    def _with_stages(self, declared: tuple[Stage, ...], dt: float | None) -> Interconnection:
        plant = object.__new__(type(self))
        plant._set(name=self.name, inputs=self.inputs, sampled=self.sampled, dt=dt, declared=declared)
        plant._set(stages=sample(declared, self.inputs, dt))
        return plant

    def with_dynamics(self, dynamics: Sequence[Array]) -> Interconnection:
        """Return the known plant of this structure in which each stage has its F = [A, coupling]."""
        parts = [graphs.with_dynamics(stage, f) for stage, f in zip(self.stages, dynamics, strict=True)]
        connections = [(stage.hears, part) for stage, part in zip(self.stages, parts, strict=True)]
        return Interconnection(parts, connections, self.inputs, dt=self.dt, name=self.name)

    def merged(self) -> Interconnection:
        """Return this plant with its structure forgotten: one unknown stage, its sensors and any internal models."""
        if len(self.stages) == len(self.internal_models) + 1:
            return self
        whole = Subsystem("+".join(s.name for s in self.stages if not s.internal), self.physical_states)
        if not self.whole_state:
            whole._set(outputs=self.sensors)
        return Interconnection.series([whole, *self.internal_models], self.inputs, dt=self.dt, name=self.name)

    def to_statespace(self) -> control.StateSpace:
        """Return the physical plant, whose outputs are its sensors. Internal models are left out."""
        import control

        physical = StateSpacePlants.of(self)
        references = [name for model in self.internal_models for name in model.references]
        return control.ss(
            *(physical.A[0], physical.B[0], physical.C, np.zeros((len(self.sensors), len(self.inputs)))),
            dt=True if self.dt is None else self.dt,
            inputs=control_labels(self.inputs),
            states=control_labels(self.physical_states),
            outputs=control_labels(self.sensors),
            name=system_label(self.name, [*self.sensors, *self.inputs, *references, "controller"]),
            remove_useless_states=False,
        )

    simulate = simulation.simulate

    def _repr_html_(self) -> str:
        rows = [[stage.name, _signals(stage), stage.kind, ", ".join(stage.hears) or "nothing"] for stage in self.stages]
        timing = "" if self.dt is None else f"; sample time {self.dt:g} s"
        title = markup.banner(self.name, f"has {len(rows)} stage(s); inputs {', '.join(self.inputs)}{timing}")
        return markup.card(title, markup.table([["stage", "states or outputs", "dynamics", "driven by"], *rows]))

    def __repr__(self) -> str:
        timing = "" if self.dt is None else f", dt {self.dt:g}"
        counts = f"{len(self.stages)} stages, {len(self.states)} states"
        lines = [f"Interconnection {self.name!r}: {counts}, inputs {', '.join(self.inputs)}{timing}"]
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


def _first_inputs(parts: Sequence[Part]) -> Signals:
    """Return the inputs of the first part: their names, unless a state has one of them."""
    first = parts[0]
    if isinstance(first, Cascade):
        return first.inputs
    taken = {name for part in parts for name in part.states}
    return first.inputs if first.inputs and taken.isdisjoint(first.inputs) else first.width or 1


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
