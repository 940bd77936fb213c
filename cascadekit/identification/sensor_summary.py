"""What a fit from sensors found, as a design keeps it and a user reads it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from cascadekit.numerics.arrays import Array, ReadOnlyArrays
from cascadekit.text import duration

# A held-out test fits this share of a log, and predicts the rest.
TRAINING_SHARE = 0.7
HELD_OUT = (
    "The held-out fit is for data that the fit did not see: 100% is perfect, and 0% is no better than predicting no "
    "change."
)


@dataclass(frozen=True, eq=False)
class SensorFit(ReadOnlyArrays):
    """The fitted model of one sensor, in the user's units.

    Attributes:
        stage, sensor: their names.
        order: the number of the stage's states, dead time aside.
        delay: the samples of dead time behind what drives the stage.
        steady_gain: from each of the plant's inputs to this sensor; ±inf where the sensor integrates that input.
        noise: the standard deviation of the sensor's noise.
        horizon: how many samples ahead `held_out_fit` predicts.
        held_out_fit: 1 − error / error of predicting no change, on data that the fit did not see. None where
            the log had none to spare.
    """

    stage: str
    sensor: str
    order: int
    delay: int
    steady_gain: Array
    noise: float
    horizon: int
    held_out_fit: float | None


def table_rows(fits: Sequence[SensorFit], inputs: Sequence[str], dt: float | None) -> list[list[str]]:
    """Return a heading and one row for each sensor, as `text.table` takes them.

    >>> table_rows([SensorFit("lower", "h2", 2, 3, [1.5], 0.05, 20, 0.91)], ["pump"], 2.0)[1]
    ['lower', 'h2', '2', '6 s', '1.5', '0.05', '91% at 40 s ahead']
    """
    rows = [
        ["stage", "sensor", "order", "dead time", *(f"gain from {name}" for name in inputs), "noise", "held-out fit"]
    ]
    for fit in fits:
        figures = duration(fit.delay, dt), *map(gain_text, fit.steady_gain), f"{fit.noise:.3g}", held_out_text(fit, dt)
        rows.append([fit.stage, fit.sensor, str(fit.order), *figures])
    return rows if any(fit.held_out_fit is not None for fit in fits) else [row[:-1] for row in rows]


def held_out_text(fit: SensorFit, dt: float | None) -> str:
    """Return the held-out fit with its horizon."""
    return "-" if fit.held_out_fit is None else f"{fit.held_out_fit:.0%} at {duration(fit.horizon, dt)} ahead"


def gain_text(gain: float) -> str:
    """Return a steady gain, or the sign with which a sensor integrates."""
    return f"integrates ({'+' if gain > 0 else '-'})" if math.isinf(gain) else f"{gain + 0.0:.4g}"
