"""Sample times from a column of numbers, epoch times, dates or times of day."""

import functools
import re
import warnings

import numpy as np
from jaxtyping import Float

from jaxid.io.cells import Column, kind_of, tidy

SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
TIME_OF_DAY = re.compile(r"(?:(\d+) days?,? )?(\d+):(\d\d)(?::(\d\d))?([.,]\d+)? ?([AaPp][Mm])?")
_DAY_AND_MONTH = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)\b,?(.*)")
_TIME = r"( \d\d:\d\d(:\d\d(\.\d{1,6})?)?)?"
_ISO = re.compile(r"\d{4}-\d\d-\d\d" + _TIME.replace(" ", "[ T]"))
_PADDED_DATE = re.compile(r"\d\d[-/.]\d\d[-/.]\d{4}" + _TIME)
_EPOCH_SECONDS = 9.4e8, 4.2e9  # the years 2000 to 2100
_SERIAL_DAYS = 36526, 73051  # the same years in a spreadsheet
_CHUNK = 50_000  # dates are Python strings only this many at a time


def is_dated(column: Column) -> bool:
    if column.cells.dtype.kind in "biufcMm":
        return column.cells.dtype.kind in "Mm"
    kinds = [kind_of(cell) for cell in column.cells[:20]]
    return kinds.count("date") > kinds.count("number") + kinds.count("text")


def times_of(clocks: list[Column], dayfirst: bool | None, unit: str | None) -> list[np.ndarray]:
    """Each column's times, from one origin. Cells that are not dates are numbers by now."""
    column, starts = clocks[0], np.cumsum([len(clock.cells) for clock in clocks])[:-1]
    if len(clocks) > 1:
        cells = np.concatenate([clock.cells for clock in clocks])
        column = Column(column.name, cells, np.concatenate([c.row_numbers for c in clocks]))
    if is_dated(column):
        return np.split(_dated_times(column, starts, dayfirst, unit), starts)
    if np.isnan(t := column.numbers("time")).any():
        column.refuse(
            np.argmax(np.isnan(t)), "leaves the time missing. Fill it in, or remove the row."
        )
    return np.split(_counted_times(column, t, unit), starts)


def _counted_times(column: Column, t: Float[np.ndarray, "N"], unit: str | None) -> np.ndarray:
    """Numbers stay in their own unit. Those that count from an epoch become elapsed seconds."""
    span = np.array([t.min(), t.max()], float)
    epochs = [n for n in ("s", "ms", "us", "ns") if _within(span * SECONDS[n], _EPOCH_SECONDS)]
    if epochs and unit in (None, *epochs):
        return np.round((t - t.min()).astype(float) * SECONDS[epochs[0]], 6)
    if _within(span, _SERIAL_DAYS) and len(t) > 1:
        if unit == "d" or (unit is None and re.search(r"\bdat(e|um)", column.name, re.IGNORECASE)):
            return np.round((t - t.min()).astype(float) * SECONDS["d"], 3)
        step = np.median(np.diff(t))
        seconds = step * SECONDS["d"]
        whole_seconds = 0.5 < seconds < 86400 and abs(seconds - round(seconds)) < 0.01
        if unit is None and whole_seconds and abs(step - round(step, 5)) > 1e-7:
            column.refuse(
                0, "may be a spreadsheet's date. Pass time_unit='d' if so, or else time_unit='s'."
            )
    return t if unit is None else t * SECONDS[unit]


def _dated_times(
    column: Column, starts: np.ndarray, dayfirst: bool | None, unit: str | None
) -> np.ndarray:
    """Seconds since the earliest row. A new tag begins at each of `starts`."""
    if column.cells.dtype.kind in "Mm":
        t = _complete(column, (column.cells - column.cells[0]) / np.timedelta64(1, "s"))
    elif TIME_OF_DAY.fullmatch(first := tidy(column.cells[0])):
        t = _times_of_day(column, starts, unit)
    elif numeric := _DAY_AND_MONTH.fullmatch(first):
        # No country writes the month first with points.
        t = _either_order(
            column, starts, True if dayfirst is None and numeric[2] == "." else dayfirst
        )
    else:
        t = _complete(column, _elapsed(column.cells, None))
    return t if t[0] == t.min() else np.round(t - t.min(), 9)


