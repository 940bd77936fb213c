"""What a proof from a hard noise bound takes for granted, and whether a plant and its log allow that."""

from __future__ import annotations

import numpy as np

from cascadekit.certificates.set_membership.noise_bound import NoiseBound
from cascadekit.data.dataset import DataSet
from cascadekit.errors import ArgumentError
from cascadekit.model.interconnection import Interconnection
from cascadekit.model.names import listing


def require_whole_state(plant: Interconnection, observer: bool = False) -> None:
    """Raise unless every state of `plant` is logged and fed back as it is measured, with no `observer`."""
    partial = [stage.name for stage in plant.stages if not stage.internal and stage.subsystem.outputs is not None]
    if partial or observer:
        found = (
            f"only the sensors of {listing(partial)} are declared"
            if partial
            else "this design has an observer or a filter"
        )
        raise ArgumentError(
            f"A proof from a NoiseBound needs the whole state logged and fed back, but {found}. Leave the bound out, "
            "and check the design statistically with certify(design, data, confidence=0.99)."
        )


def alterations_text(data: DataSet) -> str:
    """Return a clause that says what was done to the samples, or "" if nothing was."""
    return " and ".join(dict.fromkeys(change.text or f"the log was {change.kind}" for change in data.alterations))


def broken_premise(plant: Interconnection, data: DataSet, noise: NoiseBound) -> str | None:
    """Return why no proof can rest on these altered data, and what to do. It is None where one can."""
    if not data.alterations:
        return None
    start = f"No proof can rest on these data, because {alterations_text(data)}"
    if not all(change.exact for change in data.alterations):
        return (
            f"{start}. The samples then no longer obey a one-step linear model, by an error that the noise bound "
            "does not cover. Use the log as it was recorded, or record one whose input is held for each whole step."
        )
    if missing := _missing_coupling(plant):
        return (
            f"{start}. Over several recorded steps {missing[1]!r} reaches stage {missing[0]!r}, which the declared "
            "structure rules out. Connect each stage to all that is upstream, as `sampled=True` does in a series."
        )
    if noise.per_state(plant)[1].any():
        return (
            f"{start}. The process noise of several recorded steps then adds up, through dynamics that are unknown. "
            "Use the log as it was recorded; or, if the bound covers one whole step of the slower log, build a new "
            "DataSet from its samples."
        )
    return None


def _missing_coupling(plant: Interconnection) -> tuple[str, str] | None:
    """Return a stage, and a signal that reaches it in two steps although it is not connected to the stage."""
    signals, physical = plant.signals.names, [stage for stage in plant.stages if not stage.internal]
    for stage in physical:
        for source in physical:
            if np.isin(source.own, stage.columns).any() and len(unheard := np.setdiff1d(source.columns, stage.columns)):
                return stage.name, signals[unheard[0]]
    return None
