"""The last check of an output-feedback controller, on plants that played no part in choosing it."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from cascadekit.design.law import ControlLaw
from cascadekit.design.parts import Robustness
from cascadekit.errors import SolveError
from cascadekit.identification.sensors.fit import SensorsFit
from cascadekit.identification.sensors.plausible import plausible
from cascadekit.identification.sensors.realisation import Realisation
from cascadekit.numerics.arrays import Array, spectral_radius
from cascadekit.numerics.stability import spectral_radii
from cascadekit.synthesis.fragility import MARGINAL, QUANTILE
from cascadekit.synthesis.observers.kalman import ObservedPlant
from cascadekit.synthesis.observers.loops import PlausibleLoops, Verdict

_PLANTS, _SEED = 200, 1
# Poles are found for as many of those plants as this much arithmetic allows, but at least two.
_POLE_WORK = 2e7


def final_verdict(
    plant: ObservedPlant, gain: Array, feedback: Array, internal: Callable[[Array], Array | float]
) -> Verdict:
    """Judge u = feedback · ξ̂ + internal(frequencies) · y on new plants and a finer grid."""
    if not spectral_radius(plant.A - plant.A @ gain @ plant.C) < MARGINAL:
        raise SolveError("No stable observer was found: the sensors do not show an unstable mode of the fitted model")
    loops = PlausibleLoops.draw(plant, _PLANTS - 1, _SEED, fineness=2)
    return loops.judge(loops.controller(loops.estimates(gain), feedback, internal(loops.angles)))


def robustness(fit: SensorsFit, law: ControlLaw, verdict: Verdict) -> Robustness:
    """Return the verdict's figures, with the poles of the finished control law on some more such plants."""
    model = fit.equations
    realisation = Realisation(model, model.richer)
    size, width = realisation.size, len(model.sensors)
    count = int(np.clip(_POLE_WORK / (size + len(law.A)) ** 3, 2, _PLANTS - 1))
    whole = realisation.matrices(plausible(model, count, _SEED).coefficients)
    (a, b), c = np.split(whole, [size], axis=2), np.eye(size)[[realisation.place[j] for j in model.sensors]]
    lower = np.broadcast_to(np.hstack([law.B[:, :width] @ c, law.A]), (len(a), len(law.A), size + len(law.A)))
    upper = np.concatenate([a + b @ law.D[:, :width] @ c, b @ law.C], axis=2)
    radii = spectral_radii(np.concatenate([upper, lower], axis=1))
    radius, unstable = float(np.quantile(radii, QUANTILE, method="higher")), int((radii >= 1).sum())
    cause = "noise" if model.equations else "rounding"
    return Robustness(cause, len(verdict.stable), max(verdict.unstable, unstable), radius, verdict.peak)
