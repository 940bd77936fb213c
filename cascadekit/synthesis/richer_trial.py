"""Try a gain that takes the logged states for the whole state on a model that does not."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cascadekit.identification.nominal import NominalPlant
from cascadekit.identification.sensors.model import Coefficients, best
from cascadekit.identification.sensors.plausible import plausible
from cascadekit.identification.sensors.realisation import Realisation
from cascadekit.identification.states.richer import REMEDY, RicherFit
from cascadekit.numerics.arrays import Array
from cascadekit.numerics.stability import spectral_radii

# Poles are found for as many plants as this much arithmetic allows, between these numbers.
_POLE_WORK, _PLANTS = 2e7, (6, 60)
# The richer model's uncertainty is wide on purpose, so a gain is in doubt only past this share of unstable plants.
_MOST_UNSTABLE = 1 / 3
# To leave a plant without feedback is to claim that it is stable, which takes more evidence.
_MOST_UNSTABLE_OPEN = 0.02


class Trial(NamedTuple):
    """What to tell the user, and whether the gain failed."""

    text: str
    failed: bool


def try_gain(richer: RicherFit, fit: NominalPlant, gain: Array) -> Trial:
    """Close the loop of `gain`, in the user's units, around the richer model and around others like it."""
    finding = richer.finding()
    if (model := richer.fit.equations if richer.fit else None) is None:
        return Trial(f"{finding} No richer model could be fitted to try the gain on. {REMEDY}", failed=True)
    (radius,) = _radii(Realisation(model, model.equations), best(model.equations), fit, gain)
    acts = gain.any()
    if radius >= 1:
        subject = "this gain leaves the loop" if acts else "the plant needs feedback: with this gain of zero it is"
        verdict = f"On a model that allows for that, {subject} unstable, with a pole of modulus {radius:.5g}."
        return Trial(f"The design is likely to fail on the real plant. {finding} {verdict} {REMEDY}", failed=True)
    realisation = Realisation(model, model.richer)
    count = int(np.clip(_POLE_WORK / realisation.size**3, *_PLANTS))
    unstable = int((_radii(realisation, plausible(model, count).coefficients, fit, gain) >= 1).sum())
    if unstable > count * (_MOST_UNSTABLE if acts else _MOST_UNSTABLE_OPEN):
        verdict = f"The loop is unstable on {unstable} of {count} models that allow for that."
        return Trial(f"The design may fail on the real plant. {finding} {verdict} {REMEDY}", failed=True)
    verdict = f"The loop is stable on {count - unstable} of {count} models that allow for that"
    return Trial(f"{finding} {verdict}, but its poles and margins will differ from those shown. {REMEDY}", failed=False)


def _radii(realisation: Realisation, coefficients: Coefficients, fit: NominalPlant, gain: Array) -> Array:
    """Return the pole radius of each plant under u = gain · [sensors; η], where η is the internal models' state."""
    size, count = realisation.size, len(fit.plant.physical_states)
    a, b = np.split(realisation.matrices(coefficients), [size], axis=2)
    internal = len(fit.plant.states) - count
    # The declared state, from the realised one and η.
    declared = np.eye(size + internal)[[*(realisation.place[j] for j in range(count)), *range(size, size + internal)]]
    loops = np.zeros((len(a), size + internal, size + internal))
    loops[:, :size] = b @ gain @ declared
    loops[:, :size, :size] += a
    loops[:, size:] = fit.whole[count:, : count + internal] @ declared
    return spectral_radii(loops)
