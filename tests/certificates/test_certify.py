import pickle
from collections import Counter
from dataclasses import FrozenInstanceError, replace

import control
import numpy as np
import pytest
from certificates import chain_case, soundness
from chain import chain, paper_chain, stabilises
from scipy import linalg, signal

import cascadekit as ck
from cascadekit.certificates.set_membership.multipliers import first_fit
from cascadekit.certificates.set_membership.uncertainty_set import StageBounds, StageLog

NOISE = ck.NoiseBound(1e-4)


@pytest.fixture(scope="module")
def case():
    return chain_case(2, 1e-4, seed=0)


@pytest.fixture(scope="module")
def certificate(case):
    return ck.certify(case[0], case[2], NOISE)


def with_gain(plant, gain):
    """Return a design whose own fit has nothing to do with `plant`."""
    return replace(ck.Forwarding().synthesise(chain([([[0.5]], [[1.0]])])[1]), plant=plant, gain=gain)


def edited(data, change=lambda name, x: x, inputs=1.0, **options):
    (record,) = data.records
    states = {name: change(name, x.copy()) for name, x in record.states.items()}
    return ck.DataSet(inputs * record.inputs, states, **options)


def test_never_wrong_on_random_plants():
    total = sum(soundness(2).values(), Counter())
    assert total["wrong"] == total["contradicted"] == 0
    assert total["certified"] >= 4
    assert total["deceived"] >= 2


@pytest.mark.parametrize("kind", ["measurement", "process"])
def test_the_set_holds_the_true_row_and_is_not_much_larger(kind):
    """The noise is chosen, for each of many directions, to push the fit furthest that way."""
    rng = np.random.default_rng(0)
    true, level, steps = np.array([[0.9, 0.5]]), 1e-4, 60
    u, reached = rng.choice([-1.0, 1.0], steps), []

    def states(w):
        return signal.lfilter([1.0], [1.0, -0.9], np.append(1.0, 0.5 * u + w))

    for pull in rng.standard_normal((20, 2)) @ np.linalg.pinv(np.vstack([states(0)[:-1], u])).T:
        if kind == "process":
            x, noise = states(level * np.sign(pull)), StageBounds(np.zeros(2), np.array([level]))
        else:
            x = states(0) + level * np.sign(np.convolve(pull, [-0.9, 1.0]))
            noise = StageBounds(np.array([level, 0.0]), np.zeros(1))
        log = StageLog(np.vstack([x[:-1], u]), x[None, 1:], np.arange(steps) > 0)
        fit = first_fit(log, noise, np.zeros((1, 0))).ellipsoids
        reached.append(np.linalg.norm(np.linalg.solve(fit.axes[0], (true - fit.centre).T)) / fit.radii(noise)[0])
    assert 0.6 < max(reached) <= 1


@pytest.mark.parametrize("pole", [1 + 1e-9, 1 + 1e-4, -1 - 1e-4])
def test_noise_that_makes_an_unstable_loop_look_stable(pole):
    """With x(k+1) = b u + w and u = ±1, the worst noise attains the bound on b exactly."""
    u, level = np.random.default_rng(1).choice([-1.0, 1.0], 400), 1e-3
    data = ck.DataSet(u, {"s1": np.append(1.0, u - level * u)}, offset=False)
    plant = chain([([[0.0]], [[1.0]])])[0]
    noise = ck.NoiseBound(process=level)
    assert not ck.certify(with_gain(plant, [[pole]]), data, noise).holds
    assert ck.certify(with_gain(plant, [[0.997 * pole]]), data, noise).holds


@pytest.mark.parametrize(("length", "level", "seeds"), [(2, 1e-3, 2), (5, 1e-4, 1)])
def test_certifies_default_designs_on_the_papers_chain(length, level, seeds):
    for seed in range(seeds):
        design, model, data = chain_case(length, level, seed)
        assert ck.certify(design, data, ck.NoiseBound(level)).holds
        assert stabilises(model, design.gain)


def test_the_largest_noise_certifies_and_is_nearly_the_largest(case, certificate):
    design, _, data = case
    assert certificate.largest_noise == NOISE.scaled(certificate.noise_factor)
    assert 0 < ck.certify(design, data, certificate.largest_noise).margin < 0.02
    for factor in (1.1, 1e5):
        beyond = ck.certify(design, data, certificate.largest_noise.scaled(factor))
        assert not beyond
        assert "does not show that the true loop is unstable" in " ".join(str(beyond).split())
        assert beyond.noise_factor == pytest.approx(1 / factor, rel=0.03)
        assert beyond.input_to_state_gain == np.inf


def test_trajectories_stay_under_the_gains(case, certificate):
    design, model, _ = case
    a, b = model.matrices()
    powers = [np.linalg.matrix_power(a + b @ design.gain, k) for k in range(300)]
    for row in range(8):  # the disturbance that drives one state furthest
        x, energy = np.zeros(8), 0.0
        for power in reversed(powers):
            x = powers[1] @ x + power[row] / np.linalg.norm(power[row])
            energy += x @ x
            assert np.linalg.norm(x) <= certificate.input_to_state_gain
        assert energy <= certificate.energy_gain**2 * len(powers)
    true = ck.hinf_norm(control.ss(powers[1], powers[0], powers[0], 0, True))
    assert true <= certificate.energy_gain < 2 * true


