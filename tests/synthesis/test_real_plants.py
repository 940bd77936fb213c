"""Sampled plants, units, offsets, noise, and structure that is declared wrongly."""

import tracemalloc

import numpy as np
import pytest
from chain import paper_chain, stabilises
from codes import warns
from numpy.testing import assert_allclose
from plants import PLATOON, REACTOR, SHIP, held, log, radius, random_chain
from scipy import signal

import cascadekit as ck
from cascadekit.errors import StructureWarning

INTEGRATORS = np.eye(6, k=-1), np.eye(6, 1)
SAMPLED = {"ship": (SHIP, [2, 1]), "platoon": (PLATOON, [3, 3, 3]), "integrators": (INTEGRATORS, [1] * 6)}
TANKS = np.array([[0.95, 0.0], [0.05, 0.95]]), np.array([[0.2], [0.005]])


def rescaled(data, states, inputs):
    record = data.records[0]
    factors = np.split(states[:, None], np.cumsum(list(data.sizes.values()))[:-1])
    scaled = {name: rows * factor for (name, rows), factor in zip(record.states.items(), factors, strict=True)}
    return ck.DataSet(record.inputs * inputs[:, None], scaled)


@pytest.mark.parametrize("visitor", [ck.Forwarding(), ck.StructuredLQR(), ck.Forwarding(stage=ck.LMI())])
@pytest.mark.parametrize("name", SAMPLED)
def test_published_plants_from_sixty_samples(visitor, name):
    system, sizes = SAMPLED[name]
    a, b = held(system, 0.1)
    assert radius(a, b, visitor.synthesise(*log(a, b, sizes, 60, sampled=True)).gain) < 1


@pytest.mark.parametrize("visitor", [ck.Forwarding(), ck.StructuredLQR()])
@pytest.mark.parametrize("noise", [0.0, 1e-3])
@pytest.mark.parametrize("seed", range(3))
def test_units_do_not_change_the_controller(visitor, noise, seed):
    plant, data = log(*paper_chain(3)[1].matrices(), [4, 4, 4], 30, seed, noise=noise)
    states, inputs = np.split(10 ** np.random.default_rng(seed).uniform(-6, 6, 16), [12])
    gain = visitor.synthesise(plant, rescaled(data, states, inputs)).gain * states / inputs[:, None]
    assert_allclose(gain, visitor.synthesise(plant, data).gain, atol=1e-5 * np.abs(gain).max())


@pytest.mark.parametrize("seed", range(5))
def test_units_do_not_matter_to_a_known_plant(seed):
    a, b = paper_chain(5)[1].matrices()
    states, inputs = np.split(10 ** np.random.default_rng(seed).uniform(-6, 6, 24), [20])
    model = ck.Interconnection.from_matrices(
        states[:, None] * a / states, states[:, None] * b / inputs, dict.fromkeys("abcde", 4)
    )
    for visitor in ck.Forwarding(), ck.StructuredLQR():
        assert radius(a, b, visitor.synthesise(model).gain * states / inputs[:, None]) < 1


@pytest.mark.parametrize("name", SAMPLED)
def test_an_offset_is_found_and_the_operating_point_is_a_true_equilibrium(name):
    system, sizes = SAMPLED[name]
    a, b = held(system, 0.1)
    offset = np.linspace(0.1, 0.3, len(a))
    design = ck.Forwarding().synthesise(*log(a, b, sizes, 60, offset=offset, sampled=True))
    point = design.operating_point
    assert design.offset
    assert_allclose(a @ point.state + b @ point.input + offset, point.state, atol=1e-6)
    assert radius(a, b, design.gain) < 1


def test_several_short_records_do_what_none_does_alone():
    plant, model = paper_chain(3)
    data = ck.DataSet.combine([model.simulate(2, seed=seed) for seed in range(4)])
    assert stabilises(model, ck.Forwarding().synthesise(plant, data).gain)


def error(design, model):
    return np.abs(np.hstack(design.model.matrices()) - np.hstack(model.matrices())).max()


def test_the_trajectory_estimator_removes_the_bias_of_a_noisy_closed_loop_record():
    plant, model = paper_chain(2)
    data = model.simulate(600, measurement_noise=0.1, feedback=ck.StructuredLQR().synthesise(model).gain, seed=0)
    design = ck.StructuredLQR().synthesise(plant, data)
    assert [stage.estimator for stage in design.stages] == ["trajectory"] * 2
    assert error(design, model) < error(ck.StructuredLQR(estimator="least-squares").synthesise(plant, data), model) / 3


def test_process_noise_keeps_least_squares():
    plant, model = paper_chain(2)
    design = ck.Forwarding().synthesise(plant, model.simulate(100, process_noise=0.01, seed=0))
    assert [stage.estimator for stage in design.stages] == ["least-squares"] * 2


@pytest.mark.filterwarnings("ignore::cascadekit.errors.FragileWarning")
@pytest.mark.parametrize(("visitor", "length", "least"), [(ck.Forwarding(), 2, 8), (ck.StructuredLQR(), 5, 6)])
def test_heavy_measurement_noise(visitor, length, least):
    plant, model = paper_chain(length)
    records = (model.simulate(40, measurement_noise=0.1, seed=seed) for seed in range(10))
    assert sum(stabilises(model, visitor.synthesise(plant, data).gain) for data in records) >= least


