import pickle

import control
import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from plants import PLATOON, REACTOR, held

import cascadekit as ck
from cascadekit.extend import Visitor


def known(name, a, b, **options):
    return ck.Subsystem.from_matrices(name, a, b, **options)


def hears(plant):
    return {stage.name: stage.hears for stage in plant.stages}


def test_a_strict_chain_and_a_sampled_one_hear_what_they_should():
    parts = [ck.Subsystem(name, [name.upper()]) for name in "abc"]
    assert hears(ck.Interconnection.series(parts, ["u"])) == {"a": ("u",), "b": ("A",), "c": ("B",)}
    sampled = ck.Interconnection.series(parts, ["u"], sampled=True)
    assert hears(sampled) == {"a": ("u",), "b": ("A", "u"), "c": ("A", "B", "u")}
    assert set(sampled.graph.edges) == {("a", "b"), ("a", "c"), ("b", "c")}


def test_sampling_reaches_descendants_only():
    parts = [ck.Subsystem(name, [name.upper()]) for name in "abcd"]
    links = [("u", "a"), ("a", "b"), ("a", "c"), ("v", "c"), ("b", "d")]
    plant = ck.Interconnection(parts, links, ["u", "v"], sampled=True)
    assert hears(plant) == {"a": ("u",), "b": ("A", "u"), "c": ("A", "u", "v"), "d": ("A", "B", "u")}


def test_a_series_of_python_control_systems_matches_control_series():
    rng = np.random.default_rng(0)
    first = control.ss(rng.normal(size=(3, 3)) / 3, rng.normal(size=(3, 2)), rng.normal(size=(1, 3)), 0, 0.1)
    second = control.ss(rng.normal(size=(2, 2)) / 3, rng.normal(size=(2, 1)), np.eye(2), 0, 0.1)
    plant = ck.Interconnection.series([ck.Subsystem.from_statespace(system) for system in (first, second)])
    system = plant.to_statespace()
    assert system.dt == 0.1
    assert_allclose(system(0.3 + 1j)[3:], control.series(first, second)(0.3 + 1j))


def test_the_columns_of_b_follow_the_connections_and_survive_the_graph():
    parts = [known("late", [[0.5]], [[2.0, 3.0]]), known("early", np.eye(2), [[1.0], [4.0]], states=["p", "q"])]
    plant = ck.Interconnection(parts, [("v", "late"), ("q", "late"), ("u", "early")], ["u", "v"])
    assert plant.states == ("p", "q", "late[0]")
    expected = [[1, 0, 0, 1, 0], [0, 1, 0, 4, 0], [0, 3, 0.5, 0, 2]]
    assert_array_equal(np.hstack(plant.matrices()), expected)
    assert_array_equal(np.hstack(ck.Interconnection.from_graph(plant.graph, ["u", "v"]).matrices()), expected)


def test_a_plain_graph_gives_its_inputs_to_its_roots():
    graph = nx.DiGraph([("a", "b"), ("a", "c")])
    nx.set_node_attributes(graph, {"a": ["p", "q"], "b": 1, "c": 1}, "states")
    graph.edges["a", "c"]["signals"] = ["q"]
    assert hears(ck.Interconnection.from_graph(graph, ["u"])) == {"a": ("u",), "b": ("p", "q"), "c": ("q",)}


def test_nesting_equals_the_flat_chain():
    parts = [
        known(name, [[pole]], [[gain]]) for name, pole, gain in zip("abcd", [1, 2, 3, 4], [5, 6, 7, 8], strict=True)
    ]
    nested = ck.Interconnection.series([parts[0], ck.Interconnection.series(parts[1:3]), parts[3]])
    assert_array_equal(np.hstack(nested.matrices()), np.hstack(ck.Interconnection.series(parts).matrices()))


def test_a_nested_unknown_stage_hears_all_that_feeds_it():
    inner = ck.Interconnection.series([ck.Subsystem("b", ["B"]), ck.Subsystem("c", ["C"])], sampled=True)
    plant = ck.Interconnection.series([ck.Subsystem("a", ["p", "q"]), inner], ["u"])
    assert hears(plant) == {"a": ("u",), "b": ("p", "q"), "c": ("p", "q", "B")}


def test_matrices_are_cut_into_stages_and_put_back():
    a, b = held(PLATOON, 0.1)
    plant = ck.Interconnection.from_matrices(a, b, {"one": 3, "two": 3, "three": 3}, dt=0.1)
    assert plant.graph.has_edge("one", "three")
    assert_allclose(np.hstack(plant.matrices()), np.hstack([a, b]), atol=1e-15)


