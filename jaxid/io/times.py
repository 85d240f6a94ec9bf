"""Sample times from a column of numbers, epoch times, dates or times of day."""

import re
import warnings
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jaxid.io.cells import Column, kind_of, tidy

SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
TIME_OF_DAY = re.compile(r"(?:(\d+) days?,? )?(\d+):(\d\d)(?::(\d\d))?([.,]\d+)? ?([AaPp][Mm])?")
_DAY_AND_MONTH = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)\b,?(.*)")
_EPOCH_SECONDS = 9.4e8, 4.2e9  # the years 2000 to 2100
_SERIAL_DAYS = 36526, 73051  # the same years in a spreadsheet


def is_dated(column: Column) -> bool:
    if column.cells.dtype.kind in "biufcMm":
        return column.cells.dtype.kind in "Mm"
    kinds = [kind_of(cell) for cell in column.cells[:20]]
    return kinds.count("date") > kinds.count("number") + kinds.count("text")


def counted_times(column: Column, t: Float[np.ndarray, "N"], unit: str | None) -> np.ndarray:
    """Numbers stay in their own unit. Those that count from an epoch become elapsed seconds."""
    epochs = [name for name in ("s", "ms", "us", "ns") if _within(t, _EPOCH_SECONDS, SECONDS[name])]
    if epochs and unit in (None, *epochs):
        return np.round((t - t[0]).astype(float) * SECONDS[epochs[0]], 6)
    if _within(t, _SERIAL_DAYS) and len(t) > 1:
        if unit == "d" or (unit is None and re.search(r"\bdat(e|um)", column.name, re.IGNORECASE)):
            return np.round((t - t[0]).astype(float) * SECONDS["d"], 3)
        step = np.median(np.diff(t))
        seconds = step * SECONDS["d"]
        whole_seconds = 0.5 < seconds < 86400 and abs(seconds - round(seconds)) < 0.01
        if unit is None and whole_seconds and abs(step - round(step, 5)) > 1e-7:
            column.refuse(
                0, "may be a spreadsheet's date. Pass time_unit='d' if so, or else time_unit='s'."
            )
    return t if unit is None else t * SECONDS[unit]


def dated_times(column: Column, dayfirst: bool | None, unit: str | None) -> np.ndarray:
    """Seconds since the first row."""
    if column.cells.dtype.kind in "Mm":
        return _complete(column, (column.cells - column.cells[0]) / np.timedelta64(1, "s"))
    texts = [tidy(cell) for cell in column.cells]
    if TIME_OF_DAY.fullmatch(texts[0]):
        return _times_of_day(column, texts, unit)
    texts = [re.sub(r"(:\d\d),(\d)", r"\1.\2", text) for text in texts]
    numeric = _DAY_AND_MONTH.fullmatch(texts[0])
    if not numeric:
        return _complete(column, _elapsed(texts))
    if dayfirst is None and numeric[2] == ".":
        dayfirst = True  # no country writes the month first with points
    orders = (True, False) if dayfirst is None else (dayfirst,)
    readings = [_elapsed([_year_first(text, order) for text in texts]) for order in orders]
    readings.sort(key=lambda t: np.isnan(t).sum())
    first, last = _complete(column, readings[0]), readings[-1]
    forward = [t for t in readings if (np.diff(t) >= 0).all()]
    if len(forward) == 2 and (first != last).any():
        column.refuse(
            np.argmax(first != last),
            "may have the day or the month first. Pass dayfirst=True or dayfirst=False.",
        )
    return forward[0] if forward else first


def _within(t: np.ndarray, bounds: tuple[float, float], scale: float = 1.0) -> bool:
    return bool(bounds[0] <= float(t.min()) * scale and float(t.max()) * scale <= bounds[1])


def _complete(column: Column, t: np.ndarray) -> np.ndarray:
    if np.isnan(t).any():
        column.refuse(np.argmax(np.isnan(t)), "is not a date or a time. Write 2024-01-31 08:00:00.")
    return t


def _year_first(text: str, dayfirst: bool) -> str:
    if not (parts := _DAY_AND_MONTH.fullmatch(text)):
        return text
    day, month = (parts[1], parts[3]) if dayfirst else (parts[3], parts[1])
    year = int(parts[4])
    year += 0 if year >= 100 else 2000 if year < 69 else 1900
    return f"{year}-{month:0>2}-{day:0>2}{parts[5]}" if int(month) <= 12 else ""


