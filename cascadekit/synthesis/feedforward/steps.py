"""Judge feedforward in closed loop, by the error after a step of the disturbance.

That is the summed |error|, as a share of that under the feedback alone. A candidate must keep to the noise bound, and
is turned down until it does harm on none of the plants that fit. On why to tune it in closed loop, see
Guzmán and Hägglund (Journal of Process Control, 2011).
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from cascadekit.design.law import ControlLaw
from cascadekit.design.loop import Loop
from cascadekit.findings import Finding
from cascadekit.identification.sensors.disturbances import exciting, sensor_noise
from cascadekit.identification.sensors.fit import SensorsFit
from cascadekit.model.plants import Responses
from cascadekit.numerics.arrays import TINY, Array
from cascadekit.numerics.frequency import FrequencyResponse
from cascadekit.synthesis.problem import signal_sizes
from cascadekit.synthesis.tuning.bounds import Bounds

# Harm is looked for on so many plants, and candidates are ranked on the first few.
_PLANTS, _RANKED = 60, 9
# A step is followed for so many of the loop's slowest time constants, within these numbers of samples.
_SETTLED, _LENGTHS = 8, (256, 2**14)
# Where the feedback uses up the noise bound, feedforward may add this share of it, which raises the whole by 12%.
_LEAST_ALLOWANCE = 0.5
# No reading is exact. Its noise is at least this share of the step that would take an input's whole range to reject.
_LEAST_NOISE = 2e-3
# Feedforward must take a tenth off the error to be worth having.
_WORTH = 0.9
_SHARES = np.linspace(1, 0.05, 20)


def _response(law: ControlLaw, angles: Array, places: range) -> Array:
    """Return the law's response to the signals at these places of [y; r; d]."""
    return FrequencyResponse(law.A, law.B[:, places], law.C)(np.exp(1j * angles)) + law.D[:, places]


