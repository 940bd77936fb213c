"""Which sensors each input's chain of loops reads, by the relative gain array (Bristol, IEEE TAC, 1966)."""

from __future__ import annotations

from collections.abc import Collection

import networkx as nx
import numpy as np
from scipy import optimize

from cascadekit.errors import ArgumentError
from cascadekit.findings import Finding
from cascadekit.identification.sensors.fit import SensorsFit
from cascadekit.model.interconnection import Interconnection
from cascadekit.numerics.arrays import TINY, Array
from cascadekit.synthesis.pid.nested import Place
from cascadekit.synthesis.pid.plants import TrialPlants
from cascadekit.text import listing

# At a relative gain of λ, an error of 1/λ in one gain makes the plant singular. No fit is good to better than 4%.
_MOST_RELATIVE_GAIN = 25.0
# Of one stage's sensors, the innermost is the one that moves most at this frequency, in rad/sample.
_QUICK = 0.3


def loop_places(
    fit: SensorsFit, plants: TrialPlants, limited: Collection[str]
) -> tuple[tuple[Place, ...], list[Finding]]:
    """Return a loop for each tracked sensor and for each sensor on the way to one, upstream first, and any note."""
    plant, fitted = fit.plant, plants.responses
    slow, quick = fitted.gain[0, np.searchsorted(fitted.angles, [1 / plants.steps.times[-1], _QUICK])]
    tracked = [plant.sensors.index(name) for name in plant.tracked]
    inputs, notes = _paired(plant, tracked, slow[tracked])
    stages = list(map(plant.stage_of, plant.signals.sensors))
    places = [Place(j, sensor) for j, sensor in zip(inputs, tracked, strict=True)]
    reach = {place.input: {stages[place.sensor], *nx.ancestors(plant.graph, stages[place.sensor])} for place in places}
    for sensor, name in enumerate(plant.sensors):
        drivers = [j for j in inputs if stages[sensor] in reach[j] and slow[sensor, j] and name not in fit.unmoved]
        if drivers and sensor not in tracked:
            places.append(Place(drivers[np.abs(slow[sensor, drivers]).argmax()], sensor, name in limited))
        elif name in limited:
            raise ArgumentError(
                f"No loop can keep the limits on {name!r}, as it is not on the way from an input to a tracked sensor. "
                "Limit a sensor upstream that the inputs move, or the inputs themselves."
            )
    places.sort(key=lambda p: (stages.index(stages[p.sensor]), p.sensor in tracked, -abs(quick[p.sensor, p.input])))
    return tuple(places), notes


def _paired(plant: Interconnection, tracked: list[int], gain: Array) -> tuple[list[int], list[Finding]]:
    """Return the input for each tracked sensor: those with relative gains that are positive, and nearest to 1."""
    if len(plant.inputs) == 1:
        return [0], []
    relative, names = (gain * np.linalg.pinv(gain).T).real, [plant.sensors[sensor] for sensor in tracked]
    rows, inputs = optimize.linear_sum_assignment(np.abs(np.log(np.maximum(relative, TINY))))
    cells = "; ".join(
        f"{name}: " + ", ".join(f"{round(value, 2) + 0:g}" for value in row)
        for name, row in zip(names, relative, strict=True)
    )
    shown, chosen = f"The relative gains from {listing(plant.inputs)} are, for {cells}.", relative[rows, inputs]
    if np.linalg.matrix_rank(gain) < len(gain) or chosen.max() > _MOST_RELATIVE_GAIN:
        cause = f"the inputs move {listing(names)} almost alike, so separate loops would fight. Track other sensors"
    elif chosen.min() <= 0:
        cause = "each has a loop whose gain changes sign as the others are closed. Use the default controller"
    else:
        pairs = ", ".join(f"{plant.inputs[j]!r} with {name!r}" for j, name in zip(inputs, names, strict=True))
        idle = [name for j, name in enumerate(plant.inputs) if j not in inputs]
        rest = f" No loop drives {listing(idle)}." * bool(idle)
        return inputs.tolist(), [Finding.of("pairing", f"{shown} So the loops pair {pairs}.{rest}")]
    raise Finding.of("no-pairing", f"No pairing of inputs with sensors works: {cause}. {shown}").error()
