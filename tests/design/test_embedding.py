"""A design inside larger simulations: python-control's, and a plain loop."""

import runpy
from pathlib import Path

import control
import numpy as np
import pytest
from chain import paper_chain

import cascadekit as ck

A, B = np.array([[0.95, 0.0], [0.1, 0.9]]), np.array([[0.1], [0.0]])
NAMES = {
    "plain": (["h1", "h2", "pump"], ["h1", "h2", "pump"]),
    "indexed": (["y[1]", "y[0]", "u[0]"], ["y[1]", "y[0]", "u[0]"]),
    "dotted": (
        ["rig.Y[1].Data", "rig.Y[0].Data", "rig.Y[2].Data"],
        ["rig_Y[1]_Data", "rig_Y[0]_Data", "rig_Y[2]_Data"],
    ),
}


def tanks(names=("h1", "h2", "pump"), frequencies=(0.0,), dt=0.5):
    """Return a design for (A, B), and that model."""
    model = ck.Interconnection.from_matrices(A, B, {"upper": names[0], "lower": names[1]}, inputs=names[2], dt=dt)
    tracker = [ck.InternalModel("track", [names[1]], frequencies)] if frequencies else []
    return ck.Forwarding(decay=0.88).synthesise(ck.Interconnection.series([model, *tracker])), model


def by_hand(design, references, start):
    """Return the states and the input of the loop around (A, B), from the gain alone."""
    x, total, rows = np.array(start), 0.0, []
    for reference in references:
        u = design.gain @ np.r_[x, total][: design.gain.shape[1]]
        rows.append([*x, *u])
        x, total = A @ x + B @ u, total + x[1] - reference
    return np.array(rows).T


def stepped(design, a, b, references, limit=np.inf, constant=0.0, start=0.0):
    """Return the states and the controller's own states, with the stepper around a plant that saturates."""
    stepper, x, states, internal = design.stepper(), np.zeros(len(a)) + start, [], []
    for reference in references:
        states.append(x)
        internal.append(stepper.state)
        x = a @ x + b @ np.clip(stepper.step(x, reference), -limit, limit) + constant
    return np.array(states), np.array(internal)


@pytest.mark.parametrize("dt", [0.5, None])
@pytest.mark.parametrize("track", [True, False])
@pytest.mark.parametrize("style", NAMES)
def test_every_form_runs_the_same_loop(style, track, dt):
    names, labels = NAMES[style]
    design, model = tanks(names, (0.0,) if track else (), dt)
    references = [f"{labels[1]}_ref"] if track else []
    time, wanted = np.arange(30) * (dt or 1), np.ones((len(references), 30))
    expected, start = by_hand(design, np.ones(30), [1.0, -2.0]), [1.0, -2.0, 0.0][: 2 + track]

    for form in design.controller, design.absolute_controller:
        assert (form.input_labels, form.output_labels) == (labels[:2] + references, labels[2:])
        assert form.dt is True if dt is None else form.dt == dt
        loop = control.interconnect([model.to_statespace(), form], inputs=references or None, outputs=labels)
        response = control.input_output_response(loop, time, wanted if track else 0, start)
        np.testing.assert_allclose(response.outputs, expected, atol=1e-11)

    loop = design.closed_loop(model)
    assert (loop.input_labels, loop.output_labels) == ([*references, f"{labels[2]}_d"], labels)
    assert loop.dt is True if dt is None else loop.dt == dt
    response = control.forced_response(loop, time, np.vstack([wanted, np.zeros(30)]), start)
    np.testing.assert_allclose(response.outputs, expected, atol=1e-11)

    stepper = design.stepper()
    reference = {f"{names[1]}_ref": 1.0} if track else None
    inputs = [stepper.step({names[1]: x[1], names[0]: x[0]}, reference) for x in expected.T]
    np.testing.assert_allclose(np.ravel(inputs), expected[2], atol=1e-11)


def test_the_closed_loop_is_a_block_in_a_larger_model():
    design, _ = tanks()
    ramp = control.tf([0.1], [1, -0.9], 0.5, inputs="demand", outputs="h2_ref")
    whole = control.interconnect([ramp, design.closed_loop()], inputs=["demand", "pump_d"], outputs=NAMES["plain"][1])
    # Levels of 1 need a pump of 0.5, and a disturbance is cancelled.
    np.testing.assert_allclose(whole.dcgain(), [[1, 0], [1, 0], [0.5, -1]], atol=1e-9)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("method", [ck.Forwarding, ck.StructuredLQR])
def test_the_papers_chain_tracks_a_constant_and_a_sinusoid_under_a_disturbance(method, seed):
    plant, model = paper_chain(2)
    data = model.simulate(60, measurement_noise=1e-3, process_noise=1e-3, seed=seed)
    tracking = ck.Interconnection.series([plant, ck.InternalModel("track", ["s2[0]"], [0.0, 0.3])])
    design = method().synthesise(tracking, data)

    a, b = model.matrices()
    signals = {"inputs": [*model.inputs, "load"], "outputs": list(model.states)}
    true = control.ss(a, np.column_stack([b, np.linspace(-1, 1, 8)]), np.eye(8), 0, True, **signals)
    loop = control.interconnect([true, design.controller], inputs=["s2[0]_ref", "load"], outputs=["s2[0]"])
    time = np.arange(1000)
    reference = 2 + np.sin(0.3 * time + 1)
    response = control.forced_response(loop, time, [reference, np.full(1000, 0.5)])
    assert np.abs(np.ravel(response.outputs) - reference)[-100:].max() < 1e-6


