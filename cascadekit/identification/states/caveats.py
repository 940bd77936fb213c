"""What a user should know about the data behind a design."""

from __future__ import annotations

import itertools
import math

import numpy as np

from cascadekit.findings import Finding
from cascadekit.identification.nominal import NominalPlant
from cascadekit.identification.sensors.known_stages import MATERIAL_ERROR
from cascadekit.identification.sensors.preparation import most_within, one_frequency
from cascadekit.identification.states.least_squares import residuals, stage_factor
from cascadekit.model.stage import Stage
from cascadekit.numerics.arrays import TINY, Array
from cascadekit.numerics.regression import autocorrelation, column_norms, least_squares
from cascadekit.text import listing

# A state is mostly noise where its one-step error is more than this share of its standard deviation.
_MOSTLY_NOISE = 0.8
# An input is pure feedback where the states' noise accounts for this share of the variance that they leave in it.
_FEEDBACK_NOISE = 0.5
# A known stage is checked given this many spare samples. It is wrong where its error is this many times that of
# the best fit, and is also beyond this multiple of the rounding error.
_SPARE_TO_CHECK, _WORSE_THAN_FIT, _ROUNDINGS = 5, 4, 1e3
# Errors are too smooth for noise above this correlation with the last one, which takes this many samples to judge.
_PERSISTENT, _SPARE_TO_CORRELATE = 0.8, 30
# In a log of at least this many samples, an input is narrow with this share of its power in a quarter of the log.
_LEAST_SAMPLES, _ONE_EVENT = 100, 0.9


def unchecked_noise(fit: NominalPlant, real_log: bool) -> Finding | None:
    """Return the caveat for a fit that has used up every sample, if this one has."""
    tight = [stage.name for stage, regression in fit.regressions if regression.spare < 1]
    if not tight:
        return None
    return Finding.of(
        "unchecked-noise",
        f"The fit of {listing(tight, 3)} has no sample to spare, so noise cannot be seen and the data are "
        "taken as exact. If they are not, record more samples.",
        tight[0],
        critical=real_log,
    )


def poor_excitation(fit: NominalPlant) -> Finding | None:
    """Return the caveat for an experiment whose apparent excitation is only noise, if this one's is."""
    return (_pure_feedback(fit) or _lost_in_noise(fit)) if fit.noisy else None


def _lost_in_noise(fit: NominalPlant) -> Finding | None:
    """Return the caveat for states whose log is mostly noise. Least squares finds any such state very stable."""
    lost: list[str] = []
    for stage, regression in fit.regressions:
        if regression.noisy.any():
            states = fit.excerpt.after(stage.own)
            spread = column_norms((states - fit.offset * states.mean(axis=1, keepdims=True)).T)
            unexplained = regression.deviation * math.sqrt(fit.excerpt.samples) > _MOSTLY_NOISE * spread
            lost += itertools.compress(stage.subsystem.states, unexplained & regression.noisy)
    if not lost:
        return None
    return Finding.of(
        "poor-excitation",
        f"The log of {listing(lost, 4)} is mostly noise: the experiment has hardly moved it, so the data say little "
        "about its dynamics, and an unstable mode could hide there. Use a stronger or longer-held input.",
    )


def _pure_feedback(fit: NominalPlant) -> Finding | None:
    """Return the caveat for an input that follows the states to within their noise.

    Its regressor has full rank through that noise alone, so the fit credits the states' effect to the input.
    """
    signals = fit.plant.signals.names
    noise = np.zeros(len(signals))
    for stage, regression in fit.regressions:
        noise[stage.rows] = regression.deviation * regression.noisy
        for place in np.flatnonzero(np.isin(stage.columns, fit.plant.signals.inputs)):
            # Row `place` of (D Dᵀ)⁻¹ holds the fit of this input to the other regressors, over its residual.
            row = regression.inverse[:, place] @ regression.inverse
            if np.linalg.norm(row * noise[stage.columns]) ** 2 * (regression.spare + 1) > _FEEDBACK_NOISE * row[place]:
                return Finding.of(
                    "poor-excitation",
                    f"The input {signals[stage.columns[place]]!r} follows the states to within their noise, as pure "
                    f"feedback does, so the data cannot tell its effect on stage {stage.name!r} from theirs. Add an "
                    "excitation of its own to the input, well above what the noise causes.",
                    stage.name,
                )
    return None


def contradicted(fit: NominalPlant) -> dict[Stage, float]:
    """Return each known stage whose one-step errors dwarf those of a fit, with their share of the change in a sample.

    This serves a log that is exact or too short for the sensors' equations, whose test is finer.
    """
    wrong, log = {}, fit.excerpt
    for stage, own in zip(fit.plant.stages, fit.stages, strict=True):
        width = len(stage.columns)
        if stage.subsystem.known and log.samples > width + _SPARE_TO_CHECK and log.holds(stage.columns):
            best = least_squares(stage_factor(stage, log), width, log.samples, fit.offset)
            missed = column_norms(residuals(stage, own, log).T)
            change = column_norms((log.after(stage.own) - log.before(stage.own)).T)
            worse = missed > _WORSE_THAN_FIT * best.deviation * math.sqrt(log.samples)
            if (share := ((missed - _ROUNDINGS * best.rounding) * worse / (change + TINY)).max()) > MATERIAL_ERROR:
                wrong[stage] = float(share)
    return wrong


def missing_dynamics(fit: NominalPlant) -> Finding | None:
    """Return the caveat for one-step errors that are too smooth to be noise, if there are any."""
    smooth: dict[str, float] = {}
    for stage, own in zip(fit.plant.stages, fit.stages, strict=True):
        if own.regression is not None and own.noise is not None and own.regression.spare >= _SPARE_TO_CORRELATE:
            lags = autocorrelation(residuals(stage, own, fit.excerpt)) * own.regression.noisy
            smooth |= {name: lag for name, lag in zip(stage.subsystem.states, lags, strict=True) if lag > _PERSISTENT}
    if not smooth:
        return None
    return Finding.of(
        "missing-dynamics",
        f"The one-step errors of {listing(smooth, 4)} are not noise: each is much like the last (correlation "
        f"up to {max(smooth.values()):.2f}). The plant has dynamics that the logged states do not cover, such "
        "as a lag, a filtered sensor, a slow disturbance or a nonlinearity, so the fit may mislead at the "
        "speed of the loop. Log the missing state, or decimate an oversampled log.",
    )


def one_event(values: Array) -> bool:
    """Return whether a signal does nearly all its moving within a quarter of the log."""
    swing = values - np.median(values)
    return bool(most_within((swing / max(np.abs(swing).max(), TINY)) ** 2, len(values) // 4) > _ONE_EVENT)


def narrow_excitation(fit: NominalPlant, events: bool = True) -> Finding | None:
    """Return the caveat for a noisy log whose input does its moving at one frequency or, if asked, in one event."""
    samples = fit.excerpt.samples
    if not fit.noisy or samples < _LEAST_SAMPLES:
        return None
    for column, name in zip(fit.plant.signals.inputs, fit.plant.inputs, strict=True):
        (row,) = fit.excerpt.before([column])
        swing = row - np.median(row)
        swing /= max(np.abs(swing).max(), TINY)
        if events and one_event(row):
            shape = "in one event, within a quarter of the log, so nothing else in the log confirms the fit"
        elif one_frequency(swing):
            shape = "at one frequency, so the fit is an extrapolation at any other"
        else:
            continue
        text = f"The input {name!r} does nearly all its moving {shape}. Excite it with steps of varied length."
        return Finding.of("narrow-excitation", text)
    return None
