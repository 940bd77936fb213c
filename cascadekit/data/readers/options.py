"""What a caller may say about a file that does not say it itself."""

from __future__ import annotations

import numbers
from dataclasses import dataclass

from cascadekit.errors import ArgumentError


@dataclass(frozen=True)
class Options:
    """The reader options of `DataSet.from_file`. None leaves the matter to the file."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    skip_rows: int = 0
    sheet: str | int | None = None
    channels: str | None = None

    def __post_init__(self) -> None:
        one_character = isinstance(self.delimiter, str) and len(self.delimiter) == 1
        demands = {
            "encoding": (self.encoding is None or _is_encoding(self.encoding), "a name such as 'cp1252'"),
            "delimiter": (self.delimiter is None or one_character, "one character, ' ' for any white space"),
            "decimal": (self.decimal in (None, ".", ","), "'.' or ','"),
            "skip_rows": (isinstance(self.skip_rows, numbers.Integral) and self.skip_rows >= 0, "a count"),
            "sheet": (isinstance(self.sheet, str | int | None), "a name, or a position from 0"),
            "channels": (self.channels in (None, "rows", "columns"), "'rows' or 'columns'"),
        }
        for name, (met, remedy) in demands.items():
            if not met:
                raise ArgumentError(f"{name} is {getattr(self, name)!r}. Give {remedy}.")


def _is_encoding(name: str) -> bool:
    try:
        "0".encode(name)
    except (LookupError, TypeError, ValueError):
        return False
    return True