def test_an_experiment_matches_python_control_and_keeps_its_noise_in_bounds():
    plant = ck.Interconnection.from_matrices(*held(PLATOON, 0.1), {"all": 9}, dt=0.1)
    inputs, initial = np.random.default_rng(0).normal(size=(1, 30)), np.arange(9.0)
    expected = control.forced_response(plant.to_statespace(), inputs=inputs, initial_state=initial).states
    assert_allclose(plant.simulate(inputs, initial=initial).transitions("all")[0], expected, atol=1e-12)
    noisy = plant.simulate(inputs, initial=initial, measurement_noise=0.01, seed=0).transitions("all")[0]
    assert 0.009 < np.abs(noisy - expected).max() <= 0.01


def test_models_are_immutable_and_can_be_pickled():
    a = np.eye(1)
    stage = known("a", a, [[1.0]])
    plant = ck.Interconnection.series([stage, ck.Subsystem("b", 1)])
    a[0, 0] = 7
    assert stage.A[0, 0] == 1
    with pytest.raises(ValueError, match="read-only"):
        stage.A[0, 0] = 2
    with pytest.raises(AttributeError, match="immutable"):
        plant.dt = 1
    with pytest.raises(nx.NetworkXError):
        plant.graph.add_edge("b", "a")
    assert repr(pickle.loads(pickle.dumps(plant))) == repr(plant)


def test_a_visitor_sees_the_stages_upstream_first():
    class Names(Visitor):
        def visit_stage(self, stage, carried):
            return carried + stage.name

    parts = [ck.Subsystem(name, 1) for name in "cba"]
    assert ck.Interconnection(parts, [("u", "a"), ("a", "b"), ("b", "c")], ["u"]).accept(Names(), ">") == ">abc"


A, B = ck.Subsystem("a", ["p"]), ck.Subsystem("b", ["q"])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ck.Subsystem("a", 0), "at least 1"),
        (lambda: ck.Subsystem("a", ["p", "p"]), "'p' occurs twice"),
        (lambda: ck.Subsystem("", 1), "not blank"),
        (lambda: known("a", [[1, 2]], [[1]]), "square"),
        (lambda: known("a", np.eye(2), [[1, 2]]), "Transpose"),
        (lambda: known("a", [[np.nan]], [[1]]), "not finite"),
        (lambda: known("a", [[1]], [[1]], dt=0), "continuous"),
        (lambda: ck.Subsystem.from_statespace(control.ss(-1, 1, 1, 0)), "continuous-time.*c2d"),
        (lambda: ck.Subsystem.from_statespace(control.ss(0.5, 1, 1, 1, 0.1)), "feedthrough"),
        (lambda: ck.Subsystem.from_statespace(control.tf(1, [1, 0], 1)), "control.ss"),
        (lambda: ck.Interconnection.series([]), "at least one"),
        (lambda: ck.Interconnection.series([A, A]), "'a' occurs twice"),
        (lambda: ck.Interconnection.series([A, known("b", [[1]], [[1, 1]])]), "B of 'b' has 2 columns"),
        (lambda: ck.Interconnection.series([known(n, 1, 1, dt=dt) for n, dt in [("a", 1), ("b", 2)]]), "disagree"),
        (lambda: ck.Interconnection([A, B], [("u", "a"), ("a", "b"), ("b", "a")], ["u"]), "cycle, a -> b -> a"),
        (lambda: ck.Interconnection([A, B], [("u", "a"), ("x", "b")], ["u"]), "'x', which is no part"),
        (lambda: ck.Interconnection([A, B], [("u", "x")], ["u"]), "'x', which is not a part"),
        (lambda: ck.Interconnection([A, B], [("a", "b")], ["u"]), "'u' drives no stage"),
        (lambda: ck.Interconnection([A, B], [("a", "b")], ["a"]), "both a part and a signal"),
        (lambda: ck.Interconnection.series([A, ck.InternalModel("t", ["x"])]), "tracks 'x'"),
        (lambda: ck.Interconnection.series([A, ck.InternalModel("t", ["p"]), B]), "Put it last"),
        (lambda: ck.Interconnection.from_matrices(*REACTOR, {"a": 2, "b": 2}), "from downstream"),
        (lambda: ck.Interconnection.series([A]).to_statespace(), "'a' are unknown"),
        (lambda: ck.Interconnection.series([known("a", 9, 1)]).simulate(400, seed=0), "overflow"),
    ],
)
def test_a_bad_model_is_explained(build, message):
    with pytest.raises(ck.CascadeError, match=message):
        build()
