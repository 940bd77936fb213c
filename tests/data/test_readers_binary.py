import contextlib
import datetime
import pickle
import struct
import zipfile
import zlib

import h5py
import numpy as np
import openpyxl
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from cascadekit import DataSet
from cascadekit.data.inspection import describe_log
from cascadekit.errors import DataError

T = 250.0 * np.arange(8)
U, *Y = np.random.default_rng(0).normal(size=(3, 8)).round(3)
Y = np.array(Y)
NESTED = ("run.Y[1].Data", "y[1]", "run.X.Data")
FLAT = ("u", "y[1]", "t_ms")


def write_mat(path, **options):
    signals = np.array([(Y[0],), (U,)], dtype=[("Data", object)])
    scipy.io.savemat(path, {"y": Y.T, "run": {"X": {"Data": T, "Unit": "ms"}, "Y": signals}}, **options)


def write_mat73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["y"], file["run/X/Data"] = Y.T, T[:, None]
        file["run/X/Unit"] = np.array([[ord("m")], [ord("s")]], "u2")
        file["run/X/Unit"].attrs["MATLAB_class"] = np.bytes_("char")
        file["#refs#/a"], file["#refs#/b"] = Y[:1], U[None]
        file.create_dataset("run/Y/Data", data=[[file[f"#refs#/{n}"].ref] for n in "ab"], dtype=h5py.ref_dtype)


def write_npz(path):
    with path.open("wb") as stream:
        np.savez_compressed(stream, t_ms=T, u=U[:-1], y=Y)


def write_xlsx(path, sheets=("Log",), time=T):
    book = openpyxl.Workbook()
    book.active.append(["Notes on run", 3])
    for name in sheets:
        sheet = book.create_sheet(name)
        for row in [["Rig 2"], [], [None, "t_ms", "U", "y[1]"], *zip([None] * 8, time, U, Y[1], strict=True)]:
            sheet.append(row)
        sheet.insert_rows(7)
    book.save(path)


