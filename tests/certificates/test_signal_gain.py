"""The interval of `signal_gain`, against the true plant's frequency response."""

import math

import control
import networkx as nx
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import signal

import cascadekit as ck
from cascadekit import signal_gain
from cascadekit.errors import ArgumentError
from cascadekit.plotting.gain import plot_gain

pytestmark = pytest.mark.filterwarnings("ignore::cascadekit.CascadeWarning")

DT = 0.5
ANGLES = np.linspace(1e-7, np.pi, 20_000)
LAG, RINGING = ([0, 0.4], [1, -0.7]), ([0, 0.1, 0.08], [1, -1.6, 0.78])
CHAIN = ck.Interconnection.series([ck.Subsystem("a", outputs=["v1"]), ck.Subsystem("b", outputs=["v2"])], ["u"])
ONE = ck.Interconnection.series([ck.Subsystem("a", outputs=["y"])], ["u"])


def response(*filters):
    return np.abs(math.prod(signal.freqz(*one, ANGLES)[1] for one in filters))


def logged(seed, samples=800, noise=0.02, **filters):
    rng, outputs = np.random.default_rng(seed), {}
    value = inputs = rng.standard_normal(samples)
    for stage, one in filters.items():
        value = signal.lfilter(*one, value)
        outputs[stage] = value + noise * rng.standard_normal(samples)
    return ck.DataSet(inputs, outputs=outputs, dt=DT)


def assert_tight(gain, true):
    assert 0.85 * true < gain.lower <= true <= gain.upper < 1.15 * true
    assert gain.lower <= gain.estimate <= gain.upper


@pytest.mark.parametrize(
    ("source", "target", "filters"), [("u", "v1", [LAG]), ("u", "v2", [LAG, RINGING]), ("v1", "v2", [RINGING])]
)
def test_the_interval_and_the_band_hold_the_truth(source, target, filters):
    gain, true = signal_gain(CHAIN, logged(0, a=LAG, b=RINGING), source=source, target=target), response(*filters)
    assert_tight(gain, true.max())
    assert gain.frequency == pytest.approx(ANGLES[true.argmax()] / DT, abs=0.03)
    on_grid = np.interp(gain.frequencies * DT, ANGLES, true)
    assert ((gain.band[0] <= on_grid) & (on_grid <= gain.band[2])).all()
    assert str(gain).isascii()


def test_coverage_at_a_low_confidence():
    found = [signal_gain(ONE, logged(k, 120, 0.2, a=LAG), source="u", target="y", confidence=0.8) for k in range(20)]
    assert sum(gain.lower <= 4 / 3 <= gain.upper < 2.5 for gain in found) >= 16


def test_a_narrow_resonance_is_not_stepped_over():
    pole = 0.9995 * np.exp(1.234j)
    sharp = [0, 0.01], np.poly([pole, pole.conjugate()]).real
    gain = signal_gain(ONE, logged(0, noise=1e-5, a=sharp), source="u", target="y")
    true = np.abs(signal.freqz(*sharp, np.linspace(1.233, 1.235, 2001))[1]).max()
    assert gain.estimate == pytest.approx(true, rel=2e-3)
    assert_tight(gain, true)


def test_an_integrator_has_no_upper_end_and_spoils_only_its_own_paths():
    data = logged(0, a=LAG, b=([0, 0.1], [1, -1]))
    gain = signal_gain(CHAIN, data, source="u", target="v2")
    assert gain.upper == math.inf
    assert 1 < gain.lower < math.inf
    assert "stable" in gain.notes[0]
    assert_tight(signal_gain(CHAIN, data, source="u", target="v1"), 4 / 3)
    assert_tight(signal_gain(CHAIN, logged(0, a=([0, 0.1], [1, -1]), b=LAG), source="v1", target="v2"), 4 / 3)


def test_a_path_around_the_source_gives_the_ratio_or_is_refused():
    a, b = np.array([[0.7, 0], [0.2, 0.8]]), np.array([[0.3, 0.5], [0.1, -0.3]])
    stages, parts = {"a": ["v1"], "b": ["v2"]}, [ck.Subsystem("a", ["v1"]), ck.Subsystem("b", ["v2"])]
    data = ck.Interconnection.from_matrices(a, b[:, :1], stages).simulate(600, measurement_noise=0.005, seed=0)
    gain = signal_gain(ck.Interconnection.series(parts, sampled=True), data, source="v1", target="v2")
    assert_tight(gain, (0.2 + 0.1) / (1 - 0.8))
    assert "ratio" in gain.notes[0]
    data = ck.Interconnection.from_matrices(a, b, stages).simulate(200, measurement_noise=0.005, seed=0)
    plant = ck.Interconnection.series(parts, 2, sampled=True)
    with pytest.raises(ArgumentError, match="another path"):
        signal_gain(plant, data, source="v1", target="v2")
    gain = signal_gain(plant, data, source="u[0]", target="v2")
    assert_tight(gain, 1.5)
    assert "'u[1]' held still" in gain.notes[0]


