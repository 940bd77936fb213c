"""A proof of stability from the data and a bound on their noise, with no model."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import optimize

from cascadekit.certificates.certificate import Certificate
from cascadekit.certificates.proof import Proof
from cascadekit.certificates.scaled_gain import scaled_gains
from cascadekit.data.dataset import DataSet
from cascadekit.design.design import Design, check_design
from cascadekit.errors import ArgumentError
from cascadekit.identification.noise_bound import NoiseBound
from cascadekit.identification.plant_log import PlantLog
from cascadekit.numerics.arrays import real_matrix
from cascadekit.numerics.threads import single_threaded

# The search for the largest noise aims at one loop gain, and stops above the other.
_AIM, _CLOSE = 0.99, 0.98
_RANGE = 100.0  # It tries factors within exp(± this).


@single_threaded()
def certify(design: Design, data: DataSet, noise: NoiseBound) -> Certificate:
    """Try to prove that `design` stabilises every plant that could have produced `data`.

    Those are the linear plants of the structure `design.plant` that explain the data with noise within
    `noise`. Only that structure and `design.gain` are used, so the data need not be those of the synthesis.
    """
    proof = _first_proof(check_design(design), data, noise)
    with np.errstate(all="ignore"):  # Each step treats a value that is not finite as a failure to prove.
        margin = -math.inf if proof.contradiction else 1 - proof.loop_gain
        stage, reason = _verdict(proof)
        factor, loop = _noise_factor(proof), proof.scaled
    return Certificate(
        gain=proof.gain,
        margin=margin,
        reason=reason,
        limiting_stage=stage,
        noise=noise,
        noise_factor=factor,
        largest_noise=None if factor == 0 else noise if math.isinf(factor) else noise.scaled(factor),
        contradiction=proof.contradiction,
        dt=proof.plant.dt,
        notes=_notes(design, proof) if margin > 0 else proof.log.notes,
        _loop=loop,
    )


def _first_proof(design: Design, data: DataSet, noise: NoiseBound) -> Proof:
    """Check the arguments. The plant keeps the design's sample time, at which the controller runs."""
    plant = design.plant
    if not isinstance(noise, NoiseBound):
        raise ArgumentError(f"The noise is {noise!r}. Give a NoiseBound, such as NoiseBound(measurement=1e-3).")
    log = PlantLog.of(plant, data)
    plant.with_dt(data.dt)
    gain = real_matrix(design.gain, "The design's gain")
    if gain.shape != (len(plant.inputs), len(plant.states)):
        raise ArgumentError(
            f"The design's gain has shape {gain.shape}. Give one row for each of {len(plant.inputs)} inputs "
            f"and one column for each of {len(plant.states)} states."
        )
    return Proof(plant, gain, log, bool(design.offset if data.offset is None else data.offset), noise)


def _verdict(proof: Proof) -> tuple[str | None, str]:
    """Return the stage that limits the proof, and what was proved or what stopped it."""
    if proof.contradiction:
        return proof.contradiction.stage, str(proof.contradiction)
    if shortfall := _shortfall(proof):
        return shortfall
    if proof.loop is None:
        return None, "The gain does not stabilise the plant that fits these data best. Design it again."
    if proof.tuning is None or math.isinf(proof.loop_gain):
        return None, "The loop is too sensitive for a proof in double precision. Ask for a gentler design."
    shares = proof.tuning.shares
    stage = max(proof.unknown or proof.plant.stages, key=lambda stage: shares[stage.rows].sum()).name
    if proof.loop_gain < 1:
        return stage, (
            "The gain stabilises every linear plant of the declared structure that could have produced these "
            "data with noise within the declared bound."
        )
    return stage, (
        f"The data leave too much uncertainty for this gain: the scaled loop gain is {proof.loop_gain:.3g}, "
        "and the proof needs it below 1. Excite the plant more, reduce the noise, or try another decay."
    )


def _shortfall(proof: Proof) -> tuple[str, str] | None:
    """Return the first stage whose data leave its dynamics unbounded, and why they do."""
    radii, samples = proof.radii(proof.noise), proof.log.samples
    for stage in proof.unknown:
        needed = proof.parameters(stage)
        if samples < needed:
            why = f"are too short: it needs {needed} transitions and has {samples}. Record more"
        elif stage not in radii:
            why = "are rank deficient: its states and what drives it do not vary independently. Excite it more"
        elif not np.isfinite(radii[stage]).all():
            why = "vary too little in some direction to stand out from the declared noise. Excite it more"
        else:
            continue
        return stage.name, f"The data of stage {stage.name!r} {why}."
    return None


def _notes(design: Design, proof: Proof) -> tuple[str, ...]:
    """Return what a user who is about to rely on the certificate should know."""
    notes = list(proof.log.notes)
    if any(proof.log.samples < 2 * proof.parameters(stage) for stage in proof.unknown):
        notes.append("The log is so short that it would hardly reveal a noise bound that is too small.")
    if design.limits is not None:
        notes.append("The certificate is for the linear loop: it does not cover an input at its limit.")
    return tuple(notes)


def _noise_factor(first: Proof) -> float:
    """Return the largest factor on the declared bound for which a whole proof of its own succeeds."""
    holds = first.loop_gain < 1 and not first.contradiction
    if not first.noisy:
        return math.inf if holds else 0.0
    proof, factor = first, 1.0
    proved = {factor: proof} if proof.loop_gain < 1 else {}
    for _ in range(6):
        if _CLOSE < proof.loop_gain < 1 or not (step := _headroom(proof)):
            break
        factor *= step
        proof = replace(first, noise=first.noise.scaled(factor))
        if proof.loop_gain < 1:
            proved[factor] = proof
    return next((factor for factor in sorted(proved, reverse=True) if not proved[factor].contradiction), 0.0)


def _headroom(proof: Proof) -> float:
    """Estimate the factor on the noise that brings the loop gain just below 1; it is 0 if none does."""
    loop, tuning = proof.loop, proof.tuning
    if loop is None or (tuning and math.isinf(proof.loop_gain)):
        return 0.0
    aim = _AIM * tuning.gain / proof.loop_gain if tuning and tuning.gain else _AIM

    def overshoot(exponent: float) -> float:
        spread = proof.spread(proof.noise.scaled(math.exp(exponent)))
        if not np.isfinite(spread).all():
            return 1.0
        responses, scales = (tuning.peaks, tuning.scales) if tuning else (loop.grid, loop.balanced_scales(spread))
        return math.tanh(np.log(scaled_gains(responses, spread, scales).max() / aim) / 10)

    try:
        return math.exp(optimize.brentq(overshoot, -_RANGE, _RANGE, xtol=1e-4, disp=False))
    except (ValueError, np.linalg.LinAlgError):
        return 0.0
