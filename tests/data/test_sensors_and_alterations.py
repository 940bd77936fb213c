import copy
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import control
import numpy as np
import pandas as pd
import pytest

import cascadekit as ck
from cascadekit.errors import DataError, DataWarning

U, Y, X = np.random.default_rng(0).normal(size=(3, 1, 41))
FRAME = pd.DataFrame({"u": U[0], "x": X[0], "y": Y[0]})


def test_sensors_are_stored_beside_states():
    data = ck.DataSet(U, {"a": X}, 2.0, outputs={"b": Y}, state_names={"a": ["x"]}, output_names={"b": ["y"]})
    assert dict(data.state_names) == {"a": ("x",), "b": ("y",)}
    assert np.array_equal(data.records[0].states["b"], Y)


def test_every_source_takes_outputs(tmp_path):
    FRAME.to_csv(tmp_path / "log.csv", index=False)
    response = control.forced_response(control.ss(0.5, 1, 2, 0, 1, outputs="y"), U=U[0])
    for data, expected in (
        (ck.DataSet(inputs=U, outputs={"b": Y}), Y),
        (ck.DataSet.from_file(tmp_path / "log.csv", ["u"], outputs={"b": ["y"]}), Y),
        (ck.DataSet.from_frame(FRAME, ["u"], outputs={"b": ["y"]}), Y),
        (ck.DataSet.from_response(response, outputs={"b": ["y"]}), response.y),
    ):
        assert np.array_equal(data.records[0].states["b"], expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"states": {"a": X}, "outputs": {"a": Y}}, "both states and outputs"),
        ({}, "as states or as outputs"),
        ({"outputs": Y}, "outputs names no stage"),
        ({"states": {"a": X}, "output_names": {"a": ["x"]}}, "output_names"),
    ],
)
def test_stages_that_are_declared_wrongly_are_refused(arguments, message):
    with pytest.raises(DataError, match=message):
        ck.DataSet(U, **arguments)


def test_decimation_is_remembered():
    held = ck.DataSet(np.repeat(U[:, :10], 4, axis=1), {"a": X})
    assert held.alterations == held.decimate(1).alterations == ()
    twice = held.decimate(2).decimate(2)
    assert [(a.kind, a.exact, a.factor) for a in twice.alterations] == [("decimated", True, 2)] * 2
    with pytest.warns(DataWarning):
        data = held.decimate(3)
    assert [(a.exact, a.factor) for a in data.alterations] == [(False, 3)]
    copies = data[1:4], copy.copy(data), copy.deepcopy(data), pickle.loads(pickle.dumps(data))
    for other in *copies, ck.DataSet.combine([held, data, data]):
        assert other.alterations == data.alterations


def test_reading_in_threads_leaves_the_warnings_filters_alone(tmp_path):
    FRAME.to_csv(tmp_path / "log.csv", index=False)

    def read(_):
        ck.DataSet.from_file(tmp_path / "log.csv", ["u"], {"a": ["x"]})
        return list(warnings.filters)

    before = read(0)
    with ThreadPoolExecutor(4) as pool:
        assert all(filters == before for filters in pool.map(read, range(24)))
