"""Proofs that no noise within the declared bound explains a stage's log."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, sparse

from cascadekit.certificates.set_membership.uncertainty_set import (
    SAFETY,
    RowEllipsoids,
    StageBounds,
    StageLog,
    allowance,
)
from cascadekit.model.stage import Stage
from cascadekit.numerics.arrays import Array

_WINDOW = 16  # Transitions in each stretch of a long log that is examined.
_EQUATIONS = 400  # The size of the linear programme, in states times transitions.
_PER_UNKNOWN = 3  # It has at least so many transitions for each unknown of a row.
_PLAY = 1e-4  # Slack in each of its equations, without which the solver can stall on nearly dependent ones.
_NEGLIGIBLE = 1e-6  # Its entries below this are dropped, for the same reason.
_ITERATIONS = 500  # A solver that takes more has stalled.
_MOST_FACTOR, _BISECTIONS = 1e16, 14  # The factor on the bound is sought up to here, and found to 0.2%.


@dataclass(frozen=True)
class Contradiction:
    """Proof that no plant of the declared structure, with noise within the bound, gives these data.

    Attributes:
        stage, signal: where the data depart from it most plainly.
        factor: the declared bound must grow by at least this factor to explain the data. It is inf where no
            noise at all was declared for the signal or for what drives it.
        residual: the signal's largest one-step error, in its own units.
        alteration: what was done to the log that may be the cause, or "".
    """

    stage: str
    signal: str
    factor: float
    residual: float
    alteration: str = ""

    def __str__(self) -> str:
        needed = "of that order" if math.isinf(self.factor) else f"at least {_rounded_down(self.factor):g} times larger"
        cause = f"The cause may be that {self.alteration}. If not, the" if self.alteration else "The"
        return (
            f"The data contradict the declared noise bound at {self.signal!r} in stage {self.stage!r}, whose "
            f"one-step error reaches {self.residual:.3g}. {cause} bound must be {needed}; or else the plant is "
            "not linear, has an offset, or is not of the declared structure."
        )


def _rounded_down(value: float) -> float:
    """Return the first three digits of a value of 1 or more."""
    digit = 10.0 ** (math.floor(math.log10(value)) - 2)
    return math.floor(value / digit) * digit


def empty_row(stage: Stage, noise: StageBounds, fit: RowEllipsoids) -> Contradiction | None:
    """Return the evidence of a row whose ellipsoid is empty, if there is one."""
    if not fit.empty(noise).any():
        return None
    factor = _least_factor(lambda factor: bool(fit.empty(noise.scaled(factor)).any()))
    row = int(fit.empty(noise.scaled(factor)).argmax())
    return _contradiction(stage, fit.log, noise, fit, row, factor)


def refute(stage: Stage, log: StageLog, noise: StageBounds, fit: RowEllipsoids) -> Contradiction | None:
    """Return the evidence of all the stage's rows together, or None where none is found.

    If the bound holds, the residuals are e = N ξ for some |ξ| ≤ 1, so λ · e ≤ ‖Nᵀ λ‖₁ for every λ. A linear
    programme proposes λ, and the inequality is checked here: nothing rests on the solver's accuracy.
    """
    residual = log.after - fit.centre @ log.before
    bound = noise.one_step(fit.centre)[:, None] + log.rounding(fit.centre)
    most = max(_EQUATIONS // len(bound), _PER_UNKNOWN * len(log.before))
    kept = _suspects(np.abs(residual / bound).max(axis=0), most)
    log, errors = log.take(kept), (residual / bound)[:, kept].ravel()
    scale = sparse.diags_array(1 / bound[:, kept].ravel())
    effects = scale @ _noise_effects(log, noise, fit)
    if not (errors.any() and np.isfinite(errors).all() and np.isfinite(effects.data).all()):
        return None
    witness = max(_witnesses(effects, errors), key=lambda witness: _excess(effects, errors, witness))
    if not _excess(effects, errors, witness) > SAFETY:
        return None
    factor = _least_factor(
        lambda factor: _excess(scale @ _noise_effects(log, noise.scaled(factor), fit), errors, witness) > SAFETY
    )
    row = int(np.abs((witness * errors).reshape(len(bound), -1).sum(axis=1)).argmax())
    return _contradiction(stage, log, noise, fit, row, factor)


def _contradiction(
    stage: Stage, log: StageLog, noise: StageBounds, fit: RowEllipsoids, row: int, factor: float
) -> Contradiction:
    residual = float(np.abs(log.after[row] - fit.centre[row] @ log.before).max())
    factor = factor if noise.one_step(fit.centre)[row] else math.inf
    return Contradiction(stage.name, stage.subsystem.states[row], factor, residual)


def _least_factor(refuted: Callable[[float], bool]) -> float:
    """Return a factor on the bound, 1 or more, that is `refuted` too and is nearly the largest such."""
    low, high = 1.0, _MOST_FACTOR
    for _ in range(_BISECTIONS):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if refuted(middle) else (low, middle)
    return low


def _suspects(misfit: Array, most: int) -> Array:
    """Return about `most` transitions: the windows that hold the worst `misfit`."""
    worst = np.maximum.reduceat(misfit, np.arange(0, len(misfit), _WINDOW))
    windows = np.sort(np.argsort(-worst)[: 1 + most // _WINDOW])
    kept = (_WINDOW * windows[:, None] + np.arange(_WINDOW)).ravel()
    return kept[kept < len(misfit)]


def _noise_effects(log: StageLog, noise: StageBounds, fit: RowEllipsoids) -> sparse.csr_array:
    """Return N, the effect on the residuals of each unknown at its bound.

    e_j(k) = v_j(k+1) − centre_j · v(k) + η_j · V_jᵀ d(k) + s_j(k). Consecutive transitions share a sample of
    the measurement noise v. The slack s holds the process noise, rounding, and the product of η and v.
    """
    axes, starts = fit.radii(noise, share=0.0)[:, None, None] * fit.axes, log.starts
    samples = sparse.eye_array(starts[-1] + 2, format="csr")
    noisy = np.flatnonzero(noise.measurement)
    own, through = (
        sparse.csr_array((m * noise.measurement)[:, noisy]) for m in (np.eye(*fit.centre.shape), fit.centre)
    )
    measurement = sparse.kron(own, samples[starts + 1]) - sparse.kron(through, samples[starts])
    rounding = log.rounding(np.abs(fit.centre) + np.linalg.norm(axes, axis=2))
    slack = (noise.process + noise.leverage(axes))[:, None] + rounding
    model = sparse.block_diag([sparse.csr_array(log.before.T @ block) for block in axes])
    return sparse.hstack([measurement, model, sparse.diags_array(slack.ravel())], format="csr")


def _witnesses(effects: sparse.csr_array, errors: Array) -> list[Array]:
    """Return candidates for λ: the multipliers of max θ subject to N ξ = θ e and |ξ| ≤ 1.

    The residuals, and the worst of them alone, serve where the solver stalls.
    """
    direction = errors / np.abs(errors).max()
    plain = [direction, np.trunc(direction)]
    effects = effects.multiply(abs(effects) > _NEGLIGIBLE)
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
