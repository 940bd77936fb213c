"""Plan the experiment: how long it must be, and what input to apply."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from cascadekit.errors import ArgumentError
from cascadekit.identification.sensors.tasks import SAMPLES_PER_PARAMETER
from cascadekit.model.interconnection import Interconnection, check_plant
from cascadekit.model.stage import Stage
from cascadekit.numerics.arrays import Array, generator, positive_count, real_matrix

# So many sequences are compared, by Hankel matrices of at most so many block rows.
_CANDIDATES, _MOST_ORDER = 20, 20
# With this many jumps, any random sequence is well conditioned.
_AMPLE_JUMPS = 10_000
# Where a stage's order is left to the data, the plan allows for so many states behind each sensor.
_USUAL_ORDER = 3


def samples_needed(plant: Interconnection, offset: bool = False, *, monolithic: bool = False) -> int:
    """Return the least number of transitions T that can identify `plant`; a log has T + 1 rows.

    Stage by stage, this is the most that any unknown stage has of states and signals that drive it
    (eq:lower-bound-data-savings-n-forwarding). For `Monolithic` it is all states and inputs together
    (eq:lower-bound-data-savings-n-augmented). An unknown `offset` costs one more. It suffices for exact data;
    noisy data need several times as many.

    A plant with sensors needs more, as its fit has a noise model and tries several orders. The count then allows for
    each stage's `order` and `delay`, or else for three states a sensor and no dead time. With noise, the log should
    also span ten times the slowest response.

    >>> from cascadekit import Interconnection, Subsystem
    >>> chain = Interconnection.series([Subsystem(name, 4) for name in "abcde"], inputs=4)
    >>> samples_needed(chain), samples_needed(chain, monolithic=True)
    (8, 24)
    """
    if check_plant(plant).known:
        return 0
    unknown = (plant.merged() if monolithic else plant).unknown_stages
    if not plant.whole_state:
        return max(_samples_for_sensors(stage, plant.dt) for stage in unknown)
    return max(len(stage.columns) for stage in unknown) + bool(offset)


def _order(stage: Stage) -> int:
    """Return the number of states that a stage has, or that is allowed for."""
    part = stage.subsystem
    return stage.size if part.known or part.outputs is None else part.order or _USUAL_ORDER * stage.size


def _samples_for_sensors(stage: Stage, dt: float | None) -> int:
    """Return the samples for one sensor's equation: those that only start it, and some for each coefficient."""
    order, delay = _order(stage), math.ceil((stage.subsystem.delay or 0) / (dt or 1.0))
    # There is a polynomial for each signal and one for the noise; then a constant, and two numbers for a drift.
    coefficients = order * (len(stage.columns) + 1) + 3
    return 2 * (delay + 2 * order + 2) + SAMPLES_PER_PARAMETER * coefficients


def excitation(
    plant: Interconnection, samples: int, limits: ArrayLike = (-1.0, 1.0), *, hold: int = 1, seed: int = 0
) -> Array:
    """Return an m × `samples` input within `limits` that excites `plant`.

    Every `hold` samples each input jumps to a random level in the outer half of its range. That carries
    nearly the power of a binary sequence, without its risk of lockstep in a short record. Of several such
    sequences, the one whose Hankel matrix is best conditioned is returned.

    Args:
        limits: (lower, upper), or one such pair for each input.
        hold: choose about a fifth of the slowest time constant in samples, so that slow stages respond.
        seed: another seed gives another sequence.
    """
    width, needed = len(check_plant(plant).inputs), samples_needed(plant)
    samples, hold = positive_count(samples, "samples"), positive_count(hold, "hold")
    bounds = real_matrix(limits, "limits")
    if bounds.shape not in ((1, 2), (width, 2)) or (bounds[:, 0] >= bounds[:, 1]).any():
        raise ArgumentError(f"limits is {limits!r}. Give (lower, upper) with lower below upper, or {width} such pairs.")
    jumps = -(-samples // hold)
    if samples < needed or jumps <= width:
        raise ArgumentError(
            f"{samples} samples held for {hold} each are too few to excite this plant. "
            f"Ask for at least {max(needed, width * hold + 1)}."
        )
    rng = generator(seed)
    shape = (_CANDIDATES if jumps < _AMPLE_JUMPS else 1, width, jumps)
    candidates = rng.choice([-1.0, 1.0], shape) * rng.uniform(0.5, 1.0, shape)
    size = sum(_order(stage) for stage in plant.stages if not stage.internal)
    order = max(1, min(size + 1, (jumps + 1) // (width + 1), _MOST_ORDER))
    levels = max(candidates, key=lambda candidate: _persistence(candidate, order))
    return bounds[:, :1] + (np.repeat(levels, hold, axis=1)[:, :samples] + 1) / 2 * np.diff(bounds)


def _persistence(levels: Array, order: int) -> float:
    """Return the least singular value of the centred Hankel matrix with `order` block rows."""
    windows = np.lib.stride_tricks.sliding_window_view(levels, order, axis=1)
    hankel = windows.transpose(0, 2, 1).reshape(len(levels) * order, -1)
    return float(np.linalg.svd(hankel - hankel.mean(axis=1, keepdims=True), compute_uv=False)[-1])
