"""What the noise of a record did to each step of forwarding, given the true plant."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from cascadekit.analysis.sylvester_error import error_bound, solution_error
from cascadekit.design.parts import StageRecord
from cascadekit.errors import SolveError
from cascadekit.model.stage import Stage
from cascadekit.numerics.arrays import TINY, Array, ReadOnlyArrays
from cascadekit.numerics.regression import column_norms, triangle

_RANK = 1e-12  # With each signal of unit size, a direction this weak is rounding error.
_SAME_GAIN = 1e-8  # A sum that is formed again, in other units, differs by less than this share of its terms.


@dataclass(frozen=True, eq=False, repr=False)
class StageNoise(ReadOnlyArrays):
    """The noise analysis of one stage. A quantity that the stage does not have is None.

    Where the design moved only some modes, all but `R` concern those modes.

    Attributes:
        R: the encapsulated noise Rᵢ, with X̄ᵢ₊ = Aᵢ X̄ᵢ₋ + Bᵢ (what drives it) − Rᵢ. It needs a log of those.
        R_zeta: the same for ζᵢ. It needs a log of every stage up to this one.
        alpha: the α that a RobustLMI attained on the data. A gain that was edited since has none.
        alpha_needed: the least α for which R_zeta meets the signal-to-noise condition.
        transform_error: ΔΥ = Υ − Υ̂, on the upstream states like the design's `transform`. Υ solves the
            Sylvester equation of the true plant under the design's upstream gains.
        G, transform_bound: the Ĝ of least norm that gives Υ̂, and the bound on ‖ΔΥ‖_F that follows. A known
            stage has neither.
    """

    name: str
    R: Array | None = None
    R_zeta: Array | None = None
    alpha: float | None = None
    alpha_needed: float | None = None
    transform_error: Array | None = None
    G: Array | None = None
    transform_bound: float | None = None

    @property
    def snr_holds(self) -> bool | None:
        """Whether the signal-to-noise condition holds, which proves this stage's block of 𝒜 stable."""
        return None if self.alpha is None or self.alpha_needed is None else self.alpha_needed <= self.alpha

    def __repr__(self) -> str:
        return f"StageNoise({self.name!r}, snr_holds={self.snr_holds})"


@dataclass(frozen=True, eq=False)
class Experiment:
    """The true plant `whole` = [A B], and its record: `before` is [X̄₋; U₋] and `after` is X̄₊.

    A signal that is not `logged` has a row of zeros.
    """

    whole: Array
    before: Array
    after: Array
    logged: Array

    def noise(self, stage: Stage) -> Array | None:
        """Return Rᵢ = Fᵢ D̄ᵢ − X̄ᵢ₊, which is eq:cascade-noise-R without the noise sequences themselves."""
        dynamics = self.whole[stage.rows]
        if not self.logged[stage.columns].all() or dynamics[:, ~self.logged].any():
            return None
        return dynamics @ self.before - self.after[stage.rows]


