import copy
import pickle
import subprocess
import sys
import tracemalloc

import control
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cascadekit import DataSet
from cascadekit.errors import DataError, DataWarning

A = np.array([[0.9, 0.0], [0.2, 0.7]])
B = np.array([[1.0], [0.0]])


def ramp(samples=10, start=0.0, **options):
    x = start + np.arange(samples + 1)
    return DataSet(x[:-1] + 0.5, {"a": [x, -x], "b": 2 * x}, **options)


def simulated(u):
    x = np.ones((2, len(u) + 1))
    for t, value in enumerate(u):
        x[:, t + 1] = A @ x[:, t] + B[:, 0] * value
    return DataSet(u, {"a": x}, dt=0.5)


def test_attributes_and_transitions():
    data = ramp(3, dt=2, input_names=["pump"], state_names={"b": ["h"]}, offset=True)
    assert (data.samples, data.n_inputs, data.dt, data.offset, data.notes) == (3, 1, 2.0, True, ())
    assert (data.sizes, data.input_names, data.state_names) == ({"a": 2, "b": 1}, ("pump",), {"b": ("h",)})
    assert [x.tolist() for x in data.transitions("b")] == [[[0, 2, 4]], [[2, 4, 6]]]
    assert np.shares_memory(*data.transitions("a"))
    assert str(data).splitlines()[::3] == [
        "DataSet: 3 samples in 1 record, dt = 2 s, absolute units",
        "  stage b: h",
    ]
    with pytest.raises(DataError, match=r"no stage 'c'.*\['a', 'b'\]"):
        data.transitions("c")


def test_the_unused_last_input_may_be_missing():
    assert DataSet([1, 2, np.nan], {"a": [0, 1, 2]}).inputs.tolist() == [[1, 2]]


@pytest.mark.parametrize("clone", [lambda d: d, copy.deepcopy, lambda d: pickle.loads(pickle.dumps(d))])
def test_is_immutable_and_apart_from_the_callers_arrays(clone):
    x = np.arange(4.0)
    data = clone(DataSet(x, {"a": x}, 0.1, state_names={"a": ["h"]}))
    x[:] = 9
    assert (data.inputs.tolist(), data.dt, data.state_names) == ([[0, 1, 2]], 0.1, {"a": ("h",)})
    with pytest.raises(AttributeError):
        data.dt = 1.0
    with pytest.raises(TypeError):
        data.records[0].states["a"] = x
    with pytest.raises(ValueError, match="read-only"):
        data.transitions("a")[0][0, 0] = 1


def test_makes_one_copy():
    x = np.ones((24, 50_000))
    tracemalloc.start()
    DataSet(x[:2], {"a": x[2:]})[5:].transitions("a")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.05 * x.nbytes


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"states": {"a": [0, 1, np.inf, 3, 4, 5, 6]}, "state_names": {"a": ["h"]}},
            "'h' of stage 'a'.*sample 2",
        ),
        ({"inputs": np.ones(4)}, "the input has 4, stage 'a' has 7"),
        ({"states": {"a": np.ones((7, 2))}}, "stage 'a' looks transposed"),
        ({"inputs": np.ones((6, 1)), "states": {"a": np.ones((7, 2))}}, "look transposed"),
        ({"inputs": [1], "states": {"a": [1]}}, "only one sample"),
        ({"inputs": np.ma.masked_equal(np.arange(6), 3)}, "masked"),
        ({"inputs": np.ones(6) * 1j}, "complex"),
        ({"inputs": np.ones((1, 1, 6))}, "shape"),
        ({"inputs": [np.ones((1, 6))] * 2}, "numbers of records"),
        ({"states": {}}, "no stage"),
        ({"dt": 0}, "dt is 0"),
        ({"dt": True}, "dt is True"),
        ({"offset": 2.5}, "offset is 2.5"),
        ({"input_names": ["u", "v"]}, "2 names for the input"),
        ({"input_names": ["u"], "state_names": {"a": ["u", "x"]}}, "'u' is named 2 times"),
        ({"state_names": {"b": ["x"]}}, "keys are among"),
    ],
)
def test_bad_arrays_are_refused(changes, message):
    with pytest.raises(DataError, match=message):
        DataSet(**{"inputs": np.ones(6), "states": {"a": np.ones((2, 7))}, **changes})


def test_no_transition_crosses_from_one_record_to_the_next():
    listed = DataSet([[1, 2], [3]], {"a": [np.array([[0, 1, 2]]), np.array([[7, 8]])]})
    combined = DataSet.combine([DataSet([1, 2], {"a": [0, 1, 2]}), DataSet([3], {"a": [7, 8]}, input_names="u")])
    for data in (listed, combined):
        assert data.inputs.tolist() == [[1, 2, 3]]
        assert [x.tolist() for x in data.transitions("a")] == [[[0, 1, 7]], [[1, 2, 8]]]
    assert combined.input_names == ("u",)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (ramp(dt=2), "sample times"),
        (ramp(), "sample times"),
        (ramp(dt=1, input_names="v"), "input names"),
        (ramp(dt=1, state_names={"a": ["y", "x"]}), "names in stage 'a'"),
        (ramp(dt=1, offset=False), "offset"),
        (DataSet([1], {"a": [1, 2], "b": [1, 2]}, 1), "sizes"),
        ("log.csv", "DataSet objects"),
    ],
)
def test_combine_refuses_what_disagrees(other, message):
    with pytest.raises(DataError, match=message):
        DataSet.combine([ramp(dt=1, input_names="u", state_names={"a": ["x", "y"]}, offset=True), other])


