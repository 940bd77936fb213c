from datetime import datetime, timedelta

import numpy as np
import pytest

from cascadekit import DataSet
from cascadekit.errors import DataError, DataWarning

K = np.arange(200.0)


@pytest.fixture
def read(tmp_path):
    def read(stamps, header="t;u;x", **options):
        path = tmp_path / "log.csv"
        path.write_text("\n".join([header, *(f"{t};{k % 3};{k}" for k, t in enumerate(stamps))]), "utf-8")
        return DataSet.from_file(path, ["u"], {"a": ["x"]}, time=header.split(";")[0], **options)

    return read


def lengths(data):
    return [record.samples for record in data.records]


@pytest.mark.parametrize(
    ("stamps", "dt"),
    [
        (1.7e9 + 0.01 * K, 0.01),
        (K + np.random.default_rng(0).uniform(-0.05, 0.05, 200), 1.0),
        (np.round(0.025 * K, 2), 0.025),
        (np.round(K / 60, 2), 1 / 60),
        (np.floor(K / 10 + 0.35), 0.1),
        ((1e4 + 0.01 * K).astype("f4").tolist(), 0.01),
        ((1e5 + 0.01 * K).astype("f4").tolist(), 0.01),
    ],
)
def test_jitter_and_rounding_are_not_gaps(read, stamps, dt):
    data = read(stamps)
    assert lengths(data) == [199]
    assert data.dt == pytest.approx(dt, rel=3e-3)


@pytest.mark.parametrize(
    ("stamps", "message", "expected"),
    [
        (np.delete(K, 50), "gap at data row 51", [49, 148]),
        (np.delete(K, [50, 100, 150]), "gap", [49, 48, 48, 48]),
        (np.r_[K[:50], K[49:]], "repeats at data row 51", [49, 150]),
        (np.r_[K, K], "runs backwards at data row 201", [199, 199]),
        (np.r_[K[:50], 49.5, K[50:]], "unevenly", [49, 149]),
    ],
)
def test_a_break_in_time_splits_the_record(read, stamps, message, expected):
    with pytest.warns(DataWarning, match=message):
        data = read(stamps)
    assert (data.dt, lengths(data)) == (1.0, expected)


def test_dt_settles_whether_stamps_are_rounded_or_rows_are_lost(read):
    stamps = np.floor(1.25 * K)
    with pytest.warns(DataWarning, match="If the step is really 1 s"):
        assert read(stamps).dt == 1.25
    assert lengths(read(stamps, dt=1.25)) == [199]
    with pytest.warns(DataWarning, match="gap"):
        assert lengths(read(stamps, dt=1)) == [3] * 50


@pytest.mark.parametrize(
    ("header", "dt"),
    [
        ("Time (ms);u;x", 0.02),
        ("t [µs];u;x", 2e-5),
        ("time_ms;u;x", 0.02),
        ("timeMs;u;x", 0.02),
        ("t/min;u;x", 1200),
        ("millis;u;x", 0.02),
        ("t;u;x\nms;;", 0.02),
        ("t;u;x\n[h];furlong;1", 72000),
        ("day1_time;u;x", 20),
        ("time of day;u;x", 20),
    ],
)
def test_the_unit_of_time_is_honoured(read, header, dt):
    assert read(20 * K, header).dt == dt


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%d.%m.%Y %H:%M:%S,%f",
        "%m/%d/%Y %I:%M:%S.%f %p",
        "%d-%b-%Y %H:%M:%S.%f",
        "%H:%M:%S.%f",
        "%M:%S.%f",
    ],
)
def test_clock_time_runs_on_past_midnight(read, form):
    data = read([(datetime(2024, 2, 1, 23, 59, 58) + timedelta(seconds=k / 4)).strftime(form) for k in range(20)])
    assert (data.dt, lengths(data)) == (0.25, [19])


def test_a_change_of_time_zone_is_no_gap(read):
    data = read(["2024-03-31 01:59:00+01:00", "2024-03-31 03:00:00+02:00", "2024-03-31 03:01:00+02:00"])
    assert (data.dt, lengths(data)) == (60, [2])


@pytest.mark.parametrize(
    ("stamps", "options", "message"),
    [
        (K, {"dt": 2}, "dt is 2 s, but .* steps by 1 s"),
        (-K, {}, "runs backwards"),
        (0 * K, {}, "never advances"),
        (np.random.default_rng(0).exponential(size=200).cumsum(), {}, "not evenly spaced"),
        (np.r_[K, 200 + 1.2 * K], {}, "changes during the log"),
        (K, {"header": "t (ticks);u;x"}, "time_unit"),
        (K, {"header": "t (10 ms);u;x"}, "time_unit"),
        (K, {"header": "t_ms;u;x\ns;V;m"}, "time_unit"),
        (1.7e12 + K, {}, "too large for seconds"),
        (45356 + K / 86400, {}, "serial dates"),
        (["10:01", "10:02", "10:03"], {}, "hours:minutes or minutes:seconds"),
        (["01/02/2024", "03/02/2024", "05/02/2024"], {}, "day or the month"),
    ],
)
def test_time_that_cannot_be_trusted_is_refused(read, stamps, options, message):
    with pytest.raises(DataError, match=message):
        read(stamps, **options)


def test_time_unit_settles_serial_dates(read):
    assert read(45356 + K / 86400, time_unit="d").dt == 1.0


@pytest.mark.parametrize("dt", [1 / 60, 1 / 30, 1 / 75, 1 / 120, 1 / 128, 1 / 24, 1 / 3, 0.0125, 0.0173])
@pytest.mark.parametrize("rounded", [np.round, np.floor])
def test_rounded_stamps_give_the_round_period_or_rate(read, dt, rounded):
    assert read(rounded(12.3 + 1000 * dt * np.arange(1000)), "t_ms;u;x").dt == dt


@pytest.mark.parametrize("step", [100, 1000, 20_000, 100_000])
def test_a_unit_that_is_plainly_not_seconds_is_warned_of(read, step):
    with pytest.warns(DataWarning, match="as milliseconds or microseconds would"):
        read(5e7 + step * K)
    assert read(5e7 + step * K, time_unit="us").dt == step / 1e6
    assert read(step * K, time_unit="s").dt == read(step * K, dt=step).dt == step
    assert read(1.7e9 + 900 * K).dt == 900
