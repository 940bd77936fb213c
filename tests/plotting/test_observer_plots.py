"""The pictures of a design with an observer."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from observers import lqg, tanks

import cascadekit as ck
from cascadekit import plotting


def line(ax, label):
    return next(drawn.get_ydata() for drawn in ax.lines if drawn.get_label().startswith(label))


def logged(lengths, noise, gain=1.0):
    inputs = [np.repeat(np.random.default_rng(length).normal(size=length // 5), 5) for length in lengths]
    return ck.DataSet.combine([tanks(gain=gain).simulate(u, measurement_noise=noise, seed=0) for u in inputs])


@pytest.fixture(scope="module")
def design():
    stages = [ck.Subsystem("upper", outputs=["h1"]), ck.Subsystem("lower", outputs=["h2"])]
    plant = ck.Interconnection.series([*stages, ck.InternalModel("track", ["h2"])], ["pump"])
    return ck.Forwarding().synthesise(plant, logged((200, 300), 0.02))


def test_the_fit_shows_its_figures_and_predicts_the_end_of_each_record(design):
    ax = plotting.plot_fit(design, logged((200, 300), 0.02), Figure())[1]
    truth = line(plotting.plot_fit(lqg(tanks()), logged((200, 300), 0), Figure())[1], "logged")
    assert ax.texts[0].get_text().startswith("order 2, dead time 8 s, steady gain 2.5")
    assert "held-out fit 9" in ax.texts[0].get_text()
    assert np.flatnonzero(~np.isnan(line(ax, "held out"))).tolist() == [*range(141, 201), *range(413, 503)]
    for label in "held out", "predicted":
        assert np.nanstd(line(ax, label) - truth) < 0.04 * np.nanstd(truth)


def test_the_prediction_is_the_designs_even_on_a_log_of_another_plant():
    for gain, exact in (1.0, True), (2.0, False):
        ax = plotting.plot_fit(lqg(tanks()), logged((150,), 0, gain), Figure())[2]
        assert (np.nanmax(np.abs(line(ax, "predicted") - line(ax, "logged"))) < 1e-8) == exact


def test_the_other_pictures_and_a_log_too_short_to_fit(design):
    assert len(plotting.plot_fit(design, logged((10,), 0.02), Figure())) == 3
    assert "stable" in plotting.plot_poles(design, Figure(), model=tanks()).get_title("left")
    assert line(plotting.plot_response(design, Figure(), model=tanks(), steps=300)[2], "closed")[-1] == pytest.approx(
        1, abs=0.02
    )
    assert "upper\nh1" in [text.get_text() for text in plotting.plot_graph(tanks(), Figure()).texts]
