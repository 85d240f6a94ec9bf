"""From a table's columns to the arguments of `Data`, for files and DataFrames alike."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid.io import clocks, summer_time, tags, times
from jaxid.io.cells import Column
from jaxid.io.preamble import StatedClock
from jaxid.io.rounding import unrounded
from jaxid.io.table import Table
from jaxid.io.wanted import Wanted

_FILL = "Fill it in, remove the row, or pass fill='previous' if it is logged only on change."


class Record(NamedTuple):
    """The keyword arguments of `Data`, how the table was understood, and what remains in doubt."""

    arguments: dict[str, Any]
    notes: list[str]
    doubts: list[str]

    def warn(self, source: str = "") -> None:
        for doubt in self.doubts:
            checks.warn(source + doubt)


def record_of(table: Table, wanted: Wanted) -> Record:
    whole_table = table
    timed = wanted.dt is None
    table = tags.by_tag(table, wanted.signals, wanted.time, timed, wanted.decimal)
    roles, signals = _chosen(table, wanted)
    own = clocks.own_clocks(table, signals, wanted.time) if timed else None
    stated = clocks.stated_clock(table, signals)
    if own is None:
        parts = clocks.clock_columns(table, signals, wanted.time) if timed else []
        _check_choice(signals + parts[:1])
        signals, whole = clocks.read_whole(table, signals, [parts] * bool(parts), wanted.decimal)
        _check_choice(signals + whole)
    else:
        _check_choice(signals, one_length=False)
        signals, whole = clocks.read_whole(table, signals, [[c] for c in own], wanted.decimal)
        signals, whole = tags.without_padding(signals, whole)
    values = [_checked(c, role, wanted.fill) for c, role in zip(signals, roles, strict=True)]

    t, meaning, doubts = None, "", list[str]()
    if whole:
        each, meaning = times.times_of(whole, wanted.dayfirst, wanted.time_unit)
        if times.is_dated(whole[0]):
            first_output = roles.index("output")
            for k, (clock, its) in enumerate(zip(whole, each, strict=True)):
                summer_time.check_no_hour_twice(clock, its, values[k if own else first_output])
            doubts += summer_time.skipped_hours(whole[-1], each[-1])
        if own is None:
            t = _in_order(whole[0], each[0])
        else:
            t, values = tags.merged(signals, values, each, roles, wanted.hold)
        doubts += _disagreements(stated, whole[0], t, meaning, wanted)
    elif (extent := whole_table.extent) and extent.headers and wanted.rows is None:
        raise DataError(
            f"The header is repeated in row {extent.headers[0]}, and no column of times shows that "
            f"the record goes on there. Pass rows=({extent.layout.first}, {extent.headers[0] - 1}) "
            f"for the first part, or rows=({extent.layout.first}, None) to join them."
        )

    def table_of(role: str) -> np.ndarray | None:
        own = [x for x, its in zip(values, roles, strict=True) if its == role]
        return None if not own else np.column_stack(own) if len(own) > 1 else own[0][:, None]

    y: Any = table_of("output")
    found = {"u": table_of("input"), "y": y, "reference": table_of("reference")}
    names = {
        f"{role}_names": [c.name for c, its in zip(signals, roles, strict=True) if its == role]
        for role in ("input", "output")
    }
    sampling: dict[str, Any] = {"dt": stated.dt if timed else wanted.dt}
    if t is not None:
        sampling = {"t": t if _has_jumps(t, y) else unrounded(t, times.is_dated(whole[0]))}
    elif timed and stated.start and stated.dt:
        sampling = {"t": stated.start + stated.dt * np.arange(len(y))}
    notes = [*whole_table.notes, _clock_in_words(whole, meaning, stated, wanted.dt)]
    if t is not None and sampling["t"] is not t:
        notes[-1] += " They were rounded, and the uniform clock behind them was restored."
    notes += _empty_cells(signals, roles)
    return Record({**found, **names, **sampling, "hold": wanted.hold}, notes + doubts, doubts)


def _empty_cells(signals: list[Column], roles: list[str]) -> Iterator[str]:
    for column, role in zip(signals, roles, strict=True):
        if count := int(np.isnan(column.cells).sum()):
            fate = "left out" if role == "output" else "filled with the value before"
            yield f"{column.name!r} has {count:,} missing value{'s' * (count > 1)}, {fate}."


def _clock_in_words(columns: list[Column], meaning: str, stated: StatedClock, dt: Any) -> str:
    if columns:
        unit, names = times.unit_of(columns[0]), list(dict.fromkeys(c.name for c in columns))
        meaning = meaning or f"in {unit.text if unit else 'their own unit'}"
        return f"The times are those of {', '.join(map(repr, names))}, {meaning}."
    if dt is None:
        return f"The sampling interval is {stated.dt:g}, from {stated.source}."
    return "The sampling interval was given" + (
        f", in place of {stated.source}." if stated.dt else "."
    )


def _disagreements(
    stated: StatedClock, column: Column, t: np.ndarray, meaning: str, wanted: Wanted
) -> Iterator[str]:
    unit = times.unit_of(column)
    if wanted.time_unit and unit and unit.factor != times.SECONDS[wanted.time_unit]:
        yield f"{column.name!r} is labelled {unit.text}, but time_unit={wanted.time_unit!r} rules."
    if wanted.time_unit and clocks.holds_dates(column):
        yield f"{column.name!r} holds dates, which become seconds: time_unit has no effect."
    if stated.dt and len(t) > 1:
        steps = float(np.median(np.diff(t))), float(t[-1] - t[0]) / (len(t) - 1)
        if not any(clocks.agrees(stated.dt, step, column, bool(meaning)) for step in steps):
            yield (
                f"{stated.source} disagrees with the times in {column.name!r}, whose mean step is "
                f"{steps[1]:.4g}. The times are used; pass dt to overrule them."
            )


def _chosen(table: Table, wanted: Wanted) -> tuple[list[str], list[Column]]:
    roles, signals = [], []
    for role, keys in wanted.roles.items():
        columns = [column for key in keys for column in table.find(key)]
        if not columns:
            argument = role + "s" * (role != "reference")
            otherwise = ", or give None" * (role != "output")
            raise DataError(f"{argument} is empty. Name at least one column{otherwise}.")
        roles += [role] * len(columns)
        signals += columns
    return roles, signals


def _check_choice(columns: list[Column], one_length: bool = True) -> None:
    first = columns[0]
    if len(first.cells) == 0:
        raise DataError("The table has no rows of data.")
    for k, column in enumerate(columns):
        if one_length and len(column.cells) != len(first.cells):
            raise DataError(
                f"{column.name!r} has {len(column.cells)} samples and {first.name!r} has "
                f"{len(first.cells)}. Choose columns of one length."
            )
        if any(column is other for other in columns[:k]):
            raise DataError(f"Column {column.name!r} is chosen twice. Give each column one role.")


def _in_order(clock: Column, t: np.ndarray) -> np.ndarray:
    if (backwards := t[1:] < t[:-1]).any():
        clock.refuse(
            np.argmax(backwards) + 1,
            "is earlier than the row before: time runs backwards. Sort the rows, or pass "
            "rows to read one experiment at a time.",
        )
    return t


def _has_jumps(t: np.ndarray, y: np.ndarray) -> bool:
    """Where no output moves across the repeated times, they are jumps and not rounding."""
    repeated = np.flatnonzero(t[1:] == t[:-1])
    return len(repeated) > 0 and not (np.abs(y[repeated + 1] - y[repeated]) > 0).any()


def _checked(column: Column, role: str, fill: str | None) -> np.ndarray:
    values = column.numbers(role)
    missing = np.isnan(values)
    if role == "output" or not missing.any():
        return values
    if fill is None or missing[0]:
        remedy = "No earlier value can fill it." if fill else _FILL
        column.refuse(
            np.argmax(missing), f"leaves the {role} missing, which only an output may be. {remedy}"
        )
    return values[np.maximum.accumulate(np.where(missing, 0, np.arange(len(values))))]
