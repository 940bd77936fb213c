"""What a model makes of a log: runs of many samples, each of which starts from the samples before it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import signal

from cascadekit.identification.plant_log import PlantLog
from cascadekit.identification.sensor_summary import TRAINING_SHARE
from cascadekit.model.interconnection import Interconnection
from cascadekit.model.plants import Plants
from cascadekit.numerics.arrays import TINY, Array, spectral_radius
from cascadekit.numerics.regression import column_norms

# A stage's run ends after so many samples, or before an unstable mode magnifies an error by this factor.
_LONGEST_RUN, _MOST_GROWTH = 10_000, 10.0
# A hidden state is fitted to so many horizons before its run, and a sample more for each state.
_LEAD = 2
# A combination of states that shows in the sensors with less than this share of the clearest one is left at rest.
_UNSEEN = 1e-7


@dataclass(frozen=True)
class Predictor:
    """A log by name, and the point about which models of it are linear. Signals come end to end, with NaN between."""

    plant: Interconnection
    records: list[dict[str, Array]]
    rest: dict[str, float]

    @classmethod
    def of(cls, plant: Interconnection, log: PlantLog, rest: Array) -> Predictor:
        """Return the predictor for `log`. `rest` holds the sensors, inputs and disturbances at an equilibrium."""
        records = [dict(zip(plant.signals.named(record), record.values(), strict=True)) for record in log.records()]
        return cls(plant, records, dict(zip(plant.sensors + plant.exogenous, rest, strict=True)))

    def logged(self) -> dict[str, Array]:
        """Return the inputs and disturbances, and then the sensors that were logged."""
        names = (name for name in self.plant.exogenous + self.plant.sensors if name in self.records[0])
        return {name: _end_to_end([record[name] for record in self.records]) for name in names}

    def by_stage(self, model: Interconnection) -> dict[str, tuple[Array, int]]:
        """Return each state of a known `model` and the length of its runs. The logged signals upstream drive it."""
        found: dict[str, tuple[Array, int]] = {}
        for stage in model.stages:
            if set(names := model.signals.named(stage.columns)) <= self.records[0].keys():
                a, b = stage.matrices(model.dt)
                rate = math.log(max(spectral_radius(a), 1.0), _MOST_GROWTH)
                run = max(int(1 / rate), 1) if rate * _LONGEST_RUN > 1 else _LONGEST_RUN
                rows = self._runs(a, b, np.eye(len(a)), b[:, :0], names[: len(a)], names[len(a) :], 1, run)
                found |= {name: (row, run) for name, row in rows.items()}
        return found

    def by_plant(self, plants: Plants, horizon: int, held_out: bool = False) -> dict[str, Array]:
        """Return each sensor as the first of `plants` predicts it from the inputs, with a constant load in each run.

        If `held_out`, it is only over the end of each record. That plant's equilibrium may be another one than `rest`,
        so there each sensor has a load, and not each input.
        """
        if not set(self.plant.sensors) <= self.records[0].keys():
            return {}
        stack = plants.stacks(1)[0]
        a, b, c, lead = stack.A[0], stack.B[0], stack.C, _LEAD * horizon + stack.C.shape[1]
        entry, loads = stack.entry[0], c.T if held_out else b
        found = self._runs(a, entry, c, loads, self.plant.sensors, self.plant.exogenous, lead, horizon)
        lengths = (len(record[self.plant.inputs[0]]) for record in self.records)
        first = ((round(TRAINING_SHARE * length) if held_out else lead, length) for length in lengths)
        hidden = _end_to_end([np.where(np.arange(length) < start, np.nan, 0.0) for start, length in first])
        return {name: row + hidden for name, row in found.items()}

    def from_rest(self, plants: Plants) -> tuple[dict[str, Array], bool]:
        """Return each sensor as the first of `plants` simulates it in one run, and whether all records began at rest.

        Each record has a level of its own, and rests at its first inputs. Its start is fitted too where that halves
        the error. There is nothing for a plant that would run away.
        """
        stack, plant = plants.stacks(1)[0], self.plant
        a, entry, c = stack.A[0], stack.entry[0], stack.C
        longest = max(len(record[plant.inputs[0]]) for record in self.records)
        if longest > _LONGEST_RUN or spectral_radius(a) > _MOST_GROWTH ** (1 / longest):
            return {}, True
        pulses, state = np.zeros((longest, len(c), entry.shape[1])), entry
        for step in range(1, longest):
            pulses[step], state = c @ state, a @ state
        runs, at_rest = [], True
        for record in self.records:
            u, y = (np.array([record[name] for name in names]).T for names in (plant.exogenous, plant.sensors))
            own = pulses[: len(u)]
            moves = signal.fftconvolve(own, (u - u[0])[:, None], axes=0)[: len(u)].sum(axis=2)
            errors = y - moves - (y - moves).mean(axis=0)
            for error, move, pulse in zip(errors.T, moves.T, own.swapaxes(0, 1), strict=True):
                # A move before the record is as a step and a pulse at its start.
                starts, both = np.column_stack([pulse.cumsum(axis=0), pulse, np.ones(len(u))]), np.c_[error, move]
                left, distinct = (both - starts @ np.linalg.lstsq(starts, both)[0]).T
                # It must not be able to stand in for a move early in the record, and so hide a wrong gain.
                if 2 * left.std() < error.std() and 2 * distinct.std() >= move.std():
                    error[:], at_rest = left, False
            runs.append((y - errors).T)
        return dict(zip(plant.sensors, _end_to_end(runs), strict=True)), at_rest

    def _runs(
        self, a: Array, b: Array, c: Array, loads: Array, outputs: Sequence[str], inputs: Sequence[str], *lengths: int
    ) -> dict[str, Array]:
        pieces = []
        for record in self.records:
            u, y = (np.array([record[name] - self.rest[name] for name in names]) for names in (inputs, outputs))
            pieces.append(predict(a, c, b @ u.reshape(len(inputs), y.shape[1]), loads, y, *lengths))
        return {name: row + self.rest[name] for name, row in zip(outputs, _end_to_end(pieces), strict=True)}


def predict(a: Array, c: Array, drive: Array, loads: Array, outputs: Array, lead: int, horizon: int) -> Array:
    """Return y = C x of x(k+1) = A x + drive(k) + loads · d, in runs of `horizon` samples after the first `lead`.

    Each run takes the state and the constant d that best explain the `lead` samples of `outputs` before it. A design's
    observer would not do for that, as it is tuned for the loop and may pass on much noise.

    >>> one = np.ones((1, 1))
    >>> predict(one / 2, one, np.zeros((1, 5)), one[:, :0], np.array([[8.0, 0, 16, 0, 0]]), lead=1, horizon=2)
    array([[8., 4., 2., 8., 4.]])
    """
    length, found = outputs.shape[1], outputs.copy()
    if length <= lead:
        return found
    horizon = min(horizon, length - lead)
    starts, drive = np.arange(0, length - lead, horizon), np.pad(drive, [(0, 0), (0, horizon)])
    # The first columns answer to each unknown state and load, and the others to each run's drive.
    constant = np.pad(loads, [(0, 0), (len(a), 0)])
    unknown = constant.shape[1]
    states, seen = np.pad(np.eye(len(a)), [(0, 0), (0, loads.shape[1] + len(starts))]), []
    for step in range(lead):
        seen.append(c @ states)
        states = a @ states + np.hstack([constant, drive[:, starts + step]])
    free, forced = np.split(np.array(seen), [unknown], axis=2)
    # A sensor counts by how little it moves in one sample, which is its noise where that matters.
    weights = 1 / np.maximum(np.diff(outputs).std(axis=1, keepdims=True), TINY**0.5) if lead > 1 else 1.0
    missed = outputs[:, np.arange(lead)[:, None] + starts].swapaxes(0, 1) - forced
    basis, missed = ((weights * part).reshape(lead * len(c), -1) for part in (free, missed))
    norms = np.maximum(column_norms(basis), TINY)
    start = np.linalg.lstsq(basis / norms, missed, rcond=_UNSEEN)[0] / norms[:, None]
    states, load, runs = states[:, unknown:] + states[:, :unknown] @ start, constant @ start, []
    for step in range(lead, lead + horizon):
        runs.append(c @ states)
        states = a @ states + load + drive[:, starts + step]
    found[:, lead:] = np.stack(runs, axis=2).reshape(len(c), -1)[:, : length - lead]
    return found


def _end_to_end(records: list[Array]) -> Array:
    gap = np.full((*records[0].shape[:-1], 1), np.nan)
    return np.concatenate([piece for record in records for piece in (record, gap)][:-1], axis=-1)
