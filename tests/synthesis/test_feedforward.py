from functools import cache

import numpy as np
from scipy import signal

import cascadekit as ck
from cascadekit.model.plants import StateSpacePlants

# The input drives y1, which drives y2, which drives y3. The disturbance enters y2 through a lag that is not measured.
A = np.array([[0.6, 0, 0, 0], [0.15, 0.85, 0, -0.15], [0, 0.1, 0.9, 0], [0, 0, 0, 0.9]])
B = np.array([[0.4, 0], [0, 0], [0, 0], [0, 0.1]])
LEVELS, PUMP, WEATHER = np.array([10.0, 20, 30]), 5.0, 15.0


def levels(seed, hold, count):
    return np.repeat(np.random.default_rng(seed).uniform(-1, 1, count // hold), hold)


def fitted(d, sensors=(0, 1, 2), noise=0.005, reading=0.0):
    rng, u = np.random.default_rng(0), levels(1, 5, len(d))
    x = signal.dlsim((A, B, np.eye(3, 4), np.zeros((3, 2)), 1), np.c_[u, d])[1] + rng.normal(LEVELS, noise, (len(d), 3))
    stages = [ck.Subsystem(f"y{j + 1}", outputs=[f"y{j + 1}"]) for j in sensors]
    plant = ck.Interconnection.series(stages, ["u"], disturbances=["d"])
    outputs = {f"y{j + 1}": x[:, j] for j in sensors}
    return ck.identify(plant, ck.DataSet(u + PUMP, outputs=outputs, disturbances=rng.normal(d + WEATHER, reading)))


@cache
def rig_fit():
    return fitted(levels(2, 15, 600))


def run(design, d, reading):
    """Return the error and the input of the stepper on the true plant, which starts at rest."""
    sensors = [int(name[1]) - 1 for name in design.plant.sensors]
    stepper, x, found = design.stepper(), np.zeros(4), []
    stepper.reset(LEVELS[sensors], [PUMP], disturbances=[WEATHER])
    for true, read in zip(d, reading, strict=True):
        (u,) = stepper.step((LEVELS + x[:3])[sensors], LEVELS[2:], [WEATHER + read])
        found.append((x[2], u))
        x = A @ x + B @ [u - PUMP, true]
    return np.transpose(found)


def ratio(design):
    step = np.ones(300)
    return np.abs(run(design, step, step)[0]).sum() / np.abs(run(design, step, 0 * step)[0]).sum()


def test_the_default_controller_takes_out_a_step_in_the_middle_of_a_rig_and_is_saved_whole(tmp_path):
    design = ck.tune(rig_fit().plant, rig_fit())
    assert ratio(design) < 0.2
    assert len(design.poles) == design.closed_loop().nstates
    design.save(tmp_path / "design.json")
    assert ratio(ck.Design.load(tmp_path / "design.json")) == ratio(design)


def test_pids_take_it_at_the_set_point_of_a_loop_that_would_fight_it():
    design = ck.tune(rig_fit().plant, rig_fit(), controller="pi")
    assert design.feedforwards[0].target in ("y1", "y2")
    assert ratio(design) < 0.2


def test_the_observer_of_a_visitor_uses_it():
    plant = ck.Interconnection.series([rig_fit().plant, ck.InternalModel("track", ["y3"])])
    assert ratio(ck.StructuredLQR().synthesise(plant, rig_fit())) < 0.9


def test_a_noisy_reading_keeps_to_the_noise_bound():
    fit, noise = fitted(levels(2, 30, 900), [2], reading=0.05), np.random.default_rng(3).normal(0, 0.05, 2000)
    design = ck.tune(fit.plant, fit, noise=0.01, limits=(PUMP - 1, PUMP + 1))
    assert run(design, 0 * noise, noise)[1].std() < 1.12 * 0.01 * 2
    assert ratio(design) < 1


def test_a_disturbance_that_was_one_sine_is_not_fed_forward():
    fit = fitted(np.sin(np.arange(400) / 10), [2])
    assert "narrow-disturbance" in [found.code for found in fit.findings]
    assert ratio(ck.tune(fit.plant, fit)) == 1


def test_a_faint_disturbance_is_fed_forward_only_as_far_as_harms_no_plant_that_fits():
    fit = fitted(0.006 * levels(2, 15, 600), [2])
    loop, (plants,) = ck.tune(fit.plant, fit).loop(), fit.plants(60).stacks()
    step, ratios = np.outer([0, 0, 1], np.ones(300)), []
    for a, b, bd in zip(plants.A, plants.B, plants.Bd, strict=True):
        fed = loop.around(StateSpacePlants(a[None], b[None], plants.C, bd[None]))
        errors = [np.abs(one.linear_response(step)[0]).sum() for one in (fed, fed.without_feedforward())]
        ratios.append(errors[0] / errors[1])
    assert np.median(ratios) < 0.9
    assert max(ratios) < 1.01
