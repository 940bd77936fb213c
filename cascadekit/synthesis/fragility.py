"""Judge a state-feedback gain by its poles, on draws of the nominal plant's errors from noise and from rounding."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cascadekit.design.feedback import state_feedback
from cascadekit.design.loop import Loop
from cascadekit.design.parts import Robustness
from cascadekit.errors import SolveError
from cascadekit.identification.nominal import OperatingPoint, noise_trials
from cascadekit.model.plants import StateSpacePlants
from cascadekit.numerics.arrays import Array
from cascadekit.numerics.stability import radius_bound
from cascadekit.synthesis.assessment import MARGINAL, usual_radius
from cascadekit.synthesis.problem import Problem, scaled

# A loop that survives so many times the rounding error, with either sign, needs no further trial.
_AMPLE = 1000.0
# Blaming a stage repeats the whole trial for each, which is too slow beyond this many states.
_MOST_STATES_TO_BLAME = 60


def regulator_loop(problem: Problem, gain: Array, point: OperatingPoint | None = None) -> Loop:
    """Return the loop of `gain`, in the problem's units, on the fitted plant as if all its states were measured."""
    plant = problem.plant
    point = point or OperatingPoint(np.zeros(len(plant.physical_states)), np.zeros(len(gain)))
    return Loop(state_feedback(plant, problem.in_user_units(gain), point), _plants(problem, problem.fit.whole[None]))


def _plants(problem: Problem, whole: Array) -> StateSpacePlants:
    plants = StateSpacePlants.of(problem.plant, whole)
    return replace(plants, C=np.eye(plants.A.shape[-1]))


def assess_poles(problem: Problem, loop: Loop, decay: float | None) -> Robustness:
    """Return how a `regulator_loop` fares within the fit's uncertainty. Raise if it fails on the fitted plant."""
    limit, fit = min(decay or 1.0, MARGINAL), problem.fit

    def bound(draws: Array) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            closed = np.array([loop.around(_plants(problem, whole[None])).closed for whole in draws])
            return radius_bound(scaled(closed, problem.scale[: len(problem.A)])[0], limit)

    if not fit.noisy:
        error = _AMPLE * fit.placed([stage.rounding[0] for stage in fit.stages])
        if (radius := bound(fit.whole + np.array([error, -error]))) < limit:
            return Robustness("rounding", 2, 0, radius)
    draws = fit.draws(noise_trials(problem.plant))
    if not fit.noisy and (radius := bound(draws)) < limit:
        return Robustness("rounding", len(draws), 0, radius)
    check_fitted(loop, decay)
    radii = loop.around(_plants(problem, draws)).radii()
    return Robustness("noise" if fit.noisy else "rounding", len(draws), int((radii >= 1).sum()), usual_radius(radii))


def check_fitted(loop: Loop, decay: float | None) -> None:
    """Raise unless the poles on the fitted plant lie within `decay`."""
    (radius,), limit = loop.radii(), min(decay or 1.0, MARGINAL)
    if not radius < limit:
        raise SolveError(
            f"The gain fails its own check: on the fitted plant it leaves a pole of modulus {radius:.4g}, "
            f"which is not within {limit:g}"
        )


def blame(problem: Problem, gain: Array) -> str:
    """Name the stage whose uncertainty alone moves the poles furthest out, unless the loop is too large."""
    if len(problem.A) > _MOST_STATES_TO_BLAME:
        return ""
    fit, loop, count = problem.fit, regulator_loop(problem, gain), noise_trials(problem.plant)
    noisy = [stage.name for stage, own in zip(fit.plant.stages, fit.stages, strict=True) if own.noise is not None]
    worst = max(noisy, key=lambda name: usual_radius(loop.around(_plants(problem, fit.draws(count, name))).radii()))
    return f"The uncertainty of stage {worst!r} matters most. "
