"""Turn what a caller passed into checked, read-only arrays and numbers."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cascadekit.errors import ArgumentError, CascadeError

Array: TypeAlias = NDArray[Any]

EPS = float(np.finfo(float).eps)
# Stands in for zero as a divisor, or under a logarithm.
TINY = 1e-300
# Singular values below this share of the largest are rounding error.
RANK_TOLERANCE = 1e-13


def frozen(array: Array) -> Array:
    """Make `array` read-only in place, and return it."""
    array.setflags(write=False)
    return array


class StaysReadOnly:
    """Mixin for an object whose arrays are read-only: so are those of a copy, or of one that is unpickled."""

    def __getstate__(self) -> dict[str, Any]:
        # What is cached is computed again when it is needed; python-control's systems cannot be pickled.
        return {k: v for k, v in vars(self).items() if not isinstance(getattr(type(self), k, None), cached_property)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        freeze_within(state)
        vars(self).update(state)


def freeze_within(value: Any) -> None:
    """Make an array read-only in place, or every array in nested dicts, lists and tuples."""
    if isinstance(value, np.ndarray):
        frozen(value)
    elif isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            freeze_within(item)


class ReadOnlyArrays(StaysReadOnly):
    """Mixin for a frozen dataclass: its arrays become read-only copies, in double precision."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                vars(self)[name] = frozen(
                    np.array(value, dtype=complex if np.iscomplexobj(value) else float, order="C")
                )


def real_array(value: Any, what: str, error: type[CascadeError] = ArgumentError) -> Array:
    """Return a float copy of `value`, which must hold real numbers. `what` names it in the message."""
    try:
        if not np.iscomplexobj(value):
            return np.array(value, dtype=float)
    except (TypeError, ValueError, OverflowError) as cause:
        raise error(f"{what} is not an array of numbers ({cause}). Give rows of equal length.") from None
    raise error(f"{what} is complex. Give real numbers.")


def real_matrix(value: Any, what: str, error: type[CascadeError] = ArgumentError) -> Array:
    """Return a read-only, finite, two-dimensional copy of `value`. A vector becomes one row."""
    matrix = np.atleast_2d(real_array(value, what, error))
    if matrix.ndim != 2:
        raise error(f"{what} has {matrix.ndim} dimensions. Give a matrix.")
    if not np.isfinite(matrix).all():
        raise error(f"{what} has entries that are not finite. Replace each NaN or infinity.")
    return frozen(matrix)


def checked_number(
    value: Any, what: str, valid: Callable[[float], bool], wanted: str, error: type[CascadeError] = ArgumentError
) -> float:
    """Return `value` as a float, which must be `valid`. `wanted` says that in words."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not valid(float(value)):
        raise error(f"{what} is {value!r}. Give {wanted}.")
    return float(value)


def positive_number(value: Any, what: str, error: type[CascadeError] = ArgumentError) -> float:
    """Return `value` as a float, which must be finite and above zero."""
    return checked_number(value, what, lambda number: 0 < number < math.inf, "a finite number above zero", error)


def positive_count(value: Any, what: str, error: type[CascadeError] = ArgumentError) -> int:
    """Return `value` as an int, which must be at least one."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise error(f"{what} is {value!r}. Give a whole number, at least 1.")
    return int(value)


def generator(seed: Any) -> np.random.Generator:
    """Return the random generator for `seed`: None, a whole number from 0 up, or a generator."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ArgumentError(f"seed is {seed!r}. Give a whole number, 0 or more.") from None


def check_choice(value: object, what: str, choices: tuple[str, ...]) -> None:
    """Raise unless `value` is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ArgumentError(f"{what} is {value!r}. Choose among {', '.join(map(repr, choices))}.")


def moduli(matrix: Array) -> Array:
    """Return the modulus of each eigenvalue of a real matrix; all are inf for one that overflowed."""
    from scipy.linalg import lapack  # Called directly, as the checks of the wrappers cost more than a small matrix.

    if matrix.size and np.isfinite(matrix).all():
        real, imaginary, _, _, failed = lapack.dgeev(matrix, compute_vl=0, compute_vr=0)
        if not failed:
            return np.hypot(real, imaginary)
    return np.full(len(matrix), math.inf)


def spectral_radius(matrix: Array) -> float:
    """Return the largest modulus of an eigenvalue, or 0 for an empty matrix."""
    return float(moduli(matrix).max(initial=0.0))
