"""A user's own controller, against its margins on the true plant."""

import control
import numpy as np
import pytest
from codes import codes, warns
from rigs import RIGS
from tuning import declared
from yardsticks import judge_pids

import cascadekit as ck
from cascadekit.errors import ArgumentError, ModelError

RIG, s = RIGS["tanks"](1), control.tf("s")
GAINS = [(0.3, np.inf, 0, 0, 1), (1.0, 30, 2, 1, 0.8)]
LOOPS = [ck.PID(name, *gains) for name, gains in zip(RIG.sensors, GAINS, strict=True)]


@pytest.fixture(scope="module")
def fit():
    plant, log = declared(RIG, *RIG.log(1))
    return ck.identify(plant.physical, log)


def assessed(fit, controller, **options):
    return ck.assess(fit.plant, fit, controller, **options)


def test_pids_get_their_true_peak_and_a_certificate(fit):
    mine = assessed(fit, LOOPS, limits={"u1": RIG.limits, "h1": (2, 20)})
    assert mine.margins.sensitivity_peak == pytest.approx(judge_pids(RIG, GAINS)[1], rel=0.05)
    assert (mine.loops, mine.inner_limits) == (tuple(LOOPS), {"h1": (2, 20)})
    assert ck.certify(mine, fit, confidence=0.99)


def test_a_system_is_read_by_the_names_of_its_inputs(fit):
    mine = assessed(fit, LOOPS)
    shuffled = assessed(fit, mine.controller[:, [2, 0, 1]])
    assert shuffled.margins.sensitivity_peak == pytest.approx(mine.margins.sensitivity_peak)
    assert shuffled.margins.overshoot == pytest.approx(mine.margins.overshoot)


def test_a_system_with_a_dead_time_takes_limits(fit):
    delayed = control.tf([0.21, -0.2], [1, -1, 0, 0], RIG.dt)
    stepper = assessed(fit, delayed, limits=(0, 8)).stepper()
    assert max(stepper.step(RIG.y0, [100.0])[0] for _ in range(20)) == 8


def test_a_plain_system_acts_on_the_error_and_is_sampled(fit):
    pi = 0.2 + 0.005 / s
    mine, true = assessed(fit, pi), control.ss(*RIG.linear, 0, RIG.dt)[1, 0]
    sensitivity = control.feedback(1, true * control.ss(pi.sample(RIG.dt, "bilinear")))
    assert mine.margins.sensitivity_peak == pytest.approx(ck.hinf_norm(sensitivity), rel=0.05)
    assert "controller-read" in codes(mine, "note")


def test_an_unstable_loop_is_a_result_with_a_warning(fit):
    with warns("unstable", match="opposite sign"):
        mine = assessed(fit, [ck.PID("h2", kp=-0.2, ti=40)])
    assert mine.margins.sensitivity_peak == np.inf
    assert not ck.certify(mine, fit, confidence=0.99)


def test_a_peak_at_a_set_point_is_warned_of(fit):
    with warns("high-peak", match="at the set-point of 'h1'"):
        assessed(fit, [ck.PID("h1", 0.2, 20), ck.PID("h2", 1.5, 20)])


def test_a_loop_that_fails_at_one_level_is_not_blamed_on_the_log(fit):
    with warns("fragile", match="plant changes within the log"):
        assessed(fit, [ck.PID("h1", 0.2, 20), ck.PID("h2", 2, 15)])


def test_an_inner_loop_that_is_unstable_by_itself_is_warned_of():
    plant = ck.Interconnection.from_matrices([[1.02, 0], [0.5, 0.5]], [[0.1], [0]], {"inner": 1, "outer": 1})
    inner, outer = plant.sensors
    with warns("unstable", match="by itself"):
        assert ck.assess(plant, None, [ck.PID(inner, 0.1), ck.PID(outer, 10)], peak=20).loop().stable


@pytest.mark.parametrize(
    ("controller", "error", "remedy"),
    [
        (LOOPS[::-1], ArgumentError, "inner first"),
        ([ck.PID("h3", 1)], ArgumentError, "no sensor"),
        ("pid", ArgumentError, "list of PID"),
        (1 + s, ModelError, "filter"),
        (control.tf(1, [1, -1], 0.3), ModelError, "sample times"),
        (control.ss([], [], [], [[1, 1]]), ModelError, "'h2_ref'"),
        (control.ss([], [], [], [[1], [1]]), ModelError, "outputs="),
    ],
)
def test_a_controller_that_does_not_suit_is_explained(fit, controller, error, remedy):
    with pytest.raises(error, match=remedy):
        assessed(fit, controller)
