"""The tables of an .xlsx, .xlsb, .xls or .ods workbook, through python-calamine."""

import datetime
import functools
import io
import re
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from typing import IO, Any

from jaxid._checks import DataError
from jaxid.io.cells import FORMULA, kind_of
from jaxid.io.finder import Window, stretches, tables_in
from jaxid.io.grid import HEAD, Row
from jaxid.io.layout import Header
from jaxid.io.limits import MAX_PARSED, check_size
from jaxid.io.source import File
from jaxid.io.table import NoSuchColumn, Table
from jaxid.io.wanted import Wanted

_SHEET = re.compile(r"worksheets/[^/]+$|^content\.xml$")
_TEXT = re.compile(r"(sharedStrings|styles|workbook)\.\w+$")
# A cell whose formula has no stored result. An empty text, of the type "str", is a result.
_NO_RESULT = re.compile(
    rb'<((?:\w+:)?)c\b(?![^<>]*t="str")( r="\w+")?[^<>]*>\s*<\1f\b[^<>]*(?:/>|>[^<]*</\1f>)'
    rb"\s*(?:<\1v\s*/>|<\1v></\1v>)?\s*</\1c>"
)
_MARKED = rb'<\1c\2 t="str"><\1v>' + FORMULA.encode() + rb"</\1v></\1c>"
_NEAR = 256  # empty columns further into a table than this do not count
_CHUNK = 1 << 22  # bytes of XML that are scanned at once
_TWO_DAYS = "59 or 60 days"  # Counted from 1900, both come as the 28th of February.


def read_workbook(file: File, wanted: Wanted, sheet: str | int | None) -> Iterator[Table]:
    """The tables of the given sheet, or else of all that are visible."""
    sizes = {member.filename: member.file_size for member in file.members()} or {"": file.size}
    check_size(max(sizes.values()), "A worksheet")
    check_size(sum(sizes[x] for x in sizes if _TEXT.search(x)), "The workbook's text", MAX_PARSED)
    is_xml = "xl/workbook.xml" in sizes
    book = _loaded(_mended(file, False) if is_xml and _lacks_results(file) else file.open())
    failures, titles = [], _titles(book.sheets_metadata, sheet)
    for title in titles:
        rows = list(_rows(book, title))
        if is_xml and any(_TWO_DAYS in cells.values() for _, cells in rows):
            rows = list(_rows(_loaded(_mended(file, True)), title))
        source = functools.partial(_window, rows, title, wanted.header)
        try:
            for table in tables_in(source, wanted.names, wanted.rows, wanted.header):
                yield replace(table, sheet=title)
        except DataError as error:
            failures.append(f"Sheet {title!r}: {error}")
    if len(failures) == len(titles):
        raise NoSuchColumn(" ".join(failures) or "The workbook has no visible sheet. Pass sheet.")


def _loaded(stream: IO[bytes]) -> Any:
    from python_calamine import load_workbook

    with stream:
        return load_workbook(stream)


def _titles(sheets: list[Any], sheet: str | int | None) -> list[str]:
    from python_calamine import SheetTypeEnum, SheetVisibleEnum

    sheets = [page for page in sheets if page.typ == SheetTypeEnum.WorkSheet]
    if sheet is None:
        return [page.name for page in sheets if page.visible == SheetVisibleEnum.Visible]
    named = [page.name for page in sheets if str(sheet).casefold() == page.name.casefold()]
    placed = [page.name for k, page in enumerate(sheets) if str(sheet) == str(k)]
    if found := (named if isinstance(sheet, str) else []) or placed:
        return found
    raise DataError(f"There is no sheet {sheet!r}. The sheets are {[p.name for p in sheets]}.")


def _rows(book: Any, title: str) -> Iterator[tuple[int, dict[int, Any]]]:
    """The number of each row that is not empty, and its cells by their columns."""
    page = book.get_sheet_by_name(title, load_merged_cells=False)
    for number, row in enumerate(page.iter_rows() if page.start else (), 1):
        filled = ((j, _value(x)) for j, x in enumerate(row, page.start[1]) if x != "")
        if cells := {j: x for j, x in filled if x != ""}:
            yield number, cells


def _value(cell: Any) -> Any:
    if isinstance(cell, float):
        return int(cell) if cell.is_integer() and abs(cell) < 2**53 else cell
    if isinstance(cell, datetime.date):
        cell = datetime.datetime.fromisoformat(cell.isoformat())
        if (cell.year, cell.month, cell.day) == (1900, 2, 28):
            return _TWO_DAYS
        if 1900 <= cell.year < 1908:  # hh:mm:ss past 24 h comes as a date soon after the epoch
            is_early = cell < datetime.datetime(1900, 3, 1)
            epoch = (1904, 1, 1) if cell.year >= 1904 else (1899, 12, 30 + is_early)
            cell -= datetime.datetime(*epoch)
    return cell if isinstance(cell, int) else str(cell).strip()


def _window(
    rows: list[tuple[int, dict]], title: str, header: Header, first: int, last: float, above: bool
) -> Window:
    """It holds all the rows from `first` to `last`."""

    def is_data(row: tuple[int, dict]) -> bool:
        return row[0] != header and kind_of(row[1][min(row[1])]) != "text"

    def as_row(row: tuple[int, dict]) -> Row:
        is_comment = str(lead := row[1].get(0, "")).startswith("#") and kind_of(lead) == "text"
        end = max(row[1])
        return Row(row[0], is_comment, [row[1].get(j, "") for j in columns if j <= end] or [""])

    skipped = stretches((row for row in rows if row[0] < first), is_data) if above else []
    own = [row for row in rows if first <= row[0] <= last]
    # A column that the first rows leave empty has no name, so its later cells are not kept.
    used = {j for part in (own[: 2 * HEAD], *skipped) for _, cells in part for j in cells} or {0}
    columns = sorted(used.union(range(min(used), min(max(used), min(used) + _NEAR))))
    before, form = [list(map(as_row, part)) for part in skipped], f"sheet {title!r} of a workbook"
    return Window(list(map(as_row, own)), before, True, "sheet", None, form)


def _lacks_results(file: File) -> bool:
    with file.open() as stream, zipfile.ZipFile(stream) as book:
        pieces = (x for name in book.namelist() if _SHEET.search(name) for x in _pieces(book, name))
        return any(_NO_RESULT.search(x) for x in pieces if b"<f" in x or b":f" in x)


def _mended(file: File, from_1904: bool) -> IO[bytes]:
    """A copy that marks the formulas without results, which calamine takes for empty cells."""
    with (
        file.open() as stream,
        zipfile.ZipFile(stream) as book,
        zipfile.ZipFile(mended := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=1) as copy,
    ):
        for name in (name for name in book.namelist() if name.endswith((".xml", ".rels"))):
            with copy.open(name, "w") as target:
                for piece in _pieces(book, name):
                    if from_1904 and name == "xl/workbook.xml":
                        piece = re.sub(rb"<((\w+:)?workbookPr)\b", rb'<\1 date1904="1"', piece)
                    target.write(_NO_RESULT.sub(_MARKED, piece))
    mended.seek(0)
    return mended


def _pieces(book: zipfile.ZipFile, name: str) -> Iterator[bytes]:
    """Each ends after a cell, where there is one, so that no pattern is cut."""
    with book.open(name) as part:
        rest = b""
        while more := part.read(_CHUNK):
            cells, end, rest = (rest + more).rpartition(b"c>" if b"c>" in more else more[-1:])
            yield cells + end
        yield rest
