"""Plants that fit a log about as well as the best, in state-space form, whichever way it was fitted."""

from __future__ import annotations

import numpy as np

from cascadekit.identification.fit import noise_trials
from cascadekit.identification.identification import Identification
from cascadekit.identification.refitting import refit
from cascadekit.identification.richer import RicherFit
from cascadekit.identification.sensors.fit import RealisedFit
from cascadekit.identification.sensors.model import SensorModel
from cascadekit.identification.sensors.plausible import plausible
from cascadekit.identification.sensors.realisation import Realisation
from cascadekit.numerics.arrays import Array

System = tuple[Array, Array, Array]


def plausible_plants(identified: Identification, count: int) -> list[System]:
    """Return A, B and C of up to `count` plants, from the inputs to the sensors; none where the log shows no noise.

    Where a log shows that the declared states are not all, these plants have the others too.
    """
    fit = identified.fit
    if not fit.noisy or fit.undetermined:
        return []
    if isinstance(fit, RealisedFit):
        return _realised(fit.model, count)
    fit = refit(fit, always=False)
    if (richer := RicherFit.of(fit)) and richer.quick and richer.model:
        return _realised(richer.model, count)
    size, count = len(fit.plant.physical_states), min(count, noise_trials(fit.plant))
    errors = [np.zeros((count, 1, 1)) if stage.noise is None else stage.noise[:count] for stage in fit.stages]
    plants = fit.spread([stage.dynamics + error for stage, error in zip(fit.stages, errors, strict=True)])
    return [(whole[:size, :size], whole[:size, len(whole) :], np.eye(size)) for whole in plants]


def _realised(model: SensorModel, count: int) -> list[System]:
    realisation = Realisation(model, model.richer)
    size = realisation.size
    sensors = np.eye(size)[[realisation.place[column] for column in model.sensors]]
    return [(whole[:, :size], whole[:, size:], sensors) for whole in realisation.matrices(plausible(model, count))]