def test_the_gains_of_a_closed_loop_bound_an_outer_element():
    rig = ck.Interconnection.from_matrices([[0.8, 0], [0.2, 0.9]], [[0.5], [0]], {"a": ["flow"], "b": ["rig.h"]})
    parts = [ck.Subsystem("a", ["flow"]), ck.Subsystem("b", ["rig.h"]), ck.InternalModel("track", ["rig.h"])]
    data = rig.simulate(600, measurement_noise=0.01, seed=0)
    design = ck.Forwarding(decay=0.8).synthesise(ck.Interconnection.series(parts), data)
    loop = design.closed_loop(rig)
    for source, target in (0, 1), (1, 2), (1, 1):
        gain = signal_gain(design, data, source=loop.input_labels[source], target=loop.output_labels[target])
        true = float(np.abs(control.frequency_response(loop[target, source], ANGLES[::20]).complex).max())
        assert_tight(gain, true)
    for outer, holds in (0.8 / true, True), (1.01 / true, False):
        graph = nx.DiGraph([("load", "level", {"gain": gain}), ("level", "load", {"gain": outer})])
        assert ck.small_gain(graph).holds == holds
    with pytest.raises(ArgumentError, match=r"u\[0\]_d"):
        signal_gain(design, data, source="u[0]", target="flow")


@pytest.mark.parametrize("declared", [0.4, 0.44])
def test_a_known_stage_is_exact_unless_its_log_disagrees(declared):
    known = ck.Subsystem.from_matrices("a", [[0.7]], [[declared]], states=["v1"])
    plant, data = ck.Interconnection.series([known, CHAIN.subsystems[1]], ["u"]), logged(0, a=LAG, b=RINGING)
    assert_tight(signal_gain(plant, data, source="u", target="v2"), response(LAG, RINGING).max())
    gain = signal_gain(plant, data, source="u", target="v1")
    assert_tight(gain, 4 / 3)
    assert (gain.upper - gain.lower < 1e-3) == (declared == 0.4)


def test_a_failed_assumption_leaves_no_interval():
    gain = signal_gain(ONE, logged(0, 3000, a=LAG).decimate(10), source="u", target="y")
    assert (gain.lower, gain.upper) == (0, math.inf)
    assert "decimated by 10" in gain.notes[0]
    assert "inf" in plot_gain(gain, Figure()).get_title("left")


@pytest.mark.parametrize(
    ("source", "target", "words"),
    [("w", "v2", "Choose among"), ("u", "u", "Choose among"), ("v2", "v1", "downstream"), ("v1", "v1", "downstream")],
)
def test_bad_ends_are_named(source, target, words):
    with pytest.raises(ArgumentError, match=words):
        signal_gain(CHAIN, logged(0, a=LAG, b=LAG), source=source, target=target)


def test_the_plot_shows_the_estimate_and_its_peak():
    gain = signal_gain(ONE, logged(0, a=RINGING), source="u", target="y")
    ax = plot_gain(gain, Figure())
    ax.figure.draw_without_rendering()
    assert ax.lines[0].get_ydata().max() == gain.estimate < ax.get_ylim()[1]
    assert ax.get_xlim()[0] < gain.frequency < ax.get_xlim()[1]
    assert ax.get_xlabel() == "frequency (rad/s)"
    with pytest.raises(ArgumentError, match="signal_gain"):
        plot_gain(1.0)


def test_a_smooth_source_leaves_a_narrow_interval_at_the_frequencies_that_it_lacks():
    cars = [control.tf([0.5, 0.2], [0.4, 1, 0.5 + 0.2 * gap, 0.2]).sample(0.2) for gap in (2.4, 0.8)]
    rng = np.random.default_rng(0)
    leader = signal.lfilter([0.15], [1, -0.85], np.repeat(rng.uniform(-3, 3, 120), 25))
    first = control.forced_response(cars[0], inputs=leader).outputs
    second = control.forced_response(cars[1], inputs=first).outputs
    speeds = {name: v + 0.02 * rng.standard_normal(3000) for name, v in (("a", first), ("b", second))}
    gain = signal_gain(CHAIN, ck.DataSet(leader, outputs=speeds, dt=0.2, offset=True), source="v1", target="v2")
    assert 1.15 < gain.lower < abs(cars[1](np.exp(1j * ANGLES))).max() < gain.upper < 1.2


def test_the_ratio_of_two_sensors_is_bounded_where_it_changes_between_records():
    stages, parts = {"a": ["v1"], "b": ["v2"]}, [ck.Subsystem("a", ["v1"]), ck.Subsystem("b", ["v2"])]
    rigs = [ck.Interconnection.from_matrices([[0.7, 0], [k, 0.8]], [[0.3], [0.1]], stages) for k in (0.2, 0.5)]
    data = ck.DataSet.combine([rig.simulate(400, measurement_noise=0.005, seed=0) for rig in rigs])
    gain = signal_gain(ck.Interconnection.series(parts, sampled=True), data, source="v1", target="v2")
    assert 1.4 < gain.lower < (0.2 + 0.1) / (1 - 0.8) < (0.5 + 0.1) / (1 - 0.8) < gain.upper < 3.1
