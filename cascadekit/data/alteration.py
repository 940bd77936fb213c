"""What was done to the samples after they were recorded, and decimation, which keeps every k-th."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from cascadekit.data.record import Record

# The share of an input's movement that must fall on one sample in k, for that to be where it is updated.
_NEARLY_ALL = 0.9


@dataclass(frozen=True)
class Alteration:
    """One change to the recorded samples, which a proof about the plant has to know of.

    `exact` is True only where the altered samples still obey a one-step linear model exactly, as after the
    decimation of an input that was held. `factor` is the decimation factor, and otherwise 1. `text` is a
    clause for messages, such as "the log was decimated by 5".
    """

    kind: Literal["decimated", "resampled"]
    exact: bool
    factor: int = 1
    text: str = ""


def decimated(record: Record, k: int) -> tuple[Record | None, bool]:
    """Return the slower record, or None if it is too short, and whether its input was held.

    x(t+k) = Aᵏ x(t) + Σ Aᵏ⁻¹⁻ⁱ B u(t+i) has the form of one step only where u is held over the k samples.
    Elsewhere the mean of u stands in, which is right to the extent that A is near the identity. A disturbance was
    never held, and gets its mean in any case.
    """
    if record.samples < k:
        return None, True
    phase = _hold_phase(record, k)
    if record.before is not None and (record.inputs[:, :phase] != record.before[:, None]).any():
        phase = 0  # the plant has left its rest by then
    count = (record.samples - phase) // k
    if count == 0:
        return None, True
    part = record.between(phase, phase + count * k)
    blocks = part.inputs.reshape(len(part.inputs), count, k)
    held = bool((blocks == blocks[:, :, :1]).all())
    inputs = blocks[:, :, 0].copy() if held else blocks.mean(axis=2)
    states = {stage: x[:, ::k].copy() for stage, x in part.states.items()}
    return Record(inputs, states, part.disturbances.reshape(-1, count, k).mean(axis=2), record.before), held


def _hold_phase(record: Record, k: int) -> int:
    """Return the sample, modulo k, at which nearly all of the input's movement happens; 0 if none does."""
    movement = np.zeros(k)
    phases = np.arange(1, record.samples) % k
    for signal in record.inputs:
        if (span := np.ptp(signal)) > 0:
            movement += np.bincount(phases, weights=(np.diff(signal) / span) ** 2, minlength=k)
    return int(movement.argmax()) if movement.max() > _NEARLY_ALL * movement.sum() else 0
