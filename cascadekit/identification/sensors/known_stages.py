"""Check the stages that are declared as known against their own log."""

from __future__ import annotations

import numpy as np

from cascadekit.findings import Finding
from cascadekit.identification.sensors.base_row import BaseRow
from cascadekit.identification.sensors.model import SensorModel
from cascadekit.identification.sensors.plants import EquationPlants
from cascadekit.model.stage import Stage
from cascadekit.numerics.arrays import TINY
from cascadekit.text import listing

# A stage is wrong if it misses its fitted equation by so many standard errors at one of so many frequencies. That
# happens by chance at most once in 500 logs.
_STANDARD_ERRORS, _FREQUENCIES = 4.0, 30
# A long log shows any error. One below this share of the response takes little of a margin, and is only noted.
MATERIAL_ERROR = 0.05


def contradicted(model: SensorModel) -> dict[Stage, float]:
    """Return each known stage that its log contradicts, with the share by which its response is off at least."""
    logged = [s for s in model.plant.stages if s.subsystem.known and s.sensor_columns[0] in model.estimates]
    errors = {stage: max(_error(model.rows[j], model) for j in stage.sensor_columns) for stage in logged}
    return {stage: error for stage, error in errors.items() if error > 0}


def _error(row: BaseRow, model: SensorModel) -> float:
    """Return by what share, beyond chance, the plant's response to some input fails this row."""
    angles = np.geomspace(1 / model.samples.count(), np.pi / row.stride, _FREQUENCIES, endpoint=False)
    found = EquationPlants.best(model).response(angles)
    gain = np.dstack([found.gain[0], found.disturbance[0]])
    signals = np.hstack([gain, np.tile(np.eye(len(model.exogenous)), (len(angles), 1, 1))])
    signals, entries = (
        signals[:, [(model.sensors + model.exogenous).index(j) for j in row.signals]],
        row.response(angles),
    )
    missed = entries @ signals
    beyond = np.abs(missed[:, 0]) - _STANDARD_ERRORS * np.linalg.norm(missed[:, 1:], axis=1)
    size = np.abs(entries[:, 0, :1] * signals[:, 0]) + np.abs(missed[:, 0])
    return float((beyond / (size + TINY)).max())


def wrong_model(errors: dict[Stage, float]) -> Finding | None:
    """Return the finding that these known stages contradict their log by these shares, if there are any."""
    if not errors:
        return None
    names, worst = [stage.name for stage in errors], max(errors, key=errors.__getitem__)
    text = (
        f"The log of the known stage {listing(names, 4)} does not follow the matrices that were given: they are off by "
        f"{errors[worst]:.1%} or more. Check them and their sample time, or declare the stage unknown."
    )
    return Finding.of("wrong-model", text, worst.name, critical=errors[worst] > MATERIAL_ERROR)
