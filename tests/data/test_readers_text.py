import numpy as np
import pytest
from numpy.testing import assert_array_equal

from cascadekit import DataSet
from cascadekit.data.inspection import describe_log
from cascadekit.errors import ArgumentError, DataError, DataWarning, FileError

HEADER = "t,pump flow,höhe\n"
BODY = "0.0,-1.5,1200.25\n0.5,2.0,1201.5\n1.0,0.25,1202.75\n1.5,4.0,1203.0\n2.0,5.0,1204.0\n2.5,6.0,1205.0\n"
CLEAN = HEADER + BODY
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
SPACED = BODY.replace(",", " ")


@pytest.fixture
def read(tmp_path):
    def read(content, inputs="pump flow", state="höhe", time="t", **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return DataSet.from_file(path, [inputs], {"tank": [state]}, time, **options)

    return read


def assert_clean(data):
    (record,) = data.records
    assert data.dt == 0.5
    assert_array_equal(record.inputs, [[-1.5, 2, 0.25, 4, 5]])
    assert_array_equal(record.states["tank"], [[1200.25, 1201.5, 1202.75, 1203, 1204, 1205]])


VARIANTS = {
    "clean": CLEAN,
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "cp850")},
    "old line ends": CLEAN.replace("\n", "\r"),
    "empty rows": CLEAN.replace("\n", "\r\r\n  \n") + ",,\n,,\n",
    "bare separators": CLEAN.replace("1.0,", ",,\n1.0,"),
    "tabs": CLEAN.replace(",", "\t"),
    "padded": CLEAN.replace(",", " , ").upper(),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "quoted": "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.splitlines()),
    "decimal commas": "sep=;\n" + GERMAN,
    "thousands": GERMAN.replace(";120", ";1.20"),
    "minus sign": CLEAN.replace("-", "−"),
    "aligned": CLEAN.replace(",", "   "),
    "spaces and units": "t (s) pump_flow [l/min] höhe (mm)\n" + SPACED,
    "titles": "Rig 2\nDate,8,10,2019\nOperator,Ann,Bob\n\n" + CLEAN,
    "units row": HEADER + "s,l/min,mm\n" + BODY,
    "commented header": "# made by the rig\n# " + HEADER + BODY + "# stopped\n",
    "commented spaced header": "% t pump_flow höhe\n" + SPACED,
    "comment under header": HEADER + "# one,two,three\n" + BODY,
    "totals": CLEAN + "Total,15.75,7216.5\n",
    "text column": CLEAN.replace("\n", ',"ok, fine"\n'),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_variants_give_the_clean_result(read, variant):
    assert_clean(read(VARIANTS[variant]))


@pytest.mark.parametrize("content", [BODY, SPACED, "0,1,2\n" + BODY, "A title\n" + BODY])
def test_without_names_columns_go_by_position(read, content):
    data = read(content, 1, "2", time=0)
    assert_clean(data)
    assert data.input_names == ("1",)


@pytest.mark.parametrize(("code", "name"), [("cp1251", "уровень"), ("cp932", "水位")])
def test_names_are_found_in_other_code_pages(read, code, name):
    assert_clean(read(CLEAN.replace("höhe", name).encode(code), state=name))


def test_an_ambiguous_mark_needs_the_option(read):
    content = "t;u;x\n0;1;1,250\n1;2;1,500\n2;3;2,750\n"
    with pytest.raises(DataError, match=r"'1,250'.*decimal=','"):
        read(content, "u", "x")
    assert read(content, "u", "x", decimal=",").transitions("tank")[0].tolist() == [[1.25, 1.5]]
    assert read(content, "u", "x", decimal=".").transitions("tank")[0].tolist() == [[1250, 1500]]
    assert read(content.replace(";1;", ";0,5;"), "u", "x").transitions("tank")[0].tolist() == [[1.25, 1.5]]


@pytest.mark.parametrize("time", [{"time": "t"}, {"time": None}])
@pytest.mark.parametrize(
    "row",
    ["1.0,,1202.75", "1.0,inf,1", "1.0,#N/A,1", "1.0,high,1", "1.0,1202.75", "1.0,0,25,1", "# 1.0,1,1", ",,"],
)
def test_a_faulty_row_splits_the_record(read, row, time):
    with pytest.warns(DataWarning, match="data row [34]"):
        data = read(CLEAN.replace("1.0,0.25,1202.75", row), **time)
    assert [record.inputs.tolist() for record in data.records] == [[[-1.5]], [[4, 5]]]
    assert "3 of " in data.notes[-1]


