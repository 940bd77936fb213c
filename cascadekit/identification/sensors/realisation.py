"""Turn the sensors' equations into a state-space cascade, in which each sensor is a state."""

from __future__ import annotations

import numpy as np
from scipy import special

from cascadekit.identification.sensors.equation import Equation, difference_powers
from cascadekit.identification.sensors.model import Coefficients, SensorModel
from cascadekit.model.interconnection import Interconnection
from cascadekit.model.stage import Stage
from cascadekit.model.subsystem import Subsystem
from cascadekit.numerics.arrays import Array


class Realisation:
    """The layout of the states for one form of equations. A stage's sensors come first, then its hidden states.

    It covers the stages up to `last`, or all.

    Attributes:
        names: of each stage's states.
        place: where each signal of the declared plant's [x; u; d] lies in the realised one.
    """

    def __init__(self, model: SensorModel, equations: dict[int, Equation], last: Stage | None = None) -> None:
        self.model, self.equations = model, equations
        stages = model.plant.stages
        self.stages = stages[: stages.index(last) + 1] if last else stages
        self.names: list[list[str]] = []
        self.place: dict[int, int] = {}
        self._blocks: dict[int, list[int]] = {}
        taken, start = set(model.plant.signals.names), 0
        for stage in self.stages:
            names = list(stage.subsystem.states)
            self.place |= {column: start + index for index, column in enumerate(stage.own)}
            for column in () if stage.subsystem.known else stage.own:
                hidden = range(1, _size(equations[column], model.prompt(equations[column])))
                self._blocks[column] = [self.place[column], *(start + len(names) + i - 1 for i in hidden)]
                names += [_fresh(f"{model.name(column)}_x{i}", taken) for i in hidden]
            self.names.append(names)
            start += len(names)
        self.size = start
        self.place |= {column: start + index for index, column in enumerate(model.exogenous)}

    @property
    def sizes(self) -> Array:
        """The size of each realised signal in the log. A hidden state is scaled like its sensor."""
        sizes = np.zeros(self.size + len(self.model.exogenous))
        for column, place in self.place.items():
            sizes[self._blocks.get(column, place)] = self.model.scale[column]
        return sizes

    def matrices(self, coefficients: Coefficients) -> Array:
        """Return a stack of [A B], one for each set of coefficients."""
        count = max(map(len, coefficients.values()), default=1)
        whole = np.zeros((count, self.size, self.size + len(self.model.exogenous)))
        for stage in self.stages:
            if stage.subsystem.known:
                rows, columns = ([self.place[j] for j in places] for places in (stage.own, stage.columns.tolist()))
                whole[:, np.c_[rows], columns] = stage.dynamics(self.model.plant.dt)
                continue
            for column in (column for column in self.equations if column in stage.own):
                equation, block = self.equations[column], self._blocks[column]
                horizon = self.model.estimates[column].horizon / equation.stride
                a, b, feedthrough = _state_space(
                    equation, coefficients[column], 1 / horizon, self.model.prompt(equation)
                )
                sources = [self.place[term.source] for term in equation.orders.terms]
                # The first state becomes the sensor itself: y = x₁ + D s, where each s is an earlier sensor.
                whole[:, np.c_[block], block] = a
                for source, entry, gain in zip(sources, np.moveaxis(b, 2, 0), feedthrough.T, strict=True):
                    whole[:, block, source] += entry - a[:, :, 0] * gain[:, None]
                for source, gain in zip(sources, feedthrough.T, strict=True):
                    if gain.any():
                        whole[:, block[0]] += gain[:, None] * whole[:, source]
        return whole

    def plant(self, whole: Array, internal_models: tuple[Subsystem, ...]) -> Interconnection:
        """Return the known plant that has this [A B], followed by `internal_models`."""
        declared = self.model.plant
        signals = [name for names in self.names for name in names] + list(declared.exogenous)
        parts, connections, start = [], [], 0
        for stage, names in zip(self.stages, self.names, strict=True):
            own = range(start, start + len(names))
            # An input that no stage answers to must still be connected.
            kept = [self.place[j] for j in stage.columns.tolist() if j in self.model.exogenous]
            sources = sorted({*np.flatnonzero(whole[own].any(axis=0)).tolist(), *kept} - set(own))
            a, b = whole[np.ix_(own, own)], whole[np.ix_(own, sources)]
            parts.append(Subsystem.from_matrices(stage.name, a, b, states=names, outputs=stage.subsystem.sensors))
            connections.append(([signals[j] for j in sources], parts[-1]))
            start = own.stop
        parts += internal_models
        return Interconnection(
            parts, connections, declared.inputs, disturbances=declared.disturbances, dt=declared.dt, name=declared.name
        )

    def merged(self, whole: Array, internal_models: tuple[Subsystem, ...]) -> Interconnection:
        """Return the same plant as one stage, followed by `internal_models`."""
        declared, states = self.model.plant, [name for names in self.names for name in names]
        name, (a, b) = "+".join(stage.name for stage in self.stages), np.hsplit(whole, [self.size])
        parts = [
            Subsystem.from_matrices(name, a, b, states=states, outputs=declared.sensors),
            *internal_models,
        ]
        return Interconnection.series(
            parts, declared.inputs, disturbances=declared.disturbances, dt=declared.dt, name=declared.name
        )


