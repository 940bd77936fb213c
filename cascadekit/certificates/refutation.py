"""A proof that no noise within the declared bound explains a stage's log."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

from cascadekit.identification.uncertainty_set import (
    SAFETY,
    RowEllipsoids,
    StageLog,
    StageNoise,
    allowance,
    one_step_bound,
)
from cascadekit.numerics.arrays import Array

_WINDOW = 16  # Transitions in each stretch of a long log that is examined.
_EQUATIONS = 400  # The size of the linear programme, in states times transitions.
_PLAY = 1e-4  # Slack in each of its equations, without which the solver can stall on nearly dependent ones.
_ITERATIONS = 500


class Refutation(NamedTuple):
    """The residuals are `excess` times what the bound explains, most plainly those of state `row`.

    `residual` is that state's largest one-step error.
    """

    excess: float
    row: int
    residual: float


def refute(log: StageLog, noise: StageNoise, fit: RowEllipsoids) -> Refutation | None:
    """Return the evidence against the bound, or None where none is found.

    If the bound holds, the residuals are e = N ξ for some |ξ| ≤ 1, so λ · e ≤ ‖Nᵀ λ‖₁ for every λ. A linear
    programme proposes λ, and the inequality is checked here: nothing rests on the solver's accuracy.
    """
    if not np.isfinite(fit.radii(noise)).all():
        return None
    residual = log.after - fit.centre @ log.before
    bound = one_step_bound(log, noise, fit.centre)
    bound[bound == 0] = np.inf  # Such a sample is all zeros, and says nothing.
    kept = _suspects(np.abs(residual / bound).max(axis=0), max(_EQUATIONS // len(bound), 3 * len(log.before)))
    linked = log.linked[kept] & (np.diff(kept, prepend=-2) == 1)
    effects = _noise_effects(StageLog(log.before[:, kept], log.after[:, kept], linked), noise, fit)
    scale = 1 / bound[:, kept].ravel()
    effects, errors = sparse.diags_array(scale) @ effects, scale * residual[:, kept].ravel()
    if not (errors.any() and np.isfinite(errors).all() and np.isfinite(effects.data).all()):
        return None
    excess, witness = max(
        ((_excess(effects, errors, witness), witness) for witness in _witnesses(effects, errors)),
        key=lambda pair: pair[0],
    )
    if not excess > SAFETY:
        return None
    row = int(np.abs((witness * errors).reshape(len(bound), -1).sum(axis=1)).argmax())
    return Refutation(excess, row, float(np.abs(residual[row, kept]).max()))


def _suspects(misfit: Array, most: int) -> Array:
    """Return about `most` transitions: the windows that hold the worst `misfit`."""
    worst = np.maximum.reduceat(misfit, np.arange(0, len(misfit), _WINDOW))
    windows = np.sort(np.argsort(-worst)[: 1 + most // _WINDOW])
    kept = (_WINDOW * windows[:, None] + np.arange(_WINDOW)).ravel()
    return kept[kept < len(misfit)]


def _noise_effects(log: StageLog, noise: StageNoise, fit: RowEllipsoids) -> sparse.csr_array:
    """Return N, the effect on the residuals of each unknown at its bound.

    e_j(k) = v_j(k+1) − centre_j · v(k) + η_j · Vᵀ d(k) + s_j(k). Consecutive transitions share a sample of
    the measurement noise v. The slack s holds the process noise, rounding, and the product of η and v.
    """
    radii, starts = fit.radii(noise), log.starts
    samples = sparse.eye_array(starts[-1] + 2, format="csr")
    noisy = np.flatnonzero(noise.measurement)
    own, through = ((matrix * noise.measurement)[:, noisy] for matrix in (np.eye(*fit.centre.shape), fit.centre))
    measurement = sparse.kron(own, samples[starts + 1]) - sparse.kron(through, samples[starts])
    largest = np.abs(fit.centre) + np.outer(radii, np.linalg.norm(fit.axes, axis=1))
    rounding = allowance(len(log.before)) * (largest @ np.abs(log.before) + np.abs(log.after))
    slack = (noise.process + radii * fit.leverage(noise.measurement))[:, None] + rounding
    model = sparse.kron(np.diag(radii), log.before.T @ fit.axes)
    return sparse.hstack([measurement, model, sparse.diags_array(slack.ravel())], format="csr")


def _witnesses(effects: sparse.csr_array, errors: Array) -> list[Array]:
    """Return candidates for λ: the multipliers of max θ subject to N ξ = θ e and |ξ| ≤ 1.

    The residuals, and the worst of them alone, serve where the solver stalls.
    """
    direction = errors / np.abs(errors).max()
    plain = [direction, np.trunc(direction)]
    effects = effects.multiply(abs(effects) > _PLAY**1.5)
    columns = sparse.hstack([effects, _PLAY * sparse.eye_array(len(errors)), -direction[:, None]])
    unknowns = columns.shape[1] - 1
    result = optimize.linprog(
        np.append(np.zeros(unknowns), -1.0),
        A_eq=columns,
        b_eq=np.zeros(len(errors)),
        bounds=[(-1, 1)] * unknowns + [(0, None)],
        method="highs-ipm",
        options={"maxiter": _ITERATIONS},
    )
    return [*plain, result.eqlin.marginals] if result.success else plain


def _excess(effects: sparse.csr_array, errors: Array, witness: Array) -> float:
    """Return |λ · e| / ‖Nᵀ λ‖₁, rounded down."""
    gamma = allowance(len(errors))
    explained = np.abs(witness @ effects).sum() + gamma * (np.abs(witness) @ abs(effects)).sum()
    seen = abs(witness @ errors) - gamma * np.abs(witness) @ np.abs(errors)
    return float(seen / explained) if explained > 0 else 0.0
