"""From a table of gains to loops in the user's units, and back."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from cascadekit.design.blocks import PID
from cascadekit.design.law import ControlLaw
from cascadekit.model.interconnection import Interconnection
from cascadekit.numerics.arrays import Array
from cascadekit.synthesis.pid.nested import KP, TD, TF, B, NestedLoops, Place
from cascadekit.synthesis.pid.objective import Trial
from cascadekit.synthesis.pid.plants import TrialPlants
from cascadekit.synthesis.pid.variables import LEAST_FILTER
from cascadekit.text import significant

# Gains have so many digits, and b so many decimals. No log fixes them better.
_DIGITS, _DECIMALS = 3, 2
# Rounding may carry a loop over a bound, so these multiples of each kp are tried too.
_NUDGES = (1.0, 0.997, 0.994, 0.99, 1.003)


def _units(plants: TrialPlants, places: tuple[Place, ...], dt: float | None) -> Array:
    """Return what turns each entry of a table of gains into the user's units."""
    drives, rows = plants.input_unit.tolist(), []
    for place in places:
        rows.append([drives[place.input] / plants.sensor_unit[place.sensor], *[dt or 1.0] * 3, 1.0])
        drives[place.input] = plants.sensor_unit[place.sensor]
    return np.array(rows)


def _typed(gains: Array) -> Array:
    found = np.vectorize(significant)(gains, _DIGITS)
    found[:, B] = gains[:, B].round(_DECIMALS)
    for row in found:
        if row[TF] < (least := row[TD] * LEAST_FILTER):
            row[TF] = significant(least + 10.0 ** (math.floor(math.log10(least)) + 1 - _DIGITS), _DIGITS)
    return found


def rounded(best: Trial, plant: Interconnection) -> tuple[Trial, dict[str, list[PID]]]:
    """Return the loops of short gains that come nearest to `best`, and each input's chain of them."""
    units = _units(best.objective.plants, best.places, plant.dt)
    tables = [_typed(best.gains * units * np.where(np.arange(5) == KP, nudge, 1)) for nudge in _NUDGES]
    trials = [replace(best, gains=table / units) for table in tables]
    kept = next((at for at, trial in enumerate(trials) if trial.violation <= 1), None)
    at = int(np.argmin([trial.cost for trial in trials])) if kept is None else kept
    chains: dict[str, list[PID]] = {name: [] for name in plant.inputs}
    for place, row in zip(best.places, tables[at].tolist(), strict=True):
        chains[plant.inputs[place.input]].append(PID(plant.sensors[place.sensor], *row))
    return trials[at], chains


def nested_loops(law: ControlLaw, plants: TrialPlants) -> NestedLoops:
    """Return the PID loops of `law` on these plants."""
    places = tuple(Place(j, law.sensors.index(loop.sensor)) for j, chain in enumerate(law.chains) for loop in chain)
    table = np.array([(loop.kp, loop.ti, loop.td, loop.tf, loop.b) for chain in law.chains for loop in chain])
    return NestedLoops(plants, places, (table / _units(plants, places, law.dt))[None])
