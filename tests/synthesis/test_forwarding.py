import control
import numpy as np
import pytest
from chain import chain, paper_chain, stabilises
from codes import codes, refuses
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from plants import radius, random_chain, random_graph
from scipy import linalg

import cascadekit as ck
from cascadekit.extend import Strategy, Synthesiser

SEEDS = st.integers(0, 2**32 - 1)
VISITORS = [ck.Forwarding, ck.StructuredLQR]


@pytest.mark.parametrize(("length", "seeds"), [(2, 5), (11, 20), (22, 5)])
def test_the_papers_chain_from_eight_samples(length, seeds):
    plant, model = paper_chain(length)
    for seed in range(seeds):
        assert stabilises(model, ck.Forwarding().synthesise(plant, model.simulate(8, seed=seed)).gain)


@given(SEEDS, st.lists(st.integers(1, 4), min_size=1, max_size=11), st.integers(1, 3))
def test_random_chains_from_the_fewest_samples(seed, sizes, inputs):
    plant, model = random_chain(np.random.default_rng(seed), sizes, inputs)
    design = ck.Forwarding().synthesise(plant, model.simulate(ck.samples_needed(plant), seed=seed))
    assert radius(*model.matrices(), design.gain) < 1


@pytest.mark.parametrize("visitor", [*VISITORS, ck.Monolithic])
@pytest.mark.parametrize("seed", range(5))
def test_any_acyclic_graph_meets_its_decay(visitor, seed):
    plant, model = random_graph(np.random.default_rng(seed))
    design = visitor(decay=0.8).synthesise(plant, model.simulate(30, seed=seed))
    assert radius(*model.matrices(), design.gain) < 0.8
    assert ck.verify(design, model).meets_decay


@pytest.mark.parametrize("modes", ["needed", "all"])
@given(seed=SEEDS, graph=st.booleans())
def test_each_transform_is_scipys_solution_of_the_models_sylvester_equation(modes, seed, graph):
    rng = np.random.default_rng(seed)
    plant, model = random_graph(rng) if graph else random_chain(rng, [2, 3, 1, 2])
    design = ck.Forwarding(modes=modes, decay=0.6).synthesise(plant, model.simulate(20, seed=seed))
    a, b = model.matrices()
    gain = np.zeros_like(design.gain)
    for stage, record in zip(plant.stages, design.stages, strict=True):
        own, upstream, loop = stage.rows, slice(0, stage.rows.start), a + b @ gain
        if record.transform.size:
            moved = record.modes @ a[own, own] @ np.linalg.pinv(record.modes)
            expected = linalg.solve_sylvester(moved, -loop[upstream, upstream], -record.modes @ loop[own, upstream])
            assert_allclose(record.transform, expected, atol=1e-6 * np.abs(expected).max())
        gain[:, : own.stop] += record.gain @ np.hstack([-record.transform, record.modes])
    assert_allclose(gain, design.gain, atol=1e-9 * np.abs(gain).max())


STAGES = {
    "identical unstable": ([[1.05]], [[0.3]]),
    "integrators": ([[1.0]], [[0.1]]),
    "delays": ([[0.0]], [[1.0]]),
    "on the radius": ([[0.9]], [[0.1]]),
    "oscillators": ([[0.8, 0.6], [-0.6, 0.8]], np.eye(2)),
    "double integrators": ([[1.0, 0.1], [0.0, 1.0]], 0.1 * np.eye(2)),
}


@pytest.mark.parametrize("visitor", VISITORS)
@pytest.mark.parametrize("options", [{}, {"decay": 0.9}, {"state_weight": 1.0}])
@pytest.mark.parametrize("kind", STAGES)
def test_identical_stages_of_every_kind(visitor, options, kind):
    plant, model = chain([STAGES[kind]] * 4)
    for design in (
        visitor(**options).synthesise(plant, model.simulate(12, seed=0)),
        visitor(**options).synthesise(model),
    ):
        assert radius(*model.matrices(), design.gain) < options.get("decay", 1)


def test_delays_before_an_unstable_stage():
    plant, model = chain([STAGES["delays"]] * 3 + [STAGES["identical unstable"]])
    design = ck.Forwarding().synthesise(plant, model.simulate(6, seed=0))
    assert radius(*model.matrices(), design.gain) < 1
    assert np.abs(design.gain).max() < 2


def test_a_plant_that_needs_no_feedback_gets_none():
    plant, model = chain([([[0.5]], [[1.0]])] * 3)
    design = ck.Forwarding().synthesise(plant, model.simulate(6, seed=0))
    assert not design.gain.any()
    assert "the fitted model is stable enough" in design.summary()