@dataclass(frozen=True, eq=False)
class StageAnalysis:
    """One step of forwarding on the true plant: ζ = to_zeta · x, and u = upstream_gain · x + v.

    `earlier` holds the stages before this one.
    """

    experiment: Experiment
    stage: Stage
    record: StageRecord
    earlier: tuple[tuple[Stage, StageRecord], ...]

    def analysed(self, forwarded: bool) -> StageNoise:
        """Return all that can be said of this stage. Unless it was `forwarded`, that is only Rᵢ."""
        name, noise = self.stage.name, self.experiment.noise(self.stage)
        if not forwarded or not len(self.record.modes):
            return StageNoise(name, noise)
        zeta_noise = alpha = needed = None
        if self.experiment.logged[: self.stage.rows.stop].all():
            zeta_noise, alpha = self.zeta_noise(), self.record.alpha
            needed = alpha_needed(zeta_noise, self.to_zeta @ self.experiment.after)
        try:
            transform = self.transform_analysis() if self.earlier else (None, None, None)
        except SolveError:
            transform = None, None, None
        return StageNoise(name, noise, zeta_noise, alpha, needed, *transform)

    @property
    def to_zeta(self) -> Array:
        """[−Υ̂, W, 0], where W holds the modes that were moved."""
        return _on_all_states(self.record, len(self.experiment.after))

    @property
    def upstream_gain(self) -> Array:
        """Σ Nⱼ ζⱼ over the earlier stages, as a gain on x (eq:control-j-cascade)."""
        size, columns = self.experiment.whole.shape
        terms = (record.gain @ _on_all_states(record, size) for _, record in self.earlier)
        return sum(terms, np.zeros((columns - size, size)))

    @property
    def signals(self) -> Array:
        """[I; K], which gives [x; u] from the upstream states when v = 0."""
        return np.vstack([np.eye(len(self.experiment.after)), self.upstream_gain])[:, : self.stage.rows.start]

    @property
    def dynamics(self) -> Array:
        """S = W Aᵢ W⁺, the true dynamics of the moved modes; Aᵢ itself where all were moved."""
        modes = self.record.modes
        return modes @ self.experiment.whole[self.stage.rows, self.stage.rows] @ np.linalg.pinv(modes, rcond=0)

    def zeta_noise(self) -> Array:
        """Return R_ζ = S Ẑ₋ + B_ζ V₋ − Ẑ₊ (eq:zeta-hat-dynamics), where B_ζ is −Υ̂B₁ for the paper's plant."""
        experiment, to_zeta = self.experiment, self.to_zeta
        states, inputs = np.vsplit(experiment.before, [len(experiment.after)])
        entry = to_zeta @ experiment.whole[:, len(states) :]
        v = inputs - self.upstream_gain @ states
        return self.dynamics @ (to_zeta @ states) + entry @ v - to_zeta @ experiment.after

    def transform_analysis(self) -> tuple[Array, Array | None, float | None]:
        """Return ΔΥ, Ĝ and the bound ‖Ĝ‖_F (‖Rᵢ‖ + ‖X̄ᵢ₋‖ ‖ΔA_cl‖) / σ_min (lemma:errorBound-cascade).

        The lemma needs a Ĝ that gives Υ̂ exactly. Whatever part of ΔΥ its error equation leaves unexplained is
        added, so that the bound stays true; for the paper's two stages that is rounding error.
        """
        experiment, stage, modes, s = self.experiment, self.stage, self.record.modes, self.dynamics
        transform, drivers = self.record.transform, stage.columns[stage.size :]
        closed = experiment.whole @ self.signals
        loop, coupling = closed[: stage.rows.start], modes @ closed[stage.rows]
        error = transform_error(s, loop, coupling, transform)
        if self.record.estimator == "known":
            return error, None, None
        before, after = modes @ experiment.before[stage.rows], modes @ experiment.after[stage.rows]
        noise = s @ before + modes @ experiment.whole[stage.rows, drivers] @ experiment.before[drivers] - after
        fitted, mismatch = self.fitted_loop()
        g = _least_norm(
            np.vstack([before, experiment.before[drivers], after]),
            np.vstack([transform, self.signals[drivers], transform @ fitted]),
        )
        unexplained = error - solution_error(loop, s, g, noise, before, fitted - loop)
        bound = error_bound(loop, s, g, noise, before, mismatch * np.eye(len(loop)))
        return error, g, bound + float(np.linalg.norm(unexplained))

    def fitted_loop(self) -> tuple[Array, float]:
        """Return the upstream closed loop as the data show it, and a bound on its error ‖ΔA_cl‖₂.

        Stage j has the rows X̄ⱼ₊Gⱼ, with Gⱼ = D̄ⱼ⁺ [I; K], which are off by at most ‖Rⱼ‖ ‖Gⱼ‖
        (remark:N1-noise-cs). A known stage has the rows that were declared.
        """
        experiment, signals, rows, errors = self.experiment, self.signals, [], []
        for stage, record in self.earlier:
            noise = experiment.noise(stage)
            if record.estimator == "known" or noise is None:
                rows.append(record.dynamics @ signals[stage.columns])
                errors.append(np.linalg.norm(rows[-1] - experiment.whole[stage.rows] @ signals, 2))
            else:
                g = _least_norm(experiment.before[stage.columns], signals[stage.columns])
                rows.append(experiment.after[stage.rows] @ g)
                errors.append(np.linalg.norm(noise, 2) * np.linalg.norm(g, 2))
        return np.vstack(rows), math.hypot(*errors)


def alpha_needed(noise: Array, after: Array) -> float:
    """Return the least α with R Rᵀ ⪯ α² / (2 (2 + α)) · Z₊Z₊ᵀ (eq:SNR-condtion-x1, eq:SNR-condtion-zeta).

    With γ the least number such that R Rᵀ ⪯ γ Z₊Z₊ᵀ, it is γ + √(γ² + 4γ); inf where Z₊ lacks rank.
    """
    root = triangle(after.T)
    if len(root) < len(after) or not (np.abs(root.diagonal()) > _RANK * column_norms(root)).all():
        return math.inf
    ratio = float(np.linalg.norm(linalg.solve_triangular(root, noise, trans="T"), 2))
    return ratio * (ratio + math.hypot(ratio, 2))


def transform_error(dynamics: Array, loop: Array, coupling: Array, transform: Array) -> Array:
    """Return ΔΥ = Υ − Υ̂, where Υ A_cl − S Υ = coupling (eq:sylvester_cascade).

    It solves S ΔΥ − ΔΥ A_cl = −(the defect of Υ̂), which is the error equation with Ĝ = I.
    """
    defect = coupling + dynamics @ transform - transform @ loop
    return solution_error(loop, dynamics, np.eye(len(loop)), defect, np.zeros(defect.shape))


def gain_is_recorded(gain: Array, records: Sequence[StageRecord]) -> bool:
    """Return whether `gain` is still the Σ Nᵢ ζᵢ of the stages' records."""
    gains = np.hstack([record.gain for record in records])
    to_zeta = np.vstack([_on_all_states(record, gain.shape[1]) for record in records])
    return bool((np.abs(gain - gains @ to_zeta) <= _SAME_GAIN * np.abs(gains) @ np.abs(to_zeta)).all())


def _on_all_states(record: StageRecord, size: int) -> Array:
    rows = np.hstack([-record.transform, record.modes])
    return np.pad(rows, [(0, 0), (0, size - rows.shape[1])])


def _least_norm(data: Array, target: Array) -> Array:
    """Return the G of least norm with data · G = target, whatever the units of the rows."""
    unit = np.maximum(column_norms(data.T), TINY)[:, None]
    return np.linalg.lstsq(data / unit, target / unit, rcond=_RANK)[0]
