"""Sample times from a column of numbers, epoch times, dates or times of day."""

import re

import numpy as np
from jaxtyping import Float

from jaxid.io import dates
from jaxid.io.cells import Column, kind_of, tidy
from jaxid.io.labels import label_of
from jaxid.io.units import Unit

SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
TIME_OF_DAY = re.compile(r"(?:(\d+) days?,? )?(\d+):(\d\d)(?::(\d\d))?([.,:]\d+)? ?([AaPp][Mm])?")
_EPOCH_SECONDS = 9.4e8, 4.2e9  # the years 2000 to 2100
ELAPSED = "as seconds since the first row"
_SOME = 1000  # of a long record's times are looked at first, which settles most questions
_SERIAL_DAYS = 36526, 73051  # the same years in a spreadsheet


def is_dated(column: Column) -> bool:
    if column.cells.dtype.kind in "biufcMm":
        return column.cells.dtype.kind in "Mm"
    kinds = [kind_of(cell) for cell in column.cells[:20]]
    return kinds.count("date") > kinds.count("number") + kinds.count("text")


def unit_of(clock: Column) -> Unit | None:
    """The one that its label states."""
    return label_of(clock.name, clock.unit, "time").unit


def times_of(
    clocks: list[Column], dayfirst: bool | None, unit: str | None
) -> tuple[list[np.ndarray], str]:
    """Each column's times from one origin, and what they are in words, unless they are the
    column's own numbers. Cells that are not dates are numbers by now."""
    column, starts = clocks[0], np.cumsum([len(clock.cells) for clock in clocks])[:-1]
    stated = [unit_of(clock) for clock in clocks]
    if len({own.factor for own in stated if own}) > 1 and not unit and not is_dated(column):
        if None in stated:
            clocks[stated.index(None)].refuse(0, "has no unit, unlike the other times. Add it.")
        clocks = [c.holding(c.cells * u.factor) for c, u in zip(clocks, stated, strict=True) if u]
        unit = "s"
    if len(clocks) > 1:
        cells = np.concatenate([clock.cells for clock in clocks])
        column = Column(column.name, cells, np.concatenate([c.row_numbers for c in clocks]))
    if is_dated(column):
        return np.split(_dated_times(column, starts, dayfirst, unit), starts), ELAPSED
    if np.isnan(t := column.numbers("time")).any():
        column.refuse(
            np.argmax(np.isnan(t)), "leaves the time missing. Fill it in, or remove the row."
        )
    t, meaning = _counted_times(column, t, unit, stated[0])
    return np.split(t, starts), meaning


def _counted_times(
    column: Column, t: Float[np.ndarray, "N"], unit: str | None, stated: Unit | None
) -> tuple[np.ndarray, str]:
    """Numbers stay in their own unit. Those that stand for dates become elapsed seconds."""
    span, size = (
        np.array([t.min(), t.max()], float),
        SECONDS[unit] if unit else stated and stated.factor,
    )
    if size is None and (spelt := _spelt_in_digits(t)) is not None:
        return spelt - spelt.min(), f"dates or times without separators, {ELAPSED}"
    for name in ("s", "ms", "us", "ns"):
        if _within(span * SECONDS[name], _EPOCH_SECONDS) and size in (None, SECONDS[name]):
            seconds = np.round((t - t.min()).astype(float) * SECONDS[name], 6)
            return seconds, f"{name} since 1970, {ELAPSED}"
    if _within(span, _SERIAL_DAYS) and len(t) > 1:
        if unit == "d" or (unit is None and re.search(r"\bdat(e|um)", column.name, re.IGNORECASE)):
            seconds = np.round((t - t.min()).astype(float) * SECONDS["d"], 3)
            return seconds, f"a spreadsheet's dates, {ELAPSED}"
        step = np.median(np.diff(t))
        seconds = step * SECONDS["d"]
        whole_seconds = 0.5 < seconds < 86400 and abs(seconds - round(seconds)) < 0.01
        if unit is None and whole_seconds and abs(step - round(step, 5)) > 1e-7:
            column.refuse(
                0, "may be a spreadsheet's date. Pass time_unit='d' if so, or else time_unit='s'."
            )
    return (t, "") if unit is None else (t * SECONDS[unit], f"{unit}, converted to seconds")


