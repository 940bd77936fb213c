"""One law on many plants, against python-control and against each loop's own poles."""

from dataclasses import replace

import control
import numpy as np
import pytest

from cascadekit.design.law import ControlLaw
from cascadekit.design.loop import Loop
from cascadekit.design.loop_response import frequency_grid
from cascadekit.model.plants import StateSpacePlants

GAINS = np.array([1.0, 0.25, 2.0, 4.0, 12.0, 30.0, -1.0])
ANGLES = frequency_grid(np.array([0.9]), delay=8, fineness=2)


def lags(delay, gains=GAINS):
    a = np.eye(delay + 1, k=1)
    a[0, 0] = 0.9
    return StateSpacePlants(
        np.array([a] * len(gains)), 0.1 * gains[:, None, None] * np.eye(delay + 1)[:, -1:], np.eye(1, delay + 1)
    )


def pi(kp=1.0, ki=0.1, limit=np.inf):
    matrices = map(np.array, ([[1.0]], [[-ki, ki]], [[1.0]], [[-kp, kp]], [[0.1]], [5.0], [2.0], [-limit], [limit]))
    return ControlLaw(("y",), ("y_ref",), ("u",), ("sum",), (0,), *matrices, None)


def loop_gains(plants, kp=1.0, ki=0.1):
    controller = kp + control.tf(ki, [1, -1], True)
    return [controller * control.ss(a, b, plants.C, 0, True) for a, b in zip(plants.A, plants.B, strict=True)]


@pytest.mark.parametrize("kp", [1.0, 8.0])
def test_poles_and_responses_on_many_plants_agree_with_python_control(kp):
    nominal, others = lags(2, GAINS[:1]), lags(4)
    systems = [control.feedback(1, gain) for gain in loop_gains(nominal, kp) + loop_gains(others, kp)]
    radii = np.array([abs(system.poles()).max() for system in systems])
    sizes = np.array([abs(system(np.exp(1j * ANGLES))) for system in systems])
    loop = Loop(pi(kp), nominal)
    found = loop.response(others, ANGLES)
    assert loop.stable == (kp == 1)
    assert 0 < found.unstable < len(radii)
    assert loop.around(others).radii() == pytest.approx(radii[1:])
    assert found.stable.tolist() == (radii < 1).tolist()
    assert found.sensitivity == pytest.approx(sizes, rel=1e-5)
    assert loop.around(others).sensitivity(ANGLES) == pytest.approx(sizes[1:], rel=1e-4)


def test_the_noise_in_an_input_is_the_h2_norm_in_its_unit():
    plant = lags(2, GAINS[:1])
    system = control.feedback(1 + control.tf(0.1, [1, -1], True), control.ss(plant.A[0], plant.B[0], plant.C, 0, True))
    found = Loop(replace(pi(), input_unit=np.array([4.0])), plant).response(lags(3), ANGLES, noise=0.2)
    assert found.noise == pytest.approx(0.2 * control.norm(system, 2) / 4, rel=0.01)


def test_the_simulation_is_the_linear_response_until_it_clips():
    loop, sources = Loop(pi(), lags(2)), np.outer([1, 0], np.ones(80))
    linear = loop.linear_response(sources)
    assert linear[0] == pytest.approx(
        control.step_response(control.feedback(loop_gains(lags(2))[0]), np.arange(80)).outputs
    )
    assert loop.simulate(sources) == pytest.approx(linear + np.array([[5], [2]]))
    clipped = replace(loop, law=pi(limit=2.5)).simulate(sources)
    assert clipped[1].max() == 2.5
    assert clipped[0, -1] == pytest.approx(5.5, abs=0.01)