def test_the_energy_gain_is_close_where_no_stage_is_fed_back():
    plant, model = chain([([[0.5]], [[0.5]])] * 8)
    data = model.simulate(100, measurement_noise=1e-4, seed=0)
    found = ck.certify(with_gain(plant, np.zeros((1, 8))), data, NOISE)
    true = np.linalg.norm(np.linalg.inv(np.eye(8) - model.matrices()[0]), 2)
    assert true <= found.energy_gain < 1.1 * true


def test_the_loop_gain_peaks_at_one_minus_the_margin(case, certificate):
    angles = np.linspace(0, np.pi, 1000)
    gains = certificate.loop_gain(angles)
    assert 0.99 * (1 - certificate.margin) < gains.max() <= 1 - certificate.margin
    design, _, data = case
    timed = ck.certify(replace(design, plant=design.plant.with_dt(4.0)), data, NOISE)
    assert timed.loop_gain(angles / 4) == pytest.approx(gains)


def test_prints_pickles_and_is_frozen(certificate):
    assert str(certificate).startswith("Certified.")
    assert str(certificate).isascii()
    assert certificate.limiting_stage in repr(certificate)
    assert pickle.loads(pickle.dumps(certificate)).loop_gain(0.1) == certificate.loop_gain(0.1)
    with pytest.raises(FrozenInstanceError):
        certificate.margin = 1.0


@pytest.mark.parametrize("noisy", ["s1", "s2"])
def test_the_limiting_stage_is_the_noisy_one(case, noisy):
    design, model, _ = case
    noise = ck.NoiseBound(process={"s1": 1e-7, "s2": 1e-7} | {noisy: 1e-4})
    assert ck.certify(design, model.simulate(40, seed=0), noise).limiting_stage == noisy


@pytest.mark.parametrize("fraction", [0.5, 1e-3, 0.0])
def test_a_bound_that_is_too_small_is_contradicted(case, fraction):
    design, model, _ = case
    levels = np.where(np.arange(8) == 6, 1e-4, 1e-7 * bool(fraction))
    data = model.simulate(40, measurement_noise=levels, seed=2)
    found = ck.certify(design, data, ck.NoiseBound(levels * np.where(np.arange(8) == 6, fraction, 1)))
    assert found.contradicted
    assert not found.holds
    assert (found.limiting_stage, found.contradiction.signal) == ("s2", "s2[2]")
    if fraction == 0.5:
        assert 1.5 < found.contradiction.factor <= 2
        assert ck.certify(design, data, found.largest_noise).holds


def test_one_outlier_in_a_long_log_is_found():
    plant, _ = chain([([[0.9]], [[0.5]])])
    rng = np.random.default_rng(0)
    u = rng.standard_normal(200_000)
    x = signal.lfilter([0, 0.5], [1, -0.9], u) + 1e-3 * rng.choice([-1, 1], len(u))
    design, noise = with_gain(plant, [[-1.0]]), ck.NoiseBound(1e-3)
    assert ck.certify(design, ck.DataSet(u, {"s1": x}), noise).holds
    x[123_456] += 1e-2
    assert ck.certify(design, ck.DataSet(u, {"s1": x}), noise).contradicted


def test_uses_the_gain_and_the_data_given_and_not_the_designs_fit(case):
    design, model, data = case
    found = ck.certify(replace(design, gain=0 * design.gain), data, NOISE)
    assert (found.holds, found.margin, found.largest_noise) == (False, -np.inf, None)
    assert np.isinf(found.loop_gain([0.0, 1.0])).all()
    other = model.with_dynamics([1.2 * stage.dynamics(None) for stage in model.stages])
    assert not stabilises(other, design.gain)
    assert not ck.certify(design, other.simulate(40, seed=0), NOISE).holds


def test_units_do_not_matter(case, certificate):
    design, _, data = case
    states, inputs = np.split(10 ** np.random.default_rng(0).uniform(-6, 6, (12, 1)), [8])
    units = {"s1": states[:4], "s2": states[4:]}
    found = ck.certify(
        replace(design, gain=inputs * design.gain / states.T),
        edited(data, lambda name, x: units[name] * x, inputs),
        ck.NoiseBound(1e-4 * states.ravel()),
    )
    assert 1 - found.margin == pytest.approx(1 - certificate.margin, rel=0.01)
    assert found.noise_factor == pytest.approx(certificate.noise_factor, rel=0.02)


@pytest.mark.parametrize(
    ("of_data", "of_design", "holds"),
    [(True, False, True), (None, True, True), (None, False, False), (False, True, False)],
)
def test_an_offset_is_fitted_only_where_declared(case, of_data, of_design, holds):
    design, _, data = case
    shifted = edited(data, lambda _, x: x + 1e3, offset=of_data)
    assert ck.certify(replace(design, offset=of_design), shifted, NOISE).holds == holds


