"""Excel workbooks. A formula counts as the value that was saved with it, and is never evaluated."""

from __future__ import annotations

import datetime
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum

from cascadekit.data.columns import Column, Log, chosen_tables, grouped
from cascadekit.data.readers import Options
from cascadekit.data.readers.grid import grid_columns, top_of
from cascadekit.data.readers.header import Comment
from cascadekit.data.readers.limits import Budget
from cascadekit.errors import DataError


def read(path: Path, options: Options) -> Log:
    """Read the chosen sheet, or every sheet that has a table. With several, a column is Sheet!name."""
    budget = Budget()
    with path.open("rb") as stream, CalamineWorkbook.from_filelike(stream) as book:
        titles = [sheet.name for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
        tables = {title: _table(book, title, options, budget) for title in chosen_tables(titles, options.sheet)}
    tables = {title: table for title, table in tables.items() if table[0]}
    columns = [
        column
        for title, (found, _) in tables.items()
        for column in (grouped(found, title, "!") if len(tables) > 1 else found)
    ]
    notes = [f"Sheet {title!r}: {note}" for title, (_, remarks) in tables.items() for note in remarks]
    return Log(f"xlsx, sheet {', '.join(map(repr, tables))}", columns, notes)


def _table(book: CalamineWorkbook, title: str, options: Options, budget: Budget) -> tuple[list[Column], list[str]]:
    try:
        sheet = book.get_sheet_by_name(title)
    except CalamineError as cause:
        if "limit" not in str(cause):
            raise
        raise DataError(
            f"Sheet {title!r} spans too many cells ({cause}). Clear the cells far from the table."
        ) from None
    if sheet.end is None:
        return [], []
    height, width = (last + 1 for last in sheet.end)
    budget.spend(values=height * width)
    rows = _rows(islice(sheet.iter_rows(), options.skip_rows, None), width, options.decimal or ".")
    return grid_columns(top_of(rows), lambda _: rows, options.decimal, positional=True)


def _rows(rows: Iterator[list[Any]], width: int, decimal: str) -> Iterator[list[str]]:
    for row in rows:
        if row.count("") < len(row):
            cells = [""] * (width - len(row)) + [_text(value, decimal) for value in row]  # from column A
            while not cells[-1]:
                cells.pop()
            yield Comment([cells[0][2:], *islice(cells, 1, None)]) if cells[0].startswith("# ") else cells


def _text(value: Any, decimal: str) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0").replace(".", decimal)
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return str(value)