@dataclass(frozen=True, eq=False)
class Steps:
    """Steps of the disturbances under the feedback of `law`, on the fitted plant and then on others that fit.

    A candidate is its response from one disturbance to the inputs, as frequencies × inputs. All that follows is linear
    in it, and an inverse FFT gives the errors in time.
    """

    fit: SensorsFit
    law: ControlLaw
    bounds: Bounds

    @cached_property
    def angles(self) -> Array:
        """Evenly spaced frequencies, half a step off zero, where a step's transform is infinite."""
        slowest = 1 / max(1 - Loop(self.law, self.fit.best).radius, 1 / _LENGTHS[1])
        length = 2 ** math.ceil(math.log2(np.clip(_SETTLED * slowest + 4 * self.fit.memory, *_LENGTHS)))
        return (np.arange(length // 2) + 0.5) * 2 * np.pi / length

    @cached_property
    def feedback(self) -> Array:
        """The response from the sensors to the inputs."""
        return _response(self.law, self.angles, range(len(self.law.sensors)))

    def forward(self, law: ControlLaw) -> Array:
        """Return the candidate of each disturbance, for a law with the same feedback."""
        return np.moveaxis(_response(law, self.angles, law.disturbance_places), 2, 0)

    @cached_property
    def sizes(self) -> Array:
        """The size of each signal of the nominal plant."""
        return signal_sizes(self.fit.nominal)

    @cached_property
    def _plants(self) -> Responses:
        sets = [self.fit.best, self.fit.plants(_PLANTS)] if self.fit.nominal.noisy else [self.fit.best]
        return Responses.joined([plants.response(self.angles) for plants in sets])

    @cached_property
    def errors(self) -> list[Array]:
        """The transforms of the errors after steps at the inputs, and then of the disturbances, without feedforward."""
        (gain, _, paths), tracked = self._plants, list(self.law.tracked)
        closed = np.linalg.solve(np.eye(gain.shape[2]) - gain @ self.feedback, np.concatenate([gain, paths], axis=3))
        unit = self.sizes[self.fit.nominal.plant.signals.sensors][tracked, None]
        return np.split(closed[:, :, tracked] / unit / -np.expm1(-1j * self.angles)[:, None, None], [gain.shape[3]], 3)

    def in_time(self, transforms: Array) -> Array:
        """Return the signals that have these transforms along their second axis."""
        length = 2 * len(self.angles)
        turn = np.exp(1j * np.pi * np.arange(length) / length)[:, None]
        return 2 * (fft.ifft(transforms, length, axis=1) * turn).real

    @cached_property
    def _alone(self) -> list[Array]:
        return [np.abs(self.in_time(errors)).sum(axis=(1, 2)) + TINY for errors in np.moveaxis(self.errors[1], 3, 0)]

    @property
    def acting(self) -> list[int]:
        """The places of the disturbances that reach a tracked sensor."""
        return [j for j, alone in enumerate(self._alone) if alone[0] > TINY]

    def ratios(self, j: int, forward: Array, count: int | None = None) -> Array:
        """Return the error with `forward` over that without, on the first `count` plants or on all."""
        by_input, alone = (errors[:count] for errors in self.errors)
        errors = alone[..., j] + (by_input * forward[:, None]).sum(axis=3)
        return np.abs(self.in_time(errors)).sum(axis=(1, 2)) / self._alone[j][:count]

    @cached_property
    def _to_inputs(self) -> Array:
        """The fitted loop's response from a signal that is added to the inputs, to those as shares of their ranges."""
        loop = self.feedback @ self._plants.gain[0]
        return np.linalg.inv(np.eye(loop.shape[1]) - loop) / self.bounds.span[:, None]

    @cached_property
    def _most_gain(self) -> Array:
        """The largest RMS gain from each disturbance to each input that the noise bound leaves."""
        closed, bound = self._to_inputs @ self.feedback, self.bounds.noise
        used = (np.abs(closed * self.fit.noise(self.sizes)) ** 2).sum(axis=2).mean(axis=0)
        left = np.maximum(bound**2 - used, (_LEAST_ALLOWANCE * bound) ** 2) / max(len(self.acting), 1)
        kicks = np.moveaxis(closed @ self._plants.disturbance[0], 2, 0)
        needed = np.abs(self.in_time(kicks).cumsum(axis=1)).max(axis=(1, 2))
        return np.sqrt(left) / np.maximum(sensor_noise(self.fit.model), _LEAST_NOISE / (needed + TINY))[:, None]

    def noise(self, j: int, forward: Array) -> float:
        """Return the noise that `forward` lets into an input, over what is allowed."""
        power = np.abs((self._to_inputs * forward[:, None]).sum(axis=2)) ** 2
        return float((np.sqrt(power.mean(axis=0)) / self._most_gain[j]).max())

    def cost(self, j: int, forward: Array) -> float:
        """Return the mean of the `ratios`, once `forward` is turned down to the noise bound."""
        return float(self.ratios(j, forward / max(self.noise(j, forward), 1.0), _RANKED).mean())

    def share(self, j: int, forward: Array) -> float:
        """Return the share of `forward` that does best within the noise bound and harms no plant, or else 0."""
        if not exciting(self.fit.model, self.fit.model.plant.signals.disturbances[j]):
            return 0.0
        best, least = 0.0, _WORTH
        for share in _SHARES / max(self.noise(j, forward), 1.0):
            ratios = self.ratios(j, share * forward)
            if ratios.max() <= 1 and ratios.mean() < least:
                best, least = float(share), ratios.mean()
            elif best:  # The error is convex in the share.
                break
        return best


def findings(fit: SensorsFit, law: ControlLaw, bounds: Bounds) -> list[Finding]:
    """Return a note on what the feedforward of `law` earns, for each disturbance that acts."""
    if not law.disturbances or not law.tracked:
        return []
    steps, found = Steps(fit, law, bounds), []
    forward = steps.forward(law)
    for j in steps.acting:
        ratios, name = steps.ratios(j, forward[j]), law.disturbances[j]
        text = (
            f"Feedforward leaves {ratios[0]:.0%} of the summed error after a step in {name!r}, and at most "
            f"{ratios.max():.0%} on the plants that fit."
            if forward[j].any()
            else f"{name!r} is not fed forward, as that would not help on every plant that fits: its path is too "
            "uncertain or too quick, its reading too noisy, or the feedback already sees it in time."
        )
        found.append(Finding.of("feedforward", text))
    return found
