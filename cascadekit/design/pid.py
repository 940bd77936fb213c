"""Make the control law of nested PID loops."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from cascadekit.design.blocks import PID, Feedforward
from cascadekit.design.feedback import bare_law
from cascadekit.design.law import Clamps, ControlLaw, distinct_names
from cascadekit.errors import ArgumentError
from cascadekit.identification.nominal import OperatingPoint
from cascadekit.model.interconnection import Interconnection
from cascadekit.numerics.arrays import Array
from cascadekit.text import listing

Chains: TypeAlias = PID | Sequence[PID] | Mapping[str, PID | Sequence[PID]]
# Each sample of dead time is a state, and the law's matrices are dense.
_MOST_DELAY = 5000


def pid_law(
    plant: Interconnection,
    chains: Chains,
    point: OperatingPoint | None = None,
    feedforwards: Sequence[Feedforward] = (),
) -> ControlLaw:
    """Return the law, without limits, in which each loop sets the set-point of the one before it.

    Args:
        plant: as declared. An outermost loop follows its sensor's reference, or without one holds the operating point.
        chains: the loops, inner first. For several inputs, a mapping from each input's name to its loops.
        point: the operating point; zero by default.
        feedforwards: of the plant's measured disturbances.
    """
    law, dt = bare_law(plant, point), plant.dt or 1.0
    nested = _checked_chains(law, chains)
    inner = [loop.sensor for chain in nested for loop in chain[-2::-1]]
    paths = tuple(_checked_path(law, inner, path) for path in feedforwards)
    most = 2 * sum(map(len, nested)) + sum(1 + round(path.delay / dt) for path in paths)
    wiring = _Wiring(law, inner, most)
    added: dict[str, Array] = defaultdict(lambda: wiring.zero)
    for path in paths:
        added[path.target] = added[path.target] + wiring.feedforward(path)
    outputs = [wiring.chain(chain, name, added) for name, chain in zip(law.inputs, nested, strict=True)]
    return replace(wiring.law(np.array(outputs)), chains=nested, feedforwards=paths)


class _Wiring:
    """A block diagram, in which each signal is a row that acts on [v; what each clamp adds; ξ]."""

    def __init__(self, law: ControlLaw, inner: list[str], most_states: int) -> None:
        self._bare, self._inner, self._dt = law, inner, law.dt or 1.0
        self._first_state = len(law.signal0) + len(inner)
        self._basis = np.eye(self._first_state + most_states)
        self.zero = np.zeros(len(self._basis))
        self._names: list[str] = []
        self._next: list[Array] = []
        self._setpoints: list[Array] = []
        # For each integrator's place, the sign of its effect on each signal that may be clipped.
        self._pushes: dict[int, dict[str, float]] = {}

    def _state(self, name: str, keep: float, entering: Array) -> tuple[Array, Array]:
        """Add the state x(k+1) = keep · x + entering, and return x and x(k+1)."""
        state = self._basis[self._first_state + len(self._names)]
        self._names.append(name)
        self._next.append(keep * state + entering)
        return state, self._next[-1]

    def _slope(self, name: str, signal: Array, lag: float) -> Array:
        """Return s / (1 + lag s) · signal."""
        keep = lag / (lag + self._dt)
        return (signal - self._state(name, keep, (1 - keep) * signal)[0]) / (lag + self._dt)

    def feedforward(self, path: Feedforward) -> Array:
        """Return what `path` adds to its target."""
        law, name = self._bare, f"{path.disturbance}_to_{path.target}"
        signal = self._basis[law.disturbance_places[law.disturbances.index(path.disturbance)]]
        for sample in range(round(path.delay / self._dt)):
            signal = self._state(f"{name}_delay[{sample}]", 0.0, signal)[0]
        if path.lead != path.lag:
            signal = signal + (path.lead - path.lag) * self._slope(f"{name}_lag", signal, path.lag)
        return path.gain * signal

    def chain(self, loops: Sequence[PID], drives: str, added: Mapping[str, Array]) -> Array:
        """Return the input that these loops ask for, with what is `added` to it and to their set-points."""
        law, signal = self._bare, self.zero
        if loops and (place := law.sensors.index(loops[-1].sensor)) in law.tracked:
            signal = self._basis[len(law.sensors) + law.tracked.index(place)]
        targets = [drives, *(loop.sensor for loop in loops)]
        for depth, loop in reversed(list(enumerate(loops))):
            if loop.sensor in self._inner:
                self._setpoints.append(signal + added[loop.sensor])
                signal = self._setpoints[-1] + self._basis[len(law.signal0) + self._inner.index(loop.sensor)]
            y = self._basis[law.sensors.index(loop.sensor)]
            error, signal = signal - y, loop.kp * (loop.b * signal - y)
            if loop.td:
                signal = signal - loop.kp * loop.td * self._slope(f"{loop.sensor}_filtered", y, loop.tf)
            if loop.ti < math.inf:
                signs = np.cumprod([1.0, *(np.sign(within.kp) for within in loops[:depth][::-1])])
                self._pushes[len(self._names)] = dict(zip(targets[depth::-1], signs, strict=True))
                signal = signal + self._state(f"{loop.sensor}_integral", 1.0, loop.kp * self._dt / loop.ti * error)[1]
        return signal + added[drives]

    def law(self, outputs: Array) -> ControlLaw:
        """Return the law with these `outputs`. Its integrators come last, each chain's from the outside in."""
        law, inner, count = self._bare, self._inner, len(self._inner)
        order = np.array(sorted(range(len(self._names)), key=self._pushes.__contains__), dtype=int)
        rows = np.vstack([*self._setpoints, outputs, *(self._next[place] for place in order)])
        by_signal, by_clamp, by_state = np.hsplit(rows, [len(law.signal0), self._first_state])
        cuts = [count, count + len(outputs)]
        (inner_c, c, a), (inner_d, d, b) = np.vsplit(by_state[:, order], cuts), np.vsplit(by_signal, cuts)
        pushes = [[self._pushes.get(place, {}).get(name, 0.0) for name in (*inner, *law.inputs)] for place in order]
        clamps = Clamps(
            tuple(map(law.sensors.index, inner)),
            inner_c,
            inner_d,
            F=by_clamp[: cuts[1]],
            E=by_clamp[cuts[1] :],
            pushes=np.reshape(pushes, (len(order), cuts[1])),
            lower=np.full(count, -np.inf),
            upper=np.full(count, np.inf),
        )
        states = distinct_names(self._names[place] for place in order)
        return replace(law, states=states, A=a, B=b, C=c, D=d, E=np.zeros(c.T.shape), clamps=clamps)


