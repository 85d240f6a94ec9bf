"""Which of a table's columns hold the time."""

import itertools
import math
import re
from dataclasses import replace
from typing import Any

import numpy as np

from jaxid._checks import DataError
from jaxid.io import times
from jaxid.io.cells import Column, kind_of, numbers_of, packed, tidy
from jaxid.io.grid import HEAD
from jaxid.io.labels import folded, is_time_name, without_unit
from jaxid.io.preamble import StatedClock, agreed
from jaxid.io.table import Table
from jaxid.io.units import unit_of

# Names that mean the time if their numbers rise, and no column has a plainer name for it. Among
# them are those that Simulink and dSPACE give, and words such as "Test Time".
_LIKE_A_TIME = re.compile(r"(^|\.)(t|X\.Data|tout|tvec|tspan|tsim)$|time|zeit", re.IGNORECASE)
FRACTION = re.compile(r"millitm|[mun]s(ecs?)?|(milli|micro|nano)(s|secs?|seconds?)")
_NO_COUNT = re.compile(r"\d+\.\d+|\d{10,}")
_SOME = 100  # rows, which show the direction of time
_AGREEING = 0.02  # Two intervals that differ by a smaller share are one.
_NUMBERED = re.compile(r"[ _.]?(?<!\d)\d+$")  # Trying each digit of a long run is quadratic.
_TAGS_TIME = re.compile(r"(.+?)[_.:-]?(time|timestamp|zeit)|(?:time|timestamp|zeit)[_.:-]?(.+)")


def clock_columns(table: Table, signals: list[Column], time: Any) -> list[Column]:
    """The times, and the dates if they stand apart. Empty where the table's own `dt` serves."""
    if (clock := _time_column(table, signals, time)) is None:
        return []
    dates = list(filter(holds_dates, table.columns))
    return [clock, *dates] if len(dates) == 1 and _is_time_of_day(clock) else [clock]


def own_clocks(table: Table, signals: list[Column], time: Any) -> list[Column] | None:
    """Each signal's times, where a tag has its own or they stand in the column before it."""
    if all(signal.clock for signal in signals):
        return [signal.clock for signal in signals if signal.clock]
    columns = table.columns
    places = [
        k
        for k, (column, following) in enumerate(itertools.pairwise(columns))
        if column not in signals and _is_clock_of(column, following)
    ]
    alike = len({times.is_dated(columns[k]) for k in places}) == 1
    if time is not None or len(places) < 2 or not alike or (np.diff(places) == 1).any():
        return None
    chosen = [columns.index(signal) for signal in signals if signal in columns]
    if len(chosen) < len(signals) or min(chosen) < places[0]:
        return None
    return [columns[max(place for place in places if place < k)] for k in chosen]


def read_whole(
    table: Table, signals: list[Column], clocks: list[list[Column]], decimal: str | None
) -> tuple[list[Column], list[Column]]:
    """The signals as numbers, and each clock as one column of numbers or of dates."""
    parts = list(dict.fromkeys(part for clock in clocks for part in clock))
    numbers = signals + [part for part in parts if not times.is_dated(part)]
    texts = list(filter(times.is_dated, parts))
    whole = dict(zip(numbers + texts, table.whole(numbers, texts, decimal), strict=True))
    if not all(len(column.cells) for column in whole.values()):
        raise DataError("The table has no data in these rows. Give other rows.")
    joined = [with_date(*(whole[part] for part in clock)) for clock in clocks]
    return [whole[signal] for signal in signals], joined


def with_date(clock: Column, dates: Column | None = None) -> Column:
    """A time of day, joined to the date in a column of its own."""
    if dates is None:
        return clock
    days = {day: re.sub(r"[T ]00:00:00[.0]*$", "", tidy(day)) for day in set(dates.cells)}
    if any(":" in day for day in days.values()):
        return clock
    joined = (f"{days.get(a, '')} {tidy(b)}" for a, b in zip(dates.cells, clock.cells, strict=True))
    return replace(clock, cells=packed(joined))


def _time_column(table: Table, signals: list[Column], time: Any) -> Column | None:
    if time is not None:
        return table.one("time", time)
    if table.index and times.is_dated(table.index):
        return table.index
    spare = [
        column
        for column in table.named
        if len(column.cells) == len(signals[0].cells)
        and column not in signals
        and any(kind_of(cell) != "missing" for cell in column.cells[:HEAD])
    ]
    found = [c for c in spare if is_time_name(c.name)] or list(filter(times.is_dated, spare))
    if len(found) == 2 and sum(map(_is_time_of_day, found)) == 1:
        found = list(filter(_is_time_of_day, found))
    # A signal may be in seconds too, so a unit alone does not overrule a stated interval.
    stated = stated_clock(table, signals)
    likely = (
        c
        for c in spare
        if may_be_time(c.path or c.name) or (unit_of(c.unit, "time") and not stated.dt)
    )
    found = found or [c for c in likely if _step_of(c, table)]
    if len(found) == 1:
        return found[0]
    if stated.dt and all(agrees(stated.dt, _step_of(c, table), c) for c in found):
        return None
    if not found and table.index and _is_no_counter(table.index):
        return table.index
    problem = "Several columns evidently hold" if found else "No column evidently holds"
    unusable = f" {stated.source}" if stated.source.endswith(".") else ""
    choices = f"time, one of {[c.name for c in found or spare][:200]}, or " * bool(spare)
    raise DataError(f"{problem} the time.{unusable} Pass {choices}dt, the sampling interval.")


