"""Several files and several clocks, judged on a plant whose exact response is known."""

import control
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cascadekit import DataSet
from cascadekit.data.inspection import describe_log
from cascadekit.errors import ArgumentError, DataError, DataWarning

T = np.arange(60) / 10
U, X = np.random.default_rng(0).normal(size=(2, 60)).round(3)


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(name, **columns):
        pd.DataFrame(columns).to_csv(name, index=False)
        return name

    return write


def read(files, inputs="u", sensor="x", time="t", **options):
    return DataSet.from_file(files, [inputs], {"s": [sensor]}, time, **options)


def assert_holds(data, span=slice(None)):
    (record,) = data.records
    assert_array_equal(record.inputs[0], U[span][:-1])
    assert_array_equal(record.states["s"][0], X[span])


def test_different_signals_are_joined_by_time_or_else_by_row(write):
    timed = read([write("u.csv", t=T, u=U), write("x.csv", t=T, x=X)])
    mixed = read(["u.csv", write("bare.csv", x=X)])
    plain = read([write("short.csv", u=U[:-1]), "bare.csv"], time=None, dt=0.1)
    apart = read(["short.csv", "bare.csv", write("t.csv", t=T)])
    for data in timed, mixed, plain, apart:
        assert_holds(data)
        assert (data.dt, data.alterations) == (0.1, ())
    assert "joined by time" in timed.notes[0]
    assert all("joined by row" in data.notes[0] for data in (mixed, plain, apart))


def test_files_that_start_apart_are_matched_by_their_stamps(write):
    files = [write("u.csv", t_ms=1000 * T[:50], u=U[:50]), write("x.csv", Zeit=T[7:], x=X[7:])]
    assert_holds(read(files, time=["t_ms", "Zeit"]), slice(7, 51))


def test_dates_are_matched_across_midnight_and_formats(write):
    dates = pd.date_range("2024-03-15 23:59:58", periods=60, freq="100ms")
    write("u.csv", t=dates, u=U)
    write("x.csv", t=dates[30:].strftime("%d.%m.%Y %H:%M:%S.%f"), x=X[30:])
    assert_holds(read(["u.csv", "x.csv"]), slice(30, None))


def test_a_row_that_one_file_lacks_splits_the_record(write):
    with pytest.warns(DataWarning, match="'u': data row 21"):
        data = read([write("u.csv", t=np.delete(T, 20), u=np.delete(U, 20)), write("x.csv", t=T, x=X)])
    assert_array_equal(data.inputs[0], np.r_[U[:19], U[21:-1]])


def test_the_same_signals_are_separate_records(write):
    data = read([write("a.csv", t=T, u=U, x=X), write("b.csv", X=U[:20], t=T[:20], u=X[:20])])
    assert [record.samples for record in data.records] == [59, 19]
    assert_array_equal(data.records[1].states["s"][0], U[:20])
    assert "separate records" in data.notes[0]
    with pytest.raises(DataError, match=r"0.1 s in a.csv, 0.2 s in c.csv. Give resample=0.2"):
        read(["a.csv", write("c.csv", t=2 * T, u=U, x=X)])


def test_the_file_settles_a_name_that_is_in_two(write):
    files = [write("cmd.csv", t=T, data=U), write("speed.csv", t=T, data=X, x=X)]
    with pytest.raises(DataError, match=r"'cmd.csv:data' or 'speed.csv:data'"):
        read(files, "data")
    assert_holds(read(files, "cmd.csv:data", "speed:data"))


@pytest.mark.parametrize(
    ("other", "options", "message"),
    [
        ({"t": T + 0.04, "x": X}, {}, r"different times.*resample=0.1 \(--resample 0.1\)"),
        ({"t": T / 2, "x": X}, {}, "resample=0.05"),
        ({"t": T + 100, "x": X}, {}, "do not overlap"),
        ({"t": T + 100, "x": X}, {"resample": 0.1}, "do not overlap"),
        ({"t": T + 1, "x": X}, {"time": None}, "rows do not belong together"),
        ({"t": 0 * T, "x": X}, {}, "never advances"),
        ({"t": 0 * T, "x": X}, {"resample": 0.1}, "no two samples at different times"),
        ({"x": X[:40]}, {}, "lengths disagree"),
        ({"t": T, "y": X}, {}, "no column 'x'.*'other.csv:y'"),
        ({"t": T, "x": X}, {"time": None, "resample": 0.1}, "needs the time"),
        ({"t": T, "x": X}, {"resample": 50}, "overlap for less than"),
        ({"t": T, "x": X}, {"resample": 1e-9}, "past the limit"),
        ({"t": T, "x": X}, {"resample": -1}, "resample"),
        ({"t": T, "x": X}, {"resample": 0.2, "dt": 0.1}, "Leave dt out"),
        ({"t": T % 3, "x": X}, {"resample": 0.1}, "runs backwards at data row 31"),
    ],
)
def test_what_cannot_be_joined_says_why(write, other, options, message):
    with pytest.raises(DataError, match=message):
        read([write("u.csv", t=T, u=U), write("other.csv", **other)], **options)


