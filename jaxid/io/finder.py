"""The tables among the rows of a text file or a worksheet, one after another."""

import itertools
import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from jaxid._checks import DataError
from jaxid.io.cells import Column, decimal_marks, kind_of
from jaxid.io.extent import Extent
from jaxid.io.grid import HEAD, Grid, Row
from jaxid.io.layout import Cells, Header, Layout
from jaxid.io.preamble import stated_clock, stated_length, stated_units
from jaxid.io.table import NoSuchColumn, Rest, Table

T = TypeVar("T")
_MOST_WINDOWS = 100  # Each is found from the file's beginning, so that very many would take long.
_SOME = 20  # rows, which show the decimal mark
_SHOWN = 3  # rows of a table, in a message


class Window(NamedTuple):
    """Some rows of a file, from which a table's layout is found.

    Attributes:
        above: If they were asked for, the stretches of rows before these that are not data.
        is_last: Whether no rows follow.
        body: Makes the `Table.rest` of a table that does not end within these rows.
        form: How the cells are written, in words.
    """

    rows: list[Row]
    above: list[list[Row]]
    is_last: bool
    cells: Cells
    body: Callable[[Extent, list[Column]], Rest] | None
    form: str
    hint: str = ""


class Source(Protocol):
    def __call__(self, first: int, last: float, with_above: bool) -> Window:
        """The rows from number `first` to number `last`, or the first twice `HEAD` of them."""


def tables_in(
    source: Source, wanted: Sequence[str], rows: tuple[int, float] | None, header: Header
) -> Iterator[Table]:
    """With `rows` or a `header`, the first table is the only one."""
    begin, last = rows or (1, math.inf)
    begin, is_given, seen = max(begin, (header or 0) + 1), bool(rows or header), list[Row]()
    found = False
    for _ in range(_MOST_WINDOWS):
        window = source(begin, last, is_given)
        own, seen = _preamble(window, header) + window.rows, seen or window.rows[:_SHOWN]
        layout = Layout.of(own, window.cells, wanted, header, begin) if window.rows else None
        if layout is None:
            if len(window.rows) <= HEAD:
                break
            begin = window.rows[HEAD // 2].number
            continue
        extent = Extent(layout, wanted)
        # The start that a file states is that of its first row of data.
        is_cut = bool(rows) and len(own) > len(window.rows) and _has_skipped(own, begin)
        table = _table(window, own, extent, is_cut)
        yield replace(table, length=0) if rows else table
        if not extent.is_whole:
            table.rest([], [], None, set())  # type: ignore[misc]
        if extent.following is None:
            return
        if is_given:
            if rows:
                raise DataError(f"Another table begins in row {extent.following}. End rows there.")
            return
        # Where the table's own first row looks like a new header, the search must still move on.
        begin, found = max(extent.following, layout.first + 1), True
    else:
        raise DataError("The file holds too many tables or too much text. Pass rows=(first, last).")
    if not found:
        raise NoSuchColumn(
            "There are no rows of numbers. Check that the export is complete, and any rows and "
            f"header that you give.{''.join(row.shown() for row in seen)}"
        )


def stretches(items: Iterable[T], is_data: Callable[[T], bool]) -> list[list[T]]:
    """The first and the last stretches that lie between data."""
    found: deque[deque[T]] = deque(maxlen=HEAD // 10)
    first, is_open = deque[T](maxlen=HEAD), True
    present = first
    for item in items:
        if is_data(item):
            is_open = False
            continue
        if not is_open:
            found.append(present := deque(maxlen=HEAD))
        present.append(item)
        is_open = True
    return [list(own) for own in (first, *found)]


def _preamble(window: Window, header: Header) -> list[Row]:
    """The nearest stretch above the window that may hold its header."""
    if not window.rows:
        return []
    width = np.median([len(row.labels) for row in window.rows[:HEAD]])

    def may_be_header(row: Row) -> bool:
        texts = sum(kind_of(label) == "text" for label in row.labels[:HEAD])
        return row.number == header if header else texts >= max(2, width - 1)

    found = (own for own in reversed(window.above) if any(map(may_be_header, own)))
    return next(found, window.above[0] if window.above else [])


def _has_skipped(rows: list[Row], begin: int) -> bool:
    return max(row.number for row in rows if row.number < begin) < begin - 1


def _with_words_joined(row: Row) -> list[str]:
    """Between spaces, a setting's label runs up to its first number."""
    words = len(list(itertools.takewhile(lambda x: kind_of(x) != "number", row.labels)))
    return [" ".join(row.labels[:words]), *row.labels[words:]]


def _table(window: Window, rows: list[Row], extent: Extent, is_cut: bool) -> Table:
    layout = extent.layout
    above = [row for row in rows if row.number < layout.first]
    data = extent.data(rows[len(above) :], window.is_last)
    grid, fault = Grid.of(data, len(layout.names)), None
    try:
        layout.grid(data)
    except DataError as error:
        fault = error
    settings = [_with_words_joined(row) if layout.cells == "spaced" else row.cells for row in above]
    clock = stated_clock(settings, len(layout.names), decimal_marks(grid.cells[:_SOME].flat))
    named = max((j + 1 for j, name in enumerate(layout.names) if name), default=0)
    columns = [
        Column(
            layout.names[j] or f"column {j - layout.left}",
            grid.cells[:, j],
            grid.rows,
            unit="".join(layout.units[j : j + 1]),
            step=clock.steps[j] if clock.steps else None,
        )
        for j in range(layout.left, min(max(named, grid.used.max(initial=0)), len(layout.names)))
    ]
    shown = [*filter(None, [layout.header]), *data[: _SHOWN - 1]]
    top = f"under the header in row {layout.header.number}" if layout.header else "with no header"
    return Table(
        columns,
        clock._replace(start=0.0) if is_cut else clock,
        hint=f"{window.hint} If the table is another, pass header or rows."
        + "".join(row.shown() for row in shown),
        rest=window.body(extent, columns) if window.body and not extent.is_whole else None,
        origin=f"{window.form}, from row {layout.first}, {top}",
        extent=extent,
        units=stated_units(settings),
        fault=fault,
        # An oscilloscope may write its settings beside the first row of data.
        length=stated_length(settings + [row.cells for row in data[:1] if not layout.header]),
    )
