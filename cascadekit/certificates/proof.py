"""The certificate that a hard bound on the noise gives."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from cascadekit.certificates.certificate import Certificate, loop_notes
from cascadekit.certificates.set_membership.bounded_log import (
    BoundedLog,
    alterations_text,
    broken_premise,
    require_whole_state,
)
from cascadekit.certificates.set_membership.noise_bound import NoiseBound, check_bound
from cascadekit.certificates.set_membership.stability_proof import StabilityProof, estimated_factor, proved_factor
from cascadekit.data.dataset import DataSet
from cascadekit.design.design import Design
from cascadekit.errors import ArgumentError
from cascadekit.identification.plant_log import PlantLog
from cascadekit.numerics.arrays import real_matrix

_SHORT_LOG = 2  # With fewer transitions than this for each unknown, the fit absorbs most of the noise.


def prove(design: Design, data: DataSet, noise: NoiseBound) -> Certificate:
    """Do the work of `certify` for a NoiseBound."""
    proof = _first_proof(design, data, noise)
    with np.errstate(all="ignore"):
        contradiction = proof.contradiction and replace(proof.contradiction, alteration=alterations_text(data))
        if obstacle := broken_premise(design.plant, data, noise):
            stage, reason = None, obstacle + (" The data also contradict the bound." if contradiction else "")
            margin, factor, largest, loop = -math.inf, 0.0, 0.0, None
        else:
            stage, reason = (contradiction.stage, str(contradiction)) if contradiction else proof.verdict
            margin, factor = -math.inf if contradiction else 1 - proof.loop_gain, proved_factor(proof)
            if -math.inf < margin <= 0 and design.method != "RobustLQR":
                reason += " RobustLQR(noise=...) seeks the gain that is easiest to prove."
            largest = factor or estimated_factor(proof)
            # A copy leaves the frequency responses behind, which are large.
            loop = proof.scaled and replace(proof.scaled, loop=replace(proof.scaled.loop))
    return Certificate(
        gain=proof.gain,
        margin=margin,
        reason=reason,
        limiting_stage=stage,
        noise=noise,
        noise_factor=factor,
        largest_noise=None if largest == 0 else noise if math.isinf(largest) else noise.scaled(largest),
        contradiction=contradiction,
        dt=design.dt,
        notes=data.notes
        + proof.data.log.notes
        + loop_notes(design, data)
        + _caveats(design, proof.data) * (margin > 0),
        _loop=loop,
    )


def _first_proof(design: Design, data: DataSet, noise: NoiseBound) -> StabilityProof:
    """Check the arguments. The plant keeps the design's sample time, at which the controller runs."""
    plant = design.plant
    check_bound(noise)
    require_whole_state(plant, not design.whole_state)
    log = PlantLog.of(plant, data)
    plant.with_dt(data.dt)
    noise.per_state(plant)
    gain = real_matrix(design.gain, "The design's gain")
    if gain.shape != (len(plant.inputs), len(plant.states)):
        raise ArgumentError(
            f"The design's gain has shape {gain.shape}. Give one row for each of {len(plant.inputs)} inputs "
            f"and one column for each of {len(plant.states)} states."
        )
    offset = bool(design.offset if data.offset is None else data.offset)
    return StabilityProof(BoundedLog(plant, log, offset, noise), gain)


def _caveats(design: Design, bounded: BoundedLog) -> tuple[str, ...]:
    """Return what a user who is about to rely on the certificate should know."""
    notes = []
    if any(bounded.log.samples < _SHORT_LOG * bounded.parameters(stage) for stage in bounded.plant.unknown_stages):
        notes.append("The log is so short that it would hardly reveal a noise bound that is too small.")
    if design.plant.disturbances:
        notes.append(
            "The logged disturbances are taken as exact, and as held over each sample. The process noise bound must "
            "cover the effect of any error in that."
        )
    return tuple(notes)
