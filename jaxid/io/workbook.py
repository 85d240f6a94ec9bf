"""An .xlsx workbook as a table."""

import contextlib
import datetime
import functools
import itertools
import re
import tempfile
import warnings
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxid._checks import DataError
from jaxid.io.cells import Column, Formula, kind_of, place_of, with_numbers
from jaxid.io.extent import Extent
from jaxid.io.finder import Window, stretches, tables_in
from jaxid.io.grid import HEAD, Row
from jaxid.io.limits import MAX_PARSED, check_size
from jaxid.io.table import NoSuchColumn, Rest, Table
from jaxid.io.wanted import Wanted

Cells = dict[int, Any]  # of a row, by their columns

# Strict OOXML is the usual format under other namespaces.
_STRICT = re.compile(rb"http://purl\.oclc\.org/ooxml/(\w+)/")
_USUAL = rb"http://schemas.openxmlformats.org/\1/2006/"
_NO_RESULT = re.compile(rb"(</(\w+:)?f>|<(\w+:)?f\b[^>]*/>)\s*(<(\w+:)?v\s*/>|<(\w+:)?v></|</)")
_LONGEST_DURATION = datetime.timedelta(days=3650)  # a later day is a date
_NEAR = 256  # empty columns further into a table than this do not count
_LAST_ROW = 2**20  # of any worksheet
_CHUNK = 1 << 22  # bytes of XML that are scanned at once
_HELD_CELL = 40  # bytes of a number in Python, with its pointer


def read_workbook(path: Path, wanted: Wanted, sheet: str | int | None) -> Iterator[Table]:
    """The tables of the given sheet, or else of all that are visible. A sheet is read as a stream,
    so only the chosen columns are kept."""
    import openpyxl
    from openpyxl.utils.datetime import MAC_EPOCH

    with _transitional(path) as (file, uncalculated), warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        formulas = uncalculated and openpyxl.load_workbook(file, read_only=True, keep_links=False)
        # Days are counted from 1904, since the count from 1900 makes its days 59 and 60 one date.
        epochs, book.epoch = (MAC_EPOCH, book.epoch), MAC_EPOCH
        if not (pages := _pages(book.worksheets, sheet)):
            raise DataError("The workbook has no visible sheet. Pass sheet.")
        failures = []
        for page in pages:
            rows = functools.partial(_rows, page, formulas and formulas[page.title], epochs)
            source = functools.partial(_window, rows, page.title, wanted.header)
            try:
                for table in tables_in(source, wanted.names, wanted.rows, wanted.header):
                    yield replace(table, sheet=page.title)
            except DataError as error:
                failures.append(f"Sheet {page.title!r}: {error}")
        if len(failures) == len(pages):
            raise NoSuchColumn(" ".join(failures))


def _window(
    rows: Callable[[float], Iterator[tuple[int, Cells]]],
    title: str,
    header: Any,
    first: int,
    last: float,
    with_above: bool,
) -> Window:
    def is_data(row: tuple[int, Cells]) -> bool:
        return not with_above or (row[0] != header and kind_of(row[1][min(row[1])]) != "text")

    above = stretches(rows(first - 1), is_data) if with_above else []
    own = list(itertools.islice((row for row in rows(last) if row[0] >= first), 2 * HEAD))
    used = {j for _, cells in itertools.chain(own, *above) for j in cells} or {1}
    columns = sorted(used.union(range(min(used), min(max(used), min(used) + _NEAR))))
    as_row = functools.partial(_as_row, {j: k for k, j in enumerate(columns)})

    def body(extent: Extent, heads: list[Column]) -> Rest:
        later = lambda: (as_row(row) for row in rows(last) if row[0] >= extent.layout.first)  # noqa: E731
        return functools.partial(_chosen_columns, later, extent, heads)

    skipped = [list(map(as_row, stretch)) for stretch in above]
    form = f"sheet {title!r} of a workbook"
    return Window(list(map(as_row, own)), skipped, len(own) < 2 * HEAD, "sheet", body, form)


