"""From a table's columns to the arguments of `Data`, for files and DataFrames alike."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid.io import clocks, tags, times
from jaxid.io.cells import Column
from jaxid.io.rounding import unrounded
from jaxid.io.table import Table, listed
from jaxid.numerics.sampling import Hold

_FILL = "Fill it in, remove the row, or pass fill='previous' if it is logged only on change."


@dataclass(frozen=True)
class Wanted:
    """The user's choice of columns, and word on what the cells leave open."""

    inputs: Any
    outputs: Any
    reference: Any
    time: Any
    dt: Any
    hold: Hold
    fill: str | None
    decimal: str | None = None
    dayfirst: bool | None = None
    time_unit: str | None = None

    def __post_init__(self) -> None:
        checks.one_of("hold", self.hold, checks.HOLDS)
        checks.one_of("fill", self.fill, (None, "previous"))
        checks.one_of("decimal", self.decimal, (None, ".", ","))
        checks.one_of("time_unit", self.time_unit, (None, *times.SECONDS))
        if self.dayfirst not in (None, True, False):
            raise DataError(f"dayfirst must be True or False, not {self.dayfirst!r}.")
        if self.time is not None and self.dt is not None:
            raise DataError("Give one of time (the column of times) and dt (the interval).")

    @property
    def roles(self) -> dict[str, list[Any]]:
        roles = {"input": listed(self.inputs), "output": listed(self.outputs)}
        return roles | ({} if self.reference is None else {"reference": listed(self.reference)})

    @property
    def signals(self) -> list[Any]:
        return [key for keys in self.roles.values() for key in keys]

    @property
    def keys(self) -> list[Any]:
        return self.signals + ([] if self.time is None else [self.time])


def arguments(table: Table, wanted: Wanted) -> dict[str, Any]:
    """The keyword arguments of `Data`."""
    timed = wanted.dt is None
    table = tags.by_tag(table, wanted.signals, wanted.time, timed, wanted.decimal)
    roles, signals = _chosen(table, wanted)
    own = clocks.own_clocks(table, signals, wanted.time) if timed else None
    if own is None:
        parts = clocks.clock_columns(table, signals, wanted.time) if timed else []
        _check_choice(signals + parts[:1])
        signals, whole = clocks.read_whole(table, signals, [parts] * bool(parts), wanted.decimal)
        t = _common_times(whole[0], wanted) if whole else None
    else:
        _check_choice(signals, one_length=False)
        signals, whole = clocks.read_whole(table, signals, [[c] for c in own], wanted.decimal)
        signals, whole = tags.without_padding(signals, whole)
    values = [_checked(c, role, wanted.fill) for c, role in zip(signals, roles, strict=True)]
    if own is not None:
        each = times.times_of(whole, wanted.dayfirst, wanted.time_unit)
        t, values = tags.merged(signals, values, each, roles, wanted.hold)

    def table_of(role: str) -> np.ndarray | None:
        own = [x for x, its in zip(values, roles, strict=True) if its == role]
        return None if not own else np.column_stack(own) if len(own) > 1 else own[0][:, None]

    y: Any = table_of("output")
    found = {"u": table_of("input"), "y": y, "reference": table_of("reference")}
    names = {
        f"{role}_names": [c.name for c, its in zip(signals, roles, strict=True) if its == role]
        for role in ("input", "output")
    }
    clock: dict[str, Any]
    if t is not None:
        clock = {"t": t if _has_jumps(t, y) else unrounded(t, times.is_dated(whole[0]))}
    elif timed and table.start and table.dt:
        clock = {"t": table.start + table.dt * np.arange(len(y))}
    else:
        clock = {"dt": table.dt if timed else wanted.dt}
    return {**found, **names, **clock, "hold": wanted.hold}


def _chosen(table: Table, wanted: Wanted) -> tuple[list[str], list[Column]]:
    roles, signals = [], []
    for role, keys in wanted.roles.items():
        columns = [column for key in keys for column in table.find(key)]
        if not columns:
            argument = role + "s" * (role != "reference")
            raise DataError(f"{argument} is empty. Name at least one column.")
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


def _common_times(clock: Column, wanted: Wanted) -> np.ndarray:
    (t,) = times.times_of([clock], wanted.dayfirst, wanted.time_unit)
    if (backwards := t[1:] < t[:-1]).any():
        clock.refuse(
            np.argmax(backwards) + 1,
            "is earlier than the row before: time runs backwards. Sort the rows, or split the "
            "record into experiments.",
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
