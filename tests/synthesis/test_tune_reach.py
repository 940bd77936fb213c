"""The default controller on long dead times and on plants that change, and the words of its findings."""

from dataclasses import replace

import control
import numpy as np
import process
import pytest
from codes import codes, warns
from lags import ONE, lag, log, noisy, respond, steps
from scipy import signal
from tuning_scale import TRANSMISSION, delayed

import cascadekit as ck
from cascadekit.design.loop_response import usual
from cascadekit.errors import SolveError
from cascadekit.identification.identify import fit_of
from cascadekit.numerics.delay_lines import shortened
from cascadekit.synthesis.assessment import responses
from cascadekit.synthesis.given import tracking
from cascadekit.synthesis.tuning.advice import check_steady_sign
from cascadekit.synthesis.tuning.bounds import Bounds
from cascadekit.synthesis.tuning.tuned_lqg import TunedLQG

U = steps(400)


def test_a_shortened_line_keeps_the_gain_and_the_delay():
    a, b, c = np.eye(101, k=1), np.eye(101)[:, -1:], np.eye(1, 101)
    a[0, 0] = 0.9
    short, kept = shortened(a, b, c)
    z = np.exp(1j * np.geomspace(1e-3, 3, 50))
    ratio = control.ss(short, b[kept], c[:, kept], 0, 1)(z) * (z - 0.9) * z**100
    assert len(short) < 20
    assert np.abs(ratio) == pytest.approx(1)
    assert np.abs(np.angle(ratio[np.angle(z) < np.pi / 100])).max() < 0.02


def test_a_long_dead_time_keeps_its_peak():
    plant, data, truth = delayed(80, 1000)
    design = ck.tune(plant, data, peak=1.6, limits=(-2, 2))
    law = design.controller
    assert process.judge(truth, law.A, law.B, law.C, law.D)[0] == pytest.approx(1.6, abs=0.06)


def test_the_usual_value_is_that_of_the_worst_label():
    values, labels = np.r_[9, np.ones(38), 3, 2], np.array([""] + ["a"] * 38 + ["b"] * 2)
    assert values[usual(values, labels)] == 3
    assert values[1:][usual(values[1:])] == 1


def test_one_controller_suits_two_loads_of_the_transmission(tmp_path):
    rng, loads, records = np.random.default_rng(0), [TRANSMISSION["none"], TRANSMISSION["full"]], []
    for numerator, denominator in loads:
        pulley = np.repeat(rng.choice([-1.0, 1.0], 125), 2)
        records.append(log(pulley, noisy(signal.lfilter([0, 0, 0, *numerator], denominator, pulley)[None], 0.02)))
    with warns("plant-changes"):
        design = ck.tune(ONE, ck.DataSet.combine(records))
    design.save(tmp_path / "design.json")
    law = ck.Design.load(tmp_path / "design.json").controller
    assert design.observer.setpoint_pole > 0
    assert np.array_equal(law.A, design.controller.A)
    assert "compromise" in codes(design, "note")
    stepper = design.stepper()
    for _ in range(50):
        stepper.track([0.5], [0.4])
    assert [stepper.step([0.5], [0.5])[0] for _ in range(5)] == pytest.approx([0.4] * 5)
    overshoots = []
    for numerator, denominator in loads:
        truth = control.ss(control.tf(numerator, denominator, 1))
        assert ck.verify(design, truth).sensitivity_peak < 2.3
        loop = control.feedback(truth * law, np.eye(2, 1), sign=1)
        response = control.step_response(loop[0, 1], T=400).outputs
        assert response[-1] == pytest.approx(1, abs=0.01)
        overshoots.append(response.max() - 1)
    assert max(overshoots) < 0.2
    assert design.robustness.worst.overshoot == pytest.approx(max(overshoots), abs=0.05)


def test_a_wild_overshoot_is_warned_of_with_its_cause():
    inputs = steps(400, hold=2)
    truth = control.ss(control.tf([1, -1.7, 0.72], np.convolve([1, -0.6, 0.98], [1, -0.2]), 1))
    with pytest.warns(ck.CascadeWarning):
        design = ck.tune(ONE, log(inputs, noisy(respond(truth, inputs), 0.001)), limits=(-100, 100))
    (found,) = (one for one in design.findings if one.code == "poor-setpoint")
    assert f"{design.margins.overshoot:.0%}" in found.text
    assert "hardly any steady gain" in found.text


@pytest.fixture(scope="module")
def candidate():
    fit = fit_of(tracking(ONE), log(U, noisy(respond(lag(0.9, delay=2), U))))
    return TunedLQG.of(fit, Bounds.of(fit, None, 2.0, 0.03))


def test_a_peak_is_called_missed_only_if_the_stated_one_is_higher(candidate):
    def missed(bound, stated):
        robustness = replace(candidate.robustness, peak=stated)
        found = replace(candidate, bounds=replace(candidate.bounds, peak=bound), robustness=robustness).findings()
        return " ".join(one.text for one in found if one.code == "high-peak")

    assert not missed(1.05, 1.04)
    assert "keeps 1.1." in missed(1.05, 1.1)
    assert "unstable" not in missed(1.05, 1.1)


def test_limits_that_exclude_the_log_are_warned_of(candidate):
    apart = replace(candidate, bounds=replace(candidate.bounds, limits=np.array([[5.0, 6.0]])))
    assert [one.code for one in apart.findings() if one.severity == "warning"] == ["limited-reach"]


def test_plants_of_both_signs_are_refused(candidate):
    plants = responses(candidate.fit, candidate.fit.plants(9))
    check_steady_sign(candidate.fit, plants, [0])
    with pytest.raises(SolveError, match="opposite on 3 of 9"):
        check_steady_sign(
            candidate.fit, replace(plants, gain=plants.gain * np.c_[[1] * 7 + [-1] * 3][..., None, None]), [0]
        )
