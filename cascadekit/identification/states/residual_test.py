"""Test whether the logged states are the whole state: if so, past inputs say nothing about a one-step error."""

from __future__ import annotations

import numpy as np
from scipy import special

from cascadekit.identification.nominal import NominalPlant
from cascadekit.identification.states.least_squares import residuals
from cascadekit.numerics.arrays import TINY, Array

# A shorter log has no samples to spare for a richer model.
_LEAST_SAMPLES = 100
# The past is summed over spans that widen with age: at most so many, and no fewer than so many,
_MOST_SPANS, _FEWEST_SPANS = 14, 3
# with so many samples for each regressor,
_SAMPLES_PER_REGRESSOR = 5
# back to this lag, or to this share of the longest record.
_MOST_LAG, _RECORD_SHARE = 256, 0.5
# The spans of the last two samples.
_RECENT = np.array([1, 2, 3])
# The chance that one state fails though it is the whole plant. For more states it is divided by the cube of their
# number, as a richer fit then takes longer, and more often finds states that are not there.
_LEVEL = 1e-3


def unexplained(fit: NominalPlant) -> list[str]:
    """Return the states whose one-step errors depend on past inputs beyond chance.

    Sensor noise and slow disturbances colour the errors, and can hide a missing lag from a plain cross-correlation.
    So this is an F test of what past inputs add to a prediction of each error from past errors.
    """
    if not fit.noisy or fit.undetermined or (log := fit.excerpt).samples < _LEAST_SAMPLES:
        return []
    plant, index = fit.plant, np.arange(log.samples)
    starts = np.maximum.accumulate(np.where(log.linked, 0, index))
    oldest = min(_MOST_LAG, int(_RECORD_SHARE * (index - starts).max()))
    inputs = log.before(plant.signals.exogenous)
    noisy = {stage: own for stage, own in zip(plant.stages, fit.stages, strict=True) if own.noise is not None}
    errors = {stage: residuals(stage, own, log) for stage, own in noisy.items()}
    # Feedback puts every sensor's noise into the inputs, so the last errors of all stages are allowed for too.
    recent = _past(np.vstack(list(errors.values())), _RECENT, starts)
    recent = recent if len(recent) * _SAMPLES_PER_REGRESSOR <= log.samples else recent[:0]
    found: list[str] = []
    for stage, own in noisy.items():
        spans = min(log.samples // (_SAMPLES_PER_REGRESSOR * (stage.size + len(inputs))), _MOST_SPANS)
        if own.regression is None or spans < _FEWEST_SPANS or oldest < 1:
            continue
        edges = np.unique(np.geomspace(1, oldest + 1, spans + 1).round().astype(int))
        usual = np.vstack([np.ones(log.samples), recent, _past(errors[stage], edges, starts)])
        p_values = _p_values(errors[stage], usual, _past(inputs, edges, starts))
        failed = own.regression.noisy & (p_values < _LEVEL / len(plant.physical_states) ** 3)
        found += [stage.subsystem.states[row] for row in np.flatnonzero(failed)]
    return found


def _past(signals: Array, edges: Array, starts: Array) -> Array:
    """Return each centred signal's sum over each span of lags. `starts` is where each sample's record begins."""
    centred = signals - signals.mean(axis=1, keepdims=True)
    totals = np.pad(np.cumsum(_unit(centred), axis=1), [(0, 0), (1, 0)])
    ends = np.maximum(np.arange(len(starts)) + 1 - edges[:, None], starts)
    return np.diff(totals[:, ends], axis=1).reshape(-1, len(starts))


def _unit(rows: Array) -> Array:
    return rows / np.maximum(np.abs(rows).max(axis=1, keepdims=True), TINY)


def _p_values(targets: Array, usual: Array, extra: Array) -> Array:
    """Return, for each target, the chance that `extra` regressors would help as much as they do if they were idle."""
    rows, targets = np.vstack([usual, extra]), _unit(targets)
    gram, products, total = rows @ rows.T, rows @ targets.T, (targets**2).sum(axis=1)
    before, after = (
        total - (products[:count] * np.linalg.lstsq(gram[:count, :count], products[:count])[0]).sum(axis=0)
        for count in (len(usual), len(rows))
    )
    spare = rows.shape[1] - len(rows)
    # The F distribution's tail, as a function of the share of the squared error that is left.
    return special.betainc(spare / 2, len(extra) / 2, np.clip(after / np.maximum(before, TINY), 0, 1))