def _elapsed(texts: list[str]) -> np.ndarray:
    import pandas as pd

    stamps = pd.Series(pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce"))
    if stamps.isna().any():
        # The lenient parser would take "12" or "May" for a date.
        dates = [text if kind_of(text) == "date" else "" for text in texts]
        with warnings.catch_warnings(action="ignore"):
            stamps = pd.Series(pd.to_datetime(dates, format="mixed", utc=True, errors="coerce"))
    return (stamps - stamps[stamps.notna().idxmax()]).to_numpy() / np.timedelta64(1, "s")


def _times_of_day(column: Column, texts: list[str], unit: str | None) -> np.ndarray:
    t = np.empty(len(texts))
    for k, text in enumerate(texts):
        if not (parts := TIME_OF_DAY.fullmatch(text)):
            column.refuse(k, "is not a time such as 08:00:00. Correct it, or remove the row.")
        days, first, second, third, fraction, half = parts.groups()
        if third is None and not (fraction or half or unit):
            column.refuse(k, "may end in minutes or seconds. Pass time_unit='min' or 's'.")
        if third is None and not half and (fraction or unit == "s"):
            first, second, third = 0, first, second
        hours = int(first) % 12 + 12 * (half.lower() == "pm") if half else int(first)
        t[k] = ((int(days or 0) * 24 + hours) * 60 + int(second)) * 60 + int(third or 0)
        t[k] += float("0." + (fraction or ".0")[1:])
    midnights = np.cumsum(np.diff(t, prepend=t[0]) < -SECONDS["d"] / 2)
    return np.round(t - t[0] + SECONDS["d"] * midnights, 9)


def unrounded(t: Float[np.ndarray, "N"], dated: bool) -> Float[np.ndarray, "N"]:
    """The uniform clock that rounds to `t`, if there is one and the times show it; else `t`.

    Times no finer than the step show nothing: there a lost or a repeated sample would pass for
    rounding. Times much coarser than the step do, by how evenly they repeat.
    """
    count, step = np.arange(len(t)), (t[-1] - t[0]) / max(len(t) - 1, 1)
    if len(t) < 10 or step <= 0 or np.ptp(np.diff(t)) <= 1e-9 * step or t.dtype != np.float64:
        return t
    quantum = np.full(len(t), 60.0) if dated and not (t % 60).any() else _resolution(t, dated)
    if (quantum <= step / 2).sum() < 5 and np.median(quantum) < 1.25 * step:
        return t
    if (np.abs(np.diff(t) - step) > 2 * np.maximum(quantum[1:], quantum[:-1]) + step / 4).any():
        return t
    low, high = t - quantum * (0.5 + 1e-6), t + quantum * (0.5 + 1e-6)

    # The overlap of the allowed starts is concave in the step, so bisection finds its peak.
    bounds = [0.0, 2 * step]
    for _ in range(60):
        step = sum(bounds) / 2
        bounds[int(np.argmax(low - step * count) < np.argmin(high - step * count))] = step
    for digits in range(1, 17):  # of the steps that fit, prefer a round step or rate
        for simple in (float(f"{step:.{digits}g}"), 1 / float(f"{1 / step:.{digits}g}")):
            earliest, latest = (low - simple * count).max(), (high - simple * count).min()
            if earliest <= latest:
                return np.clip(t[0], earliest, latest) + simple * count
    return t


def _resolution(t: np.ndarray, dated: bool) -> np.ndarray:
    """The last digit of each time, be it written to fixed decimals or to significant digits."""

    def coarsest(quanta: Callable[[int], np.ndarray]) -> np.ndarray:
        for digits in range(13):
            ticks = t / quanta(digits)
            if (np.abs(ticks - np.round(ticks)) <= 1e-15 * np.abs(ticks) + 1e-9).all():
                return quanta(digits)
        return np.zeros_like(t)

    decade = 10 ** np.floor(np.log10(np.abs(t), where=t != 0, out=np.full_like(t, -30.0)))
    fixed = coarsest(lambda digits: np.full_like(t, min(decade.max(), 1) / 10**digits))
    return fixed if dated else np.maximum(fixed, coarsest(lambda digits: decade / 10**digits))
