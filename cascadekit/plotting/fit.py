"""The log against the fitted plant."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from cascadekit.data.dataset import DataSet
from cascadekit.design.design import Design, check_design
from cascadekit.design.loop import Loop
from cascadekit.errors import DataError
from cascadekit.identification.fit import Fit
from cascadekit.identification.identify import Data, logged, reused
from cascadekit.identification.plant_log import PlantLog
from cascadekit.identification.prediction import Predictor
from cascadekit.identification.sensor_summary import TRAINING_SHARE, gain_text, held_out_text
from cascadekit.identification.sensors.fit import SensorsFit
from cascadekit.numerics.arrays import TINY, Array
from cascadekit.plotting import canvas
from cascadekit.text import duration

_MOST_MARKED_RECORDS = 40
# A known plant has no horizon from a fit, and is predicted so many samples ahead.
_USUAL_HORIZON = 16


def design_fit(design: Design, data: Data) -> Fit:
    """Return `data` if it is a fit, and else the kind of fit that the design came from. Nothing is worked out yet."""
    return reused(check_design(design).plant, data, "prediction-error" if design.sensor_fits else "auto")


def compared(design: Design, data: Data | None) -> list[tuple[Loop, dict[str, Any]]]:
    """Return the loops to draw beside the design's own, each with its style. A log is not fitted for these."""
    loops = []
    with contextlib.suppress(DataError):  # The log may be too poor to fit.
        variants = data.variants.values() if isinstance(data, SensorsFit) else ()
        loops = [(design.loop().around(variant.best), canvas.VARIANT) for variant in variants]
    return loops + ([(design.present_loop, canvas.PRESENT)] if design.present_loop else [])


def plot_fit(
    design: Design, data: Data, ax: canvas.Targets = None, *, signals: Sequence[str] | None = None
) -> list[Axes]:
    """Draw the log, or that of a fit, and the design's model's simulation of it, with one axes for each signal.

    Each stage runs freely from the start of each record, driven by the logged signals upstream of it. That is a
    harder test than a one-step prediction. An unstable stage, or a very long record, is restarted from the log at
    intervals that the picture states. Records lie end to end.

    A model with states that no sensor measures predicts each sensor many samples ahead instead. Above the sensor stand
    its order, dead time and steady gain. The last 30% is also predicted by a fit that has seen only the first 70%.
    A bump test has no samples to spare for that, and is simulated in one run from rest.

    Without `signals`, where there are too many to show, the states that fit worst are chosen.
    """
    fit, law = design_fit(design, data), design.law
    dt, log = fit.plant.dt, PlantLog.of(design.plant, logged(data))
    predictor = Predictor.of(design.plant, log, np.concatenate([law.sensor0, law.input0, law.disturbance0]))
    found = predictor.logged()
    predicted, label, remarks = _predicted(design, logged(data), predictor)
    errors = {name: _error(found[name], row) for name, row in predicted.items()}
    headings, held_out = _held_out(design, fit, predictor)

    names = (
        _worst(list(found), design.plant.exogenous, errors, canvas.room(ax))
        if signals is None
        else canvas.chosen(signals, found)
    )
    title = "The log and its fit" + (", worst states" if signals is None and len(names) < len(found) else "")
    axes = canvas.panels(ax, names, len(found), title, dt, 1.15 if design.realisation.whole_state else 1.6)
    for panel, name in zip(axes, names, strict=True):
        _draw_log(panel, found[name], dt, held=name in law.inputs)
        if name in predicted:
            canvas.trace(panel, predicted[name], dt, color=canvas.BLUE, linewidth=1.0, label=label)
            caption = (
                f"{headings.get(name, '')}\nrms error: {errors[name]:.1%} of the standard deviation{remarks[name]}"
            )
            place = (1, 1), (0, 2), "axes fraction", "offset points"
            panel.annotate(caption.lstrip(), *place, ha="right", size="small", usetex=False)
        if name in held_out:
            trained = f"held out: fitted to the first {TRAINING_SHARE:.0%}"
            canvas.trace(panel, held_out[name], dt, color=canvas.ORANGE, linewidth=1.0, label=trained)
    canvas.legend_below(axes)
    return axes


def _predicted(design: Design, data: DataSet, predictor: Predictor) -> tuple[dict[str, Array], str, dict[str, str]]:
    """Return what the design's model makes of each signal, the label for that, and a remark on how for each."""
    model, fits, plant = design.realisation, design.sensor_fits, design.loop().plant
    if model.whole_state:
        runs, longest = predictor.by_stage(model), max(record.samples for record in data.records)
        remarks = {name: f", restarted every {run} samples" * (run < longest) for name, (_, run) in runs.items()}
        return {name: row for name, (row, _) in runs.items()}, "simulated by the fitted stage", remarks
    # In a bump test the samples that would start a run are the ones that matter.
    if any(one.held_out_fit is None for one in fits) and set(design.plant.sensors) <= predictor.records[0].keys():
        found, at_rest = predictor.from_rest(plant)
        if found:
            remark = ", in one run from " + ("rest" if at_rest else "a fitted start")
            return found, "simulated by the design's model", dict.fromkeys(found, remark)
    horizon = min((one.horizon for one in fits), default=_USUAL_HORIZON)
    found = predictor.by_plant(plant, horizon)
    return (
        found,
        "predicted by the design's model",
        dict.fromkeys(found, f", in runs of {duration(horizon, design.dt)}"),
    )


def _held_out(design: Design, fit: Fit, predictor: Predictor) -> tuple[dict[str, str], dict[str, Array]]:
    """Return the heading of each sensor that the design fitted, and its prediction by a fit to the start of the log."""
    dt, headings, rows = fit.plant.dt, {}, {}
    for sensor in design.sensor_fits:
        gains = canvas.shortened(", ".join(map(gain_text, sensor.steady_gain)), 32)
        headings[sensor.sensor] = f"order {sensor.order}, dead time {duration(sensor.delay, dt)}, steady gain {gains}"
    # A log that is too poor to fit can still be predicted by the design's model.
    with contextlib.suppress(DataError):
        if headings and (early := fit.early):
            rows = predictor.by_plant(early, min(sensor.horizon for sensor in fit.sensor_fits), held_out=True)
            for sensor in fit.sensor_fits:
                headings[sensor.sensor] += f"; held-out fit {held_out_text(sensor, dt)}"
    return headings, {name: row for name, row in rows.items() if name in headings}


def _error(values: Array, predicted: Array) -> float:
    """Return the root mean square error, as a share of the log's standard deviation."""
    if np.isnan(predicted).all():
        return 0.0
    return math.sqrt(np.nanmean((predicted - values) ** 2)) / max(float(np.nanstd(values)), TINY)


def _worst(names: list[str], inputs: Sequence[str], errors: dict[str, float], most: int) -> list[str]:
    states = sorted((name for name in names if name not in inputs), key=lambda name: -errors.get(name, 0.0))
    kept = [*inputs[: max(most // 4, most - len(states))], *states][:most]
    return [name for name in names if name in kept]


def _draw_log(ax: Axes, values: Array, dt: float | None, held: bool) -> None:
    style = {"color": canvas.GREY, "drawstyle": "steps-post"} if held else {"color": canvas.PALE, "linewidth": 2.4}
    canvas.trace(ax, values, dt, label="logged", **style)
    gaps = np.flatnonzero(np.isnan(values))
    for gap in gaps if len(gaps) < _MOST_MARKED_RECORDS else ():
        ax.axvline(gap * (dt or 1.0), color="black", linewidth=0.6, linestyle=":", label="next record")
