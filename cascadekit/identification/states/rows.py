"""Rows by least squares, for a log of the whole state that has white errors or is too short for a noise model.

The sensors' equations cannot stand in for these. A short log has no samples to spare for their noise model, and on a
stage of several logged states their region is so much wider that about a fifth fewer sound loops are certified.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from cascadekit.errors import DataError
from cascadekit.identification.changes.parts import MOST_SAMPLES, constant, testable
from cascadekit.identification.plant_log import PlantLog
from cascadekit.identification.sensors.equation import Orders, Term
from cascadekit.identification.sensors.estimation import Estimate, flat
from cascadekit.identification.sensors.noise import NoiseModel
from cascadekit.identification.sensors.preparation import Samples
from cascadekit.identification.sensors.residuals import LEVEL, Residuals
from cascadekit.identification.sensors.rows import Row
from cascadekit.identification.sensors.sensor import SensorEstimate
from cascadekit.identification.sensors.tasks import STILL, declared
from cascadekit.identification.states.instruments import instrumented_rows
from cascadekit.model.interconnection import Interconnection
from cascadekit.numerics.arrays import Array

# A log is short with fewer transitions than this for each coefficient, or with no record of so many samples.
_TRANSITIONS_EACH, _LEAST_RECORD = 12, 16
# The noise cannot be estimated from fewer degrees of freedom than this.
_LEAST_SPARE = 4
# A correlation is taken to be off by up to so many standard errors.
_STANDARD_ERRORS = 2.0
# It is clear beyond so many, and a test raises doubt below this p-value.
_CLEARLY, _DOUBT = 3.0, 0.02


def is_short(plant: Interconnection, log: PlantLog) -> bool:
    """Return whether `plant` is declared by its states, and its log allows nothing but least squares."""
    widest = max((len(stage.columns) + 2 for stage in plant.unknown_stages), default=0)
    longest = max(segment.stop - segment.start for segment in log.segments)
    return plant.whole_state and widest > 0 and (log.samples < _TRANSITIONS_EACH * widest or longest < _LEAST_RECORD)


def centred(plant: Interconnection, log: PlantLog) -> Samples:
    """Return the log less its means. Each record repeats its first sample, which an `Estimate` passes over."""
    records = log.records()
    whole = {j: np.concatenate([record[j] for record in records]) for j in records[0]}
    for column in (j for stage in plant.unknown_stages for j in stage.columns.tolist()):
        if column not in plant.signals.disturbances and np.ptp(whole[column]) <= STILL * abs(whole[column][0]):
            name = plant.signals.names[column]
            raise DataError(f"The signal {name!r} never moves. Repeat the experiment with every input varied.")
    centre = {j: signal.mean() for j, signal in whole.items()}
    padded = ({j: np.append(x[0], x) - centre[j] for j, x in record.items()} for record in records)
    return Samples.of(padded, {j: float(signal.std()) for j, signal in whole.items()})


def least_squares_rows(plant: Interconnection, samples: Samples, grow: bool = True) -> dict[int, Row]:
    """Return the row of each state of an unknown stage. To `grow` is to take in past inputs that its errors show."""
    rows, white = {}, NoiseModel.white()
    inputs = dict.fromkeys(plant.signals.inputs, 1)
    still = [j for j in plant.signals.disturbances if not samples.variogram(j, 1)]
    for stage in plant.unknown_stages:
        for sensor in stage.own:
            orders = Orders(
                1, tuple(Term(j, 1, 1) for j in stage.columns.tolist() if j not in (sensor, *still)), drifts=False
            )
            if samples.count(2) < orders.parameters + _LEAST_SPARE:
                raise DataError(
                    f"Too few samples for stage {stage.name!r}: its coefficients and its noise take at least "
                    f"{orders.parameters + _LEAST_SPARE}, and the data have {samples.count(2)}. Record a longer log."
                )
            rows[sensor] = Row.grown(Estimate.of(samples, sensor, orders, 2, white), inputs, coloured=False, grow=grow)
    noise = {sensor: _sensor_noise(row.residuals) for sensor, row in rows.items()}
    return {sensor: replace(row, bias=(_bias(row.residuals.estimate, noise),)) for sensor, row in rows.items()}


def changed_states(plant: Interconnection, log: PlantLog) -> dict[int, bool]:
    """Return, for each state whose log is long enough to tell, whether its declared equation changes within it."""
    log = log.excerpt(MOST_SAMPLES)
    samples = centred(plant, log)
    found: dict[int, bool] = {}
    lengths = [segment.stop - segment.start + 2 for segment in log.segments]
    for task in (task for stage in plant.unknown_stages for task in declared(plant, stage, log)):
        orders = Orders(1, tuple(Term(j, 1, 1) for j in sorted(task.earliest)), drifts=False)
        if testable(own := SensorEstimate(samples, task, Estimate.of(samples, task.sensor, orders, 2, None))):
            found[task.sensor] = any(found.values()) or bool(constant(own, lengths).shown)
    return found


def _looks_white(row: Row) -> bool:
    """Return whether the errors show nothing against least squares: no sensor noise, colour or further state."""
    correlation, error = row.residuals.autocorrelation
    return min(row.p_values) >= _DOUBT and abs(correlation) < _CLEARLY * error


def looks_coloured(row: Row) -> bool:
    """Return whether the errors follow each other by more than white noise in the sensor can explain."""
    pole, (correlation, error) = 1 - float(row.residuals.estimate.coefficients[0]), row.residuals.autocorrelation
    return correlation - max(-pole, 0.0) / (1 + pole**2) > _CLEARLY * error


def _sensor_noise(residuals: Residuals) -> float:
    """Return the largest variance of sensor noise v that the errors allow. They hold v(k+1) − a v(k)."""
    pole = 1 - float(residuals.estimate.coefficients[0])
    correlation, error = residuals.autocorrelation
    shown = max(_STANDARD_ERRORS * error - correlation * math.copysign(1, pole), 0.0) / max(abs(pole), STILL)
    return residuals.estimate.error_variance * min(shown, 1 / (1 + pole**2))


def _bias(estimate: Estimate, noise: dict[int, float]) -> Array:
    """Return how far that much noise in the regressors draws least squares from the truth."""
    rows = flat([batch[1:, :, 1:] for batch in estimate.rows])
    # The first regressor is −y(k), with the coefficient 1 − a.
    pull = estimate.coefficients - np.eye(len(rows))[0]
    variances = np.zeros(len(rows))
    variances[0] = noise[estimate.sensor]
    for term, places in zip(estimate.orders.terms, estimate.orders.places[1:-1], strict=True):
        variances[places[0]] = noise.get(term.source, 0.0)
    size = np.linalg.norm(rows, axis=1)
    gram = rows @ rows.T / size / size[:, None]
    return (np.linalg.lstsq(gram, estimate.count * variances * pull / size)[0] / size)[:-1]


def state_rows(plant: Interconnection, samples: Samples) -> dict[int, Row] | None:
    """Return rows in the declared states alone, or None if the log shows that there are more."""
    rows = least_squares_rows(plant, samples, grow=False)
    if not all(map(_looks_white, rows.values())):
        rows = instrumented_rows(plant, samples, rows)
    return rows if all(row.independence >= LEVEL for row in rows.values()) else None