def _checked_chains(law: ControlLaw, chains: Chains) -> tuple[tuple[PID, ...], ...]:
    """Return the loops of each input."""
    if not isinstance(chains, Mapping):
        if len(law.inputs) > 1:
            raise ArgumentError(f"Say which loops drive which of {listing(law.inputs)}: give {{input: [PID, ...]}}.")
        chains = {law.inputs[0]: chains}
    if unknown := [str(name) for name in chains if name not in law.inputs]:
        raise ArgumentError(f"There are loops for {listing(unknown)}, but the inputs are {listing(law.inputs)}.")
    given = (chains.get(name, ()) for name in law.inputs)
    nested = tuple(tuple(chain) if isinstance(chain, list | tuple) else (chain,) for chain in given)
    loops = [loop for chain in nested for loop in chain]
    if not loops or not all(isinstance(loop, PID) for loop in loops):
        raise ArgumentError(f"The loops are {loops!r}. Give a list of PID, inner first.")
    sensors = [loop.sensor for loop in loops]
    if unknown := [name for name in sensors if name not in law.sensors]:
        raise ArgumentError(f"A loop reads {listing(unknown)}, which is no sensor. Give one of {listing(law.sensors)}.")
    if len(set(sensors)) < len(sensors):
        raise ArgumentError(f"The loops read {listing(sensors)}. Give each another one of {listing(law.sensors)}.")
    outermost = [chain[-1].sensor for chain in nested if chain]
    if lost := [law.sensors[place] for place in law.tracked if law.sensors[place] not in outermost]:
        raise ArgumentError(
            f"The plant tracks {listing(lost)}, but the outermost loops read {listing(outermost)}. "
            "List the loops inner first, so that each chain ends on a tracked sensor."
        )
    if deaf := [loop.sensor for chain in nested for loop in chain[:-1] if not loop.b and loop.ti == math.inf]:
        raise ArgumentError(f"The inner loop on {listing(deaf)} ignores its set-point. Give it a ti, or b above 0.")
    return nested


def _checked_path(law: ControlLaw, inner: list[str], path: Feedforward) -> Feedforward:
    """Return `path` with the dead time that is really run."""
    dt, targets = law.dt or 1.0, (*law.inputs, *inner)
    if path.disturbance not in law.disturbances or path.target not in targets or path.delay > _MOST_DELAY * dt:
        raise ArgumentError(
            f"{path} does not suit the plant. Give one of the disturbances {listing(law.disturbances)}, one of the "
            f"targets {listing(targets)}, and a dead time of at most {_MOST_DELAY} samples."
        )
    return replace(path, delay=round(path.delay / dt) * dt)
