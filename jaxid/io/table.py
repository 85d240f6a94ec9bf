"""Named columns, as every kind of file gives them."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxid._checks import DataError
from jaxid.io.cells import Column, decimal_marks, numbers_of

_TIME_NAME = re.compile(
    r"(elapsed|time|timestamp|date|datetime|zeit|datum|temps|tiempo|tempo|seconds|secs?|epoch)"
    r"([ _./]?(time|stamp|utc|[mun]?s|secs?|seconds|min|minutes|h|hours|days))?"
)
# Some columns as numbers and some as text, under a decimal mark and the table's marks.
Rest = Callable[[list[Column], list[Column], str | None, set[str]], list[Column]]


class NoSuchColumn(DataError):
    pass


@dataclass(frozen=True)
class Table:
    """Columns, and the sampling interval or the time index if the source has one.

    The columns of a long text file hold only its first rows, and `rest` reads the chosen ones.
    """

    columns: list[Column]
    dt: float | None = None
    start: float = 0.0
    index: Column | None = None
    hint: str = ""  # ends the message on an unknown column
    rest: Rest | None = None

    @property
    def named(self) -> list[Column]:
        return self.columns + ([self.index] if self.index else [])

    @property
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

    def whole(
        self, numbers: list[Column], texts: list[Column], decimal: str | None
    ) -> list[Column]:
        """These columns with all their rows, the first ones as numbers."""
        marks = self.marks
        if self.rest:
            return self.rest(numbers, texts, decimal, marks)
        return [column.holding(numbers_of(column, decimal, marks)) for column in numbers] + texts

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


def folded(name: str) -> str:
    """A name without its case, spacing or way of writing accents."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().replace("[:,", "[").split())


def without_unit(name: str) -> str:
    return re.sub(r"\s*(\(.*\)|\[\D.*\])\s*$", "", name)


def is_time_name(name: str) -> bool:
    bare = without_unit(name)  # a capital T is as often a temperature
    return bool(
        re.fullmatch(r"t([_/](s|ms|sec|min|h))?", bare) or _TIME_NAME.fullmatch(folded(bare))
    )


def spellings(key: str) -> list[Callable[[str], bool]]:
    """Tests of a column's name, from strict to lenient."""
    return [
        lambda name: name == key,
        lambda name: folded(name) == folded(key),
        lambda name: folded(without_unit(name)) == folded(key),
    ]
