"""Many-step predictions of a log, for a design with an observer."""

from __future__ import annotations

import numpy as np

from cascadekit.design.design import Design
from cascadekit.design.loop import LinearPlant
from cascadekit.design.parts import Observer
from cascadekit.identification.sensors.estimation import Estimate
from cascadekit.identification.sensors.model import SensorModel
from cascadekit.identification.sensors.preparation import Samples
from cascadekit.identification.sensors.sensor import prediction_errors
from cascadekit.numerics.arrays import TINY, Array
from cascadekit.numerics.regression import column_norms

# The share of each record that the held-out prediction is fitted to, as for `SensorFit.held_out_fit`.
TRAINING_SHARE = 0.7
# The start of a run is fitted to so many horizons before it, and a sample for each state.
_LEAD = 2
# A combination of states that shows in the sensors with less than this share of the clearest one is left at rest.
_UNSEEN = 1e-7


def by_design(design: Design, observer: Observer, inputs: Array, sensors: Array, horizon: int) -> Array:
    """Return one record's sensors as the design's model predicts them, in runs of `horizon` samples; NaN before.

    Each run starts from the state and the constant loads that best explain the samples before it. The design's
    observer would not do for that, as it is tuned for the loop and may pass on much noise.
    """
    (a, b, c, *_), point = LinearPlant.of(observer.model), design.operating_point
    size, length, lead = len(a), sensors.shape[1], _LEAD * horizon + len(a)
    starts, found = np.arange(0, length - lead, horizon), np.full(sensors.shape, np.nan)
    if not len(starts):
        return found
    u = np.pad(inputs - point.input[:, None], [(0, 0), (0, horizon)])
    # The first columns answer to each unknown state and load, and the others to each run's inputs.
    unknown = size + len(u)
    states, loads, outputs = np.eye(size, size + len(u) + len(starts)), np.eye(unknown)[size:], []
    states[:, size:] = 0.0
    for step in range(lead + horizon):
        outputs.append(c @ states)
        states = a @ states + b @ np.hstack([loads, u[:, starts + step]])
    free, forced = np.split(np.array(outputs), [unknown], axis=2)
    seen = (sensors - point.state[:, None])[:, np.arange(lead)[:, None] + starts].swapaxes(0, 1)
    weights = 1 / np.maximum(observer.noise, TINY**0.5)[:, None]
    basis, rest = ((weights * part).reshape(lead * len(c), -1) for part in (free[:lead], seen - forced[:lead]))
    norms = np.maximum(column_norms(basis), TINY)
    runs = forced[lead:] + free[lead:] / norms @ np.linalg.lstsq(basis / norms, rest, rcond=_UNSEEN)[0]
    found[:, lead:] = runs.transpose(1, 2, 0).reshape(len(c), -1)[:, : length - lead]
    return found + point.state[:, None]


def held_out(model: SensorModel, column: int, lengths: list[int]) -> list[Array]:
    """Return a sensor's many-step prediction over the end of each record, from a fit to the starts; NaN elsewhere."""
    whole = model.estimates[column]
    trained = whole.on(whole.logged.cut(TRAINING_SHARE, 0)[0])
    fitted, stride = trained.estimate, trained.stride
    found = [np.full(length, np.nan) for length in lengths]
    # The model holds the records with the longest first.
    for values, record in zip(sorted(found, key=len, reverse=True), whole.logged.records, strict=True):
        samples = Samples.of([record], whole.logged.spread).averaged(stride)
        on = Estimate.of(samples, column, fitted.orders, fitted.first, fitted.noise)
        for (errors,) in prediction_errors(trained.equation, on, max(whole.horizon // stride, 1)):
            predicted = samples.batches[0][column][0, -len(errors) :] - errors
            times = (np.arange(samples.longest)[-len(errors) :] + 0.5) * stride - 0.5
            late = np.arange(round(TRAINING_SHARE * len(values)), len(values))
            values[late] = np.interp(late, times, predicted, left=np.nan) + model.centre[column]
    return found
