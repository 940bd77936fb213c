"""The noise analysis and the small-gain test, against the paper's formulas and simulated loops."""

import dataclasses

import numpy as np
import pytest
from chain import chain, paper_chain
from numpy.linalg import matrix_power, norm, pinv
from numpy.testing import assert_allclose
from plants import PLATOON, held, log, radius, random_chain
from scipy.linalg import solve_sylvester

import cascadekit as ck
from cascadekit.analysis.input_to_state import InputToState

pytestmark = pytest.mark.filterwarnings("ignore::cascadekit.errors.FragileWarning")

PAPER = ck.Forwarding.as_published(ck.RobustLMI())


def experiment(model, rng, level, samples=30):
    """Return a noisy record, its stacked states, and the r(k) = A Δx(k) − Δx(k+1) − d(k) of its noise."""
    a, b = model.matrices()
    u, x = rng.standard_normal((b.shape[1], samples)), rng.standard_normal((len(a), samples + 1))
    dx, d = rng.uniform(-level, level, x.shape), rng.uniform(-level, level, (len(a), samples))
    for k in range(samples):
        x[:, k + 1] = a @ x[:, k] + b @ u[:, k] + d[:, k]
    data = ck.DataSet(u, {stage.name: (x + dx)[stage.rows] for stage in model.stages}, offset=False)
    return data, x + dx, a @ dx[:, :-1] - dx[:, 1:] - d


def resolvent_peak(a):
    points = np.exp(1j * np.linspace(0, np.pi, 2000))[:, None, None]
    return 1 / norm(points * np.eye(len(a)) - a, -2, axis=(1, 2)).min()


def check_trajectories(study, design, a, b, rng, level=1e-2, steps=60):
    """Run the noisy loop; it must follow 𝒜 and ℬ, and stay under the bound."""
    size, change = len(design.plant.measured), study.loop.coordinates
    x, dx, d = np.zeros((3, len(a), steps + 1))
    x[:size, 0] = rng.standard_normal(size)
    dx[:size], d[:size] = level * rng.choice([-1.0, 1.0], (2, size, steps + 1))
    for k in range(steps):
        x[:, k + 1] = a @ x[:, k] + b @ design.gain @ (x + dx)[:, k] + d[:, k]
        x[size:, k + 1] += a[size:] @ dx[:, k]  # An internal model hears the measurements.
    xi, r = change @ (x + dx), (a @ dx[:, :-1] - dx[:, 1:] - d[:, :-1])[:size]
    assert_allclose(study.loop.A @ xi[:, :-1] + study.loop.B @ r, xi[:, 1:], atol=1e-9 * abs(xi).max())
    assert (norm(change @ x, axis=0) <= study.trajectory_bound(x[:size, 0], dx[:size], d[:size, :-1])).all()


def check_transforms(study, design, a, b):
    """ΔΥ must match a direct solution on the true plant, and stay under its bound."""
    gain = np.zeros(b.T.shape)
    for stage, record in zip(study.stages, design.stages, strict=True):
        start = record.transform.shape[1]
        rows, loop = slice(start, start + record.modes.shape[1]), (a + b @ gain)[:, :start]
        if start and len(record.modes):
            own = record.modes @ a[rows, rows] @ pinv(record.modes)
            true = solve_sylvester(-own, loop[:start], record.modes @ loop[rows])
            assert_allclose(stage.transform_error, true - record.transform, atol=1e-8 * norm(true))
            assert record.estimator == "known" or norm(stage.transform_error) <= stage.transform_bound
        gain[:, : rows.stop] += record.gain @ np.hstack([-record.transform, record.modes])


