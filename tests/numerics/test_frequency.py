"""Frequency responses and Gramians, against a plain solve and against SciPy."""

import numpy as np
import pytest
from scipy import linalg

from cascadekit.numerics.frequency import FrequencyResponse, resolvent
from cascadekit.numerics.gramian import gramian_root

ANGLES = np.linspace(0.01, np.pi, 20)


@pytest.mark.parametrize("dust", [0.0, 1e-17, 1e-40])
@pytest.mark.parametrize("seed", range(5))
def test_a_response_bears_unlike_units_and_entries_that_are_rounding_error(seed, dust):
    rng = np.random.default_rng(seed)
    a = linalg.block_diag(0.3 * rng.standard_normal((3, 3)), np.eye(6, k=-1), 0.3 * rng.standard_normal((3, 3)))
    a[3, 2] = a[9, 8] = 1.0
    a += dust * rng.standard_normal(a.shape) * (rng.random(a.shape) < 0.2)
    b, c, unit = rng.standard_normal((12, 2)), rng.standard_normal((3, 12)), 10 ** rng.uniform(-6, 6, 12)
    states = np.linalg.solve(np.exp(1j * ANGLES)[:, None, None] * np.eye(12) - a, b[None])
    found = FrequencyResponse(a * unit / unit[:, None], b / unit[:, None], c * unit)(np.exp(1j * ANGLES))
    np.testing.assert_allclose(found, c @ states, atol=1e-9)
    np.testing.assert_allclose(resolvent(a, b, ANGLES), states, atol=1e-9)


def test_the_gramian_solves_the_lyapunov_equation():
    rng = np.random.default_rng(0)
    a, b = 0.3 * rng.standard_normal((5, 5)), rng.standard_normal((5, 2))
    root = gramian_root(a, b, 10)
    np.testing.assert_allclose(root.T @ root, linalg.solve_discrete_lyapunov(a, b @ b.T), atol=1e-10)
