"""Parse a block of plain rows with pandas' C parser, where that is sure to give what reading line by line would."""

from __future__ import annotations

import io
import os
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np

from cascadekit.data.readers.cells import kind_of
from cascadekit.data.readers.clock import ISO, ISO_BYTES, iso_dates
from cascadekit.data.readers.grid import SUMMARY, Layout, ParsedRows
from cascadekit.data.readers.terminal import NOISE
from cascadekit.numerics.arrays import Array

WORTHWHILE = 2**16  # characters; fewer are read sooner than pandas is imported
_BLANKS = ["", "nan", "NaN"]
_THREADS = 4  # at most; the parser lets go of the interpreter's lock


def parsed_blocks(texts: Iterable[str], delimiter: str, layout: Layout) -> Iterator[ParsedRows | str]:
    """Yield each block of text parsed, or as it is if it needs a closer look. Only a few are held at a time."""
    threads = min(_THREADS, os.cpu_count() or 1)
    pending: deque[Future[ParsedRows | str]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for text in texts:
            pending.append(pool.submit(lambda text: parsed_block(text, delimiter, layout) or text, text))
            if len(pending) > threads:
                yield pending.popleft().result()
        yield from (future.result() for future in pending)


def parsed_block(text: str, delimiter: str, layout: Layout) -> ParsedRows | None:
    """Return the columns of `text`, or None if any line of it needs a closer look."""
    header, notation, commas = layout
    comma_is_decimal = delimiter != "," and (notation.given or "".join(notation.seen)) == ","
    if len(text) < WORTHWHILE or (commas and not comma_is_decimal) or any(mark in text for mark in NOISE):
        return None
    if (frame := _frame(text, delimiter, "," if commas else ".", header.width)) is None:
        return None
    parts = [part for _, series in frame.items() if (part := _part(series)) is not None]
    if len(parts) < max(header.filled, frame.shape[1]) or not _begins_rows_of_data(parts[0]):
        return None
    if not all(part.dtype.kind == "f" and np.isnan(part).all() for part in parts[header.width :]):
        return None
    quoted = '"' in text
    if quoted and (delimiter == " " or len(frame) != text.rstrip("\n").count("\n") + 1):
        return None  # a quotation mark may have swallowed a line's end
    if delimiter == " " and any(part.dtype.kind != "f" for part in parts):
        return None  # a date and a time are one cell
    if frame[header.filled - 1].hasnans and (  # pandas pads a short row, whose cells may have slipped
        quoted or delimiter == " " or text.count(delimiter) != len(frame) * (len(parts) - 1)
    ):
        return None
    return ParsedRows((*parts, *[np.full(len(frame), np.nan)] * (header.width - len(parts)))[: header.width])


def _frame(text: str, delimiter: str, decimal: str, width: int) -> Any:
    import pandas as pd

    # Before 3.1, the default parser could be off in the last digit.
    exact = {} if tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1) else {"float_precision": "round_trip"}
    try:
        return pd.read_csv(
            io.BytesIO(text.encode()),
            sep=r"\s+" if delimiter == " " else delimiter,
            header=None,
            decimal=decimal,
            engine="c",
            low_memory=False,
            skipinitialspace='"' in text,
            dtype=_types(text[: text.find("\n")].split(delimiter)) if delimiter != " " and '"' not in text else None,
            keep_default_na=False,
            na_values={index: _BLANKS if index < width else [""] for index in range(width + 1)},
            **exact,
        )
    except (ValueError, OverflowError):
        return None


def _types(first_row: list[str]) -> dict[int, Any] | None:
    """Return the type of every column if the row has only numbers and dates, which are best taken as bytes.

    pandas changes the process's warnings filters to parse dates, and for a column that is left out of the types.
    """
    dated = [bool(ISO.fullmatch(cell)) for cell in first_row]
    if not any(dated) or "text" in map(kind_of, first_row):
        return None
    return {index: ISO_BYTES if date else np.dtype(float) for index, date in enumerate(dated)}


def _part(series: Any) -> Array | None:
    if series.dtype.kind in "biuf":
        return np.asarray(series.to_numpy(dtype=float))
    if series.dtype.kind == "S" or isinstance(series.iat[0], bytes):
        return iso_dates(series.to_numpy())
    return np.asarray(series.to_numpy(dtype=object, na_value="").astype("T"))


def _begins_rows_of_data(first: Array) -> bool:
    """Tell from the first cells that no row is a comment, a row of totals, decoration or empty."""
    if first.dtype.kind in "fM":
        return not np.isnan(first).any()
    words = set(first[~np.strings.isdigit(first.astype("U1"))].tolist())
    return all(word[:1].isalpha() and not SUMMARY.fullmatch(word) and not word.startswith("sep=") for word in words)
