"""The paper's baseline, which ignores the cascade."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import ClassVar, Literal

from cascadekit.synthesis.forwarding import Forwarding
from cascadekit.synthesis.strategies import LMI, Strategy


@dataclass(frozen=True, kw_only=True, eq=False)
class Monolithic(Forwarding):
    """One LMI (eq:basic-sdp) on the stacked state: forwarding on a plant that has been merged into one stage.

    It assumes no structure, so it needs as many samples as there are states and inputs together, and every
    state must be logged. Pass `stage=RobustLMI()` for the paper's noisy baseline. An internal model stays a
    stage of its own. A plant that is known by its sensors is fitted stage by stage, and merged afterwards.
    `Forwarding` describes the arguments.
    """

    stage: Strategy = field(default_factory=LMI)
    modes: Literal["needed", "all"] = "all"
    estimator: Literal["auto", "least-squares", "trajectory"] = "least-squares"

    _merged: ClassVar[bool] = True
