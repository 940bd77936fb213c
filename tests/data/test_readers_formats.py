"""MATLAB objects, instrument formats, and files that are unusual but sound."""

import io
import struct
import sys
import warnings
import zipfile
import zlib
from unittest import mock

import h5py
import matio
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
from matio.utils.matclass import MatlabOpaque
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io.matlab import MatlabObject

from cascadekit import DataSet
from cascadekit.data.inspection import describe_log
from cascadekit.data.readers import limits, read_log
from cascadekit.errors import DataError, DataWarning, FileError

T = np.arange(40) / 4
U, *Y = np.random.default_rng(0).normal(size=(3, 40)).round(3)
Y = np.array(Y)
FRAME = pd.DataFrame({"t": T, "u": U, "a": Y[0], "b": Y[1]})
DATES = pd.date_range("2024-03-05", periods=40, freq="250ms", name="when")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "log.mat"


def assert_reads(path, names=("u", "a", "b"), time=None, **options):
    data = DataSet.from_file(path, names[:1], {"s": names[1:]}, time, **options)
    assert data.dt == 0.25
    assert_array_equal(data.inputs[0], U[:-1])
    assert_array_equal(data.records[0].states["s"], Y)
    return data


def timeseries(data, even=True, name="", unit="seconds"):
    scale = 1000 if unit == "milliseconds" else 1
    timing = {"Units": unit, "Length": 40.0} | ({"Start_": 0.0, "Increment_": 0.25 * scale} if even else {})
    properties = {"Name": name, "Data_": data, "IsTimeFirst_": data.ndim < 3} | ({} if even else {"Time_": scale * T})
    return MatlabOpaque(properties | {"TimeInfo": MatlabOpaque(timing, "tsdata.timemetadata")}, "timeseries")


def cell(*items):
    array = np.empty((1, len(items)), object)
    for index, item in enumerate(items):
        array[0, index] = item
    return array


def record(fields):
    return np.array([[tuple(fields.values())]], dtype=[(name, object) for name in fields])


def simulation():
    signal = MatlabOpaque({"Name": "y", "Values": timeseries(Y[:, None], False)}, "Simulink.SimulationData.Signal")
    dataset = MatlabOpaque(
        {"Storage_": MatlabOpaque({"Elements": cell(signal)}, "Storage")}, "Simulink.SimulationData.Dataset"
    )
    content = {"tout": T[:5], "u": timeseries(U[:, None], unit="milliseconds"), "logsout": dataset}
    return MatlabOpaque({"Data": record(content)}, "Simulink.SimulationOutput")


OBJECTS = {
    "table": ({"rig": FRAME}, ("rig.u", "a", "b"), "t"),
    "timetable": ({"rig": FRAME.set_index(DATES)}, ("u", "a", "b"), None),
    "in a struct": ({"run": {"rig": FRAME, "gain": 2.0}}, ("run.rig.u", "rig.a", "b"), "t"),
    "timeseries": ({"u": timeseries(U[:, None]), "y": timeseries(Y.T, False)}, ("u", "y.Data[0]", "y[1]"), None),
    "simulation": ({"out": simulation()}, ("out.u", "out.logsout.y.Data[0]", "y[1]"), None),
}


@pytest.mark.parametrize("version", ["v7", "v7.3"])
@pytest.mark.parametrize("kind", OBJECTS)
def test_matlab_objects(path, kind, version):
    variables, names, time = OBJECTS[kind]
    matio.save_to_mat(path, variables, version=version)
    assert_reads(path, names, time)


def test_iddata_has_its_sample_time_and_its_names(path):
    fields = {"Domain": "Time", "TimeUnit": "milliseconds", "Ts": cell(250.0), "Tstart": cell([])}
    fields |= {"SamplingInstants": cell([]), "InputData": cell(U[:, None]), "OutputData": cell(Y.T)}
    fields |= {
        "InputName": cell("volts"),
        "OutputName": cell("h1", "h2"),
        "InputUnit": cell(""),
        "OutputUnit": cell("m"),
    }
    scipy.io.savemat(path, {"z": MatlabObject(record(fields), "iddata")})
    assert_reads(path, ("volts", "z.h1", "z.y[1]"))
    with pytest.raises(DataError, match=r"dt is 1 s, but .* steps by 0.25 s"):
        assert_reads(path, ("z.u", "h1", "h2"), dt=1)


