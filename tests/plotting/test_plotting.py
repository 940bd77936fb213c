"""The pictures show the right numbers, whatever the size of the plant and the names in it."""

import io
import math

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch, Rectangle
from plants import log

import cascadekit as ck
from cascadekit.plotting import plot_fit, plot_graph, plot_margin, plot_poles, plot_response

A, B = np.array([[0.95, 0.0], [0.1, 0.9]]), np.array([[0.1], [0.0]])
UPPER, LOWER, PUMP = "_h$^$", "h<2", r"$\pump$"


def model(b=B):
    return ck.Interconnection.from_matrices(A, b, {"$_$": UPPER, "lower": LOWER}, inputs=PUMP, dt=0.5)


def designed(data, frequencies=()):
    stages = [ck.Subsystem("$_$", UPPER), ck.Subsystem("lower", LOWER)]
    stages += [ck.InternalModel("track", [LOWER], frequencies)] if frequencies else []
    return ck.Forwarding(decay=0.85).synthesise(ck.Interconnection.series(stages, PUMP), data)


@pytest.fixture(scope="module")
def data():
    return ck.DataSet.combine([model().simulate(samples, seed=samples) for samples in (30, 50)])


@pytest.fixture(scope="module")
def design(data):
    return designed(data)


def line(ax, label):
    return next(drawn.get_xydata().T for drawn in ax.lines if drawn.get_label().startswith(label))


def title(ax):
    return ax.get_title("left")


def test_names_are_not_read_as_tex_and_a_new_figure_is_pyplots(design, data):
    for plot, *arguments in (plot_graph, design.plant), (plot_fit, design, data), (plot_response, design):
        axes = np.ravel(plot(*arguments))
        assert axes[0].figure is pyplot.gcf()
        axes[0].figure.savefig(io.BytesIO(), format="raw", dpi=20)
        pyplot.close()
    assert [ax.get_ylabel() for ax in axes] == [PUMP, UPPER, LOWER]


def test_given_axes_are_used_and_returned(design, data):
    axes = Figure().subplots(5)
    assert plot_graph(design.plant, axes[0]) is axes[0]
    assert plot_poles(design, axes[1]) is axes[1]
    assert plot_response(design, axes[2]) == [axes[2]]
    assert plot_fit(design, data, axes[3:], signals=[LOWER, PUMP]) == list(axes[3:])
    assert [ax.get_ylabel() for ax in axes[2:]] == [LOWER, LOWER, PUMP]