def test_a_time_column_that_was_not_named_still_speaks_against_a_join_by_row(write):
    with pytest.warns(DataWarning, match=r"may not belong together. Give time=\['t', 'Zeit'\]"):
        read([write("u.csv", t=T, u=U), write("x.csv", Zeit=T + 1, x=X)])
    assert_holds(read([write("u.csv", u=U, cycle_time=X), write("x.csv", cycle_time=U, x=X)], time=None))


def test_no_file_is_ignored_or_counted_twice(write):
    with pytest.raises(DataError, match=r"b.csv has none"):
        read([write("a.csv", t=T, u=U, x=X), write("b.csv", t=T, v=U)])
    with pytest.raises(ArgumentError, match="twice"):
        read(["a.csv", "./a.csv"])
    with pytest.raises(ArgumentError, match="empty"):
        read([])


def lag(changes, levels, times):
    """Return the exact response of 1 / (s + 1), from rest, to an input that is held between `changes`."""
    return (1 - np.exp(-np.clip(times[:, None] - changes, 0, None))) @ np.diff(levels, prepend=0)


def fitted(data):
    before, after = data.transitions("s")
    return np.linalg.lstsq(np.vstack([before, data.inputs]).T, after[0])[0]


@pytest.mark.parametrize("seed", range(3))
def test_resampling_recovers_the_plant_whatever_the_phase_of_the_input(write, seed):
    rng = np.random.default_rng(seed)
    changes, levels = 0.1 * np.arange(400) + rng.uniform(0, 0.002, 400), rng.normal(size=400)
    times = rng.uniform(1, 2) + np.cumsum(rng.uniform(0.002, 0.012, 5000))
    files = [
        write("u.csv", t=1.7e9 + changes, u=levels),
        write("x.csv", t=1.7e9 + times, x=lag(changes, levels, times)),
    ]
    data = read(files, resample=0.1)
    assert (data.dt, len(data.records)) == (0.1, 1)
    assert [(a.kind, a.exact, a.factor) for a in data.alterations] == [("resampled", False, 1)]
    assert_allclose(fitted(data), [np.exp(-0.1), 1 - np.exp(-0.1)], rtol=0.06)


def test_inputs_are_held_and_sensors_interpolated(write):
    rng = np.random.default_rng(0)
    stamps, times = np.cumsum(rng.uniform(0.3, 0.7, (2, 60)), axis=1) * [[1], [0.1]] + [[0], [3]]
    data = read([write("u.csv", t=stamps, u=U), write("x.csv", t=times, x=times)], resample=0.05)
    grid = data.records[0].states["s"][0]
    assert_allclose(np.diff(grid), 0.05)
    assert_array_equal(data.inputs[0], [U[stamps <= time + 1e-9][-1] for time in grid[:-1]])


@pytest.mark.parametrize("broken", ["u", "x"])
@pytest.mark.parametrize("jitter", [0, 0.02])
def test_no_gap_is_bridged(write, broken, jitter):
    times = np.arange(300) / 10 + np.random.default_rng(0).uniform(-jitter, jitter, 300)
    for name in "ux":
        kept = np.delete(times, slice(100, 104)) if name == broken else times
        write(f"{name}.csv", t=kept, **{name: kept})
    with pytest.warns(DataWarning, match=f"'{broken}' has 1 gap"):
        first, second = read(["u.csv", "x.csv"], resample=0.1).records
    assert times[98] - 0.05 < first.states["s"][0, -1] <= times[99] + 1e-9
    assert times[104] - 1e-9 <= second.states["s"][0, 0] < times[105] + 0.05


def test_an_input_that_is_logged_on_change_is_held_exactly(write):
    changes, levels, times = np.array([0, 1.0, 1.5, 20]), [1, -1, 2, 0.5], np.arange(400) / 10
    data = read(
        [write("u.csv", t=changes, u=levels), write("x.csv", t=times, x=lag(changes, levels, times))], resample=0.1
    )
    assert (data.samples, data.alterations[0].exact) == (399, True)
    assert_allclose(fitted(data), [np.exp(-0.1), 1 - np.exp(-0.1)], rtol=1e-9)
    assert not read(["u.csv", "x.csv"], resample=0.5).alterations[0].exact


