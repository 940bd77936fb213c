"""The limits on what a file may hold, and the count that enforces them before memory is spent."""

from __future__ import annotations

from cascadekit.errors import DataError

MAX_BYTES = 2**30  # of a file, and of its contents once unpacked
MAX_VALUES = 2**27
MAX_ROWS = 20_000_000  # of a text file
MAX_JSON_VALUES = 2**24  # of a document, which is parsed whole, at up to 100 bytes for each
MAX_COLUMNS = 20_000  # and of arrays, fields and channels in all
MAX_CELLS = 1_000_000  # the members of MATLAB's cells and structs, which may be one for each sample
MAX_DEPTH = 32
MAX_LINE = 2**20


def require_within(count: int, limit: int, what: str) -> None:
    """Refuse a file that has more than `limit` of `what`."""
    if count > limit:
        raise DataError(f"It is past the limit of {limit:,} {what}. Export only the signals and span you need.")


class Budget:
    """What one file has used so far."""

    def __init__(self) -> None:
        self._bytes = self._values = self._items = self._cells = 0

    def spend(self, *, size: int = 0, values: int = 0, items: int = 0, cells: int = 0, depth: int = 0) -> None:
        """Count what is about to be read, and refuse it if that passes a limit."""
        self._bytes += size
        self._values += values
        self._items += items
        self._cells += cells
        require_within(depth, MAX_DEPTH, "levels of nesting")
        require_within(self._bytes, MAX_BYTES, "bytes unpacked")
        require_within(self._values, MAX_VALUES, "values")
        require_within(self._items, MAX_COLUMNS, "arrays, fields and channels")
        require_within(self._cells, MAX_CELLS, "members of cells and structs")
