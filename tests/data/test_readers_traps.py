"""Files that are easily misread: codes among the values, two clocks, summaries, and clocks that are set back."""

import datetime
import warnings

import matio
import numpy as np
import openpyxl
import pandas as pd
import pytest
from codes import warns
from numpy.testing import assert_allclose, assert_array_equal

from cascadekit import DataSet
from cascadekit.data.inspection import describe_log, log_traces
from cascadekit.errors import DataError, DataWarning

K = np.arange(60)
U, Y = np.random.default_rng(0).normal(size=(2, 60)).round(2)
DATES = pd.date_range("2025-10-26 00:30", periods=60, freq="min")
LONG = pd.DataFrame({"Timestamp": DATES.repeat(2), "Tag": ["u", "y"] * 60, "Value": np.c_[U, Y].ravel()})


@pytest.fixture
def path(tmp_path):
    return tmp_path / "log"


def read(path, u="u", y="y", **options):
    return DataSet.from_file(path, [u], outputs={"s": [y]}, **options)


def csv(path, **columns):
    pd.DataFrame(columns).to_csv(path, index=False)
    return path


def assert_holds(data, dt, *spans):
    """Check that the records are the samples of each span, which are all of them by default."""
    assert data.dt == dt
    for record, (start, stop) in zip(data.records, spans or [(0, 60)], strict=True):
        assert_allclose(record.inputs[0], U[start : stop - 1], atol=1e-6)
        assert_allclose(record.states["s"][0], Y[start:stop], atol=1e-6)


@pytest.mark.parametrize("version", ["4.10", "4.20"])
def test_a_code_that_stands_for_a_word_is_no_measurement(path, version):
    from asammdf import MDF, Signal

    raw = np.where(K < 10, 65535, np.rint(100 * (Y + 5))).astype("u2")
    scaled = {"val_0": 65535, "text_0": b"Sensor open", "default_addr": {"a": 0.01, "b": -5.0}}
    states = {"val_0": 0, "text_0": b"Shut", "val_1": 1, "text_1": b"Open", "val_2": 3, "text_2": b"Not_available"}
    with MDF(version=version) as file:
        signals = [Signal(U, K / 10, name="u"), Signal(raw, K / 10, name="y", conversion=scaled)]
        file.append([*signals, Signal(np.r_[3, K[1:] % 2].astype("u1"), K / 10, name="valve", conversion=states)])
        file.save(path).rename(path)
    with warns("irregular-log"):
        assert_holds(read(path), 0.1, (10, 60))
    with warns("irregular-log"):
        assert_array_equal(read(path, "valve", "u").inputs[0], K[1:-1] % 2)


def test_channels_of_one_name_are_numbered(path):
    from asammdf import MDF, Signal

    with MDF() as file:
        file.append([Signal(U, K / 10, name="x"), Signal(Y, K / 10, name="x")])
        file.save(path).rename(path)
    assert_holds(read(path, "x[0]", "x[1]"), 0.1)
    with pytest.raises(DataError, match=r"several columns: 'x\[0\]', 'x\[1\]'"):
        read(path, "x", "x[1]")


@pytest.mark.parametrize(
    ("good", "bad"),
    [
        ("0x00000000", "0x80000000"),
        ("0x00300000", "0x40920000"),
        (0, 2150694912),
        (0, -2147483648),
        (216, 24),
        (262336, 262144),
        ("Good", "BadSensorFailure"),
        ("GoodClamped", "Comm Fail"),
        ("", "StatusCode(Uncertain)"),
    ],
)
def test_values_of_bad_quality_are_missing_in_long_and_wide_tables(path, good, bad):
    marks = [bad if 20 <= k < 40 else good for k in K]
    LONG.assign(StatusCode=[mark for own in marks for mark in (good, own)]).to_csv(path, index=False)
    for options in {}, {"resample": 60}:
        with warns("irregular-log"):
            assert_holds(read(path, **options), 60, (0, 20), (40, 60))
    with warns("irregular-log"):
        assert_holds(read(csv(path, u=U, y=Y, y_quality=marks), dt=1), 1, (0, 20), (40, 60))
    with warns("irregular-log"):
        assert_holds(read(csv(path, u=U, Value=Y, Quality=marks), y="Value", dt=1), 1, (0, 20), (40, 60))


def test_marks_of_unknown_meaning_are_pointed_out(path):
    LONG.assign(Quality=0).to_csv(path)
    assert_holds(read(path), 60)
    LONG.assign(Quality=[0] * 119 + [1]).to_csv(path)
    with warns("irregular-log"):
        assert_holds(read(path), 60)


