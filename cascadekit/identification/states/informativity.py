"""Data that say too little to design from, and why."""

from __future__ import annotations

import numpy as np

from cascadekit.findings import Finding
from cascadekit.identification.experiment import samples_needed
from cascadekit.identification.nominal import NominalPlant
from cascadekit.identification.sensors.disturbances import confounded
from cascadekit.model.stage import Stage
from cascadekit.numerics.arrays import Array
from cascadekit.numerics.regression import Regression
from cascadekit.text import listing

# In the directions that the data never took, a signal of the first weight is alone, and one of the second takes part.
_ALONE, _INVOLVED = 1 - 1e-9, 1e-3
# A closed loop keeps out of those directions if its relative part in them is below this.
_NEGLIGIBLE = 1e-8


def too_little_data(fit: NominalPlant) -> Finding:
    """Return why the first undetermined stage is so."""
    stage, regression = fit.undetermined[0]
    samples, needed = (regression.spare + regression.rank + fit.offset, samples_needed(fit.plant, fit.offset))
    if samples < needed:
        stage = max((stage for stage, _ in fit.regressions), key=lambda stage: len(stage.columns))
        offset = ", and one for the offset" if fit.offset else ""
        return Finding.of(
            "too-few-samples",
            f"Too few samples: the data have {samples} and at least {needed} are needed, as stage "
            f"{stage.name!r} has {stage.size} states and is driven by {len(stage.hears)} signals{offset}. "
            f"Record {needed - samples} more, and many more if the log is noisy.",
            stage.name,
        )
    tied = stage.columns[np.linalg.norm(regression.null_space * regression.size, axis=0) > _INVOLVED].tolist()
    signals = fit.plant.signals
    inputs, followed = (signals.named(j for j in tied if j in role) for role in (signals.inputs, signals.disturbances))
    if inputs and followed:
        return confounded(inputs[0], followed, stage.name)
    return Finding.of("no-excitation", _unexcited(fit, stage, regression), stage.name)


def _unexcited(fit: NominalPlant, stage: Stage, regression: Regression) -> str:
    names = np.array([*stage.subsystem.states, *stage.hears])
    weight = np.linalg.norm(regression.null_space * regression.size, axis=0)
    is_input = np.isin(stage.columns, fit.plant.signals.inputs)
    still, tied = weight > _ALONE, weight > _INVOLVED
    remedy = "Repeat the experiment with every input varied on its own, by steps or noise."
    if (still & is_input).any():
        offset = " from the unknown offset" if fit.offset else ""
        return (
            f"The input {listing(names[still & is_input].tolist())} never moves, so it excites nothing and the "
            f"data cannot tell its effect on stage {stage.name!r}{offset}. {remedy}"
        )
    if still.any():
        return (
            f"The state {listing(names[still].tolist())} never moves, so the data cannot tell its effect on "
            f"stage {stage.name!r}. Check its sensor and that the input reaches it, or leave it out."
        )
    cause = "Leave out a state that repeats another, or excite the plant from other initial states."
    if (tied & is_input).any():
        cause = f"An input that is pure feedback, or a copy of another, excites nothing of its own. {remedy}"
    return (
        f"The signals {listing(names[tied].tolist())} move in lockstep (rank {regression.rank} of "
        f"{len(names)}), so the data cannot tell their effects on stage {stage.name!r} apart. {cause}"
    )


def check_determined(fit: NominalPlant, scale: Array, gain: Array) -> None:
    """Raise unless the data determine the closed loop: [I; K] must lie in the range of every regressor."""
    if not fit.undetermined:
        return
    signals = np.vstack([np.eye(gain.shape[1]), gain, np.zeros((len(fit.plant.disturbances), gain.shape[1]))])
    for stage, regression in fit.undetermined:
        null_space, used = regression.null_space * scale[stage.columns], signals[stage.columns]
        if np.abs(null_space @ used).max() > _NEGLIGIBLE * np.abs(null_space).max() * np.abs(used).max():
            raise too_little_data(fit).error()
