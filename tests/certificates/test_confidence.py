"""The statistical certificate, judged on the true plant."""

import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import io, optimize, signal

import cascadekit as ck
from cascadekit import certify
from cascadekit.certificates.statistical.network import closed_loop
from cascadekit.certificates.statistical.region import Region
from cascadekit.certificates.statistical.scaled_errors import ScaledErrors, region_radius
from cascadekit.certificates.statistical.sweep import Sweep
from cascadekit.errors import ArgumentError, DataError
from cascadekit.identification.identify import fit_of

pytestmark = pytest.mark.filterwarnings("ignore::cascadekit.CascadeWarning")

A = np.array([[0.8, 0.3, 0.0], [-0.2, 0.7, 0.0], [0.3, 0.1, 0.9]])
B = np.array([[1.0, 0.2], [-0.3, 0.8], [0.0, 0.0]])
RIG = ck.Interconnection.from_matrices(A, B, {"first": 2, "second": 1})
PLANT = ck.Interconnection.series([ck.Subsystem("first", 2), ck.Subsystem("second", 1)], inputs=2)
TANK = ck.Interconnection.series([ck.Subsystem("tank", ["level"])])


def radius(design, model):
    return np.abs(np.linalg.eigvals(design.loop(model).closed)).max()


def at_radius(design, model, wanted):
    """Return the design with its gain raised until the true loop has this pole radius."""
    factor = optimize.brentq(lambda k: radius(replace(design, gain=k * design.gain), model) - wanted, 1, 100)
    return replace(design, gain=factor * design.gain)


def status(certificate, words):
    (found,) = (one.status for one in certificate.assumptions if words in one.statement)
    return found


def tank_log(numerator=(0, 0.2), denominator=(1, -0.9), samples=400, inputs=None, noise=0.02, seed=0):
    rng = np.random.default_rng(seed)
    inputs = rng.standard_normal(samples) if inputs is None else inputs
    level = signal.lfilter(numerator, denominator, inputs) + noise * rng.standard_normal(len(inputs))
    return ck.DataSet(inputs, {"tank": level})


def proportional(gain):
    """Return the design u = −gain · level. On the usual tank it is stable up to a gain of 9.5."""
    return replace(ck.Forwarding().synthesise(TANK, tank_log()), gain=np.array([[-gain]]))


@pytest.fixture(scope="module")
def design():
    return ck.StructuredLQR().synthesise(RIG)


@pytest.fixture(scope="module")
def unknown(design):
    return replace(ck.StructuredLQR().synthesise(PLANT, RIG.simulate(50, seed=0)), gain=design.gain)


@pytest.mark.parametrize(
    "log",
    [
        lambda seed: RIG.simulate(30, measurement_noise=0.03, process_noise=0.03, seed=seed),
        lambda seed: RIG.simulate(300, process_noise=0.3, seed=seed),
        lambda seed: RIG.simulate(400, measurement_noise=0.4, seed=seed),
        lambda seed: RIG.simulate(400, measurement_noise=0.2, feedback=[[-0.5, 0, -0.2], [0, -0.4, 0]], seed=seed),
        lambda seed: ck.DataSet.combine(RIG.simulate(4, process_noise=0.1, seed=[seed, k]) for k in range(25)),
    ],
    ids=["short", "process noise", "sensor noise", "closed loop", "short records"],
)
def test_state_feedback_is_certified_unless_it_is_barely_unstable(unknown, log):
    edge = at_radius(unknown, RIG, 1.0005)
    for seed in range(3):
        assert certify(unknown, log(seed))
        assert not certify(edge, log(seed))


def test_the_margin_widens_with_the_log_and_narrows_with_the_confidence(unknown):
    data = RIG.simulate(6400, measurement_noise=0.3, seed=1)
    short, long = (1 - certify(unknown, part).margin for part in (data[:400], data))
    assert 2.5 < short / long < 6
    margins = [certify(unknown, data[:400], confidence=level).margin for level in (0.8, 0.99, 0.999999)]
    assert margins == sorted(set(margins), reverse=True)


def test_a_long_quiet_log_resolves_the_edge_of_stability():
    data = tank_log(samples=3000, noise=0.002)
    assert certify(proportional(9.4), data)
    refused = certify(proportional(9.6), data)
    assert (refused.holds, refused.margin) == (False, -math.inf)
    assert "unstable on the plant that fits" in refused.reason


