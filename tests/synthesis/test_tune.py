"""`tune` and the visitors on plants that are known by their sensors. Each controller is judged on the true plant."""

import control
import numpy as np
import pytest
import real_logs
import tuning_scale
from codes import codes, refuses, warns
from lags import ONE, beside, lag, log, noisy, respond, steps
from rigs import RIGS
from tuning import declared

import cascadekit as ck
from cascadekit.errors import ArgumentError, DataError, DataWarning, FragileWarning, ModelError, SolveError

TRUTH = lag(0.9, delay=5) * lag(0.6)
U = steps(600)
DATA = log(U, noisy(respond(TRUTH, U)))
PAIR = beside(lag(0.7), lag(0.9, delay=3) * lag(0.5) * lag(0.7))
PAIR_DATA = ck.DataSet(U, outputs=dict(zip("ab", noisy(respond(PAIR, U)), strict=True)), dt=1.0)


def follow(design, truth, references, load=0.0):
    """Return the true plant's sensors under the stepper."""
    stepper, state, readings = design.stepper(), np.zeros(truth.nstates), []
    for reference in references:
        readings.append(truth.C @ state)
        state = truth.A @ state + truth.B @ (stepper.step(readings[-1], [reference]) + load)
    return np.array(readings).T


@pytest.mark.parametrize("name", ["tanks", "servo", "dead_time", "multirotor", "quadruple_tank", "two_masses"])
def test_a_rig_gets_a_usable_controller_within_its_bounds(name):
    rig = RIGS[name](0)
    design = ck.tune(*declared(rig, *rig.log(0)), limits=rig.limits, peak=rig.peak)
    feedback = design.controller[:, : len(rig.sensors)]
    radius, peak, noise = rig.margins(feedback.A, feedback.B, feedback.C, feedback.D)
    assert radius < 1
    assert 0.8 * rig.peak < peak < 1.1 * rig.peak
    assert noise < 0.035
    assert rig.run(design.stepper().step)[1] < 0.05


def test_the_flexible_transmission():
    assert tuning_scale.transmission("full", seed=0).sensitivity_peak < 2.5


def test_a_lower_peak_or_less_noise_is_kept_and_costs_speed():
    usual, cautious, quiet = (ck.tune(ONE, DATA, **bound) for bound in ({}, {"peak": 1.3}, {"noise": 1e-3}))
    errors = [np.abs(follow(design, TRUTH, np.zeros(400), load=0.1)).sum() for design in (usual, cautious, quiet)]
    assert errors[0] < min(errors[1:]) / 1.3
    assert ck.verify(cautious, TRUTH).sensitivity_peak == pytest.approx(1.3, abs=0.03)
    to_input = control.feedback(quiet.controller[:, 0], TRUTH, sign=1)
    assert 0.01 * control.norm(to_input, 2) < 1.2e-3 * np.ptp(U)


def test_a_poorer_log_gives_a_slower_controller_and_advice():
    inputs = control.forced_response(lag(0.9) ** 3, U=steps(600, hold=20)[0]).outputs
    with warns("beyond-band"):
        poor = ck.tune(ONE, log(inputs, noisy(respond(TRUTH, inputs), 0.03)), noise=1.0, peak=1.6)
    good = ck.tune(ONE, DATA, noise=1.0, peak=1.6)
    errors = [np.abs(follow(design, TRUTH, np.full(300, 0.2), load=0.1) - 0.2).sum() for design in (good, poor)]
    assert errors[1] > 1.1 * errors[0]
    assert ck.verify(poor, TRUTH).sensitivity_peak < 1.6 * 1.25
    assert codes(poor, "note") == ["few-moves", "held-back"]
    assert good.notes == ()


def test_a_peak_that_the_plant_forbids_gives_the_best_and_says_so():
    truth = lag(1.2, delay=3, gain=-1)
    plant = ck.Interconnection.series([ck.Subsystem.from_system(truth, name="s", outputs=["y"])])
    with warns("high-peak", FragileWarning, match="longer log would not help"):
        design = ck.tune(plant, limits=(-1, 1), noise=1.0)
    # No controller does better than the unstable pole to the power of the relative degree.
    assert 1.2**4 < ck.verify(design, truth).sensitivity_peak < 1.4 * 1.2**4


def test_a_sinusoid_is_tracked_too():
    plant = ck.Interconnection.series([ONE, ck.InternalModel("track", ["y"], [0.0, 0.05])])
    references = 0.3 + 0.2 * np.sin(0.05 * np.arange(2000))
    assert np.abs(follow(ck.tune(plant, DATA), TRUTH, references, load=0.1) - references)[0, -200:].max() < 1e-4


@pytest.mark.parametrize(
    "parts",
    [
        [ck.Subsystem("a", ["p"]), ck.Subsystem("b", outputs=["q"])],
        [ck.Subsystem("a", ["p"]), ck.Subsystem("b", ["q"])],
        [ck.Subsystem.from_system(lag(0.7), name="a", outputs=["p"]), ck.Subsystem("b", outputs=["q"])],
        [ck.Subsystem("a", outputs=["p"]), ck.Subsystem.from_system(lag(0.9, 3) * lag(0.5), name="b", outputs=["q"])],
    ],
    ids=["states first", "states that are not all", "known first", "known last"],
)
def test_kinds_of_stage_mix_and_the_set_point_is_met_on_a_changed_plant(parts):
    design = ck.tune(ck.Interconnection.series(parts, sampled=True), PAIR_DATA)
    assert ck.verify(design, PAIR).sensitivity_peak < 2.2
    changed = control.ss(PAIR.A, PAIR.B, PAIR.C * [[0.9], [1.15]], 0, 1)
    assert follow(design, changed, np.full(600, 0.4), load=0.2)[1, -1] == pytest.approx(0.4, abs=1e-6)


