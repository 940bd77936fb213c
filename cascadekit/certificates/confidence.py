"""The certificate that a log gives at a confidence, with its noise estimated."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from cascadekit.certificates.certificate import ConfidenceCertificate, loop_notes
from cascadekit.certificates.statistical.network import closed_loop
from cascadekit.certificates.statistical.region import Region, check_confidence
from cascadekit.certificates.statistical.sweep import Sweep
from cascadekit.design.design import Design, check_design
from cascadekit.design.reliance import beyond_band
from cascadekit.errors import ArgumentError, DataError, ModelError
from cascadekit.identification.fit import Fit
from cascadekit.identification.identify import Data, fit_of, logged
from cascadekit.identification.plant_log import PlantLog
from cascadekit.numerics.arrays import real_matrix
from cascadekit.numerics.threads import single_threaded
from cascadekit.text import frequency_text

# Beyond this loop gain a longer log of the same kind is no practical remedy.
_HOPELESS = 10.0


@single_threaded()
def confidence_certificate(design: Design, data: Data, confidence: float = 0.99) -> ConfidenceCertificate:
    """Do the work of `certify` for a confidence. Only the design's declared plant and its control law are used."""
    confidence = check_confidence(confidence)
    fit, log = fit_for(design, data), logged(data)
    notes = log.notes + PlantLog.of(fit.plant, log).notes
    try:
        region = Region.of(fit)
    except DataError as poor:
        return _withheld(design, confidence, str(poor), notes + loop_notes(design, log))
    found = certificate_on(region, design, confidence)
    reliance = beyond_band(fit, design.law) if found.holds else None
    return replace(found, notes=(*found.notes, reliance.text)) if reliance else found


def certificate_on(region: Region, design: Design, confidence: float) -> ConfidenceCertificate:
    """Test `design` on a region of its plant, which several designs may share."""
    blank = _withheld(design, confidence, "", region.notes + loop_notes(design, region.data))
    blank = replace(blank, assumptions=region.assumptions)
    if region.objection:
        return replace(blank, reason=region.objection)
    # Each plant is tested at the full confidence: a loop that is unstable on one passes only if that one's test errs.
    sweeps = {label: Sweep.of(closed_loop(one, design.law), confidence) for label, one in region.each.items()}
    label, sweep = max(sweeps.items(), key=lambda pair: (not pair[1].stable, pair[1].loop_gain.max()))
    which = f" for {label!r}" * bool(label)
    if sweep.stable is None:
        return replace(blank, reason="Rounding error hides whether the loop is stable on the fitted plant.")
    if not sweep.stable:
        doubt = " The log leaves that plant too uncertain to be sure of it." * bool(sweep.loop_gain.max() >= 1)
        return replace(blank, reason=f"The loop is unstable on the plant that fits these data best{which}.{doubt}")
    frequencies, peak = sweep.angles / (design.dt or 1.0), float(sweep.loop_gain.max())
    stage = None if sweep.limiting_sensor is None else region.plant.stage_of(sweep.limiting_sensor)
    if sweep.holds:
        reason = "The loop is stable on every plant in the confidence region that the log gives."
        reason += " That is for each plant that it shows by itself, and not for fast moves between them." * bool(label)
    else:
        where = frequency_text(sweep.angles[sweep.loop_gain.argmax()], design.dt)
        longer = f"about {1.1 * peak**2:.2g} times as long, or one " if peak < _HOPELESS else ""
        reason = (
            f"The log leaves stage {stage!r} too uncertain near {where}{which}. Record one {longer}with more input at "
            "that frequency, or ask for a slower design."
        )
    return replace(
        blank, margin=1 - peak, reason=reason, limiting_stage=stage, frequencies=frequencies, _gains=sweep.loop_gain
    )


def fit_for(design: Design, data: Data) -> Fit:
    """Return the fit of the plant of `design` to `data`."""
    try:
        _ = check_design(design).law
    except ModelError as unsound:
        raise ArgumentError(str(unsound)) from None
    return fit_of(design.plant.with_dt(logged(data).dt), data)


def _withheld(design: Design, confidence: float, reason: str, notes: tuple[str, ...]) -> ConfidenceCertificate:
    gain, empty = None if design.gain is None else real_matrix(design.gain, "The design's gain"), np.zeros(0)
    return ConfidenceCertificate(
        gain, design.law, -math.inf, confidence, reason, None, (), empty, design.dt, notes, empty
    )
