"""An ellipsoid for each row of a stage's matrix, which holds every row that could have produced the data.

On the logged regressor d and successor y, a row f = centre + η Vᵀ has the residual

    y(k) − centre · d(k) = η · Vᵀ d(k) + v(k+1) − a v(k) + s(k),    |v| ≤ ε,    |s(k)| ≤ b(k) + τ(k) ‖η‖.

v is the measurement noise of the row's own state, and a is that state's entry of the centre. The slack s holds all
else: b covers process noise, rounding and the other signals' noise through the centre, and τ the noise through η.

For rounding, each sample is allowed 4 (p + 4) machine epsilons of |f|·|d(k)| + |y(k)| for p regressors, and underflow.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cascadekit.numerics.arrays import EPS, Array

SAFETY = 1 + 1e-6  # Covers the relative rounding error in sums of positive terms, such as norms.
# Below this size a number loses digits to underflow, so its rounding error is that of a number of this size.
_UNDERFLOW = np.finfo(float).tiny / EPS
# The residual uses up noise that then cannot hide an error in the row. Only this share of its energy is counted,
# so that a bound which is a little too small does not shrink the set to a point.
RESIDUAL_SHARE = 0.9
# Instruments further than this from inverting the regressor show that it lacks rank.
_MOST_DEFECT = 0.5


class StageLog(NamedTuple):
    """One stage's log: the p × T regressor, which starts with the n own states, and their n × T successors.

    `linked` says of each transition whether it starts where the one before it ended.
    """

    before: Array
    after: Array
    linked: Array

    @property
    def starts(self) -> Array:
        """The sample at which each transition starts, counted across records. It ends at the next one."""
        return np.arange(len(self.linked)) + np.cumsum(~self.linked) - 1

    def take(self, kept: Array) -> StageLog:
        """Return the transitions at these increasing indices."""
        linked = self.linked[kept] & (np.diff(kept, prepend=-2) == 1)
        return StageLog(self.before[:, kept], self.after[:, kept], linked)

    def rounding(self, matrix: Array, successors: bool = True) -> Array:
        """Return the n × T bound on the rounding error in y − matrix · d, or in the product alone."""
        size = np.abs(matrix) @ (np.abs(self.before) + _UNDERFLOW)
        return allowance(len(self.before)) * (size + np.abs(self.after) + _UNDERFLOW if successors else size)


class StageBounds(NamedTuple):
    """Bounds on the measurement noise in each row of the regressor, and on each state's process noise."""

    measurement: Array
    process: Array

    @property
    def own(self) -> Array:
        """ε: the measurement noise of the stage's own states."""
        return self.measurement[: len(self.process)]

    def scaled(self, factor: float) -> StageBounds:
        """Return both bounds times `factor`."""
        return StageBounds(factor * self.measurement, factor * self.process)

    def slack(self, matrix: Array) -> Array:
        """Return b without rounding: for each row, the process noise and the other signals' noise through it."""
        return (np.abs(matrix) * (1 - np.eye(*matrix.shape))) @ self.measurement + self.process

    def one_step(self, matrix: Array) -> Array:
        """Return the most that all the noise adds to one residual of each row of `matrix`."""
        return np.abs(matrix) @ self.measurement + self.own + self.process

    def leverage(self, axes: Array) -> Array:
        """Return τ without rounding: √(εᵀ |V Vᵀ| ε) for each V of `axes`, at least ‖Vᵀ v‖ for all |v| ≤ ε."""
        scaled = axes * self.measurement[:, None]
        return np.sqrt(np.abs(scaled @ scaled.mT).sum(axis=(1, 2)))


class NoiseScales(NamedTuple):
    """The units in which a row's noise is summed: ‖ξ‖² = Σ (v / sensor)² + Σ (s / slack)².

    Their inverse squares are the multipliers of the S-procedure. `sensor` has an entry for each sample and `slack`
    for each transition. Each residual is divided by its entry of `unit`, which keeps every product in range.
    """

    sensor: Array
    slack: Array
    unit: Array

    def effects(self, starts: Array, diagonal: Array, instruments: Array) -> Array:
        """Return the H with Zᵀ (noise in the residuals / unit) = Hᵀ ξ for each row: samples, then transitions."""
        own = np.zeros((*self.sensor.shape, instruments.shape[2]))
        own[:, starts + 1] = (self.sensor[:, starts + 1] / self.unit)[..., None] * instruments
        own[:, starts] -= (diagonal[:, None] * self.sensor[:, starts] / self.unit)[..., None] * instruments
        return np.concatenate([own, (self.slack / self.unit)[..., None] * instruments], axis=1)


