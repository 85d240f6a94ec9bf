"""Where the first table among some rows begins, and which row names its columns."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxid._checks import DataError
from jaxid.io.cells import kind_of, tidy
from jaxid.io.grid import HEAD, Grid, Row
from jaxid.io.labels import folded, label_of, without_unit
from jaxid.io.text_rows import SEPARATORS, split

Header = int | Literal[False] | None  # a row's number; no header; or to be found
# How a row's cells are told apart. Between spaces, an empty cell leaves no trace.
Cells = Literal["separated", "spaced", "sheet"]

_RUN = 3  # rows of numbers in succession, which make a table
_UNIT = re.compile(
    r"[(\[].*[)\]]|[-%1#]|(°|deg ?)[CFK]?|[mkµu]?([sVAWNKmg]|Pa|bar)|sec|min|h|rpm|\w+/\w+"
    r"|(?i:-?([mkg]?(hz|ohms?|Ω)|db|deg(rees?)?|rad|°))"
)
SUMMARY = re.compile(
    r"(grand |sub)?(totals?|sum|summe|mean|average|avg|median|min(imum)?|max(imum)?|count|std"
    r"|std?dev|sd|rms|range|variance|mittelwert|end)\b.*",
    re.IGNORECASE,
)
COUNTER = re.compile(r"|index|k|n|no\.?|sample|row")
_REMARKS = re.compile(r"(comment|note|remark|event|marker)s?", re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    """What the first rows show of a table."""

    first: int  # the number of the first row of data
    header: Row | None
    names: list[str]  # "" for a column without one
    units: list[str]  # from a row between the header and the data
    numeric: Bool[np.ndarray, "width"]  # which columns hold numbers or dates
    key: int  # the column whose cell best tells a row of data from text
    left: int  # empty columns before the table
    width: int  # of most rows
    cells: Cells
    leads: frozenset[str]  # the texts that begin several rows of data, as tags do
    summaries: tuple[int, ...]  # the numbers of rows such as a mean, above the data

    @staticmethod
    def of(
        rows: list[Row], cells: Cells, wanted: Sequence[str], header: Header, begin: int
    ) -> "Layout | None":
        """`wanted` holds the names that the user asks for, which tell the header from a title.
        No row before number `begin` is data."""
        above = sum(row.number < begin for row in rows)
        rows = rows[: above + HEAD]
        grid = Grid.of(rows).as_sheet() if cells == "sheet" else Grid.of(rows)
        # One very wide row pads all the others, so the empty cells are not looked at one by one.
        kinds, is_filled = np.full(grid.cells.shape, "missing"), grid.cells != ""
        kinds[is_filled] = [kind_of(cell) for cell in grid.cells[is_filled]]
        if (body := _Body.of(grid, kinds, ~grid.comments & (grid.rows >= begin))) is None:
            return None
        width = int(np.bincount(grid.widths[body.rows]).argmax())
        titles = [
            _aligned(row, int(grid.used[body.rows].max()), wanted) for row in rows[: body.begins]
        ]
        if header is None:
            top = _header(titles, wanted, body, width, cells)
        else:
            top = next((k for k, row in enumerate(titles) if row.number == header), None)
            if header is not False and top is None:
                raise DataError(f"header is {header}, but that row is empty, or below the data.")
        counts = Counter("".join(row.labels[:1]) for row in rows[body.begins :])
        repeated = [x for x, count in counts.items() if count > 1 and kind_of(x) == "text"]
        leads = frozenset([*repeated, *wanted] if repeated and not body.numeric[0] else ())
        first = body.first_row(top)
        while first + 1 < len(rows) and is_summary(rows[first], leads):
            first += 1
        names = [""] * width
        if top is not None:
            names = _names(titles[top], grid, body.rows, cells)
        between = [] if top is None else titles[top + 1 : first]
        between = [row for row in between if not is_summary(row, leads)]
        units = max(between, key=lambda row: len(row.labels), default=Row(0, False, []))
        is_data = (body.values >= body.full) & (body.texts == 0) & (np.arange(len(rows)) >= first)
        filled = (grid.cells[np.append(body.rows, np.flatnonzero(is_data))] != "").any(0)
        return Layout(
            first=int(grid.rows[first]),
            header=None if top is None else titles[top],
            names=names,
            units=[tidy(cell) for cell in units.cells] * (len(units.labels) > 1 or units.used > 1),
            numeric=body.numeric,
            key=int(np.argmax(body.numeric + 2 * (kinds[body.rows] == "date").all(0))),
            left=min([int(np.argmax(filled)), *(j for j, name in enumerate(names) if name)]),
            width=width,
            cells=cells,
            summaries=tuple(row.number for row in rows[:first] if is_summary(row, leads)),
            leads=leads,
        )

    def grid(self, data: list[Row]) -> Grid:
        """Rows of data, once each is known to fit the names."""
        width = len(self.names)
        grid = Grid.of(data, width)
        wrong = grid.used != width if self.cells == "spaced" else grid.used > width
        if self.cells == "sheet" or not wrong.any():
            return grid
        row = data[np.argmax(wrong)]
        other = f"the header in row {self.header.number} has" if self.header else "most rows have"
        remedy = (
            "Write NaN for a missing value, and put a name with spaces in quotes."
            if self.cells == "spaced"
            else "Name every column, and put a cell that holds the separator in quotes."
        )
        raise DataError(
            f"Row {row.number} has {row.used} columns, but {other} {width}. {remedy} Or pass rows, "
            f"or header=False.{self.header.shown() if self.header else ''}{row.shown()}"
        )


class _Body(NamedTuple):
    """Rows that are surely data, and how the rows above compare with them."""

    rows: Int[np.ndarray, "K"]
    begins: int  # the first of three rows in succession that look like those
    numeric: Bool[np.ndarray, "width"]
    full: int  # how many values such a row has
    values: Int[np.ndarray, "N"]  # in each row's numeric columns
    texts: Int[np.ndarray, "N"]
    is_led_alike: Bool[np.ndarray, "N"]
    has_value: Bool[np.ndarray, "N"]  # other than a 1, which may be a unit
    live: Bool[np.ndarray, "N"]

    @staticmethod
    def of(grid: Grid, kinds: np.ndarray, live: np.ndarray) -> "_Body | None":
        is_value = (kinds == "number") | (kinds == "date")
        text_led = kinds[np.arange(len(kinds)), np.argmax(grid.cells != "", 1)] == "text"
        if (run := _first_run(is_value.sum(1), text_led, live)) is None:
            return None
        late = run[len(run) // 2 :]
        numeric = is_value[late].sum(0) > (kinds[late] == "text").sum(0)
        numeric = numeric if numeric.any() else is_value[late].any(0)
        values, texts = is_value[:, numeric].sum(1), (kinds[:, numeric] == "text").sum(1)
        full = int(max(np.quantile(values[late], 0.1, method="lower"), 1))
        alike, examined = text_led == text_led[run[0]], np.flatnonzero(live[: run[-1] + 1])
        clean = np.append(((texts == 0) & (values >= full) & alike)[examined], [True] * (_RUN - 1))
        runs = np.lib.stride_tricks.sliding_window_view(clean, _RUN).all(1)
        begins = int(examined[np.argmax(runs)] if runs.any() else late[0])
        # An oscilloscope may write its settings beside the first rows of data.
        while begins and live[begins - 1] and not texts[begins - 1] and values[begins - 1] >= full:
            begins -= 1
        has_value = (is_value & (grid.cells != "1"))[:, numeric].any(1)
        return _Body(late, begins, numeric, full, values, texts, alike, has_value, live)

    def first_row(self, header: int | None) -> int:
        values, texts, full = self.values, self.texts, self.full
        if header is None:
            begun = (values >= full) | ((values > 0) & (texts == 0) & (2 * values >= full))
            begun |= (values >= texts) & (values > 0) & (values + texts >= full)
            begun &= self.is_led_alike | (texts > 0)
        else:  # Below it, only rows of units or of text are not data.
            begun = (self.has_value | (values > texts)) & (np.arange(len(values)) > header)
        return min([self.begins, *np.flatnonzero(begun & self.live)[:1]])


def _first_run(values: np.ndarray, text_led: np.ndarray, live: np.ndarray) -> np.ndarray | None:
    """Rows with values, in succession. Settings have values too, but begin with a text. So rows
    that begin with a text count only if they are the largest run, as a historian's tags are."""
    rows = np.flatnonzero(live)
    sorts = np.where(values[rows] > 0, 1 + text_led[rows], 0)
    runs = np.split(rows, np.flatnonzero(np.diff(sorts)) + 1)
    if not (runs := [run for run in runs if len(run) and values[run[0]]]):
        return None
    largest = max(runs, key=lambda run: (values[run].sum(), run[0]))
    tables = (run for run in runs if len(run) >= _RUN and np.median(values[run]) >= 2)
    return next((run for run in tables if run is largest or not text_led[run[0]]), largest)


