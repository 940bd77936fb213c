"""Frequency responses of discrete-time systems, at many frequencies at once."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from cascadekit.numerics.arrays import Array


def resolvent(a: Array, b: Array, angles: Array) -> Array:
    """Return (zI − A)⁻¹ B at each z = exp(j · angle), as frequencies × states × inputs."""
    triangle, basis = linalg.rsf2csf(*linalg.schur(a, check_finite=False), check_finite=False)
    points = np.repeat(np.exp(1j * angles), b.shape[1])
    states = np.tile(basis.conj().T @ b, len(angles))
    for row in reversed(range(len(a))):
        states[row] = (states[row] + triangle[row, row + 1 :] @ states[row + 1 :]) / (points - triangle[row, row])
    return (basis @ states).reshape(len(a), len(angles), b.shape[1]).transpose(1, 0, 2)
