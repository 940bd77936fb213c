"""Designs with an observer: their law, their forms, their summary and their file."""

import json
import pickle
from dataclasses import replace
from pathlib import Path

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from observers import REST, fits, lqg, run, tanks

import cascadekit as ck
from cascadekit.errors import SaturationWarning

KINDS = {
    "loads": {"tracked": ["h2"]},
    "integrator": {"tracked": ["h2"], "loads": False},
    "loads and a sinusoid": {"tracked": ["h2"], "frequencies": [0.0, 0.02]},
}
PINNED = Path(__file__).with_name("design_v2.json")


def textbook(design):
    """Return the step of a current estimator that is told the clipped input, written out from its equations."""
    observer, point = design.observer, design.operating_point
    (a, b), n = design.realisation.matrices(), len(observer.load_entry)
    places = [design.realisation.states.index(name) for name in ("h1", "h2")]
    z, eta = np.zeros(len(observer.gain)), np.zeros(len(a) - n)
    windup = design.law.E[len(z) :]

    def step(y, r):
        z[:] += observer.gain @ (y - point.state - z[places])
        wanted = point.input + design.gain @ np.r_[z[:n], eta] + observer.load_feedback @ z[n:]
        wanted += observer.feedforward @ [r - point.state[1]]
        u = np.clip(wanted, *design.limits.T)
        z[:n] = a[:n, :n] @ z[:n] + b[:n] @ (u - point.input) + observer.load_entry @ z[n:]
        eta[:] = a[n:, n:] @ eta + a[n:, places[1]] * (y[1] - r) + windup @ (u - wanted)
        return u

    return step


@pytest.mark.parametrize("kind", KINDS)
def test_the_forms_follow_the_observers_equations_and_remove_a_load_on_another_plant(kind):
    design, true = lqg(tanks(), point=REST, **KINDS[kind]).with_limits((5, 7)), tanks(4, gain=1.1)
    references = np.r_[np.full(100, 15.0), np.full(900, 8.0)]
    sensors, inputs = run(design.stepper().step, true, references, load=0.3)
    assert_allclose(inputs, run(textbook(design), true, references, load=0.3)[1], atol=1e-10)
    assert (inputs.min(), inputs.max()) == (5, 7)
    assert sensors[-1, 1] == pytest.approx(8, abs=1e-4)
    assert design.controller.input_labels == ["h1", "h2", "h2_ref"]
    replayed = control.input_output_response(
        design.absolute_controller, 2.0 * np.arange(200), np.c_[sensors, references][:200].T
    )
    assert_allclose(replayed.outputs.ravel(), inputs[:200, 0], atol=1e-10)


@pytest.mark.parametrize("kind", KINDS)
def test_the_model_the_loop_and_the_poles_agree_with_python_control(kind):
    design = lqg(tanks(), **KINDS[kind])
    model = design.model
    assert isinstance(model, control.StateSpace)
    assert (model.input_labels, model.output_labels, model.dt) == (["pump"], ["h1", "h2"], 2.0)
    assert model.to_statespace() is model
    theirs = control.interconnect([model, design.controller], inputs="h2_ref", outputs=["h1", "h2", "pump"])
    for loop in design.closed_loop(), design.closed_loop(model), design.closed_loop(tanks()):
        assert_allclose(loop(np.exp(0.1j))[:, :1], theirs(np.exp(0.1j)), atol=1e-10)
        assert_allclose(loop.dcgain()[1], [1, 0], atol=1e-10)
    assert_allclose(np.poly(design.poles), np.poly(theirs.A), atol=1e-9)
    assert (np.diff(np.abs(design.poles)) <= 0).all()
    assert_allclose(pickle.loads(pickle.dumps(design)).poles, design.poles)


def test_references_reach_the_internal_models_that_run():
    model = ck.Interconnection.series(
        [
            ck.Subsystem.from_matrices(
                "s", np.diag([0.8, 0.7, 0.5]), [[1, 0], [0.3, 1], [1, 1]], states=list("abc"), outputs=["b", "a"]
            )
        ]
    )
    design = lqg(model, ["a", "b"])
    realised = ck.Interconnection.series([model, ck.InternalModel("wave", ["b"], [0.3])])
    gain = -control.dlqr(*realised.matrices(), np.eye(5), np.eye(2))[0]
    design = replace(design, gain=gain, observer=replace(design.observer, model=realised))
    assert design.controller.input_labels == ["b", "a", "a_ref", "b_ref"]
    assert_allclose(design.closed_loop()(np.exp(0.3j))[0, :2], [0, 1], atol=1e-10)


