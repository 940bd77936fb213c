"""A text file as lines or blocks of lines, in whichever encoding it has."""

from __future__ import annotations

import codecs
import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import TextIO

import numpy as np

from cascadekit.data.columns import Column, Log
from cascadekit.data.readers.limits import MAX_LINE, MAX_ROWS, require_within
from cascadekit.errors import DataError

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_GUESSES = ("cp1252", "latin-1")
_CODE_PAGES = ("utf-8-sig", *"cp1250 cp1251 cp1253 cp1254 cp850 mac-roman cp932 gbk cp949 big5".split())  # noqa: SIM905
_CONTROL = bytes([*range(1, 9), *range(14, 26), *range(28, 32)])
_BINARY = 0.05  # random bytes have twice this share of control characters, and a noisy serial line has fewer
BLOCK = 2**20  # characters that are parsed at once


def decoded(path: Path, given: str | None, parse: Callable[[TextIO], Log]) -> Log:
    """Return what `parse` makes of the file, in the first encoding in which all of it is text."""
    candidates = [given] if given else _likely_encodings(path)
    for encoding in candidates:
        with contextlib.suppress(UnicodeError), path.open(encoding=encoding) as stream:
            log = parse(stream)
            if given or encoding not in _GUESSES or all(column.name.isascii() for column in log.columns):
                return log
            note = f"The file is not UTF-8, so names are shown as {encoding}; give encoding if they look wrong."
            return Log(log.format, [_respelled(column, encoding) for column in log.columns], [*log.notes, note])
    raise DataError(f"It is not valid {candidates[0]}. Give the right encoding, or export it again.")


def _likely_encodings(path: Path) -> list[str]:
    with path.open("rb") as stream:
        head = stream.read(2**16)
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return [encoding]
    for encoding, high, low in ("utf-16-le", head[1::2], head[::2]), ("utf-16-be", head[::2], head[1::2]):
        if high.count(0) - low.count(0) > 0.8 * len(high):
            return [encoding]
    if len(head) - len(head.translate(None, _CONTROL)) > _BINARY * (len(head) - head.count(0)):
        raise DataError("It is not text, nor any other format that is read. Export the log as CSV.")
    return ["utf-8", *_GUESSES]


def _respelled(column: Column, encoding: str) -> Column:
    """Let a name be found in any common code page. The numbers read the same in all of them."""
    if column.name.isascii():
        return column
    raw = column.name.encode(encoding, errors="replace")
    others = dict.fromkeys(raw.decode(page, errors="replace") for page in _CODE_PAGES)
    return dataclasses.replace(column, spellings=tuple(others))


def count_lines(path: Path) -> int:
    """Return the number of lines, which must be within the limit."""
    count = 0
    with path.open("rb") as stream:
        while block := stream.read(2**18):
            count += int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n"))) or block.count(b"\r")
    require_within(count, MAX_ROWS, "lines")
    return count


def lines_of(stream: TextIO) -> Iterator[str]:
    """Yield the lines, and take no more from the stream than has been yielded."""
    for line in iter(partial(stream.readline, MAX_LINE + 2), ""):
        require_within(len(line) - 1, MAX_LINE, "characters in a line")
        yield line


def blocks_of(stream: TextIO) -> Iterator[str]:
    """Yield the rest of the stream in blocks of whole lines."""
    while block := stream.read(BLOCK):
        tail = next(lines_of(stream), "")
        require_within(len(block) - block.rfind("\n") + len(tail) - 2, MAX_LINE, "characters in a line")
        yield block + tail