@pytest.mark.parametrize("seed", range(4))
def test_two_stages_give_every_formula_of_the_paper(seed):
    rng = np.random.default_rng(seed)
    plant, model = random_chain(rng, [3, 2])
    data, x, r = experiment(model, rng, 1e-4)
    design = PAPER.synthesise(plant, data)
    study = ck.noise_study(design, model, data)
    (a1, b1), (a2, b2) = (subsystem.matrices(None) for subsystem in model.subsystems)
    (x1, x2), (r1, r2), (first, second) = np.vsplit(x, [3]), np.vsplit(r, [3]), study.stages
    n1, n2, estimate, eye = design.stages[0].gain, design.stages[1].gain, design.stages[1].transform, np.eye(3)
    g1 = pinv(np.vstack([x1[:, :-1], data.inputs])) @ np.vstack([eye, n1])
    equations = [np.kron(x2[:, 1:], eye) - np.kron(x2[:, :-1], (x1[:, 1:] @ g1).T), np.kron(x1[:, :-1], eye)]
    g = (pinv(np.vstack(equations)) @ np.append(np.zeros(6), eye)).reshape(-1, 3)
    closed = a1 + b1 @ n1
    error = solve_sylvester(-a2, closed, b2) - estimate
    leak = r2 @ g - estimate @ r1 @ g1

    assert_allclose(np.vstack([first.R, second.R]), r, atol=1e-12)
    assert_allclose(second.G, g, atol=1e-6 * norm(g))
    assert_allclose(second.R_zeta, r2 - estimate @ r1 - leak @ x1[:, :-1], atol=1e-8)
    assert_allclose(second.transform_error, error, atol=1e-10)
    separation = norm(np.kron(eye, a2) - np.kron(closed.T, np.eye(2)), -2)
    bound = norm(g) * (norm(r2, 2) + norm(x2[:, :-1], 2) * norm(r1, 2) * norm(g1, 2)) / separation
    assert second.transform_bound == pytest.approx(bound, rel=1e-5)

    last = a2 - estimate @ b1 @ n2
    assert_allclose(study.loop.A, np.block([[closed, b1 @ n2], [error @ closed - a2 @ error, last]]), atol=1e-9)
    assert_allclose(study.loop.B, np.block([[-eye, np.zeros((3, 2))], [estimate, -np.eye(2)]]))
    product = norm(leak, 2) * norm(b1 @ n2, 2) * resolvent_peak(closed) * resolvent_peak(last)
    assert study.small_gain.blockwise_gain == pytest.approx(product, rel=1e-3)

    for stage, after in (first, x1[:, 1:]), (second, (x2 - estimate @ x1)[:, 1:]):
        for alpha, met in (1.001 * stage.alpha_needed, True), (0.999 * stage.alpha_needed, False):
            room = alpha**2 / (2 * (2 + alpha)) * after @ after.T - stage.R_zeta @ stage.R_zeta.T
            assert (np.linalg.eigvalsh(room)[0] > 0) == met


@pytest.mark.parametrize("synthesiser", [PAPER, ck.Forwarding(decay=0.8), ck.Forwarding(estimator="trajectory")])
def test_identities_and_bounds_hold_on_longer_chains(synthesiser):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        plant, model = random_chain(rng, rng.integers(2, 4, 3 + seed % 2), growth=(0.9, 1.1))
        data, _, r = experiment(model, rng, 1e-5)
        design = synthesiser.synthesise(plant, data)
        study = ck.noise_study(design, model, data)
        assert_allclose(np.vstack([stage.R for stage in study.stages]), r, atol=1e-10)
        check_transforms(study, design, *model.matrices())
        check_trajectories(study, design, *model.matrices(), rng)


def test_the_sufficient_conditions_never_pass_an_unstable_loop():
    seen = set()
    for seed in range(3):
        rng = np.random.default_rng(seed)
        plant, model = random_chain(rng, [2, 2, 2], growth=(1.0, 1.1))
        data = experiment(model, rng, 1e-5)[0]
        design = PAPER.synthesise(plant, data)
        for size in 0.0, *np.geomspace(1e-4, 0.5, 7):
            pairs = [[m + size * rng.standard_normal(m.shape) for m in s.matrices(None)] for s in model.subsystems]
            other = chain(pairs)[1]
            study, stable = ck.noise_study(design, other, data), radius(*other.matrices(), design.gain) < 1
            test = study.small_gain
            assert study.stable == stable == (study.iss is not None)
            assert stable or not test.holds
            if np.isfinite(test.blockwise_gain):
                assert (test.blockwise_gain < 1) == (abs(np.linalg.eigvals(test.gain_matrix)).max() < 1)
            for stage, (_, block) in zip(study.stages, study.loop.blocks, strict=True):
                assert not stage.snr_holds or abs(np.linalg.eigvals(study.loop.A[block, block])).max() < 1
                seen.add(("snr", stage.snr_holds))
            seen.add((stable, test.holds))
    assert seen >= {(True, True), (False, False), ("snr", True), ("snr", False)}


def test_the_small_gain_margin_is_exact_for_a_positive_loop():
    # 𝒜 = [[0.5, 1], [e, 0.5]] loses stability at e = 0.25, where the loop gain 4 e reaches 1.
    pairs = [([[0.5]], [[1.0]]), ([[1.5]], [[1.0]])]
    design = ck.Forwarding(modes="all").synthesise(chain(pairs)[1])
    terms = [(0.0, np.zeros((1, 0))), (1.0, np.array([[1.0]]))]
    stages = [
        dataclasses.replace(stage, gain=np.array([[gain]]), transform=transform)
        for stage, (gain, transform) in zip(design.stages, terms, strict=True)
    ]
    design = dataclasses.replace(design, stages=tuple(stages), gain=np.array([[-1.0, 1.0]]))
    for e, holds in (0.24, True), (0.26, False), (-0.26, False):
        result = ck.verify(design, chain([pairs[0], ([[1.5]], [[e - 1.0]])])[1])
        assert result.small_gain.blockwise_gain == pytest.approx(4 * abs(e), rel=1e-4)
        assert (result.small_gain.holds, result.stable) == (holds, e < 0.25)
    assert "inconclusive" in str(result)
    assert "unstable" not in str(result)