def tdms(path, *runs, **others):
    """Write runs of (rows, increment, seconds to its start)."""
    from nptdms import ChannelObject, TdmsWriter

    with TdmsWriter(str(path)) as file:
        for rows, increment, start in runs:
            timing = {
                "wf_increment": increment,
                "wf_start_time": np.datetime64("2025-03-01", "us") + np.timedelta64(start, "s"),
            }
            channels = [ChannelObject("g", name, values[rows], timing) for name, values in (("u", U), ("y", Y))]
            file.write_segment(channels + [ChannelObject("g", name, values) for name, values in others.items()])
    return path


def test_a_channel_of_times_is_weighed_against_the_waveform(path):
    stamps = np.datetime64("2025-03-01", "us") + 100_000 * K
    for times in stamps, K / 10:
        assert_holds(read(tdms(path, (K, 1.0, 0), Time=times)), 0.1)
    with pytest.raises(DataError, match="Give time='Time' or time='waveform time'"):
        read(tdms(path, (K, 0.5, 0), Time=stamps))
    assert_holds(read(path, time="Time"), 0.1)
    assert_holds(read(path, time="waveform time"), 0.5)


def test_an_appended_run_keeps_its_own_timing(path):
    assert_holds(read(tdms(path, (K[:40], 0.5, 0), (K[40:], 0.5, 0))), 0.5)
    assert_holds(read(tdms(path, (K[:40], 0.5, 0), (K[40:], 0.5, 20))), 0.5)
    with warns("irregular-log"):
        assert_holds(read(tdms(path, (K[:40], 0.5, 0), (K[40:], 0.5, 99))), 0.5, (0, 40), (40, 60))
    for start in 0, 99:
        with pytest.raises(DataError, match="not evenly spaced"):
            read(tdms(path, (K[:40], 0.5, 0), (K[40:], 0.2, start)))
    assert_holds(read(path, start=99), 0.2, (40, 60))


def test_a_summary_sheet_does_not_stand_in_for_the_log(tmp_path):
    def write(rows):
        with pd.ExcelWriter(path := tmp_path / "log.xlsx") as book:
            pd.DataFrame({"Row Labels": "day", "u": K[:rows], "y": 1}).to_excel(book, sheet_name="Pivot", index=False)
            LONG.to_excel(book, sheet_name="Data", index=False)
        return path

    assert_holds(read(write(2)), 60)
    with pytest.raises(DataError, match="choose a sheet"):
        read(path := write(30))
    assert_holds(read(path, sheet="Data"), 60)


@pytest.mark.parametrize("epoch", [datetime.datetime(1899, 12, 30), datetime.datetime(1904, 1, 1)])
def test_elapsed_time_runs_past_a_day_in_cells_formatted_as_times_of_day(tmp_path, epoch):
    book = openpyxl.Workbook()
    book.epoch = epoch
    for row in [("t", "u", "y"), *zip(K / 24, U, Y, strict=True)]:
        book.active.append(row)
        book.active.cell(book.active.max_row, 1).number_format = "hh:mm:ss"
    book.save(tmp_path / "log.xlsx")
    assert_holds(read(tmp_path / "log.xlsx", time="t"), 3600)


