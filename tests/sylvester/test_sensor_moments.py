"""Moment matching from sensors, against the true plant's response."""

import numpy as np
import pytest
from observers import tanks

import cascadekit as ck
from cascadekit.errors import DataWarning, SolveError

PLANT = ck.Interconnection.series(
    [ck.Subsystem("upper", outputs=["h1"]), ck.Subsystem("lower", outputs=["h2"])], ["pump"]
)


@pytest.mark.parametrize(("plant", "noise", "tolerance"), [(PLANT, 0, 1e-6), (PLANT, 0.02, 0.02), (None, 0.02, 0.02)])
def test_the_model_has_the_true_response(plant, noise, tolerance):
    record = tanks().simulate(ck.excitation(PLANT, 600, hold=4), measurement_noise=noise, seed=0).records[0]
    data = ck.DataSet(record.inputs, outputs=dict(record.states), dt=2.0)
    model = ck.match_moments(data, ["lower", "upper"], [0, 0.05], plant=plant)
    points = np.exp(2j * np.array([0, 0.05]))
    assert model(points) == pytest.approx(tanks().to_statespace()(points)[::-1], rel=tolerance)
    assert (model.nstates, model.dt) == (3, 2.0)
    assert np.abs(model.poles()).max() < 1


def test_an_integrator_has_no_steady_gain_and_a_weak_log_is_warned_of():
    part = ck.Subsystem.from_matrices("s", [[0.7, 0], [0.1, 1]], [[0.3], [0]], states=["v", "x"], outputs=["x"])
    rig, plant = (ck.Interconnection.series([stage]) for stage in (part, ck.Subsystem("s", outputs=["x"])))
    data = rig.simulate(400, measurement_noise=0.05, seed=0)
    with pytest.raises(SolveError, match="pole at the frequency 0,"):
        ck.match_moments(data, ["x"], [0], plant=plant)
    with pytest.warns(DataWarning, match="estimated error"):
        ck.match_moments(rig.simulate(100, measurement_noise=1.0, seed=0), ["x"], [1.0], plant=plant)
