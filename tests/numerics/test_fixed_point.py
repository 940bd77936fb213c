"""High precision, against exact fractions and closed forms."""

from fractions import Fraction

import flint
import numpy as np
import pytest

from cascadekit.numerics.stability import is_stable, transformed_loop


def rational(matrix):
    return flint.fmpq_mat([[flint.fmpq(*entry.as_integer_ratio()) for entry in row] for row in matrix.tolist()])


@pytest.mark.parametrize("decades", [0, 60])
def test_a_transformed_loop_is_the_exact_one_rounded(decades):
    rng = np.random.default_rng(decades)
    units = 10.0 ** rng.uniform(-decades, decades, 10)
    change = rng.standard_normal((10, 10)) * np.kron(np.tri(5) + 1e8 * np.tri(5, k=-1), np.ones((2, 2))) / units
    a, b, gain = rng.standard_normal((10, 10)) * units[:, None] / units, units[:, None], 1 / units[None]
    exact = rational(change) * (rational(a) + rational(b) * rational(gain)) * rational(change).inv()
    expected = [float(Fraction(int(entry.p), int(entry.q))) for entry in exact.entries()]
    assert transformed_loop(change, a, b, gain).ravel().tolist() == expected


@pytest.mark.parametrize("unit", [1.0, 1e-120])
@pytest.mark.parametrize(("pole", "stable"), [(1 - 2**-10, True), (1 + 2**-10, False)])
def test_a_hidden_jordan_block_is_judged_by_its_pole(pole, stable, unit):
    """The change of basis is exact in double precision, and rounding scatters the eight equal poles by 0.01."""
    basis, units = np.tri(8), 2.0 ** np.round(np.linspace(0, np.log2(unit), 8))
    a = basis @ (pole * np.eye(8) + np.eye(8, k=1)) @ (np.eye(8) - np.eye(8, k=-1))
    assert is_stable(a * units[:, None] / units, np.zeros((8, 1)), np.zeros((1, 8))) is stable
