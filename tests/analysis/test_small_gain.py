"""The small-gain test on graphs and on estimated gains, against eigenvalues and closed loops."""

import math

import control
import networkx as nx
import numpy as np
import pytest

import cascadekit as ck
from cascadekit.identification.gain_interval import SignalGain


def graph(*edges):
    return nx.DiGraph([(source, target, {"gain": gain}) for source, target, gain in edges])


def estimated(upper, confidence=0.99):
    return SignalGain(
        "a", "b", 0.1, 0.2, upper, confidence, 0.5, np.array([0.5]), np.array([[0.1], [0.2], [upper]]), ()
    )


def test_cycles_that_pass_alone_fail_where_they_add_up():
    edges = [("hub", "p", 1.0), ("p", "hub", 0.7), ("hub", "q", 1.0), ("q", "hub", 0.6)]
    result = ck.small_gain(graph(*edges))
    assert not result
    assert (result.cycle, result.cycle_gain, result.loop_gain) == (("hub", "p"), 0.7, pytest.approx(1.3**0.5))
    assert "hub -> p -> hub" in str(result)
    assert "others add to it" in str(result)
    assert ck.small_gain(graph(*edges[:3]))


@pytest.mark.parametrize("seed", range(40))
def test_the_radius_and_the_cycle_are_right_in_any_units(seed):
    rng = np.random.default_rng(seed)
    gains = rng.uniform(0.1, 1, (6, 6)) * (rng.random((6, 6)) < 0.3)
    gains[np.arange(6), np.roll(np.arange(6), 1)] += 0.2
    radius = rng.choice([0.5, 0.999999, 1.0, 1.000001, 2.0])
    gains *= radius / np.abs(np.linalg.eigvals(gains)).max()
    units = 10.0 ** rng.uniform(-50, 50, 6)
    network = graph(*((i, j, gains[i, j] * units[j] / units[i]) for i, j in np.argwhere(gains).tolist()))
    result = ck.small_gain(network)
    assert (result.holds, result.loop_gain) == (radius < 1, pytest.approx(radius, rel=1e-10))
    means = [gains[cycle, np.roll(cycle, -1)].prod() ** (1 / len(cycle)) for cycle in nx.simple_cycles(network)]
    assert result.cycle_gain ** (1 / len(result.cycle)) == pytest.approx(max(means))


@pytest.mark.parametrize("last", [0.099, 0.101])
def test_a_long_ring_is_judged_by_its_product(last):
    gains = [10.0] * 60 + [0.1] * 59 + [last]
    result = ck.small_gain(graph(*((i, (i + 1) % 120, gain) for i, gain in enumerate(gains))))
    assert (result.holds, result.cycle) == (last < 0.1, tuple(range(120)))
    assert result.cycle_gain == pytest.approx(10 * last)


@pytest.mark.parametrize("gain", [0.24, 0.26])
def test_with_positive_systems_the_test_is_the_edge_of_stability(gain):
    lag = control.tf(1, [1, -0.5], 0.1)
    result = ck.small_gain(nx.MultiDiGraph([(0, 1, {"gain": lag}), (1, 0, {"gain": gain}), (1, 0, {"gain": gain})]))
    assert result.holds == (abs(control.feedback(lag, 2 * gain, sign=1).poles()).max() < 1) == (gain < 0.25)


def test_an_unstable_edge_fails_the_test_on_a_cycle_or_off_it():
    unstable = control.tf(1, [1, -1])
    assert ck.small_gain(graph(("a", "b", 1e9))).holds
    assert not ck.small_gain(graph(("a", "b", unstable)))
    result = ck.small_gain(graph(("a", "b", unstable), ("b", "a", 0.0)))
    assert (result.holds, result.cycle, result.loop_gain) == (False, ("a", "b"), math.inf)
    assert "a -> b has no finite gain" in str(result)


def test_estimated_gains_count_by_their_upper_ends_and_give_no_proof():
    one, other = estimated(0.5), estimated(1.9, 0.95)
    for result in ck.small_gain(one, other), ck.small_gain(graph((0, 1, one), (1, 2, other), (2, 0, 1.0))):
        assert (result.holds, result.confidence) == (True, pytest.approx(0.94))
        assert "94% confidence" in str(result)
        assert "not a proof" in str(result)
    assert not ck.small_gain(one, -2.0)
    assert not ck.small_gain(estimated(math.inf), 0)
    assert ck.small_gain(control.tf(1, [1, 2]), 1.9).confidence is None
    assert "0.1 to 0.5" in str(one)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0.5,), "DiGraph alone"),
        ((graph((0, 1, 1.0)), 0.5), "DiGraph alone"),
        ((nx.Graph([(0, 1)]),), "no directed edges"),
        ((nx.DiGraph([(0, 1)]),), "0 -> 1 is None"),
        ((graph((0, 1, math.nan)),), "is nan"),
        ((0.5, "1"), "second is a str"),
        ((graph((0, 1, control.tf(1, [1, 1])), (1, 0, control.tf(1, [1, 0], 1))),), "time bases"),
    ],
)
def test_bad_elements_are_explained(arguments, message):
    with pytest.raises(ck.CascadeError, match=message):
        ck.small_gain(*arguments)
