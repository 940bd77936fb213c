"""`verify` on python-control systems, and on models with states that the design does not know of."""

import math
from dataclasses import replace

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from observers import lqg, tanks

import cascadekit as ck

A, B = np.array([[-0.05, 0.0], [0.1, -0.1]]), np.array([[0.1, 0.0], [0.0, 0.05]])
NAMES = {"inputs": ["pump", "valve"], "outputs": ["h1", "h2"]}
SAMPLED = control.c2d(control.ss(A, B, np.eye(2), 0, **NAMES), 0.5)
MODEL = ck.Interconnection.from_matrices(
    SAMPLED.A, SAMPLED.B, {"a": ["h1"], "b": ["h2"]}, inputs=NAMES["inputs"], dt=0.5
)
TURN = np.array([[1.0, 2.0], [-1.0, 3.0]])
SYSTEMS = {
    "discrete": SAMPLED,
    "any sample time": control.ss(SAMPLED, dt=True),
    "continuous, unnamed": control.ss(A, B, np.eye(2), 0),
    "other coordinates": control.similarity_transform(control.ss(A, B, np.eye(2), 0), TURN),
    "transfer function": control.tf(
        [[[0.1], [0]], [[0.01], [0.05]]], [[[1, 0.05], [1]], [[1, 0.15, 0.005], [1, 0.1]]], **NAMES
    ),
    "shuffled, with extras": control.ss(
        A,
        np.c_[B[:, ::-1], [1, 1]],
        [[0, 1], [5, 5], [1, 0]],
        [[0, 0, 1], [1, 1, 1], [0, 0, 0]],
        inputs=["valve", "pump", "rain"],
        outputs=["h2", "total", "h1"],
    ),
    "named states": control.ss(A[::-1, ::-1], B[::-1], [[1, 1]], 0, states=["h2", "h1"]),
}


@pytest.fixture(scope="module")
def design():
    return ck.Forwarding(decay=0.8).synthesise(ck.Interconnection.series([MODEL, ck.InternalModel("track", ["h2"])]))


@pytest.mark.parametrize("name", SYSTEMS)
def test_every_form_of_one_plant_gives_the_same_loop(design, name):
    result = ck.verify(design, SYSTEMS[name])
    assert result.meets_decay
    assert_allclose(result.closed_loop(np.exp(0.3j)), design.closed_loop()(np.exp(0.3j)), atol=1e-9)
    assert result.closed_loop.dt == design.closed_loop(SYSTEMS[name]).dt == 0.5
    assert result.margins.gain_margin == pytest.approx(design.margins.gain_margin)
    assert (result.small_gain is None) == (name in ("other coordinates", "transfer function"))
    assert "phase margin" in str(result)


@pytest.mark.parametrize(
    ("system", "message"),
    [
        (control.ss(A, B, np.eye(2), [[0, 0], [0, 1]]), "feedthrough from an input to 'h2'"),
        (control.ss(A, B, np.eye(2), 0, inputs=["pump", "fan"]), "inputs 'pump', 'valve'"),
        (control.ss(A, B, np.eye(2), 0, outputs=["h1", "level"]), "reads 'h2'"),
        (control.ss(A, B, np.eye(3, 2), 0), "reads 'h1', 'h2'"),
        (control.ss(SAMPLED, dt=0.4), "sample times disagree"),
        (control.ss(A, B, np.eye(2), 0, dt=None), "continuous or discrete"),
        (control.ss(-1e6 * A, B, np.eye(2), 0), "not finite"),
        (control.tf([1, 0, 0], [1, 1]), "proper"),
        (A, "is a ndarray"),
        (None, "is None"),
    ],
)
def test_a_system_that_does_not_match_is_refused(design, system, message):
    with pytest.raises(ck.CascadeError, match=message):
        ck.verify(design, system)


def test_a_continuous_system_needs_a_sample_time():
    with pytest.raises(ck.CascadeError, match="no sample time"):
        ck.verify(lqg(tanks(dt=None)), control.ss(A, B[:, :1], np.eye(2), 0))


@pytest.mark.parametrize(("delay", "stable"), [(1, True), (12, False)])
def test_a_whole_state_design_is_tried_on_a_model_with_hidden_states(delay, stable):
    simple = ck.Interconnection.from_matrices(
        [[0.9, 0], [0.1, 0.93]], [[0.25], [0]], {"a": ["h1"], "b": ["h2"]}, dt=2.0
    )
    design, true = ck.Forwarding(decay=0.85).synthesise(simple), tanks(delay)
    result, plant = ck.verify(design, true), true.to_statespace()[["h1", "h2"], :]
    assert result.stable == stable
    assert result.radius == pytest.approx(np.abs(control.feedback(plant, design.controller, 1).poles()).max())
    assert (result.small_gain, result.closed_loop.output_labels) == (None, ["h1", "h2", "u[0]"])
    assert math.isfinite(result.margins.sensitivity_peak) == stable


def test_an_observer_design_is_lost_at_its_gain_margin_behind_a_long_delay():
    design = lqg(tanks(70), ["h2"])
    assert ck.verify(design, tanks(70, gain=0.999 * design.margins.gain_margin)).stable
    assert not ck.verify(design, tanks(70, gain=1.001 * design.margins.gain_margin)).stable


def test_the_norms_of_a_large_loop_are_python_controls():
    result = ck.verify(lqg(tanks(35), ["h2"]), tanks(37))
    loop = result.closed_loop
    assert result.disturbance_gain == pytest.approx(control.linfnorm(loop[:2, 1])[0], rel=1e-6)
    assert result.sensitivity_peak == pytest.approx(control.linfnorm(1 + loop[2, 1])[0], rel=1e-6)


def test_a_set_point_that_is_missed_never_settles():
    design = lqg(tanks(), ["h2"], effort=100.0)
    blind = replace(design, observer=replace(design.observer, load_feedback=np.zeros((1, 1))))
    result = ck.verify(blind, tanks(gain=0.7))
    assert (result.stable, result.margins.settling_time) == (True, math.inf)
    assert "never" in str(result)
