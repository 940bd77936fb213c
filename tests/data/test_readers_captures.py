import numpy as np
import pytest
from numpy.testing import assert_array_equal

from cascadekit import DataSet
from cascadekit.data.readers import read_log
from cascadekit.errors import DataError, DataWarning

T = np.arange(40) / 10
U, A, B = np.random.default_rng(0).normal(size=(3, 40)).round(2)
BOOT = (
    "\x00\x03r\x01l\xff\nets Jun  8 2016 00:22:57\n\nrst:0x1 (POWERON_RESET),boot:0x13 (SPI_FAST_FLASH_BOOT)\n"
    "clk_drv:0x00,q_drv:0x00,d_drv:0x00,cs0_drv:0x00,hd_drv:0x00,wp_drv:0x00\nmode:DIO, clock div:1\n"
    "load:0x3fff0030,len:1344\nentry 0x400805f0\n"
)


def rows(form):
    return "".join(form.format(t=t, u=u, a=a, b=b) + "\n" for t, u, a, b in zip(T, U, A, B, strict=True))


def lvm(separator, x_columns, body, decimal="."):
    file = f"LabVIEW Measurement|\nSeparator|{'Tab' if separator != ',' else 'Comma'}\nDecimal_Separator|{decimal}\n"
    return f"{file}X_Columns|{x_columns}\n***End_of_Header***|\n|\n{body}".replace("|", separator)


def segment(start, names="X_Value|u|a|b|Comment"):
    opening = f"Channels|3|||\nY_Unit_Label|V|s|min|\nX0|{start}|{start}|{start}|\n"
    return f"{opening}Delta_X|0.1|0.1|0.1|\n***End_of_Header***|\n{names}\n"


STAMP = "12:03:{t:06.3f} -> "
UNSTAMPED = rows("|{u}|{a}|{b}").splitlines(keepends=True)
CAPTURES = {
    "units": (rows("U: {u}%, A: {a}l/min, B: {b} cm"), None),
    "equals": (rows("t={t} u={u} a={a} b={b}"), "t"),
    "spaced units": (rows("u = {u} V a = {a} °C b = {b} m/s2"), None),
    "plotter": (rows("u:{u},a:{a},b:{b},mode:auto"), None),
    "tabs": (rows("u: {u}\ta: {a}\tb: {b}\t"), None),
    "json": (rows('{{"t": {t}, "u": {u}, "a": {a}, "b": {b}}}'), "t"),
    "log prefix": (rows("I (120) rig: u={u} a={a} b={b}"), None),
    "one to a line": (rows("u: {u}\na: {a} V\nb: {b}\nSending..."), None),
    "boot and pairs": (BOOT + "Baud: 9600\n" + rows("u={u}; a={a}; b={b}"), None),
    "stamped pairs": (f"12:02:58.000 -> Ready\n{rows(STAMP + 'u:{u} a:{a} b:{b}')}", "stamp"),
    "stamped commas": (f"12:02:58.000 -> Hi\n12:02:59.000 -> u,a,b\n{rows(STAMP + '{u},{a},{b},')}", "stamp"),
    "stamped tabs": ("12:02:59.000 -> u\ta\tb\n" + rows(STAMP + "{u}\t{a}\t{b}"), "stamp"),
    "stamped spaces": ("12:02:59.000 -> u a b\n" + rows(STAMP + "{u} {a} {b}"), "stamp"),
    "bracketed stamps": (
        "[2024-03-05 12:02:59.000] u,a,b\n" + rows("[2024-03-05 12:03:{t:06.3f}] {u},{a},{b}"),
        "stamp",
    ),
    "boot and header": (BOOT + "t,u,a,b\nWait, please, calibrating\n" + rows("{t},{u},{a},{b}"), "t"),
    "nul bytes": ("\0" * 5000 + "t,u,a,b\n" + rows("\0{t},{u}\0,{a},{b}") + "\0" * 99, "t"),
    "colours": ("t,u,a,b\n" + rows("\x1b[32m{t},{u},{a},{b}\x1b[0m"), "t"),
    "matlab": ("% t u a b\nlog = [\n" + rows("{t} {u} {a} {b};") + "];\n", "t"),
    "matlab commas": ("t,u,a,b [cm]\n[" + rows("{t}, {u}, {a}, {b};")[:-2] + "]", "t"),
    "lists": ("t,u,a,b\n" + rows("[{t}, {u}, {a}, {b}]"), "t"),
    "tuples": ("t,u,a,b\n" + rows("({t}, {u}, {a}, {b})"), "t"),
    "a word before a clock": ("mode,t,u,a,b\n" + rows("run,12:03:{t:06.3f},{u},{a},{b}"), "t"),
    "a remark with a value": ("mode t u a b note\n" + rows("run {t} {u} {a} {b} k=1"), "t"),
    "lvm": (lvm("\t", "One", (segment(0) + rows("{t}|{u}|{a}|{b}")).replace(".", ","), ","), "X_Value"),
    "lvm, no X": (lvm(",", "No", "".join([segment(0), *UNSTAMPED[:20], segment(2), *UNSTAMPED[20:]])), "X_Value"),
    "lvm, each X": (
        lvm("\t", "Multi", "X_Value|u|X_Value|a|X_Value|b|Comment\n" + rows("{t}|{u}|{t}|{a}|{t}|{b}|ok")),
        "X_Value[0]",
    ),
}


