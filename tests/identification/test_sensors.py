"""Fits from sensors alone, against the true plant's frequency response."""

import control
import numpy as np
import pytest
from lags import ONE, beside, lag, log, noisy, respond, steps
from rigs import RIGS
from tuning import declared

import cascadekit as ck
from cascadekit.errors import DataError
from cascadekit.identification.identify import fit_of

TRUTH = lag(0.9, delay=5) * lag(0.6)
U = steps(600)
Y = respond(TRUTH, U)
BAND = np.geomspace(0.01, 0.4, 8)


def error(found, truth, angles=BAND):
    """Return the largest relative error of the realised plant's response."""
    fitted, true = (system(np.exp(1j * angles), squeeze=False) for system in (found.system, truth))
    return (np.linalg.norm(fitted - true, axis=1) / np.linalg.norm(true, axis=1)).max()


def with_wild_readings():
    readings = noisy(Y)
    readings[0, 20::37] += 8
    readings[0, 0], readings[0, 300:304] = 50, -9
    return log(U, readings)


def in_records(lengths, shift=0.0):
    """Return records that each start in mid-motion, and whose sensor is `shift` higher in each."""
    inputs = [steps(length + 30, seed=seed) for seed, length in enumerate(lengths)]
    readings = [noisy(respond(TRUTH, u), seed=seed) + shift * seed for seed, u in enumerate(inputs)]
    return log([u[:, 30:] for u in inputs], [y[:, 30:] for y in readings])


@pytest.mark.parametrize(
    ("make", "tolerance"),
    [
        pytest.param(lambda: log(U, Y), 1e-6, id="exact"),
        pytest.param(lambda: log(U + 50, noisy(Y) + 1e4), 0.03, id="offset"),
        pytest.param(lambda: log(U, noisy(Y) + 0.004 * np.arange(600)), 0.03, id="ramp"),
        pytest.param(lambda: log(U, noisy(Y) + np.cumsum(noisy(0 * Y, seed=2))), 0.15, id="random walk"),
        pytest.param(with_wild_readings, 0.06, id="spikes and a dropout"),
        pytest.param(lambda: log(U, np.round(Y * 5) / 5), 0.15, id="coarse"),
        pytest.param(lambda: in_records([200, 330, 150, 9]), 0.03, id="records"),
        pytest.param(lambda: in_records([250] * 3, shift=0.5), 0.03, id="records with offsets"),
    ],
)
def test_the_response_is_found_whatever_ails_the_log(make, tolerance):
    assert error(fit_of(ONE, make()), TRUTH) < tolerance


def test_the_figures_are_those_of_the_plant_in_any_units():
    (fit,) = fit_of(ONE, log(U * 1e6, noisy(Y) * 1e-6)).sensor_fits
    assert (fit.order, fit.delay) == (2, 6)
    assert fit.steady_gain == pytest.approx([1e-12], rel=0.02, abs=0)
    assert fit.noise == pytest.approx(1e-8, rel=0.15, abs=0)
    assert fit.held_out_fit > 0.9


def test_a_quick_overshoot_is_not_taken_for_spikes():
    truth, inputs = control.ss(control.tf([1, -0.8], [1, -0.1, 0], 1)), steps(600, hold=20)
    found = fit_of(ONE, log(inputs, noisy(respond(truth, inputs))))
    assert error(found, truth, np.geomspace(0.01, 3, 8)) < 0.03
    assert found.notes == ()


def test_inputs_in_lockstep_are_refused():
    plant = ck.Interconnection.series(ONE.subsystems, inputs=2)
    with pytest.raises(DataError, match="lockstep"):
        ck.identify(plant, log(np.vstack([U, 1 - 2 * U]), noisy(Y)))


def test_a_sensor_that_holds_its_reading_is_fitted_on_averages():
    truth, inputs = lag(0.995), steps(8000, hold=400)
    found = fit_of(ONE, log(inputs, np.repeat(noisy(respond(truth, inputs))[:, ::16], 16, axis=1)))
    # Holding for 16 samples delays the reading by 8 on average.
    assert error(found, truth * lag(0, delay=7), np.geomspace(1e-4, 0.02, 6)) < 0.05
    assert "averages of" in found.notes[-1]


def test_a_long_dead_time_is_found():
    inputs = steps(1500, hold=30)
    (fit,) = fit_of(ONE, log(inputs, noisy(respond(lag(0.95, delay=120), inputs)))).sensor_fits
    assert (fit.order, fit.delay) == (1, 120)