@pytest.mark.parametrize("level", [0.0, 1e-4])
def test_a_record_that_grows_beyond_double_precision(case, level):
    design, model, _ = case
    data = model.simulate(1500, measurement_noise=level, seed=0)
    assert np.abs(data.records[0].states["s2"]).max() > 1e20
    assert ck.certify(design, data, ck.NoiseBound(level)).holds


def test_poor_data_are_not_certified_and_say_why(case):
    design, model, data = case
    assert "too short" in ck.certify(design, data[:7], NOISE).reason
    for inputs in (np.zeros((4, 40)), np.ones((4, 40))):
        found = ck.certify(design, model.simulate(inputs, initial=np.arange(8)), ck.NoiseBound())
        assert (found.holds, found.contradicted, found.limiting_stage) == (False, False, "s1")
        assert "rank deficient" in found.reason


@pytest.mark.parametrize("length", [1, 4, 30])
def test_exact_data_certify_short_chains_and_no_unstable_long_one(length):
    plant, model = paper_chain(length)
    a, b = paper_chain(min(length, 20))[1].matrices()
    cost = linalg.solve_discrete_are(a, b, np.eye(len(a)), np.eye(4))
    gain = np.pad(-np.linalg.solve(np.eye(4) + b.T @ cost @ b, b.T @ cost @ a), ((0, 0), (0, 4 * length - len(a))))
    found = ck.certify(with_gain(plant, gain), model.simulate(8, seed=0), ck.NoiseBound(0, 0))
    assert found.holds == (length < 20) == stabilises(model, gain)
    assert not found.contradicted


@pytest.mark.parametrize(("pole", "holds"), [(1 - 1e-9, True), (1.0, False), (1 + 1e-15, False)])
def test_rounding_cannot_certify_a_pole_on_the_circle(pole, holds):
    plant, model = chain([([[pole]], [[1.0]]), ([[0.5]], [[1.0]])])
    design = with_gain(plant, np.zeros((1, 2)))
    for seed in range(5):
        assert ck.certify(design, model.simulate(8, seed=seed), ck.NoiseBound()).holds == holds


def test_known_stages_need_no_log_but_must_agree_with_one():
    upper = ck.Subsystem.from_matrices("upper", [[1.05]], [[0.5]], states=["h1"])
    lower = ck.Subsystem.from_matrices("lower", [[0.8]], [[0.3]], states=["h2"])
    track = ck.InternalModel("track", outputs=["h2"])
    plant = ck.Interconnection.series([ck.Subsystem("upper", ["h1"]), lower, track])
    data = ck.Interconnection.series([upper, lower]).simulate(30, measurement_noise=1e-4, seed=0)
    design = ck.Forwarding().synthesise(plant, data)
    (record,) = data.records
    assert ck.certify(design, ck.DataSet(record.inputs, {"upper": record.states["upper"]}), NOISE).holds
    assert ck.certify(design, edited(data, lambda _, x: x + 3, offset=True), NOISE).holds
    wrong = ck.certify(design, edited(data, lambda name, x: 2 * x if name == "lower" else x), NOISE)
    assert wrong.contradiction.stage == "lower"
    assert "limit" in str(ck.certify(design.with_limits((-1e3, 1e3)), data, NOISE))


def test_every_form_of_a_bound_means_the_same(case):
    expected = [1.0, 1.0, 1.0, 1.0, 2.0, 2.0, 3.0, 2.0]
    for level in (expected, {"s2[2]": 3, "s1": 1, "s2": 2}, {"s1": 1, "s2": np.array([2, 2, 3, 2])}):
        noise = pickle.loads(pickle.dumps(ck.NoiseBound(level, 0.5)))
        assert [bound.tolist() for bound in noise.per_state(case[0].plant)] == [expected, [0.5] * 8]


@pytest.mark.parametrize(
    ("level", "message"),
    [
        *[(bad, "0 or more") for bad in (-1.0, np.nan, np.inf, None, "0.1", True, [], [[1.0]], {"s1": -1})],
        ([1.0, 2.0], "has 2 entries"),
        ({"s1": 1.0}, r"leaves out 's2\[0\]'"),
        ({"s1": 1.0, "s2": 1.0, "u[0]": 1.0}, "does not measure"),
    ],
)
def test_a_bad_bound_is_refused(case, level, message):
    with pytest.raises(ck.CascadeError, match=message):
        ck.certify(case[0], case[2], ck.NoiseBound(level))


def test_bad_arguments_are_refused(case):
    design, _, data = case
    for arguments, message in [
        ((design, data, 1e-4), "Give a NoiseBound"),
        ((data, design, NOISE), "Give the Design"),
        ((design, None, NOISE), "Give a DataSet"),
        ((replace(design, gain=design.gain.T), data, NOISE), "shape"),
        ((replace(design, gain=np.nan * design.gain), data, NOISE), "not finite"),
        ((replace(design, plant=design.plant.with_dt(1.0)), edited(data, dt=2.0), NOISE), "sample times"),
    ]:
        with pytest.raises(ck.CascadeError, match=message):
            ck.certify(*arguments)