def write_scope(path, time):
    signals = np.array([(U[:, None], "pump"), (Y[:, None], "")], dtype=[("values", object), ("label", object)])
    scipy.io.savemat(path, {"scope": {"time": time, "signals": signals, "blockName": "rig/Scope"}})
    return "pump", "scope.signals[1].values[0]", "scope.signals[1].values[1]"


def test_a_structure_with_time(path):
    assert_reads(path, names := write_scope(path, T))
    assert_reads(path, names, "scope.time")
    write_scope(path, T**2)
    with pytest.raises(DataError, match="resample="):
        assert_reads(path, names)
    with pytest.warns(DataWarning, match="uneven, but dt is given"):
        assert_reads(path, names, dt=0.25)


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_an_object_that_cannot_be_read_is_named_and_stops_nothing(path, version):
    broken = MatlabOpaque({"Data_": U}, "timeseries")
    variables = {
        "pid": MatlabOpaque({"gain": 1.0}, "pid"),
        "s": {"bad": broken, "u": U},
        "rig": FRAME.drop(columns="u"),
    }
    matio.save_to_mat(path, variables, version=version)
    assert ": pid, s.bad." in assert_reads(path, ("s.u", "a", "b"), "t").notes[0]


@pytest.mark.filterwarnings("ignore:::matio")
def test_damage_among_the_objects_stops_no_array(path):
    matio.save_to_mat(path, {"rig": FRAME, "t": T, "u": U, "y": Y}, version="v7", do_compression=False)
    content = path.read_bytes()
    (store,) = struct.unpack_from("<Q", content, 116)
    for position in range(store + 64, len(content), 52):
        path.write_bytes(content[:position] + b"\x0e\x08" + content[position + 2 :])
        assert "rig" in describe_log(path)
        assert_reads(path, ("u", "y[0]", "y[1]"), "t")


def test_mat_io_is_not_led_to_other_files(path, tmp_path):
    matio.save_to_mat(path, {"rig": FRAME, "u": U}, version="v7.3")
    with h5py.File(path, "a") as file:
        file["#subsystem#/link"] = h5py.ExternalLink(tmp_path / "other.mat", "y")
    log = read_log(path)
    assert ([column.name for column in log.columns], "rig" in log.notes[0]) == (["u"], True)


def test_many_text_stamps_in_a_cell_are_a_time_column(path):
    stamps = (np.datetime64("2024-03-05", "ms") + 250 * np.arange(25_000)).astype(str).astype(object)
    scipy.io.savemat(path, {"when": stamps, "u": np.resize(U, 25_000), "x": np.resize(Y[0], 25_000)})
    data = DataSet.from_file(path, ["u"], {"s": ["x"]}, "when")
    assert (data.dt, data.samples) == (0.25, 24_999)


def test_octave_overstates_the_size_of_short_text(path):
    scipy.io.savemat(path, {"n": np.array(["hh", "12"])})
    header, text = path.read_bytes()[:128], bytearray(path.read_bytes()[128:])
    text[4] += 4
    scipy.io.savemat(path, dict(FRAME.items()))
    packed = zlib.compress(text)
    path.write_bytes(header + struct.pack("<II", 15, len(packed)) + packed + path.read_bytes()[128:])
    assert_reads(path, time="t")


@pytest.mark.parametrize("user_block", [0, 512, 4096])
def test_an_hdf5_table_after_a_user_block(path, user_block):
    with h5py.File(path, "w", userblock_size=user_block) as file:
        file["log"], file["y"] = FRAME.to_records(index=False), Y
        file["when"] = DATES.astype(str).tolist()
    assert_reads(path, ("log.u", "a", "b"), "log.t")
    assert_reads(path, ("u", "y[0]", "y[1]"), "when", channels="rows")


MAIN, RELATIONS = b"schemas.openxmlformats.org/spreadsheetml/2006", b"schemas.openxmlformats.org/officeDocument/2006"
WORKBOOKS = {
    "strict": {MAIN: b"purl.oclc.org/ooxml/spreadsheetml", RELATIONS: b"purl.oclc.org/ooxml/officeDocument"},
    "empty fill": {b"<fill><patternFill/></fill>": b"<fill/>", b"<fill><patternFill /></fill>": b"<fill/>"},
    "another name": {b"workbook.xml": b"book2.xml"},
}


