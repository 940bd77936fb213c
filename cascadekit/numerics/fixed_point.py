"""Matrix arithmetic in high precision, on whole numbers.

flint's real numbers take their precision from one setting for the whole process, which other threads and the host
program share. Its integer matrices have no such setting.
"""

from __future__ import annotations

import math
import sys
from dataclasses import dataclass

import numpy as np
from flint import fmpq_mat, fmpz_mat
from scipy.sparse import csgraph

from cascadekit.numerics.arrays import Array

# The bits that are kept below the smallest product of two of the numbers given, and so in any units.
_GUARD_BITS = 256
_MANTISSA_BITS = sys.float_info.mant_dig


@dataclass(frozen=True)
class FixedPoint:
    """Arithmetic on integer matrices that stand for their entries over 2 ** `bits`. Sums are exact."""

    bits: int

    @classmethod
    def covering(cls, *matrices: Array) -> FixedPoint:
        """Return an arithmetic that holds these finite matrices exactly, and their reciprocals accurately."""
        return cls(_GUARD_BITS + 2 * max(int(np.abs(np.frexp(matrix)[1]).max(initial=0)) for matrix in matrices))

    def of(self, matrix: Array) -> fmpz_mat:
        """Return `matrix` in this arithmetic."""
        parts = map(math.frexp, matrix.ravel().tolist())
        shift = self.bits - _MANTISSA_BITS
        return fmpz_mat(
            len(matrix), matrix.shape[1], [int(math.ldexp(m, _MANTISSA_BITS)) << (shift + e) for m, e in parts]
        )

    def floats(self, matrix: fmpz_mat) -> Array:
        """Return `matrix` in double precision; what is too large for that becomes infinite."""
        one, largest = 1 << self.bits, int(sys.float_info.max) << self.bits
        entries = map(int, matrix.entries())
        values = [e / one if abs(e) <= largest else math.inf if e > 0 else -math.inf for e in entries]
        return np.reshape(values, (matrix.nrows(), matrix.ncols()))

    def product(self, left: fmpz_mat, right: fmpz_mat) -> fmpz_mat:
        """Return left · right, rounded down."""
        return fmpz_mat(left.nrows(), right.ncols(), [entry >> self.bits for entry in (left * right).entries()])

    def inverse(self, matrix: Array) -> fmpz_mat:
        """Return the inverse of a matrix that is block triangular in some order. Its zero blocks are exact.

        The diagonal blocks are inverted exactly. Each Newton step then doubles how many rows of blocks are right.
        """
        count, labels = csgraph.connected_components(matrix != 0, connection="strong")
        inverse, whole, eye = fmpz_mat(*matrix.shape), self.of(matrix), self.of(np.eye(len(matrix)))
        for label in range(count):
            rows = np.flatnonzero(labels == label).tolist()
            numerators, denominator = fmpq_mat(self.of(matrix[np.ix_(rows, rows)])).inv().numer_denom()
            for i, j in np.ndindex(len(rows), len(rows)):
                inverse[rows[i], rows[j]] = (numerators[i, j] << 2 * self.bits) // denominator
        for _ in range(int(count - 1).bit_length()):
            if (residual := eye - self.product(whole, inverse)).is_zero():
                break
            inverse += self.product(inverse, residual)
        return inverse
