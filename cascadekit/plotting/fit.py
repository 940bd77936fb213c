"""The log against the fitted plant."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes

from cascadekit.data.dataset import DataSet
from cascadekit.design.design import Design, check_design
from cascadekit.design.parts import Observer
from cascadekit.errors import DataError
from cascadekit.identification.plant_log import PlantLog
from cascadekit.identification.sensor_summary import table_rows
from cascadekit.identification.sensors.fitting import fit_model
from cascadekit.identification.sensors.model import SensorModel
from cascadekit.model.stage import Stage
from cascadekit.numerics.arrays import TINY, Array, spectral_radius
from cascadekit.plotting import canvas, prediction
from cascadekit.text import duration

_LONGEST_RUN = 10_000
_MOST_GROWTH = 10.0
_MOST_MARKED_RECORDS = 40
# A known plant has no horizon from a fit, and is predicted so many samples ahead.
_USUAL_HORIZON = 16


@dataclass(frozen=True)
class _Signal:
    """A signal with NaN between its records, what the fit makes of it, and what the caption says besides the error."""

    logged: Array
    simulated: Array | None = None
    remark: str = ""
    held_out: Array | None = None
    heading: str = ""

    @property
    def error(self) -> float:
        """The root mean square error of the simulation, as a share of the log's standard deviation."""
        if self.simulated is None or np.isnan(self.simulated).all():
            return 0.0
        missed = math.sqrt(np.nanmean((self.simulated - self.logged) ** 2))
        return missed / max(float(np.nanstd(self.logged)), TINY)


def plot_fit(
    design: Design, data: DataSet, ax: canvas.Targets = None, *, signals: Sequence[str] | None = None
) -> list[Axes]:
    """Draw the log and the fitted plant's simulation of it, with one axes for each signal.

    Each stage runs freely from the start of each record, driven by the logged signals upstream of it. That is a
    harder test than a one-step prediction. An unstable stage, or a very long record, is restarted from the log at
    intervals that the picture states. Records lie end to end.

    For a design with an observer, its model predicts each sensor many samples ahead instead. Above the sensor stand its
    order, dead time and steady gain. The last 30% is also predicted by a fit that has seen only the first 70%.

    Without `signals`, where there are too many to show, the states that fit worst are chosen.
    """
    log, model = PlantLog.of(check_design(design).plant, data), None
    if design.sensor_fits:
        # A log that is too poor to fit can still be predicted.
        with contextlib.suppress(DataError):
            model = fit_model(design.plant.with_dt(data.dt), log)
    return draw_fit(design, data, model, ax, signals)


def draw_fit(
    design: Design, data: DataSet, model: SensorModel | None, ax: canvas.Targets, signals: Sequence[str] | None = None
) -> list[Axes]:
    """Do the work of `plot_fit`, given the `model` that was fitted to the sensors of `data`, if there is one."""
    plant, log = design.plant, PlantLog.of(design.plant, data)
    dt, records = plant.with_dt(data.dt).dt, [PlantLog((segment,)) for segment in log.segments]
    columns = range(len(plant.states), len(plant.states) + len(plant.inputs))
    inputs = _end_to_end([record.before(columns) for record in records], held=True)
    found = {name: _Signal(row) for name, row in zip(plant.inputs, inputs, strict=True)}
    observer = design.observer
    found |= _states(design, log, records) if observer is None else _sensors(design, observer, log, model, dt)
    names = _worst(found, plant.inputs, canvas.room(ax)) if signals is None else canvas.chosen(signals, list(found))
    title = "The log and its fit" + (", worst states" if signals is None and len(names) < len(found) else "")
    axes = canvas.panels(ax, names, len(found), title, dt, height=1.15 if observer is None else 1.6)
    label = "simulated by the fitted stage" if observer is None else "predicted by the design's model"
    for panel, name in zip(axes, names, strict=True):
        _draw(panel, found[name], dt, label, held=name in plant.inputs)
    canvas.legend_below(axes)
    return axes


