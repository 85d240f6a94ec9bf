"""Seconds from dates as they are written."""

import functools
import re
import warnings
from typing import Literal

import numpy as np

from jaxid.io.cells import Column, kind_of, tidy

# What a date of three numbers begins with. None is for any other form.
First = Literal["day", "month", "year"] | None

_THREE_NUMBERS = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)(?!\d),?(.*)")
_TIME = r"( \d\d:\d\d(:\d\d(\.\d{1,6})?)?)?"
_ISO = re.compile(r"\d{4}-\d\d-\d\d" + _TIME.replace(" ", "[ T]"))
_PADDED_DATE = re.compile(r"\d\d[-/.]\d\d[-/.]\d{4}" + _TIME)
_COMPACT = re.compile(r"^(\d{4})(\d\d)(\d\d)[T_ -](\d\d):?(\d\d):?")
_ZONE = re.compile(
    r" ?(?<![A-Za-z])(?![AaPp][Mm]\b)([A-Za-z]{2,5})(?: ?([-+])(\d\d?):?(\d\d)?(?: \(.*\))?)?$"
)
_DOTTED = re.compile(r"(?<=\d[ T_])(\d\d?)[.-](\d\d)[.-](\d\d)(?!\d)")
_MILLISECONDS = re.compile(r"(:\d\d:\d\d|:\d\d(?=:\d{3})):(\d+)")
# Each zone's name in summer, when its clocks are an hour ahead.
_SUMMER = {"GMT": "BST", "WET": "WEST", "CET": "CEST", "MEZ": "MESZ", "EET": "EEST"}
_SUMMER |= {f"{x}ST": f"{x}DT" for x in ("E", "C", "M", "P", "A", "N", "AK", "AE", "AC", "NZ")}
_CHUNK = 50_000  # dates are Python strings only this many at a time
_YEAR = 360 * 86400.0  # seconds, at the least, in a step by a year


def seconds_of(column: Column, starts: np.ndarray, dayfirst: bool | None) -> np.ndarray:
    """Since the first row. A new tag begins at each of `starts`."""
    column, ahead = _without_zones(column)
    if not (parts := _THREE_NUMBERS.fullmatch(tidy(column.cells[0]))):
        return complete(column, _elapsed(column.cells, None)) - ahead
    if dayfirst is not None:
        orders: list[First] = ["day" if dayfirst else "month"]
    else:  # No country writes the month first with points.
        orders = ["day"] if parts[2] == "." else ["day", "month"]
        orders += ["year"] if len(parts[4]) == len(parts[1]) == 2 else []
    t = _in_any_order(column, starts, orders, ahead)
    if (
        re.fullmatch(r"\d\d?\.\d\d\.\d\d", parts[0])
        and not dayfirst
        and np.ptp(t) > _YEAR * len(set(t)) / 2
    ):
        column.refuse(
            0, "may be a date or a time of day. Pass dayfirst=True, or write it with colons."
        )
    return t


def complete(column: Column, t: np.ndarray) -> np.ndarray:
    if np.isnan(t).any():
        column.refuse(np.argmax(np.isnan(t)), "is not a date or a time. Write 2024-01-31 08:00:00.")
    return t