def is_summary(row: Row, leads: frozenset[str]) -> bool:
    """A row of numbers that a word such as "Mean" leads. A tag or a mode may have such a name, but
    then it is among the table's `leads`, or comes with a date."""
    lead = next((tidy(cell) for cell in row.cells if cell != ""), "")
    if not lead[:1].isalpha() or not SUMMARY.fullmatch(lead) or lead in leads:
        return False
    if leads and not lead.rstrip(":").isalpha():  # such as the tag "Mean temperature"
        return False
    return "number" in (kinds := set(map(kind_of, row.cells))) and "date" not in kinds


def names_one_of(row: Row, wanted: Sequence[str]) -> int:
    """How many of the wanted names the row holds."""
    keys, labels = {folded(name) for name in wanted if kind_of(name) != "number"}, row.labels
    forms = {folded(form) for label in labels[:HEAD] for form in (label, without_unit(label))}
    return len(keys & forms) * (len(labels) > 1)


def names_an_axis(row: Row) -> bool:
    return any(label_of(x).quantity in ("time", "frequency") for x in row.labels[:HEAD])


def _aligned(row: Row, width: int, wanted: Sequence[str]) -> Row:
    """A header may lack the data's separator, or have one more after its comment mark."""
    if row.comment and row.used == width + 1 and not re.search(r"\w", str(row.cells[0])):
        return row._replace(cells=row.cells[1:])
    if len(labels := row.labels) == 1 < width:
        line = " ".join(labels[0].splitlines())  # A quoted cell may hold several.
        for other in (row._replace(cells=split(line, each)) for each in SEPARATORS):
            if other.used == width and (names_one_of(other, wanted) or names_an_axis(other)):
                return other
    return row


