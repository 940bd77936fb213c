"""Nested PID loops from `tune`, judged on the true plant with loops that are built independently."""

import control
import numpy as np
import pids
import process
import pytest
from codes import codes, refuses, warns
from rigs import RIGS
from tuning import declared
from yardsticks import PIDs, judge_pids

import cascadekit as ck
from cascadekit.errors import ArgumentError, ModelError

s, DT = control.tf("s"), 0.1
ANGLES = np.geomspace(1e-4, np.pi, 3000)


def chain(*stages, delay=0.2):
    parts = [
        ck.Subsystem.from_system(stage, f"s{i}", outputs=[f"y{i}"], delay=0 if i else delay)
        for i, stage in enumerate(stages)
    ]
    return ck.Interconnection.series(parts, ["u"], dt=DT)


def mixer(gains):
    states, inputs = [f"y{i}" for i in range(len(gains))], [f"u{j}" for j in range(len(gains[0]))]
    stage = ck.Subsystem.from_matrices("mixer", 0.9 * np.eye(len(gains)), 0.1 * np.array(gains), states=states)
    return ck.Interconnection.series([stage], inputs, dt=1.0)


def tuned(plant, **options):
    return ck.tune(plant, **{"controller": "pid", "limits": (-1, 1)} | options)


def gains(loops):
    return [(loop.kp, loop.ti, loop.td, loop.tf, loop.b) for loop in loops]


def closed(plant, loops):
    """Return the loop from the set-point of the last of `loops` to every sensor."""
    system = plant.to_statespace()
    law = control.ss(*PIDs(gains(loops), DT).matrices(), DT, inputs=[*(p.sensor for p in loops), "r"], outputs="u")
    return control.interconnect([system, law], inputs="r", outputs=system.output_labels)


def said(design, code):
    return next(finding.text for finding in design.findings if finding.code == code)


@pytest.fixture(scope="module")
def tanks():
    rig = RIGS["tanks"](0)
    plant, log = declared(rig, *rig.log(0))
    present = [ck.PID("h2", kp=0.2, ti=40)]
    return rig, ck.tune(plant, log, controller="pid", limits=rig.limits, present=present)


def test_the_printed_gains_are_the_designs_and_nearly_the_best(tanks):
    rig, design = tanks
    loops = pids.printed(design)
    assert list(loops.values()) == gains(design.loops)
    assert all(float(f"{value:.3g}") == value for loop in loops.values() for value in loop)
    assert all(loop.tf >= loop.td / 20 for loop in design.loops)
    _, peak, error, _ = pids.on_rig(rig, loops)
    assert peak < 2.1
    assert error < 1.1 * judge_pids(rig, pids.BEST["tanks"])[3]


def test_the_gains_drive_the_rig_in_simple_pid(tanks):
    rig, design = tanks
    assert rig.run(pids.in_simple_pid(rig, pids.printed(design)))[1] < 0.02


def test_the_present_controller_is_judged_beside_the_new_one(tanks):
    rig, design = tanks
    assert design.present.margins.sensitivity_peak == pytest.approx(
        pids.on_rig(rig, {"h2": (0.2, 40, 0, 0, 1)})[1], rel=0.05
    )


def test_one_loop_rejects_a_load_about_as_well_as_the_best():
    p = process.BATCH[5]
    _, found, _ = next(pids.methods(p, *process.rich(p, np.random.default_rng(3))))
    (peak, error), (_, best) = (
        process.judge(p, *PIDs([g], p.dt).matrices()) for g in (found, process.best_pid(p, 1.4))
    )
    assert peak < 1.45
    assert error < 1.05 * best


@pytest.mark.parametrize(
    "stages", [(-2 / (s + 1), -1 / (5 * s + 1)), (1 / (s - 1), 1 / s)], ids=["reverse", "unstable and integrating"]
)
def test_the_peak_holds_at_the_set_point_and_the_inner_loop_is_stable_alone(stages):
    plant = chain(*stages, delay=0.1)
    design = tuned(plant, peak=1.8)
    inner, outer = design.loops
    assert abs(closed(plant, design.loops).poles()).max() < 1
    assert abs(closed(chain(stages[0], delay=0.1), [inner]).poles()).max() < 1
    z = np.exp(1j * ANGLES)
    around = control.ss(*PIDs(gains([outer]), DT).matrices(), DT)(z)[0, 0] * closed(plant, [inner])(z)[1, 0]
    assert max(abs(1 / (1 - around)).max(), design.margins.sensitivity_peak) < 1.82