def test_a_silence_that_may_be_a_hold_or_a_gap_is_warned_of(write):
    changes, times = np.cumsum(np.random.default_rng(0).integers(1, 20, 60)) + 300 * (T > 3), np.arange(900)
    with pytest.warns(DataWarning, match=r"held through 3\d\d s"):
        read([write("u.csv", t=changes, u=U), write("x.csv", t=times, x=times)], resample=1)


@pytest.mark.parametrize(("period", "message"), [(0.02, "look surer than it is"), (0.5, "holding it is off by")])
def test_a_grid_that_misrepresents_the_log_is_warned_of(write, period, message):
    with pytest.warns(DataWarning, match=message):
        read(write("a.csv", t=T, u=U, x=X), resample=period)


def test_a_wide_table_with_blanks_is_told_to_resample(write):
    odd = np.arange(60) % 2 == 1
    write("a.csv", t=T, u=np.where(odd, np.nan, U), x=np.where(odd, T, np.nan))
    with pytest.raises(DataError, match=r"resample=0.2 "):
        read("a.csv")
    data = read("a.csv", resample=0.2)
    assert_array_equal(data.inputs[0], U[2:58:2])
    assert_allclose(data.records[0].states["s"][0], T[2::2])


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)])
@pytest.mark.parametrize("names", [("Timestamp", "TagName", "Value"), ("t", "what", "x1")])
def test_a_long_table_is_read_as_columns(write, order, names):
    dates = pd.date_range("2024-03-15", periods=60, freq="100ms").repeat(2)
    columns = dates, np.tile(["FIC1.OP", "LT 2"], 60), np.c_[U, X].ravel()
    write("long.csv", **{name: column[order] for name, column in zip(names, columns, strict=True)})
    for time in names[0], None:
        assert_holds(data := read("long.csv", "FIC1.OP", "LT 2", time))
        assert data.dt == 0.1
    assert_holds(DataSet.from_frame(pd.read_csv("long.csv"), ["FIC1.OP"], {"s": ["LT 2"]}, names[0]))
    assert "long table" in describe_log("long.csv")


@pytest.mark.parametrize(("good", "bad"), [("Good", "Bad - comm failure"), (192, 0)])
def test_a_value_of_bad_quality_is_missing(write, good, bad):
    quality = [bad if row == 41 else good for row in range(120)]
    write("long.csv", t=T.repeat(2), tag=np.tile(["u", "x"], 60), value=np.c_[U, X].ravel(), quality=quality)
    with pytest.warns(DataWarning, match="'x': data row 21"):
        assert read("long.csv").samples == 57


def test_inspect_says_how_files_fit_together(write):
    files = [write("u.csv", t=T, u=U), write("x.csv", t=T / 2, x=X)]
    assert "overlap for 2.95 s, and their time stamps differ. Give resample=0.1" in describe_log(files)
    assert "29 samples of 0.1 s" in describe_log(files, resample=0.1)
    assert "separate records" in describe_log(["u.csv", write("v.csv", t=T, u=X)])


@pytest.mark.parametrize(("dt", "step"), [(0.1, 0.2), (0.1, 0.5), (0, 0.1)])
def test_a_response_whose_input_was_ramped_is_warned_of(dt, step):
    system = control.ss([[0.9, 0], [0.2, 0.8]] - (dt == 0) * np.eye(2), [[1], [0]], np.eye(2), 0, dt)
    response = control.forced_response(system, step * np.arange(60), U)
    with pytest.warns(DataWarning, match="ramped between samples"):
        assert not DataSet.from_response(response, {"s": ["x[0]", "x[1]"]}).alterations[0].exact


def test_the_ros_topics_agree_with_pandas(logs):
    files = [logs / f"ros_{name}.csv" for name in ("cmd_acc", "acc", "vel")]
    with pytest.raises(DataError, match=r"--resample 0.02\)"):
        read(files[::2], "data", "twist.linear.x", "Time")
    with pytest.warns(DataWarning, match="gap"):
        data = DataSet.from_file(files, ["data"], {"s": ["accel.linear.x", "twist.linear.x"]}, "Time", resample=0.02)
    command, *sensors = (pd.read_csv(file) for file in files)
    record = data.records[0]
    grid = sensors[0].Time[0] + 0.02 * np.arange(record.samples + 1)
    held = pd.merge_asof(pd.DataFrame({"Time": grid[:-1]}), command).data
    assert np.mean(record.inputs[0] == held) > 0.99
    assert_allclose(record.states["s"][1], np.interp(grid, sensors[1].Time, sensors[1]["twist.linear.x"]), atol=0.02)
    assert data.samples > 0.97 * 61.5 / 0.02