def test_the_saturation_test_sees_through_the_observer():
    a, b = 0.9 * np.eye(5) + 0.1 * np.eye(5, k=-1), 0.1 * np.eye(5, 1)
    model = ck.Interconnection.series([ck.Subsystem.from_matrices("s", a, b, states=list("abcde"), outputs=["e"])])
    with pytest.warns(SaturationWarning):
        firm = lqg(model, effort=1e-8, loads=False).with_limits((-1, 1))
    law, loop = firm.law, firm.loop()
    windup = np.vstack([np.zeros((5, 1)), law.E])
    shares = np.geomspace(1e-3, 1, 30)
    radii = [np.abs(np.linalg.eigvals(loop.A + (s * loop.B + (s - 1) * windup) @ loop.gain)).max() for s in shares]
    assert f"{shares[np.array(radii) > 1].max():.1%}" in firm.warnings[0]
    assert lqg(model, loads=False).with_limits((-1, 1)).warnings == ()


def test_an_observer_must_suit_its_design():
    design = lqg(tanks(), ["h2"])
    with pytest.raises(ck.CascadeError, match=r"feedforward has shape \(1, 2\). Give \(1, 1\)"):
        replace(design, observer=replace(design.observer, feedforward=np.ones((1, 2))))
    with pytest.raises(ck.CascadeError, match="must be known"):
        replace(design, observer=replace(design.observer, model=design.plant))


def test_the_summary_shows_the_fit_and_the_margins_in_place_of_the_gains():
    text = replace(lqg(tanks(60), ["h2"], point=REST), sensor_fits=fits(60)).with_limits((0, 12)).summary()
    for part in "120 s", "93% at 40 s ahead", "integrates (-)", "7.5", "phase margin", "set-point step", "within 1.7":
        assert part in text
    assert text.isascii()
    assert "pipe" not in text


def pinned():
    design = lqg(tanks(20), ["h2"], [0.0, 0.02], point=REST)
    stages = [ck.Subsystem("upper", outputs=["h1"], order=2, delay=40.0), ck.Subsystem("lower", ["h2"])]
    plant = ck.Interconnection.series([*stages, *design.plant.internal_models], ["pump"], dt=2.0, sampled=True)
    return replace(design, plant=plant, sensor_fits=fits(20)).with_limits((0, 12))


def test_a_version_2_file_opens_whole(tmp_path):
    design, fresh = ck.Design.load(PINNED), pinned()
    design.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(PINNED.read_text())
    assert (repr(design.plant.subsystems), design.robustness) == (repr(fresh.plant.subsystems), fresh.robustness)
    assert repr(design.sensor_fits) == repr(fits(20))
    steps = [run(each.stepper().step, tanks(20), np.full(200, 20.0))[1] for each in (design, fresh)]
    assert_allclose(*steps, atol=1e-7)


@pytest.mark.parametrize("options", [*KINDS.values(), {"loads": False}])
def test_an_observer_loads_back_bit_for_bit(options, tmp_path):
    design = lqg(tanks(), point=REST, **options).with_limits((0, 12))
    design.save(tmp_path / "a.json")
    loaded = ck.Design.load(tmp_path / "a.json")
    for name in "ABCDE":
        assert np.array_equal(getattr(loaded.law, name), getattr(design.law, name))
    assert loaded.summary() == design.summary()


def test_a_long_delay_with_its_records_makes_a_small_file(tmp_path):
    design = lqg(tanks(120), ["h2"])
    record = ck.Design.load(PINNED.with_name("design_v1.json")).stages[0]
    records = tuple(
        replace(
            record,
            name=s.name,
            gain=design.gain[:, s.rows],
            modes=np.eye(s.size),
            dynamics=s.dynamics(2.0),
            transform=np.zeros((s.size, s.rows.start)),
            residual=np.zeros(s.size),
        )
        for s in design.realisation.stages
    )
    replace(design, stages=records).save(tmp_path / "a.json")
    assert (tmp_path / "a.json").stat().st_size < 30_000
    assert np.array_equal(ck.Design.load(tmp_path / "a.json").stages[0].dynamics, records[0].dynamics)


DYNAMICS = ("observer", "model", "stages", 0, "dynamics")


@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        (("observer",), None, "states are not those"),
        (("observer", "gain"), [[1.0]], "'gain' is not 24 by 2"),
        (("observer", "loads"), 2, "'load_entry' is not"),
        (("observer", "model", "stages", 0, "outputs"), ["flow"], "plant's sensors"),
        ((*DYNAMICS, "shape"), [10**9, 10**9], "'dynamics' is not"),
        ((*DYNAMICS, "entries", 0), [-1, 0, 1.0], "outside the matrix"),
        ((*DYNAMICS, "entries", 0), [0, 0, "nan"], "finite"),
        (("sensor_fits", 0, "steady_gain"), [], "sensor_fits"),
        (("plant", "stages", 0, "delay"), -1, "delay of 'upper'"),
        (("plant", "stages", 0), [], "damaged"),
    ],
)
def test_a_damaged_version_2_file_is_refused(place, value, message, tmp_path):
    content = entry = json.loads(PINNED.read_text())
    for key in place[:-1]:
        entry = entry[key]
    entry[place[-1]] = value
    (tmp_path / "bad.json").write_text(json.dumps(content))
    with pytest.raises(ck.CascadeError, match=message):
        ck.Design.load(tmp_path / "bad.json")