def test_error_words_in_the_first_rows_are_not_a_header(read):
    with pytest.warns(DataWarning, match="data rows 1, 2"):
        assert_clean(read(HEADER + "-1.0,ERR,ERR\n-0.5,ERR,ERR\n" + BODY))


def test_a_fault_far_down_a_long_file_is_placed_right(read):
    rows = [f"{k},{k % 7},{'oops' if k == 2500 else k}" for k in range(3100)]
    with pytest.warns(DataWarning, match=r"data row 2501 \(cannot read 'oops'\)"):
        data = read("\n".join(["t,u,x", *rows]), "u", "x")
    assert_array_equal(data.transitions("tank")[0][0], np.r_[0:2499, 2501:3099])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("höhe", "level"), "no column 'höhe'. The columns are 't', 'pump flow', 'level'"),
        (
            "t,pump flow,höhe,höhe\n" + BODY.replace("\n", ",1\n"),
            r"several columns: 'höhe\[0\]', 'höhe\[1\]'",
        ),
        (HEADER + BODY.replace(".", ","), "3 names, but its rows have 6 cells"),
        ("t pump flow höhe\n" + SPACED, "4 words, but its rows have 3"),
        (GERMAN.replace("1203,0", "1203.0"), "different decimal marks"),
        (HEADER, "no rows of numbers"),
        ("", "empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not text"),
        (CLEAN.encode("utf-16")[:-1], "not valid utf-16"),
        ("1," * 600_000, "characters in a line"),
        (("1," * 30_000 + "\n") * 2, "20,000 columns"),
    ],
    ids=lambda value: repr(value[:20]),
)
def test_what_cannot_be_read_names_the_cause(read, content, message):
    with pytest.raises(DataError, match=message):
        read(content)


def test_bad_paths_and_options(read, tmp_path):
    for path in (tmp_path, tmp_path / "absent.csv"):
        with pytest.raises(FileError, match="Cannot open"):
            describe_log(path)
    for option in ("encoding", "decimal", "delimiter", "skip_rows", "channels"):
        with pytest.raises(ArgumentError, match=option):
            read(CLEAN, **{option: "nonsense"})
    with pytest.raises(DataError, match="same column"):
        read(CLEAN, inputs="HÖHE")


def test_describe_log(tmp_path):
    path = tmp_path / "log.csv"
    path.write_text("u,stamp (ms),x,mode\n5,0,1,run\n5,20,,run\n5,40,3,run\n5,60,-4,run\n")
    lines = [" ".join(line.split()) for line in describe_log(path).splitlines()]
    assert lines[0].endswith("separated by commas, 4 column(s)")
    assert lines[3:7] == [
        "u 4 5 5 constant",
        "stamp (ms) 4 0 60",
        "x 4 -4 3 1 missing",
        "mode 4 no numbers (cannot read 'run')",
    ]
    assert lines[-1] == "The likely time column is 'stamp (ms)', with a sample time of 0.02 s."


@pytest.mark.parametrize(("name", "first"), [("tclab_sine.csv", 22.2), ("tclab_step.csv", 22.84)])
def test_heater_logs(logs, name, first):
    data = DataSet.from_file(logs / name, ["Q1"], {"a": ["T1"], "b": ["T2"]}, time="Time")
    assert (data.dt, data.samples, data.inputs[0, 0], data.transitions("a")[0][0, 0]) == (1.0, 900, 50, first)
    assert "jitter by up to 0.02 s" in data.notes[0]


def test_platoon_log_loses_a_row_only_to_chosen_columns(logs):
    path = logs / "openacc_platoon.csv"
    assert DataSet.from_file(path, ["Speed1"], {"a": ["IVS1", "Speed2"]}, time="Time").samples == 728
    with pytest.warns(DataWarning, match="'IVS7': data row 1"):
        data = DataSet.from_file(path, ["Speed1"], {"a": ["IVS7", "Speed8"]}, time="Time")
    assert (data.dt, data.samples, data.inputs[0, 0]) == (0.1, 727, 8.137159977749754)
