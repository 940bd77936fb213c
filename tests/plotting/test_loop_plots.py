"""The sensitivity and the steps, against python-control and the true plant."""

from dataclasses import replace

import control
import numpy as np
import pytest
from codes import warns
from matplotlib.figure import Figure
from observers import REST, by_hand, fed, fits, lqg, nested, tanks

import cascadekit as ck
from cascadekit.certificates.confidence import confidence_certificate
from cascadekit.plotting import (
    plot_changes,
    plot_fit,
    plot_margin,
    plot_poles,
    plot_response,
    plot_sensitivity,
    plot_steps,
)


def line(ax, label):
    return next(drawn.get_xydata().T for drawn in ax.lines if drawn.get_label().startswith(label))


def sensitivity(design, model, frequencies):
    plant = model.to_statespace()
    return abs(control.feedback(1, design.controller[:, : plant.noutputs] * plant, 1)(np.exp(2j * frequencies)))


def test_the_line_is_the_fitted_plants_and_the_band_holds_the_true_one():
    design, truth = lqg(tanks(), ["h2"]), tanks(gain=1.3)
    ax = plot_sensitivity(design, truth.simulate(300, measurement_noise=0.3, seed=0), Figure())
    frequencies, fitted = line(ax, "fitted")
    assert fitted == pytest.approx(sensitivity(design, tanks(), frequencies), rel=1e-6)
    corners = ax.collections[0].get_paths()[0].vertices
    low, high = (np.array([end(corners[corners[:, 0] == w, 1]) for w in frequencies]) for end in (min, max))
    true = sensitivity(design, truth, frequencies)
    assert ((low <= true) & (true <= high)).mean() > 0.8
    assert ((low <= fitted) & (fitted <= high)).mean() < 0.5


def test_unstable_loops_are_counted_and_exact_data_have_no_band():
    design = lqg(tanks(), ["h2"])
    ax = plot_sensitivity(design, tanks(gain=-1).simulate(200, measurement_noise=0.01, seed=0), Figure())
    assert "UNSTABLE on 200 of 200" in ax.get_title("left")
    assert not ax.collections
    rig = ck.Interconnection.from_matrices([[1.1]], [[1.0]], {"s": 1})
    assert not plot_sensitivity(ck.Forwarding().synthesise(rig), rig.simulate(9, seed=0), Figure()).collections


def test_the_steps_are_in_absolute_units_and_keep_the_limits():
    design = lqg(tanks(), ["h2"], point=REST, effort=0.01).with_limits((5, 7))
    _, level, pump = plot_steps(design, ax=Figure())
    (times, applied), reference = line(pump, "closed"), line(level, "set-point")[1]
    assert (applied[0], applied.max(), reference[0]) == (6, 7, 7.5)
    assert reference[-1] > 7.5
    load = 0.2 * (times >= line(pump, "the load")[0][0])
    truth = control.forced_response(tanks().to_statespace(), times, applied - 6 + load).outputs[1]
    assert line(level, "closed")[1] == pytest.approx(7.5 + truth)
    assert line(level, "closed")[1][[int((load == 0).sum()), -1]] == pytest.approx(reference[-1], abs=0.01)


def test_a_law_with_no_gain_or_observer_is_drawn_as_python_control_closes_it():
    design, z = by_hand(), control.tf([1, 0], [1], 2.0)
    opened = tanks().to_statespace()[1, 0] * (0.2 + 0.01 / (z - 1)) * 0.5 / (z - 0.5)
    times, level = line(plot_response(design, Figure())[-1], "closed")
    assert level == pytest.approx(control.step_response(control.feedback(opened), times).outputs, abs=1e-9)
    assert line(plot_steps(design, ax=Figure())[1], "closed")[1][[0, -1]] == pytest.approx([7.5, 8.5], abs=0.05)
    frequencies, drawn = line(plot_sensitivity(design, ax=Figure()), "fitted")
    assert drawn == pytest.approx(abs(1 / (1 + opened(np.exp(2j * frequencies)))), rel=1e-6)
    assert sorted(line(plot_poles(design, Figure()), "open")[0]) == pytest.approx([0, 0, 0, 0.5, 0.6, 0.9, 0.93, 1])