def test_the_absolute_forms_hold_a_set_point_on_a_plant_with_an_offset():
    constant, rng = np.array([0.3, -0.2]), np.random.default_rng(0)
    u, x = 5 + rng.normal(size=(1, 80)), np.full((2, 81), 15.0)
    for k in range(80):
        x[:, k + 1] = A @ x[:, k] + B @ u[:, k] + constant
    data = ck.DataSet(
        u, {"upper": x[0] + rng.normal(0, 1e-4, 81), "lower": x[1] + rng.normal(0, 1e-4, 81)}, offset=True
    )
    stages = [ck.Subsystem("upper", "h1"), ck.Subsystem("lower", "h2"), ck.InternalModel("track", ["h2"])]
    design = ck.Forwarding(decay=0.9).synthesise(ck.Interconnection.series(stages, "pump"), data).with_limits((0, 9))

    true = control.nlsys(
        lambda t, x, u, p: A @ x + B @ u + constant, inputs="pump", states=2, outputs=["h1", "h2"], dt=1
    )
    loop = control.interconnect([true, design.absolute_controller], inputs="h2_ref", outputs=["h1", "h2", "pump"])
    outputs = control.input_output_response(loop, np.arange(300), 20.0).outputs
    np.testing.assert_allclose(outputs[:, -1], [22, 20, 8], atol=1e-8)
    assert outputs[2].max() == 9
    np.testing.assert_allclose(stepped(design, A, B, np.full(300, 20), constant=constant)[0].T, outputs[:2], atol=1e-10)


@pytest.mark.parametrize("inputs", [1, 2])
@pytest.mark.parametrize("frequencies", [[0.0], [0.1], [0.0, 0.1]])
@pytest.mark.parametrize("method", [ck.Forwarding, ck.StructuredLQR])
def test_anti_windup_recovers_from_long_saturation(method, frequencies, inputs):
    a, b = np.array([[0.8, 0.0], [0.2, 0.8]]), np.array([[0.2, 0.05], [0.0, -0.2]])[:, :inputs]
    model = ck.Interconnection.from_matrices(a, b, {"upper": "h1", "lower": "h2"})
    tracker = ck.InternalModel("track", ["h1", "h2"][-inputs:], frequencies)
    design = method(decay=0.9).synthesise(ck.Interconnection.series([model, tracker]))
    time = np.arange(900)
    wave = np.where(time < 600, 10.0, 0.2) * sum(np.cos(frequency * time) for frequency in frequencies)
    references = np.outer(wave, [1.0, 0.8][:inputs])

    states, internal = stepped(design.with_limits((-1, 1)), a, b, references, limit=1)
    assert np.abs(states[800:, -inputs:] - references[800:]).max() < 1e-5
    assert np.abs(internal[400:600]).max() < 1.05 * np.abs(internal[200:400]).max()
    wound_up, _ = stepped(design, a, b, references, limit=1)
    assert np.abs(wound_up[800:, -inputs:] - references[800:]).max() > 0.1


def test_a_tracking_design_saves_loads_verifies_and_certifies(tmp_path):
    _, model = tanks()
    data = model.simulate(200, measurement_noise=1e-4, seed=0)
    stages = [ck.Subsystem("upper", "h1"), ck.Subsystem("lower", "h2"), ck.InternalModel("track", ["h2"], [0.0, 0.2])]
    design = ck.Forwarding(decay=0.93).synthesise(ck.Interconnection.series(stages, "pump"), data).with_limits((-1, 1))
    design.save(tmp_path / "design.json")
    loaded = ck.Design.load(tmp_path / "design.json")

    references = np.full(100, 5.0)
    assert np.array_equal(stepped(loaded, A, B, references)[1], stepped(design, A, B, references)[1])
    loop = control.interconnect([model.to_statespace(), loaded.controller], inputs="h2_ref", outputs="h2")
    assert loop(np.exp(0.2j * 0.5)) == pytest.approx(1, abs=1e-9)
    checked = ck.verify(loaded, model)
    assert checked.stable
    assert checked.radius == pytest.approx(np.abs(loop.poles()).max())
    assert ck.certify(loaded, data, ck.NoiseBound(measurement=1e-4)).holds
    assert not ck.certify(loaded, data, ck.NoiseBound(measurement=1.0)).holds


@pytest.mark.parametrize("seed", [1, 2])
def test_the_nonlinear_tanks_hold_their_set_point_and_gain_from_anti_windup(seed):
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "nonlinear_tanks.py"))
    (_, level, pump), (_, wound_up, _) = example["compare"](seed)[1].values()
    assert level[-150:].mean() == pytest.approx(22, abs=0.01)
    assert pump[-150:].mean() == pytest.approx(0.055 * np.sqrt(22) / 0.06, abs=0.01)
    assert pump.max() == 5
    assert level.max() - 22 < (wound_up.max() - 22) / 3
