import numpy as np
import pytest
from chain import chain, paper_chain, stabilises
from codes import refuses
from numpy.testing import assert_allclose
from plants import REACTOR, log, radius

import cascadekit as ck
from cascadekit.synthesis import lmi

LMI = ck.Forwarding(stage=ck.LMI())


@pytest.mark.parametrize("visitor", [LMI, ck.Forwarding.as_published()], ids=["needed modes", "as published"])
@pytest.mark.parametrize(("length", "samples"), [(11, 8), (2, 300)])
def test_lmi_stages_on_the_papers_chain(visitor, length, samples):
    plant, model = paper_chain(length)
    for seed in range(2):
        design = visitor.synthesise(plant, model.simulate(samples, seed=seed))
        assert stabilises(model, design.gain)
        assert design.stages[-1].status.startswith("optimal")


@pytest.mark.parametrize("build", [ck.Forwarding, ck.Forwarding.as_published, ck.Monolithic])
def test_the_robust_lmi_on_noisy_data(build):
    plant, model = paper_chain(2)
    for seed in range(3):
        design = build(stage=ck.RobustLMI()).synthesise(plant, model.simulate(40, measurement_noise=1e-3, seed=seed))
        assert stabilises(model, design.gain)
        assert all(stage.alpha > 0 for stage in design.stages)


def test_the_robust_gain_holds_for_any_noise_that_meets_the_signal_to_noise_condition():
    plant, data = log(*REACTOR, [4], 15)
    design = ck.Forwarding.as_published(ck.RobustLMI()).synthesise(plant, data)
    alpha, (before, after) = design.stages[0].alpha, data.transitions("s1")
    rng = np.random.default_rng(0)
    for _ in range(200):
        basis = np.linalg.qr(np.vstack([before, data.inputs]).T)[0]
        turn = np.linalg.qr(rng.normal(size=(6, 6)))[0]
        noise = np.sqrt(alpha**2 / (4 + 2 * alpha)) * after @ basis @ turn @ basis.T
        a, b = np.hsplit((after + noise) @ np.linalg.pinv(np.vstack([before, data.inputs])), [4])
        assert radius(a, b, design.gain) < 1


def test_the_objective_gives_the_riccati_gain():
    plant, model = paper_chain(2)
    data, weights = model.simulate(8, seed=0), {"state_weight": 2.0, "input_weight": 1.0}
    expected = ck.Forwarding(**weights).synthesise(plant, data).gain
    gain = ck.Forwarding(stage=ck.LMI(margin=1e-8), **weights).synthesise(plant, data).gain
    assert_allclose(gain, expected, atol=2e-3 * np.abs(expected).max())


@pytest.mark.parametrize("strategy", [ck.LMI(), ck.RobustLMI()])
def test_the_size_of_an_lmi_does_not_grow_with_the_record(strategy, monkeypatch):
    sizes, solve = [], lmi._solve

    def measured(direction, objective, constraints):
        sizes.append([constraint.size for constraint in constraints])
        return solve(direction, objective, constraints)

    monkeypatch.setattr(lmi, "_solve", measured)
    for samples in 30, 3000:
        ck.Forwarding(stage=strategy, decay=0.5).synthesise(*log(0.7 * np.eye(2), np.eye(2), [2], samples, noise=1e-4))
    assert len(sizes) == 2
    assert sizes[0] == sizes[1]


def test_monolithic_needs_the_papers_number_of_samples():
    plant, model = paper_chain(5)
    assert ck.samples_needed(plant, monolithic=True) == 24
    assert ck.verify(ck.Monolithic().synthesise(plant, model.simulate(24, seed=0)), model).stable
    with refuses("too-few-samples", match="have 12 and at least 24"):
        ck.Monolithic().synthesise(plant, model.simulate(12, seed=0))


@pytest.mark.parametrize("seed", range(5))
def test_informative_data_that_are_too_short_to_identify_the_plant(seed):
    rng = np.random.default_rng(seed)
    first = (np.array([[1.2, 0.5], [0.0, 0.7]]), rng.normal(size=(2, 4)))
    plant, model = chain([first, ([[1.1]], [[1.0, 0.5]]), ([[1.0]], [[0.4]])])
    data = model.simulate(4, seed=seed)
    with refuses("too-few-samples"):
        ck.Forwarding().synthesise(plant, data)
    design = LMI.synthesise(plant, data)
    assert design.stages[0].ranks == (4, 6)
    assert stabilises(model, design.gain)


def test_data_from_pure_feedback_vouch_for_that_gain_only_if_it_is_stable():
    plant, model = chain([([[1.2, 1.0], [0.0, 0.5]], [[0.0], [1.0]])])
    good, bad = ([[-0.5, -1.0]], [[0.1, 0.1]])
    runs = [model.simulate(np.zeros((1, 4)), initial=[1, 1], feedback=gain) for gain in (good, bad)]
    assert_allclose(LMI.synthesise(plant, runs[0]).gain, good)
    with refuses("no-excitation"):
        LMI.synthesise(plant, runs[1])


def test_the_solvers_own_exception_does_not_escape(monkeypatch):
    def broken(*_, **__):
        raise ZeroDivisionError("float division by zero")

    monkeypatch.setattr(lmi.picos.Problem, "solve", broken)
    plant, model = paper_chain(2)
    with refuses("no-controller", match="stage 's1'"):
        LMI.synthesise(plant, model.simulate(8, seed=0))


@pytest.mark.parametrize("strategy", [ck.LMI(), ck.RobustLMI()])
@pytest.mark.parametrize("poles", [[0.0], [1.2, 0.0, 0.0, 0.0]])
def test_a_solution_that_is_mostly_zeros(strategy, poles):
    _, model = chain([(np.diag(poles), np.eye(len(poles)))])
    assert stabilises(model, ck.Monolithic(stage=strategy).synthesise(model).gain)
