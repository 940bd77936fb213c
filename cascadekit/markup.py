"""HTML layout that the report and the notebook forms share. All text that is given here stays text."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from html import escape
from typing import Literal

Tone = Literal["good", "doubtful", "bad", "plain"]

# A notebook has no style sheet of ours, and may be light or dark, so styles are inline and colours translucent.
_COLOURS: dict[Tone, str] = {"good": "#2e7d32", "doubtful": "#d98a00", "bad": "#c62828", "plain": "#808080"}
_TABLE = "border-collapse: collapse; margin: 0.6em 0"
_CELL = "text-align: left; vertical-align: top; padding: 0.15em 1.2em 0.15em 0.3em; border-bottom: 1px solid #80808040"


def paragraph(text: str) -> str:
    """Return a paragraph.

    >>> paragraph("h<2")
    '<p>h&lt;2</p>'
    """
    return f"<p>{escape(text)}</p>"


def preformatted(text: str) -> str:
    """Return text whose lines and columns stay as they are."""
    return f"<pre>{escape(text)}</pre>"


def bullets(texts: Iterable[str], title: str = "") -> str:
    """Return a list under its title, or nothing if there are no `texts`."""
    items = "".join(f"<li>{escape(text)}</li>" for text in texts)
    return items and (title and f"<p><strong>{escape(title)}</strong></p>") + f"<ul>{items}</ul>"


def table(rows: Sequence[Sequence[str]], headings: Literal["top", "left"] = "top") -> str:
    """Return a table whose first row, or first column, holds the headings."""

    def cell(text: str, row: int, column: int) -> str:
        tag = "td" if (row if headings == "top" else column) else "th"
        style = _CELL + "; white-space: nowrap" * (tag == "th" and headings == "left")
        return f'<{tag} style="{style}">{escape(text)}</{tag}>'

    lines = ("".join(cell(text, i, j) for j, text in enumerate(row)) for i, row in enumerate(rows))
    body = "".join(f"<tr>{line}</tr>\n" for line in lines)
    return f'<div style="overflow-x: auto"><table style="{_TABLE}">\n{body}</table></div>'


def banner(headline: str, detail: str = "", tone: Tone = "plain") -> str:
    """Return a bold headline and its detail, in a box of the tone's colour."""
    style = f"border-left: 5px solid {_COLOURS[tone]}; background: {_COLOURS[tone]}1c; padding: 0.5em 0.8em"
    return f'<div style="{style}"><strong>{escape(headline)}</strong> {escape(detail)}</div>'


def card(*parts: str) -> str:
    """Return pieces of HTML as one, in which a notebook takes no dollar sign for mathematics."""
    return '<div class="tex2jax_ignore mathjax_ignore" style="max-width: 56rem">\n' + "\n".join(parts) + "\n</div>"
