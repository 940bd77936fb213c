"""Plants that fit the data about as well as the best: a design must hold on these."""

from __future__ import annotations

import numpy as np

from cascadekit.identification.sensors.model import Coefficients, SensorModel, best, drawn
from cascadekit.identification.sensors.plants import EquationPlants
from cascadekit.identification.sensors.realisation import Realisation
from cascadekit.numerics.arrays import Array
from cascadekit.numerics.stability import eigenvalues

# So many plants are realised at a time, which bounds the memory.
_BATCH = 20
# At most so many times as many plants are drawn as are wanted.
_MOST_DRAWN = 4
# A mode of the fitted plant counts as growing at this share of the rate at which a draw's does.
_NEARLY = 0.25


def plausible(model: SensorModel, count: int, seed: int = 0, only: str | None = None) -> EquationPlants:
    """Return `count` plants with the richer equations; with `only`, just the stage of that name varies.

    The covariance knows nothing of stability, and scatters a lightly damped or barely seen mode to both sides of the
    unit circle. A growing mode would have shown in the log, so draws with more than the fitted plant has are left out.
    """
    if not model.equations:
        return EquationPlants(model, {}, {})
    realisation, pool = Realisation(model, model.richer), drawn(model.richer, _MOST_DRAWN * count, seed)
    (fitted,) = _growing_modes(Realisation(model, model.equations), best(model.equations), _NEARLY)
    surplus = np.ones(_MOST_DRAWN * count, bool)
    for start in range(0, len(surplus), _BATCH):
        batch = slice(start, start + _BATCH)
        surplus[batch] = _growing_modes(realisation, {j: draws[batch] for j, draws in pool.items()}, 1) > fitted
        if (~surplus).sum() >= count:
            break
    kept = np.argsort(surplus, kind="stable")[:count]
    varied = [j for stage in model.unknown if only in (None, stage.name) for j in stage.own]
    steady = {j: fitted.repeat(len(kept), axis=0) for j, fitted in best(model.richer).items()}
    return EquationPlants(model, model.richer, steady | {j: pool[j][kept] for j in varied})


def _growing_modes(realisation: Realisation, coefficients: Coefficients, least: float) -> Array:
    """Return how many poles of each plant are unstable, and grow or turn by `least` within the prediction horizon."""
    poles = eigenvalues(realisation.matrices(coefficients)[:, :, : realisation.size])
    return ((np.abs(poles) > 1) & (np.abs(poles - 1) * realisation.model.horizon >= least)).sum(axis=1)
