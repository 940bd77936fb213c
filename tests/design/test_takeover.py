"""Taking over from manual control."""

import copy
import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from observers import REST, lqg, run, tanks

import cascadekit as ck
from cascadekit.identification.nominal import OperatingPoint

WHOLE = ck.Interconnection.from_matrices(
    [[0.9, 0], [0.1, 0.93]], [[0.25], [0]], {"a": ["h1"], "b": ["h2"]}, inputs=["pump"], dt=2.0
)


def whole_state(*frequencies):
    tracker = [ck.InternalModel("track", ["h2"], frequencies)] if frequencies else []
    design = ck.Forwarding(decay=0.91).synthesise(ck.Interconnection.series([WHOLE, *tracker]))
    return replace(design, operating_point=REST)


TRACKING = {
    "integrator": lambda: whole_state(0.0),
    "integrator and sinusoid": lambda: whole_state(0.0, 0.2),
    "observer with loads": lambda: lqg(tanks(), ["h2"], point=REST),
    "observer with an integrator": lambda: lqg(tanks(), ["h2"], loads=False, point=REST),
    "long dead time": lambda: lqg(tanks(60), ["h2"], point=REST),
}
OTHERS = {
    "static": whole_state,
    "sinusoid": lambda: whole_state(0.2),
    "regulator": lambda: lqg(tanks(), loads=False, point=REST),
}


def at_rest(design, pump, load=0.0):
    """Return the plant that `design` was made for, and its state and sensors at rest."""
    model = tanks(len(design.realisation.measured) - 3) if design.observer else WHOLE
    a, b = model.matrices()
    state = np.linalg.solve(np.eye(len(a)) - a, b @ (pump - REST.input + load))
    return model, state, REST.state + state[-2:]


@pytest.mark.parametrize("limited", [False, True])
@pytest.mark.parametrize("name", TRACKING)
def test_a_plant_at_its_set_point_stays_at_rest_under_an_unknown_load(name, limited):
    design = TRACKING[name]()
    design = replace(design, limits=np.array([[0.0, 12.0]])) if limited else design
    model, state, sensors = at_rest(design, 7.3, load=-0.8)
    stepper = design.stepper()
    stepper.step([0, 30], [2])
    stepper.reset(sensors={"h2": sensors[1], "h1": sensors[0]}, inputs=[7.3])
    assert_allclose(run(stepper.step, model, np.full(300, sensors[1]), load=-0.8, start=state)[1], 7.3, atol=1e-9)


@pytest.mark.parametrize("name", TRACKING | OTHERS)
def test_the_first_step_is_the_manual_input_and_the_loop_then_joins_its_usual_course(name):
    design = (TRACKING | OTHERS)[name]()
    model, state, sensors = at_rest(design, 7.3)
    references = [9.0 if name in TRACKING else None] * 600
    stepper = design.stepper()
    stepper.reset(sensors=sensors, inputs=[7.3])
    _, inputs = run(stepper.step, model, references, start=state)
    _, abrupt = run(design.stepper().step, model, references, start=state)
    assert inputs[0, 0] == 7.3
    assert np.abs(np.diff(inputs[:, 0])).max() < 0.5 * np.abs(np.diff([7.3, *abrupt[:, 0]])).max()
    late = 3 * round(design.margins.settling_time / design.dt)
    assert np.abs(inputs - abrupt)[late:].max() < 0.01 * np.abs(inputs - abrupt).max()


def test_the_observer_starts_at_the_plants_state_and_follows_it_while_the_offset_fades():
    design = replace(TRACKING["observer with loads"](), limits=np.array([[6.5, 12.0]]))
    model, state, sensors = at_rest(design, 7.3, load=-0.8)
    stepper, (a, b) = design.stepper(), model.matrices()
    stepper.reset(sensors, [7.3])
    for _ in range(60):
        assert_allclose(stepper.state, [*state, -0.8], atol=1e-10)
        pump = stepper.step(REST.state + state[-2:], [5.0])
        state = a @ state + b @ (pump - REST.input - 0.8)
    assert pump == 6.5


