"""A historian's tags: one a row, and each with its own clock."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from jaxid._checks import DataError
from jaxid.io import clocks, times
from jaxid.io.cells import Column, kind_of, tidy
from jaxid.io.measurements import SIGMA
from jaxid.io.table import NoSuchColumn, Table, spellings
from jaxid.numerics.sampling import Hold

_VALUE = re.compile(
    r"_?(tag|var|process|data)?_?(val|value|wert|valeur|valor|reading|state)|measurement|dv|conc(entration)?|result"
)
_QUALITY = re.compile(r"\w*(quality|status|validity|qualität)")


def by_tag(table: Table, keys: list[Any], time: Any, timed: bool, decimal: str | None) -> Table:
    """The table itself if `keys` are its columns; else a column for each tag that they name."""
    try:
        for key in keys:
            table.find(key)
        return table
    except NoSuchColumn as error:
        unknown = error
    labels = list(filter(_holds_text, table.columns))
    if not labels or not all(isinstance(key, str) for key in keys):
        raise unknown
    known: list[str] = []
    tests = [matches for key in keys for matches in spellings(key)]
    whole = table.whole([], labels, decimal)
    for column in whole:
        tags = {tidy(cell): cell for cell in dict.fromkeys(column.cells)}
        named = [tag for tag in tags if any(matches(tag) for matches in tests)]
        if named:
            break
        known += list(filter(None, tags)) * (2 * len(tags) <= len(column.cells))
    else:
        raise NoSuchColumn(f"{unknown} Its rows name {known[:200]}." if known else str(unknown))

    label = labels[whole.index(column)]
    parts = clocks.clock_columns(table, [label], time) if timed else []
    value = _value_column(table, [*labels, *parts], label)
    # Other tags may hold text, so cells become numbers only once they are chosen.
    cells, *parts = table.whole([], [value, *parts], decimal)
    clock = clocks.with_date(*parts) if parts else None
    bad = np.zeros(len(cells.cells), bool)
    for quality in (c for c in whole if _QUALITY.fullmatch(c.key)):
        for word in set(quality.cells):
            if tidy(word).lower().startswith("bad"):
                bad |= quality.cells == word
    kept = np.where(bad, _empty(cells.cells), cells.cells)
    columns = []
    for tag in named:
        rows = np.flatnonzero(column.cells == tags[tag])
        own = Column(tag, kept, cells.rows, beside=cells.beside).take(rows)
        columns.append(replace(own, clock=clock and clock.take(rows)))
    for key in keys:
        if not any(matches(c.name) for c in columns for matches in spellings(key)):
            raise DataError(f"Column {label.name!r} has no tag {key!r}, only {list(tags)[:200]}.")
    return Table(columns, table.clock)


def without_padding(signals: list[Column], own: list[Column]) -> tuple[list[Column], list[Column]]:
    """Without the empty rows that follow the end of a shorter tag."""
    pairs = []
    for signal, clock in zip(signals, own, strict=True):
        if len(signal.cells) != len(clock.cells):
            raise DataError(
                f"{signal.name!r} has {len(signal.cells)} samples and its clock {clock.name!r} has "
                f"{len(clock.cells)}. Choose columns of one length."
            )
        empty = np.isnan(signal.cells) & ((clock.cells != clock.cells) | _is_blank(clock.cells))
        rows = np.flatnonzero(~empty) if not empty.all() else np.arange(len(empty))
        pairs.append((signal.take(rows), clock.take(rows)))
    return [signal for signal, _ in pairs], [clock for _, clock in pairs]


def merged(
    tags: list[tuple[Column, np.ndarray, str]], values: list[np.ndarray], hold: Hold
) -> tuple[np.ndarray, list[np.ndarray]]:
    """All signals on one clock. Inputs follow their hold, and outputs are missing in between.

    Each tag comes with its times and its role. The record begins once every input is known.
    """
    signals, each, roles = map(list, zip(*tags, strict=True))
    orders = [np.argsort(t, kind="stable") for t in each]
    each, values = ([x[k] for x, k in zip(xs, orders, strict=True)] for xs in (each, values))
    if all(np.array_equal(t, each[0]) for t in each):
        return each[0], values
    is_output = np.array(roles) == "output"
    if is_output.all():
        return _with_replicates(each, values)
    begin = max(-np.inf if output else t[0] for t, output in zip(each, is_output, strict=True))
    clock = np.unique(np.concatenate(each))
    clock = clock[clock >= begin]
    columns = []
    for signal, order, t, x, output in zip(signals, orders, each, values, is_output, strict=True):
        last = np.searchsorted(t, clock, "right") - 1
        if not output:
            columns.append(x[last] if hold == "zoh" else np.interp(clock, t, x))
            continue
        if (twice := (np.diff(t) == 0) & (np.abs(np.diff(x)) > 0)).any():
            signal.refuse(
                order[np.argmax(twice) + 1], "is a second value for one time. Export finer times."
            )
        columns.append(np.where(t[last] == clock, x[last], np.nan))
    table = np.column_stack(columns)
    # A row that only repeats the inputs says nothing, and would make an even clock uneven.
    moved = (np.diff(table[:, ~is_output], axis=0, prepend=np.nan) != 0).any(1)
    stamps = [t for t, output in zip(each, is_output, strict=True) if output]
    sampled = np.isin(clock, np.concatenate(stamps))
    if not sampled.any():
        raise DataError("The outputs end before every input has begun. Export one span of time.")
    kept = (sampled | moved | (hold == "foh")) & (clock <= clock[sampled][-1])
    return clock[kept], list(table[kept].T)


def _with_replicates(
    each: list[np.ndarray], values: list[np.ndarray]
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Without inputs, a time has as many rows as any output has measurements at it."""
    # Complex numbers sort by the time, and then by the number of the replicate.
    keys = [t + 1j * (np.arange(len(t)) - np.searchsorted(t, t)) for t in each]
    rows = np.unique(np.concatenate(keys))
    table = np.full((len(values), len(rows)), np.nan)
    for column, key, x in zip(table, keys, values, strict=True):
        column[np.searchsorted(rows, key)] = x
    return rows.real, list(table)


def _is_blank(cells: np.ndarray) -> np.ndarray:
    return cells == _empty(cells) if cells.dtype.kind in "OSTU" else np.zeros(len(cells), bool)


def _empty(cells: np.ndarray) -> Any:
    return np.nan if cells.dtype.kind in "biuf" else b"" if cells.dtype.kind == "S" else ""


def _holds_text(column: Column) -> bool:
    if column.cells.dtype.kind not in "OTU" or _VALUE.fullmatch(column.key):
        return False
    kinds = {kind_of(cell) for cell in column.cells[:200]}
    return not times.is_dated(column) and ("text" in kinds or kinds == {"missing"})


def _value_column(table: Table, taken: list[Column], label: Column) -> Column:
    spare = [c for c in table.columns if c not in taken and not times.is_dated(c)]
    named = [c for c in spare if _VALUE.fullmatch(c.key)]
    found = named or [c for c in spare if not (_QUALITY.fullmatch(c.key) or SIGMA.fullmatch(c.key))]
    if len(found) != 1:
        raise DataError(
            f"Column {label.name!r} names a tag in each row, but its value may be in any of "
            f"{[c.name for c in found]}. Name that column 'Value'."
        )
    return found[0]
