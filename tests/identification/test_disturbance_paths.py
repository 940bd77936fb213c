import numpy as np
import pytest
from codes import refuses
from numpy.testing import assert_allclose
from scipy import signal

import cascadekit as ck
from cascadekit.errors import DataError

PLANT = ck.Interconnection.series([ck.Subsystem("s", outputs=["y"])], ["u"], disturbances=["d"])
BY_INPUT, LATE = ([0, 0, 0.4], [1, -0.8]), ([0] * 9 + [-0.05], [1, -0.95])
ANGLES = np.array([1e-6, 0.03, 0.2])
A, B = np.array([[0.8, 0], [0.3, 1.02]]), np.array([[1.0, 0], [0, 0.5]])
RIG = ck.Interconnection.from_matrices(A, B, {"a": ["x"], "b": ["y"]}, inputs=["u"], disturbances=["w"])
STAGES = [ck.Subsystem("a", ["x"]), ck.Subsystem("b", ["y"])]


def levels(seed, hold):
    return np.repeat(np.random.default_rng(seed).uniform(-1, 1, 600 // hold), hold)


def logged(u, d, path=LATE, by_input=BY_INPUT):
    y = signal.lfilter(*by_input, u) + signal.lfilter(*path, d) + np.random.default_rng(0).normal(20, 0.005, len(u))
    return ck.DataSet(u, outputs={"s": y}, disturbances=d + 7)


def codes(fit):
    return [found.code for found in fit.findings]


def test_each_path_gets_its_own_lag_and_dead_time_though_the_input_follows_the_disturbance():
    d = levels(1, 12)
    fit = ck.identify(PLANT, logged(0.5 * d + 0.2 * levels(2, 3), d))
    assert fit.system.input_labels == ["u", "d"]
    true = [signal.freqz(*path, ANGLES)[1] for path in (BY_INPUT, LATE)]
    assert_allclose(fit.system(np.exp(1j * ANGLES))[0], true, atol=0.03)


def test_a_sensor_that_answers_within_the_sample_is_right_from_the_second_sample_on():
    path = [0.5, -0.3], [1, -0.8]
    fit = ck.identify(PLANT, logged(levels(2, 3), levels(1, 1), path))
    system = fit.system
    step = signal.dlsim((system.A, system.B[:, 1:], system.C, 0, 1), np.ones(20))[1][:, 0]
    assert_allclose(step[1:], signal.lfilter(*path, np.ones(20))[1:], atol=0.01)
    assert_allclose(fit.best.response(ANGLES).disturbance[0, :, 0, 0], system(np.exp(1j * ANGLES))[0, 1], atol=1e-6)


@pytest.mark.parametrize("d", [levels(1, 12), np.zeros(600)], ids=["idle", "constant"])
def test_a_disturbance_that_explains_nothing_is_dropped(d):
    fit = ck.identify(PLANT, logged(levels(2, 3), d, ([0], [1])))
    assert codes(fit) == ["unused-disturbance"]
    assert_allclose(fit.system.dcgain(), [[2, 0]], rtol=0.01)


@pytest.mark.parametrize("following", [([0.5], [1]), ([0] * 5 + [0.1], [1, -0.8])], ids=["at once", "late"])
def test_an_input_that_only_follows_the_disturbance_is_refused(following):
    d = levels(1, 6)
    with refuses("confounded"):
        ck.identify(PLANT, logged(signal.lfilter(*following, d), d))


def test_the_effect_of_a_disturbance_is_no_evidence_for_that_of_the_input():
    with refuses("poor-excitation"):
        ck.tune(PLANT, logged(levels(2, 3), levels(1, 12), ([0, 0.2], [1, -0.8]), ([0], [1])))


def test_a_log_without_the_disturbance_is_refused():
    with pytest.raises(DataError, match="as `disturbances` of the DataSet"):
        ck.identify(PLANT, ck.DataSet(levels(2, 3), outputs={"s": levels(1, 12)}))


def test_least_squares_finds_where_a_disturbance_acts_and_the_proof_holds_with_it():
    plant = ck.Interconnection.series(STAGES, ["u"], disturbances=["w"])
    data, bound = RIG.simulate(40, process_noise=0.01, seed=0), ck.NoiseBound(process=0.01)
    fit = ck.identify(plant, data)
    assert_allclose(fit.system.B, B, atol=0.01)
    assert fit.system.B[0, 1] == 0
    for visitor in ck.Forwarding.as_published(), ck.Monolithic(), ck.RobustLQR(noise=bound):
        design = visitor.synthesise(plant, fit)
        assert np.abs(np.linalg.eigvals(A + B[:, :1] @ design.gain)).max() < 1
    assert ck.certify(design, data, bound).holds


@pytest.mark.parametrize("own", [0, 1e-3])
def test_least_squares_names_an_input_that_follows_the_disturbance(own):
    w, u = np.random.default_rng(0).standard_normal((2, 1, 40))
    data = RIG.simulate(own * u - w, disturbances=w, process_noise=0.01, seed=0)
    with refuses("confounded"):
        ck.identify(ck.Interconnection.series(STAGES, ["u"], disturbances=["w"]), data)


def test_the_outdoor_air_warms_the_real_house_as_least_squares_says_though_the_sun_is_much_like_it(logs):
    names = {"inputs": ["P_hea"], "disturbances": ["T_ext", "I_sol"]}
    data = ck.DataSet.from_file(logs / "armadillo.csv", outputs={"house": ["T_int"]}, time="Time", **names)
    fit = ck.identify(ck.Interconnection.series([ck.Subsystem("house", outputs=["T_int"])], **names), data)
    table = np.loadtxt(logs / "armadillo.csv", delimiter=",", skiprows=1)[:, [4, 2, 1, 3]]
    found = np.linalg.lstsq(np.c_[table[1:-1], table[:-2], np.ones(len(table) - 2)], table[2:, 0])[0]
    own, *sums = found[:4] + found[4:8]
    assert_allclose(np.log2(fit.system.dcgain()[0, :2] * (1 - own) / sums[:2]), 0, atol=1)