@pytest.mark.parametrize("kind", WORKBOOKS)
def test_unusual_workbooks(path, tmp_path, kind):
    FRAME.to_excel(tmp_path / "ok.xlsx", index=False)
    changed = False
    with zipfile.ZipFile(tmp_path / "ok.xlsx") as source, zipfile.ZipFile(path, "w") as target:
        for name in source.namelist():
            parts = [name.encode(), source.read(name)]
            for old, new in WORKBOOKS[kind].items():
                parts = [part.replace(old, new) for part in parts]
            changed |= parts[1] != source.read(name)
            target.writestr(parts[0].decode(), parts[1])
    assert changed
    assert_reads(path, time="t")


def test_a_sheet_with_a_far_corner_is_refused_before_it_fills_the_memory(path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(path)
    with pytest.raises(DataError, match="too many cells"):
        read_log(path)


def test_sheets_are_joined_by_the_time_on_each(path):
    with path.open("wb") as stream, pd.ExcelWriter(stream, engine="openpyxl") as book:
        FRAME[["t", "u"]].to_excel(book, sheet_name="command", index=False, startcol=2)
        pd.concat([FRAME[:1] - 0.25, FRAME])[["t", "a", "b"]].to_excel(book, sheet_name="levels", index=False)
    assert_reads(path, time="t")


def write_parquet(path):
    FRAME.set_index(DATES).assign(mode="run", on=True).to_parquet(path)


def write_tdms(path):
    from nptdms import ChannelObject, TdmsWriter

    with TdmsWriter(str(path)) as file:
        for name, group, early in ("u", "out", 0), ("a", "in", 2), ("b", "in", 2):
            start = np.datetime64("2024-03-05T12:00:00.000000") - np.timedelta64(250 * early, "ms")
            timing = {"wf_increment": 0.25, "wf_start_offset": 0.0, "wf_start_time": start}
            file.write_segment([ChannelObject(group, name, np.r_[[9] * early, FRAME[name]], timing)])


def write_mdf(path, version="4.10"):
    from asammdf import MDF, Signal

    with MDF(version=version) as file:
        file.append([Signal(np.r_[9, U] / 2, np.r_[0, T + 0.25], name="u", conversion={"a": 2, "b": 0})])
        file.append([Signal(y, T + 0.25, name=name, unit="m") for name, y in zip("ab", Y, strict=True)])
        file.save(path).rename(path)


def write_ulog(path):
    def message(kind, body):
        return struct.pack("<HB", len(body), ord(kind)) + body

    parts = [b"ULog\x01\x12\x35\x01" + bytes(8), message("F", b"command:uint64_t timestamp;double u;")]
    parts += [message("F", b"levels:uint64_t timestamp;double a;double b;")]
    parts += [message("A", b"\0\0\0command"), message("A", b"\0\1\0levels")]
    for t, u, a, b in FRAME.to_numpy():
        stamp = round(1e6 * (20 + t))
        parts += [message("D", struct.pack("<HQd", 0, stamp, u)), message("D", struct.pack("<HQdd", 1, stamp, a, b))]
    path.write_bytes(b"".join(parts))


INSTRUMENTS = {"pyarrow": write_parquet, "nptdms": write_tdms, "asammdf": write_mdf, "pyulog": write_ulog}


@pytest.mark.parametrize("package", INSTRUMENTS)
def test_instrument_formats_have_their_own_time_and_keep_the_limits(path, package, monkeypatch):
    INSTRUMENTS[package](path)
    assert_reads(path)
    monkeypatch.setattr(limits, "MAX_VALUES", 100)
    with pytest.raises(DataError, match="past the limit of 100 values"):
        read_log(path)


def test_parquet_keeps_missing_values_structs_and_text(path):
    import pyarrow.parquet

    rows = [{"n": 1, "pose": {"x": 0.5}, "on": True, "word": "2.5", "list": [1]}, {}]
    pyarrow.parquet.write_table(pyarrow.Table.from_pylist(rows), path, row_group_size=1)
    log = read_log(path)
    assert [column.name for column in log.columns] == ["n", "pose.x", "on", "word", "list[0]"]
    assert_array_equal([column.read().numbers for column in log.columns], np.c_[[1, 0.5, 1, 2.5, 1], [np.nan] * 5])


def test_mdf_version_3(path):
    write_mdf(path, "3.30")
    assert_reads(path)


@pytest.mark.parametrize("package", INSTRUMENTS)
def test_without_the_extra_the_error_says_what_to_install(path, package, monkeypatch):
    INSTRUMENTS[package](path)
    monkeypatch.setitem(sys.modules, package, None)
    for adapter in "parquet", "tdms", "mdf", "ulog":
        monkeypatch.delitem(sys.modules, f"cascadekit.data.readers.{adapter}", raising=False)
    with pytest.raises(FileError, match=rf"{package}.*cascadekit\[formats\]"):
        read_log(path)


def write_long_csv(path):
    dates = pd.date_range("2024-03-05", periods=4000, freq="250ms", name="when")
    pd.DataFrame({"u": np.resize(U, 4000), "x": np.resize(Y[0], 4000)}, dates).to_csv(path)


def write_table(path):
    matio.save_to_mat(path, {"rig": FRAME}, version="v7")


@pytest.mark.parametrize("write", [write_long_csv, write_table, write_tdms, write_mdf, write_ulog, write_parquet])
def test_no_library_is_made_to_change_the_warnings_filters(path, write):
    write(path)
    describe_log(path)  # which imports the library
    with mock.patch.object(warnings, "catch_warnings", wraps=warnings.catch_warnings) as catch:
        describe_log(path)
    assert not catch.called


def held_numbers(path):
    """Return every float array in a MAT file's store of objects, as scipy alone finds them."""
    store = scipy.io.loadmat(path)["__function_workspace__"].tobytes()
    reader = scipy.io.matlab._mio5.MatFile5Reader(io.BytesIO(store[8:]), byte_order="<")
    reader.initialize_read()
    found, pending = [], [reader.read_var_array(reader.read_var_header()[0])]
    while pending:
        node = pending.pop()
        if isinstance(node, np.ndarray) and node.dtype.names:
            pending += [node[name] for name in node.dtype.names]
        elif isinstance(node, np.ndarray) and node.dtype.hasobject:
            pending += list(node.ravel())
        elif isinstance(node, np.ndarray) and node.size > 1000:
            found += list(np.moveaxis(node, np.argmax(node.shape), -1).reshape(-1, max(node.shape)))
    return found


@pytest.mark.parametrize(
    ("name", "signals", "samples", "dt"),
    [("matlab_table", 9, 59_700, 0.01), ("matlab_timeseries", 1, 4523, 0.01), ("simulink_output", 44, 2501, 0.01)],
)
def test_real_objects_agree_with_scipy(logs, name, signals, samples, dt):
    stored = held_numbers(logs / f"{name}.mat")
    columns = [column for column in read_log(logs / f"{name}.mat").columns if column.time]
    assert len(columns) == signals
    for column in columns:
        assert any(np.array_equal(column.read().numbers, array) for array in stored), column.name
    assert_allclose(columns[0].time.read().numbers, dt * np.arange(samples), atol=1e-7)


def test_real_iddata_agrees_with_scipy(logs):
    stored = scipy.io.loadmat(logs / "matlab_iddata.mat")["data"][0, 0]
    data = DataSet.from_file(logs / "matlab_iddata.mat", ["Input Voltage"], outputs={"s": ["Angular Velocity"]})
    assert (data.samples, data.dt) == (4800, 0.02)
    assert_array_equal(data.inputs, stored["InputData"].item().T[:, :-1])
    assert_array_equal(data.records[0].states["s"], stored["OutputData"].item().T)


def test_the_px4_log_gives_a_rate_command_and_the_measured_rate(logs):
    from pyulog import ULog

    names = ["vehicle_rates_setpoint.yaw"], {"rate": ["vehicle_angular_velocity.xyz[2]"]}
    with pytest.warns(DataWarning, match="1 gap"):
        (record,) = DataSet.from_file(logs / "px4_small.ulg", *names, resample=0.005).records
    file = ULog(str(logs / "px4_small.ulg"))
    command, rate = (file.get_dataset(name).data for name in ("vehicle_rates_setpoint", "vehicle_angular_velocity"))
    grid = command["timestamp"][0] + 5000 * np.arange(1300)
    grid = grid[grid >= max(command["timestamp"][1], rate["timestamp"][1])][: record.samples + 1]
    assert record.samples > 1250
    assert_allclose(record.states["rate"][0], np.interp(grid, rate["timestamp"], rate["xyz[2]"]), atol=1e-8)
    assert_array_equal(record.inputs[0], command["yaw"][np.searchsorted(command["timestamp"], grid[:-1], "right") - 1])
