"""The paper's noise analysis (sec:cascade-noise), for a simulation study in which the true plant is known.

With more than two stages, each has its own R_ζ, ΔΥ and bound. Modes that were not moved form their own blocks in 𝒜,
ahead of ζ. Records stand side by side in R, and with an offset R is the noise less its mean. A joint gain has no ΔΥ
and no small-gain test, and its 𝒜 is A + BK.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from cascadekit.analysis.input_to_state import InputToState
from cascadekit.analysis.stage_loop import StageLoop, StageSmallGain, small_gain_text
from cascadekit.analysis.stage_noise import Experiment, StageAnalysis, StageNoise, gain_is_recorded
from cascadekit.design.design import Design, check_design
from cascadekit.design.parts import recorded_structure
from cascadekit.errors import ArgumentError, DataError, ModelError, SolveError
from cascadekit.identification.identify import Data, logged
from cascadekit.identification.plant_log import PlantLog
from cascadekit.identification.states.least_squares import fit_states
from cascadekit.model.interconnection import Interconnection, check_plant
from cascadekit.numerics.arrays import Array, StaysReadOnly, frozen, real_matrix
from cascadekit.numerics.regression import column_norms
from cascadekit.numerics.threads import single_threaded
from cascadekit.text import paragraphs, table

# Two fits are of the same log if they agree to this share, or to so many rounding errors.
_SAME_FIT, _ROUNDINGS = 1e-2, 100


@dataclass(frozen=True, eq=False, repr=False)
class NoiseStudy(StaysReadOnly):
    """What the noise in a record did to the design that was made from it. Print it for a summary.

    Attributes:
        stable: whether the design stabilises the true plant. The conditions here are sufficient for that.
        stages: for each stage of the design, its noise, its signal-to-noise condition and the error of its Υ.
            The paper's R₁, R₂ and R_ζ are `stages[0].R`, `stages[1].R` and `stages[1].R_zeta`.
        loop: the perturbed closed loop, with 𝒜 as `loop.A` and ℬ as `loop.B`.
        notes: why a quantity is missing, or how to read it.
    """

    stable: bool
    stages: tuple[StageNoise, ...]
    loop: StageLoop
    notes: tuple[str, ...]
    _plant: Array

    @cached_property
    def small_gain(self) -> StageSmallGain | None:
        """The small-gain test with its factors; None for a gain that was found in one piece."""
        return self.loop.small_gain()

    @cached_property
    def iss(self) -> InputToState | None:
        """The constants c and p of the input-to-state bound, which every stable loop has; otherwise None."""
        return InputToState.of(self.loop.A, self.loop.B) if self.stable else None

    def trajectory_bound(
        self, initial: ArrayLike, measurement_noise: ArrayLike, process_noise: ArrayLike | None = None
    ) -> Array:
        """Return a bound on ‖T x(k)‖₂ for k = 0 … K in closed loop, where T is `loop.coordinates`.

        It is β(‖T x̄(0)‖, k) + γ(max ‖r(j)‖ over j < k) + ‖T Δx(k)‖ (eq:cascade-noise-iss-bound), with
        r(k) = A Δx(k) − Δx(k+1) − d(k). An internal model starts at rest and has no reference.

        Args:
            initial: the true x(0), n entries, as a deviation from the operating point.
            measurement_noise, process_noise: Δx, n × (K+1), and d, n × K.
        """
        if self.iss is None:
            raise SolveError("The loop is not seen to decay on this model, so it has no bound. Use cleaner data.")
        size, change = len(self._plant), -self.loop.B
        start, dx = real_matrix(initial, "initial").ravel(), real_matrix(measurement_noise, "measurement_noise")
        d = np.zeros(dx[:, 1:].shape) if process_noise is None else real_matrix(process_noise, "process_noise")
        if len(start) != size or len(dx) != size or not dx.size or d.shape != dx[:, 1:].shape:
            raise ArgumentError(
                f"initial has {len(start)} entries, and the noises have shapes {dx.shape} and {d.shape}. "
                f"Give {size} entries, a measurement noise of {size} x (K+1) and a process noise of {size} x K."
            )
        worst = np.maximum.accumulate(np.append(0.0, column_norms(self._plant @ dx[:, :-1] - dx[:, 1:] - d)))
        decay = self.iss.beta(float(np.linalg.norm(change @ (start + dx[:, 0]))), np.arange(len(worst)))
        return decay + self.iss.gamma(worst) + column_norms(change @ dx)

    def __repr__(self) -> str:
        return f"NoiseStudy(stable={self.stable}, {len(self.stages)} stages)"

    def __str__(self) -> str:
        rows = [["stage", "|R|", "|R_zeta|", "alpha needed", "attained", "signal-to-noise", "transform error", "bound"]]
        for stage in self.stages:
            verdict = {None: "-", True: "met", False: "not met"}[stage.snr_holds]
            noise = map(_size, (stage.R, stage.R_zeta, stage.alpha_needed, stage.alpha))
            rows.append([stage.name, *noise, verdict, _size(stage.transform_error), _size(stage.transform_bound)])
        lines = [f"The loop is {'stable' if self.stable else 'NOT stable'} on the true plant.", *table(rows)]
        lines.append(f"Small-gain test: {small_gain_text(self.small_gain)}")
        if (test := self.small_gain) is not None:
            lines.append(f"  loop gain {test.blockwise_gain:.3g} block by block, {test.joint_gain:.3g} jointly")
            lines += table(_factors(test))
        if self.iss is None:
            lines.append("Input-to-state bound: none, as the loop is not seen to decay")
        else:
            constants = f"c = {self.iss.c:.4g}, p = {self.iss.p:.6g}, |B| = {self.iss.input_norm:.4g}"
            lines.append(f"Input-to-state bound: {constants}, gamma(s) = {self.iss.gamma(1.0):.4g} s")
        return "\n".join(lines + paragraphs(self.notes, "- "))


@single_threaded()
def noise_study(design: Design, model: Interconnection, data: Data) -> NoiseStudy:
    """Analyse how the noise in `data` moved `design`, which was made from them, given the true `model`.

    The noise sequences are not needed: all that matters of them is what the model leaves unexplained in the
    data. Without a true model, use `certify`.

    Args:
        design: a gain on the whole state, with no observer.
        model: the true plant, which is matched as in `verify`.
        data: the log that the design was made from, or a fit of it.

    Returns:
        What the noise did to each of the `stages`, and to the closed `loop`.
    """
    if not check_design(design).whole_state:
        raise ArgumentError(
            "noise_study is the paper's analysis of a gain on the measured whole state, and this design has an "
            "observer or no gain. Use `verify` to try it on the true model, or `certify` with a confidence."
        )
    if design.plant.disturbances:
        raise ArgumentError("noise_study is the paper's analysis, which has no measured disturbances. Use `certify`.")
    true, states = design.loop(check_plant(model, "model")), design.plant.signals.physical
    if not true.state_feedback:
        raise ModelError(
            f"The design has {len(states)} states but the model has {len(true.states)}. Give a model with the same "
            "states; `verify` takes one with more."
        )
    plant = recorded_structure(design.plant, len(design.stages))
    log = PlantLog.of(design.plant, logged(data))
    _check_source(design, plant, log)
    experiment, loop = (
        _experiment(np.hstack([true.A, true.B]), log, design.offset),
        StageLoop.of(design, true.A, true.B),
    )
    pairs = tuple(zip(plant.stages, design.stages, strict=True))
    forwarded = loop.forwarded or len(pairs) == 1
    stages = tuple(
        StageAnalysis(experiment, *pair, pairs[:index]).analysed(forwarded) for index, pair in enumerate(pairs)
    )
    edited = not gain_is_recorded(true.gain, design.stages)
    if edited:
        stages = tuple(replace(stage, alpha=None) for stage in stages)
    physical = frozen(true.A[np.ix_(states, states)])
    return NoiseStudy(true.stable, stages, loop, _notes(design, stages, forwarded, edited), physical)


def _check_source(design: Design, plant: Interconnection, log: PlantLog) -> None:
    """Raise unless the record fits as the design's did: its α says nothing about the noise of another."""
    same = log.samples == design.samples
    for record, fit in zip(design.stages, fit_states(plant, log, design.offset).stages, strict=True):
        if record.estimator != "known" and (regression := fit.regression) is not None:
            gap = np.abs(regression.deviation - record.residual)
            same &= math.isclose(regression.conditioning, record.conditioning, rel_tol=_SAME_FIT)
            same &= bool((gap <= _SAME_FIT * record.residual + _ROUNDINGS * regression.rounding).all())
    if not same:
        raise DataError("The design was not made from these data. Give the DataSet that `synthesise` was given.")


