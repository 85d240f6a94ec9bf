"""Finding the header and the data among the rows of a text file or a worksheet."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxid._checks import DataError
from jaxid.io.cells import Column, kind_of, tidy
from jaxid.io.preamble import stated_clock
from jaxid.io.table import Table, folded, is_time_name, without_unit

HEAD = 1000  # the rows that are examined for the layout
_PADDING = 8  # cells of a grid for each cell of the file
_UNIT = re.compile(
    r"[(\[].*[)\]]|[-%1]|(°|deg ?)[CFK]?|[mkµu]?([sVAWNKmg]|Hz|Pa|bar)|sec|min|h|rpm|\w+/\w+"
    r"|[MG]Hz|dB|deg(rees?)?|rad|°"
)
_SUMMARY = re.compile(r"(grand )?(totals?|sum|summe|mean|average|min|max|count|std|end)\b.*")
_COUNTER = re.compile(r"|index|k|n|no\.?|sample|row")


class Row(NamedTuple):
    number: int
    comment: bool
    cells: list[Any]


@dataclass(frozen=True)
class Grid:
    """The rows that are not empty, padded with "", and their numbers in the file."""

    cells: np.ndarray
    rows: Int[np.ndarray, "N"]
    widths: Int[np.ndarray, "N"]  # before they were padded or cut
    used: Int[np.ndarray, "N"]  # up to the last cell that is filled
    comments: Bool[np.ndarray, "N"]
    spaced: bool  # separated by white space, so that an empty cell leaves no trace

    @classmethod
    def of(cls, rows: list[Row], spaced: bool = False, width: int = 0) -> "Grid":
        """A few very wide rows are cut, so that the padding stays in proportion to the content."""
        widths = np.array([len(row.cells) for row in rows], int)
        affordable = (_PADDING * widths.sum() + 100 * HEAD) // max(len(rows), 1)
        width = width or min(widths.max(initial=1), affordable)
        padded = [row.cells[:width] + [""] * (width - len(row.cells)) for row in rows]
        cells = np.array(padded, object).reshape(len(rows), width)
        used = width - np.argmax(cells[:, ::-1] != "", axis=1)
        for k in np.flatnonzero(widths > width):
            used[k] = max((j + 1 for j, cell in enumerate(rows[k].cells) if cell != ""), default=0)
        numbers = np.array([row.number for row in rows], int)
        return cls(cells, numbers, widths, used, np.array([r.comment for r in rows], bool), spaced)

    def as_sheet(self) -> "Grid":
        """In a worksheet every row reaches every column."""
        widths = np.full_like(self.widths, self.cells.shape[1])
        return replace(self, widths=widths, used=np.minimum(self.used, widths))


@dataclass(frozen=True)
class Layout:
    """What the first rows show of a table."""

    first: int  # the number of the first row of data
    header: int | None  # and of the header
    names: list[str]  # "" for a column without one
    numeric: Bool[np.ndarray, "width"]
    left: int  # empty columns before the table

    @classmethod
    def of(cls, grid: Grid, wanted: Sequence[str], whole: bool = True) -> "Layout":
        """`wanted` holds the names that the user asks for, which tell the header from a title."""
        header, first, numeric = _beginning(grid, wanted)
        live = first + np.flatnonzero(~grid.comments[first:])
        data = _without_remarks(grid, live, numeric, whole)
        names = _names(grid, header, data)
        left = next(j for j, name in enumerate(names) if name or (grid.cells[data, j] != "").any())
        number = None if header is None else grid.rows[header]
        return cls(grid.rows[first], number, names, numeric, left)

    def data_rows(self, grid: Grid, last: bool) -> np.ndarray:
        """The places of a grid's rows of data, once each is known to fit the names."""
        live = np.flatnonzero(~grid.comments & (grid.rows >= self.first))
        data = _without_remarks(grid, live, self.numeric, last)
        _check_widths(grid, data, len(self.names), self.header)
        return data

    def table(self, grid: Grid, whole: bool = True) -> Table:
        data = self.data_rows(grid, whole)
        named = max((j + 1 for j, name in enumerate(self.names) if name), default=0)
        rows = grid.rows[data]
        below = grid.cells[(grid.rows > (self.header or 0)) & (grid.rows < self.first)][-1:]
        columns = [
            Column(
                self.names[j] or f"column {j - self.left}",
                grid.cells[data, j],
                rows,
                unit="".join(map(tidy, below[:, j])) * (self.header is not None),
            )
            for j in range(self.left, max(named, grid.used[data].max(initial=0)))
        ]
        return Table(columns, *stated_clock(grid.cells[grid.rows < self.first]))


