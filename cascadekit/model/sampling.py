"""Turn the stages that were given as python-control systems into discrete ones whose outputs are states.

Connected continuous stages are sampled together, exactly, and any other signal is taken as held between samples.
Dead time becomes extra states, and may be a fraction of a sample if the system is continuous. Feedthrough is passed on
exactly to known stages. Straight from a plant input, the sensor reads the value just before the new input applies.
Straight from an unknown stage it is refused.
"""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from cascadekit.errors import ModelError
from cascadekit.model.names import numbered
from cascadekit.model.realisation import SystemMatrices
from cascadekit.model.signal_sums import (
    Sum,
    ZeroOrderHold,
    coefficients,
    combined,
    delay_line,
    delayed,
    present,
    product,
    substituted,
)
from cascadekit.model.stage import Stage
from cascadekit.model.subsystem import Subsystem
from cascadekit.model.wiring import resolve
from cascadekit.text import listing

# A dead time in samples is taken as a fraction with at most this denominator, so that 0.3 / 0.1 is 3.
_FINEST = 10**6
# Each sample of dead time is at least one state, and the matrices are dense.
_LONGEST_DELAY = 2000
# An output takes the place of a state only if it weighs that by this share of its largest weight, or more.
_LEAST_PIVOT = 1e-6


def sample(declared: tuple[Stage, ...], inputs: tuple[str, ...], dt: float | None) -> tuple[Stage, ...]:
    """Return the stages in discrete time; or, while a sample time is needed and lacking, as they were declared."""
    systems = [(stage.subsystem.system, stage.subsystem.delay or 0) for stage in declared if stage.subsystem.system]
    if not systems or (dt is None and any(system.continuous or delay % 1 for system, delay in systems)):
        return declared
    sampler = _Sampler(inputs, dt)
    with np.errstate(over="ignore", invalid="ignore"):
        connections = [sampler.add(stage) for stage in declared]
    return resolve([part for _, part in connections], connections, inputs, sampled=False)


