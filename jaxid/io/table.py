"""Named columns, as every kind of file gives them."""

import functools
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxid._checks import DataError
from jaxid.io.cells import Column, decimal_marks, with_numbers
from jaxid.io.extent import Extent
from jaxid.io.labels import folded, without_unit
from jaxid.io.preamble import StatedClock, Units

# Some columns as numbers and some as text, under a decimal mark and the table's marks.
Rest = Callable[[list[Column], list[Column], str | None, set[str]], list[Column]]


class NoSuchColumn(DataError):
    pass


@dataclass(frozen=True)
class Table:
    """The columns of a long file hold only its first rows, and `rest` reads the chosen ones.

    Attributes:
        clock: The sampling interval, if the source states one.
        index: A DataFrame's.
        hint: It ends the message on an unknown column.
        origin: Where in which kind of file the table is, in words.
        extent: Its rows, in a text file or a worksheet.
        fault: What is wrong with those rows. It matters only once the table is chosen.
        units: Those that the file states apart from any column, each with what it is the unit of.
        length: The number of rows that the file states, or zero.
    """

    columns: list[Column]
    clock: StatedClock = StatedClock()
    index: Column | None = None
    hint: str = ""
    rest: Rest | None = None
    origin: str = ""
    extent: Extent | None = None
    fault: DataError | None = None
    sheet: str | None = None
    units: Units = ()
    length: int = 0

    @property
    def notes(self) -> list[str]:
        """Once its columns have been read."""
        mark = ", with decimal commas" * (self.marks == {","})
        return [
            f"The file was read as {self.origin}{mark}.",
            *(self.extent.notes() if self.extent else ()),
        ]

    def within(self, rows: tuple[int, float] | None) -> "Table":
        """For a table whose rows count from 0."""
        if rows is None:
            return self

        def cut(column: Column) -> Column:
            numbers = column.row_numbers
            return column.take(np.flatnonzero((rows[0] <= numbers) & (numbers <= rows[1])))

        def rest(*choice: Any) -> list[Column]:
            return list(map(cut, (self.rest or self._held)(*choice)))

        shift = rows[0] * (self.clock.dt or 0)
        clock = self.clock._replace(start=self.clock.start + shift)
        return replace(self, rest=rest, clock=clock, length=0)

    @property
    def named(self) -> list[Column]:
        return self.columns + (
            [self.index] if self.index and self.index not in self.columns else []
        )

    @functools.cached_property
    def marks(self) -> set[str]:
        """The decimal marks that the first rows prove."""
        texts = [column.cells[:500] for column in self.columns if column.cells.dtype.kind in "OSTU"]
        return decimal_marks(cell for cells in texts for cell in cells)

    def find(self, key: Any) -> list[Column]:
        """The column with this name or position; for a matrix's name, all its columns."""
        if isinstance(key, str):
            if found := self._by_name(key):
                return found
            matrix = rf"{re.escape(key)}\[\d+\]"
            if found := [c for c in self.named if re.fullmatch(matrix, c.name)]:
                return found
        position = int(key) if isinstance(key, str) and key.strip().isdecimal() else key
        whole = isinstance(position, int | np.integer) and not isinstance(position, bool)
        if whole and -len(self.columns) <= position < len(self.columns):
            return [self.columns[position]]
        names = [column.name for column in self.columns]
        raise NoSuchColumn(
            f"There is no column {key!r}. The columns are {names[:200]}, or by position 0 to "
            f"{len(names) - 1}.{self.hint}"
        )

    def one(self, argument: str, key: Any) -> Column:
        if len(found := self.find(key)) > 1:
            raise DataError(f"{argument} must be one column, such as {found[0].name!r}.")
        return found[0]

    def whole(
        self, numbers: list[Column], texts: list[Column], decimal: str | None
    ) -> list[Column]:
        """These columns with all their rows, the first ones as numbers."""
        if self.fault:
            raise self.fault
        columns = (self.rest or self._held)(numbers, texts, decimal, self.marks)
        if columns and (count := len(columns[0].cells)) < self.length:
            raise DataError(
                f"The file states {self.length} samples and holds {count}, so it was cut short. "
                "Export it again, or pass rows=(None, None) to take what there is."
            )
        return columns

    def _held(
        self, numbers: list[Column], texts: list[Column], decimal: str | None, marks: set[str]
    ) -> list[Column]:
        return with_numbers(numbers + texts, len(numbers), decimal, marks)

    def _by_name(self, key: str) -> list[Column]:
        for label in (lambda c: c.name, lambda c: c.path):
            for matches in spellings(key):
                places = [k for k, c in enumerate(self.named) if label(c) and matches(label(c))]
                found = [self.named[k] for k in places]
                if len(found) > 1:
                    raise DataError(
                        f"{key!r} may be any of the columns {[c.path or c.name for c in found]}. "
                        f"Give its exact name, or its position: one of {places}."
                    )
                if found:
                    return found
        return []


def listed(keys: Any) -> list[Any]:
    return list(keys) if isinstance(keys, Iterable) and not isinstance(keys, str) else [keys]


def spellings(key: str) -> list[Callable[[str], bool]]:
    """Tests of a column's name, from strict to lenient."""
    return [
        lambda name: name == key,
        lambda name: folded(name) == folded(key),
        lambda name: folded(without_unit(name)) == folded(key),
        lambda name: folded(re.split("[/,]", name)[0]) == folded(key),
    ]
