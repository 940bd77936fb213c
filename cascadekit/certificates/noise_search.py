"""The search for the largest multiple of a noise bound under which a proof succeeds."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import optimize

from cascadekit.certificates.set_membership.stability_proof import StabilityProof

_AIM, _CLOSE = 0.99, 0.98  # The search aims at one loop gain, and stops above the other.
_PROOFS = 5  # The most further proofs that it makes.
_MOST_EMPTY = 2  # It gives up after so many bounds that the data contradict.
_NARROW = 1.003  # It also stops once a factor that is too large is within this ratio of one that is not.
_RANGE = 100.0  # It tries factors within exp(± this).
_PRECISION = 1e-4  # Of that exponent.
_RETREAT = 0.3  # Where the set of plants is unbounded, it goes down in steps of this ratio.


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
