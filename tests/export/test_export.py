"""The C and MAT files run the same controller as Python."""

import json
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import observers
import pytest
from scipy.io import loadmat

import cascadekit as ck
from cascadekit.export import to_c, to_fmu, to_mat
from cascadekit.identification.nominal import OperatingPoint

A = np.array([[0.9, 0.0, 0.0], [0.1, 0.8, 0.0], [0.0, 0.2, 0.85]])
B = np.array([[0.2, 0.0], [0.0, 0.1], [0.0, 0.0]])
REST = OperatingPoint(np.array([3.0, 1 / 3, -2.0]), np.array([0.7, -0.1]))
LIMITS = {"u": (0.0, 1.0), "v": (-np.inf, 0.4)}
AWKWARD = ["a*/ b /* c??/", 'say "\\"\n#error\\', "température ${name} 水"]
STRICT = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror", "-O2"]

# Reads a row of signals for each step, and prints the status and the inputs. MANUAL makes the first a takeover.
DRIVER = """
#include <stdio.h>
#include "law.c"
int main(void)
{
    REAL row[LAW_MEASURED + LAW_REFERENCES], input[LAW_INPUTS];
    double read;
    law_state state;
    for (int k = 0;; ++k) {
        for (int i = 0; i < LAW_MEASURED + LAW_REFERENCES; ++i) {
            if (scanf("%lf", &read) != 1)
                return 0;
            row[i] = (REAL)read;
        }
#ifdef MANUAL
        const REAL manual[LAW_INPUTS] = {MANUAL};
        if (k == 0 && law_take_over(&state, row, manual))
            return 1;
#else
        if (k == 0)
            law_reset(&state);
#endif
        printf("%d", law_step(&state, row, REFERENCE, input));
        for (int i = 0; i < LAW_INPUTS; ++i)
            printf(" %.17g", (double)input[i]);
        printf("\\n");
    }
}
"""


def make_design(track=True, limits=True, states=("x", "y", "z"), dt=0.1):
    model = ck.Interconnection.from_matrices(A, B, {"a": states[:2], "b": states[2:]}, inputs=["u", "v"], dt=dt)
    tracker = [ck.InternalModel("track", [states[2], states[0]], [0.0, 0.5])] if track else []
    design = ck.StructuredLQR().synthesise(ck.Interconnection.series([model, *tracker]))
    design = replace(design, operating_point=REST)
    return design.with_limits(LIMITS) if limits else design


def trajectory(design, steps=300):
    """Return the signals that the stepper sees in closed loop, with a reference out of reach, and its inputs."""
    stepper, rng, rows, inputs = design.stepper(), np.random.default_rng(0), [], []
    x = np.array([4.0, -6.0, -5.0])
    for k in range(steps):
        reference = REST.state[[2, 0]] + (5 if 50 < k < 150 else 0.1) if design.plant.internal_models else None
        rows.append([*(REST.state + x), *(() if reference is None else reference)])
        inputs.append(stepper.step(REST.state + x, reference))
        x = A @ x + B @ (inputs[-1] - REST.input) + rng.normal(0, 0.01, 3)
    return np.array(rows), np.array(inputs)


@pytest.fixture
def cc(tmp_path):
    """Run the C compiler, strictly, in the test's folder."""
    if not (compiler := shutil.which("cc") or shutil.which("gcc") or shutil.which("clang")):
        pytest.skip("there is no C compiler on the PATH")
    return lambda *words: subprocess.run([compiler, *STRICT, *words], cwd=tmp_path, capture_output=True, text=True)


@pytest.fixture
def run_in_c(cc, tmp_path):
    def run(design, rows, reference="row + LAW_MEASURED", extra=(), precision="double"):
        to_c(design, tmp_path / "law.c", name="law", precision=precision)
        real = "double" if precision == "double" else "float"
        (tmp_path / "main.c").write_text(DRIVER.replace("REAL", real).replace("REFERENCE,", f"{reference},"))
        built = cc("main.c", *extra, "-o", "main")
        assert built.returncode == 0, built.stderr
        text = " ".join(map(repr, np.ravel(rows).tolist()))
        printed = subprocess.run([tmp_path / "main"], input=text, capture_output=True, text=True, check=True).stdout
        table = np.loadtxt(printed.splitlines(), ndmin=2)
        return table[:, 0], table[:, 1:]

    return run


