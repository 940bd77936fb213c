"""Sensors that are declared as the whole state, and are not: no design fails on the true plant in silence."""

import warnings

import control
import numpy as np
import pytest
import whole_state
from chain import chain
from codes import codes, warns
from rigs import HELD_BACK, RIGS

import cascadekit as ck
from cascadekit.errors import FragileWarning, SolveError
from cascadekit.identification.states import richer


def record(system, dt, levels, noise, law=None, delay=0):
    """Return a log of a continuous plant, and its sampled A, B and C. `law` maps the state to a feedback."""
    sampled = control.c2d(control.ss(system), dt)
    if delay:
        sampled = sampled * control.ss(control.tf(1, [1] + [0] * delay, dt))
    a, b, c = sampled.A, sampled.B, sampled.C
    rng, state, inputs, sensors = np.random.default_rng(0), np.zeros(len(a)), [], []
    for level in levels:
        sensors.append(c @ state + noise * rng.standard_normal(len(c)))
        inputs.append(level + (law(state, sensors) if law else 0))
        state = a @ state + b @ inputs[-1]
    return np.transpose(inputs), np.transpose(sensors), (a, b, c)


def steps(count, hold, size, width=1):
    return size * np.repeat(np.random.default_rng(1).uniform(-1, 1, (count // hold, width)), hold, axis=0)


def designed(log, dt, stages, track=(), decay=None):
    """Return the design for sensors declared as states, and its pole radius on the true plant."""
    inputs, sensors, (a, b, c) = log
    rows = iter(sensors)
    data = ck.DataSet(inputs, {names[0]: np.array([next(rows) for _ in names]) for names in stages}, dt, offset=True)
    parts = [ck.Subsystem(names[0], names) for names in stages] + ([ck.InternalModel("track", track)] if track else [])
    design = ck.Forwarding(decay=decay).synthesise(ck.Interconnection.series(parts, len(inputs), sampled=True), data)
    law, count = design.law, len(c)
    loop = np.block([[a + b @ law.D[:, :count] @ c, b @ law.C], [law.B[:, :count] @ c, law.A]])
    return design, np.abs(np.linalg.eigvals(loop)).max()


@pytest.fixture(scope="module")
def heater():
    return record(control.tf(0.6, [2400, 140, 1]), 1.0, steps(600, 50, 30), 0.02, delay=3)


def test_a_sensor_lag_and_a_dead_time_are_named_where_they_make_the_gain_fail(heater):
    with warns("fails-on-richer-fit", FragileWarning, match="a state that the log lacks.*dead time.*`tune`"):
        design, radius = designed(heater, 1.0, [["temp"]], ["temp"], decay=0.9)
    assert radius > 1
    assert float(design.warnings[0].split("modulus ")[1].split(". ")[0]) == pytest.approx(radius, abs=0.02)


def test_they_are_only_a_note_where_the_gain_holds(heater):
    design, radius = designed(heater, 1.0, [["temp"]], ["temp"], decay=0.997)
    assert radius < 1
    assert not design.warnings
    assert "extra-states" in codes(design, "note")


def test_a_position_without_its_speed():
    log = record(control.tf(0.4, [1, 2, 0]), 0.002, steps(4000, 200, 1), 1e-5, lambda _, y: -20 * y[-1])
    with pytest.warns(ck.CascadeWarning) as caught:
        _, radius = designed(log, 0.002, [["pos"]], ["pos"], decay=0.98)
    assert radius > 1
    assert caught[0].message.code == "fails-on-richer-fit"


@pytest.mark.parametrize("track", [[], ["gap"]])
def test_a_levitator_is_never_left_to_fall_in_silence(track):
    system = control.ss([[-600, 0, 0], [0, 0, 1], [-200, 2000, 0]], [[3000], [0], [0]], np.eye(2, 3), 0)
    gain = control.dlqr(control.c2d(system, 0.003), np.diag([0, 100, 0]), 1)[0]
    log = record(system, 0.003, steps(1500, 3, 0.5), np.array([0.05, 0.002]), lambda x, _: -gain @ x)
    with pytest.warns(ck.CascadeWarning) as caught:
        _, radius = designed(log, 0.003, [["current"], ["gap"]], track)
    assert radius > 1
    assert caught[0].message.code == "fails-on-richer-fit"


def test_an_oversampled_spiky_log_is_not_said_to_show_a_zero():
    a = np.array([[-1, 0, 0, 0], [0, -1, 0, 0], [1, 0, -1.4, 0], [0, 1, 0, -1.4]]) / 10
    system = control.ss(a, [[0, 0.1], [0.13, 0], [0.14, 0], [0, 0.05]], np.eye(4), 0)
    inputs, sensors, model = record(system, 0.01, steps(3000, 500, 1, 2), 0.01)
    rng = np.random.default_rng(2)
    sensors[2:] += (rng.random((2, 3000)) < 0.01) * rng.normal(0, 1, (2, 3000)) + np.linspace(0, 0.1, 3000)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ck.CascadeWarning)
        try:
            design, _ = designed((inputs, sensors, model), 0.01, [["h3", "h4"], ["h1", "h2"]], ["h1", "h2"])
            said = " ".join(design.warnings + design.notes)
        except SolveError as refusal:
            said = str(refusal)
    assert "zero" not in said
    assert "`tune`" in said


@pytest.mark.parametrize("name", ["tanks_one_sensor", "cruise"])
def test_on_a_rig_no_unstable_design_is_missed_and_no_stable_one_warned_of(name):
    kinds = whole_state.outcomes((RIGS | HELD_BACK)[name](2), 2, 0.25, (None, 0.9))
    assert "unstable, warned" in kinds
    assert not {"unstable, missed", "stable, warned"} & set(kinds)


@pytest.mark.parametrize(("samples", "noise"), [(2000, 0), (40, 0.05), (1000, 0.05)])
def test_a_log_of_the_whole_state_gets_no_second_fit(samples, noise, monkeypatch):
    monkeypatch.delattr(richer, "SensorsFit")
    plant, model = chain([([[0.9]], [[1.0]]), ([[1.02]], [[0.3]])])
    log = model.simulate(samples, feedback=[[-0.6, -0.4]], measurement_noise=noise, process_noise=noise, seed=0)
    design = ck.Forwarding().synthesise(plant, log)
    assert ck.verify(design, model).stable
    assert not any("`tune`" in text for text in design.notes + design.warnings)


@pytest.mark.parametrize(
    ("name", "inputs", "sensors", "timing", "decay"),
    [
        ("cascaded_tanks.csv", ["uEst"], ["yEst"], {"dt": 4}, 0.9),
        ("tclab_two_heaters.txt", ["Heater 1", "Heater 2"], ["Temperature 1", "Temperature 2"], {"time": "Time"}, 0.9),
    ],
)
def test_real_logs_on_which_a_fast_loop_fails(logs, name, inputs, sensors, timing, decay):
    data = ck.DataSet.from_file(logs / name, inputs, {"rig": sensors}, **timing)
    plant = ck.Interconnection.series([ck.Subsystem("rig", sensors), ck.InternalModel("track", sensors)], inputs)
    with pytest.warns(ck.CascadeWarning) as caught:
        ck.Forwarding(decay=decay).synthesise(plant, data)
    assert "fails-on-richer-fit" in {warning.message.code for warning in caught if warning.category is FragileWarning}


def test_a_coupling_is_a_warning_where_it_is_real_and_a_note_where_a_lag_poses_as_one():
    assert whole_state.outcomes(RIGS["tanks"](1), 1, 0.25, (None,))[0] == "stable, silent"
    two_way = control.ss([[-0.3, 0.2], [0.2, -0.3]], [[0.2], [0]], np.eye(2), 0)
    with warns("wrong-structure", match="'near' also depends on 'far'"):
        designed(record(two_way, 1.0, steps(600, 10, 1), 0.01), 1.0, [["near"], ["far"]])
