import control
import numpy as np
import pytest

import cascadekit as ck
from cascadekit.errors import ArgumentError, DataError, SolveError

TANKS = np.array([[0.9, 0.0], [0.1, 0.8]]), np.array([[0.5], [0.0]])


def logged(a, b, samples=40, dt=None, noise=0.0, level=0.0, **options):
    """A record of the plant, with its first state as the stage "upper" and the rest as "lower"."""
    rng = np.random.default_rng(0)
    u = rng.normal(size=(b.shape[1], samples + 1))
    x = control.forced_response(control.ss(a, b, np.eye(len(a)), 0, True), U=u, X0=rng.normal(size=len(a))).states
    x = x + level + noise * rng.normal(size=x.shape)
    return ck.DataSet(u, {"upper": x[:1], "lower": x[1:]}, dt, **options)


def response(a, b, angle):
    return np.linalg.solve(np.exp(1j * angle) * np.eye(len(a)) - a, b)


def mismatch(model, a, b, rows, angles):
    """The largest error of the model at these angles, over the plant's largest response there."""
    true = np.array([response(a, b, angle)[rows] for angle in angles])
    found = np.array([model.C @ response(model.A, model.B, angle) + model.D for angle in angles])
    return np.abs(found - true).max() / np.abs(true).max()


@pytest.mark.parametrize("radius", [0.9, 1.3])
@pytest.mark.parametrize(
    ("inputs", "rows", "angles", "order"),
    [
        (1, [3], [0.0], 1),
        (1, [3], [np.pi], 1),
        (1, [0, 4], [0.3, 0.0], 3),
        (1, [2], [0.0, 1e-3, 0.1, 1.0, np.pi], 8),
        (2, [1, 2, 3], [0.0, 0.7], 6),
        (3, [4, 1], [0.2, 2.0], 8),
    ],
)
def test_stable_and_exact_at_its_frequencies(radius, inputs, rows, angles, order):
    rng = np.random.default_rng(1)
    a, b = rng.normal(size=(5, 5)), rng.normal(size=(5, inputs))
    a *= radius / np.abs(np.linalg.eigvals(a)).max()
    names = [f"lower[{row - 1}]" if row else "upper[0]" for row in rows]
    model = ck.match_moments(logged(a, b, 150, dt=4.0), names, np.array(angles) / 4)
    assert (model.nstates, model.dt, model.output_labels) == (order, 4.0, names)
    assert np.abs(model.poles()).max() < 1
    assert mismatch(model, a, b, rows, angles) < 1e-9


def test_a_plant_of_low_order_is_recovered_at_every_frequency():
    model = ck.match_moments(logged(*TANKS), ["lower"], [0.0, 0.3])
    assert model.dt is True
    assert mismatch(model, *TANKS, [1], np.linspace(0, np.pi, 50)) < 1e-6


def test_a_chain_of_lags_is_approximated_between_the_frequencies():
    a, b = 0.7 * np.eye(8) + 0.3 * np.eye(8, k=-1), np.eye(8, 1)
    model = ck.match_moments(logged(a, b, 80), ["lower[6]"], [0.0, 0.1, 0.25])
    assert mismatch(model, a, b, [7], np.linspace(0, 0.25, 50)) < 0.01
    assert mismatch(model, a, b, [7], np.linspace(0, np.pi, 200)) < 0.1


def test_noisy_log_in_absolute_units():
    model = ck.match_moments(logged(*TANKS, 500, noise=1e-3, level=100.0), ["lower"], [0.0, 0.3])
    assert mismatch(model, *TANKS, [1], np.linspace(0, np.pi, 50)) < 0.01


def test_names_come_from_the_data_or_the_plant():
    named = logged(*TANKS, input_names=["pump"], state_names={"upper": ["h1"], "lower": ["h2"]})
    stages = [ck.Subsystem("upper", states=["h1"]), ck.Subsystem("lower", states=["h2"])]
    plant = ck.Interconnection.series(stages, inputs=["pump"])
    for data, options in [(named, {}), (logged(*TANKS), {"plant": plant})]:
        model = ck.match_moments(data, ["h2", "upper"], [0.0], **options)
        assert (model.input_labels, model.output_labels) == (["pump"], ["h2", "h1"])
        np.testing.assert_allclose(model.dcgain(), [[2.5], [5.0]])
    with pytest.raises(ArgumentError, match=r"lower\[0\].*plant=.*state_names="):
        ck.match_moments(logged(*TANKS), ["h2"], [0.0])
    with pytest.raises(DataError, match="plant that was recorded"):
        ck.match_moments(named, ["h2"], [0.0], plant=ck.Interconnection.series(stages[:1], inputs=1))


def test_a_pole_on_the_circle_is_refused_only_at_its_own_frequency():
    a, b = (
        np.array([[0.5, 0, 0], [1, np.cos(0.6), np.sin(0.6)], [0, -np.sin(0.6), np.cos(0.6)]]),
        np.eye(3, 1),
    )
    data = logged(a, b, dt=2.0)
    with pytest.raises(SolveError, match=r"pole at the frequency 0\.3,"):
        ck.match_moments(data, ["lower"], [0.0, 0.3])
    model = ck.match_moments(data, ["lower"], [0.0, 0.2])
    assert np.abs(model.poles()).max() < 1
    assert mismatch(model, a, b, [1, 2], [0.0, 0.4]) < 1e-9


@pytest.mark.parametrize(
    ("outputs", "frequencies", "message"),
    [
        (["lower"], [0.1, 0.1], "duplicate"),
        (["lower"], [0.0, 0.0], "duplicate"),
        (["lower"], [0.8], "Nyquist"),
        (["lower"], [-0.1], "from 0"),
        (["lower"], [], "at least one"),
        (["lower"], [np.nan], "not finite"),
        ([], [0.0], "at least one"),
        (["lower", "lower[0]"], [0.0], "only once"),
        (3, [0.0], "no state or stage"),
    ],
)
def test_bad_arguments(outputs, frequencies, message):
    with pytest.raises(ArgumentError, match=message):
        ck.match_moments(logged(*TANKS, dt=4.0), outputs, frequencies)
