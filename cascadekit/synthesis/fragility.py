"""Try a gain on plants that the data cannot tell from the fitted one."""

from __future__ import annotations

import numpy as np

from cascadekit.design.parts import Robustness
from cascadekit.errors import SolveError
from cascadekit.identification.nominal import ROUNDING_DRAWS, noise_trials
from cascadekit.numerics.arrays import Array
from cascadekit.numerics.stability import radius_bound, spectral_radii
from cascadekit.synthesis.problem import Problem, scaled

# Rounding errors are tried at this many times their size, so that a few draws cover the real one.
_ROUNDING_SAFETY = 20.0
# A loop that survives one draw this large, with either sign, needs no further trial.
_AMPLE = 1000.0
# The stage that is to blame is sought only in loops small enough to try many more times.
_MOST_STATES_TO_BLAME = 60
# A pole this near the circle is stable in name only.
MARGINAL = 1 - 1e-9
# The radius that is reported is the one that this share of the plants keep.
QUANTILE = 0.95

Plants = tuple[Array, Array]


def assess(problem: Problem, gain: Array, decay: float | None) -> Robustness:
    """Return how `gain` fares within the fit's uncertainty. Raise if it fails on the fitted plant itself."""
    limit, fit = min(decay or 1.0, MARGINAL), problem.fit
    trials = noise_trials(problem.plant) if fit.noisy else ROUNDING_DRAWS
    if not fit.noisy:
        ample = _shifted(problem, [_AMPLE * np.array([s.rounding[0], -s.rounding[0]]) for s in fit.stages])
        if (bound := radius_bound(_loops(ample, gain), limit)) < limit:
            return Robustness("rounding", 2, 0, bound)
    plants = plausible_plants(problem, trials)
    if not fit.noisy and (bound := radius_bound(_loops(plants, gain), limit)) < limit:
        return Robustness("rounding", trials, 0, bound)
    check_fitted(problem, gain, decay)
    radii = _radii(plants, gain)
    spread = float(np.quantile(radii, QUANTILE, method="higher"))
    return Robustness("noise" if fit.noisy else "rounding", trials, int((radii >= 1).sum()), spread)


def check_fitted(problem: Problem, gain: Array, decay: float | None) -> None:
    """Raise unless `gain` keeps the poles of the fitted plant within `decay`."""
    (radius,), limit = _radii((problem.A[None], problem.B[None]), gain), min(decay or 1.0, MARGINAL)
    if not radius < limit:
        raise SolveError(
            f"The gain fails its own check: on the fitted plant it leaves a pole of modulus {radius:.4g}, "
            f"which is not within {limit:g}"
        )


def plausible_plants(problem: Problem, count: int, only: int | None = None) -> Plants:
    """Return stacks of A and B drawn from the uncertainty of every stage, or of the one at index `only`."""
    errors = []
    for index, stage in enumerate(problem.fit.stages):
        error = _ROUNDING_SAFETY * stage.rounding[np.arange(count) % ROUNDING_DRAWS]
        errors.append((error if stage.noise is None else error + stage.noise[:count]) * (only in (None, index)))
    return _shifted(problem, errors)


def _shifted(problem: Problem, errors: list[Array]) -> Plants:
    fit = problem.fit
    whole = fit.placed([stage.dynamics + error for stage, error in zip(fit.stages, errors, strict=True)])
    return scaled(whole, problem.scale)


def _loops(plants: Plants, gain: Array) -> Array:
    with np.errstate(over="ignore", invalid="ignore"):
        return plants[0] + plants[1] @ gain


def _radii(plants: Plants, gain: Array) -> Array:
    return spectral_radii(_loops(plants, gain))


def explanation(problem: Problem, gain: Array, robustness: Robustness) -> str:
    """Return the warning for a fragile design: what was seen, why, and what to do."""
    seen = f"{robustness.unstable} of {robustness.trials} plants"
    if robustness.cause == "rounding":
        return (
            f"The design is fragile: it stabilises the fitted plant, but not {seen} that differ from it by "
            f"{_ROUNDING_SAFETY:g} times the rounding error of the fit. The loop amplifies that error too much "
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
        f"as well.{_blame(problem, gain)} Record more samples with a stronger input, or ask for less decay."
    )


def _blame(problem: Problem, gain: Array) -> str:
    noisy = [index for index, stage in enumerate(problem.fit.stages) if stage.noise is not None]
    if len(problem.A) > _MOST_STATES_TO_BLAME:
        return ""
    trials = noise_trials(problem.plant)
    worst = max(noisy, key=lambda at: np.quantile(_radii(plausible_plants(problem, trials, at), gain), QUANTILE))
    return f" The uncertainty of stage {problem.plant.stages[worst].name!r} matters most."
