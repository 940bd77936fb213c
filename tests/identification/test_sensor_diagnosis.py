"""Planning and judging a log of a plant that is known by its sensors."""

import numpy as np
import pytest
from observers import tanks

import cascadekit as ck
from cascadekit.errors import ArgumentError, DataError


def declared(**upper):
    stages = [ck.Subsystem("upper", outputs=["h1"], **upper), ck.Subsystem("lower", outputs=["h2"])]
    return ck.Interconnection.series(stages, ["pump"], dt=2.0)


def test_order_delay_gain_and_prediction_are_those_of_the_true_plant():
    data = tanks().simulate(ck.excitation(declared(), 600, hold=6), measurement_noise=0.02, seed=0)
    found = ck.diagnose(declared(), data)
    # The pump's lag passes nothing on within its own sample, which adds one to the pipe's three.
    assert [(fit.order, fit.delay) for fit in found.sensor_fits] == [(2, 4), (1, 0)]
    gains = [fit.steady_gain for fit in found.sensor_fits]
    assert np.array(gains) == pytest.approx(tanks().to_statespace().dcgain(), rel=0.03)
    assert min(fit.held_out_fit for fit in found.sensor_fits) > 0.9
    assert not found.findings
    assert all(text in str(found) for text in ("dead time", "8 s", "gain from pump", "ahead"))


def test_poor_data_are_findings_and_data_of_another_plant_an_error():
    noise = ck.DataSet(
        np.random.default_rng(0).normal(size=300), outputs={"s": np.random.default_rng(1).normal(size=301).cumsum()}
    )
    lost = ck.diagnose(ck.Interconnection.series([ck.Subsystem("s", outputs=1)]), noise)
    assert "poor-prediction" in lost.codes
    for inputs, code in (12, "too-few-samples"), (np.ones(200), "no-excitation"):
        found = ck.diagnose(declared(), tanks().simulate(inputs, measurement_noise=0.02, seed=0))
        assert found.codes == (code,)
        assert found.findings[0] in " ".join(str(found).split())
    with pytest.raises(DataError, match="no stage 'upper'"):
        ck.diagnose(declared(), noise)


@pytest.mark.parametrize(("delay", "upper"), [(0, {}), (20, {"order": 2, "delay": 40.0})])
def test_the_samples_that_are_said_to_be_needed_do_identify_a_clean_plant(delay, upper):
    plant, rig = declared(**upper), tanks(1 + delay)
    samples = ck.samples_needed(plant)
    found = ck.diagnose(plant, rig.simulate(ck.excitation(plant, samples), measurement_noise=1e-5, seed=0))
    gains = [fit.steady_gain for fit in found.sensor_fits]
    assert np.array(gains) == pytest.approx(rig.to_statespace().dcgain(), rel=0.01)
    with pytest.raises(ArgumentError, match=f"at least {samples}"):
        ck.excitation(plant, samples - 1)


def test_the_noise_study_says_that_it_needs_the_whole_state():
    data = tanks().simulate(200, measurement_noise=0.01, seed=0)
    with pytest.raises(ArgumentError, match="has an observer"):
        ck.noise_study(ck.Forwarding().synthesise(declared(), data), tanks(), data)