@pytest.mark.parametrize(
    ("stamps", "spans"),
    [
        (DATES - pd.to_timedelta(20 * (K >= 30), "min"), [(0, 30), (30, 60)]),
        (60 * (K % 25), [(0, 25), (25, 50), (50, 60)]),
        (np.where(K == 30, 0, 1.7e9 + 60 * K), [(0, 30), (31, 60)]),
        (np.where(K // 3 == 10, 0, 1.7e9 + 60 * K), [(0, 30), (33, 60)]),
        (np.where(K == 30, 2**32, 60 * K), [(0, 30), (31, 60)]),
        (np.where(K == 59, 0, 1.7e9 + 60 * K), [(0, 59)]),
        (np.where(K == 0, 0, 1.7e9 + 60 * K), [(1, 60)]),
    ],
)
@pytest.mark.parametrize("resample", [None, 60])
def test_a_clock_that_is_set_back_splits_the_log(path, stamps, spans, resample):
    with warns("irregular-log"):
        assert_holds(read(csv(path, t=stamps, u=U, y=Y), time="t", resample=resample), 60, *spans)


def test_an_hour_that_comes_twice_is_not_mixed_when_the_newest_row_is_first(path):
    table = pd.DataFrame({"t": DATES - pd.to_timedelta(20 * (K >= 30), "min"), "u": U, "y": Y})
    for frame in table, table.melt("t", var_name="tag"):
        frame[::-1].to_csv(path, index=False)
        with warns("irregular-log"):
            assert_holds(read(path, time="t", resample=60), 60, (0, 30), (30, 60))


def test_rows_that_are_late_but_catch_up_do_not_split_the_log(path):
    assert_holds(read(csv(path, t=K + 0.8 * (K == 20) - 0.5 * (K == 40), u=U, y=Y), time="t"), 1)
    with warns("irregular-log"):
        assert_holds(read(csv(path, t=np.where(K // 4 == 5, 23 + K / 1000, K), u=U, y=Y), time="t"), 1)
    with warns("irregular-log"):  # a row is lost, and a later one is repeated
        assert_holds(read(csv(path, t=K + (K // 4 == 5), u=U, y=Y), time="t"), 1, (0, 20), (20, 24), (24, 60))


def test_the_bounds_of_a_query_are_not_the_time_and_devices_are_kept_apart(path):
    table = LONG.set_axis(["_time", "_field", "_value"], axis=1).sort_values("_field", kind="stable")
    bounds = pd.DataFrame({"name": "rig", "_start": DATES[0], "_stop": DATES[-1]}, table.index)
    bounds.join(table).to_csv(path, index=False)
    assert_holds(read(path), 60)
    pd.concat([table.assign(host="a", _value=1.0), table.assign(host="b")]).to_csv(path, index=False)
    assert_holds(read(path, "b.u", "b.y"), 60)
    with pytest.raises(DataError, match="several columns"):
        read(path)


@pytest.mark.parametrize(
    ("zone", "form"),
    [
        ("Europe/Berlin", "%Y-%m-%d %H:%M:%S %Z"),
        ("Europe/Berlin", "%Y-%m-%d %H:%M:%S %z %Z"),
        ("Europe/Berlin", "%Y-%m-%dT%H:%M:%S%z[Europe/Berlin]"),
        ("America/New_York", "%m/%d/%Y %I:%M:%S\u202f%p\xa0%Z"),
        ("America/New_York", "%Y-%m-%d %H:%M:%S America/New_York"),
        ("Asia/Tokyo", "%Y-%m-%d %H:%M:%S GMT+9"),
    ],
)
def test_stamps_that_end_in_a_zone_are_joined_with_those_in_utc(tmp_path, zone, form):
    local = DATES.tz_localize("UTC").tz_convert(zone).strftime(form)
    assert_holds(read([csv(tmp_path / "u", t=DATES, u=U), csv(tmp_path / "y", t=local, y=Y)], time="t"), 60)


@pytest.mark.parametrize("zone", ["%Z", "Europe/Berlin", "GMT+1"])
def test_a_zone_belongs_to_its_stamp_where_spaces_part_the_columns(path, zone):
    stamps = pd.date_range("2025-01-06 10:00", periods=60, freq="min", tz="Europe/Berlin").strftime(f"%F %T {zone}")
    path.write_text("t state u y\n" + "".join(f"{stamps[k]} HOT {U[k]} {Y[k]}\n" for k in K))
    assert_holds(read(path, time="t"), 60)
    assert "from 2025-01-06 09:00:00" in describe_log(path)


@pytest.mark.parametrize("row", ['"{},{},{}"', '"{},""{}"",""{}""";;', '"{};{};{}"'])
def test_rows_that_a_spreadsheet_saved_as_one_cell(path, row):
    path.write_text("\n".join([row.format("t", "u", "y"), *(row.format(k, U[k], Y[k]) for k in K)]))
    assert_holds(read(path, time="t"), 1)


def test_one_quoted_column_keeps_its_decimal_comma(path):
    path.write_text('"y"\n' + "".join(f'"{y}"\n'.replace(".", ",") for y in Y))
    (trace,) = log_traces(path)
    assert_allclose(trace.values, Y)


def test_lists_in_parquet_are_columns(path):
    ragged = [[1.0] * (k % 3) for k in K]
    pd.DataFrame({"action": list(np.c_[U, K]), "state": list(np.c_[K, Y]), "ragged": ragged}).to_parquet(path)
    assert_holds(read(path, "action[0]", "state[1]", dt=1), 1)
    assert "several lengths: ragged" in describe_log(path)


@pytest.mark.parametrize(
    "spare",
    [
        pd.DataFrame({"x": np.empty(0)}, pd.DatetimeIndex([], name="Time")),
        pd.DataFrame({"when": pd.DatetimeIndex([]), "x": np.empty(0)}),
        pd.DataFrame({"when": pd.DatetimeIndex([pd.NaT] * 3)}),
        np.array([], "M8[s]"),
        np.array([1, 2, 290], "m8[Y]"),
    ],
)
def test_empty_and_very_long_times_do_not_hide_the_other_variables(tmp_path, spare):
    with warnings.catch_warnings(action="ignore"):
        matio.save_to_mat(path := tmp_path / "log.mat", {"u": U, "y": Y, "spare": spare}, version="v7")
    assert "\n  y " in describe_log(path)
    assert [trace.name for trace in log_traces(path)] == ["u", "y"]
    assert_holds(read(path, dt=1), 1)


@pytest.mark.parametrize("header", ['"time u   y"', '"time\tu\ty"', "time,u,y", '"time (s) u (%) y (°C)"'])
def test_a_header_within_one_cell_names_the_columns(path, header):
    path.write_text(header + "\n" + "".join(f"{k}\t{U[k]}\t{Y[k]}\n" for k in K), "utf-8")
    assert_holds(read(path, time="time"), 1)
    assert_holds(read(path, 1, 2, time=0), 1)


@pytest.mark.parametrize(
    ("name", "stamps", "start", "stop"),
    [
        ("t (ms)", 5000 + 60_000 * K, 605_000, "1205000"),
        ("t", 1.7e9 + 60 * K, 1.7e9 + 590, 1.7e9 + 1210),
        ("t", DATES, "2025-10-26 00:40", DATES[20]),
        ("t", DATES, "00:40:00", "2025-10-26T02:50:00+02:00"),
        ("t", DATES, 600, 1200),
        ("t", DATES - pd.Timedelta("45min"), "23:55:00", "00:05:00"),
        ("t", (DATES - pd.Timedelta("45min")).time, "23:55:00", "00:05:00"),
    ],
)
@pytest.mark.parametrize("resample", [None, 60])
def test_a_stretch_is_given_in_time(path, name, stamps, start, stop, resample):
    csv(path, **{name: stamps}, u=U, y=np.where(K == 40, np.nan, Y))
    assert_holds(data := read(path, time=name, start=start, stop=stop, resample=resample, before=1), 60, (10, 21))
    assert data.records[0].before.tolist() == [1]


def test_a_stretch_needs_a_time_that_the_log_has(path):
    csv(path, t=K, day=pd.date_range("2025-01-01", periods=60, freq="h"), u=U, y=Y)
    assert_holds(read(path, dt=0.1, start=0.3), 0.1, (3, 60))
    for options, message in [
        ({"start": 3}, "Give time or dt"),
        ({"time": "t", "start": 70}, "runs from 0 to 59"),
        ({"time": "t", "start": 9, "stop": 3}, "no two samples"),
        ({"time": "t", "stop": "12:00:00"}, "Write it in that way"),
        ({"time": "day", "stop": "noon"}, "from 2025-01-01 00:00:00 to 2025-01-03 11:00:00"),
        ({"time": "day", "stop": "12:00:00"}, "Give its date"),
    ]:
        with pytest.raises(DataError, match=message):
            read(path, **options)


def test_traces_show_each_signal_against_its_time_with_its_breaks(path):
    u, y = log_traces(csv(path, t_ms=np.where(K < 30, K, K + 9), u=U, y=np.where(K == 5, np.nan, Y), mode="auto"))
    assert (u.name, u.axis, u.times[-1], u.breaks.tolist()) == ("u", "t_ms", 68, [30])
    assert np.flatnonzero(np.isnan(y.values)).tolist() == [5]
    LONG.to_csv(path)
    u, y = log_traces(path)
    assert_array_equal(y.times, DATES)
    assert_array_equal(y.values, Y)
    assert [trace.axis for trace in log_traces(csv(path, u=U, y=Y))] == ["sample"] * 2


@pytest.mark.parametrize("codes", [[-9999], [65535], [np.float32(-999.9)], [2**32 - 1], [9.9e37, -9.9e37]])
@pytest.mark.parametrize("options", [{}, {"resample": 1}])
def test_a_number_that_stands_for_no_reading_is_left_out(path, codes, options):
    pd.DataFrame({"t": K, "u": U, "y": np.r_[Y[:20], np.resize(codes, 4), Y[24:]]}).to_csv(path, index=False)
    with pytest.warns(DataWarning, match="stand for no reading"):
        data = read(path, time="t", **options)
    assert_allclose(np.hstack([record.states["s"][0] for record in data.records]), np.r_[Y[:20], Y[24:]])


def test_such_a_number_is_kept_in_an_input_and_among_its_like(path):
    full_scale = np.minimum(990 + 10 * Y, 999)
    pd.DataFrame({"u": np.where(K == 9, 65535, U), "y": full_scale, "on": 999 * (K > 9)}).to_csv(path, index=False)
    with pytest.warns(DataWarning, match="'u' jumps to 65535"):
        assert read(path).records[0].inputs[0, 9] == 65535
    assert_allclose(read(path, "on").records[0].states["s"][0], full_scale)
