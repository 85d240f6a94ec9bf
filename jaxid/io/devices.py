"""The rows of one device, subject or condition, in a table that holds several."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np

from jaxid._checks import DataError
from jaxid.io.cells import Column, kind_of, tidy, with_numbers
from jaxid.io.grid import HEAD
from jaxid.io.table import Table, listed

_ID = r"[_.-]?(id|name|no\.?|nr|number)"
_DEVICE = re.compile(
    rf"id|dvid|cmt|(device|subject|patient|animal|node|station|logger|serial)({_ID})?"
    rf"|(sensor|probe|meter|machine|unit|observable|experiment|\w*condition){_ID}"
)
_IF_WORDS = re.compile("sensor|probe|meter|machine|host|site|location|room")  # or else readings
_IN_TURN = 0.9  # of the rows keep the order of the devices, which allows for some that are lost
_LEAP = 3  # times a device's own change between samples, which noise alone does not reach


def may_name_devices(column: Column) -> bool:
    is_worded = _IF_WORDS.fullmatch(column.key) and kind_of(column.cells[0]) == "text"
    return bool(is_worded or _DEVICE.fullmatch(column.key))


def narrowed(table: Table, where: Mapping[Any, Any], beside: list[Column]) -> Table:
    """A table that gives only the rows that `where` chooses, and reads some columns `beside` any
    that are asked for, in the same pass."""
    tests = [(table.one("where", key), x) for key, x in where.items() if x is not None]

    def rest(numbers: list[Column], texts: list[Column], *mark: Any) -> list[Column]:
        count, more = len(numbers + texts), [column for column, _ in tests] + beside
        # The rows of other devices may hold anything, so cells become numbers after the choice.
        first, later = ([], numbers + texts) if tests else (numbers, texts)
        read = table.whole(first, later + more, mark[0])
        for k, (_, values) in enumerate(tests, count):
            rows = _rows_with(read[k], listed(values))
            read = [column.take(rows) for column in read]
        others = tuple(c for c in read[count + len(tests) :] if len(c.cells) == len(read[0].cells))
        read = with_numbers(read[:count], len(numbers) - len(first), *mark)
        return [replace(column, beside=others) for column in read]

    return replace(table, rest=rest, length=0) if tests or beside else table


def check_names(signal: Column) -> None:
    """An `id` that differs in most rows only counts them."""
    for label in filter(may_name_devices, signal.beside):
        names, _ = _distinct(signal.aligned(label).cells[~np.isnan(signal.cells)])
        if 1 < len(names := [x for x in names if kind_of(x) != "missing"]) <= len(signal.cells) / 2:
            _refuse(label, names)


def check_times(table: Table, spare: list[Column], signal: Column, t: np.ndarray) -> None:
    """Where times repeat or start again, a column of any name may tell devices apart. It does if
    the times are in order under each of its labels."""
    if (t[1:] > t[:-1]).all():
        return
    steps = np.diff(t)
    is_repeated = 4 * np.count_nonzero(steps == 0) > len(t)
    if not (is_repeated or steps.min(initial=0) < 0 < steps.max(initial=0)):
        return
    # Devices that share their times take turns, which the first rows already show.
    counts = [len(_distinct(column.cells[:HEAD])[0]) for column in spare]
    few = [c for c, n in zip(spare, counts, strict=True) if is_repeated < n <= len(t) / 3]
    for label in table.whole([], few, None) if few else ():
        names, codes = _distinct(signal.aligned(label).cells)
        order = np.argsort(codes, kind="stable")
        within = np.diff(t[order])[np.diff(codes[order]) == 0]
        is_label = all(kind_of(x) == "text" or re.fullmatch(r"\d+", x) for x in names)
        if is_label and 1 < len(names) <= len(t) / 3 and ((within > 0).all() or (within < 0).all()):
            _refuse(label, names)


def check_turns(spare: list[Column], signal: Column) -> None:
    """Names that take turns are those of devices, if the signal leaps from one to the next."""
    for label in (c for c in spare if kind_of(c.cells[0]) == "text"):
        names, codes = _distinct(label.cells[:HEAD])
        x, n = signal.cells[: len(codes)], len(names)
        if (
            1 < n <= len(x) / 3
            and np.mean(codes[n:] == codes[:-n]) > _IN_TURN
            and np.median(abs(np.diff(x))) > _LEAP * np.median(abs(x[n:] - x[:-n]))
        ):
            _refuse(label, names)


def _refuse(label: Column, names: list[str]) -> NoReturn:
    raise DataError(
        f"Column {label.name!r} tells several devices or experiments apart, {names[:20]}, and they "
        f"are not one record. Pass where={ {label.name: names[0]} } for one of them, or "
        f"where={ {label.name: None} } if the rows do belong together."
    )


def _rows_with(label: Column, values: list[Any]) -> np.ndarray:
    names, codes = _distinct(label.cells)
    for value in (wanted := _distinct(np.array(values, object))[0]):
        if value not in names:
            raise DataError(f"Column {label.name!r} has no {value!r}, only {names[:50]}.")
    return np.flatnonzero(np.isin(names, wanted)[codes])


def _distinct(cells: np.ndarray) -> tuple[list[str], np.ndarray]:
    """The labels, with 1.0 as "1", and each cell's place among them."""
    import pandas as pd

    starts = np.ones(len(cells), bool)  # of runs of one label, which are few in most logs
    starts[1:] = cells.dtype == object or cells[1:] != cells[:-1]
    codes, found = pd.factorize(cells[starts].astype(object), use_na_sentinel=False)
    return [re.sub(r"^(\d+)\.0+$", r"\1", tidy(x)) for x in found], codes[starts.cumsum() - 1]
