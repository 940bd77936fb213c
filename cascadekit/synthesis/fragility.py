"""Try a gain on plants that the data cannot tell from the fitted one."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from cascadekit.errors import SolveError
from cascadekit.numerics.arrays import Array
from cascadekit.numerics.stability import eigenvalues
from cascadekit.synthesis.identification import ROUNDING_DRAWS, noise_trials
from cascadekit.synthesis.problem import Problem, scaled
from cascadekit.synthesis.records import Robustness

# Rounding errors are tried at this many times their size, so that a few draws cover the real one.
ROUNDING_SAFETY = 20.0
# A loop that survives one draw this large, with either sign, needs no further trial.
_AMPLE = 1000.0
# The stage that is to blame is sought only in loops small enough to try many more times.
_MOST_STATES_TO_BLAME = 60


def assess(problem: Problem, gain: Array, decay: float | None) -> Robustness:
    """Return how `gain` fares within the fit's uncertainty. Raise if it fails on the fitted plant itself."""
    limit, fit = 1.0 if decay is None else decay, problem.fit
    if not fit.noisy:
        ample = [_AMPLE * np.array([stage.rounding[0], -stage.rounding[0]]) for stage in fit.stages]
        radii = _radii(problem, gain, ample)
        if radii.max() < limit:
            return Robustness("rounding", len(radii), 0, float(radii.max()))
    radius = _radii(problem, gain, [np.zeros((1, *stage.dynamics.shape)) for stage in fit.stages])[0]
    if not radius < limit:
        raise SolveError(
            f"The gain fails its own check: on the fitted plant it leaves a pole of modulus {radius:.4g}, "
            f"which is not within {limit:g}"
        )
    radii = _radii(problem, gain, _errors(problem, range(len(fit.stages))))
    spread = float(np.quantile(radii, 0.95, method="higher"))
    return Robustness("noise" if fit.noisy else "rounding", len(radii), int((radii >= 1).sum()), spread)


def _errors(problem: Problem, uncertain: Collection[int]) -> list[Array]:
    """Return a stack of errors for each stage's dynamics, which is zero except for the `uncertain` ones."""
    count = noise_trials(problem.plant) if problem.fit.noisy else ROUNDING_DRAWS
    stacks = []
    for index, stage in enumerate(problem.fit.stages):
        errors = ROUNDING_SAFETY * stage.rounding[np.arange(count) % ROUNDING_DRAWS]
        stacks.append((errors if stage.noise is None else errors + stage.noise) * (index in uncertain))
    return stacks


def _radii(problem: Problem, gain: Array, errors: list[Array]) -> Array:
    """Return the closed loop's spectral radius for each error."""
    fit = problem.fit
    plants = fit.spread([stage.dynamics + error for stage, error in zip(fit.stages, errors, strict=True)])
    with np.errstate(over="ignore", invalid="ignore"):
        a, b = scaled(plants, problem.scale)
        return np.abs(eigenvalues(a + b @ gain)).max(axis=1)


def explanation(problem: Problem, gain: Array, robustness: Robustness) -> str:
    """Return the warning for a fragile design: what was seen, why, and what to do."""
    seen = f"{robustness.unstable} of {robustness.trials} plants"
    if robustness.cause == "rounding":
        return (
            f"The design is fragile: it stabilises the fitted plant, but not {seen} that differ from it by "
            f"{ROUNDING_SAFETY:g} times the rounding error of the fit. The loop amplifies that error too much "
            "for double precision. Shorten the chain, add an input further down it, ask for less decay, or "
            "use StructuredLQR, which holds out longest."
        )
    verdict = (
        "The data are too uncertain to design from: the best gain"
        if robustness.hopeless
        else "The design is fragile: it"
    )
    return (
        f"{verdict} stabilises the fitted plant, but not {seen} that fit the noisy data about "
        f"as well.{_blame(problem, gain)} Record more samples with a stronger input, or ask for less decay. "
        "If that does not help, the input may hardly reach a mode that needs moving."
    )


def _blame(problem: Problem, gain: Array) -> str:
    noisy = [index for index, stage in enumerate(problem.fit.stages) if stage.noise is not None]
    if len(problem.A) > _MOST_STATES_TO_BLAME:
        return ""
    worst = max(noisy, key=lambda index: np.quantile(_radii(problem, gain, _errors(problem, [index])), 0.95))
    return f" The uncertainty of stage {problem.plant.stages[worst].name!r} matters most."
