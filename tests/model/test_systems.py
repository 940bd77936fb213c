"""Stages from python-control systems, against python-control's own sampling and simulation."""

import pickle

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cascadekit as ck

DT = 0.1
LAG, LEAD = control.tf(1, [2, 1]), control.tf([3, 1], [0.5, 1])
SWING = control.tf([-1, 4], [1, 0.4, 4])
part = ck.Subsystem.from_system


def response(plant, inputs):
    return control.forced_response(plant.to_statespace(), inputs=inputs, squeeze=False).outputs


def noise(rows=1, seed=0):
    return np.random.default_rng(seed).standard_normal((rows, 40))


def held_response(system, inputs, quarters=0):
    """Return the samples of a continuous system's output, with a dead time of so many quarters of a sample."""
    fine = np.pad(np.repeat(inputs, 4, axis=1), [(0, 0), (quarters, 0)])[:, : 4 * inputs.shape[1]]
    sampled = control.c2d(control.ss(system, dt=0), DT / 4)
    return control.forced_response(sampled, inputs=fine, squeeze=False).outputs[:, ::4]


@pytest.mark.parametrize(
    ("system", "order"), [(LAG, 1), (SWING, 2), (control.ss(SWING), 2), (control.tf(1, [1, 0]), 1)]
)
@pytest.mark.parametrize("quarters", [0, 1, 4, 12, 14])
def test_one_system_is_sampled_exactly_with_a_state_for_each_sample_of_dead_time(system, order, quarters):
    plant = ck.Interconnection.series([part(system, "valve", outputs=["flow"], delay=quarters * DT / 4, dt=DT)])
    assert_allclose(response(plant, noise()), held_response(system, noise(), quarters), atol=1e-12)
    assert (plant.sensors, len(plant.states), plant.dt) == (("flow",), order - (-quarters // 4), DT)
    assert plant.to_statespace().output_labels == ["flow"]


@pytest.mark.parametrize("seed", range(12))
def test_a_branched_network_with_dead_times_and_feedthrough_is_sampled_exactly(seed):
    """c is driven through b, straight from a, and by an input of its own, each with another dead time."""
    rng = np.random.default_rng(seed)

    def system(outputs, inputs, feedthrough):
        n = rng.integers(1, 4)
        shapes = (n, n), (n, inputs), (outputs, n), (outputs, inputs)
        a, b, c, d = (rng.standard_normal(shape) for shape in shapes)
        return control.ss(a - np.eye(n), b, c, d * feedthrough)

    qa, qb, qc = rng.integers(0, 10, 3) * (seed > 1)
    a, b, c = system(2, 1, 0), system(1, 2, 1), system(2, 3, [1, 1, qc > 0])
    parts = [part(s, name, delay=q * DT / 4) for s, name, q in [(a, "a", qa), (b, "b", qb), (c, "c", qc)]]
    links = [("u", "a"), ("a", "b"), ("b", "c"), ("a[1]", "c"), ("v", "c")]
    plant = ck.Interconnection(parts, links, ["u", "v"], dt=DT)
    u, v = noise(2, seed)[:, None]
    at_c = held_response(c[:, 0] * b * a, u, qa + qb + qc) + held_response(c[:, 1] * a[1, :], u, qa + qc)
    expected = [held_response(a, u, qa), held_response(b * a, u, qa + qb), at_c + held_response(c[:, 2], v, qc)]
    assert_allclose(response(plant, np.vstack([u, v])), np.vstack(expected), rtol=1e-8, atol=1e-9)
    poles = np.linalg.eigvals(plant.matrices()[0])
    assert np.sum(poles**20) == pytest.approx(sum(np.exp(20 * DT * s.poles()).sum() for s in (a, b, c)))
    again = ck.Interconnection.from_graph(ck.Interconnection(parts, links, ["u", "v"]).graph, ["u", "v"], dt=DT)
    assert_allclose(response(again, np.vstack([u, v])), np.vstack(expected), rtol=1e-8, atol=1e-9)


def test_dead_time_behind_a_continuous_stage_costs_a_state_for_each_sample():
    plant = ck.Interconnection.series([part(SWING, "a"), part(LAG, "b", delay=1.025)], dt=DT)
    assert plant.stages[1].size == 1 + 11
    assert_allclose(response(plant, noise())[-1:], held_response(LAG * SWING, noise(), 41), atol=1e-12)


def test_nested_parts_are_sampled_together_with_their_neighbours():
    inner = ck.Interconnection.series([part(LAG, "a", delay=0.05), part(LEAD, "b")], dt=DT, name="inner")
    plant = ck.Interconnection.series([part(SWING, "first"), inner, part(LAG, "last")], sampled=True)
    assert_allclose(response(plant, noise())[-1:], held_response(LAG * LEAD * LAG * SWING, noise(), 2), atol=1e-12)


def test_discrete_parts_get_samples_and_pass_on_held_signals():
    digital, back = control.tf([1, -0.5], [1, -0.8], DT), control.tf(1, [1, 0, 0], DT)
    plain = ck.Subsystem.from_matrices("plain", [[0.5]], [[2.0]])
    plant = ck.Interconnection.series([part(LAG, "a"), part(digital, "b", delay=0.2), part(SWING, "c"), plain])
    whole = control.tf(2, [1, -0.5], DT) * control.c2d(SWING, DT) * back * digital * control.c2d(LAG, DT)
    expected = control.forced_response(whole, inputs=noise()).outputs
    assert_allclose(response(plant, noise())[-1], expected, atol=1e-9)


def test_feedthrough_from_an_input_is_passed_on_at_once_and_measured_just_before_the_input_changes():
    plain = ck.Subsystem.from_matrices("plain", [[0.5]], [[2.0]])
    parts = [part(LEAD, "lead"), part(LAG, "lag"), plain]
    plant = ck.Interconnection(parts, [("u", "lead"), ("lead", "lag"), ("lead", "plain")], ["u"], dt=DT)
    u = noise()
    lead, lag, last = response(plant, u)
    assert_allclose(lead, (held_response(LEAD, u) - 6 * np.diff(u, prepend=0))[0], atol=1e-12)
    assert_allclose(lag, held_response(LAG * LEAD, u)[0], atol=1e-12)
    expected = control.forced_response(control.tf(2, [1, -0.5], DT) * control.c2d(LEAD, DT), inputs=u).outputs
    assert_allclose(last, expected, atol=1e-12)


def test_a_known_stage_behind_a_delayed_feedthrough_keeps_its_states():
    plain = ck.Subsystem.from_matrices("plain", [[0.5]], [[2.0]])
    plant = ck.Interconnection.series([part(control.tf(3, 1), "pipe", delay=0.3), plain], dt=DT)
    assert plant.subsystems[1].states == ("plain[0]",)
    expected = control.forced_response(control.tf(6, [1, -0.5, 0, 0, 0], DT), inputs=noise()).outputs
    assert_allclose(response(plant, noise())[-1], expected, atol=1e-12)


def test_a_transfer_matrix_has_each_shared_pole_once():
    system = control.tf([[[1], [2]]], [[[1, 0], [1, 0]]], outputs=["level"], inputs=["fill", "drain"])
    plant = ck.Interconnection.series([part(system, "tank")], dt=DT)
    assert (plant.states, plant.inputs, plant.whole_state) == (("level",), ("fill", "drain"), True)
    assert_allclose(np.hstack(plant.matrices()), [[1, DT, 2 * DT]])


@pytest.mark.parametrize(("sampled", "drivers"), [(False, ("flow",)), (True, ("flow", "u[0]"))])
def test_an_unknown_stage_is_driven_by_sensors_only(sampled, drivers):
    hidden = ck.Subsystem.from_matrices("valve", np.eye(2), [1, 1], states=["x", "flow"], outputs=["flow"])
    for valve in part(SWING, "valve", outputs=["flow"], delay=0.3), hidden:
        plant = ck.Interconnection.series([valve, ck.Subsystem("tank", outputs=["h"])], sampled=sampled).with_dt(DT)
        assert plant.stages[1].hears == drivers
        assert plant.merged().sensors == plant.sensors == ("flow", "h")
        assert "valve (outputs flow; " in repr(pickle.loads(pickle.dumps(plant)))


def test_the_data_may_supply_the_sample_time():
    valve = part(LAG, "valve", outputs=["flow"])
    true = ck.Interconnection.series([valve, ck.Subsystem.from_matrices("tank", [[1.05]], [[0.1]])], dt=DT)
    plant = ck.Interconnection.series([valve, ck.Subsystem("tank", 1)])
    design = ck.Forwarding().synthesise(plant, true.simulate(30, seed=0))
    assert design.dt == DT
    assert ck.verify(design, true).stable


def test_an_experiment_logs_and_feeds_back_the_sensors():
    plant = ck.Interconnection.series([part(SWING, "s", outputs=["y"], delay=0.25, dt=DT)])
    data = plant.simulate(noise(), feedback=[[-0.1]], measurement_noise=[0.01], seed=0)
    (logged,), _ = data.transitions("s")
    assert_allclose(data.inputs, noise() - 0.1 * logged, atol=1e-12)
    assert 0.008 < np.abs(logged - held_response(SWING, data.inputs, 10)).max() <= 0.01


def test_a_state_space_system_keeps_its_input_names_so_that_the_loop_closes():
    system = control.ss(1.1, 1, 1, 0, DT, inputs=["pump"], states=["h"], outputs=["h"], name="tank")
    design = ck.Forwarding().synthesise(ck.Interconnection.series([ck.Subsystem.from_statespace(system)]))
    loop = control.interconnect([system, design.controller], inplist=["pump"], outlist=["h"])
    assert_allclose(loop.poles(), design.poles)


@pytest.mark.parametrize(
    ("name", "state", "entry"), [("plant", "plant", "u"), ("rig", "h", "rig"), ("controller", "h", "u")]
)
def test_a_signal_may_be_named_like_the_plant(name, state, entry):
    plant = ck.Interconnection.from_matrices([[1.1]], [[1]], {"s": [state]}, inputs=[entry], name=name)
    design = ck.Forwarding().synthesise(plant)
    loop = control.interconnect([plant.to_statespace(), design.controller], inputs=[entry], outputs=[state])
    assert_allclose(loop.poles(), design.poles)


def chain(*parts, dt=DT):
    return ck.Interconnection.series(parts, dt=dt)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: part(np.eye(1), "a"), "TransferFunction"),
        (lambda: part(control.tf([1, 0], 1), "a"), "more zeros than poles"),
        (lambda: part(control.tf(1, [1, np.nan]), "a"), "not finite"),
        (lambda: part(control.ss(-1, 1, 1, 0, None), "a"), "dt=None"),
        (lambda: part(LAG, "a", outputs=["p", "q"]), "1 outputs but 2 names"),
        (lambda: part(LAG, "a", delay=-1), "0 or more"),
        (lambda: part(control.c2d(LAG, DT), "a", dt=0.2), "disagree"),
        (lambda: chain(part(control.c2d(LAG, DT), "a", delay=0.25)), "whole number of samples"),
        (lambda: chain(part(LAG, "a", delay=1e6)), "in seconds"),
        (lambda: chain(part(control.tf(1, [1, -1e5]), "a")), "Sample faster"),
        (lambda: chain(part(LAG, "a"), dt=None).to_statespace(), "Give dt"),
        (lambda: chain(ck.Subsystem("a", 2), part(LAG, "b")), "1 input.*fed 2"),
        (lambda: chain(ck.Subsystem("a", 1), part(LEAD, "b")), "straight through"),
    ],
)
def test_a_bad_system_is_explained(build, message):
    with pytest.raises(ck.CascadeError, match=message):
        build()