@pytest.mark.parametrize("limits", [True, False])
@pytest.mark.parametrize("track", [True, False])
def test_c_follows_the_stepper(run_in_c, track, limits):
    design = make_design(track, limits, dt=0.1 if limits else None)
    rows, expected = trajectory(design)
    status, inputs = run_in_c(design, rows)
    assert not status.any()
    np.testing.assert_allclose(inputs, expected, rtol=1e-11, atol=1e-11)
    if limits:
        assert (inputs[:, 0].min(), inputs[:, 1].max()) == (0.0, 0.4)
        assert (inputs[:, 0].max() == 1.0) == track


OBSERVERS = {
    "loads": lambda: observers.lqg(observers.tanks(40), ["h2"], point=observers.REST),
    "loads and a sinusoid": lambda: observers.lqg(observers.tanks(), ["h2"], [0, 0.02], point=observers.REST),
    "by hand": observers.by_hand,
}


def observed(name, manual=None):
    """Return a design with an observer and limits, the signals that its stepper sees, and its inputs."""
    design = OBSERVERS[name]().with_limits((4.9, 7.1))
    stepper, references = design.stepper(), np.repeat([15.0, 8.0], 200)
    if manual:
        stepper.reset(observers.REST.state, manual)
    model = observers.tanks(len(design.realisation.physical_states) - 3, gain=1.1)
    sensors, inputs = observers.run(stepper.step, model, references, load=0.2)
    return design, np.c_[sensors, references], inputs


@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize("name", OBSERVERS)
def test_c_takes_over_and_runs_an_observer_as_the_stepper_does(run_in_c, name, precision):
    design, rows, expected = observed(name, [6.5])
    status, inputs = run_in_c(design, rows, extra=["-DMANUAL=6.5"], precision=precision)
    assert (status.any(), inputs[0, 0]) == (False, 6.5)
    np.testing.assert_allclose(inputs, expected, rtol=0, atol=1e-10 if precision == "double" else 1e-3)
    assert 4.9 <= inputs.min() < inputs.max() <= 7.1
    assert inputs.max() == pytest.approx(7.1)


@pytest.mark.parametrize("track", [True, False])
def test_c_takes_over_with_state_feedback(run_in_c, track):
    design = make_design(track)
    rows, stepper = trajectory(design, 60)[0], design.stepper()
    stepper.reset(rows[0, :3], [0.3, 0.9])
    _, inputs = run_in_c(design, rows, extra=["-DMANUAL=0.3,0.9"])
    assert inputs[0].tolist() == [0.3, 0.4]
    np.testing.assert_allclose(inputs, [stepper.step(row[:3], row[3:] if track else None) for row in rows], atol=1e-11)


@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize("kind", ["observer", "static", "zero"])
def test_the_file_is_strict_c99_and_cxx11_and_single_precision_needs_no_double(cc, tmp_path, kind, precision):
    design = observed("loads")[0] if kind == "observer" else make_design(False, False)
    to_c(replace(design, gain=0 * design.gain) if kind == "zero" else design, tmp_path / "law.c", precision=precision)
    stricter = "-Wdouble-promotion", "-Wconversion", "-Wshadow", "-c", "law.c"
    assert cc(*stricter).stderr == ""
    if not (compiler := shutil.which("c++")):
        pytest.skip("there is no C++ compiler on the PATH")
    command = [compiler, "-x", "c++", "-std=c++11", *STRICT[1:], *stricter]
    assert subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stderr == ""


def test_the_constants_grow_no_faster_than_the_dead_time(tmp_path):
    to_c(observers.lqg(observers.tanks(120), ["h2"]), tmp_path / "law.c")
    assert int(re.search(r"controller_value\[(\d+)\]", (tmp_path / "law.c").read_text())[1]) < 12 * 120


