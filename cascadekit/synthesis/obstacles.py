"""Why no gain can be found: data that say too little, or a mode that the input cannot reach."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cascadekit.errors import DataError, ModelError, SolveError
from cascadekit.model.interconnection import Interconnection
from cascadekit.model.internal_model import InternalModel
from cascadekit.model.names import listing
from cascadekit.model.stage import Stage
from cascadekit.numerics.arrays import Array
from cascadekit.numerics.regression import Regression
from cascadekit.synthesis.experiment import samples_needed
from cascadekit.synthesis.fragility import ROUNDING_SAFETY
from cascadekit.synthesis.identification import PlantFit
from cascadekit.synthesis.problem import Problem, scaled
from cascadekit.synthesis.strategies import Riccati
from cascadekit.synthesis.walk import SchurWalk
from cascadekit.text import pole_text


def too_little_data(fit: PlantFit) -> DataError:
    """Return the error that says why the first undetermined stage is so."""
    stage, regression = fit.undetermined[0]
    samples, needed = (
        regression.spare + regression.rank + fit.offset,
        samples_needed(fit.plant, fit.offset),
    )
    if samples < needed:
        stage = max((stage for stage, _ in fit.regressions), key=lambda stage: len(stage.columns))
        offset = ", and one for the offset" if fit.offset else ""
        return DataError(
            f"Too few samples: the data have {samples} and at least {needed} are needed, as stage "
            f"{stage.name!r} has {stage.size} states and hears {len(stage.hears)} signals{offset}. "
            f"Record {needed - samples} more, and many more if the log is noisy."
        )
    return DataError(_unexcited(fit, stage, regression))


def _unexcited(fit: PlantFit, stage: Stage, regression: Regression) -> str:
    names = np.array([*stage.subsystem.states, *stage.hears])
    weight = np.linalg.norm(regression.blind * regression.size, axis=0)
    is_input = stage.columns >= len(fit.plant.states)
    still, tied = weight > 1 - 1e-9, weight > 1e-3
    remedy = "Repeat the experiment with every input varied on its own, by steps or noise."
    if (still & is_input).any():
        offset = " from the unknown offset" if fit.offset else ""
        return (
            f"The input {listing(names[still & is_input].tolist())} never moves, so it excites nothing and the "
            f"data cannot tell its effect on stage {stage.name!r}{offset}. {remedy}"
        )
    if still.any():
        return (
            f"The state {listing(names[still].tolist())} never moves, so the data cannot tell its effect on "
            f"stage {stage.name!r}. Check its sensor and that the input reaches it, or leave it out."
        )
    cause = "Leave out a state that repeats another, or excite the plant from other initial states."
    if (tied & is_input).any():
        cause = f"An input that is pure feedback, or a copy of another, excites nothing of its own. {remedy}"
    return (
        f"The signals {listing(names[tied].tolist())} move in lockstep (rank {regression.rank} of "
        f"{len(names)}), so the data cannot tell their effects on stage {stage.name!r} apart. {cause}"
    )


def check_determined(fit: PlantFit, scale: Array, gain: Array) -> None:
    """Raise unless the data determine the closed loop: [I; K] must lie in the range of every regressor."""
    signals = np.vstack([np.eye(gain.shape[1]), gain])
    for stage, regression in fit.undetermined:
        blind, used = regression.blind * scale[stage.columns], signals[stage.columns]
        if np.abs(blind @ used).max() > 1e-8 * np.abs(blind).max() * np.abs(used).max():
            raise too_little_data(fit)


def check_trackable(plant: Interconnection) -> None:
    """Raise where more outputs are to be tracked at one frequency than there are inputs."""
    models = plant.internal_models
    for frequency in {frequency for model in models for frequency in model.frequencies}:
        outputs = [output for model in models if frequency in model.frequencies for output in model.outputs]
        if len(outputs) > len(plant.inputs):
            raise ModelError(
                f"The plant cannot track {listing(outputs)}: that is {len(outputs)} outputs, and it has "
                f"{len(plant.inputs)} input(s). Track no more outputs than there are inputs."
            )


def check_reach(problem: Problem, limit: float) -> None:
    """Raise if the input cannot reach a mode of modulus `limit` or more.

    A mode is out of reach when forwarding finds no gain for it, or one that rounding error alone changes.
    """
    fit, (size, width) = problem.fit, problem.B.shape
    plain = replace(problem, Q=1e-3 * np.eye(size), R=np.eye(width), weighted=False)
    plain = replace(plain, radius=min(problem.radius, 0.999 * limit))
    walks = [_stage_gains(plain)]
    for draw in range(2):
        shaken = fit.spread([s.dynamics + ROUNDING_SAFETY * s.rounding[draw] for s in fit.stages])
        a, b = scaled(shaken, problem.scale)
        walks.append(_stage_gains(replace(plain, A=a, B=b)))
    for stage, gain, *others in zip(fit.plant.stages, *walks, strict=True):
        change = max(_relative_change(gain, other) for other in others)
        if change > 0.3 and abs(pole := _least_reached(plain, stage)) > limit * (1 - 1e-5):
            raise SolveError(_unreachable(stage, pole, limit, fit.plant.dt))
        if change > 1e-4:  # From here on, a change may just be error that has built up along the chain.
            return


def _least_reached(problem: Problem, stage: Stage) -> complex:
    """Return the stage's slow pole λ at which [A − λI, B] comes nearest to losing rank (the Hautus test)."""
    so_far = slice(stage.rows.stop)
    pair = np.hstack([problem.A[so_far, so_far], problem.B[so_far]])
    poles = np.linalg.eigvals(problem.A[stage.rows, stage.rows])
    slow = poles[(np.abs(poles) > problem.radius) & (poles.imag >= 0)]
    return min(
        slow, key=lambda pole: np.linalg.svd(pair - pole * np.eye(*pair.shape), compute_uv=False)[-1], default=0j
    )


def _relative_change(gain: Array | None, other: Array | None) -> float:
    if gain is None or other is None:
        return np.inf
    return float(np.abs(other - gain).max() / max(np.abs(gain).max(), 1e-300))


def _stage_gains(problem: Problem) -> Iterator[Array | None]:
    """Yield the gain that forwarding puts on each stage's own states, or None where it finds none."""
    walk = SchurWalk.start(problem, Riccati())
    for stage in problem.plant.stages:
        try:
            walk = walk.advance(stage)
        except SolveError:
            yield None
        else:
            yield walk.shares[-1].gain @ walk.shares[-1].modes


def _unreachable(stage: Stage, pole: complex, limit: float, dt: float | None) -> str:
    model = stage.subsystem
    if isinstance(model, InternalModel):
        frequency = min(model.frequencies, key=lambda f: abs(f * (dt or 1.0) - np.angle(pole)))
        return (
            f"The plant cannot track {listing(model.outputs)} as {model.name!r} asks: it has a zero at frequency "
            f"{frequency:g}, where the inputs have no effect on what is tracked. Track another state, or leave "
            "that frequency out."
        )
    unstable = abs(pole) > 1 - 1e-5
    remedy = "add an input that acts on it" if unstable else "ask for less decay"
    kind = "an unstable mode" if unstable else f"a mode slower than decay={limit:g}"
    return (
        f"The input cannot reach {kind} of stage {stage.name!r} ({pole_text(pole)}), or does so too weakly to tell "
        f"from rounding error. Check the connections, or {remedy}."
    )
