"""Find a mode that must move and that is uncontrollable."""

from __future__ import annotations

import numpy as np

from cascadekit.errors import ModelError
from cascadekit.findings import Finding
from cascadekit.model.interconnection import Interconnection
from cascadekit.model.internal_model import InternalModel
from cascadekit.model.stage import Stage
from cascadekit.numerics.arrays import Array
from cascadekit.synthesis.problem import Problem, scaled
from cascadekit.text import listing, pole_text

# Each test is a singular value decomposition of all that is upstream, so the search stops at this many states.
_MOST_STATES = 240
# A pole beyond this fraction of a radius counts as on that circle.
_ON_THE_CIRCLE = 1 - 1e-5
# The rounding error of a relative singular value.
_FLOOR = 1e-14
# A mode is uncontrollable where the fit's uncertainty changes its least singular value by this share.
_UNCONTROLLABLE = 0.25
# How many plausible plants are tried, and the share past which uncertainty may just have built up along the chain.
_DRAWS, _BUILT_UP = {"noise": 15, "rounding": 3}, {"noise": 0.05, "rounding": 1e-4}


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


def check_controllable(problem: Problem, limit: float) -> None:
    """Raise if the input cannot reach a mode of modulus `limit` or more.

    A mode λ is uncontrollable where [A − λI, B] loses rank (Hautus, 1969). With an uncertain fit, that is where
    the least singular value is so small that the uncertainty alone changes it by a large share.
    """
    noisy = problem.fit.noisy
    cause = "noise" if noisy else "rounding"
    nearby = list(zip(*scaled(problem.fit.draws(_DRAWS[cause]), problem.scale, problem.plant), strict=True))
    for stage in problem.plant.stages:
        if stage.rows.stop > _MOST_STATES:
            return
        poles = np.linalg.eigvals(problem.A[stage.rows, stage.rows])
        uncertainty = {}
        for pole in poles[(np.abs(poles) > _ON_THE_CIRCLE * limit) & (poles.imag >= 0)]:
            least = _hautus(problem.A, problem.B, stage, pole)[1]
            moved, others = np.array([_hautus(a, b, stage, pole) for a, b in nearby]).T
            if not noisy or moved.min() > _ON_THE_CIRCLE * limit:
                uncertainty[pole] = max(float(np.median(np.abs(others - least))), _FLOOR) / max(least, _FLOOR)
        worst = max(uncertainty.values(), default=0.0)
        if worst > _UNCONTROLLABLE:
            text = _explanation(stage, max(uncertainty, key=uncertainty.__getitem__), limit, problem)
            raise Finding.of("uncontrollable", text, stage.name).error()
        if worst > _BUILT_UP[cause]:
            return


def _hautus(a: Array, b: Array, stage: Stage, near: complex) -> tuple[float, float]:
    """Return |λ| and the relative σ_min([A − λI, B]) up to `stage`, for its pole λ that is nearest to `near`."""
    poles, so_far = np.linalg.eigvals(a[stage.rows, stage.rows]), slice(stage.rows.stop)
    pole, pair = poles[np.abs(poles - near).argmin()], np.hstack([a[so_far, so_far], b[so_far]])
    values = np.linalg.svd(pair - pole * np.eye(*pair.shape), compute_uv=False)
    return abs(pole), values[-1] / max(values[0], 1.0)


def _explanation(stage: Stage, pole: complex, limit: float, problem: Problem) -> str:
    model = stage.subsystem
    floor = "the noise" if problem.fit.noisy else "rounding error"
    if isinstance(model, InternalModel):
        frequency = min(model.frequencies, key=lambda f: abs(f * (problem.plant.dt or 1.0) - np.angle(pole)))
        if problem.fit.noisy:
            oversampled = " If the log is sampled fast, spiky or drifting, use `tune`, whose fit allows for that."
            return (
                f"The data do not show that the plant can track {listing(model.outputs)} as {model.name!r} asks: the "
                f"inputs' effect on what is tracked is lost in the noise at frequency {frequency:g}."
                f"{oversampled * bool(problem.fit.regressions)} Record a longer log in which each input moves on its "
                "own at that pace. If the plant truly blocks that frequency, track another state, or leave it out."
            )
        return (
            f"The plant cannot track {listing(model.outputs)} as {model.name!r} asks: it has a zero at frequency "
            f"{frequency:g}, where the inputs' effect on what is tracked is lost in {floor}. Track another state, "
            "or leave that frequency out."
        )
    unstable = abs(pole) > _ON_THE_CIRCLE
    kind = "an unstable mode" if unstable else f"a mode slower than decay={limit:g}"
    remedy = "add an input that acts on it" if unstable else "ask for less decay"
    return (
        f"The input cannot reach {kind} of stage {stage.name!r} ({pole_text(pole)}), or does so too weakly to tell "
        f"from {floor}. Check the connections, {'excite the plant more, ' if problem.fit.noisy else ''}or {remedy}."
    )
