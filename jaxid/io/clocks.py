"""Which of a table's columns hold the time."""

import itertools
import re
from typing import Any

import numpy as np

from jaxid._checks import DataError
from jaxid.io import times
from jaxid.io.cells import Column, packed, tidy
from jaxid.io.table import Table, folded, is_time_name, without_unit

_TIME_FIELD = re.compile(r".*\.(time|t|X\.Data)")  # as Simulink and dSPACE name it in a struct
_NUMBERED = re.compile(r"[ _.]?\d+$")
_TAGS_TIME = re.compile(r"(.+?)[_.:-]?(time|timestamp|zeit)|(?:time|timestamp|zeit)[_.:-]?(.+)")


def clock_columns(table: Table, signals: list[Column], time: Any) -> list[Column]:
    """The times, and the dates if they stand apart. Empty where the table's own `dt` serves."""
    if (clock := _time_column(table, signals, time)) is None:
        return []
    dates = [c for c in table.columns if times.is_dated(c) and not _is_time_of_day(c)]
    return [clock, *dates] if len(dates) == 1 and _is_time_of_day(clock) else [clock]


def own_clocks(table: Table, signals: list[Column], time: Any) -> list[Column] | None:
    """Each signal's times, where a tag has its own or they stand in the column before it."""
    if all(signal.clock for signal in signals):
        return [signal.clock for signal in signals if signal.clock]
    columns = table.columns
    places = [
        k
        for k, (column, following) in enumerate(itertools.pairwise(columns))
        if not any(column is signal for signal in signals) and _is_clock_of(column, following)
    ]
    alike = len({times.is_dated(columns[k]) for k in places}) == 1
    if time is not None or len(places) < 2 or not alike or (np.diff(places) == 1).any():
        return None
    chosen = [k for signal in signals for k, column in enumerate(columns) if column is signal]
    if len(chosen) < len(signals) or min(chosen) < places[0]:
        return None
    return [columns[max(place for place in places if place < k)] for k in chosen]


def read_whole(
    table: Table, signals: list[Column], clocks: list[list[Column]], decimal: str | None
) -> tuple[list[Column], list[Column]]:
    """The signals as numbers, and each clock as one column of numbers or of dates."""
    parts = list({id(part): part for clock in clocks for part in clock}.values())
    numbers = signals + [part for part in parts if not times.is_dated(part)]
    texts = list(filter(times.is_dated, parts))
    whole = dict(zip(map(id, numbers + texts), table.whole(numbers, texts, decimal), strict=True))
    joined = [with_date(*(whole[id(part)] for part in clock)) for clock in clocks]
    return [whole[id(signal)] for signal in signals], joined


def with_date(clock: Column, dates: Column | None = None) -> Column:
    """A time of day, joined to the date in a column of its own."""
    if dates is None:
        return clock
    days = {day: re.sub(r"[T ]00:00:00[.0]*$", "", tidy(day)) for day in set(dates.cells)}
    if any(":" in day for day in days.values()):
        return clock
    joined = (f"{days.get(a, '')} {tidy(b)}" for a, b in zip(dates.cells, clock.cells, strict=True))
    return Column(clock.name, packed(joined), clock.rows)


def _time_column(table: Table, signals: list[Column], time: Any) -> Column | None:
    if time is not None:
        if len(found := table.find(time)) > 1:
            raise DataError(f"time must be one column, such as {found[0].name!r}.")
        return found[0]
    if table.index and times.is_dated(table.index):
        return table.index
    spare = [
        column
        for column in table.named
        if len(column.cells) == len(signals[0].cells) and not any(column is s for s in signals)
    ]
    found = [c for c in spare if is_time_name(c.name)] or list(filter(times.is_dated, spare))
    if len(found) == 2 and sum(map(_is_time_of_day, found)) == 1:
        found = list(filter(_is_time_of_day, found))
    if len(found) != 1 and table.dt is not None:
        return None
    found = found or [c for c in spare if _TIME_FIELD.fullmatch(c.path or c.name)]
    if len(found) == 1:
        return found[0]
    if not found and table.index and table.index.cells.dtype.kind == "f":
        return table.index
    raise DataError(
        f"{'Several columns' if found else 'No column'} evidently "
        f"hold{'' if found else 's'} the time. Pass time, one of "
        f"{[c.name for c in found or spare][:200]}, or dt, the sampling interval."
    )


def _is_clock_of(column: Column, following: Column) -> bool:
    """Such as "Time", "Time.1", or "FIC1 Time" before "FIC1 Value"."""
    name = without_unit(column.name)
    if is_time_name(_NUMBERED.sub("", name)) or times.is_dated(column):
        return True
    tagged = _TAGS_TIME.fullmatch(folded(name))
    return bool(tagged and folded(following.name).startswith(tagged[1] or tagged[3]))


def _is_time_of_day(column: Column) -> bool:
    return len(column.cells) > 0 and bool(times.TIME_OF_DAY.fullmatch(tidy(column.cells[0])))