def lag(pole, **options):
    model = ck.Interconnection.from_matrices([[pole]], [[1 - pole]], {"s": ["y"]})
    plant = ck.Interconnection.series([model, ck.InternalModel("track", ["y"])])
    return replace(ck.StructuredLQR().synthesise(plant), **options)


def cancelling():
    """Return a design whose two inputs all but cancel, so that its loop rests on the eighth digit of its gain."""
    model = ck.Interconnection.from_matrices([[1.5]], [[1.0, 1.0]], {"s": ["y"]})
    return replace(ck.StructuredLQR().synthesise(model), gain=np.array([[1e8], [-1e8 - 1.2]]))


@pytest.mark.parametrize(
    ("design", "message"),
    [
        (cancelling, "the loop is not stable"),
        (lambda: lag(0.5, gain=np.array([[0.0, -1e-6]])), "state is too coarse"),
        (
            lambda: lag(0.5, operating_point=OperatingPoint(np.array([1e6]), np.zeros(1))).with_limits((-1, 1)),
            "too far",
        ),
        (lambda: lag(0.5, operating_point=OperatingPoint(np.array([1e60]), np.zeros(1))), "too large"),
    ],
)
def test_single_precision_is_refused_where_it_would_do_harm(tmp_path, design, message):
    with pytest.raises(ck.errors.SolveError, match=message):
        to_c(design(), tmp_path / "law.c", precision="single")
    with pytest.raises(ck.CascadeError, match="Choose among 'double', 'single'"):
        to_c(design(), tmp_path / "law.c", precision="half")
    assert not list(tmp_path.iterdir())


def test_c_holds_the_operating_point_without_a_reference(run_in_c):
    design = make_design()
    rows, stepper = trajectory(design, 40)[0], design.stepper()
    _, inputs = run_in_c(design, rows, "NULL")
    np.testing.assert_allclose(inputs, [stepper.step(row[:3]) for row in rows], atol=1e-12)


def test_c_links_as_a_separate_object(run_in_c, tmp_path):
    design = make_design()
    rows, expected = trajectory(design, 40)
    (tmp_path / "object.c").write_text('#undef LAW_DECLARATIONS_ONLY\n#include "law.c"\n')
    _, inputs = run_in_c(design, rows, extra=["-DLAW_DECLARATIONS_ONLY", "object.c"])
    np.testing.assert_allclose(inputs, expected, atol=1e-12)


@pytest.mark.parametrize("track", [True, False])
def test_c_repeats_the_last_input_for_a_signal_that_is_not_finite(run_in_c, track):
    design = make_design(track)
    design = replace(design, gain=design.gain * np.r_[1, 0, np.ones(design.gain.shape[1] - 2)])
    good, expected = trajectory(design, 30)
    spikes = [
        np.where(np.arange(good.shape[1]) == j, bad, 1.0) for j in range(good.shape[1]) for bad in (np.nan, np.inf)
    ]
    status, inputs = run_in_c(design, np.vstack([spikes[0], good[:20], *spikes, good[20:]]))
    assert status.tolist() == [1] + [0] * 20 + [1] * len(spikes) + [0] * 10
    assert inputs[0].tolist() == REST.input.tolist()
    assert (inputs[status == 1][1:] == inputs[20]).all()
    np.testing.assert_allclose(inputs[status == 0], expected, atol=1e-12)


def test_c_survives_overflow_and_starts_within_its_limits(run_in_c):
    design = make_design().with_limits({"u": (0.0, 0.5)})
    status, inputs = run_in_c(design, [[1e308, 0, 1e308, -1e308, 0], [*REST.state, 0, 0]])
    assert status.tolist() == [1, 0]
    assert inputs.tolist() == [[0.5, -0.1], [0.5, -0.1]]


def test_c_refuses_a_compiler_that_ignores_nan(cc, tmp_path):
    to_c(make_design(), tmp_path / "law.c")
    assert "must be able to see NaN" in cc("-ffast-math", "-c", "law.c").stderr


def test_two_controllers_share_a_source_file(cc, tmp_path):
    to_c(make_design(), tmp_path / "one.c")
    to_c(make_design(False), tmp_path / "two.c", name="int")
    (tmp_path / "both.c").write_text('#include "one.c"\n#include "two.c"\n#include "one.c"\n')
    assert cc("-c", "both.c").stderr == ""


