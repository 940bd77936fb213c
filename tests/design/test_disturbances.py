"""Measured disturbances in every form of a law, and the units of several inputs."""

from dataclasses import replace

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from observers import REST, fed, nested, rainy, tanks

import cascadekit as ck
from cascadekit.design.blocks import Feedforward

DESIGNS = {"observer": fed, "pid": lambda: nested(Feedforward("rain", "h1", -0.5, lead=20, lag=4))}


def shower(step, rain, count=200):
    """Return h2's error and the pump, on the true plant, for rain that is this much above its usual 2."""
    (a, b), x, found = rainy().matrices(), np.zeros(6), []
    for _ in range(count):
        found.append([x[-1], *step(REST.state + x[-2:], 7.5, 2 + rain)])
        x = a @ x + b @ [found[-1][1] - 6, rain]
    return np.array(found).T


@pytest.mark.parametrize("kind", DESIGNS)
def test_every_form_feeds_it_forward_alike(kind, tmp_path):
    design, times, step = DESIGNS[kind](), 2.0 * np.arange(200), np.outer([0, 0, 1], np.ones(200))
    design.save(tmp_path / "a.json")
    stepper, alone = ck.Design.load(tmp_path / "a.json").stepper(), design.stepper()
    stepper.step(REST.state), alone.step(REST.state)
    expected, feedback = shower(stepper.step, 1.0), shower(lambda y, r, _: alone.step(y, r), 1.0)
    assert abs(expected[0]).sum() < 0.6 * abs(feedback[0]).sum()
    assert design.controller.input_labels == ["h1", "h2", "h2_ref", "rain"]
    assert_allclose(design.loop().simulate(step)[1:] - [[7.5], [0]], expected, atol=1e-9)
    assert_allclose(design.loop().without_feedforward().simulate(step)[1:] - [[7.5], [0]], feedback, atol=1e-9)
    system = rainy().to_statespace()
    for model in None, rainy(), system[:, ::-1], control.ss(system.A, system.B, system.C, system.D, 2.0):
        found = control.forced_response(design.closed_loop(model), times, step).outputs
        assert_allclose(found[1:] + np.c_[[0, 6]], expected, atol=1e-9)
    assert design.absolute_controller.output(0, np.zeros(len(design.law.A)), [10, 7.5, 7.5, 3]) == expected[1, 0]
    assert ck.verify(design, tanks()).radius == pytest.approx(abs(design.poles[0]))


@pytest.mark.parametrize("kind", DESIGNS)
def test_a_takeover_in_the_rain_stays_at_rest(kind):
    (a, b), stepper = rainy().matrices(), DESIGNS[kind]().stepper()
    sensors = REST.state + np.linalg.solve(np.eye(6) - a, b @ [-1, 3])[-2:]
    stepper.reset(sensors, [5], {"rain": 5})
    assert_allclose([stepper.step(sensors, sensors[1], 5) for _ in range(30)], 5)


def test_a_failed_disturbance_keeps_its_last_value_and_is_reported_once():
    failing, sound = fed().stepper(), fed().stepper()
    with pytest.warns(ck.CascadeWarning, match="'rain'") as caught:
        steps = [(failing.step([10, 8], 7.5, rain)[0], failing.failed) for rain in (3, np.nan, np.inf, None, 1)]
    assert len(caught) == 1
    failed = (), ("rain",), ("rain",), (), ()
    assert steps == list(zip([sound.step([10, 8], 7.5, rain)[0] for rain in (3, 3, 3, 3, 1)], failed, strict=True))
    with pytest.raises(ck.errors.ArgumentError, match="declares none"):
        nested().stepper().step([10, 8], 7.5, 3.0)


def test_tune_prints_the_peak_that_it_kept_for_inputs_of_unlike_size():
    model = ck.Interconnection.from_matrices([[0.9]], [[100.0, 0.01]], {"s": ["y"]}, inputs=2)
    inputs = np.repeat(np.random.default_rng(0).normal(size=(2, 60)), 5, axis=1) * [[1e-3], [10]]
    level = model.simulate(inputs, measurement_noise=0.01, seed=0).records[0].states["s"]
    plant = ck.Interconnection.series([ck.Subsystem("s", outputs=["y"], order=1, delay=0)], 2)
    design = ck.tune(plant, ck.DataSet(inputs, outputs={"s": level}))
    assert 1 < design.margins.sensitivity_peak <= 1.01 * design.robustness.peak < 2.2


def test_the_peak_for_several_inputs_does_not_depend_on_their_units(tmp_path):
    def peaks(unit):
        b = np.array([[0.1, 0.05], [0.02, 0.2]]) / unit
        model = ck.Interconnection.from_matrices([[0.9, 0], [0.3, 0.8]], b, {"s": 2})
        gain = -np.array([[3.0, 1.0], [0.5, 2.0]]) * unit[:, None]
        replace(ck.StructuredLQR().synthesise(model), gain=gain, input_unit=unit).save(tmp_path / "a.json")
        design = ck.Design.load(tmp_path / "a.json")
        plotted = design.loop().sensitivity(np.linspace(0, np.pi, 200)).max()
        return design.margins.sensitivity_peak, ck.verify(design, model).sensitivity_peak, plotted

    assert_allclose([*peaks(np.array([1e3, 0.1])), *peaks(np.ones(2))], peaks(np.ones(2))[1], rtol=1e-3)
