"""Nested PID loops as a control law."""

import json
import re
import sys
from dataclasses import replace
from pathlib import Path

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from observers import CASCADE, REST, design_of, nested, run, tanks

import cascadekit as ck
from cascadekit.design.blocks import Feedforward
from cascadekit.design.margins import worst_margins
from cascadekit.design.pid import pid_law

sys.path.insert(0, str(Path(__file__).parents[2] / "examples" / "benchmarks"))
from yardsticks import PIDs


def three(signs, inputs=("u",)):
    a, b = np.diag([0.7, 0.8, 0.9]) + 0.1 * np.eye(3, k=-1), np.eye(3, len(inputs))
    model = ck.Interconnection.from_matrices(a, b, {name: [name + "y"] for name in "abc"}, inputs=inputs, dt=0.5)
    plant = ck.Interconnection.series([model, ck.InternalModel("track", ["cy"])])
    numbers = [(0.5, 3, 0, 0, 0.7), (1.2, np.inf, 0.4, 0, 1), (0.8, 5, 1, 0.3, 0)]
    loops = [(sign * kp, *rest) for sign, (kp, *rest) in zip(signs, numbers, strict=True)]
    return plant, model, loops, [ck.PID(name, *loop) for name, loop in zip(model.sensors, loops, strict=True)]


@pytest.mark.parametrize("signs", [(1, 1, 1), (-1, 1, 1), (1, -1, -1), (-1, -1, 1)])
def test_it_gives_the_steps_of_the_textbook_loops_with_no_idle_state(signs):
    plant, model, numbers, loops = three(signs)
    design = replace(design_of(pid_law(plant, loops), plant, model), limits=np.array([[-0.6, 0.4]]))
    stepper, textbook = design.stepper(), PIDs(numbers, 0.5, (-0.6, 0.4))
    signals = np.random.default_rng(0).normal(size=(300, 4)) * 0.5
    steps = np.array([[stepper.step(v[:3], v[3])[0], textbook.step(v[:3], v[3])] for v in signals])
    assert_allclose(*steps.T, atol=1e-12)
    assert len(design.law.states) == 4
    assert min(np.sum(steps == -0.6), np.sum(steps == 0.4)) > 20
    assert design.loops == tuple(loops)


def test_each_input_has_its_own_chain_or_none():
    plant, model, _, (first, _, last) = three((1, 1, 1), ("u", "v", "w"))
    design = design_of(pid_law(plant, {"u": ck.PID("ay", 2), "v": [ck.PID("by", 3), last]}), plant, model)
    assert design.chains == {"u": (ck.PID("ay", 2),), "v": (ck.PID("by", 3), last), "w": ()}
    assert design.stepper().step([1, 1, 0], [1]) == pytest.approx([-2, 3 * (0.8 * 0.5 / 5 - 1), 0])
    for chains in [first, last], {"x": last}, {"u": [last, first]}, {"u": last, "v": last}, {"u": [1.0]}:
        with pytest.raises(ck.errors.ArgumentError):
            pid_law(plant, chains)


@pytest.mark.parametrize("bad", [{"kp": 0}, {"kp": "1"}, {"ti": 0}, {"ti": np.nan}, {"td": -1}, {"tf": np.inf}])
def test_a_bad_setting_is_named(bad):
    with pytest.raises(ck.errors.ArgumentError, match=f"PID's {next(iter(bad))} is"):
        ck.PID("h", **{"kp": 1} | bad)


def test_an_inner_limit_holds_and_winds_nothing_up():
    design = nested().with_limits((0, 12)).with_limits({"h1": (8, 11)})
    assert design.law.bounds == [("pump", 0, 12), ("h1", 8, 11)]
    short, long = (run(design.stepper().step, tanks(), np.repeat([20.0, 8.0], [n, 250]))[0] for n in (200, 600))
    assert long[599, 0] == pytest.approx(11, abs=1e-3)
    assert long[:, 0].max() < 11.2
    assert_allclose(short[-250:], long[-250:], atol=1e-3)
    assert long[-1, 1] == pytest.approx(8, abs=0.01)
    for other, sensor in (design, "h2"), (ck.StructuredLQR().synthesise(three((1, 1, 1))[1]), "ay"):
        with pytest.raises(ck.errors.ArgumentError, match='controller="pid"'):
            other.with_limits({sensor: (0, 1)})


