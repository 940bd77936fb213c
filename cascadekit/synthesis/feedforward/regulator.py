"""Feedforward for a law with an observer: an LQR of its own, which steers a copy of the model.

The feedback's own regulator will not do, as it may be slow where its filter is fast. The observer is told of the
disturbance and of the whole input, so the feedback acts only on what the copy does not expect, and the two never fight.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cascadekit.design.feedback import output_feedback
from cascadekit.design.parts import Observer
from cascadekit.errors import SolveError
from cascadekit.identification.nominal import NominalPlant
from cascadekit.identification.sensors.fit import SensorsFit
from cascadekit.numerics.arrays import Array, spectral_radius
from cascadekit.numerics.riccati import square_root_riccati
from cascadekit.synthesis.feedforward.steps import Steps
from cascadekit.synthesis.kalman import REGULARISATION, steady_targets
from cascadekit.synthesis.problem import scaled, signal_sizes
from cascadekit.synthesis.tuning.bounds import Bounds

# The costs of the input, as a share of its range, against an error of one standard deviation in the log.
_EFFORTS = np.geomspace(3e-3, 100, 16)


def observer_feedforward(
    fit: SensorsFit, model: SensorsFit, gain: Array, observer: Observer, bounds: Bounds
) -> Observer:
    """Return `observer` with the best feedforward for all plants of `fit`. It and `gain` are those of `model`."""
    if not fit.plant.disturbances:
        return observer
    point, entry = fit.equilibrium, np.asarray(observer.disturbance_entry)
    deaf = replace(observer, disturbance_entry=0 * entry)
    steps, found = Steps(fit, output_feedback(fit.plant, gain, point, deaf), bounds), []
    for path_gain, direct in _regulators(steps, model.nominal) if steps.acting else ():
        candidate = replace(observer, disturbance_gain=direct, path_gain=path_gain)
        forward = steps.forward(output_feedback(fit.plant, gain, point, candidate))
        found.append((sum(steps.cost(j, forward[j]) for j in steps.acting), candidate, forward))
    if not found:
        return deaf
    _, best, forward = min(found, key=lambda tried: tried[0])
    shares = np.array([steps.share(j, path) if j in steps.acting else 0.0 for j, path in enumerate(forward)])
    if not shares.any():
        return deaf
    return replace(best, disturbance_gain=best.disturbance_gain * shares, disturbance_entry=entry * shares)


def _regulators(steps: Steps, nominal: NominalPlant) -> Iterator[tuple[Array, Array]]:
    """Yield K and N of u = K x + N d, about the equilibrium at which the inputs cancel d in the tracked sensors."""
    span, scale = steps.bounds.span[:, None], signal_sizes(nominal)
    signals, size = nominal.plant.signals, len(nominal.plant.physical_states)
    scale[signals.inputs], scale[signals.disturbances] = steps.bounds.span, 1.0
    a, entries = (matrix[:size] for matrix in scaled(nominal.whole, scale))
    a, (b, bd) = a[:, :size], np.hsplit(entries, [len(span)])
    tracked = np.eye(size)[signals.sensors][list(steps.law.tracked)]
    states, inputs = (rest[:, : bd.shape[1]] for rest in steady_targets(a, b, tracked, bd)[:2])
    for effort in _EFFORTS:
        with contextlib.suppress(SolveError, np.linalg.LinAlgError):
            k = square_root_riccati(a, b / effort, np.vstack([tracked, REGULARISATION * np.eye(size)]))[0] / effort
            if spectral_radius(a + b @ k) < 1:
                yield span * k / scale[:size], span * (inputs - k @ states)
