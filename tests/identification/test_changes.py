"""Plants that change within their log: what is seen, what a design holds on, and what is certified."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from codes import codes, warns
from numpy.testing import assert_allclose
from process import CHANGING, Process
from scipy import signal

import cascadekit as ck

PLANT = ck.Interconnection.series([ck.Subsystem("tank", outputs=["level"])], inputs=["pump"])


def steps(seed, count=600):
    return np.repeat(np.random.default_rng([1, seed]).uniform(-1, 1, count // 5), 5)


def level(flow, seed=0, delay=1, pole=0.8, noise=0.005):
    clean = signal.lfilter([0] * (delay + 1) + [1 - pole], [1, -pole], flow)
    return clean + noise * np.random.default_rng([2, seed]).standard_normal(len(flow))


def log(*records):
    return ck.DataSet([u[None] for u, _ in records], outputs={"tank": [y[None] for _, y in records]}, dt=1.0)


def changing(data, plant=PLANT):
    with warns("plant-changes"):
        return ck.identify(plant, data)


def under_pi(data, gain):
    with warnings.catch_warnings(action="ignore", category=ck.CascadeWarning):
        return ck.assess(PLANT, data, [ck.PID("level", kp=gain, ti=10.0)])


@pytest.fixture(scope="module")
def valve():
    """The gain is exp(0.7 (u − 5)) for u from 4 to 6."""
    return changing(log((5 + steps(0), level(np.expm1(0.7 * steps(0)) / 0.7))))


def test_a_valve_is_seen_to_the_ends_of_its_range(valve):
    (change,) = valve.changes
    assert (change.stage, change.variable, change.material) == ("tank", "pump", True)
    assert_allclose(change.at[[0, -1]], [4, 6], atol=0.05)
    assert_allclose(change.gain, np.exp(0.7 * (change.at - 5)), rtol=0.1)
    assert_allclose(change.lag, -1 / np.log(0.8), rtol=0.05)
    assert set(valve.plants(20).labels) == set(valve.variants) == {change.labels[0], change.labels[-1]}


def test_a_certificate_and_a_gain_cover_both_ends(valve):
    def radius(kp, gain):
        feedback = np.convolve([kp * 1.1, -kp], [0, 0, 0.2 * gain])
        return np.abs(np.roots(np.append(np.convolve([1, -1], [1, -0.8]), 0) + feedback)).max()

    assert max(radius(1.0, 2.0), radius(2.7, 1.2)) < 1 < radius(2.7, 1.9)
    gentle = ck.certify(under_pi(valve, 1.0), valve)
    assert gentle.holds
    assert [one.status for one in gentle.assumptions if "one linear plant" in one.statement] == ["allowed for"]
    assert not ck.certify(under_pi(valve, 2.7), valve)
    gain = ck.signal_gain(PLANT, valve, source="pump", target="level")
    assert 0.35 < gain.lower < np.exp(-0.63) < np.exp(0.63) < gain.upper < 2.3


def test_each_record_gets_its_own_dead_time():
    fit = changing(log((steps(1, 300), level(steps(1, 300), 1, 1)), (steps(2, 400), level(steps(2, 400), 2, 7))))
    assert list(fit.variants) == ["record 1", "record 2"]
    assert_allclose(fit.changes[0].dead_time, [1, 7], atol=0.3)


@pytest.mark.parametrize("gain", [np.linspace(1, 3, 600), np.repeat([1, 3], [400, 200])], ids=["drift", "jump"])
def test_a_gain_is_followed_over_time(gain):
    (change,) = changing(log((steps(3), level(gain * steps(3))))).changes
    assert change.variable == "time"
    assert_allclose(change.gain[[0, -1]], [1, 3], rtol=0.06)


def test_the_stage_that_changes_is_named():
    flow = level(steps(4), noise=0.0)
    stages = [ck.Subsystem("pump", outputs=["flow"]), ck.Subsystem("tank", outputs=["level"])]
    outputs = {"pump": level(steps(4)), "tank": level(flow * np.linspace(1, 3, 600), 1)}
    fit = changing(ck.DataSet(steps(4), outputs=outputs), ck.Interconnection.series(stages))
    assert [change.stage for change in fit.changes] == ["tank"]


def test_a_slight_change_costs_a_design_nothing():
    fit = ck.identify(PLANT, log((steps(5), level(steps(5) + 0.05 * steps(5) ** 2))))
    assert codes(fit, "note") == ["plant-changes"]
    assert not fit.variants


def test_an_input_at_its_limit_withholds_the_certificate():
    fit = changing(log((steps(6), level(np.minimum(steps(6), 0.3)))))
    found = ck.certify(under_pi(fit, 0.5), fit)
    assert not found
    assert "no effect" in found.reason


@pytest.mark.parametrize("seed", range(3))
def test_one_plant_under_feedback_and_a_wandering_load_shows_no_change(seed):
    rng = np.random.default_rng(seed)
    load, noise = signal.lfilter([0.03], [1, -0.99], rng.standard_normal(600)), 0.01 * rng.standard_normal(600)
    u, x, total = 0.3 * steps(seed), np.zeros(601), 0.0
    for k in range(600):
        total += x[k] + noise[k]
        u[k] -= x[k] + noise[k] + 0.2 * total
        x[k + 1] = 0.8 * x[k] + 0.2 * (u[k] + load[k])
    assert ck.identify(PLANT, log((u, x[:-1] + noise))).changes == ()


def test_a_whole_state_gain_is_tried_on_each_plant():
    gain = np.repeat([1.0, 4.0], [500, 100])
    data = ck.DataSet(steps(7), {"tank": level(gain * steps(7), delay=0, noise=0.002)})
    with pytest.warns(ck.CascadeWarning) as caught:
        design = ck.Forwarding(decay=0.05).synthesise(ck.Interconnection.series([ck.Subsystem("tank", 1)]), data)
    assert abs(0.8 + 0.2 * 4 * design.gain[0, 0]) > 1
    assert {"plant-changes", "fragile"} <= {warning.message.code for warning in caught}


def test_a_loop_that_acts_above_the_excited_band_is_warned_of():
    smooth = 3 * signal.sosfilt(signal.butter(8, 0.1 / np.pi, output="sos"), np.random.default_rng(0).normal(size=900))
    fit = ck.identify(PLANT, log((smooth, level(smooth, noise=1e-4))))
    assert 0.1 < fit.bands["pump"] < 0.16
    assert "beyond-band" in codes(under_pi(fit, 1.5), "warning")
    assert "beyond-band" not in codes(under_pi(fit, 0.1), "warning")


def test_a_measured_disturbance_is_a_source_of_gain():
    plant = ck.Interconnection.series([ck.Subsystem("tank", outputs=["level"])], ["pump"], disturbances=["rain"])
    rain = steps(9)
    data = ck.DataSet(
        steps(8), outputs={"tank": level(steps(8) + 0.5 * np.append([0] * 4, rain[:-4]))}, disturbances=rain
    )
    fit = ck.identify(plant, data)
    gain = ck.signal_gain(plant, fit, source="rain", target="level")
    assert 0.48 < gain.lower < 0.5 < gain.upper < 0.52
    design = ck.tune(plant, fit)
    assert ck.certify(design, fit)
    law, points = design.controller, np.exp(1j * np.geomspace(1e-3, np.pi, 500))
    (feedback, _, forward), path = law(points)[0], 0.2 / points / (points - 0.8)
    true = np.abs(path * (forward + 0.5 / points**4) / (1 - path * feedback)).max()
    closed = ck.signal_gain(design, fit, source="rain", target="level")
    assert closed.lower <= true <= closed.upper < 0.25


@pytest.mark.parametrize(
    ("gains", "told"),
    [([1, 1.5, 2, 3], "runs from 1 at 0 s to 3 at 3 s"), ([2, 1, 3, 1.5], "goes up and down, between 1 at 1 s and 3")],
)
def test_a_gain_is_told_as_a_trend_only_where_it_has_one(valve, gains, told):
    flat, labels = np.ones(4), ("0 s", "1 s", "2 s", "3 s")
    change = replace(valve.changes[0], variable="time", labels=labels, gain=np.array(gains), lag=flat, dead_time=flat)
    assert f"the gain {told}" in change.text(1.0)


def test_a_large_change_late_in_the_log_is_not_passed_as_slight_for_being_uncertain():
    slow = Process((10, 0.9), delay=0.1, gain=10)
    _, record = CHANGING["late change"](slow, np.random.default_rng([0, 3, 14]))
    with warnings.catch_warnings(action="ignore", category=ck.CascadeWarning):
        fit = ck.identify(PLANT, log(record))
    assert len(fit.variants) > 1


def test_a_change_is_told_in_samples_where_there_is_no_sample_time(valve):
    change = replace(valve.changes[0], lag=np.linspace(1, 9, len(valve.changes[0].at)))
    assert "lag runs from 1 sample at" in change.text(None)