def _spelt_in_digits(t: np.ndarray) -> np.ndarray | None:
    """A time of day such as 223000 shows only by its leaps, from 223059 to 223100."""
    if (seconds := dates.of_digits(t)) is not None or len(t) < 3:
        return seconds
    for some in (t[:: 1 + len(t) // _SOME], t):
        if ((some < 0) | (some >= 240000) | (some % 100 >= 60) | (some % 1e4 >= 6000)).any():
            return None
    seconds = t // 10000 * 3600 + t // 100 % 100 * 60 + t % 100
    seconds = seconds + SECONDS["d"] * np.cumsum(np.diff(seconds, prepend=0) < -SECONDS["d"] / 2)
    steps, usual = np.diff(seconds), np.median(np.diff(t))
    is_leap = ~np.isclose(np.diff(t), steps) & ~np.isclose(np.diff(t), usual)
    is_even = np.abs(steps[is_leap] - np.median(steps)) <= np.median(steps) / 2
    return seconds if is_leap.any() and is_even.all() else None


def _dated_times(
    column: Column, starts: np.ndarray, dayfirst: bool | None, unit: str | None
) -> np.ndarray:
    """Seconds since the earliest row. A new tag begins at each of `starts`."""
    column = dates.with_plain_clock(column)
    if column.cells.dtype.kind in "Mm":
        t = dates.complete(column, (column.cells - column.cells[0]) / np.timedelta64(1, "s"))
    elif TIME_OF_DAY.fullmatch(tidy(column.cells[0])):
        t = _times_of_day(column, starts, unit)
    else:
        t = dates.seconds_of(column, starts, dayfirst)
    return t if t[0] == t.min() else np.round(t - t.min(), 9)


def _within(span: np.ndarray, bounds: tuple[float, float]) -> bool:
    return bool(bounds[0] <= span[0] and span[1] <= bounds[1])


def _times_of_day(column: Column, starts: np.ndarray, unit: str | None) -> np.ndarray:
    t, period = np.empty(len(column.cells)), SECONDS["d"]
    for k, text in enumerate(map(tidy, column.cells)):
        if not (parts := TIME_OF_DAY.fullmatch(text)):
            column.refuse(k, "is not a time such as 08:00:00. Correct it, or remove the row.")
        days, first, second, third, fraction, half = parts.groups()
        if third is None and not (fraction or half or unit):
            column.refuse(k, "may end in minutes or seconds. Pass time_unit='min' or 's'.")
        if third is None and not half and (fraction or unit == "s"):
            first, second, third, period = 0, first, second, SECONDS["h"]
        hours = int(first) % 12 + 12 * (half.lower() == "pm") if half else int(first)
        t[k] = ((int(days or 0) * 24 + hours) * 60 + int(second)) * 60 + int(third or 0)
        t[k] += float("0." + (fraction or ".0")[1:])
    for tag in np.split(t, starts) if t.max() < period or period > SECONDS["h"] else ():
        # A tag that begins half a day or more before the first one has passed midnight.
        steps = np.diff(tag, prepend=t[0])
        turns = (steps < -period / 2).astype(int)
        if (steps < 0).sum() > 2 * (steps > 0).sum():  # the newest is first
            turns -= steps > period / 2
        if period == SECONDS["h"]:  # After a longer gap, a stopwatch may have been set back.
            turns *= abs(steps + period * turns) <= 2 * abs(steps[turns == 0]).max(initial=0)
        tag += period * np.cumsum(turns)
    return np.round(t - t[0], 9)