def test_c_constants_are_exact(tmp_path):
    design = make_design()
    to_c(design, tmp_path / "law.c")
    block = re.search(r"controller_value\[\d+\] = \{(.*?)\}", (tmp_path / "law.c").read_text(), re.DOTALL)[1]
    assert set(design.gain.ravel().tolist()) <= set(map(float, block.split(",")))


def test_names_and_warnings_stay_text_in_c(cc, tmp_path):
    design = replace(make_design(states=AWKWARD), warnings=("Doubtful.", *AWKWARD), method="*/ ???/\n")
    to_c(design, tmp_path / "law.c")
    assert cc("-c", "law.c").stderr == ""
    comment, code = (tmp_path / "law.c").read_text("ascii").split("*/", 1)
    assert code.startswith("\n#ifndef CONTROLLER_INCLUDED")
    assert [json.loads(name) for name in re.findall(r'measured\[\d\] +(".*"),', comment)] == AWKWARD
    assert "WARNING: Doubtful." in comment
    assert "Sample time: 0.1 s." in comment


@pytest.mark.parametrize("name", ["", "2nd", "a b", "_hidden", "é", "a\n", None])
def test_a_name_must_suit_c(tmp_path, name):
    with pytest.raises(ck.CascadeError, match="cannot start a C name"):
        to_c(make_design(False), tmp_path / "law.c", name=name)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("export", [to_c, to_fmu, to_mat])
def test_exports_name_what_is_wrong(tmp_path, export):
    with pytest.raises(ck.CascadeError, match="Give the Design"):
        export(np.eye(2), tmp_path / "law")
    with pytest.raises(ck.CascadeError, match="folder exists"):
        export(make_design(False), tmp_path / "missing" / "law")


@pytest.mark.parametrize("kind", ["tracking", "static", "loads and a sinusoid", "by hand"])
def test_the_mat_file_runs_as_documented(tmp_path, kind):
    design = make_design(kind == "tracking")
    design, *course = observed(kind) if kind in OBSERVERS else (design, *trajectory(design))
    to_mat(design, tmp_path / "law.mat")
    m = loadmat(tmp_path / "law.mat")
    eta = np.zeros((len(m["A"]), 1))
    for row, expected in zip(*course, strict=True):
        v = row[:, None] - np.vstack([m["state0"], m["reference0"]])
        wanted = m["input0"] + m["C"] @ eta + m["D"] @ v
        u = np.minimum(np.maximum(wanted, m["input_min"]), m["input_max"])
        eta = m["A"] @ eta + m["B"] @ v + m["antiwindup"] @ (u - wanted)
        np.testing.assert_allclose(u[:, 0], expected, atol=1e-11)
    assert m["Ts"] == design.dt
    assert m["gain"].tolist() == ([] if design.gain is None else design.gain.tolist())


def test_the_mat_file_holds_names_in_cells(tmp_path):
    to_mat(replace(make_design(states=AWKWARD, dt=None), warnings=("Doubtful.",)), tmp_path / "law.mat")
    m = loadmat(tmp_path / "law.mat")
    texts = {key: [cell.item() for cell in m[key][:, 0]] for key in ("state_names", "reference_names", "warnings")}
    references = [f"{AWKWARD[2]}_ref", f"{AWKWARD[0]}_ref"]
    assert texts == {"state_names": AWKWARD, "reference_names": references, "warnings": ["Doubtful."]}
    assert m["Ts"] == -1


def test_the_mat_files_text_is_utf_16_and_holds_any_character(tmp_path):
    texts = ("Débit 水", "a \U0001f600 b", "lone \ud800")
    to_mat(replace(make_design(False), warnings=texts), tmp_path / "law.mat")
    assert [cell.item() for cell in loadmat(tmp_path / "law.mat")["warnings"][:, 0]] == [*texts[:2], "lone \\ud800"]
    assert texts[0].encode("utf-16")[2:] in (tmp_path / "law.mat").read_bytes()