@pytest.mark.parametrize("limits", [(0, 12), {"h1": (8, 13.3)}])
def test_a_takeover_keeps_a_plant_at_rest_and_meets_a_far_set_point_without_a_bump(limits):
    (a, b), stepper = tanks().matrices(), nested().with_limits(limits).stepper()
    state = np.linalg.solve(np.eye(len(a)) - a, 0.5 * b[:, 0])
    sensors = REST.state + state[-2:]
    stepper.reset(sensors, [7.3])
    assert_allclose(run(stepper.step, tanks(), np.full(80, sensors[1]), load=-0.8, start=state)[1], 7.3)
    stepper.reset(sensors, [7.3])
    levels, pump = run(stepper.step, tanks(), np.full(400, sensors[1] + 2), load=-0.8, start=state)
    assert np.abs(np.diff([7.3, *pump[:, 0]])).max() < 0.03
    assert levels[-1, 1] == pytest.approx(sensors[1] + 2, abs=0.02)


@pytest.mark.parametrize("target", ["pump", "h1"])
def test_a_feedforward_is_its_lead_lag_and_dead_time(target):
    design = nested(Feedforward("rain", target, -0.4, lead=7, lag=3, delay=4.3))
    z = np.exp(0.3j)
    s, found = (1 - 1 / z) / 2, design.controller(z)[0]
    inner = 1 if target == "pump" else CASCADE[0].kp * (CASCADE[0].b + 1 / (CASCADE[0].ti * s))
    assert found[3] == pytest.approx(-0.4 * (1 + 7 * s) / (1 + 3 * s) / z**2 * inner)
    assert design.feedforwards[0].delay == 4
    assert control.dcgain(design.closed_loop()["h2", "rain"]) == pytest.approx(0, abs=1e-9)


def test_the_printed_settings_rebuild_the_loop_in_absolute_units():
    design = nested().with_limits((0, 12))
    inner, outer = re.findall(r"(?s)PID? on h.*?bias.*?\n", str(design))

    def first_output(text, r, y):
        kp, ki, b = (float(re.search(rf"\b{name} = (\S+)", text)[1]) for name in ("kp", "ki", "b"))
        return float(re.search(r"\((\S+) in a block", text)[1]) + kp * (b * r - y) + ki * 2.0 * (r - y)

    wanted = first_output(inner, first_output(outer, 8.0, 7.5), 9.8)
    assert design.stepper().step([9.8, 7.5], 8.0) == pytest.approx(wanted, abs=1e-5)
    assert "reverse: the output falls as h1 rises" in inner
    assert f"{12 / CASCADE[0].kp:g} of h1" in inner


def test_format_3_holds_the_loops_and_its_sample_still_gives_their_steps(tmp_path):
    design = nested(Feedforward("rain", "h1", -0.4, 7, 3, 4)).with_limits({"pump": (0, 12), "h1": (-np.inf, 11)})
    design.save(tmp_path / "a.json")
    signals = np.random.default_rng(0).normal([10, 7.5, 8, 2], size=(60, 4))
    steps = []
    for each in design, *map(ck.Design.load, (tmp_path / "a.json", Path(__file__).with_name("design_v3.json"))):
        assert (each.loops, each.feedforwards, each.law.bounds) == (CASCADE, design.feedforwards, design.law.bounds)
        stepper = each.stepper()
        steps.append([stepper.step(v[:2], v[2], v[3])[0] for v in signals])
    assert steps[0] == steps[1] == steps[2]
    content = json.loads((tmp_path / "a.json").read_text())
    for damage in {"loops": {"pump": [{"sensor": "h9", "kp": 1, "ti": None}]}}, {"inner_limits": {"h2": [0, 1]}}:
        (tmp_path / "b.json").write_text(json.dumps(content | damage))
        with pytest.raises(ck.errors.DataError, match="damaged"):
            ck.Design.load(tmp_path / "b.json")


def test_the_present_controller_and_the_worst_margins_are_shown_and_saved(tmp_path):
    new, others = nested(), [ck.verify(nested(), tanks(*change)).margins for change in ((9, 2.0, 1), (3, 2.0, 1.3))]
    worst = worst_margins(others)
    assert (worst.gain_margin, worst.overshoot) == (others[0].gain_margin, max(each.overshoot for each in others))
    wild = design_of(pid_law(new.plant, ck.PID("h2", 50), REST), new.plant, tanks())
    design = replace(new, present=wild, robustness=replace(new.robustness, worst=worst, worst_of="2 plants"))
    design.save(tmp_path / "a.json")
    loaded = ck.Design.load(tmp_path / "a.json")
    assert (loaded.robustness, loaded.present.loops) == (design.robustness, wild.loops)
    peak = f"{new.margins.sensitivity_peak:.3g}"
    found = re.findall(r"sensitivity peak +(.+?)  +(\S+)", str(loaded))
    assert found == [(peak, f"{worst.sensitivity_peak:.3g}"), ("not stable", peak)]