def test_a_statistical_certificate_is_drawn_as_one():
    design = lqg(tanks(), ["h2"])
    certificate = confidence_certificate(design, tanks().simulate(300, measurement_noise=0.01, seed=0))
    ax = plot_margin(certificate, Figure())
    assert ax.get_title("left").startswith("Certified at 99% confidence")
    assert line(ax, "loop gain")[1].max() == pytest.approx(1 - certificate.margin, rel=0.01)
    assert not any("proof" in drawn.get_label() for drawn in ax.lines)


def test_a_disturbance_is_drawn_with_and_without_feedforward():
    design = fed()
    (ax,) = plot_response(design, Figure(), source="rain", signals=["h2"], steps=80)
    plant, controller = design.model, design.controller
    for label, heard in ("with feedforward", 1), ("feedback alone", 0):
        # The plant passes the rain on to the controller, in the place after its reference.
        seen = control.ss(plant.A, plant.B, np.eye(4, 2) @ plant.C, np.outer([0, 0, 0, heard], [0, 1]), 2.0)
        loop = control.feedback(seen, np.eye(2, 1) * controller, 1)
        assert line(ax, label)[1] == pytest.approx(control.step_response(loop[1, 1], 160).outputs, abs=1e-9)


def test_the_present_controller_is_drawn_on_the_same_plant_and_so_is_an_inner_limit():
    low, high = REST.state[0] + np.array([-0.5, 0.5])
    design = replace(nested().with_limits({"h1": (low, high)}), present=replace(by_hand(), given_model=tanks(gain=2)))
    upper, lower = plot_steps(design, None, Figure(), signals=["h1", "h2"])
    assert [drawn.get_ydata()[0] for drawn in upper.lines if drawn.get_label() == "limit"] == [low, high]
    assert line(lower, "new")[1][-1] == pytest.approx(line(lower, "set-point")[1][-1], abs=0.02)
    frequencies, before = line(plot_sensitivity(design, None, Figure()), "present")
    assert before == pytest.approx(sensitivity(by_hand(), tanks(), frequencies), rel=1e-6)


@pytest.mark.parametrize("gain", [1.0, 1.5])
def test_a_bump_is_simulated_whole_so_that_a_wrong_gain_shows(gain):
    step, design = np.r_[0, np.ones(150)], lqg(tanks(), ["h2"])
    design = replace(design, sensor_fits=fits())
    (ax,) = plot_fit(design, tanks(gain=gain).simulate(step), Figure(), signals=["h2"])
    assert np.ptp(line(ax, "logged")[1]) == pytest.approx(gain * np.ptp(line(ax, "simulated")[1]))


def test_a_gain_that_changes_with_the_input_is_drawn_and_is_not_called_open():
    rig = ck.Interconnection.from_matrices([[0.8]], [[0.2]], {"tank": 1})
    u = ck.excitation(rig, 600, hold=4)
    level = rig.simulate(np.exp(u), measurement_noise=0.005, seed=0).records[0].states["tank"]
    with warns("plant-changes"):
        fit = ck.identify(
            ck.Interconnection.series([ck.Subsystem("tank", outputs=["y"])]),
            ck.DataSet(u, outputs={"tank": level}, offset=True),
        )
    at, gains = plot_changes(fit, Figure())[0].lines[0].get_data()
    # The input skips the middle of its range, and five knots leave an error of the same size at both ends.
    assert [gains[0], gains[-1]] == pytest.approx(np.exp([at[0], at[-1]]), abs=0.05 * np.exp(at[-1]))
    assert gains[-1] > 6 * gains[0]
    assert not fit.paths[0].gain_is_open
