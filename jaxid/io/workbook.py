"""An .xlsx workbook as a table."""

import datetime
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxid._checks import DataError
from jaxid.io.cells import kind_of
from jaxid.io.grid import Grid, table_of
from jaxid.io.table import Table


def read_workbook(path: Path, keys: Sequence[Any], sheet: str | int | None) -> Table:
    """The given sheet, or else the only one that has the columns `keys`."""
    import openpyxl

    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):  # about styles
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        grids = {page.title: _grid(page) for page in _pages(book.worksheets, sheet)}
    tables, failures = {}, []
    for title, grid in grids.items():
        try:
            table = table_of(grid, [key for key in keys if isinstance(key, str)])
            for key in keys:
                table.find(key)
            tables[title] = table
        except DataError as error:
            failures.append(f"Sheet {title!r}: {error}")
    if len(tables) > 1:
        raise DataError(f"The sheets {list(tables)} all have these columns. Pass one as sheet.")
    if not tables:
        raise DataError(" ".join(failures))
    return tables.popitem()[1]


def _pages(pages: list[Any], sheet: str | int | None) -> list[Any]:
    if sheet is None:
        return [page for page in pages if page.sheet_state == "visible"]
    named = [page for page in pages if str(sheet).casefold() == page.title.casefold()]
    placed = [page for k, page in enumerate(pages) if str(sheet) == str(k)]
    if found := (named if isinstance(sheet, str) else []) or placed:
        return found
    raise DataError(f"There is no sheet {sheet!r}. The sheets are {[p.title for p in pages]}.")


def _grid(page: Any) -> Grid:
    page.reset_dimensions()  # some programs state a size that cuts the table short
    every = enumerate(([_cell(value) for value in row] for row in page.values), 1)
    rows = {number: row for number, row in every if any(cell != "" for cell in row)}
    cells = np.full((len(rows), max(map(len, rows.values()), default=1)), "", object)
    for k, row in enumerate(rows.values()):
        cells[k, : len(row)] = row
    comments = [str(first).startswith("#") and kind_of(first) == "text" for first in cells[:, 0]]
    widths = np.full(len(rows), cells.shape[1])
    return Grid(cells, np.array(list(rows)), widths, np.array(comments, bool))


def _cell(value: Any) -> Any:
    if isinstance(value, datetime.timedelta | datetime.time | datetime.date):
        return str(value)
    return "" if value is None else value.strip() if isinstance(value, str) else value
