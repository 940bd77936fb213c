"""Many sets of gains for nested PID loops, each on many plants, judged by frequency response.

A loop puts out F r − K y. With a chain's loops closed up to the i-th, its return difference at the input is
Δᵢ = Δᵢ₋₁ + F₀ ⋯ Fᵢ₋₁ Kᵢ Gᵢ, where Gᵢ leads from the input to that loop's sensor. With all n closed, the sensitivity is
1 / Δₙ at the input and Δᵢ / Δₙ at the i-th set-point. With several inputs, each Δ is a row of a matrix.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cascadekit.design.loop_response import LoopResponse
from cascadekit.findings import Finding, unstable_share
from cascadekit.numerics.arrays import Array
from cascadekit.numerics.frequency import larger_singular_value, phase_change
from cascadekit.synthesis.pid.plants import TrialPlants

# The columns of a table of gains. Times are in samples, and kp is in the units of `TrialPlants`.
KP, TI, TD, TF, B = range(5)


class Place(NamedTuple):
    """Where a loop sits: the `input` that its chain drives, its `sensor`, and whether its set-point is `limited`."""

    input: int
    sensor: int
    limited: bool = False


def inner_loops(places: tuple[Place, ...]) -> list[int]:
    """Return the loops that take their set-point from a later one."""
    return [at for at, place in enumerate(places) if any(later.input == place.input for later in places[at + 1 :])]


def pid_response(gains: Array, angles: Array) -> tuple[Array, Array]:
    """Return F and K of a loop for each row of `gains`, with frequency as the last axis."""
    kp, ti, td, tf, b = (gains[..., column, None] for column in range(5))
    inverse = 0.5 - 0.5j / np.tan(angles / 2)  # 1 / s
    integral = kp / ti * inverse
    return kp * b + integral, kp + integral + kp * td / (inverse + tf)


class _Closed(NamedTuple):
    """A chain that is closed up to one loop: its row of Δ, the product of its F, and that loop's share in u."""

    row: Array
    forward: Array
    feedback: Array


