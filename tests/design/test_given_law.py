"""A law that is written down by hand, with no gain and no observer, makes a whole design."""

import json
from dataclasses import replace

import control
import numpy as np
import pytest
from observers import REST, by_hand, design_of, run, tanks

import cascadekit as ck
from cascadekit.design.feedback import linear_law
from cascadekit.findings import Finding
from cascadekit.report import write_report

DESIGN = by_hand()
Z = control.tf([1, 0], 1, 2.0)
FILTERED_PI = (0.2 + 0.01 / (Z - 1)) * 0.5 / (Z - 0.5)


def test_it_steps_as_its_transfer_function_and_has_that_loops_poles_and_margins():
    gain = FILTERED_PI * control.tf(tanks().to_statespace()[1, 0])
    sensors, _ = run(DESIGN.stepper().step, tanks(), np.full(150, 8.0))
    expected = control.step_response(control.feedback(gain), 2.0 * np.arange(150)).outputs
    assert sensors[:, 1] == pytest.approx(7.5 + 0.5 * expected)
    assert abs(DESIGN.poles[0]) == pytest.approx(abs(control.feedback(gain).poles()).max())
    peak = abs(1 / (1 + gain(np.exp(1j * np.geomspace(1e-3, np.pi, 3000))))).max()
    assert DESIGN.margins.sensitivity_peak == pytest.approx(peak, rel=1e-3)
    assert (ck.verify(DESIGN, tanks(4)).stable, ck.verify(DESIGN, tanks(gain=20)).stable) == (True, False)
    assert DESIGN.gain is DESIGN.observer is None
    assert "2 state(s) of its own" in str(DESIGN)
    assert "Output feedback, designed by hand" in DESIGN._repr_html_()


def test_limits_bring_anti_windup_and_a_takeover_holds_a_plant_at_rest():
    limited = DESIGN.with_limits((5, 7))
    sensors, inputs = run(limited.stepper().step, tanks(), np.repeat([30.0, 7.5], 300))
    assert (inputs.max(), inputs[299, 0]) == (7, 7)
    assert inputs[305, 0] < 7
    assert sensors[-1, 1] == pytest.approx(7.5, abs=0.01)
    a, b = tanks().matrices()
    rest, stepper = np.linalg.solve(np.eye(len(a)) - a, 0.5 * b[:, 0]), limited.stepper()
    stepper.reset(REST.state + rest[-2:], [6.5])
    assert run(stepper.step, tanks(), np.full(50, 7.5 + rest[-1]), start=rest)[1] == pytest.approx(6.5)


def test_format_3_stores_the_law_and_the_codes_of_the_findings(tmp_path):
    design = replace(DESIGN.with_limits((5, 7)), findings=(Finding.of("fragile", "Mind it.", "upper"),))
    design.save(tmp_path / "a.json")
    loaded = ck.Design.load(tmp_path / "a.json")
    loaded.save(tmp_path / "b.json")
    content = json.loads((tmp_path / "a.json").read_text())
    assert (content["format_version"], content) == (3, json.loads((tmp_path / "b.json").read_text()))
    assert loaded.findings == design.findings
    steppers = design.stepper(), loaded.stepper()
    for stepper in steppers:
        stepper.reset([9.0, 7.0], [5.5])
    assert np.array_equal(*(run(each.step, tanks(), np.repeat([30.0, 7.5], 40))[1] for each in steppers))
    for damage in {"A": [[1.0]]}, {"estimates": 3}:
        (tmp_path / "b.json").write_text(json.dumps(content | {"law": content["law"] | damage}))
        with pytest.raises(ck.errors.DataError, match="damaged"):
            ck.Design.load(tmp_path / "b.json")


def test_a_static_law_without_references_is_saved_and_stepped(tmp_path):
    law = linear_law(tanks(), np.zeros((0, 0)), np.zeros((0, 2)), np.zeros((1, 0)), [[-0.1, -0.2]])
    design_of(law, tanks(), tanks()).with_limits((-1, 1)).save(tmp_path / "a.json")
    stepper = ck.Design.load(tmp_path / "a.json").stepper()
    assert [stepper.step(y)[0] for y in ([1, 2], [10, 20])] == pytest.approx([-0.5, -1])


def test_the_law_follows_an_edit_of_the_design():
    moved = replace(DESIGN, limits=np.array([[0.0, 1.0]]), operating_point=replace(REST, input=np.array([3.0])))
    assert (DESIGN.stepper().step(REST.state), moved.stepper().step(REST.state)) == (6, 1)
    assert replace(moved, limits=None).stepper().step(REST.state) == 3
    with pytest.raises(ck.errors.ArgumentError, match="not both"):
        replace(DESIGN, gain=np.ones((1, 6)))


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        ({"sensors": ("h2", "h1")}, "sensors are"),
        ({"B": np.ones((2, 2))}, "B has"),
        ({"A": np.full((2, 2), np.nan)}, "finite"),
    ],
)
def test_a_law_must_suit_its_plant(edit, message):
    with pytest.raises(ck.errors.ModelError, match=message):
        design_of(replace(DESIGN.law, **edit), DESIGN.plant, tanks())


def test_findings_and_their_texts_follow_an_edit_of_either():
    fragile, spikes = Finding.of("fragile", "Mind it."), Finding.of("spikes", "Two spikes.")
    design = replace(DESIGN, findings=(spikes, fragile))
    assert (design.warnings, design.notes) == (("Mind it.",), ("Two spikes.",))
    edited = replace(design, warnings=("Mine.", *design.warnings), notes=())
    assert [(found.code, found.severity) for found in edited.findings] == [("saved", "warning"), ("fragile", "warning")]
    assert replace(edited, findings=(spikes,)).warnings == ()


@pytest.fixture(scope="module")
def fit():
    log = tanks().simulate(ck.excitation(tanks(), 1200, hold=10, seed=0), measurement_noise=0.01, seed=0).records[0]
    return ck.identify(
        DESIGN.plant,
        ck.DataSet(log.inputs, outputs={"upper": log.states["upper"][-1], "lower": log.states["lower"]}, dt=2.0),
    )


def test_it_is_reported(fit, tmp_path):
    write_report(tmp_path / "report.html", DESIGN, fit)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "No check speaks against this design" in page
    assert f"{DESIGN.margins.sensitivity_peak:.3g}" in page


def test_it_is_certified_unless_it_is_too_firm_for_the_true_plant(fit):
    firm = replace(DESIGN, given_law=replace(DESIGN.law, C=4 * DESIGN.law.C))
    assert not ck.verify(firm, tanks()).stable
    assert [ck.certify(design, fit, confidence=0.99).holds for design in (DESIGN, firm)] == [True, False]