def move_by_hand(stepper, how, lead, stay):
    """Return the level and the pump, for a manual move that is left `stay` samples later for its own set-point."""
    samples = iter(range(-40, 400))

    def step(sensors, _):
        pump, target = ([7.0], 7.5 + 25 / 7) if (k := next(samples)) >= 0 else ([6.0], 7.5)
        if not -lead <= k < stay:
            return stepper.step(sensors, target)
        (stepper.track if how == "track" else stepper.reset)(sensors, pump)
        return stepper.step(sensors, target) if how == "reset and step" else np.array(pump)

    sensors, inputs = run(step, tanks(30), range(440))
    return (sensors[:, 1] - 7.5) * 7 / 25, inputs[40:, 0]


@pytest.mark.parametrize("lead", [0, 10])
@pytest.mark.parametrize("how", ["track", "reset", "reset and step"])
def test_leaving_manual_within_a_dead_time_of_a_move_neither_bumps_nor_overshoots(how, lead):
    level, pump = move_by_hand(lqg(tanks(30), ["h2"], point=REST).stepper(), how, lead, 5)
    assert level.max() < 1.01
    assert level[-1] == pytest.approx(1, abs=1e-3)
    assert pump[5] == pytest.approx(7, abs=0.2 if how == "reset and step" else 0)


def test_a_takeover_long_after_the_last_one_starts_from_rest():
    design = TRACKING["long dead time"]()
    (model, state, sensors), stepper = at_rest(design, 7.3), design.stepper()
    stepper.reset(REST.state, REST.input)
    stepper.reset(sensors, [7.3])
    assert_allclose(run(stepper.step, model, np.full(100, sensors[1]), start=state)[1], 7.3)


def test_manual_control_needs_no_sensor():
    design = TRACKING["observer with loads"]()
    (model, state, sensors), stepper = at_rest(design, 7.3), design.stepper()
    with pytest.warns(ck.CascadeWarning, match="'h1'"):
        stepper.track([np.nan, 7.0], [7.3])
    assert stepper.failed == ("h1",)
    assert_allclose(run(stepper.step, model, np.full(100, sensors[1]), start=state)[1], 7.3)


def test_a_spare_input_returns_to_its_usual_value_whatever_its_unit():
    def course(unit):
        model = ck.Interconnection.from_matrices([[0.9]], [[0.1, 0.2 * unit]], {"s": ["y"]})
        plant = ck.Interconnection.series([model, ck.InternalModel("track", ["y"])])
        stepper = ck.StructuredLQR(input_weight=[1, unit**2]).synthesise(plant).stepper()
        stepper.reset([1.0], [3.0, -1 / unit])
        return run(stepper.step, model, np.ones(200), OperatingPoint(np.zeros(1), np.zeros(2)), start=np.ones(1))

    (level, inputs), (_, scaled) = course(1.0), course(1000.0)
    assert_allclose(level, 1.0, atol=1e-9)
    assert_allclose(inputs[-1], [0.2, 0.4], atol=1e-6)
    assert_allclose(scaled * [1, 1000], inputs, atol=1e-6)


def test_limits_come_first_and_a_refused_takeover_changes_nothing():
    stepper = TRACKING["observer with loads"]().with_limits((0, 12)).stepper()
    stepper.reset([10, 8], [13])
    twins = copy.deepcopy(stepper), pickle.loads(pickle.dumps(stepper))
    for arguments, message in [
        (([10, 8], None), "Give both"),
        (([10, np.nan], [6]), "not finite"),
        (([10, 8], [6, 6]), "one for each of 'pump'"),
        (([1.7e308, 1.7e308], [-1.7e308]), "overflows"),
    ]:
        with pytest.raises(ck.CascadeError, match=message):
            stepper.reset(*arguments)
    steps = [[each.step([10, 8], [5]).item() for _ in range(5)] for each in (stepper, *twins)]
    assert steps[0][0] == 12
    assert steps[0] == steps[1] == steps[2]
    stepper.reset()
    assert stepper.step(REST.state) == REST.input