def _experiment(whole: Array, log: PlantLog, offset: bool) -> Experiment:
    """Lay the record out over all of [x; u]. As in the synthesis, centring removes an offset."""
    held = np.array([log.holds([column]) for column in range(whole.shape[1])])
    before, after = np.zeros((len(held), log.samples)), np.zeros((len(whole), log.samples))
    states = np.flatnonzero(held[: len(whole)]).tolist()
    before[held], after[states] = log.before(np.flatnonzero(held).tolist()), log.after(states)
    if offset:
        before, after = (rows - rows.mean(axis=1, keepdims=True) for rows in (before, after))
    return Experiment(whole, before, after, held)


def _notes(design: Design, stages: tuple[StageNoise, ...], forwarded: bool, edited: bool) -> tuple[str, ...]:
    pairs = list(zip(stages, design.stages, strict=True))
    later = [(stage, record) for stage, record in pairs[1:] if forwarded and len(record.modes)]
    notes = {
        "The gain was edited after its stages were designed. The verdict and the tests on the loop concern the edited "
        "gain. The table concerns the original, so its signal-to-noise condition does not apply.": edited,
        "A joint gain has no zeta and no transform, so the loop is given in the plant's own states.": not forwarded,
        "Only RobustLMI stages attain an alpha, so there is no signal-to-noise condition to meet.": forwarded
        and all(record.alpha is None for record in design.stages),
        "R_zeta, alpha and the transform error concern the modes that were moved; a stage with none has only R.": any(
            len(record.modes) < len(record.dynamics) for record in design.stages
        ),
        "R and R_zeta need a log of every signal that they involve; an internal model has none.": any(
            stage.R is None for stage in stages
        ),
        "The transform of a known stage does not come from a G, so the paper's bound does not cover it.": any(
            record.estimator == "known" for _, record in later
        ),
        "A transform error is left out where its equation is singular to within rounding: the stage shares a pole "
        "with the upstream loop, or the states differ too widely in size.": any(
            stage.transform_error is None for stage, _ in later
        ),
        "The model has no offset, so R is the noise less its mean. In the input-to-state bound, an error in the "
        "operating point counts as a constant process noise.": design.offset,
        "The analysis is of the linear loop, without the limits on its inputs.": design.limits is not None,
    }
    return tuple(note for note, applies in notes.items() if applies)


def _factors(test: StageSmallGain) -> list[list[str]]:
    """Return, for each block, its own gain and its strongest couplings on either side of the diagonal."""
    above, below = (side(test.coupling_norms).max(axis=1) for side in (np.triu, np.tril))
    columns = zip(test.blocks, test.resolvent_norms, above, below, strict=True)
    header = ["block i", "peak |inv(zI - A_ii)|", "max |A_ij|, j > i", "max |A_ij|, j < i"]
    return [header, *([name, *map(_size, norms)] for name, *norms in columns)]


def _size(value: Array | float | None) -> str:
    return "-" if value is None else f"{np.linalg.norm(value, 2) if np.ndim(value) else value:.3g}"
