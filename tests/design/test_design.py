"""The design's file, and its check against a model."""

import dataclasses
import json
import os
from pathlib import Path

import control
import numpy as np
import pytest
from chain import chain, paper_chain
from numpy.testing import assert_allclose
from plants import SHIP, held, log, random_graph

import cascadekit as ck
from cascadekit.numerics.stability import is_stable


def tracking():
    plant, data = log(*held(SHIP, 0.1), [2, 1], 60, noise=1e-4, offset=0.01, sampled=True)
    plant = ck.Interconnection.series([plant, ck.InternalModel("träck", ["s2[0]"], [0, 0.5])], dt=0.1)
    return ck.Forwarding(decay=0.97).synthesise(plant, data).with_limits((-np.inf, 20))


def from_graph(visitor, known=False):
    plant, model = random_graph(np.random.default_rng(0))
    return visitor.synthesise(model) if known else visitor.synthesise(plant, model.simulate(20, seed=0))


DESIGNS = {
    "tracking": tracking,
    "graph": lambda: from_graph(ck.Forwarding(stage=ck.RobustLMI())),
    "known": lambda: from_graph(ck.StructuredLQR(), known=True),
    "monolithic": lambda: from_graph(ck.Monolithic()),
}


def bits(value):
    if dataclasses.is_dataclass(value):
        return [bits(getattr(value, field.name)) for field in dataclasses.fields(value)]
    if isinstance(value, tuple):
        return [bits(entry) for entry in value]
    return (value.shape, value.tobytes()) if isinstance(value, np.ndarray) else repr(value)


@pytest.mark.parametrize("name", DESIGNS)
def test_a_design_loads_back_bit_for_bit(name, tmp_path):
    design = DESIGNS[name]()
    design.save(tmp_path / "a.json")
    loaded = ck.Design.load(tmp_path / "a.json")
    assert bits(loaded) == bits(design)
    assert bits(loaded.controller.D) == bits(design.controller.D)
    loaded.save(tmp_path / "b.json")
    assert (tmp_path / "a.json").read_bytes() == (tmp_path / "b.json").read_bytes()
    content = json.loads((tmp_path / "a.json").read_text(), parse_constant=pytest.fail)
    assert (content["format_version"], content["gain"]) == (1, design.gain.tolist())


def test_a_version_1_file_opens_whole(tmp_path):
    original = Path(__file__).with_name("design_v1.json")
    design = ck.Design.load(original)
    design.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(original.read_text())
    assert ck.verify(design, ck.Interconnection.from_matrices(*held(SHIP, 0.1), {"s1": 2, "s2": 1})).meets_decay


def test_a_failed_save_leaves_the_old_file_and_no_litter(tmp_path, monkeypatch):
    path = tmp_path / "controller.json"
    path.write_text("old")

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(ck.CascadeError, match="No space left"):
        DESIGNS["known"]().save(path)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("controller.json", "old")]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda content: content | {"format_version": 4}, "Upgrade"),
        (lambda content: content | {"gain": [[1.0]]}, "'gain' is not 1 by 6"),
        (lambda content: content | {"gain": [[None] * 6]}, "finite"),
        (lambda content: content | {"stages": content["stages"][:1]}, "damaged"),
        (lambda content: content | {"plant": 3}, "damaged"),
        (lambda content: content | {"limits": [[2, 1]]}, "lower limit"),
        (lambda content: {"format_version": 1}, "lacks 'plant'"),
        (lambda content: [content], "not a saved design"),
    ],
)
def test_a_damaged_file_is_refused(change, message, tmp_path):
    content = json.loads(Path(__file__).with_name("design_v1.json").read_text())
    (tmp_path / "bad.json").write_text(json.dumps(change(content)))
    with pytest.raises(ck.CascadeError, match=message):
        ck.Design.load(tmp_path / "bad.json")


def test_verify_reports_python_controls_poles_and_norms():
    plant, model = paper_chain(2)
    design = ck.Forwarding().synthesise(plant, model.simulate(8, seed=0))
    result, system = ck.verify(design, model), model.to_statespace()
    loop = control.feedback(system, design.controller, sign=1)
    assert result.stable
    assert_allclose(np.sort(np.abs(result.poles)), np.sort(np.abs(loop.poles())), atol=1e-9)
    assert result.disturbance_gain == pytest.approx(control.linfnorm(loop)[0], rel=1e-5)
    sensitivity = control.feedback(control.ss([], [], [], np.eye(4), True), design.controller * system, sign=1)
    assert result.sensitivity_peak == pytest.approx(control.linfnorm(sensitivity)[0], rel=1e-5)


def test_verify_fails_on_another_plant_and_refuses_a_mismatched_one():
    design = ck.Forwarding().synthesise(chain([([[1.1]], [[1.0]]), ([[1.0]], [[1.0]])])[1])
    result = ck.verify(design, chain([([[1.1]], [[1.0]]), ([[1.0]], [[-1.0]])])[1])
    assert (result.stable, result.disturbance_gain) == (False, np.inf)
    assert "NOT stable" in str(result)
    for model, message in [
        (chain([([[1.1]], [[1.0]])])[1], "stages 's1', 's2' but the model has 's1'"),
        (chain([([[1.1]], [[1.0]]), (np.eye(2), [[1.0], [1.0]])])[1], "'s2' has 1 states in the design but 2"),
        (chain([([[1.1]], [[1.0]]), ([[1.0]], [[1.0]])])[0], "unknown"),
    ]:
        with pytest.raises(ck.CascadeError, match=message):
            ck.verify(design, model)


def test_verify_matches_stages_by_name_whatever_their_order():
    parts = [ck.Subsystem.from_matrices(name, pole, 1) for name, pole in (("a", 1.5), ("b", 0.2))]
    one, other = (ck.Interconnection(order, [("u", "a"), ("u", "b")], ["u"]) for order in (parts, parts[::-1]))
    design = ck.Forwarding().synthesise(one)
    assert_allclose(ck.verify(design, other).poles, design.poles)


@pytest.mark.parametrize(("pole", "stable"), [(0.875, True), (1.0, False), (1.125, False)])
def test_stability_is_right_where_double_precision_eigenvalues_are_not(pole, stable):
    # A Jordan block in coordinates whose entries are exact: its computed eigenvalues scatter by about 0.5.
    change = np.eye(24) + np.eye(24, k=-1)
    a = change @ (pole * np.eye(24) + 2 * np.eye(24, k=1)) @ np.linalg.inv(change).round()
    assert np.abs(np.linalg.eigvals(a)).max() > 1
    assert is_stable(a, np.zeros((24, 1)), np.zeros((1, 24))) == stable
