"""Stages in order, and what follows from that order alone."""

from __future__ import annotations

from functools import cached_property

import networkx as nx
import numpy as np

from cascadekit.model import graphs
from cascadekit.model.internal_model import InternalModel
from cascadekit.model.signals import SignalTable
from cascadekit.model.stage import Stage
from cascadekit.model.subsystem import Immutable, Subsystem
from cascadekit.numerics.arrays import Array


class Cascade(Immutable):
    """The part of an `Interconnection` that wiring and simulation read: its stages and its stacked state."""

    name: str
    inputs: tuple[str, ...]
    disturbances: tuple[str, ...] = ()
    stages: tuple[Stage, ...]
    # The stages before any python-control system among them is sampled.
    declared: tuple[Stage, ...]
    sampled: bool
    dt: float | None

    @cached_property
    def subsystems(self) -> tuple[Subsystem, ...]:
        """The subsystems in stage order: each after all that drive it, internal models last."""
        return tuple(stage.subsystem for stage in self.stages)

    @cached_property
    def internal_models(self) -> tuple[InternalModel, ...]:
        """The subsystems that run in the controller."""
        return tuple(subsystem for subsystem in self.subsystems if isinstance(subsystem, InternalModel))

    @cached_property
    def states(self) -> tuple[str, ...]:
        """The names of the stacked state x, those of internal models included."""
        return tuple(state for subsystem in self.subsystems for state in subsystem.states)

    @cached_property
    def signals(self) -> SignalTable:
        """Every signal with its role and its place in [x; u; d]."""
        return SignalTable(self.stages, self.inputs, self.disturbances)

    @property
    def exogenous(self) -> tuple[str, ...]:
        """The names of all that drives the plant from outside: the inputs, then the disturbances."""
        return self.inputs + self.disturbances

    @cached_property
    def physical_states(self) -> tuple[str, ...]:
        """The names of the states of the physical plant, with which x starts."""
        return tuple(self.signals.named(self.signals.physical))

    @property
    def measured(self) -> tuple[str, ...]:
        """The released name of `physical_states`, which include any that no sensor measures."""
        return self.physical_states

    @cached_property
    def sensors(self) -> tuple[str, ...]:
        """The names of the states that a controller is given, in stage order."""
        return tuple(sensor for subsystem in self.subsystems for sensor in subsystem.sensors)

    @cached_property
    def tracked(self) -> tuple[str, ...]:
        """The name of the sensor that follows each reference."""
        return tuple(output for model in self.internal_models for output in model.outputs)

    @cached_property
    def references(self) -> tuple[str, ...]:
        """The names of the references."""
        return tuple(name for model in self.internal_models for name in model.references)

    def stage_of(self, place: int) -> str:
        """Return the name of the stage that has the state at this place."""
        return next(stage.name for stage in self.stages if place in stage.own)

    @property
    def sensor_columns(self) -> list[int]:
        """The places of the sensors in x."""
        return list(self.signals.sensors)

    @property
    def whole_state(self) -> bool:
        """Whether every stage is declared by its states, so that a controller needs no observer."""
        return all(stage.internal or stage.subsystem.outputs is None for stage in self.stages)

    @property
    def known(self) -> bool:
        """Whether every subsystem is known."""
        return all(subsystem.known for subsystem in self.subsystems)

    @cached_property
    def unknown_stages(self) -> tuple[Stage, ...]:
        """The stages whose dynamics only the data tell."""
        return tuple(stage for stage in self.stages if not stage.subsystem.known)

    @cached_property
    def graph(self) -> nx.DiGraph:
        """A frozen graph whose nodes are the subsystems' names, in the form that `from_graph` reads."""
        return graphs.write_graph(self.stages, self.exogenous)

    def matrices(self) -> tuple[Array, Array]:
        """Return A and B of the stacked state, internal models included. Every subsystem must be known.

        The columns of B are the inputs, and then any disturbances.
        """
        whole = np.zeros((len(self.states), len(self.signals)))
        for stage in self.stages:
            whole[stage.rows, stage.columns] = stage.dynamics(self.dt)
        a, b = np.hsplit(whole, [len(whole)])
        return a, b
