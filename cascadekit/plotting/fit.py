"""The log against the fitted plant."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes

from cascadekit.data.dataset import DataSet
from cascadekit.design.design import Design, check_design
from cascadekit.identification.plant_log import PlantLog
from cascadekit.model.stage import Stage
from cascadekit.numerics.arrays import Array, spectral_radius
from cascadekit.plotting import canvas

_LONGEST_RUN = 10_000
_MOST_GROWTH = 10.0
_MOST_MARKED_RECORDS = 40


@dataclass(frozen=True)
class _Signal:
    """A signal with NaN between its records. `restart` is the length of each simulated run, if it cuts a record."""

    logged: Array
    simulated: Array | None = None
    restart: int | None = None

    @property
    def error(self) -> float:
        """The root mean square error of the simulation, as a share of the log's standard deviation."""
        if self.simulated is None:
            return 0.0
        missed = math.sqrt(np.nanmean((self.simulated - self.logged) ** 2))
        return missed / max(float(np.nanstd(self.logged)), 1e-300)


def plot_fit(
    design: Design, data: DataSet, ax: canvas.Targets = None, *, signals: Sequence[str] | None = None
) -> list[Axes]:
    """Draw the log and the fitted plant's simulation of it, with one axes for each signal.

    Each stage runs freely from the start of each record, driven by the logged signals that it hears. That is a
    harder test than a one-step prediction. An unstable stage, or a very long record, is restarted from the log at
    intervals that the picture states. Records lie end to end.

    Without `signals`, where there are too many to show, the states that fit worst are chosen.
    """
    plant = check_design(design).plant
    log = PlantLog.of(plant, data)
    dt = plant.with_dt(data.dt).dt
    found = _signals(design, log)
    names = _worst(found, plant.inputs, canvas.room(ax)) if signals is None else canvas.chosen(signals, list(found))
    title = "The log and its fit" + (", worst states" if signals is None and len(names) < len(found) else "")
    axes = canvas.panels(ax, names, len(found), title, dt)
    for panel, name in zip(axes, names, strict=True):
        _draw(panel, found[name], dt, held=name in plant.inputs)
    canvas.legend_below(axes)
    return axes


def _worst(found: dict[str, _Signal], inputs: Sequence[str], most: int) -> list[str]:
    states = sorted((name for name in found if name not in inputs), key=lambda name: -found[name].error)
    kept = [*inputs[: max(most // 4, most - len(states))], *states][:most]
    return [name for name in found if name in kept]


def _signals(design: Design, log: PlantLog) -> dict[str, _Signal]:
    """Return the inputs, and then each logged state with its simulation."""
    plant, point = design.plant, design.operating_point
    rest = np.concatenate([point.state, np.zeros(len(plant.states) - len(point.state)), point.input])
    records = [PlantLog((segment,)) for segment in log.segments]
    inputs = _end_to_end([record.before(range(len(plant.states), len(rest))) for record in records], held=True)
    found = {name: _Signal(row) for name, row in zip(plant.inputs, inputs, strict=True)}
    for stage, fit in zip(design.model.stages, design.stages, strict=True):
        own = stage.own
        if not log.holds(own):
            continue
        logged = _end_to_end([np.hstack([record.before(own)[:, :1], record.after(own)]) for record in records])
        if log.holds(stage.columns.tolist()):
            run = _run_length(fit.dynamics[:, : stage.size])
            simulated = _end_to_end([_simulate(stage, fit.dynamics, rest, record, run) for record in records])
            restart = run if run < max(record.samples for record in records) else None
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


def _draw(ax: Axes, signal: _Signal, dt: float | None, held: bool) -> None:
    style = {"color": canvas.GREY, "drawstyle": "steps-post"} if held else {"color": canvas.PALE, "linewidth": 2.4}
    canvas.trace(ax, signal.logged, dt, label="logged", **style)
    gaps = np.flatnonzero(np.isnan(signal.logged))
    for gap in gaps if len(gaps) < _MOST_MARKED_RECORDS else ():
        ax.axvline(gap * (dt or 1.0), color="black", linewidth=0.6, linestyle=":", label="next record")
    if signal.simulated is not None:
        canvas.trace(ax, signal.simulated, dt, color=canvas.BLUE, linewidth=1.0, label="simulated by the fitted stage")
        restarts = f", restarted every {signal.restart} samples" if signal.restart else ""
        caption = f"rms error: {signal.error:.1%} of the standard deviation{restarts}"
        ax.annotate(caption, (1, 1), (0, 2), "axes fraction", "offset points", ha="right", size="small", usetex=False)
