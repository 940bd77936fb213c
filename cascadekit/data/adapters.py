"""See a pandas frame or a python-control time response as a log, without importing either library."""

from __future__ import annotations

from typing import Any

import numpy as np

from cascadekit.data.columns import Log, array_column
from cascadekit.data.readers.frames import frame_columns
from cascadekit.errors import DataError
from cascadekit.numerics.arrays import Array

RESPONSE_TIME = "time of the response (s)"
_EXACT = 1e-9  # a relative residual below this is rounding
_EXPLAINED = 1e-2  # the share of a residual that is left where the next input accounts for it
_SPARE_SAMPLES = 3  # beyond the regressors, so that a fit is not exact for lack of samples
_MOST_SAMPLES = 20_000  # of each trace


def frame_log(frame: Any) -> Log:
    """Return the frame's columns and index. An index of dates or durations is their time."""
    if not all(hasattr(frame, attribute) for attribute in ("columns", "index", "iloc")):
        raise DataError(f"The frame is a {type(frame).__name__}. Give a pandas DataFrame.")
    if len(frame) < 2:
        raise DataError(f"The frame has {len(frame)} row(s), so no transition. Give at least two.")
    return Log("pandas frame", frame_columns(frame, any_index=True))


def response_logs(response: Any) -> tuple[list[Log], list[str]]:
    """Return one log for each trace of a time response, and the labels of its inputs."""
    if not all(hasattr(response, attribute) for attribute in ("t", "x", "y", "u", "state_labels")):
        raise DataError(
            f"The response is a {type(response).__name__}. Give what control.forced_response or "
            "control.input_output_response returns, and join several with DataSet.combine."
        )
    groups = [
        (response.state_labels, response.x),
        (response.output_labels, response.y),
        (response.input_labels, response.u),
    ]
    signals: list[tuple[str, Any]] = []
    for labels, array in groups:
        if labels and array is not None:
            for label, traces in zip(labels, np.reshape(array, (len(labels), -1, len(response.t))), strict=True):
                if not any(label == seen and np.array_equal(traces, same) for seen, same in signals):
                    signals.append((label, traces))
    time = array_column(RESPONSE_TIME, np.asarray(response.t))
    logs = [
        Log("time response", [*(array_column(label, traces[trace]) for label, traces in signals), time])
        for trace in range(max(1, response.ntraces))
    ]
    return logs, list(response.input_labels or [])


def input_was_interpolated(response: Any) -> bool:
    """Tell whether each state of a response depends on the input at the end of its step, as well as at the start.

    It does where python-control ramps the input between the given times: for a continuous-time system, and for a
    discrete-time one at a multiple of its `dt`. The response records neither, but its samples show it.
    """
    if response.x is None or response.u is None or not np.size(response.x) or not np.size(response.u):
        return False
    x, u = (np.reshape(a, (len(a), -1, len(response.t)))[:, :, :_MOST_SAMPLES] for a in (response.x, response.u))
    if not (np.isfinite(x).all() and np.isfinite(u).all()):
        return False
    before, after, ahead = (
        a.reshape(len(a), -1) for a in (np.vstack([x, u, np.ones_like(u[:1])])[..., :-1], x[..., 1:], u[..., 1:])
    )
    if after.shape[1] < len(before) + len(ahead) + _SPARE_SAMPLES:
        return False
    held, ramped = _residuals(before, after), _residuals(np.vstack([before, ahead]), after)
    return bool(((held > _EXACT) & (ramped < _EXPLAINED * held)).any())


def _residuals(regressors: Array, targets: Array) -> Array:
    """Return the relative residual of each target under least squares."""
    a, b = (rows.T / np.abs(rows).max(axis=1).clip(min=np.finfo(float).tiny) for rows in (regressors, targets))
    return np.asarray(np.abs(b - a @ np.linalg.lstsq(a, b)[0]).max(axis=0))