def _is_no_counter(index: Column) -> bool:
    """It holds fractions, or times since 1970."""
    return index.cells.dtype.kind == "f" or bool(_NO_COUNT.fullmatch(tidy(index.cells[-1])))


def is_fraction(column: Column, table: Table) -> bool:
    """Whether it may hold the parts of a second. A bare "ms" does only beside the clock."""
    if not FRACTION.fullmatch(column.key):
        return False
    before = table.columns[: table.columns.index(column)][-1:]
    return column.key.startswith(("millitm", "millisecond")) or any(
        is_time_name(c.name) or times.is_dated(c) for c in before
    )


def with_fractions(clock: Column, t: np.ndarray) -> np.ndarray:
    """Whole seconds, and their parts from a column of their own."""
    for column in (c for c in clock.beside if FRACTION.fullmatch(c.key)):
        parts = numbers_of(clock.aligned(column), None, set())
        parts = parts / {"m": 1e3, "u": 1e6, "n": 1e9}[column.key.replace("micro", "u")[0]]
        if not (t % 1).any() and ((parts >= 0) & (parts < 1)).all():
            return t + parts
    return t


def is_newest_first(table: Table, signals: list[Column], dayfirst: bool | None) -> bool:
    """For a record whose interval is given, so that only its first times are read."""
    try:
        parts = [c.take(np.s_[:_SOME]) for c in clock_columns(table, signals, None)]
        if not parts:
            return False
        if not times.is_dated(clock := with_date(*parts)):
            clock = clock.holding(numbers_of(clock, None, table.marks))
        return runs_backwards(clock, times.times_of([clock], dayfirst, "s")[0][0])
    except DataError:
        return False


def runs_backwards(clock: Column, t: np.ndarray) -> bool:
    """Falling numbers under a name such as "Time left" may be a countdown."""
    is_clock = times.is_dated(clock) or is_time_name(clock.name)
    return bool(t[-1] < t[0] and is_clock and (t[1:] <= t[:-1]).all())


def may_be_time(name: str) -> bool:
    return name != "T" and bool(is_time_name(name) or _LIKE_A_TIME.search(name))


def stated_clock(table: Table, signals: list[Column]) -> StatedClock:
    """The signals' own, where the file's columns differ in it."""
    if not any(signal.step for signal in signals):
        return table.clock
    own = agreed([(f"{c.name}, every {c.step:g}", c.step) for c in signals if c.step])
    return own._replace(
        start=table.clock.start, source=own.source if not own.dt else table.clock.source
    )


def agrees(dt: float, step: float, column: Column, in_seconds: bool = False) -> bool:
    """A column without a unit may have any."""
    unit = times.unit_of(column)
    factors = [1.0] if in_seconds else [1.0, unit.factor] if unit else times.SECONDS.values()
    return any(math.isclose(step * factor, dt, rel_tol=_AGREEING) for factor in factors)


def _step_of(column: Column, table: Table) -> float:
    """The mean of its first steps. It is zero unless they are numbers that never fall."""
    try:
        t = numbers_of(column.take(np.s_[:HEAD]), None, table.marks)
    except DataError:
        return 0.0
    is_rising = len(t) > 1 and np.isfinite(t).all() and (t[1:] >= t[:-1]).all()
    return (float(t[-1]) - float(t[0])) / (len(t) - 1) if is_rising else 0.0


def _is_clock_of(column: Column, following: Column) -> bool:
    """Such as "Time", "Time.1", or "FIC1 Time" before "FIC1 Value"."""
    name = without_unit(column.name)
    if is_time_name(_NUMBERED.sub("", name)) or times.is_dated(column):
        return True
    tagged = _TAGS_TIME.fullmatch(folded(name))
    return bool(tagged and folded(following.name).startswith(tagged[1] or tagged[3]))


def holds_dates(column: Column) -> bool:
    return times.is_dated(column) and not _is_time_of_day(column)


def _is_time_of_day(column: Column) -> bool:
    return len(column.cells) > 0 and bool(times.TIME_OF_DAY.fullmatch(tidy(column.cells[0])))