def test_a_sampled_plant_with_an_offset_and_an_internal_model():
    a, b = held(PLATOON, 0.3)
    plant, data = log(a, b, [3, 3, 3], 80, noise=1e-7, offset=0.3, sampled=True)
    model = ck.Interconnection.from_matrices(a, b, {"s1": 3, "s2": 3, "s3": 3})
    design = ck.Forwarding(decay=0.8).synthesise(plant, data)
    study = ck.noise_study(design, model, data)
    assert design.offset
    assert max(abs(stage.R).max() for stage in study.stages) < 1e-6
    assert "less its mean" in " ".join(study.notes)
    check_transforms(study, design, a, b)

    plant, model = paper_chain(2)
    track = ck.InternalModel("track", outputs=[plant.states[-1]])
    data = ck.DataSet.combine([model.simulate(10, measurement_noise=1e-5, seed=seed) for seed in range(3)])
    design = PAPER.synthesise(ck.Interconnection.series([plant, track]), data)
    study, whole = ck.noise_study(design, model, data), ck.Interconnection.series([model, track]).matrices()
    assert study.stages[1].R.shape == (4, 30)
    assert abs(study.stages[1].R).max() < 1e-4
    assert (study.stages[2].R, study.stages[2].snr_holds, study.stages[2].transform_bound) == (None, None, None)
    check_transforms(study, design, *whole)
    check_trajectories(study, design, *whole, np.random.default_rng(0))


def test_a_known_stage_upstream():
    plant, model = paper_chain(3)
    plant = ck.Interconnection.series([model.subsystems[0], *plant.subsystems[1:]])
    data = model.simulate(30, measurement_noise=1e-5, seed=0)
    design = PAPER.synthesise(plant, data)
    check_transforms(ck.noise_study(design, model, data), design, *model.matrices())


@pytest.mark.parametrize("synthesiser", [ck.StructuredLQR(), ck.Monolithic(stage=ck.RobustLMI())])
def test_a_gain_in_one_piece_has_a_bound_but_no_small_gain_test(synthesiser):
    plant, model = paper_chain(2)
    data = model.simulate(30, measurement_noise=1e-6, seed=0)
    design = synthesiser.synthesise(plant, data)
    study, result = ck.noise_study(design, model, data), ck.verify(design, model)
    assert (study.small_gain, result.small_gain, result.small_gain_margin) == (None, None, None)
    assert "does not apply" in str(study)
    assert "does not apply" in str(result)
    assert study.stages[0].snr_holds is (True if len(design.stages) == 1 else None)
    check_trajectories(study, design, *model.matrices(), np.random.default_rng(0))


@pytest.mark.parametrize("length", [1, 2, 11])
def test_an_exact_model_has_the_full_margin(length):
    plant, model = paper_chain(length)
    result = ck.verify(ck.Forwarding().synthesise(plant, model.simulate(8, seed=0)), model)
    assert result.small_gain_margin == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("pole", [0.0, 0.9, 0.9999])
def test_the_constants_bound_every_power(pole):
    a = np.array([[pole, 3.0], [0.0, pole]])
    iss = InputToState.of(a, np.eye(2))
    steps = np.unique(np.geomspace(1, 10 / (1 - pole), 200).astype(int))
    largest = max(norm(matrix_power(a / iss.p, k), 2) for k in steps)
    assert largest <= iss.c
    assert pole > 0.99 or iss.c == pytest.approx(largest, rel=1e-3)


def test_misuse_is_refused():
    plant, model = paper_chain(2)
    data = model.simulate(30, measurement_noise=1e-4, seed=0)
    design = ck.Forwarding().synthesise(plant, data)
    for other in data[:20], model.simulate(30, measurement_noise=1e-4, seed=1), model.simulate(30, seed=0):
        with pytest.raises(ck.CascadeError, match="not made from these data"):
            ck.noise_study(design, model, other)
    with pytest.raises(ck.CascadeError, match="Give 8 entries"):
        ck.noise_study(design, model, data).trajectory_bound(np.ones(8), np.zeros((20, 8)))
    wrong = chain([(2 * np.eye(4), np.eye(4))] * 2)[1]
    study = ck.noise_study(design, wrong, data)
    assert "NOT stable" in str(study)
    with pytest.raises(ck.CascadeError, match="no bound"):
        study.trajectory_bound(np.ones(8), np.zeros((8, 20)))


def test_an_edited_gain_has_no_signal_to_noise_verdict():
    plant, model = paper_chain(2)
    data = model.simulate(40, measurement_noise=1e-7, seed=0)
    design = ck.Forwarding.as_published(ck.RobustLMI()).synthesise(plant, data)
    assert [stage.snr_holds for stage in ck.noise_study(design, model, data).stages] == [True, True]
    study = ck.noise_study(dataclasses.replace(design, gain=-design.gain), model, data)
    assert not study.stable
    assert [stage.snr_holds for stage in study.stages] == [None, None]
    assert "edited" in str(study)