def _worst(found: dict[str, _Signal], inputs: Sequence[str], most: int) -> list[str]:
    states = sorted((name for name in found if name not in inputs), key=lambda name: -found[name].error)
    kept = [*inputs[: max(most // 4, most - len(states))], *states][:most]
    return [name for name in found if name in kept]


def _sensors(
    design: Design, observer: Observer, log: PlantLog, model: SensorModel | None, dt: float | None
) -> dict[str, _Signal]:
    """Return each logged sensor with its many-step predictions."""
    plant, records = design.plant, log.records()
    columns, first = plant.sensor_columns, len(plant.states)
    logged = {j: _end_to_end([record[j][None] for record in records])[0] for j in columns if log.holds([j])}
    if len(logged) < len(columns):
        return {plant.states[column]: _Signal(row) for column, row in logged.items()}
    fits = {fit.sensor: fit for fit in design.sensor_fits}
    horizon = min((fit.horizon for fit in design.sensor_fits), default=_USUAL_HORIZON)
    inputs = range(first, first + len(plant.inputs))
    pairs = ([np.array([record[j] for j in places]) for places in (inputs, columns)] for record in records)
    predicted = _end_to_end([prediction.by_design(design, observer, u, y, horizon) for u, y in pairs])
    found = {}
    for name, column, row in zip(plant.sensors, columns, predicted, strict=True):
        remark, unseen, heading = f", in runs of {duration(horizon, dt)}", None, ""
        if name in fits:
            _, (_, _, order, delay, *gains, _, _) = table_rows([fits[name]], plant.inputs, dt)
            heading = f"order {order}, dead time {delay}, steady gain {canvas.shortened(', '.join(gains), 32)}"
        if model is not None and column in model.equations:
            estimate = model.estimates[column]
            if (quality := estimate.held_out_fit(estimate.horizon)) is not None:
                rows = prediction.held_out(model, column, [len(record[column]) for record in records])
                unseen = _end_to_end([row[None] for row in rows])[0]
                heading += f"; held-out fit {quality:.0%} at {duration(estimate.horizon, dt)} ahead"
        found[name] = _Signal(logged[column], row, remark, unseen, heading)
    return found


def _states(design: Design, log: PlantLog, records: list[PlantLog]) -> dict[str, _Signal]:
    """Return each logged state with its simulation."""
    plant, point = design.plant, design.operating_point
    rest = np.concatenate([point.state, np.zeros(len(plant.states) - len(point.state)), point.input])
    found: dict[str, _Signal] = {}
    for stage, fit in zip(design.model.stages, design.stages, strict=True):
        own = stage.own
        if not log.holds(own):
            continue
        logged = _end_to_end([np.hstack([record.before(own)[:, :1], record.after(own)]) for record in records])
        if log.holds(stage.columns.tolist()):
            run = _run_length(fit.dynamics[:, : stage.size])
            simulated = _end_to_end([_simulate(stage, fit.dynamics, rest, record, run) for record in records])
            restart = f", restarted every {run} samples" * (run < max(record.samples for record in records))
            rows = [_Signal(*pair, restart) for pair in zip(logged, simulated, strict=True)]
        else:
            rows = [_Signal(row) for row in logged]
        found |= dict(zip(stage.subsystem.states, rows, strict=True))
    return found


def _end_to_end(records: list[Array], held: bool = False) -> Array:
    """Join the records with NaN between them. An input is `held` through the last sample of each."""
    gap = np.full((len(records[0]), 1), np.nan)
    pieces = [piece for record in records for piece in (record, record[:, -1:] if held else gap[:, :0], gap)]
    return np.hstack(pieces[:-1])


def _run_length(a: Array) -> int:
    """Return for how many samples x(k+1) = a x can run before it magnifies an error too much."""
    rate = math.log(max(spectral_radius(a), 1.0))
    return max(int(math.log(_MOST_GROWTH) / rate), 1) if rate * _LONGEST_RUN > math.log(_MOST_GROWTH) else _LONGEST_RUN


def _simulate(stage: Stage, dynamics: Array, rest: Array, record: PlantLog, run: int) -> Array:
    """Return the stage's states over one record, in runs of `run` samples that each start from the log."""
    size, run = stage.size, min(run, record.samples)
    logged = record.before(stage.columns.tolist()) - rest[stage.columns, None]
    states = dynamics[:, size:] @ logged[size:]
    state = logged[:size, ::run]
    for step in range(run):
        now = states[:, step::run]
        now += dynamics[:, :size] @ state[:, : now.shape[1]]
        state = now
    return np.hstack([logged[:size, :1], states]) + rest[stage.rows, None]


def _draw(ax: Axes, signal: _Signal, dt: float | None, label: str, held: bool) -> None:
    style = {"color": canvas.GREY, "drawstyle": "steps-post"} if held else {"color": canvas.PALE, "linewidth": 2.4}
    canvas.trace(ax, signal.logged, dt, label="logged", **style)
    gaps = np.flatnonzero(np.isnan(signal.logged))
    for gap in gaps if len(gaps) < _MOST_MARKED_RECORDS else ():
        ax.axvline(gap * (dt or 1.0), color="black", linewidth=0.6, linestyle=":", label="next record")
    if signal.simulated is not None:
        canvas.trace(ax, signal.simulated, dt, color=canvas.BLUE, linewidth=1.0, label=label)
        caption = f"{signal.heading}\nrms error: {signal.error:.1%} of the standard deviation{signal.remark}".lstrip()
        ax.annotate(caption, (1, 1), (0, 2), "axes fraction", "offset points", ha="right", size="small", usetex=False)
    if signal.held_out is not None:
        canvas.trace(
            ax, signal.held_out, dt, color=canvas.ORANGE, linewidth=1.0, label="held out: fitted to the first 70%"
        )