FORMATS = {
    "mat4": (lambda path: scipy.io.savemat(path, {"t_ms": T, "u": U, "y": Y}, format="4"), FLAT),
    "mat5": (write_mat, NESTED),
    "mat7": (lambda path: write_mat(path, do_compression=True), NESTED),
    "mat73": (write_mat73, NESTED),
    "npz": (write_npz, FLAT),
    "xlsx": (write_xlsx, FLAT),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "log.mat"  # whatever the format, which is told from the content


def assert_reads(path, names=FLAT, **options):
    data = DataSet.from_file(path, [names[0]], {"a": [names[1]]}, time=names[2], **options)
    assert data.dt == 0.25
    assert_array_equal(data.inputs, [U[:-1]])
    assert_array_equal(data.records[0].states["a"], Y[1:])


@pytest.mark.parametrize("kind", FORMATS)
def test_every_format_gives_the_same_data(path, kind):
    write, names = FORMATS[kind]
    write(path)
    assert_reads(path, names)


@pytest.mark.parametrize("kind", ["mat5", "mat7", "mat73", "npz", "xlsx"])
def test_a_file_cut_short_is_refused(path, kind):
    FORMATS[kind][0](path)
    path.write_bytes(path.read_bytes()[:-21])
    with pytest.raises(DataError, match="damaged or cut short"):
        describe_log(path)


def test_no_damaged_tag_crashes_the_mat_reader(path):
    write_mat(path)
    content = path.read_bytes()
    for position in range(128, len(content), 4):
        path.write_bytes(content[:position] + b"\x0e\x08" + content[position + 2 :])
        with contextlib.suppress(DataError):
            describe_log(path)


@pytest.mark.parametrize("origin", [datetime.datetime(2024, 1, 1, 23, 59, 59), datetime.timedelta(0)])
def test_a_workbook_with_clock_time(path, origin):
    write_xlsx(path, time=[origin + datetime.timedelta(milliseconds=t) for t in T])
    assert_reads(path)


def test_two_sheets_with_the_same_names_need_a_choice(path):
    write_xlsx(path, sheets=("A", "B"))
    with pytest.raises(DataError, match="'A!U', 'B!U'"):
        assert_reads(path)
    with pytest.raises(DataError, match="different sheets"):
        assert_reads(path, ("A!U", "B!y[1]", "B!t_ms"))
    with pytest.raises(DataError, match="no sheet 'C'"):
        assert_reads(path, sheet="C")
    assert_reads(path, sheet="b")
    assert_reads(path, ("B!U", "B!y[1]", "B!t_ms"))


def test_a_square_matrix_needs_channels(path):
    scipy.io.savemat(path, {"m": np.arange(9).reshape(3, 3)})
    with pytest.raises(DataError, match="square"):
        DataSet.from_file(path, ["m[0]"], {"a": ["m[1]"]})
    for channels, expected in [("rows", [[0, 1]]), ("columns", [[0, 3]])]:
        assert DataSet.from_file(path, ["m[0]"], {"a": ["m[1]"]}, channels=channels).inputs.tolist() == expected


class Trap:
    def __reduce__(self):
        return pytest.fail, ("unpickled",)


def test_nothing_is_unpickled(path):
    with path.open("wb") as stream:
        np.savez(stream, u=U, trap=np.array([Trap()]))
    assert "objects or arrays of more than two dimensions: trap" in describe_log(path)
    path.write_bytes(pickle.dumps(Trap()))
    with pytest.raises(DataError, match="pickle"):
        describe_log(path)


def test_links_to_other_files_are_not_followed(path, tmp_path):
    write_mat73(tmp_path / "other.mat")
    (tmp_path / "raw").write_bytes(U.tobytes())
    with h5py.File(path, "w") as file:
        file["link"] = h5py.ExternalLink(tmp_path / "other.mat", "y")
        file.create_dataset("raw", (8,), "f8", external=[(tmp_path / "raw", 0, 64)])
    with pytest.raises(DataError, match=r"no rows of numbers.*link, raw"):
        describe_log(path)


def write_deep_mat(path):
    node = {"u": U}
    for _ in range(40):
        node = {"s": node}
    scipy.io.savemat(path, node)


def write_mat_bomb(path):
    packed = zlib.compress(struct.pack("<II", 14, 2**31))
    path.write_bytes(b"MATLAB 5.0 MAT".ljust(124) + b"\0\1IM" + struct.pack("<II", 15, len(packed)) + packed)


def write_cycle(path):
    with h5py.File(path, "w") as file:
        file["a/b"] = file.create_group("a")


def write_hdf5_bomb(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("u", (10**10,), "f8", chunks=(1000,))


def write_zip_bomb(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("xl/workbook.xml", "")
        archive.filelist[0].file_size = 2**31 - 1


def write_huge_file(path):
    with path.open("wb") as stream:
        stream.write(b"t,u\n")
        stream.truncate(2**30 + 1)


@pytest.mark.parametrize(
    ("write", "limit"),
    [
        (write_deep_mat, "32 levels"),
        (write_cycle, "32 levels"),
        (write_mat_bomb, "bytes unpacked"),
        (write_hdf5_bomb, "bytes unpacked"),
        (write_zip_bomb, "bytes unpacked"),
        (write_huge_file, "1,073,741,824 bytes"),
    ],
)
def test_limits(path, write, limit):
    write(path)
    with pytest.raises(DataError, match=f"past the limit of.* {limit}"):
        describe_log(path)


def test_tank_log(logs):
    path = logs / "uppsala_Tank2.mat"
    data = DataSet.from_file(path, ["u"], {"upper": ["y[1]"], "lower": ["y[0]"]}, dt=4)
    assert (data.samples, data.dt, data.state_names["upper"]) == (7499, 4.0, ("y[1]",))
    assert_array_equal(data.records[0].states["upper"], scipy.io.loadmat(path)["y"][1:])


def test_motor_log(logs):
    path = logs / "bldc_dspace.mat"
    data = DataSet.from_file(path, ["cigan.Y[2].Data"], {"angle": ["cigan.Y[0].Data"]}, time="cigan.X.Data")
    assert (data.samples, data.dt, data.transitions("angle")[0][0, 0]) == (8333, 0.00072, -1299)
    assert "'cigan.X.Data', with a sample time of 0.00072 s" in describe_log(path)
