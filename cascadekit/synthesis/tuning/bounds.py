"""What a tuned loop must keep to, whatever the form of its controller."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cascadekit.design.loop_response import LoopResponse
from cascadekit.errors import ArgumentError
from cascadekit.identification.sensors.fit import SensorsFit
from cascadekit.model.plants import Plants
from cascadekit.numerics.arrays import Array

# An operating point at a limit would allow no step at all, so an input has at least this share of its range to move in.
_LEAST_HEADROOM = 0.1
# A bump is a small part of what an input can do. Without limits, its range is taken as so many bumps, and its headroom
# as so many ranges, which no step uses up.
_BUMPS = 4.0
# A search must tell bad from worse: a peak counts as at most this, and a tenth of unstable plants doubles a violation.
_WORST_PEAK, _UNSTABLE = 50.0, 10.0
# Exceeding a bound by a factor f costs as much as errors f to this power times larger, which no gain in speed repays.
PENALTY = 12.0
# A set-point step may overshoot by this share at no cost, as a loop with a damping ratio of 0.63 does.
FREE_OVERSHOOT = 0.08
# A search judges each controller on so many plants, or on fewer where three or more inputs make that slow.
PLANTS, FEW_PLANTS = 80, 20


@dataclass(frozen=True, eq=False)
class Bounds:
    """The largest sensitivity `peak`, and the largest `noise` in an input as a share of its `span`.

    `span` is each input's range: that of its `limits` where both are finite, or else that of the log, which is
    widened for a bump test. `headroom` is the share of it by which the input can move either way from the operating
    point.
    """

    peak: float
    noise: float
    limits: Array | None
    span: Array
    headroom: Array

    @classmethod
    def of(cls, fit: SensorsFit, limits: Array | None, peak: float, noise: float) -> Bounds:
        """Return the bounds about the fit's equilibrium."""
        ranges, held = fit.input_ranges, fit.equilibrium.input
        if limits is not None:
            ranges = np.where(np.isfinite(limits).all(axis=1, keepdims=True), limits, ranges)
        lower, upper = ranges.T
        if not np.isfinite(span := upper - lower).all():
            raise ArgumentError(
                f"No log shows the range of {fit.plant.inputs[span.argmax()]!r}. Give it finite limits."
            )
        headroom = np.maximum(np.minimum(held - lower, upper - held) / span, _LEAST_HEADROOM)
        if fit.model.bumped:
            given = np.zeros(len(span), bool) if limits is None else np.isfinite(limits).any(axis=1)
            stepped = np.array([fit.bands.get(name) == np.pi for name in fit.plant.inputs])
            span[stepped & ~given] *= _BUMPS
            headroom[~given] = _BUMPS
        return cls(peak, noise, limits, span, headroom)

    def plants(self, fit: SensorsFit) -> Plants:
        """Return the plants on which a search must keep the bounds."""
        return fit.plants(PLANTS if len(self.span) < 3 else FEW_PLANTS)

    def violation(self, response: LoopResponse) -> float:
        """Return the largest factor by which a loop exceeds a bound. It is finite, and 1 or less where all are kept."""
        peak, lost = min(response.peak, _WORST_PEAK) / self.peak, response.unstable / len(response.stable)
        return max(peak, response.noise / self.noise, 1.0 if lost else 0.0) * (1 + _UNSTABLE * lost)
