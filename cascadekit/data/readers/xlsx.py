"""Excel workbooks. A formula counts as the value that was saved with it, and is never evaluated."""

from __future__ import annotations

import contextlib
import dataclasses
import datetime
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import openpyxl

from cascadekit.data.columns import Column, Log
from cascadekit.data.readers.grid import grid_columns
from cascadekit.data.readers.header import Comment
from cascadekit.data.readers.limits import Budget, require_within
from cascadekit.data.readers.options import Options
from cascadekit.errors import DataError

_SHEET_ROWS = 2**20


def read(path: Path, options: Options) -> Log:
    """Read the chosen sheet, or every sheet that has a table. With several, a column is Sheet!name."""
    budget = Budget()
    tables = {}
    with path.open("rb") as stream:
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
        with contextlib.closing(book):
            for sheet in _chosen(book.worksheets, options.sheet):
                table = grid_columns(_rows(sheet, options, budget), options.decimal, positional=True)
                if table[0]:
                    tables[sheet.title] = table
    columns = [
        _on_sheet(column, title) if len(tables) > 1 else column
        for title, (found, _) in tables.items()
        for column in found
    ]
    notes = [f"Sheet {title!r}: {note}" for title, (_, remarks) in tables.items() for note in remarks]
    return Log(f"xlsx, sheet {', '.join(map(repr, tables))}", columns, notes)


def _chosen(sheets: list[Any], choice: str | int | None) -> list[Any]:
    if choice is None:
        return sheets
    chosen = [sheet for sheet in sheets if sheet.title.strip().casefold() == str(choice).strip().casefold()]
    chosen = chosen or [sheet for index, sheet in enumerate(sheets) if str(index) == str(choice)]
    if not chosen:
        raise DataError(f"It has no sheet {choice!r}. Use one of {[sheet.title for sheet in sheets]}.")
    return chosen


def _on_sheet(column: Column, title: str) -> Column:
    aliases = (column.name, *column.aliases)
    return dataclasses.replace(column, name=f"{title}!{column.name}", aliases=aliases, sheet=title)


def _rows(sheet: Any, options: Options, budget: Budget) -> Iterator[list[str]]:
    sheet.reset_dimensions()  # the size that a sheet declares is often wrong
    for count, row in enumerate(sheet.iter_rows(values_only=True)):
        require_within(count, _SHEET_ROWS, "rows in a sheet")
        budget.spend(values=len(row))
        if count >= options.skip_rows and row.count(None) < len(row):
            cells = [_text(value, options.decimal or ".") for value in row]
            yield Comment([cells[0][2:], *islice(cells, 1, None)]) if cells[0].startswith("# ") else cells


def _text(value: Any, decimal: str) -> str:
    if isinstance(value, float):
        return repr(value).replace(".", decimal)
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None else str(value)