class _Sampler:
    """Takes the stages from upstream down. All its sums are in the systems' own states, and their delay lines.

    Attributes:
        continuous: each output of a continuous system, at any time. `hold` has the samples of every output.
        following: the next value of each state whose dynamics are known.
        replaced: each of the systems' states that an output has replaced, in terms of the states that remain.
    """

    def __init__(self, inputs: Sequence[str], dt: float | None) -> None:
        self.inputs, self.dt, self.hold = inputs, dt, ZeroOrderHold()
        self.continuous: dict[str, Sum] = {}
        self.following: dict[str, Sum] = {}
        self.replaced: dict[str, Sum] = {}

    def add(self, stage: Stage) -> tuple[Sequence[str], Subsystem]:
        """Return the signals that drive the stage, and its discrete subsystem."""
        part = stage.subsystem
        if stage.internal or not part.known:
            return stage.hears, part
        if part.system is not None:
            own, sensors = self._add_system(stage, part.system)
            states = self._outputs_as_states(part.name, dict(zip(part.sensors, sensors, strict=True)), own)
        else:
            states = dict(zip(part.states, present(part.states), strict=True))
            signals = self._at_samples(present(part.states + stage.hears))
            self.following |= zip(part.states, product(stage.dynamics(self.dt), signals), strict=True)
        rows = [self._remaining(substituted(terms, lambda s, _: self.following[s])) for terms in states.values()]
        used = dict.fromkeys([*stage.hears, *(signal for terms in rows for signal, _ in terms)])
        drivers = [signal for signal in used if signal not in states]
        a, b = (coefficients(rows, [(signal, 0) for signal in names]) for names in (states, drivers))
        if not (np.isfinite(a).all() and np.isfinite(b).all()):
            raise ModelError(f"{part.name!r} grows beyond double precision within one sample. Sample faster.")
        outputs = None if tuple(states) == part.sensors else part.sensors
        return drivers, Subsystem.from_matrices(part.name, a, b, states=list(states), outputs=outputs, dt=self.dt)

    def _at_samples(self, sums: Sequence[Sum]) -> list[Sum]:
        return [substituted(terms, self.hold.value) for terms in sums]

    def _remaining(self, terms: Sum) -> Sum:
        return substituted(terms, lambda signal, _: self.replaced.get(signal))

    def _add_system(self, stage: Stage, system: SystemMatrices) -> tuple[list[str], list[Sum]]:
        """Record the system's dynamics and what it passes on. Return its states, and what its sensors read."""
        part, drive = stage.subsystem, present(stage.hears)
        own, lag = numbered(f"{part.name}_state", len(system.A)), self._lag(part, system)
        if system.continuous:
            drive = [substituted(terms, lambda signal, _: self.continuous.get(signal)) for terms in drive]
        drive = [delayed(terms, lag) for terms in product(stage.wiring, drive)]
        following = product(np.hstack([system.A, system.B]), present(own) + drive)
        outputs = product(np.hstack([system.C, system.D]), present(own) + drive)
        if system.continuous:
            self.hold.add(own, [combined([self.dt or 1.0], [rate]) for rate in following])
            self.continuous |= zip(part.sensors, outputs, strict=True)
        following = [self.hold.after(state, 1) for state in own] if system.continuous else self._at_samples(following)
        outputs = self._at_samples(outputs)
        # A controller reads its sensors before it sets the inputs, so they still show the last ones.
        sensors = [substituted(y, lambda s, lag: {(s, lag or 1): 1.0} if s in self.inputs else None) for y in outputs]
        sums, line = delay_line(following + outputs + sensors, f"{part.name}_delay")
        self.following |= dict(zip(own, sums, strict=False)) | line
        for output, samples in zip(part.sensors, sums[len(own) :], strict=False):
            self.hold.define(output, samples)
        return [*own, *line], sums[-len(sensors) :]

    def _lag(self, part: Subsystem, system: SystemMatrices) -> Fraction:
        """Return the dead time in samples."""
        samples = (part.delay or 0.0) / (part.dt or self.dt or 1.0)
        if samples > _LONGEST_DELAY:
            raise ModelError(
                f"The delay of {part.name!r} is {samples:.6g} samples, and each takes a state. Check that it is in "
                f"seconds, or sample more slowly: {_LONGEST_DELAY} is the most."
            )
        lag = Fraction(samples).limit_denominator(_FINEST)
        if lag % 1 and not system.continuous:
            raise ModelError(
                f"{part.name!r} is a discrete-time system, and its delay is {samples:.6g} samples. "
                "Give a whole number of samples, or the continuous-time system."
            )
        return lag

    def _outputs_as_states(self, name: str, sensors: dict[str, Sum], own: list[str]) -> dict[str, Sum]:
        """Return the stage's states: its sensors, and those of `own` that Gaussian elimination leaves."""
        for output, terms in sensors.items():
            if unknown := [signal for signal, _ in terms if signal not in self.following]:
                raise ModelError(
                    f"{name!r} passes {listing(unknown)} straight through to {output!r}, which therefore has unknown "
                    f"dynamics too. Declare it by its sensors, as Subsystem({name!r}, outputs={list(sensors)})."
                )
            left = self._remaining(terms)
            weights, before = np.abs(coefficients([left, terms], [(state, 0) for state in own]))
            if weights.max(initial=0.0) > _LEAST_PIVOT * before.max(initial=0.0):
                pivot = own[weights.argmax()]
                weight = left.pop((pivot, 0))
                self.replaced[pivot] = combined([1 / weight, -1 / weight], [{(output, 0): 1.0}, left])
                self.replaced |= {
                    state: self._remaining(self.replaced[state]) for state in own if state in self.replaced
                }
        kept = [state for state in own if state not in self.replaced]
        return sensors | dict(zip(kept, present(kept), strict=True))
