"""Plain-text layout that the printed results share."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Sequence

_WIDTH = 100


def table(rows: Sequence[Sequence[str]]) -> list[str]:
    """Return indented lines with the columns lined up.

    >>> table([["stage", "rank"], ["upper tank", "2/2"]])
    ['  stage       rank', '  upper tank  2/2']
    """
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def paragraphs(texts: Iterable[str], bullet: str = "  ") -> list[str]:
    """Return each text as an indented, wrapped paragraph."""
    indent = " " * len(bullet)
    return [textwrap.fill(text, _WIDTH, initial_indent=bullet, subsequent_indent=indent) for text in texts]


def pole_text(pole: complex) -> str:
    """Return a pole, or a conjugate pair, to four digits.

    >>> pole_text(0.5 + 0.25j), pole_text(1.0)
    ('0.5 +/- 0.25j', '1')
    """
    return f"{pole.real:.4g} +/- {abs(pole.imag):.4g}j" if pole.imag else f"{pole.real:.4g}"


def significant(value: float, digits: int) -> float:
    """Return the number that `value` reads as when it is printed to so many digits.

    >>> significant(12345.0, 3), significant(0.012345, 2)
    (12300.0, 0.012)
    """
    return float(f"{value:.{digits}g}")


def duration(samples: float, dt: float | None, digits: int = 4) -> str:
    """Return a number of samples in seconds, where there is a sample time.

    >>> duration(3, 0.5), duration(3, None), duration(1, None), duration(12345, 2.0)
    ('1.5 s', '3 samples', '1 sample', '24690 s')
    """
    return f"{significant(samples * (dt or 1.0), digits):.10g} {unit_of_time(dt, samples != 1)}"


def joined(words: Iterable[str], most: int) -> str:
    """Return the words with commas between, cut short after `most`.

    >>> joined("abc", 2)
    'a, b and 1 more'
    """
    listed = list(words)
    return ", ".join(listed[:most]) + f" and {len(listed) - most} more" * (len(listed) > most)


def listing(names: Iterable[str], most: int = 12) -> str:
    """Return the names quoted and joined for a message."""
    return joined(map(repr, names), most)


def percent(confidence: float) -> str:
    """Return a confidence with all its digits, so that 0.9999 does not read as 100%."""
    return f"{100 * confidence:.10g}%"


def unit_of_time(dt: float | None, plural: bool = False) -> str:
    """Return the unit in which times are shown: seconds, or samples where there is no sample time."""
    return "s" if dt is not None else "samples" if plural else "sample"


def frequency_text(angle: float, dt: float | None) -> str:
    """Return a frequency in rad/s, or in rad/sample where there is no sample time."""
    return f"{angle / (dt or 1.0):.2g} rad/{unit_of_time(dt)}"