def test_a_known_chain_needs_no_data_and_a_mixed_one_no_log_of_its_last_known_stage():
    _, model = paper_chain(3)
    assert stabilises(model, model.accept(ck.Forwarding()).gain)
    record = model.simulate(10, seed=0).records[0]
    mixed = ck.Interconnection.series([model.subsystems[0], ck.Subsystem("s2", 4), model.subsystems[2]])
    design = ck.Forwarding().synthesise(mixed, ck.DataSet(record.inputs, {s: record.states[s] for s in ("s1", "s2")}))
    assert stabilises(model, design.gain)
    assert [stage.estimator for stage in design.stages] == ["known", "least-squares", "known"]


@pytest.mark.parametrize("samples", [300, 1000])
def test_a_record_that_grows_by_many_orders_of_magnitude(samples):
    plant, model = paper_chain(3)
    design = ck.Forwarding().synthesise(plant, model.simulate(samples, seed=0))
    assert_allclose(np.hstack(design.model.matrices()), np.hstack(model.matrices()), atol=1e-8)
    assert stabilises(model, design.gain)


def test_weights_on_one_stage_give_python_controls_lqr():
    plant, model = random_chain(np.random.default_rng(0), [4])
    q, r = np.diag([1.0, 20.0, 3.0, 0.0]), np.array([[2.0, 0.5], [0.5, 1.0]])
    design = ck.Forwarding(state_weight=q, input_weight=r).synthesise(plant, model.simulate(9, seed=0))
    assert_allclose(design.gain, -control.dlqr(*model.matrices(), q, r)[0], atol=1e-8)


@pytest.mark.parametrize("decay", [None, 0.8])
@given(seed=SEEDS)
def test_the_joint_gain_is_python_controls_lqr(decay, seed):
    plant, model = random_chain(np.random.default_rng(seed), [2, 3, 2])
    visitor = ck.StructuredLQR(decay=decay, state_weight={"s1": 5, "s2[1]": 0.1}, input_weight=[1, 3])
    a, b = (matrix / (decay or 1) for matrix in model.matrices())
    expected = -control.dlqr(a, b, np.diag([5, 5, 1, 0.1, 1, 1, 1]), np.diag([1, 3]))[0]
    gain = visitor.synthesise(plant, model.simulate(10, seed=seed)).gain
    assert_allclose(gain, expected, atol=1e-4 * np.abs(expected).max())


def test_a_zero_state_weight_mirrors_the_unstable_pole():
    _, model = chain([([[2.0]], [[1.0]]), ([[0.3]], [[1.0]])])
    for visitor in VISITORS:
        assert_allclose(visitor(state_weight=0).synthesise(model).poles, [0.5, 0.3], atol=1e-7)


@pytest.mark.filterwarnings("ignore::cascadekit.errors.FragileWarning")
def test_the_joint_gain_reaches_forty_stages():
    plant, model = paper_chain(40)
    assert stabilises(model, ck.StructuredLQR().synthesise(plant, model.simulate(8, seed=0)).gain)


class Placement(Strategy):
    def solve(self, problem):
        return -control.place(problem.A, problem.B, np.linspace(0.2, 0.3, len(problem.A)))


class Idle(Strategy):
    def solve(self, problem):
        return np.zeros(problem.B.T.shape)


class IdleVisitor(Synthesiser):
    def solve(self, problem):
        return np.zeros(problem.B.T.shape)


def test_a_strategy_of_ones_own_is_used():
    plant, model = chain([([[1.2]], [[1.0]]), ([[1.5]], [[1.0]])])
    design = ck.Forwarding(stage=Placement()).synthesise(plant, model.simulate(4, seed=0))
    assert_allclose(design.poles, [0.2, 0.2], atol=1e-6)


@pytest.mark.parametrize("visitor", [ck.Forwarding(stage=Idle()), IdleVisitor()])
def test_a_gain_that_does_not_stabilise_is_never_returned(visitor):
    plant, model = paper_chain(2)
    with refuses("no-controller", match=r"modulus 1\.0"):
        visitor.synthesise(plant, model.simulate(8, seed=0))


@pytest.mark.parametrize("visitor", VISITORS)
def test_an_integrator_with_no_weight_is_still_moved_clear_of_the_circle(visitor):
    design = visitor(state_weight=0).synthesise(chain([STAGES["integrators"]])[1])
    assert 1 + 0.1 * design.gain[0, 0] < 1 - 1e-7
    assert codes(design, "note") == ["retuned"]
