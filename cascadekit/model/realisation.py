"""The matrices and names of a python-control system."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from cascadekit.errors import ModelError
from cascadekit.model.names import numbered
from cascadekit.numerics.arrays import Array, ReadOnlyArrays

Matrices = tuple[Array, Array, Array, Array]


@dataclass(frozen=True, eq=False)
class SystemMatrices(ReadOnlyArrays):
    """x′ = A x + B w and y = C x + D w, where x′ is the derivative of x if `continuous`, and else its next value."""

    A: Array
    B: Array
    C: Array
    D: Array
    continuous: bool

    @classmethod
    def of(cls, sys: Any, name: str) -> SystemMatrices:
        """Return the realisation of a StateSpace or TransferFunction. A static gain counts as continuous."""
        import control

        matrices = companion_form(sys) if isinstance(sys, control.TransferFunction) else (sys.A, sys.B, sys.C, sys.D)
        if matrices is None:
            raise ModelError(f"{name!r} has more zeros than poles, so it has no state-space form. Add a fast pole.")
        if not all(np.isfinite(matrix).all() for matrix in matrices):
            raise ModelError(f"{name!r} has coefficients that are not finite. Replace each NaN or infinity.")
        if not matrices[3].size:
            raise ModelError(f"{name!r} has no inputs or no outputs. Give a system with at least one of each.")
        if sys.dt is None and len(matrices[0]):
            raise ModelError(f"{name!r} has dt=None. Build it with dt=0 for continuous time, or with its sample time.")
        if isinstance(sys, control.TransferFunction) and not sys.issiso() and len(matrices[0]):
            # A copy of a pole for each entry that shares it would be a mode that no controller can move.
            matrices = control.ssdata(sys)
        a, b, c, d = matrices
        scale = linalg.lapack.dgebal(a, scale=1)[3] if len(a) else np.ones(0)
        return cls(a * scale / scale[:, None], b / scale[:, None], c * scale, d, not sys.dt)


def companion_form(sys: Any) -> Matrices | None:
    """Realise a transfer function entry by entry, keeping every pole. Return None for one that is improper."""
    a, b, c = np.zeros((0, 0)), np.zeros((0, sys.ninputs)), np.zeros((sys.noutputs, 0))
    d = np.zeros((sys.noutputs, sys.ninputs))
    for i, j in np.ndindex(d.shape):
        num, den = sys.num_array[i, j], sys.den_array[i, j]
        order = len(den) - 1
        if len(num) > len(den):
            return None
        num = np.pad(num, (len(den) - len(num), 0)) / den[0]
        d[i, j] = num[0]
        if order:
            a = linalg.block_diag(a, linalg.companion(den))
            b = np.vstack([b, np.outer(np.eye(order)[0], np.eye(sys.ninputs)[j])])
            c = np.hstack([c, np.outer(np.eye(sys.noutputs)[i], num[1:] - num[0] * den[1:] / den[0])])
    return a, b, c, d


def chosen_labels(labels: list[str], default: str) -> tuple[str, ...] | None:
    """Return a system's signal names, or None where python-control has only numbered them."""
    return None if tuple(labels) == numbered(default, len(labels)) else tuple(labels)
