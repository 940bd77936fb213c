import io
import json
import re
import shlex
import subprocess
import sys
from pathlib import Path
from unittest.mock import Mock

import control
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.dates import num2date
from plants import radius
from scipy.io import loadmat

import cascadekit as ck
from cascadekit.cli import main, tanks
from cascadekit.cli.options import parser
from cascadekit.data.inspection import log_traces
from cascadekit.identification.sensors.sensor import SensorEstimate
from cascadekit.identification.states.fit import StateFit
from cascadekit.plotting.log import log_figure

TANK_FLAGS = "--input pump --stage h1 --stage h2 --time t"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line):
        status = main(shlex.split(line))
        return status, *(" ".join(text.split()) for text in capsys.readouterr())

    return run


def test_help_imports_nothing_heavy():
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "cascadekit", "--help"], capture_output=True, text=True, check=True
    )
    assert "design" in result.stdout
    assert "argparse" in result.stderr
    assert "numpy" not in result.stderr


def test_the_example_is_designed_and_certified_quietly(run, tmp_path):
    status, out, err = run("example")
    assert (status, err, list(tmp_path.iterdir())) == (0, "", [])
    assert "Certified." in out


def test_every_output_is_written_and_the_controller_tracks(run, tmp_path):
    run("example log.csv")
    outputs = "--out c.json --report r.html --export-c c.c --export-mat c.mat"
    status, out, _ = run(f"design log.csv {TANK_FLAGS} --track h2 --limits -1 5 --noise h1=0.001,h2=0.002 {outputs}")
    assert status == 0
    assert "Certified." in out
    assert all((tmp_path / name).stat().st_size for name in outputs.split()[1::2])
    stepper, levels = ck.Design.load("c.json").stepper(), np.zeros(2)
    for _ in range(1500):
        pump = stepper.step(levels + np.array([5, 4]), 5.5) - 2
        levels = np.array([[0.95, 0], [0.048, 0.96]]) @ levels + np.array([0.2, 0.005]) * pump
    assert levels[1] + 4 == pytest.approx(5.5, abs=1e-6)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"design missing.csv {TANK_FLAGS}", "missing.csv"),
        ("design log.csv --input pump --stage h3 --dt 4", "h2"),
        (f"design log.csv {TANK_FLAGS} --out log.csv", "would overwrite the log"),
        (f"design log.csv {TANK_FLAGS} --out nowhere/c.json", "folder that exists"),
        (f"design log.csv {TANK_FLAGS} --samples :3", "at least 4"),
        (f"design log.csv {TANK_FLAGS} --decay 2", "pole radius"),
        (f"design log.csv {TANK_FLAGS} --frequency 0.1", "--track"),
        ("example log.csv", "exists already"),
        ("tune log.csv --input pump", "--stage"),
        (f"tune log.csv {TANK_FLAGS} --limits-of h1 2 high", "two numbers"),
        ("assess log.csv --input pump,h1 --stage h2 --pid h2:kp=2", "input=pump"),
        ("identify log.csv --constant heat=1 --stage h1", "--before 0"),
        (f"identify log.csv {TANK_FLAGS} --before 1 --samples 5:", "--start"),
        ("inspect log.csv --plot log.txt", ".png"),
        ("inspect log.csv --plot nowhere/log.png", "folder that exists"),
    ],
)
def test_an_error_is_one_message_and_loses_nothing(run, tmp_path, line, message):
    (tmp_path / "log.csv").write_text("t,pump,h1,h2\n" + "".join(f"{k},{k % 3},{k % 5},{k % 7}\n" for k in range(30)))
    before = (tmp_path / "log.csv").read_bytes()
    status, out, err = run(line)
    assert (status, out) == (1, "")
    assert err.startswith("error: ")
    assert message in err
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [before]


def unstructured(inputs, states):
    """Return A and B of plain least squares with a constant."""
    regressors = np.vstack([states[:, :-1], inputs[:-1], np.ones(len(inputs) - 1)])
    fit = np.linalg.lstsq(regressors.T, states[:, 1:].T)[0].T
    return fit[:, :-2], fit[:, -2:-1]


def tank_log(logs):
    content = loadmat(logs / "uppsala_Tank2.mat")
    flags = "--input u --stage 'y[1]' --stage 'y[0]' --dt 4 --decay 0.88"
    return f"{logs}/uppsala_Tank2.mat {flags}", content["u"].ravel(), content["y"][::-1], 0.9


def motor_log(logs):
    angle, speed, drive = (y["Data"] for y in loadmat(logs / "bldc_dspace.mat", simplify_cells=True)["cigan"]["Y"])
    flags = "--input 'cigan.Y[2].Data' --stage 'cigan.Y[1].Data' --stage 'cigan.Y[0].Data' --time cigan.X.Data"
    return f"{logs}/bldc_dspace.mat {flags}", drive.astype(float), np.array([speed, angle], dtype=float), 1.0