@pytest.fixture
def read(tmp_path):
    def read(content, time=None, names=("u", "a", "b")):
        (tmp_path / "log").write_text(content, "utf-8")
        return DataSet.from_file(tmp_path / "log", names[:1], {"s": names[1:]}, time)

    return read


def assert_whole(data):
    assert_array_equal(data.inputs[0], U[:-1])
    assert_array_equal(data.records[0].states["s"], [A, B])


@pytest.mark.parametrize("kind", CAPTURES)
def test_a_capture_gives_its_values(read, kind):
    content, time = CAPTURES[kind]
    assert_whole(data := read(content, time))
    assert data.dt == (time and 0.1)


def test_positions_hold_under_boot_messages_and_stamps(read):
    assert_whole(read(BOOT + rows("{u},{a},{b}"), names=(0, 1, 2)))
    assert_whole(read(rows(STAMP + "{u},{a},{b}"), 3, (0, 1, 2)))


def test_a_labview_file_has_its_own_time(read):
    assert read(CAPTURES["lvm, each X"][0]).dt == read(CAPTURES["lvm, no X"][0]).dt == 0.1
    with pytest.raises(DataError, match="'b' has another rate"):
        read(CAPTURES["lvm, no X"][0].replace("0.1,0.1,0.1,\n", "0.1,0.1,0.5,\n"))


def test_a_labview_file_that_was_saved_again(tmp_path):
    (tmp_path / "log").write_text(CAPTURES["lvm"][0].replace("\n", "  \n"), "utf-16")
    assert_whole(data := DataSet.from_file(tmp_path / "log", ["u"], {"s": ["a", "b"]}))
    assert data.dt == 0.1


def test_names_may_have_spaces_and_numbers(tmp_path):
    (tmp_path / "log").write_text(rows("Set point: {u} % Tank 1: {a} mm  Tank 2 (mm): {b}"))
    found = [(column.name, column.unit) for column in read_log(tmp_path / "log").columns]
    assert found == [("Set point", "%"), ("Tank 1", "mm"), ("Tank 2 (mm)", "")]


@pytest.mark.parametrize(
    "line",
    [
        *["u: 1, a: 2 mV, b: 3", "u: 1, a: 2 V, b: 0x1F", "u: 1, a: 2 V, b: 3,4", "u: 1, a: 2 V, b: 3 4", "u: 1, b: 3"],
        *["u: 1, a: nan V, b: 3", "u: 1, a: 2 V, b: 3\0\0004", "Watchdog reset", "u: 1, a: 2u: 1, a: 2 V, b: 3"],
    ],
)
def test_a_doubtful_line_is_missing_and_never_misread(read, line):
    lines = rows("u: {u}, a: {a} V, b: {b}").splitlines()
    lines[10] = line
    with pytest.warns(DataWarning, match="data row 11"):
        data = read("\n".join(lines))
    assert_array_equal(np.hstack([record.states["s"] for record in data.records]), np.delete([A, B], 10, axis=1))
