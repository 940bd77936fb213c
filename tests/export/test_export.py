"""The C and MAT files run the same controller as Python."""

import json
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from scipy.io import loadmat

import cascadekit as ck
from cascadekit.design.parts import OperatingPoint
from cascadekit.export import to_c, to_mat

A = np.array([[0.9, 0.0, 0.0], [0.1, 0.8, 0.0], [0.0, 0.2, 0.85]])
B = np.array([[0.2, 0.0], [0.0, 0.1], [0.0, 0.0]])
REST = OperatingPoint(np.array([3.0, 1 / 3, -2.0]), np.array([0.7, -0.1]))
LIMITS = {"u": (0.0, 1.0), "v": (-np.inf, 0.4)}
AWKWARD = ["a*/ b /* c??/", 'say "\\"\n#error\\', "température ${name} 水"]
STRICT = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror", "-O2"]

# Reads a row of signals for each step, and prints the status and the inputs.
DRIVER = """
#include <stdio.h>
#include "law.c"
int main(void)
{
    double row[LAW_MEASURED + LAW_REFERENCES], input[LAW_INPUTS];
    law_state state;
    law_reset(&state);
    for (;;) {
        for (int i = 0; i < LAW_MEASURED + LAW_REFERENCES; ++i)
            if (scanf("%lf", row + i) != 1)
                return 0;
        printf("%d", law_step(&state, row, REFERENCE, input));
        for (int i = 0; i < LAW_INPUTS; ++i)
            printf(" %.17g", input[i]);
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
    def run(design, rows, reference="row + LAW_MEASURED", extra=()):
        to_c(design, tmp_path / "law.c", name="law")
        (tmp_path / "main.c").write_text(DRIVER.replace("REFERENCE,", f"{reference},"))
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
    block = re.search(r"controller_D\[2\]\[5\] = (.*?);", (tmp_path / "law.c").read_text(), re.DOTALL)[1]
    assert [float.fromhex(word) for word in re.findall(r"-?0x\S+", block)] == design.controller.D.ravel().tolist()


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


@pytest.mark.parametrize("export", [to_c, to_mat])
def test_exports_name_what_is_wrong(tmp_path, export):
    with pytest.raises(ck.CascadeError, match="Give the Design"):
        export(np.eye(2), tmp_path / "law")
    with pytest.raises(ck.CascadeError, match="folder exists"):
        export(make_design(False), tmp_path / "missing" / "law")


@pytest.mark.parametrize("track", [True, False])
def test_the_mat_file_runs_as_documented(tmp_path, track):
    design = make_design(track)
    to_mat(design, tmp_path / "law.mat")
    m = loadmat(tmp_path / "law.mat")
    eta = np.zeros((len(m["A"]), 1))
    for row, expected in zip(*trajectory(design), strict=True):
        v = row[:, None] - np.vstack([m["state0"], m["reference0"]])
        wanted = m["input0"] + m["C"] @ eta + m["D"] @ v
        u = np.minimum(np.maximum(wanted, m["input_min"]), m["input_max"])
        eta = m["A"] @ eta + m["B"] @ v + m["antiwindup"] @ (u - wanted)
        np.testing.assert_allclose(u[:, 0], expected, atol=1e-11)
    assert m["Ts"] == 0.1
    assert (m["gain"] == design.gain).all()


def test_the_mat_file_holds_names_in_cells(tmp_path):
    to_mat(replace(make_design(states=AWKWARD, dt=None), warnings=("Doubtful.",)), tmp_path / "law.mat")
    m = loadmat(tmp_path / "law.mat")
    texts = {key: [cell.item() for cell in m[key][:, 0]] for key in ("state_names", "reference_names", "warnings")}
    references = [f"{AWKWARD[2]}_ref", f"{AWKWARD[0]}_ref"]
    assert texts == {"state_names": AWKWARD, "reference_names": references, "warnings": ["Doubtful."]}
    assert m["Ts"] == -1
