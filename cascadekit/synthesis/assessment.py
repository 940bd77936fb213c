"""Judge any control law on the plants that fit the data, in the manner of Stengel and Ray (IEEE TAC, 1991)."""

from __future__ import annotations

import numpy as np

from cascadekit.design.loop import Loop
from cascadekit.design.loop_response import PlantResponses, frequency_grid
from cascadekit.design.margins import worst_margins
from cascadekit.design.parts import Robustness
from cascadekit.identification.sensors.fit import SensorsFit
from cascadekit.model.plants import Plants
from cascadekit.numerics.arrays import Array
from cascadekit.numerics.stability import ON_CIRCLE, eigenvalues

# A pole this near the circle is stable in name only.
MARGINAL = 1 - ON_CIRCLE
# The last check takes enough plants to see 2% of them fail, and another seed than any search, which has seed 0.
_PLANTS, _SEED = 200, 1


def usual_radius(radii: Array) -> float:
    """Return the pole radius that `Robustness` reports: the one that 95% of the loops keep."""
    return float(np.quantile(radii, 0.95, method="higher"))


def _grid(fit: SensorsFit, fineness: int) -> Array:
    poles = np.concatenate([eigenvalues(one.best.stacks()[0].A)[0] for one in (fit, *fit.variants.values())])
    return frequency_grid(poles, fit.memory, fit.samples, fineness)


def responses(
    fit: SensorsFit, others: Plants, noise: Array | float = 0.0, first: Plants | None = None
) -> PlantResponses:
    """Return the fitted plant, or `first`, and then `others`, which a known plant does without, to try laws on."""
    return PlantResponses.of(_grid(fit, 1), first or fit.best, *[others] * fit.nominal.noisy, noise=noise)


def assess(fit: SensorsFit, loop: Loop) -> Robustness:
    """Return how a `loop` around the fitted plant fares on a finer grid, and on plants that no search has seen."""
    others = fit.plants(_PLANTS - 1, _SEED)
    response = loop.response(others, _grid(fit, 2))
    radii = loop.around(others).radii(loop.affordable(2, _PLANTS))
    cause, trials = ("noise", len(response.stable)) if fit.nominal.noisy else ("rounding", 1)
    unstable = min(max(response.unstable, int((radii >= 1).sum())), trials)
    margins = [loop.around(variant.best).margins for variant in fit.variants.values()]
    worst = (worst_margins(margins), f"the {len(margins)} plants that the log shows") if margins else ()
    return Robustness(cause, trials, unstable, usual_radius(radii), response.peak, *worst)