@pytest.mark.parametrize(
    ("parents", "sampled", "arrows"),
    [
        ([], False, 1),
        (range(19), True, 20),
        (range(3), True, 10),
        ([i // 2 for i in range(19)], False, 20),
        ([*range(11), *range(8)], False, 20),
    ],
)
def test_the_graph_has_a_box_for_each_stage_and_no_arrow_runs_through_one(parents, sampled, arrows):
    stages = [ck.Subsystem(f"s{i}", 1) for i in range(len(parents) + 1)]
    connections = [("u", "s0"), *((f"s{parent}", f"s{i + 1}") for i, parent in enumerate(parents))]
    ax = plot_graph(ck.Interconnection(stages, connections, "u", sampled=sampled), Figure())
    boxes = [patch.get_bbox() for patch in ax.patches if isinstance(patch, Rectangle)]
    paths = [patch._path_original for patch in ax.patches if isinstance(patch, FancyArrowPatch)]
    names = [text.get_text().split("\n")[0] for text in ax.texts]
    assert sorted(names) == sorted(["u", *(stage.name for stage in stages)])
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)

    def touched(point):
        return next(name for name, box in zip(names, boxes, strict=True) if box.padded(1e-6).contains(*point))

    assert len(paths) == arrows
    assert {(touched(path.vertices[0]), touched(path.vertices[-1])) for path in paths} >= set(connections)
    curves = np.vstack([curve(np.linspace(0, 1, 99)) for path in paths for curve, _ in path.iter_bezier()])
    assert not any(box.padded(-0.02).count_contains(curves) for box in boxes)
    assert ("190 couplings" in title(ax)) == (sampled and len(stages) == 20)


def test_the_fit_is_a_free_run_of_each_record(design):
    other = ck.DataSet.combine([model(2 * B).simulate(samples, seed=samples) for samples in (30, 50)])
    _, upper, lower = plot_fit(design, other, Figure())
    expected = []
    for record in other.records:
        expected.append(record.states["$_$"][0, 0])
        for u in record.inputs[0]:
            expected.append(0.95 * expected[-1] + 0.1 * u)
        expected.append(np.nan)
    time, simulated = line(upper, "simulated")
    np.testing.assert_allclose(simulated, expected[:-1], atol=1e-9)
    assert time[30] == 15
    np.testing.assert_allclose(line(lower, "simulated"), line(lower, "logged"), atol=1e-9)
    assert [ax.get_ylabel() for ax in plot_fit(design, other, Figure().subplots())] == [UPPER]


@pytest.mark.parametrize("method", [ck.Forwarding, ck.Monolithic])
def test_the_fit_allows_for_an_offset_and_restarts_an_unstable_stage(method):
    plant, data = log(np.array([[0.5, 0], [1, 1.2]]), np.array([[1.0], [0]]), [1, 1], 30, offset=3.0)
    lower = plot_fit(method().synthesise(plant, data), data, Figure())[-1]
    np.testing.assert_allclose(line(lower, "simulated")[1], data.records[0].states["s2"][0], rtol=1e-7)
    assert f"restarted every {int(math.log(10, 1.2))} samples" in lower.texts[0].get_text()


def test_a_long_log_is_thinned_without_losing_a_spike(design):
    level = np.zeros(200_001)
    level[123_457] = 7.0
    long = ck.DataSet(np.zeros(200_000), {"$_$": level, "lower": 0 * level}, dt=0.5)
    time, values = line(plot_fit(design, long, Figure(), signals=[UPPER])[0], "logged")
    assert len(values) < 5000
    assert values.max() == 7
    assert time[values.argmax()] == pytest.approx(123_457 / 2, rel=1e-3)


@pytest.mark.parametrize("length", [1, 20])
def test_short_and_long_chains_fit_the_page(length):
    plant, data = log(0.5 * np.eye(length) + 0.5 * np.eye(length, k=-1), np.eye(length, 1), [1] * length, 60)
    design = ck.StructuredLQR().synthesise(plant, data)
    assert len(plot_fit(design, data, Figure())) == min(length + 1, 8)
    axes = plot_response(design, Figure())
    assert ("8 of 21 signals" in title(axes[0])) == (length == 20)
    assert axes[-1].get_ylabel() == f"s{length}[0]"
    assert line(axes[-1], "closed")[1, -1] == pytest.approx(design.closed_loop().dcgain()[length - 1, 0], rel=0.05)
    assert line(plot_poles(design, Figure()), "closed").shape == (2, length)


def test_the_poles_are_those_of_the_plant_and_of_the_loop(design):
    for b, verdict in (B, ": stable"), (-B, "NOT stable"):
        ax = plot_poles(design, Figure(), model=model(b))
        closed = np.sort_complex(np.linalg.eigvals(A + b @ design.gain))
        np.testing.assert_allclose(np.sort_complex([1, 1j] @ line(ax, "closed")), closed)
        np.testing.assert_allclose(line(ax, "open"), [[0.95, 0.9], [0, 0]])
        assert ax.get_xlim()[0] < closed.real.min() <= closed.real.max() < ax.get_xlim()[1]
        assert verdict in title(ax)


def test_the_response_to_a_disturbance_is_a_geometric_sum(design):
    pump, upper, _ = plot_response(design, Figure(), steps=12)
    loop = A + B @ design.gain
    states = np.hstack([np.linalg.solve(np.eye(2) - loop, B - np.linalg.matrix_power(loop, k) @ B) for k in range(13)])
    np.testing.assert_allclose(line(upper, "closed"), [0.5 * np.arange(13), states[0]], atol=1e-9)
    np.testing.assert_allclose(line(pump, "closed")[1], (design.gain @ states)[0], atol=1e-9)
    free = line(upper, "open")[1]
    np.testing.assert_allclose(free, 2 * (1 - 0.95 ** np.arange(len(free))), atol=1e-9)


@pytest.mark.parametrize("frequency", [0.0, 0.3])
def test_the_response_follows_a_reference_that_the_design_can_track(data, frequency):
    time, level = line(plot_response(designed(data, [frequency]), Figure(), steps=200)[-1], "closed")
    np.testing.assert_allclose(level[-20:], np.cos(frequency * time[-20:]), atol=1e-8)


def test_an_unstable_response_stops_short_of_overflow(design):
    level = line(plot_response(design, Figure(), model=model(-B), steps=5000)[-1], "closed")[1]
    assert 1e50 < np.nanmax(np.abs(level)) < math.inf


def test_the_margin_shows_the_verdict(design):
    noisy = model().simulate(100, measurement_noise=1e-3, seed=0)
    held, failed, wrong = (ck.certify(design, noisy, ck.NoiseBound(bound)) for bound in (1e-3, 0.2, 1e-6))
    for certificate, verdict in (held, "Certified"), (failed, "Not certified"):
        ax = plot_margin(certificate, Figure())
        frequencies, gains = line(ax, "loop gain")
        assert frequencies[-1] == pytest.approx(math.pi / 0.5)
        assert gains.max() == pytest.approx(1 - certificate.margin, rel=0.02)
        assert (gains.max() < 1) == (verdict == "Certified")
        assert title(ax).startswith(verdict)
    assert "contradict" in title(plot_margin(wrong, Figure()))


def test_bad_arguments_are_named(design, data):
    calls = {
        "Give an Interconnection": lambda: plot_graph(design),
        "Give the Design": lambda: plot_poles(design.plant),
        "Give the Certificate": lambda: plot_margin(design),
        "Give a DataSet": lambda: plot_fit(design, None),
        "sample times disagree": lambda: plot_fit(design, ck.DataSet([0], {"$_$": [0, 0], "lower": [0, 0]}, dt=9)),
        "Give a list from": lambda: plot_fit(design, data, signals=["h3"]),
        "Choose among": lambda: plot_response(design, source="h2_ref"),
        "whole number": lambda: plot_response(design, steps=0),
        "the 2 axes": lambda: plot_response(design, Figure().subplots(), signals=[UPPER, LOWER]),
    }
    figures = pyplot.get_fignums()
    for remedy, call in calls.items():
        with pytest.raises(ck.CascadeError, match=remedy):
            call()
    assert pyplot.get_fignums() == figures
