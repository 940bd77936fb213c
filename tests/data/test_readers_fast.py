"""The C parser must give what reading line by line gives, whatever is in the file."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from cascadekit.data.readers import blocks, cells, decoding, grid, read_log
from cascadekit.errors import DataError

ODD_CELLS = [
    *["", " ", "nan", "NaN", "-inf", "N/A", "#DIV/0!", "True", "off", "1e400", "1d3", "0x1F", "1_0", "(2)", "3-", "+4"],
    *[
        "−5",
        "9" * 25,
        '"6"',
        '"7',
        "8 9",
        " 1",
        "2 ",
        "1\0",
        "1\0002",
        "3\x1a",
        "Total",
        "# 1",
        "12:00:01",
        "1e",
        "now",
    ],
    *["2024", "2024-03-05", "2024-03-05T12:00", "2024-03-05T12:00:61", "2024-03-05T12:00:00+02:00", "é"],
]
ODD_LINES = [
    "",
    "  ",
    "---",
    "# note",
    "Total{0}1{0}2{0}3",
    "{0}{0}{0}",
    "1{0}2",
    "1{0}2{0}3{0}4{0}5",
    "% 1{0}2{0}3{0}4",
]
COLUMNS = {
    "float": lambda k, x: repr(x),
    "small": lambda k, x: f"{x * 1e-9:.6e}",
    "count": lambda k, x: str(k),
    "word": lambda k, x: "run" if x > 0 else "idle",
    "empty": lambda k, x: "",
    "date": lambda k, x: f"2024-03-05T12:{k // 60:02}:{k % 60:02}" + ".25" * (x > 0),
    "zoned": lambda k, x: f"2024-03-05T00:{k // 60:02}:{k % 60:02}.125+01:00",
}
ROWS = 90


def outcome(path, worthwhile, dates):
    """Return each column's values or error, and the notes. The top and the blocks are made short."""
    with (
        mock.patch.object(grid, "TOP_ROWS", 5),
        mock.patch.object(decoding, "BLOCK", 400),
        mock.patch.object(blocks, "WORTHWHILE", worthwhile),
        mock.patch.object(cells, "iso_seconds", dates),
    ):
        log, columns = read_log(path), {}
        for column in log.columns:
            try:
                columns[column.name] = column.read()
            except DataError:
                columns[column.name] = None
        return columns, log.notes


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("fast") / "log.csv"


@settings(max_examples=80)
@given(
    style=st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), (" ", "."), (", ", ".")]),
    kinds=st.lists(st.sampled_from(list(COLUMNS)), min_size=2, max_size=2),
    trailing=st.booleans(),
    odd_cells=st.lists(st.tuples(st.integers(30, ROWS - 1), st.integers(0, 3), st.sampled_from(ODD_CELLS)), max_size=3),
    odd_lines=st.lists(st.tuples(st.integers(30, ROWS), st.sampled_from(ODD_LINES)), max_size=2),
)
def test_both_paths_agree(path, style, kinds, trailing, odd_cells, odd_lines):
    delimiter, decimal = style
    kinds = ["count" if kind == "empty" and delimiter == " " else kind for kind in kinds]
    numbers = np.random.default_rng(0).normal(size=(ROWS, 4)).tolist()
    writers = [COLUMNS[kind] for kind in (kinds[0], "float", "float", kinds[1])]
    rows = [[f(k, x).replace(".", decimal) for f, x in zip(writers, numbers[k], strict=True)] for k in range(ROWS)]
    for row, column, cell in odd_cells:
        rows[row][column] = cell
    lines = [delimiter.join(row) + delimiter * trailing for row in rows]
    for row, line in odd_lines:
        lines.insert(row, line.format(delimiter))
    path.write_text("\n".join([delimiter.join("tuab"), *lines]), "utf-8")
    (fast, fast_notes), (careful, notes) = outcome(path, 0, cells.iso_seconds), outcome(path, 10**9, lambda _: None)
    assert (list(fast), fast_notes) == (list("tuab"), notes)
    for one, other in zip(fast.values(), careful.values(), strict=True):
        assert (one is None) == (other is None)
        if one is not None:
            assert (one.clock, one.remark) == (other.clock, other.remark)
            shift = one.origin - other.origin
            assert_allclose(one.numbers + shift, other.numbers, rtol=0, atol=1e-9 * one.clock)


@pytest.mark.parametrize("first", ["count", "date", "zoned", "word"])
def test_a_clean_file_takes_the_fast_path_and_keeps_every_digit(path, first):
    numbers = np.random.default_rng(1).normal(size=3600) * 10.0 ** np.arange(-18, 18, 0.01)
    path.write_text(
        "t,u,note,x\n" + "".join(f"{COLUMNS[first](k, x)},{k},,{x!r}\n" for k, x in enumerate(numbers.tolist()))
    )
    with mock.patch.object(grid, "_part", wraps=grid._part) as careful:
        log = read_log(path)
    assert sum(len(call.args[0]) for call in careful.call_args_list) <= 4 * (grid.TOP_ROWS + 20)
    assert_array_equal(log.columns[3].read().numbers, numbers)
