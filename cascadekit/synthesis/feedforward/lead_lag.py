"""Feedforward for PID loops: a gain, a lead, a lag and a dead time, added to an input or to an inner set-point."""

from __future__ import annotations

import numpy as np
from scipy import optimize

from cascadekit.design.blocks import Feedforward
from cascadekit.design.pid import Chains, pid_law
from cascadekit.identification.sensors.fit import SensorsFit
from cascadekit.numerics.arrays import Array
from cascadekit.synthesis.feedforward.steps import Steps
from cascadekit.synthesis.tuning.bounds import Bounds

# A further filter must take a third off the error that is left, and is not sought once that is a tenth of the whole.
_FURTHER, _ENOUGH = 0.67, 0.1
# A user types these in.
_DIGITS = 3


def pid_feedforwards(fit: SensorsFit, chains: Chains, bounds: Bounds) -> tuple[Feedforward, ...]:
    """Return the lead-lag filters with dead time for these loops, each added to the input or set-point that is best."""
    plant = fit.plant
    if not plant.disturbances:
        return ()
    steps, dt, found = Steps(fit, pid_law(plant, chains), bounds), plant.dt or 1.0, []
    entries = {}
    for target in (*plant.inputs, *steps.law.inner_sensors):
        law = pid_law(plant, chains, feedforwards=[Feedforward(plant.disturbances[0], target, 1.0)])
        entries[target] = steps.forward(law)[0]
    for j in steps.acting:
        paths = _lead_lags(steps, j, entries)
        share = steps.share(j, _summed(paths, entries, steps.angles)) if paths else 0.0
        for target, (gain, lead, lag, delay) in paths.items() if share else ():
            figures = (*(float(f"{value:.{_DIGITS}g}") for value in (share * gain, lead * dt, lag * dt)), delay * dt)
            found.append(Feedforward(plant.disturbances[j], target, *figures))
    return tuple(found)


def _summed(paths: dict[str, Array], entries: dict[str, Array], angles: Array) -> Array:
    """Return the response of a filter at each target. Each is its gain, lead, lag and dead time in samples."""
    s, total = -np.expm1(-1j * angles), 0 * next(iter(entries.values()))
    for target, (gain, lead, lag, delay) in paths.items():
        total = (
            total + entries[target] * (gain * (1 + lead * s) / (1 + lag * s) * np.exp(-1j * angles * delay))[:, None]
        )
    return total


def _lead_lags(steps: Steps, j: int, entries: dict[str, Array]) -> dict[str, Array]:
    """Add a filter at the target where it does most, for as long as another is worth having."""
    paths: dict[str, Array] = {}
    least = 1.0
    while least > _ENOUGH and (free := [target for target in entries if target not in paths]):
        so_far = _summed(paths, entries, steps.angles)
        starts = ({**paths, target: _first_guess(steps, j, so_far, entries[target])} for target in free)
        cost, more = min((_refined(steps, j, start, entries) for start in starts), key=lambda pair: pair[0])
        if cost > least * (_FURTHER if paths else 1.0):
            break
        least, paths = cost, more
    return paths


def _first_guess(steps: Steps, j: int, so_far: Array, entry: Array) -> Array:
    """Return the best of the filters of least squared error on the fitted plant, one for each of a range of lags."""
    by_input, alone = (errors[0] for errors in steps.errors)
    left, moved = alone[..., j] + (by_input * so_far[:, None]).sum(axis=2), (by_input * entry[:, None]).sum(axis=2)
    s, guesses = -np.expm1(-1j * steps.angles)[:, None], []
    for lag in np.geomspace(0.5, len(s) / 4, 12):
        # The error is linear in gain and in gain · lead, and one FFT correlates it with theirs at every dead time.
        basis = np.array([moved, moved * s]) / (1 + lag * s)
        gram = np.einsum("aft,bft->ab", basis.conj(), basis).real
        cross = steps.in_time(basis.conj() * left).sum(axis=2)[:, : steps.fit.memory + 1] * len(s)
        for count in 1, 2:
            weights = np.pad(-np.linalg.lstsq(gram[:count, :count], cross[:count])[0], [(0, 2 - count), (0, 0)])
            gain, product = weights[:, delay := int((weights * cross).sum(axis=0).argmin())]
            guesses.append(np.array([gain, max(product / gain, 0.0) if gain else 0.0, lag, delay]))
    return min(guesses, key=lambda g: steps.cost(j, so_far + _summed({"": g}, {"": entry}, steps.angles)))


def _refined(
    steps: Steps, j: int, paths: dict[str, Array], entries: dict[str, Array]
) -> tuple[float, dict[str, Array]]:
    """Return the least cost near `paths` and its filters, by Nelder and Mead's search; then with whole dead times."""

    def moved(step: Array, start: Array) -> dict[str, Array]:
        unit = np.abs(start) + np.outer(start[:, 2] + 3, [0, 0.3, 0.1, 0.1])
        change = np.pad(step.reshape(len(start), -1), [(0, 0), (0, 4 - len(step) // len(start))]) * unit
        return dict(zip(paths, np.maximum(start + change, [-np.inf, 0, 0, 0]), strict=True))

    def cost(step: Array, start: Array) -> float:
        return steps.cost(j, _summed(moved(step, start), entries, steps.angles))

    for free, size in (4, 0.3), (3, 0.05):
        start, count = np.array(list(paths.values())), free * len(paths)
        start[:, 3] = start[:, 3].round()
        options = {"initial_simplex": size * np.eye(count + 1, count, -1), "maxfev": 40 * count, "xatol": 3e-3}
        found = optimize.minimize(cost, np.zeros(count), (start,), "Nelder-Mead", options=options | {"fatol": 1e-3})
        paths = moved(found.x, start)
    return float(found.fun), paths
