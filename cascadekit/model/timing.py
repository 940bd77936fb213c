"""Sample times and dead times."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from cascadekit.errors import ModelError
from cascadekit.numerics.arrays import checked_number, positive_number

# Sample times this close are one: a log's time stamps jitter, and are rounded.
_SAME_DT = 1e-3


def common_dt(named: Mapping[str, float | None]) -> float | None:
    """Return the sample time that all of `named` share; None stands for any."""
    given = [(what, dt) for what, dt in named.items() if dt is not None]
    for what, dt in given[1:]:
        if not math.isclose(dt, given[0][1], rel_tol=_SAME_DT):
            raise ModelError(
                f"The sample times disagree: {given[0][1]:g} for {given[0][0]} and {dt:g} for {what}. "
                "Resample one of them."
            )
    return given[0][1] if given else None


def check_dt(dt: float | None) -> float | None:
    """Return a sample time in seconds, or None where there is none."""
    if dt is None:
        return None
    if np.isscalar(dt) and dt == 0:
        raise ModelError(
            "dt is 0, which means continuous time, and cascadekit works in discrete time. "
            "Give a sample time; Subsystem.from_system samples a continuous system."
        )
    return positive_number(dt, "dt", ModelError)


def check_delay(delay: Any, name: str) -> float:
    """Return the dead time of the subsystem `name`, which must be a finite number, 0 or more."""
    what, wanted = f"The delay of {name!r}", "a finite number, 0 or more"
    return checked_number(delay, what, lambda time: 0 <= time < math.inf, wanted, ModelError)