@pytest.mark.parametrize(
    "visitor",
    [
        ck.Forwarding(decay=0.93),
        ck.Forwarding(stage=ck.LMI(), decay=0.93),
        ck.StructuredLQR(decay=0.93, state_weight={"q": 10}),
        ck.RobustLQR(decay=0.93),
        ck.Monolithic(decay=0.93),
    ],
    ids=lambda visitor: visitor.label,
)
def test_every_visitor_designs_from_sensors(visitor, tmp_path):
    parts = [ck.Subsystem("a", outputs=["p"]), ck.Subsystem("b", outputs=["q"]), ck.InternalModel("track", ["q"])]
    visitor.synthesise(ck.Interconnection.series(parts, sampled=True), PAIR_DATA).save(tmp_path / "design.json")
    design = ck.Design.load(tmp_path / "design.json")
    assert design.controller.input_labels == ["p", "q", "q_ref"]
    assert ck.verify(design, PAIR).radius < 0.94
    assert follow(design, PAIR, np.ones(300), load=0.2)[1, -1] == pytest.approx(1, abs=1e-6)
    assert design.stepper().step(design.operating_point.state, [1.0]) > 0.3


def test_a_visitor_warns_of_a_high_sensitivity_peak():
    plant = ck.Interconnection.series([ONE, ck.InternalModel("track", ["y"])])
    with warns("high-peak", FragileWarning):
        design = ck.StructuredLQR(decay=0.62).synthesise(plant, DATA)
    assert ck.verify(design, TRUTH).sensitivity_peak > 3


@pytest.mark.parametrize("method", [ck.tune, ck.StructuredLQR().synthesise], ids=["tune", "visitor"])
def test_a_fit_gives_the_design_of_its_log_and_is_not_fitted_again(method, monkeypatch):
    fit, from_log = ck.identify(ONE, DATA), method(ONE, DATA)
    monkeypatch.delattr("cascadekit.identification.fit.fit_model")
    assert np.array_equal(method(ONE, fit).law.D, from_log.law.D)


@pytest.mark.parametrize("method", [ck.tune, ck.StructuredLQR().synthesise], ids=["tune", "visitor"])
def test_a_known_stage_that_its_log_contradicts_is_pointed_out_to_the_caller(method):
    parts = [ck.Subsystem.from_system(lag(0.7, gain=0.4), name="a", outputs=["p"]), ck.Subsystem("b", outputs=["q"])]
    with pytest.warns(DataWarning) as caught:
        design = method(ck.Interconnection.series(parts), PAIR_DATA)
    assert [(warning.filename, warning.message.code) for warning in caught] == [(__file__, "wrong-model")]
    assert [(found.code, found.stage) for found in design.findings if found.severity != "note"] == [
        ("wrong-model", "a")
    ]


def test_an_observer_starts_from_the_first_readings():
    rig = RIGS["servo"](0)
    design = ck.tune(*declared(rig, *rig.log(0)), limits=rig.limits)
    elsewhere = design.operating_point.state + 30
    assert abs(design.stepper().step(elsewhere, elsewhere)) < 0.2 * rig.limits[1]


def pure_feedback():
    rng, state, inputs, readings = np.random.default_rng(0), 0.0, [], []
    for _ in range(600):
        readings.append(state + 0.01 * rng.standard_normal())
        inputs.append(-0.8 * readings[-1])
        state = 1.05 * state + 0.3 * inputs[-1] + 0.05 * rng.standard_normal()
    return log(inputs, readings)


@pytest.mark.parametrize("data", [pure_feedback(), log(U, noisy(0 * U)), log(U, np.cumsum(noisy(0 * U)))])
def test_a_log_that_shows_no_effect_is_refused(data):
    with refuses("poor-excitation", DataError):
        ck.tune(ONE, data)


@pytest.mark.parametrize("seed", range(4))
def test_a_plant_with_no_steady_gain_is_refused_or_warned_of(seed):
    inputs = steps(400, seed=seed)
    with pytest.raises((SolveError, FragileWarning)) as caught:
        ck.tune(ONE, log(inputs, noisy(respond(TRUTH - TRUTH * lag(0.95), inputs), seed=seed + 9)))
    assert caught.value.code in {"unbounded-peak", "fragile", "no-steady-gain"}


def test_an_input_at_one_frequency_is_warned_of():
    inputs = np.sin(0.05 * np.arange(600))
    with pytest.warns(ck.CascadeWarning) as caught:
        ck.tune(ONE, log(inputs, noisy(respond(lag(0.9), inputs))))
    found = {warning.message.code: warning.category for warning in caught}
    assert found == {"narrow-excitation": DataWarning, "beyond-band": FragileWarning}


@pytest.mark.parametrize(
    ("options", "message"),
    [({"peak": 1}, "peak is 1"), ({"noise": 0}, "noise is 0"), ({"limits": (1, 0)}, "lower below upper")],
)
def test_bad_bounds(options, message):
    with pytest.raises(ArgumentError, match=message):
        ck.tune(ONE, DATA, **options)


def test_more_sensors_to_track_than_inputs():
    with pytest.raises(ModelError, match="cannot track"):
        ck.tune(ck.Interconnection.series([ck.Subsystem("s", outputs=["p", "q"])]), DATA)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cascadekit.errors.FragileWarning")
@pytest.mark.parametrize("name", ["EMPS", "quadruple tank"])
def test_half_a_real_log_gives_a_controller_for_the_physical_model(logs, name):
    plant, data = real_logs.read(logs, name)
    design = ck.tune(plant, data[: data.samples // 2])
    assert ck.verify(design, real_logs.physical_model(name, data[data.samples // 2 :])).sensitivity_peak < 2.5