def test_output_feedback_with_a_known_stage_and_an_internal_model():
    valve = ck.Subsystem.from_matrices("valve", [[0.5]], [[0.5]], states=["flow"])
    tank = ck.Subsystem.from_matrices("tank", [[0.9, 0.1], [0, 0.6]], [[0], [0.4]], states=["h", "x"], outputs=["h"])
    track, rig = ck.InternalModel("track", ["h"]), ck.Interconnection.series([valve, tank])
    data = rig.simulate(ck.excitation(rig, 500, hold=5, seed=0), measurement_noise=0.01, seed=0)
    plant = ck.Interconnection.series([valve, ck.Subsystem("tank", outputs=["h"]), track])
    design = ck.StructuredLQR().synthesise(plant, data)
    found = certify(design, data)
    assert (found.holds, found.limiting_stage, status(found, "known")) == (True, "tank", "passed")
    assert not certify(at_radius(design, rig, 1.0005), data)
    stronger = ck.Interconnection.series(
        [ck.Subsystem.from_matrices("valve", [[0.5]], [[0.55]], states=["flow"]), tank]
    )
    data = stronger.simulate(1000, measurement_noise=0.002, seed=1)
    other = certify(design, data)
    assert (other.holds, status(other, "known")) == (True, "allowed for")
    edge = at_radius(design, stronger, 1.0005)
    assert radius(edge, rig) < 1
    assert not certify(edge, data)


@pytest.mark.parametrize("seed", range(6))
def test_the_sweep_agrees_with_the_eigenvalues_next_to_the_circle(design, seed):
    moved = replace(design, gain=design.gain + 0.1 * np.random.default_rng(seed).standard_normal(design.gain.shape))
    data = RIG.simulate(10, seed=0)
    assert certify(at_radius(moved, RIG, 1 - 1e-6), data).margin == 1
    assert not certify(at_radius(moved, RIG, 1 + 1e-6), data)


def test_the_scaled_gain_bounds_every_error_and_some_come_near(unknown):
    data = RIG.simulate(40, process_noise=0.1, seed=0)
    network = closed_loop(Region.of(fit_of(PLANT, data)), unknown.law)
    solution = network.solve(np.linspace(0, np.pi, 7))
    scaled, sizes = ScaledErrors(solution), [errors.shape[1] for errors in solution.errors]
    draws = np.random.default_rng(0).standard_normal((4000, sum(sizes)))
    draws /= np.linalg.norm(draws, axis=1, keepdims=True)
    parts = zip(np.split(draws, np.cumsum(sizes)[:-1], axis=1), solution.errors, strict=True)
    loops = np.stack([part @ errors[:, :, :-1] for part, errors in parts], axis=2)
    ratios = np.abs(np.linalg.eigvals(loops)).max(axis=(1, 2)) / scaled.loop_gain
    assert 0.4 < ratios.min() <= ratios.max() <= scaled.reach(draws).max() <= 1
    assert Sweep.of(network, 0.99).holds


@pytest.mark.parametrize("directions", [1, 3, 12])
def test_the_radius_covers_a_known_statistic(directions):
    rng = np.random.default_rng(0)
    largest = np.abs(rng.standard_normal((100_000, directions))).max(axis=1)
    found = region_radius(largest[:2000], 0.9, directions, 20, 0.99)
    missed = np.mean(largest > found * np.sqrt(rng.chisquare(20, len(largest)) / 20))
    assert 0.001 < missed < 0.0115


def test_a_plant_that_changed_is_covered_in_both_halves():
    inputs = np.random.default_rng(0).standard_normal(1000)
    level = tank_log(inputs=inputs * np.repeat([0.7, 1.0], 500), seed=1).records[0].states["tank"]
    data = ck.DataSet(inputs, {"tank": level})
    gentle = certify(proportional(2), data)
    assert (gentle.holds, status(gentle, "one linear plant")) == (True, "allowed for")
    assert not certify(proportional(9.6), data)


def test_a_late_echo_is_found_and_taken_in():
    numerator = np.concatenate([[0, 0.2], np.zeros(30), [0.1]])
    data = tank_log(numerator, samples=1000)
    for gain in 0.3, 8.0:
        stable = np.abs(np.roots(np.pad([1, -0.9], (0, 31)) + gain * numerator)).max() < 1
        assert certify(proportional(gain), data).holds == stable == (gain < 1)


def test_heavy_tails_and_replaced_readings_are_reported():
    clean = tank_log(samples=1000).records[0]
    noise = 0.03 * np.random.default_rng(1).standard_t(1.5, clean.states["tank"].shape)
    found = certify(proportional(1), ck.DataSet(clean.inputs, {"tank": clean.states["tank"] + noise}))
    assert (found.holds, status(found, "tails"), status(found, "wild")) == (True, "allowed for", "passed")
    assert any("Wild readings" in note for note in found.notes)


def test_an_overshoot_that_was_taken_for_wild_is_put_back():
    steps = np.repeat(np.random.default_rng(1).standard_normal(30), 20)
    data = tank_log((0, 1.0, -0.8), (1, -0.1), inputs=steps, noise=0.005)
    # The loop's polynomial z² + (k − 0.1) z − 0.8 k has a root at −1 for k = 0.611.
    assert not certify(proportional(0.62), data)
    found = certify(proportional(0.4), data)
    assert found.holds
    assert "wild" not in str(found).lower()