@pytest.mark.parametrize("span", [slice(2, 7), slice(4), slice(4, None), slice(-3, 99)])
def test_a_slice_counts_transitions_across_records(span):
    data = DataSet.combine([ramp(4), ramp(6, start=100)])
    assert_array_equal(data[span].inputs, data.inputs[:, span])
    assert_array_equal(data[span].transitions("a"), np.array(data.transitions("a"))[:, :, span])


@pytest.mark.parametrize(
    ("span", "message"),
    [(slice(0, 8, 2), "decimate"), (slice(20, 30), "empty"), (3, "a:b"), (slice(2.5), "whole")],
)
def test_bad_slices(span, message):
    with pytest.raises(DataError, match=message):
        ramp()[span]


@pytest.mark.parametrize("skipped", [0, 1, 2])
def test_decimation_is_exact_for_a_held_input_at_any_phase(skipped):
    slow = simulated(np.repeat(np.random.default_rng(0).normal(size=12), 3)[skipped:]).decimate(3)
    before, after = slow.transitions("a")
    assert (slow.dt, slow.samples, slow.notes) == (1.5, 12 - bool(skipped), ())
    assert_allclose(after, A @ A @ A @ before + (A @ A + A + np.eye(2)) @ B @ slow.inputs)


def test_decimation_of_a_moving_input_takes_its_mean_and_warns():
    with pytest.warns(DataWarning, match="mean.*1 record.*too short"):
        slow = DataSet.combine([ramp(9), ramp(2)]).decimate(4)
    assert (slow.inputs.tolist(), slow.records[0].states["b"].tolist()) == ([[2, 6]], [[0, 8, 16]])
    with pytest.raises(DataError, match="smaller factor"):
        ramp(3).decimate(4)


def test_from_response_takes_states_and_outputs():
    system = control.ss(A, B, [[0, 2]], 0, dt=0.1, states=["p", "q"], inputs="u", outputs="y")
    response = control.forced_response(system, U=np.random.default_rng(1).normal(size=8))
    data = DataSet.from_response(response, {"a": ["p"], "b": ["y"]})
    assert (data.dt, data.input_names, data.offset) == (0.1, ("u",), None)
    assert_array_equal(data.inputs[0], response.inputs[:-1])
    assert_array_equal(data.records[0].states["b"][0], 2 * response.states[1])
    with pytest.raises(DataError, match="'p', 'q', 'y', 'u'"):
        DataSet.from_response(response, {"a": ["z"]})


def test_each_trace_of_a_response_is_a_record():
    response = control.step_response(control.ss(A, np.eye(2), np.eye(2), 0, dt=1), T=5)
    data = DataSet.from_response(response, {"a": ["x[0]", "x[1]"]})
    before, after = data.transitions("a")
    assert [record.inputs[:, 0].tolist() for record in data.records] == [[1, 0], [0, 1]]
    assert_allclose(after, A @ before + data.inputs)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2024-03-31 01:59:59", periods=6, freq="250ms", tz="Europe/Berlin"),
        pd.to_timedelta(np.arange(6) * 250, unit="ms"),
    ],
)
def test_from_frame_takes_time_from_the_index(index):
    frame = pd.DataFrame({"U": range(6), "x": pd.array([1, 2, None, 4, 5, 6], dtype="Int64")}, index=index)
    with pytest.warns(DataWarning, match="'x': data row 3") as caught:
        data = DataSet.from_frame(frame, ["u"], {"a": ["x"]})
    assert (data.dt, data.offset, data.inputs.tolist()) == (0.25, True, [[0, 3, 4]])
    assert caught[0].filename == __file__


def test_from_frame_with_a_time_column_or_none():
    frame = pd.DataFrame({"t_ms": [0, 20, 40], 0: ["1,5", "2", "3"], "x": [4.0, 5.0, 6.0]})
    assert DataSet.from_frame(frame, [0], {"a": "x"}, time="t_ms").dt == 0.02
    assert DataSet.from_frame(frame.set_index("t_ms"), [0], {"a": "x"}, time="t_ms").dt == 0.02
    data = DataSet.from_frame(frame, [0], {"a": "x"})
    assert (data.dt, data.inputs.tolist()) == (None, [[1.5, 2]])


def test_the_data_layer_imports_nothing_heavy():
    code = "import sys, cascadekit.data.dataset, cascadekit.data.inspection; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not {"control", "pandas", "scipy", "h5py", "openpyxl"} & set(loaded.split())
