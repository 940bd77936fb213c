"""Values that are no measurements: marked so beside them, in words or by an OPC code, or themselves a code."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Sequence
from functools import partial

import numpy as np

from cascadekit.data.columns import Column, Log, Values
from cascadekit.numerics.arrays import Array

VALUE = re.compile(r"(^|[\W_])(val(ue|eur|or)?|(mess)?wert|reading)\b", re.I)
QUALITY = re.compile(r"qualit|status", re.I)

_BESIDE = re.compile(r"(.{0,200}?)[\W_]{0,3}(?:(?:opc|data)[ _]?)?(?:quality|status[ _]?code)\W*|()status", re.I)
_BAD = re.compile(r"(?<![a-z])(bad|uncertain|invalid|questionable|doubtful|not good)", re.I)
_GOOD = re.compile(r"(?<![a-z])good", re.I)
_UA_SEVERITY = 0xC0000000  # either bit marks a code of OPC UA as bad or uncertain
_CLASSIC_GOOD = 0xC0  # both bits mark a classic code as good, and no code of OPC UA has both
# What loggers write for "no reading": nines, an integer's extremes, or an overflow such as SCPI's 9.91e37.
_NO_READING = re.compile(r"-?(9{3,}(\.9+|\.25)?|3276[78]|65535|(2.147484|4.294967)e.09|[\d.]+e\+([3-9]\d|\d{3}))")
_FAR = 10  # such a number is a code if it lies this many times the other values' range away from them


def with_quality(log: Log) -> Log:
    """Return `log` with bad values missing, where `y` has a column `y quality`, or `Value` has one `Quality`."""
    found = ((column, _BESIDE.fullmatch(column.own_name)) for column in log.columns)
    qualities = {(column.group, (match[1] or "").casefold()): column for column, match in found if match}
    columns = []
    for column in log.columns:
        name = column.own_name.casefold()
        quality = qualities.get((column.group, name)) or qualities.get((column.group, VALUE.sub("", name)))
        columns.append(dataclasses.replace(column, read=partial(trusted, column, [quality])) if quality else column)
    return dataclasses.replace(log, columns=columns)


def trusted(column: Column, qualities: Sequence[Column]) -> Values:
    """Read `column`, without the values that any of `qualities` marks as bad or uncertain."""
    values = column.read()
    for quality in qualities:
        marks, index = np.unique(quality.text() if quality.text else quality.read().numbers, return_inverse=True)
        if len(index) != len(values.numbers):
            continue
        words = [str(mark).strip().removesuffix(".0") for mark in marks]
        words = ["" if word in ("nan", "None", quality.own_name) else word for word in words]
        if (bad := _are_bad(words)).any():
            remark = f" (marked {words[bad.argmax()][:40]!r} in {quality.name!r})"
            values = values._replace(numbers=np.where(bad[index], np.nan, values.numbers), remark=remark)
        elif len(unknown := [word for word in words if word and not _is_good(word)]) > 1:
            doubt = (
                f"{quality.name!r} holds {unknown[:5]}, which are not known as marks of quality, so every value "
                "is used. If some of them mean a bad value, delete those rows."
            )
            values = values._replace(doubt=doubt)
    return values


def without_codes(values: Values, name: str, drives: bool) -> Values:
    """Return `values` with codes for "no reading" missing. One that `drives` may really jump so, and keeps them."""
    numbers = values.numbers
    codes = [end for end in _ends(numbers) if _NO_READING.fullmatch(f"{end:.7g}")]
    if not codes:
        return values
    low, high = _ends(numbers[~np.isin(numbers, codes)])
    if not (codes := [code for code in codes if 0 < _FAR * (high - low) < max(code - high, low - code)]):
        return values
    if drives:
        doubt = f"{name!r} jumps to {codes[0]:.10g}, which is used. If that stands for no reading, delete those rows."
        return values._replace(doubt=doubt)
    remark = f" ({codes[0]:.10g} is taken to stand for no reading)"
    return values._replace(numbers=np.where(np.isin(numbers, codes), np.nan, numbers), remark=remark)


def _ends(numbers: Array) -> list[float]:
    """Return the least and the largest number, or NaN if there is none."""
    return [float(extreme.reduce(numbers, initial=np.nan)) for extreme in (np.fmin, np.fmax)]


def _are_bad(words: Sequence[str]) -> Array:
    """Tell which marks are bad. The code 0 is good in OPC UA and bad in classic OPC, so the others decide."""
    codes = [_code(word) for word in words]
    classic = any(code is not None and code & (_UA_SEVERITY | _CLASSIC_GOOD) == _CLASSIC_GOOD for code in codes)
    worded = any(map(_GOOD.search, words))
    return np.array(
        [
            bool(_BAD.search(word) or (worded and word and not _GOOD.search(word)))
            if code is None
            else bool(code & _UA_SEVERITY or (classic and code & _CLASSIC_GOOD != _CLASSIC_GOOD))
            for word, code in zip(words, codes, strict=True)
        ],
        bool,
    )


def _is_good(word: str) -> bool:
    """Recognise a mark that says good, among marks of which none is bad. OPC UA gives its reasons from bit 16 up."""
    code = _code(word)
    return bool(_GOOD.search(word)) if code is None else code >= 2**16 or code & _CLASSIC_GOOD == _CLASSIC_GOOD


def _code(word: str) -> int | None:
    try:
        return int(word, 16 if word[:2].lower() == "0x" else 10)
    except ValueError:
        return None
