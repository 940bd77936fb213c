"""See a pandas frame or a python-control time response as a log, without importing either library."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from cascadekit.data.columns import Column, Log, Values, array_column, array_values
from cascadekit.data.readers.cells import Notation, cell_values
from cascadekit.errors import DataError

RESPONSE_TIME = "time of the response (s)"


def frame_log(frame: Any) -> tuple[Log, str | None]:
    """Return the frame's columns and index, and the index's name if it holds dates or durations."""
    if not all(hasattr(frame, attribute) for attribute in ("columns", "index", "iloc")):
        raise DataError(f"The frame is a {type(frame).__name__}. Give a pandas DataFrame.")
    if len(frame) < 2:
        raise DataError(f"The frame has {len(frame)} row(s), so no transition. Give at least two.")
    series = [(str(label), frame.iloc[:, index]) for index, label in enumerate(frame.columns)]
    index_name = "index" if frame.index.name is None else str(frame.index.name)
    while any(name == index_name for name, _ in series):
        index_name += " of the frame"
    series.append((index_name, frame.index))
    log = Log("pandas frame", [Column(name, partial(_series_values, name, data)) for name, data in series])
    return log, index_name if frame.index.dtype.kind in "mM" else None


def _series_values(name: str, series: Any) -> Values:
    kind = series.dtype.kind
    if kind in "mM":
        return array_values(name, series.to_numpy(dtype=f"{kind}8[ns]"))
    if kind in "biuf":
        return Values(series.to_numpy(dtype=float, na_value=np.nan))
    return cell_values(name, [np.array([str(cell) for cell in series], dtype="T")], Notation())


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
