"""The design problem in units in which every signal has size 1, and the defaults that tune it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cascadekit.errors import DataError
from cascadekit.identification.nominal import NominalPlant
from cascadekit.model.interconnection import Interconnection
from cascadekit.model.stage import Stage
from cascadekit.numerics.arrays import Array, moduli, spectral_radius
from cascadekit.numerics.gramian import gramian_root

# By default, a state that no sensor measures weighs this much against one that is measured.
_HIDDEN_WEIGHT = 1e-3
# By default every pole is brought inside the unit circle by this share of the slowest stage's rate of change, within
# these bounds, so that a slow plant is not forced to be fast.
_MARGIN_PER_RATE, _USUAL_MARGINS = 0.25, (1e-4, 0.04)
# The last resort asks for no more margin than this.
_LEAST_MARGIN = 1e-6
# A radius may give way by this fraction of its margin, to one of so many candidates.
_SLACK, _RADII = 0.25, 9
# A stage's unit is at most this many times what drives it.
_MOST_IMBALANCE = 100
# Units stay between this and its inverse, so that their squares and ratios are finite.
_LEAST_UNIT = 1e-100
# Factors on the usual stability margin and state weight, and what a note calls them. Against noise, a firmer loop
# often leaves more room; against a mode that is nearly uncontrollable, a milder one.
_USUAL, _FIRMER, _MILDER = (1.0, 1.0, ""), (2.0, 30.0, "firmer"), (0.125, 1.0, "milder")


@dataclass(frozen=True, eq=False)
class Problem:
    """Find K such that A + B K has all its poles within `radius`, at low cost Σ xᵀQx + uᵀRu.

    Each signal of [x; u] is divided by its entry of `scale`, so the user's units have dropped out.
    `weighted` says that Q and R are the user's own, so that they should act on every mode. `fallback` says how
    this problem differs from the usual one, if it stands in for that.
    """

    fit: NominalPlant
    scale: Array
    A: Array
    B: Array
    Q: Array
    R: Array
    radius: float
    weighted: bool = False
    fallback: str = ""

    @property
    def plant(self) -> Interconnection:
        """The structure, with the place of each stage in x."""
        return self.fit.plant

    def logged(self, columns: list[int]) -> bool:
        """Return whether there are data for these places in [x; u]."""
        return self.fit.log is not None and self.fit.log.holds(columns)

    def series(self, columns: list[int], after: bool = False) -> Array:
        """Return X₋ and U₋, or X₊, of these signals in the problem's units. Centring removes any offset.

        X₊ is less the fitted effect of the measured disturbances.
        """
        log = self.fit.log
        if log is None or not log.holds(columns):
            raise DataError("These signals were not logged. Ask `logged` first.")
        rows = log.after(columns) if after else log.before(columns)
        if after and (measured := self.plant.signals.disturbances):
            rows = rows - self.fit.whole[np.ix_(columns, measured)] @ log.before(measured)
        rows = rows / self.scale[columns, None]
        return rows - rows.mean(axis=1, keepdims=True) if self.fit.offset else rows

    def unscaled(self) -> Problem:
        """Return the same problem in the user's units."""
        states, inputs = self.scale[self.plant.signals.states], self.scale[self.plant.signals.inputs]
        a, b = scaled(self.fit.whole, np.ones_like(self.scale), self.plant)
        q, r = self.Q / states / states[:, None], self.R / inputs / inputs[:, None]
        return replace(self, scale=np.ones_like(self.scale), A=a, B=b, Q=q, R=r)

    def in_user_units(self, gain: Array) -> Array:
        """Return the gain that acts on the signals as they were logged."""
        return self.scale[self.plant.signals.inputs, None] * gain / self.scale[self.plant.signals.states]


@dataclass(frozen=True)
class GainTerm:
    """One stage's term gain · (modes · x_i − transform · x_upstream) of the input, in the problem's units."""

    gain: Array
    modes: Array
    transform: Array
    status: str
    alpha: float | None = None

    @property
    def feedback(self) -> Array:
        """The same term as a gain on the states up to and including the stage's own."""
        return self.gain @ np.concatenate([-self.transform, self.modes], axis=1)

    @classmethod
    def of_joint(cls, stage: Stage, gain: Array) -> GainTerm:
        """Return the stage's columns of a gain that was found for the whole plant at once."""
        untransformed = np.eye(stage.size), np.zeros((stage.size, stage.rows.start))
        return cls(gain[:, stage.rows], *untransformed, "part of a joint gain")

    @classmethod
    def none(cls, stage: Stage, problem: Problem) -> GainTerm:
        """Return the term of a stage that needs no feedback."""
        gain = np.zeros((problem.B.shape[1], 0))
        return cls(gain, np.zeros((0, stage.size)), np.zeros((0, stage.rows.start)), "no mode needs moving")


def total_gain(terms: Sequence[GainTerm]) -> Array:
    """Return the K of u = Σ Nᵢ ζᵢ = K x (eq:control-n-cascade)."""
    gain = np.zeros((len(terms[0].gain), sum(term.modes.shape[1] for term in terms)))
    for term in terms:
        if term.gain.size:
            feedback = term.feedback
            gain[:, : feedback.shape[1]] += feedback
    return gain


