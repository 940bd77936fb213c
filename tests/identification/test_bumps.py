"""Logs of a few moves, against the true plant."""

import warnings
from dataclasses import replace

import control
import numpy as np
import pytest
from bumps import PLANT, rig_bump
from codes import refuses, warns
from process import BATCH, Process, bump, judge, levels, sensed, under_pi
from rigs import RIGS
from scipy import signal
from tuning import declared

import cascadekit as ck
from cascadekit.errors import DataError, DataWarning
from cascadekit.identification.sensors.choice import _moves
from cascadekit.identification.sensors.preparation import Samples

ROD = Process((17, 4), 2.1, gain=3.8, sample=1.0)


def log(*records, dt=1.0, **options):
    return ck.DataSet.combine([ck.DataSet(u, outputs={"process": y}, dt=dt, **options) for u, y in records])


def true_peak(p, design):
    law = design.controller
    return judge(p, law.A, law.B, law.C, law.D)[0]


def error(fit, p, angles):
    return np.abs(fit.system(np.exp(1j * angles)) / signal.freqz(*p.polynomials, angles)[1] - 1).max()


@pytest.mark.parametrize(
    ("p", "record"),
    [
        pytest.param(ROD, lambda p, rng: bump(p, rng, before=1), id="at once"),
        pytest.param(Process((1,) * 8), lambda p, rng: bump(p, rng, after=2, drift=0.015), id="cut short, with drift"),
        pytest.param(Process((0.5,), 0.5, gain=-2, integrates=True), bump, id="a pulse on an integrator"),
        pytest.param(
            Process((1, 1, 1), zero=1.1),
            lambda p, rng: under_pi(p, rng, np.repeat([0.0] + [1] * 6 + [0] * 6, p.pace)),
            id="set-point changes",
        ),
    ],
)
def test_a_few_moves_give_a_controller_with_a_note_and_no_warning(p, record):
    design = ck.tune(PLANT, log(record(p, np.random.default_rng(1)), dt=p.dt), peak=1.4, noise=0.1)
    assert 1.15 < true_peak(p, design) < 1.6
    assert "few-moves" in {finding.code for finding in design.findings}


def test_a_step_at_the_very_start_needs_the_input_before_it():
    u, y = bump(ROD, np.random.default_rng(0), before=0)
    with refuses("no-excitation", DataError):
        ck.identify(PLANT, log((u + 10, y)))
    assert error(ck.identify(PLANT, log((u + 10, y), before=10)), ROD, np.geomspace(1e-3, 0.1, 8)) < 0.06


def test_a_step_at_once_keeps_its_size_when_the_log_is_averaged():
    p = Process((300,), 100, sample=1.0)
    u, y = bump(p, np.random.default_rng(0), before=1, after=16)
    assert ck.identify(PLANT, log((u, y))).system.dcgain() == pytest.approx(1, rel=0.01)


def test_the_plants_that_fit_hold_what_the_bump_hides():
    # In this noise the second lag cannot be told from dead time, nor the first from an integrator.
    p, rng = Process((400, 1.5), 1.5, gain=400, sample=1.0), np.random.default_rng(2)
    u = np.r_[np.zeros(20), np.ones(40)]
    fit = ck.identify(PLANT, log((u, sensed(p.run(u), rng, 0.02))))
    angles = np.array([1e-4, 0.8])
    sizes, true = (
        np.abs(fit.plants(200).response(angles).gain[..., 0, 0]),
        np.abs(signal.freqz(*p.polynomials, angles)[1]),
    )
    assert (sizes.min(axis=0) < true).all()
    assert (true < sizes.max(axis=0)).all()
    assert (sizes.max(axis=0) > 2 * sizes.min(axis=0)).all()


def test_a_loop_that_is_just_unstable_is_not_certified_from_a_bump():
    fit = ck.identify(PLANT, log(bump(ROD, np.random.default_rng(3))))
    truth = control.tf(*(np.pad(x, (0, 8 - len(x))) for x in ROD.polynomials), 1.0)
    limit = next(kp for kp in np.arange(0.5, 10, 0.01) if np.abs(control.feedback(kp * truth).poles()).max() > 1)
    with warnings.catch_warnings(action="ignore", category=ck.CascadeWarning):
        gentle, unstable = (ck.assess(PLANT, fit, [ck.PID("y", kp)]) for kp in (limit / 4, limit))
    assert ck.certify(gentle, fit).holds
    assert not ck.certify(unstable, fit).holds


def test_a_resonant_plant_is_not_forced_into_lags():
    truth = control.tf([0.28261, 0.50666], [1, -1.41833, 1.58939, -1.31608, 0.88642], 1.0)
    u = np.r_[np.zeros(3), np.ones(300)]
    with warns("narrow-excitation", DataWarning):
        design = ck.tune(
            PLANT,
            log((u, sensed(control.forced_response(truth, inputs=u).outputs, np.random.default_rng(1), 0.005))),
            noise=0.1,
        )
    assert ck.verify(design, truth).sensitivity_peak < 2.3


