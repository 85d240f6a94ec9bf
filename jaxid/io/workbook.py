"""An .xlsx workbook as a table."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxid._checks import DataError
from jaxid.io.arguments import Wanted
from jaxid.io.cells import Formula, kind_of
from jaxid.io.grid import Grid, Layout, Row
from jaxid.io.table import Table
from jaxid.io.tags import by_tag

# Strict OOXML is the usual format under other namespaces.
_STRICT = re.compile(rb"http://purl\.oclc\.org/ooxml/(\w+)/")
_NO_RESULT = re.compile(rb"(</(\w+:)?f>|<(\w+:)?f\b[^>]*/>)\s*(<(\w+:)?v\s*/>|<(\w+:)?v></|</)")
_LONGEST_DURATION = datetime.timedelta(days=3650)  # a later day is a date
_NEAR = 256  # empty columns further into a table than this do not count


def read_workbook(path: Path, wanted: Wanted, sheet: str | int | None) -> Table:
    """The given sheet, or else the only one that has the wanted columns."""
    with warnings.catch_warnings(action="ignore"):  # about styles
        grids = dict(_grids(path, sheet))
    tables, failures = {}, []
    for title, grid in grids.items():
        try:
            layout = Layout.of(grid, [key for key in wanted.keys if isinstance(key, str)])
            table = layout.table(grid)
            by_tag(table, wanted.signals, wanted.time, wanted.dt is None, wanted.decimal)
            if wanted.time is not None:
                table.find(wanted.time)
            tables[title] = table
        except DataError as error:
            failures.append(f"Sheet {title!r}: {error}")
    if len(tables) > 1:
        raise DataError(f"The sheets {list(tables)} all have these columns. Pass one as sheet.")
    if not tables:
        raise DataError(" ".join(failures) or "The workbook has no visible sheet. Pass sheet.")
    return tables.popitem()[1]


def _grids(path: Path, sheet: str | int | None) -> Iterator[tuple[str, Grid]]:
    import openpyxl
    from openpyxl.utils.datetime import MAC_EPOCH

    content, uncalculated = _transitional(path)
    book = openpyxl.load_workbook(content, read_only=True, data_only=True)
    formulas = openpyxl.load_workbook(content, read_only=True) if uncalculated else None
    # Days are counted from 1904, since the count from 1900 makes its days 59 and 60 one date.
    epochs, book.epoch = (MAC_EPOCH, book.epoch), MAC_EPOCH
    for page in _pages(book.worksheets, sheet):
        rows = dict(_filled(page))
        for number, cells in _filled(formulas[page.title]) if formulas else ():
            for j, cell in cells.items():
                if cell.data_type == "f" and j not in rows.setdefault(number, {}):
                    rows[number][j] = cell
        values = {n: {j: _value(c, *epochs) for j, c in rows[n].items()} for n in sorted(rows)}
        yield page.title, _grid(values)


def _transitional(path: Path) -> tuple[io.BytesIO, bool]:
    """The workbook as openpyxl can read it, and whether a formula may lack its result."""
    content, uncalculated = io.BytesIO(), False
    with zipfile.ZipFile(path) as source, zipfile.ZipFile(content, "w") as copy:
        for name in source.namelist():
            part = source.read(name)
            if name.endswith((".xml", ".rels")):
                part = _STRICT.sub(rb"http://schemas.openxmlformats.org/\1/2006/", part)
                uncalculated |= "worksheets/" in name and bool(_NO_RESULT.search(part))
            copy.writestr(name, part)
    return content, uncalculated


def _pages(pages: list[Any], sheet: str | int | None) -> list[Any]:
    if sheet is None:
        return [page for page in pages if page.sheet_state == "visible"]
    named = [page for page in pages if str(sheet).casefold() == page.title.casefold()]
    placed = [page for k, page in enumerate(pages) if str(sheet) == str(k)]
    if found := (named if isinstance(sheet, str) else []) or placed:
        return found
    raise DataError(f"There is no sheet {sheet!r}. The sheets are {[p.title for p in pages]}.")


def _filled(page: Any) -> Iterator[tuple[int, dict[int, Any]]]:
    """Each row's cells by column, without those that hold only a format."""
    from openpyxl.cell.read_only import EMPTY_CELL

    page.reset_dimensions()  # some programs state a size that cuts the table short
    for number, row in enumerate(page.rows, 1):
        # A formula's result may be the empty text, which has a type and no value.
        cells = {
            cell.column: cell
            for cell in row
            if cell is not EMPTY_CELL and (cell.value is not None or cell.data_type == "str")
        }
        if cells:
            yield number, cells


def _value(cell: Any, read_epoch: datetime.datetime, epoch: datetime.datetime) -> Any:
    value = cell.value
    if cell.data_type == "f":
        return Formula(value if isinstance(value, str) else "=")
    if isinstance(value, datetime.datetime):
        days = value - read_epoch  # hh:mm:ss past 24 h comes as a date soon after the epoch
        value = days if datetime.timedelta(0) <= days < _LONGEST_DURATION else epoch + days
    if isinstance(value, datetime.timedelta | datetime.time | datetime.date):
        return str(value)
    return "" if value is None else value.strip() if isinstance(value, str) else value


def _grid(values: dict[int, dict[int, Any]]) -> Grid:
    values = {n: {j: x for j, x in row.items() if x != ""} for n, row in values.items()}
    used = {j for row in values.values() for j in row} or {1}
    columns = sorted(used.union(range(min(used), min(max(used), min(used) + _NEAR))))
    place, rows = {j: k for k, j in enumerate(columns)}, []
    for number, row in values.items():
        if row:
            cells: list[Any] = [""] * (place[max(row)] + 1)
            for j, value in row.items():
                cells[place[j]] = value
            first = row.get(1, "")
            rows.append(Row(number, str(first).startswith("#") and kind_of(first) == "text", cells))
    return Grid.of(rows).as_sheet()