def scaled(whole: Array, scale: Array, plant: Interconnection | None = None) -> tuple[Array, Array]:
    """Return A and B from [A B], or from a stack of them, with each signal divided by its scale.

    Given the `plant`, B is that of its commanded inputs alone.
    """
    size = whole.shape[-2]
    whole = whole * (scale / scale[:size, None])
    return whole[..., :size], whole[..., size : size + len(plant.inputs) if plant else None]


def signal_sizes(fit: NominalPlant) -> Array:
    """Return the size of each signal: its standard deviation in the log, or for a known stage that of its response."""
    _, deviation = fit.statistics
    scale = np.where(deviation > 0, deviation, 1.0)
    for stage, stage_fit in zip(fit.plant.stages, fit.stages, strict=True):
        if stage_fit.estimator == "known" and stage.hears:
            a, coupling = np.hsplit(stage_fit.dynamics, [stage.size])
            scale[stage.rows] = _response(a, coupling * scale[stage.columns[stage.size :]])
    return scale


def _response(a: Array, b: Array) -> Array:
    """Return how large each state gets in 16 steps of white input, leaving exponential growth aside."""
    peak = float(np.abs(b).max()) or 1.0
    root = gramian_root(a / max(1.0, spectral_radius(a)), b / peak, max(4, len(a).bit_length()))
    sizes = np.linalg.norm(root, axis=0)
    return np.clip(peak * np.where(sizes > 0, sizes, 1.0), _LEAST_UNIT, 1 / _LEAST_UNIT)


def problems(
    fit: NominalPlant, decay: float | None, weights: tuple[Array, Array] | None, usual: float
) -> Iterator[Problem]:
    """Yield the problem to solve, and then others for when its gain fails or is fragile.

    Without `weights`, a state costs `usual` times what an input of the same size does.
    """
    sizes = signal_sizes(fit)
    rate, scale = _slowest_rate(fit.plant, *scaled(fit.whole, sizes)), _balanced(fit, sizes)
    a, b = scaled(fit.whole, scale, fit.plant)
    size, limit = len(a), 1.0 if decay is None else decay
    poles = np.concatenate([moduli(a[stage.rows, stage.rows]) for stage in fit.plant.stages])
    tightest = _clear_radius(limit * (1 - _LEAST_MARGIN), _LEAST_MARGIN, poles)
    if weights is not None:
        q, r = (
            weight * s * s[:, None]
            for weight, s in zip(weights, np.split(scale, [size, size + b.shape[1]]), strict=False)
        )
        yield Problem(fit, scale, a, b, q, r, 1.0 if decay is None else tightest, weighted=True)
        yield Problem(fit, scale, a, b, q, r, tightest, fallback="milder")
        return
    q, r = (
        usual * np.diag(np.where(_hidden(fit.plant), _HIDDEN_WEIGHT, 1) * (scale / sizes)[:size] ** 2),
        np.eye(b.shape[1]),
    )
    usual_margin = float(np.clip(_MARGIN_PER_RATE * rate, *_USUAL_MARGINS))
    for on_margin, on_weight, fallback in (_USUAL, _FIRMER, _MILDER) if fit.noisy else (_USUAL, _MILDER):
        margin = on_margin * usual_margin
        radius = _clear_radius(min(1 - margin, limit * (1 - _SLACK * margin)), _SLACK * margin, poles)
        yield Problem(fit, scale, a, b, on_weight * q, r, radius, fallback=fallback)
    yield Problem(fit, scale, a, b, q, r, tightest, fallback="milder")


def _balanced(fit: NominalPlant, sizes: Array) -> Array:
    """Return the units to compute in: `sizes`, but smaller for a stage that dwarfs all that drives it.

    An unstable stage can grow by many orders of magnitude in a log, and its coupling would then look like 0.
    """
    scale = sizes.copy()
    for stage, stage_fit in zip(fit.plant.stages, fit.stages, strict=True):
        drive = np.abs(stage_fit.dynamics[:, stage.size :]) @ scale[stage.columns[stage.size :]]
        ratio = _MOST_IMBALANCE * (drive / sizes[stage.rows]).max()
        if 0 < ratio < 1:
            scale[stage.rows] *= max(ratio, _LEAST_UNIT)
    return scale


def _slowest_rate(plant: Interconnection, a: Array, b: Array) -> float:
    """Return the fraction of their own size by which the states of the slowest stage change in one sample."""
    change = ((a - np.eye(len(a))) ** 2).sum(axis=1) + (b**2).sum(axis=1)
    starts, shown = [stage.rows.start for stage in plant.stages], 1.0 * ~_hidden(plant)
    return float(np.sqrt((np.add.reduceat(change * shown, starts) / np.add.reduceat(shown, starts)).min()))


def _hidden(plant: Interconnection) -> Array:
    """Return, for each state, whether it is a physical one that no sensor measures."""
    return np.array([plant.signals.roles[place] == "hidden" for place in plant.signals.states])


def _clear_radius(radius: float, slack: float, poles: Array) -> float:
    """Return a radius at most `slack` below `radius` that keeps clear of `poles`, the open loop's moduli.

    Modes outside it are moved to inside it, so the gap keeps each Sylvester equation well posed.
    """
    candidates = radius * (1 - slack * np.linspace(0, 1, _RADII))
    clearance = np.minimum(np.abs(candidates[:, None] - poles).min(axis=1), radius * slack / 2)
    return float(candidates[clearance.argmax()])
