"""The linear system whose free response is constants and sinusoids."""

from __future__ import annotations

import math

import numpy as np
from scipy import linalg

from cascadekit.numerics.arrays import Array


def signal_generator(angles: Array, inputs: int) -> tuple[Array, Array]:
    """Return S and L, with the eigenvalues exp(±jθ) once for each input, for each angle θ in [0, π]."""
    blocks = [
        [[math.cos(a), math.sin(a)], [-math.sin(a), math.cos(a)]] if 0 < a < math.pi else [[math.cos(a)]]
        for a in angles
    ]
    first = np.concatenate([np.eye(len(block))[0] for block in blocks])
    return np.kron(linalg.block_diag(*blocks), np.eye(inputs)), np.kron(first, np.eye(inputs))