@pytest.mark.parametrize("noise", [0, 0.02])
def test_one_sine_certifies_nothing(noise):
    data = tank_log(inputs=np.sin(0.06 * np.arange(900)), noise=noise)[400:]
    assert not certify(proportional(3), data)


def test_a_short_log_with_coloured_noise_is_withheld():
    rng = np.random.default_rng(0)
    inputs, load = rng.standard_normal((40, 8)), rng.standard_normal((40, 1))
    levels = signal.lfilter([0, 0.2], [1, -0.9], inputs + load)
    found = certify(proportional(1), ck.DataSet(list(inputs[:, None]), {"tank": list(levels[:, None])}))
    assert (found.holds, status(found, "white")) == (False, "failed")


def test_decimation_is_allowed_for_or_withholds():
    rig = ck.Interconnection.series([ck.Subsystem.from_matrices("tank", [[0.9]], [[0.3]], states=["level"])])
    fast = rig.simulate(np.sin(0.15 * np.arange(600))[None], measurement_noise=1e-3, seed=0)[200:].decimate(20)
    refused = certify(ck.Forwarding(decay=0.5).synthesise(TANK, fast), fast)
    assert (refused.holds, status(refused, "held")) == (False, "failed")
    assert "decimated by 20" in refused.reason
    slow = tank_log((0, 0.02), (1, -0.99), samples=4000, noise=0.002).decimate(10)
    found = certify(proportional(1), slow)
    assert (found.holds, status(found, "held")) == (True, "allowed for")
    assert set(slow.notes) <= set(found.notes)


def test_interpolated_sensors_do_not_pass_for_a_slow_plant(tmp_path):
    record = tank_log(samples=1500, noise=0.001).records[0]
    for name, values, step in ("u1", record.inputs[0], 1), ("level", record.states["tank"][0], 5):
        table = np.column_stack([np.arange(len(values)), values])[::step]
        np.savetxt(tmp_path / f"{name}.csv", table, delimiter=",", header=f"t,{name}", comments="")
    data = ck.DataSet.from_file(sorted(tmp_path.iterdir()), ["u1"], {"tank": ["level"]}, time="t", resample=1)
    assert not certify(proportional(9.6), data)
    assert status(certify(proportional(0.3), data), "held") == "allowed for"


def test_a_runaway_record_is_read_as_far_as_it_can_be():
    found = certify(proportional(2), tank_log(denominator=(1, -1.1), samples=3000))
    assert found.holds
    assert "grows without bound" in found.notes[0]


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (tank_log(samples=5), "Too few samples"),
        (tank_log(inputs=np.ones(20)), "never moves"),
        (tank_log(inputs=np.ones(200)), "never moves"),
        (tank_log(noise=30), "uncertain"),
    ],
)
def test_a_poor_log_gives_a_reason(data, words):
    found = certify(proportional(3), data)
    assert not found
    assert words in found.reason
    assert str(found).startswith("Not certified at 99% confidence")
    assert found.loop_gain([0.1]).shape == (1,)


def test_the_result_describes_itself():
    record, design = tank_log().records[0], proportional(3).with_limits((-1, 1))
    found = pickle.loads(
        pickle.dumps(certify(design, ck.DataSet(record.inputs, record.states, dt=0.5), confidence=0.95))
    )
    assert (found.confidence, found.limiting_stage, found.gain.tolist()) == (0.95, "tank", [[-3]])
    assert found.law.D.tolist() == [[-3]]
    assert found.loop_gain().max() == pytest.approx(1 - found.margin)
    assert found.loop_gain(-found.frequencies) == pytest.approx(found.loop_gain())
    text = " ".join(str(found).split())
    assert text.isascii()
    assert all(words in text for words in ("95% confidence", "not a proof", "Only the log has", "at its limit"))


def test_bad_arguments_are_named():
    design, data = proportional(1), tank_log()
    for level in 99, 1, 0.2, math.nan, "0.99", True:
        with pytest.raises(ArgumentError, match=r"such as 0\.99"):
            certify(design, data, confidence=level)
    with pytest.raises(ArgumentError, match="gain has shape"):
        certify(replace(design, gain=np.ones((2, 2))), data)
    with pytest.raises(ArgumentError, match="Design"):
        certify(TANK, data)
    with pytest.raises(DataError, match="inputs"):
        certify(design, RIG.simulate(50, seed=0))


@pytest.mark.slow
def test_the_tuned_design_for_the_real_tanks_is_certified(logs):
    content = io.loadmat(logs / "uppsala_Tank2.mat")
    plant = ck.Interconnection.series(
        [ck.Subsystem(s, outputs=[f"{s} level"]) for s in ("upper", "lower")], sampled=True
    )
    data = ck.DataSet(content["u"].ravel(), outputs={"upper": content["y"][1], "lower": content["y"][0]}, dt=4)
    fit = ck.identify(plant, data)
    assert certify(ck.tune(plant, fit), fit)
