"""What `print(fit)` says, against the plants that made the logs."""

import control
import numpy as np
import pytest

import cascadekit as ck
from cascadekit.identification.paths import Paths
from cascadekit.model.plants import StateSpacePlants

s = control.tf("s")


def known(system, delay=0.0, dt=1.0):
    stage = ck.Subsystem.from_system(system, name="rig", outputs=["y"], delay=delay)
    return ck.Interconnection.series([stage], dt=dt)


def times(roots):
    return [-1 / root for root in roots]


@pytest.mark.parametrize(
    ("system", "delay", "gain", "integrators", "lags", "leads"),
    [
        (3 / (30 * s + 1) / (5 * s + 1), 6.0, 3, 0, [30, 5], []),
        (-2e-6 * (1 - 8 * s) / (20 * s + 1) / (6 * s + 1), 0.0, -2e-6, 0, [20, 6], [-8]),
        (2 * (1 + 50 * s) / (20 * s + 1) / (6 * s + 1), 200.0, 2, 0, [20, 6], [50]),
        ((1 - 5 * s) / (20 * s + 1) / (6 * s + 1), 200.0, 1, 0, [20, 6], [-5]),
        (0.4 / s / (7 * s + 1), 3.0, 0.4, 1, [7], []),
        (0.01 / s**2, 0.0, 0.01, 2, [], []),
        (1 / (10 * s - 1), 2.0, -1, 0, [-10], []),
        (4 * s / (10 * s + 1) / (3 * s + 1), 0.0, 0, 0, [10, 3], []),
        (5 * (9 * s + 1) / (9 * s + 1) / (20 * s + 1), 0.0, 5, 0, [20], []),
    ],
)
def test_a_known_stage_is_described_as_it_was_written(system, delay, gain, integrators, lags, leads):
    (path,) = ck.identify(known(system, delay), None).paths
    assert (path.integrators, path.dead_time) == (integrators, delay)
    assert path.gain == pytest.approx(gain, rel=1e-4)
    assert times(path.poles) == pytest.approx(lags, rel=1e-3)
    assert times(path.zeros) == pytest.approx(leads, rel=1e-2)


def test_the_text_is_in_the_users_units_and_names_stay_text():
    fit = ck.identify(known(0.5 / s / (16 * s**2 + 1.6 * s + 1), delay=1.5, dt=0.5), None)
    assert "u[0] y 0.5 per s (integrates) 4 s (damping 0.2) - 1.5 s" in " ".join(str(fit).split())
    assert "u[0] y 0.5 per s 4 s (damping 0.2) 1.5 s 0.0%" in " ".join(str(fit).split())
    fit = ck.identify(ck.Interconnection.from_matrices([[0.5]], [[1.0]], {"a": ["<b>"]}), None)
    assert "&lt;b&gt;" in fit._repr_html_()
    assert "<b>" not in fit._repr_html_()


def test_an_unstable_pole_is_named_however_quick():
    assert "0.5 samples (unstable)" in str(
        ck.identify(ck.Interconnection.from_matrices([[np.e**2]], [[1]], {"a": 1}), None)
    )


def test_each_path_of_a_long_chain_has_only_the_lags_upstream_of_its_sensor():
    lags = np.linspace(24, 5, 20)
    parts = [ck.Subsystem.from_system(1.1 / (lag * s + 1), name=f"s{i}") for i, lag in enumerate(lags)]
    for count, path in enumerate(ck.identify(ck.Interconnection.series(parts, dt=1.0), None).paths, 1):
        assert path.gain == pytest.approx(1.1**count, rel=1e-5)
        assert times(path.poles) == pytest.approx(lags[:count])
        assert (path.zeros, path.dead_time) == ([], 0)
    assert count == 20


@pytest.mark.parametrize(("pole", "noise", "integrators"), [(1.0, 0.01, 1), (0.995, 0.0, 0)])
def test_a_slow_state_integrates_only_where_the_log_leaves_its_gain_open(pole, noise, integrators):
    rig = ck.Interconnection.from_matrices([[0.8, 0], [0.1, pole]], [[0.4], [0]], {"speed": 1, "angle": 1})
    plant = ck.Interconnection.series([ck.Subsystem("speed", 1), ck.Subsystem("angle", 1)])
    speed, angle = ck.identify(plant, rig.simulate(200, measurement_noise=noise, seed=0)).paths
    assert (speed.gain, speed.dead_time, *speed.poles) == pytest.approx((2, 0, np.log(0.8)), rel=0.03)
    assert angle.gain_is_open == bool(integrators)
    assert (angle.integrators, angle.gain) == pytest.approx((integrators, 0.2 if integrators else 40), rel=0.03)


