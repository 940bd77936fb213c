import math

import control
import numpy as np
import pytest
from scipy import optimize

import cascadekit as ck
from cascadekit.numerics.norms import peak_gain, peak_gain_bound


def swept_peak(a, b, c, d, discrete):
    """The peak by brute force: a fine grid, polished at its best point."""

    def gain(w):
        z = np.exp(1j * np.atleast_1d(w)) if discrete else 1j * np.tan(np.atleast_1d(w) / 2)
        response = c @ np.linalg.solve(z[:, None, None] * np.eye(len(a)) - a, b[None]) + d
        return np.linalg.norm(response, 2, axis=(1, 2))

    grid = np.linspace(0, np.pi, 1500)
    best = grid[gain(grid).argmax()]
    bounds = (best - grid[1], best + grid[1])
    return -optimize.minimize_scalar(lambda w: -gain(w)[0], bounds=bounds, options={"xatol": 1e-10}).fun


def rotation(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


@pytest.mark.parametrize("discrete", [True, False])
@pytest.mark.parametrize("misled", [False, True])
def test_random_systems_in_any_units_match_a_sweep(discrete, misled, monkeypatch):
    if misled:
        monkeypatch.setattr(control, "linfnorm", lambda *_: (0.0, 0.0))
    rng = np.random.default_rng(0)
    for _ in range(12):
        n, m, p = rng.integers(1, [7, 4, 4])
        a, b, c, d = (rng.normal(size=shape) for shape in [(n, n), (n, m), (p, n), (p, m)])
        poles = np.linalg.eigvals(a)
        a = 0.95 * a / np.abs(poles).max() if discrete else a - (poles.real.max() + 0.1) * np.eye(n)
        true = 1e-20 * swept_peak(a, b, c, d, discrete)
        s = 10.0 ** rng.uniform(-9, 9, n)
        scaled = a * s / s[:, None], 1e-20 * b / s[:, None], c * s, 1e-20 * d
        assert peak_gain(*scaled, discrete=discrete) == pytest.approx(true, rel=1e-7, abs=0)
        assert true <= peak_gain_bound(*scaled, discrete=discrete) <= true * (1 + 1e-5)


@pytest.mark.parametrize(("length", "pole"), [(3, 0.0), (10, 0.9), (60, 0.9), (25, -0.99)])
def test_chain_of_lags(length, pole):
    chain = pole * np.eye(length) + np.eye(length, k=-1), np.eye(length, 1), np.eye(length)[-1:]
    true = (1 - abs(pole)) ** -length
    assert peak_gain(*chain) == pytest.approx(true, rel=1e-9)
    assert true <= peak_gain_bound(*chain) <= true * (1 + 1e-5)


@pytest.mark.parametrize("gap", [1e-4, 1e-8, 1e-11])
def test_resonance_near_the_circle(gap):
    system = (1 - gap) * rotation(1.0), np.eye(2), np.eye(2)
    assert peak_gain(*system) == pytest.approx(1 / gap, rel=1e-15 / gap)
    assert 1 / gap <= peak_gain_bound(*system) <= 1.01 / gap


def test_unstable_marginal_and_hidden_modes_are_infinite():
    for a in [np.diag([0.5, 2.0]), np.eye(2), *map(rotation, np.linspace(0.1, 3, 20))]:
        assert peak_gain(a, [[1], [0]], [[1, 0]]) == peak_gain_bound(a, [[1], [0]], [[1, 0]]) == math.inf


def test_bound_declines_what_it_cannot_vouch_for():
    assert peak_gain(1 - 2.0**-46, 1, 1) == pytest.approx(2.0**46)
    assert peak_gain_bound(1 - 2.0**-46, 1, 1) == math.inf
    assert peak_gain_bound(0.5, 1e200, 1e200) == math.inf
    with pytest.raises(ck.CascadeError, match="double precision"):
        peak_gain(0.5, 1e200, 1e200)


@pytest.mark.parametrize(
    ("system", "true"),
    [
        (control.ss([], [], [], [[3, 4]]), 5),
        (control.tf(-2, 1), 2),
        (control.ss(0.5, 0, 1, 0, True), 0),
        (control.ss(np.eye(2) / 2, [[1], [1]], [[1, -1]], 0, True), 0),
        (control.tf([1, -1], [1, 0], 0.1), 2),
        (control.tf([[[3], [4]]], [[[1, 0], [1, 0, 0]]], True), 5),
        (control.tf(1e-30, [1, -0.5], True), 2e-30),
        (control.tf([2, 1], [1, 1]), 2),
        (control.tf(1, [1, 1e9, 1]), 1),
        (control.tf(1e12, [1, 2e3, 1e12]), 1 / (2e-3 * math.sqrt(1 - 1e-6))),
        (control.tf(1, [1, 0]), math.inf),
        (control.tf(1, [1, 0, 1]), math.inf),
        (control.tf([1, 0], 1), math.inf),
        (control.tf([1, -2], [1, -2], True), math.inf),
    ],
)
def test_hinf_norm(system, true):
    assert ck.hinf_norm(system) == pytest.approx(true, rel=1e-8, abs=0 if true else 1e-15)


def test_small_gain():
    lag = control.tf(1, [1, -0.5], 0.1)
    result = ck.small_gain(lag, control.tf(0.4, 1))
    assert result.holds
    assert (result.first_norm, result.loop_gain, result.margin) == pytest.approx((2, 0.8, 0.2))
    for first, gain in [(lag, 0.5), (lag, 0.6), (control.tf(1, [1, -2], 0.1), 0.0)]:
        result = ck.small_gain(first, control.tf(gain, 1))
        assert not result
        assert "may still be stable" in str(result)
        assert "unstable" not in str(result)


def test_bad_arguments():
    lag = control.tf(1, [1, -0.5], 0.1)
    for call, message in [
        (lambda: ck.hinf_norm(np.eye(2)), "StateSpace"),
        (lambda: ck.hinf_norm(control.ss(0.5, 1, 1, 0, None)), "dt=None"),
        (lambda: ck.small_gain(lag, control.tf(1, [1, 1])), "time bases"),
        (lambda: ck.small_gain(lag, control.ss([], [], [], [[1, 2]])), "as many inputs"),
        (lambda: peak_gain(np.eye(2), [[1]], [[1, 1]]), "shapes"),
    ]:
        with pytest.raises(ck.CascadeError, match=message):
            call()


def test_sharp_resonance_in_a_skewed_basis():
    rng = np.random.default_rng(1)
    for _ in range(10):
        basis = rotation(rng.normal()) @ np.diag([1, 1e4]) @ rotation(rng.normal())
        inverse = np.linalg.inv(basis)
        system = basis @ (0.99999 * rotation(0.01)) @ inverse, basis, inverse
        assert peak_gain(*system) == pytest.approx(1e5, rel=0.01)
        assert peak_gain_bound(*system) >= 1e5
