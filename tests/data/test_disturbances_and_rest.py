"""Measured disturbances, the inputs before a record, and inputs that are not columns."""

import pickle

import numpy as np
import pandas as pd
import pytest
from codes import warns

from cascadekit import DataSet
from cascadekit.errors import DataError

T = np.arange(13.0)
FRAME = pd.DataFrame({"t": T, "u": T // 3, "d": T**2, "y": -T})


def read(frame=FRAME, inputs=("u",), **options):
    return DataSet.from_frame(frame, inputs, outputs={"s": ["y"]}, time="t", disturbances=["d"], **options)


def test_disturbances_follow_the_samples_through_every_operation():
    arrays = DataSet(T // 3, outputs={"s": -T}, dt=1, disturbances=T**2, disturbance_names=["d"])
    for data in arrays, read(), pickle.loads(pickle.dumps(read())):
        assert (data.disturbance_names, data.n_disturbances) == (("d",), 1)
        assert data.disturbances.tolist() == [list(T[:-1] ** 2)]
        assert DataSet.combine([data[2:4], data[5:6]]).disturbances.tolist() == [[4, 9, 25]]
        slow = data.decimate(3)
        assert slow.disturbances[0] == pytest.approx((T[:-1] ** 2).reshape(4, 3).mean(axis=1))
        assert slow.alterations[0].exact
    assert DataSet(T, {"s": T}).decimate(1).records[0].disturbances.shape == (0, 12)


def test_resampling_interpolates_a_slow_disturbance():
    data = read(FRAME.assign(d=np.where(T % 4, np.nan, 2 * T)), resample=1)
    assert data.disturbances.tolist() == [list(2 * T[:-1])]
    assert data.alterations[0].exact


@pytest.mark.parametrize("before", [[5, 0], {"heat": 0, "u": 5}])
def test_before_is_kept_only_where_the_plant_is_still_at_rest(before):
    data = read(inputs=["u", "heat"], constants={"heat": 100}, before=before)
    assert data.inputs.tolist() == [list(T[:-1] // 3), [100] * 12]
    for kept in data, data[:5], data.decimate(3), pickle.loads(pickle.dumps(data)):
        assert kept.records[0].before.tolist() == [5, 0]
    assert data[1:].records[0].before is None
    with warns("irregular-log"):
        first, second = read(FRAME.drop(6), before=2).records
    assert (first.before.tolist(), second.before) == ([2], None)


@pytest.mark.parametrize("resample", [None, 1])
def test_the_only_input_may_be_a_constant(resample):
    data = read(inputs=["heat"], constants={"heat": 100}, before=0, resample=resample)
    assert data.inputs.tolist() == [[100] * 12]
    assert data.transitions("s")[0].tolist() == [list(-T[:-1])]


@pytest.mark.parametrize("constants", [{}, {"u": 1}])
def test_a_sensor_that_begins_after_the_step_has_not_seen_the_rest(constants):
    with warns("irregular-log"):
        data = read(FRAME.assign(y=np.where(T < 5, np.nan, T)), before=0, constants=constants, resample=1)
    assert data.records[0].before is None
    assert read(FRAME.assign(y=np.where(T < 2, np.nan, T)), before=0, resample=1).records[0].before.tolist() == [0]


def test_a_step_at_the_start_is_not_cut_off_to_align_a_later_one():
    frame = FRAME.assign(u=np.where(T < 7, 1.0, 2.0))
    with warns("irregular-log"):
        slow = read(frame, before=0).decimate(3)
    assert slow.transitions("s")[0][0, 0] == 0
    assert read(frame, before=1).decimate(3).transitions("s")[0][0, 0] == -1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"before": [1, 2]}, "one for each of the 1 input"),
        ({"before": np.nan}, "finite"),
        ({"before": {"u": 1}}, "input_names"),
        ({"disturbances": T[:5]}, "12 or 13 samples"),
        ({"disturbances": T, "disturbance_names": ["a", "b"]}, "2 names"),
        ({"disturbance_names": ["a"]}, "without disturbances"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(DataError, match=message):
        DataSet(T, {"s": T}, **options)


def test_a_constant_must_be_an_input_and_records_must_agree():
    with pytest.raises(DataError, match="among the inputs"):
        read(constants={"heat": 1})
    with pytest.raises(DataError, match="number of disturbances"):
        DataSet.combine([read(), DataSet(T, {"s": T}, dt=1)])