@pytest.mark.slow
@pytest.mark.parametrize("first", [True, False])
@pytest.mark.parametrize("read", [tank_log, motor_log])
def test_a_gain_from_half_a_real_log_holds_on_the_other_half(run, logs, tmp_path, read, first):
    arguments, inputs, states, limit = read(logs)
    half = len(inputs) // 2
    status, _, err = run(f"design {arguments} --samples {f':{half - 1}' if first else f'{half}:'} --out c.json")
    # Both rigs change with their level, and a half of the log may show it.
    assert status == 0
    assert not err or (err.count("warning:") == 1 and "more than one linear plant" in err)
    unseen = slice(half, None) if first else slice(half)
    gain = np.array(json.loads((tmp_path / "c.json").read_text())["gain"])
    assert radius(*unstructured(inputs[unseen], states[:, unseen]), gain) < limit


HEATER = "--input Q1 --stage T1 --stage T2 --time Time"
PLATOON = "--input Speed1 --time Time " + " ".join(f"--stage IVS{i},Speed{i + 1}" for i in range(1, 8))


@pytest.mark.parametrize(
    ("file", "flags", "status", "message"),
    [
        ("tclab_step.csv", HEATER, 1, "'Q1' never moves"),
        ("tclab_sine.csv", HEATER, 0, "'T1' also depends on 'T2'"),
        ("openacc_platoon.csv", PLATOON, 1, "too uncertain to design from"),
        ("openacc_platoon.csv", PLATOON, 1, "'Speed1' does nearly all its moving in one event"),
    ],
)
def test_the_awkward_logs_are_told_what_is_wrong(run, logs, file, flags, status, message):
    result = run(f"design {logs / file} {flags}")
    assert result[0] == status
    assert message in result[2]


def test_inspect_lists_the_columns(run):
    run("example log.csv")
    status, out, _ = run("inspect log.csv")
    assert status == 0
    assert "pump 200" in out


def test_a_value_may_start_with_a_minus():
    flags = "--input -u --stage -h1 --limits -inf 5 --limits -1e3 1e3 --samples -100:"
    options = parser().parse_args(["design", "log.csv", *flags.split()])
    assert (options.input, options.stage, options.samples) == (["-u"], [["-h1"]], slice(-100, None))
    assert options.limits == [[-np.inf, 5], [-1e3, 1e3]]


def test_an_error_survives_a_narrow_console(monkeypatch):
    monkeypatch.setattr(sys, "stderr", io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True))
    assert main(["inspect", "温度.csv"]) == 1
    assert rb"\u6e29\u5ea6.csv" in sys.stderr.buffer.getvalue()


def test_several_files_are_inspected_and_designed_from(run, tmp_path):
    run("example log.csv")
    log = np.genfromtxt("log.csv", delimiter=",", names=True)
    changes = np.diff(log["pump"], prepend=np.nan) != 0
    np.savetxt("u.txt", np.c_[1000 * log["t"], log["pump"]][changes], header="millis data")
    np.savetxt("y.txt", np.c_[log["t"], log["h1"], log["h2"]], header="t data h2")
    assert "--resample" in run("inspect u.txt y.txt")[1]
    flags = "--input u.txt:data --stage y.txt:data --stage h2 --time millis --time t"
    assert "--resample 4" in run(f"design u.txt y.txt {flags}")[2]
    assert "overwrite the log" in run(f"design u.txt y.txt {flags} --out y.txt")[2]
    assert run(f"design u.txt y.txt {flags} --resample 4 --decay 0.9 --out c.json")[::2] == (0, "")
    assert (
        radius(np.array([[0.95, 0], [0.048, 0.96]]), np.array([[0.2], [0.005]]), ck.Design.load("c.json").gain) < 0.91
    )


def test_tune_finds_the_example_rig_and_its_controller_holds_on_it(run, tmp_path):
    assert "Certified at 99% confidence" in run("example --tune log.csv")[1]
    outputs = "--out c.json --export-c c.c --single-precision --export-fmu c.fmu"
    status, _, err = run(f"tune log.csv {TANK_FLAGS} --limits 0 12 --peak 1.6 --delay h1=6 {outputs}")
    assert (status, err) == (0, "")
    assert "float" in (tmp_path / "c.c").read_text()
    assert (tmp_path / "c.fmu").stat().st_size
    upper = control.tf(3, [5, 1]) * control.tf(1, [30, 1])
    rows = [control.c2d(part, 2) * control.tf(1, [1, 0, 0, 0], 2) for part in (upper, upper * control.tf(1, [40, 1]))]
    checked = ck.verify(ck.Design.load("c.json"), control.combine_tf([[row] for row in rows]))
    assert checked.sensitivity_peak == pytest.approx(1.6, abs=0.1)


def test_identify_prints_the_example_rig(run, tmp_path):
    (tmp_path / "log.csv").write_text(tanks.rig_log())
    status, out, err = run(f"identify log.csv {TANK_FLAGS}")
    assert (status, err) == (0, "")
    figures = [float(number) for number in re.findall(r"[\d.]+", out.split("pump h2")[1].split("The")[0])]
    assert figures == pytest.approx([3, 40, 30, 5, 6], rel=0.05)


