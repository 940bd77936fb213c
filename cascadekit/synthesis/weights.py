"""The forms in which a user may give the weights of the cost Σ xᵀQx + uᵀRu."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from cascadekit.errors import ArgumentError
from cascadekit.model.interconnection import Interconnection
from cascadekit.numerics.arrays import Array, real_matrix
from cascadekit.text import listing

Weight: TypeAlias = ArrayLike | Mapping[str, ArrayLike] | None

# What rounding error may leave of asymmetry, relative to the largest entry.
_ASYMMETRY = 1e-9
# With a unit diagonal, the least eigenvalue of a matrix that counts as semidefinite, and as definite.
_SEMIDEFINITE, _DEFINITE = -1e-10, 1e-14


def weight_matrices(plant: Interconnection, state: Weight, effort: Weight) -> tuple[Array, Array] | None:
    """Return Q and R in the user's units, or None if neither is given. What is left out weighs 1."""
    if state is None and effort is None:
        return None
    stages = {stage.name: stage.rows for stage in plant.stages}
    q = _assemble(state, plant.states, stages, "state_weight")
    r = _assemble(effort, plant.inputs, {}, "input_weight")
    if _least_eigenvalue(q) < _SEMIDEFINITE:
        raise ArgumentError("state_weight is not positive semidefinite. Give weights of 0 or more.")
    if _least_eigenvalue(r) < _DEFINITE:
        raise ArgumentError("input_weight is not positive definite. Give every input a weight above 0.")
    return q, r


def _assemble(weight: Weight, signals: Sequence[str], groups: Mapping[str, slice], what: str) -> Array:
    if not isinstance(weight, Mapping):
        return _block(1.0 if weight is None else weight, len(signals), what)
    places = {signal: slice(index, index + 1) for index, signal in enumerate(signals)} | dict(groups)
    matrix = np.eye(len(signals))
    for name in sorted(weight, key=lambda name: name not in groups):
        if name not in places:
            raise ArgumentError(f"{what} names {name!r}. Use names among {listing(places)}.")
        at = places[name]
        matrix[at, at] = _block(weight[name], at.stop - at.start, f"{what} of {name!r}")
    return matrix


def _block(value: ArrayLike, size: int, what: str) -> Array:
    matrix = real_matrix(value, what)
    if matrix.shape in ((1, 1), (1, size)):
        return np.eye(size) * matrix
    if matrix.shape != (size, size):
        raise ArgumentError(
            f"{what} has shape {np.shape(value)}. Give a number, {size} numbers or a {size} x {size} matrix."
        )
    if np.abs(matrix - matrix.T).max() > _ASYMMETRY * np.abs(matrix).max():
        raise ArgumentError(f"{what} is not symmetric. Give a symmetric matrix.")
    return (matrix + matrix.T) / 2


def _least_eigenvalue(matrix: Array) -> float:
    """Return the least eigenvalue once the diagonal is ±1 or 0, so that units do not matter."""
    unit = np.sqrt(np.abs(matrix.diagonal()))
    unit[unit == 0] = 1.0
    return float(np.linalg.eigvalsh(matrix / unit / unit[:, None])[0])