def test_an_order_and_a_delay_in_seconds_are_kept():
    plant = ck.Interconnection.series([ck.Subsystem("s", outputs=["y"], order=3, delay=0.5)])
    found = fit_of(plant, ck.DataSet(U, outputs={"s": noisy(Y)}, dt=0.1))
    assert (found.sensor_fits[0].order, found.sensor_fits[0].delay) == (3, 5)
    assert error(found, TRUTH) < 0.03


def test_an_oversampled_log_gives_a_small_model_at_its_own_rate():
    truth, inputs = lag(0.999, delay=20) * lag(0.99), steps(20_000, hold=1000)
    found = fit_of(ONE, log(inputs, noisy(respond(truth, inputs))))
    assert len(found.nominal.plant.states) < 8
    assert error(found, truth, np.geomspace(1e-4, 5e-3, 6)) < 0.05
    assert "averages of" in found.notes[0]


@pytest.mark.parametrize(("name", "band"), [("levitator", BAND), ("ball_and_beam", BAND[1:])])
def test_a_closed_loop_log_of_an_unstable_plant_is_not_biased(name, band):
    rig = RIGS[name](0)
    found = fit_of(*declared(rig, *rig.log(0)))
    assert error(found, control.ss(*rig.linear, 0, True), band) < 0.08


def test_noise_in_an_upstream_sensor_does_not_bias_the_next_stage():
    truth = beside(lag(0.5), lag(0.9) * lag(0.5))
    inputs = steps(2000, hold=3)
    upper, lower = respond(truth, inputs)
    plant = ck.Interconnection.series([ck.Subsystem("a", outputs=["p"]), ck.Subsystem("b", outputs=["q"])])
    # Least squares on these readings would find half the second stage's gain.
    data = ck.DataSet(inputs, outputs={"a": noisy(upper, upper.std()), "b": noisy(lower, 0.003, seed=2)}, dt=1.0)
    assert error(fit_of(plant, data), truth) < 0.12


def test_a_precise_sensor_behind_a_noisy_one_does_not_copy_its_integrator():
    tank = control.ss(1, 0.02, 1, 0, 1)
    truth, inputs = beside(tank, lag(0.8) * tank), steps(1500, hold=12)
    upper, lower = respond(truth, inputs)
    parts = [ck.Subsystem("a", outputs=["p"]), ck.Subsystem("b", outputs=["q"])]
    data = ck.DataSet(inputs, outputs={"a": noisy(upper, 0.1), "b": noisy(lower, 0.002, seed=2)}, dt=1.0)
    found = fit_of(ck.Interconnection.series(parts, sampled=True), data)
    assert (np.abs(found.system.poles()) > 0.98).sum() == 1
    assert error(found, truth) < 0.15


def test_a_graph_with_an_input_further_down():
    inputs = steps(900, hold=10, inputs=2)
    first = respond(lag(0.8, delay=1), inputs[0])
    second = respond(lag(0.9, delay=4), first) - respond(lag(0.9, delay=12), inputs[1])
    parts = [ck.Subsystem(name, outputs=[name.upper()]) for name in "ab"]
    plant = ck.Interconnection(parts, [(["u"], "a"), ("a", "b"), (["v"], "b")], ["u", "v"], sampled=True)
    found = fit_of(plant, ck.DataSet(inputs, outputs={"a": noisy(first), "b": noisy(second, seed=2)}))
    z = np.exp(1j * BAND)
    truth = [[lag(0.8, 1)(z), 0 * z], [lag(0.8, 1)(z) * lag(0.9, 4)(z), -lag(0.9, 12)(z)]]
    assert np.abs(found.system(z) - truth).max() < 0.02


def test_the_plants_that_fit_cover_the_truth_and_close_in_with_more_data():
    covered, widths = [], {}
    for samples, seed in [(3000, 0), *((800, seed) for seed in range(10))]:
        inputs = steps(samples, seed=seed)
        fit = fit_of(ONE, log(inputs, noisy(respond(TRUTH, inputs), 0.05, seed + 50)))
        others = fit.plants(100).response(BAND).gain[..., 0, 0]
        fitted = others.mean(axis=0, keepdims=True)
        widths[samples] = np.quantile(np.abs(others - fitted), 0.9, axis=0)
        covered += list(np.abs(TRUTH(np.exp(1j * BAND)) - fitted[0]) < widths[samples])
    assert 0.7 < np.mean(covered) < 1
    assert (widths[3000] < widths[800]).all()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (log(0 * U + 1, noisy(Y)), "input .* never moves"),
        (log(U, 0 * Y), "sensor 'y' never moves"),
        (log(U[:, :15], Y[:, :15]), "Too few samples"),
        (None, "Give a DataSet"),
    ],
)
def test_a_log_that_cannot_be_fitted_says_why(data, message):
    with pytest.raises(DataError, match=message):
        ck.identify(ONE, data)