@pytest.mark.parametrize(
    ("line", "log", "owner", "method", "calls"),
    [
        ("tune", tanks.rig_log, SensorEstimate, "search", 2),  # one for each sensor
        ("design --track h2 --noise 0.001", tanks.ideal_log, StateFit.nominal, "func", 1),
    ],
)
def test_a_command_fits_once_for_its_design_certificate_and_report(run, monkeypatch, line, log, owner, method, calls):
    Path("log.csv").write_text(log())
    monkeypatch.setattr(owner, method, counted := Mock(wraps=getattr(owner, method)))
    monkeypatch.setattr(FigureCanvasAgg, "print_png", Mock())
    assert run(f"{line} {TANK_FLAGS} --report r.html log.csv")[::2] == (0, "")
    assert counted.call_count == calls


def test_design_takes_the_robust_method_and_a_confidence(run):
    run("example log.csv")
    status, out, _ = run(f"design log.csv {TANK_FLAGS} --method robust --decay 0.9 --confidence 0.95 --noise 0.001")
    assert status == 0
    assert all(text in out for text in ("RobustLQR", "Certified.", "Certified at 95% confidence"))


def test_tune_refuses_an_order_for_a_column_that_it_does_not_have(run):
    run("example log.csv")
    status, _, err = run(f"tune log.csv {TANK_FLAGS} --order h3=2")
    assert status == 1
    assert "names 'h3'" in err


@pytest.mark.slow
def test_tune_says_why_the_car_that_ignores_its_command_gets_no_controller(run, logs):
    files = " ".join(shlex.quote(str(logs / f"ros_{name}.csv")) for name in ("cmd_acc", "acc", "vel"))
    status, _, err = run(
        f"tune {files} --input data --stage accel.linear.x --stage twist.linear.x --time Time --resample 0.02"
    )
    assert status == 1
    assert "shows no effect of 'data' on 'accel.linear.x'" in err


def test_a_bump_goes_from_one_command_to_gains_with_an_inner_limit_and_the_present_loop(run, tmp_path):
    (tmp_path / "log.csv").write_text(tanks.bump_log())
    flags = "--controller pi --limits 0 12 --limits-of h1 2 16 --pid h2:kp=0.3,ti=70 --out c.json"
    status, _, err = run(f"tune log.csv {flags}")
    assert (status, err) == (0, f"warning: No columns were named, so they are taken in order: {TANK_FLAGS}")
    design = ck.Design.load("c.json")
    assert design.law.bounds == [("pump", 0, 12), ("h1", 2, 16)]
    assert design.present.loops == (ck.PID("h2", 0.3, 70),)
    assert design.margins.settling_time < design.present.margins.settling_time


def test_a_constant_input_a_stretch_of_time_and_an_unstable_loop(run, tmp_path, monkeypatch):
    # A heater goes from 20 to 100 as the log begins, and the sensor is unplugged after 400 s.
    t, noise = np.arange(500.0), np.random.default_rng(0).normal(0, 0.1, 500)
    y = np.where(t > 400, 0, 25 - 80 * 0.5 * np.expm1(-np.maximum(t - 10, 0) / 60) + noise)
    np.savetxt("log.txt", np.c_[t + 1000, y], header="t y")
    monkeypatch.setattr(FigureCanvasAgg, "print_png", Mock())
    flags = "--constant heat=100 --before 20 --stage y --time t --stop 1400 --pid y:kp=40,ti=25"
    status, _, err = run(f"assess log.txt {flags} --out c.json --report r.html")
    assert (status, "unstable" in err) == (0, True)
    assert ck.Design.load("c.json").model.dcgain() == pytest.approx(0.5, rel=0.01)
    assert "Do not use this controller." in (tmp_path / "r.html").read_text()


@pytest.mark.parametrize("loop", ["kp=2", "h2:ti=25", "h2:kp=2,ki=1", "h2:kp=2,kp=3", "h2:kp=two", "h2:"])
def test_a_loop_that_is_miswritten_is_wrong_usage(loop, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["assess", "log.csv", "--pid", loop])
    assert "h2:kp=2,ti=25" in capsys.readouterr().err


def test_inspect_draws_dates_gaps_and_missing_values(run, tmp_path):
    minutes = [*range(20), *range(40, 60)]
    rows = (f"2025-03-01 08:{minute:02},{minute // 7},{'' if minute == 5 else minute**2}\n" for minute in minutes)
    (tmp_path / "log.csv").write_text("time,$u^,y\n" + "".join(rows))
    assert run("inspect log.csv --plot log.png")[::2] == (0, "")
    assert (tmp_path / "log.png").read_bytes().startswith(b"\x89PNG")
    _, panel = log_figure(log_traces("log.csv")).axes
    marks = dict(zip(*panel.get_legend_handles_labels()[::-1], strict=True))
    assert [time.minute for time in num2date(marks.pop("missing").get_xdata())] == [5]
    assert [num2date(line[0, 0]).minute for line in marks.popitem()[1].get_segments()] == [40]
    assert np.isnan(panel.lines[0].get_ydata()).sum() == 2