@dataclass(frozen=True, eq=False)
class RowEllipsoids:
    """Each true row is f_j = centre_j + η · axes_jᵀ, with ‖η‖ ≤ radius_j.

    This holds for any positive `scales` and any `instruments` Z, whose quality is measured here and not trusted.
    With the regressor Q = Dᵀ V and the residual e, good ones have Zᵀ [Q e] ≈ diag(1, …, 1, m) and ‖H‖ ≈ 1. Then

        ‖η‖² + m² ≤ ‖ξ‖² ≤ c₀ + 2 c₁ ‖η‖ + c₂ ‖η‖².

    For n rows, p signals of which q have free entries, and T transitions, `axes` is n × p × q and `instruments`
    is n × T × (q + 1).
    """

    log: StageLog
    centre: Array
    axes: Array
    scales: NoiseScales
    instruments: Array

    @property
    def full_rank(self) -> bool:
        """Whether the data provably determine the rows, were there no noise."""
        silence = StageBounds(np.zeros(len(self.log.before)), np.zeros(len(self.centre)))
        return bool(np.isfinite(self.radii(silence, 0.0)).all())

    def radii(self, noise: StageBounds, share: float = RESIDUAL_SHARE) -> Array:
        """Return each row's radius, counting `share` of m². It is inf where the noise could hide the excitation."""
        constant, linear, square = self._budget(noise)
        spare, room = np.maximum(constant - share * self._quality.misfit**2, 0), 1 - square
        return np.where(room > 0, SAFETY * (linear + np.sqrt(linear**2 + np.abs(room) * spare)) / room, np.inf)

    def empty(self, noise: StageBounds) -> Array:
        """Return for each row whether no η meets the inequality, which proves that the noise exceeds its bound."""
        constant, linear, square = self._budget(noise)
        return (square < 1) & (self._quality.misfit**2 > SAFETY * (constant + linear**2 / (1 - square)))

    def _budget(self, noise: StageBounds) -> Array:
        """Return c₀, c₁ and c₂ of each row, enlarged by all that the instruments lack."""
        sensor, slack, _ = self.scales
        own = (noise.own[:, None] / np.where(noise.own[:, None] > 0, sensor, 1.0)) ** 2
        fixed = (noise.slack(self.centre)[:, None] + self._rounding[0]) / slack
        growing = (noise.leverage(self.axes)[:, None] + self._rounding[1]) / slack
        terms = np.array([fixed**2, fixed * growing, growing**2]).sum(axis=2)
        terms[0] += own.sum(axis=1)
        _, norm, skew, defect = self._quality
        stretch = SAFETY * (norm + skew / np.sqrt(terms[0])) / (1 - defect)
        return np.where(defect < _MOST_DEFECT, stretch**2 * terms, np.inf)

    @cached_property
    def _rounding(self) -> tuple[Array, Array]:
        """The parts of b and of τ that rounding accounts for."""
        return self.log.rounding(self.centre), self.log.rounding(np.linalg.norm(self.axes, axis=2), successors=False)

    @cached_property
    def _quality(self) -> _Quality:
        z, diagonal, starts = self.instruments, self.centre.diagonal(), self.log.starts
        data = equations(self.log, self.centre, self.axes, self.scales.unit)
        gamma, free = allowance(2 * len(starts)), self.axes.shape[2]
        product = z.mT @ data
        misfit = product[:, free, free]
        target = np.eye(free + 1) * np.where(np.arange(free + 1) < free, 1.0, misfit[:, None])[:, None]
        error = np.abs(product - target) + gamma * np.abs(z).mT @ np.abs(data)
        effects = self.scales.effects(starts, diagonal, z)
        blur = allowance(2) * np.linalg.norm(self.scales.effects(starts, -np.abs(diagonal), np.abs(z)), axis=(1, 2))
        gram = np.nan_to_num(effects.mT @ effects, nan=0.0, posinf=0.0, neginf=0.0)
        summing = allowance(effects.shape[1]) * (effects**2).sum(axis=(1, 2))
        norm = np.sqrt(np.linalg.eigvalsh(gram)[:, -1] + summing) + blur
        skew, defect = np.linalg.norm(error[..., free], axis=1), np.linalg.norm(error[..., :free], axis=(1, 2))
        return _Quality(np.abs(misfit), norm, skew, defect)


class _Quality(NamedTuple):
    """For each row: m, a bound on ‖H‖, and bounds on how far Zᵀ e and Zᵀ Q are from what they should be."""

    misfit: Array
    norm: Array
    skew: Array
    defect: Array


def allowance(terms: int) -> float:
    """Return γ for a sum of so many products: rounding where the data were made and stored, and here."""
    return 4 * (terms + 4) * EPS


def equations(log: StageLog, centre: Array, axes: Array, unit: Array) -> Array:
    """Return [Q e] of each row, with each transition divided by its unit: n × T × (q + 1)."""
    residual = (log.after - centre @ log.before) / unit
    return np.concatenate([(log.before.T / unit[..., None]) @ axes, residual[..., None]], axis=2)