def test_a_long_log_is_not_copied():
    inputs = np.random.default_rng(0).normal(size=300_000)
    states = [inputs]
    for _ in range(8):
        states.append(signal.lfilter([0, 0.2], [1, -0.8], states[-1]))
    plant = ck.Interconnection.series([ck.Subsystem(f"s{i}", 1) for i in range(8)])
    data, visitor = ck.DataSet(inputs, {f"s{i}": x for i, x in enumerate(states[1:])}), ck.Forwarding(decay=0.75)
    tracemalloc.start()
    design = visitor.synthesise(plant, data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 9 * inputs.nbytes
    assert_allclose([stage.dynamics[0] for stage in design.stages], [[0.8, 0.2]] * 8, atol=1e-10)


def contradiction(plant, data):
    found = ck.diagnose(plant, data)
    return dict(zip(found.codes, found.findings, strict=True)).get("wrong-structure", "")


@pytest.mark.filterwarnings("ignore::cascadekit.errors.FragileWarning")
@pytest.mark.parametrize("noise", [0.0, 1e-3])
def test_the_batch_reactor_is_not_a_cascade_but_is_one_stage(noise):
    with pytest.warns(StructureWarning, match=r"'s1' also depends on stage 's2'.*merge.*s1 \+ s2"):
        ck.Forwarding().synthesise(*log(*REACTOR, [2, 2], 30, noise=noise))
    assert radius(*REACTOR, ck.Forwarding().synthesise(*log(*REACTOR, [4], 30, noise=noise)).gain) < 1
    assert radius(*REACTOR, ck.Monolithic().synthesise(*log(*REACTOR, [2, 2], 30, noise=noise)).gain) < 1


@pytest.mark.parametrize("name", SAMPLED)
def test_a_sampled_plant_declared_a_strict_chain(name):
    system, sizes = SAMPLED[name]
    assert "sampled=True" in contradiction(*log(*held(system, 0.1), sizes, 60))


def test_stages_in_the_wrong_order():
    a, b = TANKS
    text = contradiction(*log(a[::-1, ::-1], b[::-1], [1, 1], 200, noise=1e-3, sampled=True))
    assert "The order that fits is s2 -> s1" in text


@pytest.mark.parametrize(("feedback", "seen"), [(1e-6, False), (0.03, True)])
def test_only_a_coupling_that_matters_is_reported(feedback, seen):
    a, b = TANKS
    assert bool(contradiction(*log(a + feedback * np.eye(2, k=1), b, [1, 1], 200, sampled=True))) == seen


@pytest.mark.parametrize("seed", range(6))
def test_measurement_noise_is_not_mistaken_for_a_coupling(seed):
    plant, model = random_chain(np.random.default_rng(seed), [2, 1, 2], growth=(0.8, 0.97))
    assert not contradiction(plant, model.simulate(300, measurement_noise=0.3, seed=seed))


def test_the_diagnosis_measures_rank_residual_and_held_out_fit():
    plant, model = random_chain(np.random.default_rng(0), [2, 2], growth=(0.5, 0.9))
    data = model.simulate(2000, process_noise=0.03, seed=0)
    for stage in ck.diagnose(plant, data).stages:
        assert stage.ranks == (4, 4)
        assert_allclose([stage.residual, stage.held_out_error], 0.03 / np.sqrt(3), rtol=0.1)
        assert stage.held_out_fit.min() > 0.8
    short = ck.diagnose(plant, data[:3])
    assert (short.stages[0].ranks, short.stages[0].held_out_fit) == ((3, 4), None)
    assert "too-few-samples" in short.codes


def test_the_planned_input_keeps_its_limits_and_suffices():
    plant, model = paper_chain(3)
    limits = np.array([[0, 1], [-5, 5], [10, 11], [-1, 0]])
    inputs = ck.excitation(plant, ck.samples_needed(plant), limits)
    assert ((limits[:, :1] <= inputs) & (inputs <= limits[:, 1:])).all()
    assert stabilises(model, ck.Forwarding().synthesise(plant, model.simulate(inputs, initial=np.cos(range(12)))).gain)
    slow = ck.excitation(plant, 50, hold=5)
    assert (slow == np.repeat(slow[:, ::5], 5, axis=1)).all()
    with pytest.raises(ck.CascadeError, match="at least 8"):
        ck.excitation(plant, 7)


@pytest.mark.parametrize(
    ("inputs", "finding"),
    [
        (np.sin(0.05 * np.arange(400)), "at one frequency"),
        (np.pad(np.cos(np.arange(40) ** 2), 180), "in one event"),
        (np.repeat(np.cos(np.arange(40) ** 2), 10), None),
    ],
)
def test_a_narrow_excitation_is_pointed_out(inputs, finding):
    model = ck.Interconnection.from_matrices(*TANKS, {"s1": 1, "s2": 1})
    plant = ck.Interconnection.series([ck.Subsystem("s1", 1), ck.Subsystem("s2", 1)], sampled=True)
    findings = ck.diagnose(plant, model.simulate(inputs, measurement_noise=1e-4, seed=0)).findings
    assert [finding in text for text in findings] == ([True] if finding else [])


def with_known_upper_tank(pole):
    plant, data = log(*TANKS, [1, 1], 100, noise=1e-3, offset=np.array([0.3, -0.1]), sampled=True)
    upper = ck.Subsystem.from_matrices("s1", [[pole]], [[0.2]])
    return ck.Interconnection.series([upper, plant.subsystems[1]], sampled=True), data


def test_a_known_stage_gets_its_offset_from_its_log():
    point = ck.Forwarding().synthesise(*with_known_upper_tank(0.95)).operating_point
    assert_allclose(TANKS[0] @ point.state + TANKS[1] @ point.input + [0.3, -0.1], point.state, atol=1e-3)


def test_a_known_stage_that_its_log_contradicts_is_warned_of():
    with warns("wrong-model"):
        ck.Forwarding().synthesise(*with_known_upper_tank(0.9))