def test_one_bump_tunes_a_cascade():
    rig = RIGS["tanks"](0)
    design = ck.tune(*declared(rig, *rig_bump(rig, 0)), limits=rig.limits)
    law = design.controller
    assert rig.margins(law.A, law.B[:, :2], law.C, law.D[:, :2])[1] < 2.5
    assert rig.run(design.stepper().step)[1] < 0.05


def test_bumps_of_two_plants_give_one_controller_for_both():
    plants, rng = [ROD, replace(ROD, gain=9.0, delay=5.0)], np.random.default_rng(0)
    with warns("plant-changes", ck.CascadeWarning):
        design = ck.tune(PLANT, log(*(bump(p, rng) for p in plants)))
    assert max(true_peak(p, design) for p in plants) < 2.4


def test_a_second_gain_is_not_explained_away_by_the_start_of_its_record():
    p, rng = BATCH[6], np.random.default_rng(0)
    with warnings.catch_warnings(action="ignore", category=ck.CascadeWarning):
        (change,) = ck.identify(PLANT, log(bump(p, rng), bump(replace(p, gain=2), rng), dt=p.dt)).changes
    assert change.gain == pytest.approx([1, 2], rel=0.15)


def test_a_fit_that_cannot_simulate_its_log_is_warned_of_and_not_certified():
    u, y = bump(ROD, np.random.default_rng(0), after=12)
    load = np.repeat([0, 0.7, 0, -0.7], [120, 50, 50, len(y) - 220])
    with warnings.catch_warnings(action="ignore", category=ck.CascadeWarning):
        fit = ck.identify(PLANT, log((u, y + ROD.run(load))))
        design = ck.assess(PLANT, fit, [ck.PID("y", 0.01)])
    assert ("poor-simulation", "warning") in {(finding.code, finding.severity) for finding in design.findings}
    assert "simulates its own log" in ck.certify(design, fit).reason


def test_many_moves_in_a_long_log_are_not_taken_for_a_few():
    quick, slow = np.random.default_rng(0).choice([-1.0, 1], 20_000), np.repeat([1.0, -1], 10_000)
    assert [_moves(Samples.of([{0: u}], {0: 1.0}), 0) for u in (quick, slow)] == [np.inf, 1]


def test_an_input_that_was_logged_late_is_named():
    p, rng = Process((9.5,), gain=2, sample=1.0), np.random.default_rng(0)
    u = np.sign(levels(rng, 300, 10))
    with refuses("late-input", DataError):
        ck.tune(PLANT, log((np.r_[u[:3], u[:-3]], sensed(p.run(u), rng, 0.005))))


def test_wild_rows_that_hide_the_effect_are_named():
    rng = np.random.default_rng(0)
    u = levels(rng, 400, 10)
    y = sensed(ROD.run(u), rng)
    y[100:130] = y[250:270] = -9999
    with refuses("wild-rows", DataError):
        ck.tune(PLANT, log((u, y)))


@pytest.mark.parametrize("seed", range(2))
def test_a_log_under_slow_feedback_is_not_biased_by_averaging(seed):
    p, rng = Process((10, 2), 2, sample=0.5), np.random.default_rng(seed)
    load = 0.1 * signal.lfilter([0.14], [1, -0.99], rng.standard_normal(3000))
    data = log(under_pi(p, rng, np.zeros(3000), load, 0.1 * levels(rng, 3000, 10), firmness=1.2), dt=p.dt)
    assert error(ck.identify(PLANT, data), p, np.array([0.05, 0.1])) < 0.15


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cascadekit.CascadeWarning")
def test_the_real_drive_holds_though_its_misfit_is_brief_and_its_ramps_have_a_dead_band(logs):
    fit = ck.identify(PLANT, ck.DataSet.from_file(logs / "frc_sysid.json", [1], outputs={"process": [3]}, time=0))
    assert fit.bands == {"u": np.pi}
    two_lags = Process((0.028, 0.027), 0.081, gain=8.08, sample=0.005)
    assert true_peak(two_lags, ck.tune(PLANT, fit)) < 8
    assert true_peak(two_lags, ck.tune(PLANT, fit, controller="pid")) < 2.5


@pytest.mark.slow
def test_the_real_kiln_holds_on_a_fit_of_its_first_minutes(logs):
    options = {"time": "time", "constants": {"heat": 100}, "before": 0}
    data = ck.DataSet.from_file(logs / "kiln.csv", ["heat"], outputs={"process": ["temperature"]}, **options)
    design = ck.tune(PLANT, data, limits=(0, 100), controller="pid")
    assert true_peak(Process((323, 106), 13.7, gain=3.13, sample=data.dt), design) < 2.5
    assert 20 < design.operating_point.input[0] < 80


def test_the_real_rod_agrees_with_a_fit_of_two_lags(logs):
    fit = ck.identify(
        PLANT, ck.DataSet.from_file(logs / "hotrod.txt", ["CO"], outputs={"process": ["PV"]}, time="time")
    )
    two_lags = Process((171, 41), 21, gain=3.78, sample=1.0)
    assert error(fit, two_lags, np.geomspace(1e-4, 0.02, 8)) < 0.06
    assert true_peak(two_lags, ck.tune(PLANT, fit, limits=(0, 100), peak=1.6)) < 2.4