def _chosen_columns(
    rows: Callable[[], Iterator[Row]],
    extent: Extent,
    heads: list[Column],
    numbers: list[Column],
    texts: list[Column],
    *mark: Any,
) -> list[Column]:
    chosen, stream, blocks = numbers + texts, rows(), []
    places = [extent.layout.left + place_of(column, heads) for column in chosen]
    extent.restart()
    while not extent.is_whole:
        block = list(itertools.islice(stream, HEAD))
        grid = extent.layout.grid(extent.data(block, final=len(block) < HEAD))
        blocks.append((grid.rows, grid.cells[:, places]))
        check_size(_HELD_CELL * HEAD * len(blocks) * len(places))
    numbered, cells = map(np.concatenate, zip(*blocks, strict=True))
    whole = [replace(c, cells=x, rows=numbered) for c, x in zip(chosen, cells.T, strict=True)]
    return with_numbers(whole, len(numbers), *mark)


@contextlib.contextmanager
def _transitional(path: Path) -> Iterator[tuple[IO[bytes], bool]]:
    """The workbook as openpyxl can read it, and whether a formula may lack its result."""
    with path.open("rb") as file, zipfile.ZipFile(file) as source:
        parts = [part for part in source.infolist() if part.filename.endswith((".xml", ".rels"))]
        sheets = [part for part in parts if re.search(r"worksheets/[^/]+$", part.filename)]
        check_size(max((part.file_size for part in sheets), default=0), "A worksheet")
        held = (
            part for part in parts if not re.search("worksheets/|calcChain|pivotC", part.filename)
        )
        check_size(sum(part.file_size for part in held), "The workbook's text", MAX_PARSED)
        pieces = (piece for part in sheets for piece in _pieces(source, part))
        uncalculated = any(map(_NO_RESULT.search, pieces))
        if not _STRICT.search(source.read("_rels/.rels")):
            yield file, uncalculated
            return
        with tempfile.TemporaryFile() as converted:
            with zipfile.ZipFile(converted, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as copy:
                for part in parts:
                    with copy.open(part.filename, "w", force_zip64=True) as target:
                        for piece in _pieces(source, part):
                            target.write(_STRICT.sub(_USUAL, piece))
            yield converted, uncalculated


def _pieces(archive: zipfile.ZipFile, part: zipfile.ZipInfo) -> Iterator[bytes]:
    """Each but the last ends after a cell, where there is one, so that no pattern is cut."""
    with archive.open(part) as file:
        rest = b""
        while more := file.read(_CHUNK):
            text = rest + more
            cut = text.rfind(b"c>") + 2 if b"c>" in text[-_CHUNK:] else text.rfind(b">") + 1
            yield text[: cut or len(text)]
            rest = text[cut or len(text) :]
        yield rest


def _pages(pages: list[Any], sheet: str | int | None) -> list[Any]:
    if sheet is None:
        return [page for page in pages if page.sheet_state == "visible"]
    named = [page for page in pages if str(sheet).casefold() == page.title.casefold()]
    placed = [page for k, page in enumerate(pages) if str(sheet) == str(k)]
    if found := (named if isinstance(sheet, str) else []) or placed:
        return found
    raise DataError(f"There is no sheet {sheet!r}. The sheets are {[p.title for p in pages]}.")


def _rows(page: Any, formulas: Any, epochs: tuple, last: float) -> Iterator[tuple[int, Cells]]:
    """The rows that are not empty. `formulas` is the same page before it was calculated."""
    written = _filled(formulas) if formulas else itertools.repeat({})
    both = zip(range(1, int(min(last, _LAST_ROW)) + 1), _filled(page), written, strict=False)
    for number, cells, others in both:
        cells = {j: cell for j, cell in others.items() if cell.data_type == "f"} | cells
        if values := {j: x for j, cell in cells.items() if (x := _value(cell, *epochs)) != ""}:
            yield number, values


def _filled(page: Any) -> Iterator[Cells]:
    """Each row's cells, without those that hold only a format."""
    from openpyxl.cell.read_only import EMPTY_CELL

    page.reset_dimensions()  # some programs state a size that cuts the table short
    for row in page.rows:
        # A formula's result may be the empty text, which has a type and no value.
        yield {
            cell.column: cell
            for cell in row
            if cell is not EMPTY_CELL and (cell.value is not None or cell.data_type == "str")
        }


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


def _as_row(places: dict[int, int], row: tuple[int, Cells]) -> Row:
    """A column that the first rows leave empty has no name, so its later cells are not kept."""
    number, values = row
    own = {places[j]: value for j, value in values.items() if j in places}
    first = values.get(1, "")
    is_comment = str(first).startswith("#") and kind_of(first) == "text"
    return Row(number, is_comment, [own.get(k, "") for k in range(max(own, default=0) + 1)])
