"""See a pandas frame, which is also how a MATLAB table arrives, or a python-control time response as a log."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from cascadekit.data.columns import Column, Log, Values, array_column, array_values, told_apart
from cascadekit.data.readers.cells import Notation, cell_values
from cascadekit.errors import DataError
from cascadekit.numerics.arrays import Array

RESPONSE_TIME = "time of the response (s)"
_EXACT = 1e-9  # a relative residual below this is rounding
_EXPLAINED = 1e-2  # the share of a residual that is left where the next input accounts for it
_SPARE_SAMPLES = 3  # beyond the regressors, so that a fit is not exact for lack of samples
_MOST_SAMPLES = 20_000  # of each trace


def frame_columns(frame: Any, units: Sequence[str] = (), *, any_index: bool = False) -> list[Column]:
    """Return the columns, and the index if it is named, holds the time, or `any_index` is wanted."""
    names = [str(label) for label in frame.columns]
    index_name = "index" if frame.index.name is None else str(frame.index.name)
    while index_name in names:
        index_name += " of the frame"
    index = _column(index_name, frame.index)
    time = index if frame.index.dtype.kind in "mM" else None
    units = units if len(units) == len(names) else [""] * len(names)
    columns = told_apart([_column(name, frame.iloc[:, place], units[place], time) for place, name in enumerate(names)])
    return [*columns, index] if any_index or time or frame.index.name is not None else columns


def _column(name: str, series: Any, unit: str = "", time: Column | None = None) -> Column:
    text = None if series.dtype.kind in "biufmM" else partial(_text, series)
    return Column(name, partial(_values, name, series), unit, time=time, text=text)


def _text(series: Any) -> Array:
    return np.array([str(cell) for cell in series], dtype="T")


def _values(name: str, series: Any) -> Values:
    kind = series.dtype.kind
    if kind in "mM":
        return array_values(name, series.to_numpy(dtype=f"{kind}8[{getattr(series.array, 'unit', 'ns')}]"))
    if kind in "biuf":
        return Values(series.to_numpy(dtype=float, na_value=np.nan))
    return cell_values(name, [_text(series)], Notation())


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