def _fresh(name: str, taken: set[str]) -> str:
    while name in taken:
        name += "_"
    taken.add(name)
    return name


def _size(equation: Equation, prompt: list[int]) -> int:
    return max(equation.orders.memory, equation.orders.order + bool(prompt)) + (equation.stride > 1)


def _state_space(
    equation: Equation, coefficients: Array, least_pace: float, prompt: list[int]
) -> tuple[Array, Array, Array]:
    """Return stacks of A, B and D of one equation at the log's own rate, with y = x₁ + D s."""
    change, entry, feedthrough = _observer_form(equation, coefficients, least_pace, prompt)
    count, size, stride = len(change), change.shape[1], equation.stride
    if stride == 1:
        return change + np.eye(size), entry, feedthrough
    # A stride's z − 1 becomes k δ / (1 − h δ) for the log's own δ = z − 1: the Padé approximant, or Tustin's rule.
    half = (stride - 1) / 2
    inverse = np.linalg.inv(stride * np.eye(size) + half * change)
    change, entry = inverse @ change, inverse @ entry
    a, b = np.zeros((count, size + 1, size + 1)), np.zeros((count, size + 1, entry.shape[2]))
    a[:, 1:, 1:], b[:, 1:] = change + np.eye(size), entry - half * change @ entry
    a[:, 0, 1], b[:, 0] = 1.0, feedthrough - half * entry[:, 0]
    return a, b, 0 * feedthrough


def _observer_form(
    equation: Equation, coefficients: Array, least_pace: float, prompt: list[int]
) -> tuple[Array, Array, Array]:
    """Return A − I, B and D in the observer canonical form of δ = z − 1. Lags beyond the order pass a delay line.

    State i is divided by paceⁱ, which makes it about as large as the sensor. The feedthrough b₀ of a `prompt` term
    comes a sample late, as B − b₀ ∇A: of the step response, that changes only the first sample.
    """
    order, size = equation.orders.order, _size(equation, prompt) - (equation.stride > 1)
    own, *numerators, _ = equation.orders.split(coefficients)
    index = np.arange(order + 1)
    # Row m holds zⁿ⁻ᵐ in falling powers of δ, and row i of `mixed` holds δⁱ zⁿ⁻¹⁻ⁱ without the leading δⁿ.
    powers = special.comb(order - index[:, None], order - index)
    mixed = special.comb(order - 1 - index[:-1, None], index[:-1])
    denominator = own @ mixed
    differenced = difference_powers(order + 2)[-1] + np.pad(own @ difference_powers(order + 1)[1:], [(0, 0), (1, 0)])
    change = np.tile(np.eye(size, k=1) - np.diag(np.arange(size) >= order), (len(own), 1, 1))
    change[:, :order, 0] -= denominator
    entry, feedthrough = np.zeros((len(own), size, len(numerators))), np.zeros((len(own), len(numerators)))
    for k, (term, numerator) in enumerate(zip(equation.orders.terms, numerators, strict=True)):
        taps = np.zeros((len(own), size + 1))
        taps[:, term.lag : term.last_lag + 1] = numerator @ difference_powers(term.size)
        if k in prompt:
            taps[:, : order + 2] -= taps[:, :1] * differenced
        feedthrough[:, k] = taps[:, 0]
        entry[:, :order, k] = (taps[:, : order + 1] @ powers)[:, 1:] - taps[:, :1] * denominator
        entry[:, order:, k] = taps[:, order + 1 :]
    fitted = np.abs(equation.coefficients[:order] @ mixed) ** (1 / index[1:])
    scale = min(max(least_pace, fitted.max()), 1.0) ** np.minimum(np.arange(size), order)
    return change * scale / scale[:, None], entry / scale[:, None], feedthrough
