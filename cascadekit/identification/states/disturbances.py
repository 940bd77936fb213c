"""Measured disturbances in a fit by least squares: which are dropped, and which an input follows too closely."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from cascadekit.findings import Finding
from cascadekit.identification.nominal import ROUNDING_SAFETY, NominalPlant
from cascadekit.identification.plant_log import PlantLog
from cascadekit.identification.sensors.disturbances import confounded, unused
from cascadekit.identification.sensors.tasks import moves
from cascadekit.identification.states.least_squares import fit_states
from cascadekit.model.interconnection import Interconnection
from cascadekit.model.stage import Stage
from cascadekit.numerics.arrays import TINY, Array
from cascadekit.numerics.regression import Regression

# A disturbance is kept in a stage where a coefficient is so many standard errors from zero: the level is 0.3%.
_KEPT = 3.0
# A regressor follows it where their errors share this much of their variance, which doubles that of either. An input
# that does must have an effect of so many standard errors.
_FOLLOWS, _CLEAR = 0.5, 4.5


def fit_needed(plant: Interconnection, log: PlantLog | None, offset: bool | None) -> NominalPlant:
    """Fit each stage without the disturbances that stand still or explain nothing there.

    One that another regressor follows is kept all the same, as it is part of the doubt about that regressor.
    """
    if log is None or not plant.disturbances:
        return fit_states(plant, log, offset)
    still = [plant.signals.names[j] for j in plant.signals.disturbances if not moves(log, j)]
    plant = plant.deaf_to([(name, s.name) for s in plant.unknown_stages for name in still])
    found, idle = fit_states(plant, log, offset), []
    for stage, disturbances, ratios, shared in _evidence(found):
        weak = (k for k in disturbances if ratios[k] < _KEPT and shared[k].max() < _FOLLOWS)
        idle += [(plant.signals.names[stage.columns[k]], stage.name) for k in weak]
    return fit_states(plant.deaf_to(idle), log, found.offset) if idle else found


def findings(fit: NominalPlant) -> list[Finding]:
    """Return the findings about the disturbances."""
    signals = fit.plant.signals
    shown = {j for stage, regression in fit.regressions for j in stage.columns[_ratios(regression) >= _CLEAR].tolist()}
    for stage, disturbances, _, shared in _evidence(fit):
        names = signals.named(stage.columns)
        for place in np.flatnonzero(np.isin(stage.columns, list(set(signals.inputs) - shown))):
            if followed := [names[k] for k in disturbances if shared[place, k] >= _FOLLOWS]:
                return [confounded(names[place], followed, stage.name)]
    return unused([name for name in fit.plant.disturbances if all(name not in s.hears for s in fit.plant.stages)])


def _ratios(regression: Regression) -> Array:
    """Return, for each regressor, the largest ratio of a coefficient to its standard error."""
    level = np.maximum(regression.deviation, ROUNDING_SAFETY * regression.rounding)
    errors = level[:, None] * np.linalg.norm(regression.inverse, axis=0)
    return (np.abs(regression.coefficients) / (errors + TINY)).max(axis=0)


def _evidence(fit: NominalPlant) -> Iterator[tuple[Stage, Array, Array, Array]]:
    """Yield each stage with its disturbances' places, the `_ratios`, and the squared correlations of the errors."""
    for stage, regression in fit.regressions:
        places = np.flatnonzero(np.isin(stage.columns, fit.plant.signals.disturbances))
        if len(places) and not len(regression.null_space):
            unit = regression.inverse / np.linalg.norm(regression.inverse, axis=0)
            yield stage, places, _ratios(regression), (unit.T @ unit - np.eye(len(unit))) ** 2