def of_digits(t: np.ndarray) -> np.ndarray | None:
    """Seconds since the first row, if the numbers all spell dates, as 20240314223000 does."""
    digits = len(str(int(min(abs(t[0]), 1e18))))
    if digits not in (8, 10, 12, 14) or not 1970 <= t[0] // 10 ** (digits - 4) < 2100:
        return None
    if (digits < 14 and (t % 1).any()) or not 0 < t.min() <= t.max() < 2100 * 10 ** (digits - 4):
        return None
    whole = t.astype(np.int64) * 10 ** (14 - digits)
    month, day, hour, minute, second = (whole // 10**k % 100 for k in (8, 6, 4, 2, 0))
    months = (12 * (whole // 10**10 - 1970) + month - 1).astype("M8[M]")
    days = months.astype("M8[D]") + (day - 1)
    is_date = (days.astype("M8[M]") == months) & (month >= 1) & (month <= 12)
    if not (is_date & (hour < 24) & (minute < 60) & (second < 60)).all():
        return None
    seconds = (days - days[0]).astype(float) * 86400 + 3600 * hour + 60 * minute + second + t % 1
    return seconds - seconds[0]


def with_plain_clock(column: Column) -> Column:
    """With 11:58:00.250 for 11.58.00.250 and for 11:58:00:250."""
    first = tidy(column.cells[0])
    if not (_DOTTED.search(first) or _MILLISECONDS.search(first)):
        return column
    texts = [_DOTTED.sub(r"\1:\2:\3", tidy(cell)) for cell in column.cells]
    digits = [len(match[2]) for match in map(_MILLISECONDS.search, texts) if match]
    if max(digits, default=3) < 3:
        column.refuse(0, "may end in frames, or in parts of a second. Write those after a point.")
    texts = [_MILLISECONDS.sub(lambda match: f"{match[1]}.{match[2]:0>3}", x) for x in texts]
    return column.holding(np.array(texts))


def _without_zones(column: Column) -> tuple[Column, np.ndarray | float]:
    """One zone throughout changes no interval. The second result is how far each row's clock is
    ahead of the first row's."""
    if not (first := _ZONE.search(tidy(column.cells[0]))) or ":" not in tidy(column.cells[0]):
        return column, 0.0
    own, cells, ahead = first[1].upper(), [], []
    hours = {own: 0, _SUMMER.get(own, own): own in _SUMMER}
    hours |= {winter: -1 for winter, summer in _SUMMER.items() if summer == own}
    for k, text in enumerate(map(tidy, column.cells.tolist())):
        if not (zone := _ZONE.search(text)) or zone[1].upper() not in hours:
            column.refuse(k, f"is not in the zone {own}. Write the times in UTC.")
        offset = (int(zone[3] or 0) + int(zone[4] or 0) / 60) * (-1 if zone[2] == "-" else 1)
        ahead.append(3600.0 * (offset if zone[2] else hours[zone[1].upper()]))
        cells.append(text[: zone.start()])
    return column.holding(np.array(cells)), np.array(ahead) - ahead[0]


def _in_any_order(
    column: Column, starts: np.ndarray, orders: list[First], ahead: np.ndarray | float
) -> np.ndarray:
    some = np.unique(np.linspace(0, len(column.cells) - 1, 200).astype(int))
    possible = [x for x in orders if not np.isnan(_elapsed(column.cells[some], x)).any()]
    readings = [_elapsed(column.cells, order) - ahead for order in possible or orders]
    first = complete(column, min(readings, key=lambda t: np.isnan(t).sum()))
    readings = [t for t in readings if not np.isnan(t).any()]
    # Where a day is taken for the year, each midnight is a leap by a year.
    near = [t for t in readings if len(readings) > 1 and np.diff(np.sort(t)).max(initial=0) < _YEAR]
    ordered = [t for t in readings if (np.delete(np.diff(t), starts - 1) >= 0).all()]
    ordered = ordered or readings  # A log may list the newest first, and a historian in no order.
    ordered = [t for t in ordered if any(t is other for other in near)] or ordered
    for other in ordered[1:]:
        if (other != ordered[0]).any():
            column.refuse(
                np.argmax(other != ordered[0]),
                "may have the day or the month first. Pass dayfirst=True or dayfirst=False, or "
                "write a year that comes first with four digits.",
            )
    return ordered[0] if ordered else first


@functools.lru_cache(4096)
def _year_first(text: str, first: First) -> str:
    if not (parts := _THREE_NUMBERS.fullmatch(text)):
        return text
    places = {"day": (4, 3, 1), "month": (4, 1, 3), "year": (1, 3, 4)}[first or "day"]
    year, month, day = (int(parts[k]) for k in places)
    year += 0 if year >= 100 else 2000 if year < 69 else 1900
    return f"{year}-{month:02}-{day:02}{parts[5]}" if month <= 12 else ""


def _elapsed(cells: np.ndarray, first: First) -> np.ndarray:
    starts = range(0, len(cells), _CHUNK)
    stamps = np.concatenate([_stamps(cells[k : k + _CHUNK], first) for k in starts])
    return (stamps - stamps[np.argmin(np.isnat(stamps))]) / np.timedelta64(1, "s")


def _aligned_stamps(cells: np.ndarray, order: First) -> np.ndarray | None:
    """Dates that all have their digits in the same places, without Python's strings."""
    first = tidy(cells[0])
    if not (_ISO if order is None else _PADDED_DATE).fullmatch(first):
        return None
    try:
        letters = cells.astype(f"S{len(first) + 1}").view(np.uint8).reshape(len(cells), -1)
        is_digit = letters[0] - np.uint8(ord("0")) < 10
        if not np.where(is_digit, letters - np.uint8(ord("0")) < 10, letters == letters[0]).all():
            return None
        if order is not None:
            day, month = ([0, 1], [3, 4]) if order == "day" else ([3, 4], [0, 1])
            letters[:, :10] = letters[:, [6, 7, 8, 9, 2, *month, 2, *day]]
            letters[:, [4, 7]] = ord("-")
        return letters.view(f"S{len(first) + 1}")[:, 0].astype("M8[us]")
    except ValueError:
        return None


def _stamps(cells: np.ndarray, order: First) -> np.ndarray:
    import pandas as pd

    def parsed(texts: list[str], form: str) -> np.ndarray:
        if order is not None:
            days = (text.partition(" ") for text in texts)
            texts = [_year_first(day, order) + gap + rest for day, gap, rest in days]
            texts = [text * (not text.startswith(" ")) for text in texts]
        with warnings.catch_warnings(action="ignore"):
            stamps = pd.to_datetime(texts, format=form, utc=True, errors="coerce", cache=False)
        return stamps.tz_convert(None).to_numpy()

    if (stamps := _aligned_stamps(cells, order)) is not None:
        return stamps
    texts = list(map(tidy, cells.tolist()))
    if not np.isnat(stamps := parsed(texts, "ISO8601")).any():
        return stamps
    texts = [_COMPACT.sub(r"\1-\2-\3 \4:\5:", text).rstrip(":") for text in texts]
    texts = [re.sub(r"(:\d\d),(\d)", r"\1.\2", text.replace("_", " ")) for text in texts]
    if not np.isnat(stamps := parsed(texts, "ISO8601")).any():
        return stamps
    # The lenient parser would take "12" or "May" for a date.
    return parsed([text if kind_of(text) == "date" else "" for text in texts], "mixed")
