"""JSON and JSON Lines."""

import json

import numpy as np
import pandas as pd
import pytest
from codes import warns
from numpy.testing import assert_array_equal

from cascadekit import DataSet
from cascadekit.data.readers import json_tables, limits, read_log
from cascadekit.errors import DataError

U, Y = np.random.default_rng(0).normal(size=(2, 60)).round(3)
FRAME = pd.DataFrame({"t": np.arange(60) / 4, "u": U, "y": Y})
ROWS, OBJECTS = FRAME.to_numpy().tolist(), FRAME.to_dict("records")
LINES = FRAME.to_json(orient="records", lines=True)
NAMES, POSITIONS = ("t", "u", "y"), (0, 1, 2)
SHAPES = {
    **{orient: (FRAME.to_json(orient=orient), NAMES) for orient in ("records", "split", "columns", "index", "table")},
    "values": (FRAME.to_json(orient="values", indent=1), POSITIONS),
    "header": (json.dumps([NAMES, *ROWS]), NAMES),
    "a row to a line": ("[\n" + ",\n".join(map(json.dumps, OBJECTS)) + "\n]", NAMES),
    "channels in rows": (json.dumps(FRAME.to_numpy().T.tolist()), POSITIONS),
    "vectors": (json.dumps({"rig": "A", "gains": [1, 2], "log": FRAME.to_dict("list")}), NAMES),
    "short input": (json.dumps(FRAME.to_dict("list") | {"u": list(U[:-1])}), NAMES),
    "strings": (FRAME.astype(str).to_json(orient="records"), NAMES),
    "nested": (json.dumps([{"t": t, "a": [0, u], "s": {"y": y}} for t, u, y in ROWS]), ("t", "a[1]", "s.y")),
    "long": (FRAME.melt("t", var_name="tag").to_json(orient="records"), NAMES),
    "series": (json.dumps({name: FRAME[["t", name]].to_numpy().tolist() for name in "uy"}), (0, "u.1", "y.1")),
    "lines": (LINES, NAMES),
    "lines with commas": (LINES.replace("}", ",}"), NAMES),
    "lines among messages": (LINES.replace("\n", "\nSending\n"), NAMES),
    "pasted": (f"// rig A\n```json\n{json.dumps(OBJECTS, indent=1)}\n```\n", NAMES),
    "lines of rows": ("\n".join(map(json.dumps, [NAMES, *ROWS])), NAMES),
}


@pytest.fixture
def read(tmp_path):
    def read(text, names=NAMES, written="utf-8", **options):
        (tmp_path / "log").write_text(text, written)
        return DataSet.from_file(tmp_path / "log", [names[1]], outputs={"s": [names[2]]}, time=names[0], **options)

    return read


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_each_shape_gives_its_values(read, shape, encoding):
    data = read(*SHAPES[shape], encoding)
    assert data.dt == 0.25
    assert_array_equal(data.inputs[0], U[:-1])
    assert_array_equal(data.records[0].states["s"][0], Y)


def test_null_absent_and_damaged_values_are_missing(read, monkeypatch):
    monkeypatch.setattr(json_tables, "_BATCH", 7)
    rows = [{"t": t, "u": u} | ({"y": None if k == 30 else y} if k >= 10 else {}) for k, (t, u, y) in enumerate(ROWS)]
    with warns("irregular-log"):
        first, second = read("\n".join(map(json.dumps, rows))[:-4]).records
    assert_array_equal(first.states["s"][0], Y[10:30])
    assert_array_equal(second.states["s"][0], Y[31:59])


def test_named_arrays_of_the_same_columns_are_records(read):
    text = json.dumps({"up": ROWS[:40], "down": ROWS[40:], "units": "m"})
    up, down = read(text, POSITIONS, before=0).records
    assert (up.samples, down.samples, down.before.tolist()) == (39, 19, [0])
    assert_array_equal(read(text, POSITIONS, sheet="down").inputs[0], U[40:-1])


def test_the_robot_drive_gives_four_records(logs):
    with warns("irregular-log"):
        data = DataSet.from_file(logs / "frc_sysid.json", [1], outputs={"speed": [3]}, time=0)
    assert (data.dt, [record.samples for record in data.records]) == (0.005, [1166, 1286, 3026, 4210])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (json.dumps(OBJECTS, indent=1)[:-30], "not valid JSON at line"),
        ('{"a":' * 40 + "[1, 2]" + "}" * 40, "32 levels"),
        ("[" * 100_000, "32 levels"),
        (json.dumps([["t", "u"], *ROWS]), "2 names, but its rows have 3"),
        ('{"rig": "A"}', "no rows of numbers"),
    ],
    ids=range(5),
)
def test_what_is_no_table_is_refused(read, text, message):
    with pytest.raises(DataError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("module", "limit", "text"),
    [(json_tables, "MAX_JSON_VALUES", json.dumps(ROWS)), (limits, "MAX_VALUES", LINES), (limits, "MAX_COLUMNS", LINES)],
    ids=range(3),
)
def test_the_limits_are_kept(tmp_path, monkeypatch, module, limit, text):
    (tmp_path / "log").write_text(text)
    monkeypatch.setattr(module, limit, 2)
    with pytest.raises(DataError, match="past the limit of 2"):
        read_log(tmp_path / "log")
