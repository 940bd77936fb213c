"""What was done to the samples after they were recorded."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal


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