def test_a_missed_peak_at_a_set_point_and_an_overshot_limit_are_warned_of():
    inner = ck.Subsystem.from_system(1 / (s + 1), "s0", outputs=["y0"])
    outer = ck.Subsystem.from_system(1 / (s - 1), "s1", outputs=["y1"], delay=0.4)
    plant = ck.Interconnection.series([inner, outer], ["u"], dt=DT)
    with pytest.warns(ck.CascadeWarning):
        design = tuned(plant, controller="pi", limits={"u": (-1, 1), "y0": (-1, 1)})
    assert any("set-point of 'y0'" in text for text in design.warnings)
    assert set(codes(design, "warning")) == {"high-peak", "large-overshoot"}


def test_an_inner_loop_that_earns_nothing_is_dropped_unless_it_keeps_a_limit():
    first = ck.Subsystem.from_system(1 / (0.05 * s + 1), "s0", outputs=["y0"], delay=1.0)
    plant = ck.Interconnection.series(
        [first, ck.Subsystem.from_matrices("s1", [[0.0]], [[1.0]], states=["y1"])], ["u"], dt=DT
    )
    design = tuned(plant, controller="pi")
    assert [(loop.sensor, loop.td) for loop in design.loops] == [("y1", 0)]
    assert "dropped-loop" in codes(design, "note")
    inner, _ = tuned(plant, controller="pi", limits={"u": (-1, 1), "y0": (-0.5, 0.5)}).loops
    assert inner.ti < np.inf


def test_an_inner_limit_is_kept_and_its_reach_is_given():
    plant = chain(1 / (s + 1), 2 / (4 * s + 1))
    design = tuned(plant, limits={"u": (-1, 1), "y0": (-0.2, 0.2)})
    system, stepper, seen = plant.to_statespace(), design.stepper(), []
    state = np.zeros(system.nstates)
    for _ in range(400):
        seen.append(system.C @ state)
        state = system.A @ state + system.B @ stepper.step(seen[-1], [0.35])
    assert 0.19 < np.max(seen, axis=0)[0] < 0.215
    assert seen[-1][1] == pytest.approx(0.35, rel=0.01)
    assert "-0.4 to 0.4" in said(design, "limited-reach")


def test_limits_that_exclude_the_log_are_warned_of():
    p = process.BATCH[1]
    u, y = process.rich(p, np.random.default_rng(0))
    with warns("limited-reach"):
        tuned(pids.PLANT, data=ck.DataSet(u + 50, outputs={"process": y}, dt=p.dt), controller="pi", limits=(0, 2))


def test_the_notes_give_the_price_and_the_overshoot_of_a_block_without_a_weight():
    plant = chain(1 / (s * s + 0.02 * s + 1), delay=0.1)
    design = tuned(plant)
    (loop,) = design.loops
    plain = closed(plant, [ck.PID("y0", loop.kp, loop.ti, loop.td, loop.tf)])
    overshoot = control.step_response(plain, 30).outputs.max() - 1
    stated = said(design, "plain-block").split("(b = 1)")[1].split("overshoot ")[1].split("%")[0]
    assert float(stated) == pytest.approx(100 * overshoot, abs=1.5)
    default = ck.tune(plant, limits=(-1, 1))
    ours, theirs = (abs(control.step_response(d.closed_loop()[0, 1], 60).outputs).sum() for d in (design, default))
    stated = said(design, "pid-price").split("step, and ")[1].split()[0]
    assert float(stated) == pytest.approx(ours / theirs, rel=0.25)


def test_inputs_are_paired_by_their_relative_gains():
    plant = mixer([[0.5, 1], [1, 0.4]])
    design = tuned(plant, controller="pi")
    assert {name: [loop.sensor for loop in loops] for name, loops in design.chains.items()} == {
        "u0": ["y1"],
        "u1": ["y0"],
    }
    assert "-0.25, 1.25" in said(design, "pairing")
    assert ck.verify(design, plant).sensitivity_peak < 2.02


@pytest.mark.parametrize("gain", [[[1, 1], [1, 1.01]], [[1, 1, -0.1], [0.1, 2, -1], [-2, -3, 1]]])
def test_a_plant_with_no_pairing_is_refused(gain):
    with refuses("no-pairing", match="relative gains"):
        tuned(mixer(gain))


def test_a_plant_that_no_pi_holds_is_refused():
    with refuses("no-controller", match='controller="pid"'):
        tuned(chain(1 / s**2), controller="pi")


def test_bad_requests_are_named():
    plant = chain(1 / (s + 1), 1 / s)
    for options, remedy in [
        ({"controller": "PID"}, '"pid" or "pi"'),
        ({"controller": "lqg", "limits": {"y0": (0, 1)}}, 'controller="pid"'),
        ({"limits": {"y1": (0, 1)}}, "tracked sensor"),
    ]:
        with pytest.raises(ArgumentError, match=remedy):
            tuned(plant, **options)
    with pytest.raises(ModelError, match="sinusoids"):
        tuned(ck.Interconnection.series([plant, ck.InternalModel("wave", ["y1"], [0.3])]))
