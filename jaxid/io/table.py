"""From a table's columns to the arguments of `Data`, for files and DataFrames alike."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid.io import times
from jaxid.io.cells import Column, decimal_marks, numbers_of, tidy

_TIME_NAME = re.compile(
    r"(elapsed|time|timestamp|date|datetime|zeit|datum|temps|tiempo|tempo|seconds|secs?|epoch)"
    r"([ _./]?(time|stamp|utc|[mun]?s|secs?|seconds|min|minutes|h|hours|days))?"
)


@dataclass(frozen=True)
class Notation:
    """The user's word on what the cells leave open."""

    decimal: str | None = None
    dayfirst: bool | None = None
    time_unit: str | None = None

    def __post_init__(self) -> None:
        checks.one_of("decimal", self.decimal, (None, ".", ","))
        checks.one_of("time_unit", self.time_unit, (None, *times.SECONDS))
        if self.dayfirst not in (None, True, False):
            raise DataError(f"dayfirst must be True or False, not {self.dayfirst!r}.")


@dataclass(frozen=True)
class Table:
    """Columns, and the sampling interval or the time index if the source has one."""

    columns: list[Column]
    dt: float | None = None
    index: Column | None = None
    hint: str = ""  # ends the message on an unknown column

    def find(self, key: Any) -> list[Column]:
        """The column with this name or position; for a matrix's name, all its columns."""
        if isinstance(key, str):
            named = self.columns + ([self.index] if self.index else [])
            for matches in _spellings(key):
                found = [c for c in named if matches(c.name)]
                if len(found) > 1:
                    places = [k for k, c in enumerate(named) if any(c is f for f in found)]
                    raise DataError(
                        f"{key!r} may be any of the columns {[c.name for c in found]}. Give its "
                        f"exact name, or its position: one of {places}."
                    )
                if found:
                    return found
            if found := [c for c in named if re.fullmatch(rf"{re.escape(key)}\[\d+\]", c.name)]:
                return found
        position = int(key) if isinstance(key, str) and key.strip().isdecimal() else key
        whole = isinstance(position, int | np.integer) and not isinstance(position, bool)
        if whole and -len(self.columns) <= position < len(self.columns):
            return [self.columns[position]]
        names = [column.name for column in self.columns]
        raise DataError(
            f"There is no column {key!r}. The columns are {names[:200]}, or by position 0 to "
            f"{len(names) - 1}.{self.hint}"
        )

    def arguments(
        self,
        inputs: Any,
        outputs: Any,
        time: Any,
        dt: Any,
        notation: Notation,
        reference: Any = None,
    ) -> dict[str, Any]:
        """The keyword arguments of `Data`, except `hold`."""
        if time is not None and dt is not None:
            raise DataError("Give one of time (the column of times) and dt (the interval).")
        ins, outs = self._signals("inputs", inputs), self._signals("outputs", outputs)
        refs = [] if reference is None else self._signals("reference", reference)
        clock = None if dt is not None else self._time_column(time, ins + outs + refs)
        _check_choice(ins + outs + refs, clock)
        texts = [column.cells[:500] for column in self.columns if column.cells.dtype.kind in "OTU"]
        marks = decimal_marks(cell for cells in texts for cell in cells)

        def values(column: Column, role: str) -> np.ndarray:
            return _checked(column, numbers_of(column, notation.decimal, marks), role)

        u = np.column_stack([values(column, "input") for column in ins])
        y = np.column_stack([values(column, "output") for column in outs])
        names: dict[str, Any] = {
            "input_names": [c.name for c in ins],
            "output_names": [c.name for c in outs],
        }
        if refs:
            names["reference"] = np.column_stack([values(column, "reference") for column in refs])
        if clock is None:
            return {"u": u, "y": y, "dt": self.dt if dt is None else dt, **names}
        if dated := times.is_dated(clock):
            t = times.dated_times(self._with_date(clock), notation.dayfirst, notation.time_unit)
        else:
            t = times.counted_times(clock, values(clock, "time"), notation.time_unit)
        if (backwards := np.diff(t) < 0).any():
            clock.refuse(
                np.argmax(backwards) + 1,
                "is earlier than the row before: time runs backwards. Sort the rows, or split "
                "the record into experiments.",
            )
        # Where no output moves across the repeated times, they are jumps and not rounding.
        repeated = np.diff(t) == 0
        jumps = repeated.any() and not (np.abs(np.diff(y, axis=0)[repeated]) > 0).any()
        return {"u": u, "y": y, "t": t if jumps else times.unrounded(t, dated), **names}

    def _signals(self, argument: str, keys: Any) -> list[Column]:
        columns = [column for key in listed(keys) for column in self.find(key)]
        if not columns:
            raise DataError(f"{argument} is empty. Name at least one column.")
        return columns

    def _time_column(self, time: Any, signals: list[Column]) -> Column | None:
        """None where the table's own `dt` serves."""
        if time is not None:
            if len(found := self.find(time)) > 1:
                raise DataError(f"time must be one column, such as {found[0].name!r}.")
            return found[0]
        if self.index and times.is_dated(self.index):
            return self.index
        spare = [
            column
            for column in self.columns + ([self.index] if self.index else [])
            if len(column.cells) == len(signals[0].cells) and not any(column is s for s in signals)
        ]
        found = [c for c in spare if is_time_name(c.name)] or list(filter(times.is_dated, spare))
        if len(found) == 2 and sum(map(_is_time_of_day, found)) == 1:
            found = list(filter(_is_time_of_day, found))
        if len(found) == 1:
            return found[0]
        if self.dt is not None:
            return None
        if not found and self.index and self.index.cells.dtype.kind == "f":
            return self.index
        raise DataError(
            f"{'Several columns' if found else 'No column'} evidently "
            f"hold{'' if found else 's'} the time. Pass time, one of "
            f"{[c.name for c in found or spare][:200]}, or dt, the sampling interval."
        )

    def _with_date(self, clock: Column) -> Column:
        """A time of day, joined to the date in a column of its own."""
        dates = [c for c in self.columns if times.is_dated(c) and not _is_time_of_day(c)]
        if len(dates) != 1 or not _is_time_of_day(clock):
            return clock
        days = [re.sub(r"[T ]00:00:00[.0]*$", "", tidy(day)) for day in dates[0].cells]
        if any(":" in day for day in days):
            return clock
        joined = [f"{day} {tidy(cell)}" for day, cell in zip(days, clock.cells, strict=True)]
        return Column(clock.name, np.array(joined, object), clock.rows)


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


