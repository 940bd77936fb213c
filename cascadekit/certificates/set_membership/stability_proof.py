"""Prove that a gain stabilises every plant that a log and its noise bound allow, and find the most noise for that."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import optimize

from cascadekit.certificates.set_membership.bounded_log import BoundedLog
from cascadekit.certificates.set_membership.consistent_plants import ConsistentPlants
from cascadekit.certificates.set_membership.refutation import Contradiction, empty_row
from cascadekit.certificates.set_membership.scaled_gain import ScaledLoop
from cascadekit.certificates.set_membership.uncertainty_set import RESIDUAL_SHARE
from cascadekit.numerics.arrays import Array

_AIM, _CLOSE = 0.99, 0.98  # The search aims at one loop gain, and stops above the other.
_PROOFS = 5  # The most further proofs that it makes.
_MOST_EMPTY = 2  # It gives up after so many bounds that the data contradict.
_NARROW = 1.003  # It also stops once a factor that is too large is within this ratio of one that is not.
_RANGE = 100.0  # It tries factors within exp(± this).
_PRECISION = 1e-4  # Of that exponent.
_RETREAT = 0.3  # Where the set of plants is unbounded, it goes down in steps of this ratio.


@dataclass(frozen=True, eq=False)
class StabilityProof:
    """The steps from the data to a bound on the loop gain, each computed when it is first needed.

    `share` is how much of the residual is taken to use up noise. A value that is not finite counts as a failure
    to prove at every step, so use this under `np.errstate(all="ignore")`.
    """

    data: BoundedLog
    gain: Array
    share: float = RESIDUAL_SHARE

    @cached_property
    def _tightened(self) -> tuple[ConsistentPlants | None, ScaledLoop | None]:
        if self.data.plants is None:
            return None, None
        plants, scaled = replace(self.data.plants, share=self.share).tighten(self.gain)
        return plants, scaled if scaled and math.isfinite(scaled.grid_gain) else None

    @property
    def plants(self) -> ConsistentPlants | None:
        """The set of plants that suits this gain best, or None where the data lack rank."""
        return self._tightened[0]

    @property
    def scaled(self) -> ScaledLoop | None:
        """The loop around that set under its tuned scales, or None where it has no finite gain."""
        return self._tightened[1]

    @cached_property
    def loop_gain(self) -> float:
        """The scaled loop gain. A value below 1 is a proved bound; a larger one may be that on the grid."""
        if self.scaled is None:
            return math.inf
        on_grid = self.scaled.grid_gain
        return on_grid if on_grid >= 1 else max(self.scaled.proved_gain, on_grid)

    @cached_property
    def contradiction(self) -> Contradiction | None:
        """The strongest evidence that the data break the noise bound, if there is any."""
        fits = self.plants.fits.items() if self.plants else ()
        found = [*self.data.contradictions, *(empty_row(stage, fit.noise, fit.ellipsoids) for stage, fit in fits)]
        return max(filter(None, found), key=lambda evidence: evidence.factor, default=None)

    @property
    def holds(self) -> bool:
        """Whether stability is proved, under a bound that the data do not contradict."""
        return self.loop_gain < 1 and not self.contradiction

    @property
    def verdict(self) -> tuple[str | None, str]:
        """The stage that limits the proof, and what was proved or what stopped it."""
        if self.contradiction:
            return self.contradiction.stage, str(self.contradiction)
        if shortfall := self.data.shortfall:
            return shortfall
        if self.plants is None or self.plants.loop(self.gain) is None:
            return None, "The gain does not stabilise the best fit to these data. Design it again, or reduce the noise."
        if self.scaled is None or math.isinf(self.loop_gain):
            return None, "The loop is too sensitive for a proof in double precision. Ask for a gentler design."
        shares = self.scaled.loop.peak(self.scaled.peaks, self.scaled.scales).given
        plant = self.data.plant
        stage = max(plant.unknown_stages or plant.stages, key=lambda stage: shares[stage.rows].sum()).name
        if self.holds:
            return stage, (
                "The gain stabilises every linear plant of the declared structure that could have produced these "
                "data with noise within the declared bound."
            )
        return stage, (
            f"The data leave too much uncertainty for this gain: the scaled loop gain is {self.loop_gain:.3g}, "
            "and the proof needs it below 1. Excite the plant more, or reduce the noise."
        )


def proved_factor(first: StabilityProof) -> float:
    """Return the largest factor on the declared bound for which a whole proof of its own succeeds, or 0."""
    if not first.data.noisy:
        return math.inf if first.holds else 0.0
    proofs = _search(first)
    return next((factor for factor in sorted(proofs, reverse=True) if proofs[factor].holds), 0.0)


def estimated_factor(first: StabilityProof) -> float:
    """Return the factor at which a proof would succeed if the noise in the data were that small too, or 0."""
    proof = replace(first, share=0.0)
    if not (first.data.noisy and (factor := _headroom(proof))):
        return 0.0
    return factor * _headroom(_under(proof, factor))


def _search(first: StabilityProof) -> dict[float, StabilityProof]:
    """Return the proofs that were tried, by their factor."""
    proof, factor, low, high = first, 1.0, 0.0, math.inf
    proofs, empty = {factor: proof}, 0
    for _ in range(_PROOFS):
        if proof.plants and proof.plants.empty:
            low, empty = factor, empty + 1
        elif proof.loop_gain < 1:
            low = factor
        else:
            high = factor
        if _CLOSE < proof.loop_gain < 1 or high < _NARROW * low or empty == _MOST_EMPTY:
            break
        if not (step := _headroom(proof)):
            break
        factor *= step
        if not low < factor < high:
            if not 0 < low < high < math.inf:
                break
            factor = math.sqrt(low * high)
        proof = proofs[factor] = _under(first, factor)
    return proofs


def _under(proof: StabilityProof, factor: float) -> StabilityProof:
    """Return the proof that starts afresh from this multiple of the bound."""
    return replace(proof, data=replace(proof.data, noise=proof.data.noise.scaled(factor)))


def _headroom(proof: StabilityProof) -> float:
    """Estimate the factor on the noise that brings the loop gain just below 1; it is 0 if none does."""
    plants, scaled = proof.plants, proof.scaled
    if plants is None:
        return 0.0
    if plants.empty:
        return _headroom(replace(proof, share=0.0))
    if not plants.bounded:
        factors = _RETREAT ** np.arange(1, _RANGE / -math.log(_RETREAT))
        return _RETREAT * next((float(f) for f in factors if replace(plants, factor=f).bounded), 0.0)
    if scaled is None or math.isinf(proof.loop_gain):
        return 0.0
    aim, peaks = _AIM * scaled.grid_gain / proof.loop_gain if scaled.grid_gain else _AIM, scaled.peaks

    def overshoot(exponent: float) -> float:
        """The logarithm of gain / aim, kept finite and within ±1."""
        loop = replace(plants, factor=math.exp(exponent)).loop(proof.gain)
        return math.tanh(np.log(loop.gains(peaks, scaled.scales).max() / aim) / _RANGE) if loop else 1.0

    try:
        return math.exp(optimize.brentq(overshoot, -_RANGE, _RANGE, xtol=_PRECISION, disp=False))
    except (ValueError, np.linalg.LinAlgError):
        return 0.0