@dataclass(frozen=True, eq=False)
class NestedLoops:
    """Loops at these `places`, inner first, with `gains` of sets × loops × 5. Results start with sets × plants."""

    plants: TrialPlants
    places: tuple[Place, ...]
    gains: Array

    @cached_property
    def _gain(self) -> Array:
        """Sensors × inputs × 1 × plants × frequencies."""
        return np.ascontiguousarray(self.plants.responses.gain.transpose(2, 3, 0, 1))[:, :, None]

    @cached_property
    def _closed(self) -> tuple[list[_Closed], list[_Closed]]:
        """The chain up to each loop, and the whole chain of each input."""
        width, count, angles = self._gain.shape[1], len(self.gains), self.plants.responses.angles
        shape, one = (width, count, *self._gain.shape[3:]), np.ones((1, 1, 1))
        whole = [_Closed(row[:, None, None, None] + np.zeros(shape), one, one) for row in np.eye(width)]
        found = []
        for place, forward, feedback in zip(self.places, *pid_response(self.gains.swapaxes(0, 1), angles), strict=True):
            row, before, _ = whole[place.input]
            share = before * feedback[:, None]
            found.append(_Closed(row + share * self._gain[place.sensor], before * forward[:, None], share))
            whole[place.input] = found[-1]
        return found, whole

    @cached_property
    def _inverse(self) -> tuple[Array, Array]:
        """The determinant of Δ, and the sensitivity S = Δ⁻¹ at the inputs, with its rows and columns first."""
        rows = [chain.row for chain in self._closed[1]]
        if len(rows) == 1:
            return rows[0][0], 1 / rows[0][None]
        if len(rows) == 2:
            (a, b), (c, d) = rows
            return (determinant := a * d - b * c), np.array([[d, -b], [-c, a]]) * (1 / determinant)
        matrix = np.moveaxis(np.array(rows), (0, 1), (-2, -1))
        return np.linalg.det(matrix), np.moveaxis(np.linalg.inv(matrix), (-2, -1), (0, 1))

    @cached_property
    def inner(self) -> list[int]:
        """The places in the list of the inner loops."""
        return inner_loops(self.places)

    @cached_property
    def outer(self) -> list[Place]:
        """The outermost loop of each chain."""
        return [place for at, place in enumerate(self.places) if at not in self.inner]

    def _chain(self, at: int) -> list[int]:
        return [j for j in range(at + 1) if self.places[j].input == self.places[at].input]

    def _alone(self, at: int) -> Array:
        """Return the return difference with this loop and those within it closed, and all others in manual."""
        return self._closed[0][at].row[self.places[at].input]

    @cached_property
    def sensitivities(self) -> list[Array]:
        """The size of the sensitivity at the inputs, and then at each inner loop's set-point."""
        determinant, inverse = self._inverse
        if len(inverse) == 1:
            largest = np.abs(inverse[0, 0])
        elif len(inverse) == 2:
            largest = larger_singular_value([*inverse[0], *inverse[1]], 1 / determinant)
        else:
            largest = np.linalg.norm(inverse, 2, axis=(0, 1))
        cuts = (_dot(self._closed[0][at].row, inverse[:, self.places[at].input]) for at in self.inner)
        return [largest, *map(np.abs, cuts)]

    @cached_property
    def own_sensitivities(self) -> list[Array]:
        """The size of each inner loop's sensitivity while the loops around it are in manual."""
        within = [self._alone(chain[-2]) if len(chain) > 1 else 1.0 for chain in map(self._chain, self.inner)]
        return [np.abs(before / self._alone(at)) for at, before in zip(self.inner, within, strict=True)]

    def _unstable_poles(self, difference: Array, loops: list[int]) -> Array:
        """Count them by the argument principle: the characteristic polynomial loses half a turn for each.

        It loses a quarter for a pole at 1, which counts as unstable too.
        """
        angles, integrators = self.plants.responses.angles, np.isfinite(self.gains[:, loops, TI]).sum(axis=1)
        turns = phase_change(difference * self.plants.phase(self.places[at].sensor for at in loops))
        # Each integrator adds the factor 1 − 1/z, whose phase is (π − ω) / 2.
        turns = np.abs(turns - integrators[:, None] * (angles[-1] - angles[0]) / 2) / np.pi
        return np.where(turns < np.inf, np.ceil(turns - 0.25), np.inf)

    @cached_property
    def unstable_alone(self) -> list[Array]:
        """How many unstable poles each inner loop has while the loops around it are in manual."""
        return [self._unstable_poles(self._alone(at), self._chain(at)) for at in self.inner]

    @cached_property
    def unstable(self) -> Array:
        """How many unstable poles there are in all, in the whole and in each inner loop by itself."""
        return sum(self.unstable_alone, self._unstable_poles(self._inverse[0], list(range(len(self.places)))))

    @cached_property
    def noise(self) -> Array:
        """Sets × inputs: the standard deviation that the sensors' noise causes, on the first plant."""
        plants, inverse = self.plants.responses, self._inverse[1][:, :, :, 0]
        deviations = plants.noise * np.ones(len(self._gain))
        power = sum(
            np.abs(inverse[:, place.input] * chain.feedback[:, 0] * deviations[place.sensor]) ** 2
            for place, chain in zip(self.places, self._closed[0], strict=True)
        )
        return np.sqrt(np.trapezoid(power, plants.angles) / np.pi).T

    def loaded(self, sensor: int, at_input: int) -> Array:
        """Return the response of a sensor to a load at an input."""
        return _dot(self._gain[sensor], self._inverse[1][:, at_input])

    def commanded(self, sensor: int, at_input: int) -> Array:
        """Return the response of a sensor to the outermost set-point of an input's chain."""
        return self.loaded(sensor, at_input) * self._closed[1][at_input].forward

    @cached_property
    def setpoint_errors(self) -> Array:
        """Sensors × set-points × sets × plants × times: y − r in each outermost loop, after a step in each."""
        outer = self.outer
        return self.plants.steps.step(
            np.array([[self.commanded(y.sensor, r.input) - (y is r) for r in outer] for y in outer])
        )

    @cached_property
    def setpoint_iae(self) -> Array:
        """Outermost loops × sets: the summed |error| after those steps, on the first plant."""
        return self.plants.steps.iae(self.setpoint_errors[:, :, :, 0]).sum(axis=1)

    @cached_property
    def load_iae(self) -> Array:
        """The same after a unit load at each input."""
        loads = [[self.loaded(y.sensor, j)[:, 0] for j in range(self._gain.shape[1])] for y in self.outer]
        return self.plants.steps.iae(self.plants.steps.step(np.array(loads))).sum(axis=1)

    @cached_property
    def overshoot(self) -> Array:
        """The largest overshoot of an outermost loop, as a share of its step."""
        return np.diagonal(self.setpoint_errors).max(axis=(-2, -1))

    @cached_property
    def limited_overshoots(self) -> list[Array]:
        """That of each limited loop while its set-point is held at a limit, which opens the loops around it."""
        held = [(at, place) for at, place in enumerate(self.places) if place.limited]
        followed = (self._gain[p.sensor, p.input] * self._closed[0][at].forward / self._alone(at) for at, p in held)
        return [self.plants.steps.step(response).max(axis=-1) - 1 for response in followed]

    def inner_peaks(self) -> Iterator[tuple[int, float]]:
        """Yield each inner loop's sensor, and the usual peak at its set-point, for one set of gains."""
        for at, (size,) in zip(self.inner, self.sensitivities[1:], strict=True):
            yield self.places[at].sensor, self.plants.usual(size.max(axis=1))

    def on_manual(self, sensors: Sequence[str]) -> list[Finding]:
        """Return the warning for each inner loop that may be unstable while the loop around it is in manual."""
        found = []
        for at, (lost,) in zip(self.inner, self.unstable_alone, strict=True):
            count = int(np.count_nonzero(lost))
            if lost[0] or unstable_share(count, len(lost)) != "note":
                text = (
                    f"The loop on {sensors[self.places[at].sensor]!r} is unstable by itself on {count} "
                    f"of {len(lost)} plants that fit: never put the loop around it in manual."
                )
                found.append(Finding.of("unstable" if lost[0] else "fragile", text))
        return found

    @cached_property
    def response(self) -> LoopResponse:
        """How the first set of gains fares, with the worst sensitivity of the inputs and the set-points."""
        unstable, worst = self.unstable[0], np.max(self.sensitivities, axis=0)[0]
        return LoopResponse(
            worst, unstable == 0, unstable % 2 == 1, float(self.noise[0].max()), self.plants.responses.labels
        )


def _dot(row: Array, column: Array) -> Array:
    return row[0] * column[0] if len(row) == 1 else (row * column).sum(axis=0)
