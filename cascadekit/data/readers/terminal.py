"""What a serial terminal or a console puts around the rows of a log."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence

STAMP = "stamp"  # the name of the column of a monitor's time stamps
NOISE = "\0\x1a\x1b\ufeff"  # the characters that `content` takes out

_DECORATION = re.compile(r"```.*|sep=.|[-=_*+| ]*[-=_*]{3}[-=_*+| ]*")
_COLOUR = re.compile(r"\x1b\[[\d;?]*[A-Za-z]")
_NUL_IN_NUMBER = re.compile(r"(?<=[\d.+-])\0+(?=[\d.])")
_STAMPED = re.compile(r"\s*(?:(\d\d?:\d\d:\d\d[.,:]\d+) -> ?|\[((?:[\d/.-]+[ T])?\d\d?:\d\d:\d\d(?:\.\d+)?)\] ?)")
_BOOT = re.compile(r"[\x01-\x08\x0e-\x1f]|^\s*ets |^mode:\w+, clock|=~=~|^\D[^\n]*\b0x[0-9a-fA-F]+|^[IWE] \(\d+\) ")
_NUMBER_FIRST = r"\s*(?:[+-]?\.?\d|[+-]?(?i:nan|inf)\b)"
_BRACKETED = re.compile(rf"\s*(?:[\w.]+\s*=\s*(?=\[))?[\[(\s]*((?={_NUMBER_FIRST})[^;\[\]()]*)[;,\])\s]*")
_BRACKET_ALONE = re.compile(r"\s*(?:[\w.]+\s*=\s*)?\[\s*|\s*\]\s*;?\s*")


def content(lines: Iterable[str]) -> Iterator[str]:
    """Yield the lines that are neither empty nor mere decoration, without colour codes and stray NUL bytes."""
    for line in lines:
        if "\0" in line:  # within a number they may stand for lost digits, so that is left unreadable
            line = _NUL_IN_NUMBER.sub("?", line).replace("\0", "")
        if "\x1b" in line:
            line = _COLOUR.sub("", line)
        line = line.strip("\n\ufeff\x1a")
        if (bare := line.strip()) and (len(bare) > 1000 or not _DECORATION.fullmatch(bare)):
            yield line


def split_stamp(line: str) -> tuple[str, str]:
    """Return the time that a serial monitor put before a line, if any, and the rest.

    >>> split_stamp("12:03:01.123 -> 47,0.5")
    ('12:03:01.123', '47,0.5')
    """
    if not (found := _STAMPED.match(line)):
        return "", line
    return re.sub(r"(:\d\d:\d\d):", r"\1.", found[1] or found[2]), line[found.end() :]


def without_boot_messages(lines: Sequence[str]) -> list[str]:
    """Drop what a microcontroller prints as it starts. After the first row of numbers, that is a break in the log."""
    texts = [split_stamp(line)[1][:1000] for line in lines]
    first = next((index for index, text in enumerate(texts) if re.match(_NUMBER_FIRST, text)), 0)
    return [line for index, line in enumerate(lines) if index >= first or not _BOOT.search(texts[index])]


def are_bracketed(sample: Sequence[str]) -> bool:
    """Recognise rows that are written as in MATLAB, ending in a semicolon, or as lists or tuples."""
    rows = [line.strip() for line in sample if len(line) < 10_000 and _BRACKETED.fullmatch(line)]
    closed = [row for row in rows if row.rstrip(",").endswith((";", "]")) or (row[0] == "(" and row[-1] == ")")]
    several = [row for row in closed if not re.fullmatch(r"[+-]?\d+,\d+;|\([\d.,]+\)", row)]  # not one number
    return 2 * len(several) > len(sample)


def unbracketed(line: str) -> str:
    """Return a row of numbers without its brackets and its closing semicolon."""
    if found := _BRACKETED.fullmatch(line):
        return found[1].strip()
    return "" if _BRACKET_ALONE.fullmatch(line) else line