def _header(
    rows: list[Row], wanted: Sequence[str], body: _Body, width: int, cells: Cells
) -> int | None:
    def merit(k: int) -> tuple[int, bool, bool, int, bool, int]:
        row, labels = rows[k], rows[k].labels
        kinds = [kind_of(cell) for cell, own in zip(row.cells, body.numeric, strict=False) if own]
        texts, values = kinds.count("text"), kinds.count("number") + kinds.count("date")
        count = len(row.cells) - bool(_REMARKS.fullmatch(str(row.cells[-1])))
        fits = cells != "spaced" or 0 <= width - count <= 1 or width == len(row.cells)
        labelled = fits and texts > values and 2 * texts >= body.numeric.sum() and len(labels) > 1
        is_plain = not row.comment and 2 * sum(bool(_UNIT.fullmatch(x)) for x in labels) <= len(
            labels
        )
        # A row of data whose value is missing may name a wanted tag.
        is_tag = "date" in kinds or (values > 0 and not texts)
        return (
            names_one_of(row, wanted) * (not is_tag),
            labelled,
            is_plain,
            texts,
            labelled and names_an_axis(row),
            k,
        )

    best = max(map(merit, range(len(rows))), default=None)
    return best[-1] if best is not None and any(best[:2]) else None


def _names(header: Row, grid: Grid, data: np.ndarray, cells: Cells) -> list[str]:
    names, used = [" ".join(str(cell).split()) for cell in header.cells], grid.used[data]
    if cells == "sheet":
        return names + [""] * (grid.cells.shape[1] - len(names))
    if (used == len(names) + 1).all() and _has_unnamed_index(names[0], grid.cells[data, 0]):
        return ["", *names]
    # Between spaces only the name shows which column is empty.
    is_unfilled = cells == "spaced" and (used == len(names) - 1).all()
    return names[:-1] if is_unfilled and _REMARKS.fullmatch(names[-1]) else names


def _has_unnamed_index(first_name: str, cells: np.ndarray) -> bool:
    """R and printed DataFrames number the rows in a column that the header does not count."""
    counts = [int(text) if text.isdecimal() else -2 for text in (tidy(x)[:18] for x in cells)]
    is_counting = min(counts) >= 0 and bool((np.diff(counts) == 1).all())
    return (
        is_counting and counts[0] <= len(counts) + 1 and not COUNTER.fullmatch(first_name.lower())
    )