def _spellings(key: str) -> list[Callable[[str], bool]]:
    """Tests of a column's name, from strict to lenient."""
    return [
        lambda name: name == key,
        lambda name: folded(name) == folded(key),
        lambda name: folded(without_unit(name)) == folded(key),
    ]


def _is_time_of_day(column: Column) -> bool:
    return bool(times.TIME_OF_DAY.fullmatch(tidy(column.cells[0])))


def _check_choice(signals: list[Column], clock: Column | None) -> None:
    first = signals[0]
    if len(first.cells) == 0:
        raise DataError("The table has no rows of data.")
    for k, column in enumerate(signals + ([clock] if clock else [])):
        if len(column.cells) != len(first.cells):
            raise DataError(
                f"{column.name!r} has {len(column.cells)} samples and {first.name!r} has "
                f"{len(first.cells)}. Choose columns of one length."
            )
        if any(column is other for other in signals[:k]):
            raise DataError(f"Column {column.name!r} is chosen twice. Give each column one role.")


def _checked(column: Column, values: np.ndarray, role: str) -> np.ndarray:
    if np.isnan(values).all():
        raise DataError(f"Column {column.name!r} holds no numbers. Choose another {role}.")
    if np.isinf(values).any():
        column.refuse(np.argmax(np.isinf(values)), "is infinite. Correct it.")
    if role != "output" and np.isnan(values).any():
        column.refuse(
            np.argmax(np.isnan(values)),
            f"leaves the {role} missing, which only an output may be. Fill it in, or remove "
            "the row.",
        )
    return values