def test_a_fit_on_averages_shows_its_dead_time_as_one():
    rig = known(2 / (50 * s + 1), delay=200.0)
    data = rig.simulate(ck.excitation(rig, 8000, hold=60), measurement_noise=0.3, seed=0)
    fit = ck.identify(ck.Interconnection.series([ck.Subsystem("rig", outputs=["y"])]), data)
    (path,) = fit.paths
    assert fit.strides["y"] > 1
    assert (path.gain, path.dead_time, *times(path.poles), *path.zeros) == pytest.approx((2, 200, 50), rel=0.08)
    assert all(" ".join(finding.text.split()) in " ".join(str(fit).split()) for finding in fit.findings)


@pytest.mark.parametrize(
    ("system", "delay", "order"),
    [(3.8 / (170 * s + 1) / (40 * s + 1), 21.0, 2), (-1 / (5 * s + 1) ** 8, 0.0, 2), (2 / (9 * s + 1), 30.0, 1)],
)
def test_the_nearest_models_have_the_error_that_they_state(system, delay, order):
    (path,) = ck.identify(known(system, delay, dt=0.5), None).paths
    t = np.arange(0, 1500, 0.5)
    true = np.interp(t - delay, t, control.step_response(system, t).outputs)
    for model in path.first_order, path.second_order:
        first, second = (*model.lags, 0)[:2]
        simple = model.gain / (first * second * s**2 + model.damping * (first + second) * s + 1)
        found = np.interp(t - model.dead_time, t, control.step_response(simple, t).outputs)
        assert abs(found - true).max() / abs(true).max() == pytest.approx(model.error, abs=0.004)
    assert len(path.nearest.lags) == order
    assert path.nearest.error < 0.035


@pytest.mark.parametrize(("others", "inverse"), [((3, 4, 5), True), ((4, 0, -1), False)])
def test_an_inverse_response_is_dead_time_unless_the_plants_that_fit_agree(others, inverse):
    def plants(*zeros):
        lags = control.c2d(control.ss([[-0.05, 1], [0, -0.2]], [[0], [0.01]], [[1, 0]], 0), 1)
        entries = [lags.B - zero * np.array([[-0.05, 1], [0, -0.2]]) @ lags.B for zero in zeros]
        return StateSpacePlants(np.array([lags.A] * len(zeros)), np.array(entries), lags.C)

    (path,) = Paths(known(1 / (s + 1)), plants(4), 1000, lambda count: plants(*others))
    assert (path.inverse_response, len(path.zeros), path.dead_time) == (inverse, inverse, 0 if inverse else 4)


def test_the_ranges_are_those_of_the_plants_that_fit():
    def plants(gains, delays):
        # A lag of 20 samples, behind a dead time of between 2 and 3.
        pole, late = np.exp(-1 / 20), np.exp(-(3 - np.array(delays)) / 20)
        a = np.tile(np.eye(4, k=1), (len(gains), 1, 1))
        a[:, 0, :3] = np.c_[pole + 0 * late, gains * (late - pole), gains * (1 - late)]
        return StateSpacePlants(a, np.tile(np.eye(4, 1, -3), (len(gains), 1, 1)), np.eye(1, 4))

    others = plants(np.linspace(1, 3, 21), np.linspace(3, 2, 21))
    (path,) = Paths(known(1 / (s + 1), dt=10.0), plants([2], [2.5]), 1000, lambda count: others)
    assert (*path.gain_range, *path.dead_time_range) == pytest.approx((1.1, 2.9, 20.5, 29.5), rel=0.003)


def test_a_disturbance_has_its_own_path():
    rig = ck.Interconnection.from_matrices(
        [[0.9, 1], [0, 0.5]], [[0.2, 0], [0, -0.15]], {"house": 2}, inputs=["heat"], disturbances=["wind"], dt=1.0
    )
    heat, wind, _ = ck.identify(rig, None).paths
    assert (heat.input, heat.gain, len(heat.nearest.lags)) == ("heat", pytest.approx(2), 1)
    assert (wind.input, wind.gain, len(wind.nearest.lags)) == ("wind", pytest.approx(-3), 2)