def _either_order(column: Column, starts: np.ndarray, dayfirst: bool | None) -> np.ndarray:
    orders = (True, False) if dayfirst is None else (dayfirst,)
    some = np.unique(np.linspace(0, len(column.cells) - 1, 200).astype(int))
    possible = [x for x in orders if not np.isnan(_elapsed(column.cells[some], x)).any()]
    readings = [_elapsed(column.cells, order) for order in possible or orders]
    readings.sort(key=lambda t: np.isnan(t).sum())
    first, last = _complete(column, readings[0]), readings[-1]
    steps = [np.delete(np.diff(t), starts - 1) for t in readings]
    ordered = [t for t, step in zip(readings, steps, strict=True) if (step >= 0).all()]
    if len(starts):  # a historian may list the newest first, or in no order
        ordered = ordered or [t for t in readings if not np.isnan(t).any()]
    if len(ordered) == 2 and (first != last).any():
        column.refuse(
            np.argmax(first != last),
            "may have the day or the month first. Pass dayfirst=True or dayfirst=False.",
        )
    return ordered[0] if ordered else first


def _within(span: np.ndarray, bounds: tuple[float, float]) -> bool:
    return bool(bounds[0] <= span[0] and span[1] <= bounds[1])


def _complete(column: Column, t: np.ndarray) -> np.ndarray:
    if np.isnan(t).any():
        column.refuse(np.argmax(np.isnan(t)), "is not a date or a time. Write 2024-01-31 08:00:00.")
    return t


@functools.lru_cache(4096)
def _year_first(text: str, dayfirst: bool) -> str:
    if not (parts := _DAY_AND_MONTH.fullmatch(text)):
        return text
    day, month = (parts[1], parts[3]) if dayfirst else (parts[3], parts[1])
    year = int(parts[4])
    year += 0 if year >= 100 else 2000 if year < 69 else 1900
    return f"{year}-{month:0>2}-{day:0>2}{parts[5]}" if int(month) <= 12 else ""


def _elapsed(cells: np.ndarray, dayfirst: bool | None) -> np.ndarray:
    """Seconds since the first date. With `dayfirst`, a date begins with its day or its month."""
    starts = range(0, len(cells), _CHUNK)
    stamps = np.concatenate([_stamps(cells[k : k + _CHUNK], dayfirst) for k in starts])
    return (stamps - stamps[np.argmin(np.isnat(stamps))]) / np.timedelta64(1, "s")


def _aligned_stamps(cells: np.ndarray, dayfirst: bool | None) -> np.ndarray | None:
    """Dates that all have their digits in the same places, without Python's strings."""
    first = tidy(cells[0])
    if not (_ISO if dayfirst is None else _PADDED_DATE).fullmatch(first):
        return None
    try:
        letters = cells.astype(f"S{len(first) + 1}").view(np.uint8).reshape(len(cells), -1)
        is_digit = letters[0] - np.uint8(ord("0")) < 10
        if not np.where(is_digit, letters - np.uint8(ord("0")) < 10, letters == letters[0]).all():
            return None
        if dayfirst is not None:
            day, month = ([0, 1], [3, 4]) if dayfirst else ([3, 4], [0, 1])
            letters[:, :10] = letters[:, [6, 7, 8, 9, 2, *month, 2, *day]]
            letters[:, [4, 7]] = ord("-")
        return letters.view(f"S{len(first) + 1}")[:, 0].astype("M8[us]")
    except ValueError:
        return None


def _stamps(cells: np.ndarray, dayfirst: bool | None) -> np.ndarray:
    import pandas as pd

    def parsed(texts: list[str], form: str) -> np.ndarray:
        if dayfirst is not None:
            days = (text.partition(" ") for text in texts)
            texts = [_year_first(day, dayfirst) + gap + rest for day, gap, rest in days]
            texts = [text * (not text.startswith(" ")) for text in texts]
        with warnings.catch_warnings(action="ignore"):
            stamps = pd.to_datetime(texts, format=form, utc=True, errors="coerce", cache=False)
        return stamps.tz_convert(None).to_numpy()

    if (stamps := _aligned_stamps(cells, dayfirst)) is not None:
        return stamps
    texts = list(map(tidy, cells.tolist()))
    if not np.isnat(stamps := parsed(texts, "ISO8601")).any():
        return stamps
    texts = [re.sub(r"(:\d\d),(\d)", r"\1.\2", text) for text in texts]
    if not np.isnat(stamps := parsed(texts, "ISO8601")).any():
        return stamps
    # The lenient parser would take "12" or "May" for a date.
    return parsed([text if kind_of(text) == "date" else "" for text in texts], "mixed")


def _times_of_day(column: Column, starts: np.ndarray, unit: str | None) -> np.ndarray:
    t = np.empty(len(column.cells))
    for k, text in enumerate(map(tidy, column.cells)):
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
    day = SECONDS["d"]
    for tag in np.split(t, starts):
        # A tag that begins half a day or more before the first one has passed midnight.
        tag += day * np.cumsum(np.diff(tag, prepend=t[0]) < -day / 2)
    return np.round(t - t[0], 9)
