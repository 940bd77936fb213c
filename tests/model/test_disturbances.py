import control
import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cascadekit as ck
from cascadekit.errors import ArgumentError, ModelError
from cascadekit.model.plants import StateSpacePlants

A, B = np.array([[0.8, 0], [0.3, 0.9]]), np.array([[1.0, 0], [0, 0.5]])
RIG = ck.Interconnection.from_matrices(A, B, {"a": ["x"], "b": ["y"]}, inputs=["u"], disturbances=["w"])
PARTS = [ck.Subsystem("a", ["x"]), ck.Subsystem("b", ["y"])]


def hears(plant):
    return {stage.name: stage.hears for stage in plant.stages}


def test_in_a_series_a_disturbance_may_act_on_every_unknown_stage_and_in_a_graph_where_it_is_connected():
    series = ck.Interconnection.series(PARTS, ["u"], disturbances=["w"])
    assert hears(series) == {"a": ("u", "w"), "b": ("x", "w")}
    assert series.signals.roles == ("sensor", "sensor", "input", "disturbance")
    graph = nx.DiGraph([tuple(PARTS)])
    graph.nodes[PARTS[1]]["inputs"] = ["w"]
    for plant in (
        ck.Interconnection(PARTS, [("u", "a"), ("a", "b"), ("w", "b")], ["u"], disturbances=["w"]),
        ck.Interconnection.from_graph(graph, ["u"], disturbances=["w"]),
        ck.Interconnection.from_graph(RIG.graph, ["u"], disturbances=["w"]),
    ):
        assert hears(plant) == hears(RIG) == {"a": ("u",), "b": ("x", "w")}


def test_a_known_stage_in_a_series_takes_a_disturbance_by_its_width_or_by_name():
    first, second = ck.Subsystem.from_matrices("a", 0.8, 1.0), ck.Subsystem.from_matrices("b", 0.9, [[0.3, 0.5]])
    assert_allclose(ck.Interconnection.series([first, second], disturbances=1).matrices(), (A, B))
    room = control.ss(-0.1, [[0.2, 0.1]], 1, 0, inputs=["heat", "outdoor"], outputs=["T"], name="room")
    plant = ck.Interconnection.series([ck.Subsystem.from_system(room)], disturbances=["outdoor"], dt=2.0)
    assert plant.to_statespace().input_labels == ["heat", "outdoor"]
    assert_allclose(plant.to_statespace()(0.5j), room.sample(2.0)(0.5j))


def test_a_nested_part_keeps_its_disturbance_unless_it_is_fed_one():
    valve = ck.Subsystem("valve", ["flow"])
    outer = ck.Interconnection.series([valve, RIG], ["stem"])
    assert outer.disturbances == ("w",)
    assert hears(outer) == {"valve": ("stem",), "a": ("flow",), "b": ("x", "w")}
    fed = ck.Interconnection([RIG], [(["p", "q"], RIG)], ["p"], disturbances=["q"])
    assert hears(fed) == {"a": ("p",), "b": ("x", "q")}
    with pytest.raises(ModelError, match="'w', which the enclosing"):
        ck.Interconnection([RIG], [("p", RIG)], ["p"])


def test_simulation_and_responses_agree_with_python_control():
    u, d = np.random.default_rng(0).standard_normal((2, 1, 20))
    data, system = RIG.simulate(u, disturbances=d), control.ss(A, B, np.eye(2), 0, True)
    assert data.disturbance_names == ("w",)
    assert_allclose(data.records[0].states["b"][0, :-1], control.forced_response(system, U=np.r_[u, d]).outputs[1])
    found = StateSpacePlants.of(RIG).response(np.array([0.4]))
    assert_allclose(np.hstack([found.gain[0, 0], found.disturbance[0, 0]]), system(np.exp(0.4j)), atol=1e-12)
    with pytest.raises(ArgumentError, match="Give 20 samples"):
        RIG.simulate(u, disturbances=d[:, :5])