def _beginning(grid: Grid, wanted: Sequence[str]) -> tuple[int | None, int, np.ndarray]:
    """The places of the header and of the first row of data, and which columns hold values."""
    live = np.flatnonzero(~grid.comments)
    kinds = np.array([[kind_of(cell) for cell in row] for row in grid.cells[:HEAD]])
    is_value = (kinds == "number") | (kinds == "date")
    examined = live[live < HEAD]
    if not is_value[examined].any():
        raise DataError("There are no rows of numbers. Check that the export is complete.")
    late = examined[is_value[examined].any(1)]
    late = late[len(late) // 2 :]
    numeric = is_value[late].sum(0) > (kinds[late] == "text").sum(0)
    values, texts = is_value[:, numeric].sum(1), (kinds[:, numeric] == "text").sum(1)

    # The header lies above the first three rows in a row that look like the late ones.
    full = np.maximum(np.quantile(values[late], 0.1, method="lower"), 1)
    clean = np.append(((texts == 0) & (values >= full))[examined], [True, True])
    runs = clean[:-2] & clean[1:-1] & clean[2:]
    body = examined[np.argmax(runs)] if runs.any() else late[0]
    header = _header(grid, range(body), wanted, texts, values, numeric.sum())

    begun = (values >= full) | ((values > 0) & (texts == 0) & (2 * values >= full))
    if header is not None:  # below it, only a row of units is not data
        begun = (is_value & (grid.cells[:HEAD] != "1"))[:, numeric].any(1) | (values > texts)
        begun[: header + 1] = False
    else:
        begun |= (values >= texts) & (values > 0) & (values + texts >= full)
    return header, min([body, *examined[begun[examined]][:1]]), numeric


def _header(
    grid: Grid, above: range, wanted: Sequence[str], texts: np.ndarray, values: np.ndarray, n: int
) -> int | None:
    keys = {folded(name) for name in wanted if kind_of(name) != "number"}

    def merit(k: int) -> tuple[int, bool, bool, int, bool, int]:
        labels = [label for label in map(tidy, grid.cells[k]) if label]
        forms = {folded(form) for label in labels for form in (label, without_unit(label))}
        units = sum(bool(_UNIT.fullmatch(label)) for label in labels)
        fits = not grid.spaced or 0 <= grid.widths[len(above)] - grid.widths[k] <= 1
        labelled = fits and texts[k] > values[k] and 2 * texts[k] >= n and len(labels) > 1
        hits = len(keys & forms) * (len(labels) > 1)
        timed = any(map(is_time_name, labels))
        return hits, labelled, not grid.comments[k] and 2 * units <= len(labels), texts[k], timed, k

    best = max(above, key=merit, default=None)
    return best if best is not None and any(merit(best)[:2]) else None


def _without_remarks(grid: Grid, data: np.ndarray, numeric: np.ndarray, last: bool) -> np.ndarray:
    """Leave out lone notes among the data, and totals below the `last` of them."""
    filled = (grid.cells != "")[data]
    keep = np.ones(len(data), bool)
    for k in np.flatnonzero(filled.sum(1) == 1):
        j = np.argmax(filled[k])
        note = tidy(grid.cells[data[k], j])
        keep[k] = not (numeric[j] and kind_of(note) == "text" and not re.match(r"[-+.]?\d", note))
    for k in np.flatnonzero(keep)[:0:-1] if last else ():
        j = np.argmax(filled[k])
        label = tidy(grid.cells[data[k], j]).lower()
        if not _SUMMARY.fullmatch(label) or not (numeric[j] or label.startswith("total")):
            break
        keep[k] = False
    return data[keep]


def _names(grid: Grid, header: int | None, data: np.ndarray) -> list[str]:
    """A name or "" for each column, once every row is known to fit them."""
    used = grid.used[data]
    width = int(np.bincount(grid.widths[data]).argmax())
    names = [""] * width
    if header is not None:
        names = [" ".join(str(cell).split()) for cell in grid.cells[header, : grid.widths[header]]]
        if (used == len(names) + 1).all() and _has_unnamed_index(names[0], grid.cells[data, 0]):
            names = ["", *names]
    _check_widths(grid, data, len(names), None if header is None else grid.rows[header])
    return names


def _check_widths(grid: Grid, data: np.ndarray, width: int, header: int | None) -> None:
    used = grid.used[data]
    wrong = used != width if grid.spaced else used > width
    if wrong.any():
        k = np.argmax(wrong)
        other = "most rows have" if header is None else f"the header in row {header} has"
        remedy = (
            "Write NaN for a missing value, and put a name with spaces in quotes."
            if grid.spaced
            else "Name every column, and put a cell that holds the separator in quotes."
        )
        raise DataError(
            f"Row {grid.rows[data[k]]} has {used[k]} columns, but {other} {width}. {remedy}"
        )


def _has_unnamed_index(first_name: str, cells: np.ndarray) -> bool:
    """R and printed DataFrames number the rows in a column that the header does not count."""
    counting = [tidy(cell) for cell in cells[:HEAD]]
    return not _COUNTER.fullmatch(first_name.lower()) and any(
        counting == [str(k + start) for k in range(len(counting))] for start in (0, 1)
    )
