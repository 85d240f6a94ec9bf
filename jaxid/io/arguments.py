"""From a table's columns to the arguments of `Data`, for files and DataFrames alike."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid._runtime.console import inert, printable
from jaxid.io import clocks, devices, measurements, summer_time, tags, times
from jaxid.io.cells import Column
from jaxid.io.extent import Extent
from jaxid.io.preamble import StatedClock
from jaxid.io.rounding import unrounded
from jaxid.io.table import NoSuchColumn, Table, listed
from jaxid.io.wanted import Wanted

_BACKWARDS = np.s_[::-1]
_FILL = "Fill it in, remove the row, or pass fill='previous' if it is logged only on change."


class Record(NamedTuple):
    """The keyword arguments of `Data`, how the table was understood, and what remains in doubt."""

    arguments: dict[str, Any]
    notes: list[str]
    doubts: list[str]
    sigma: np.ndarray | None

    def warn(self, source: str = "") -> None:
        for doubt in self.doubts:
            checks.warn(printable(source + doubt))


def record_of(table: Table, wanted: Wanted) -> Record:
    timed, doubts = wanted.dt is None, list[str]()
    spare = _spare(table, wanted)
    sigmas = [table.one("sigma", key) for key in listed(wanted.sigma) if key is not None]
    beside = [c for c in spare if _describes_rows(c, table) and c not in sigmas] + sigmas
    whole_table = devices.narrowed(table, wanted.where or {}, beside)
    table = tags.by_tag(whole_table, wanted.signals, wanted.time, timed, wanted.decimal)
    roles, signals = _chosen(table, wanted)
    own = clocks.own_clocks(table, signals, wanted.time) if timed else None
    stated = clocks.stated_clock(table, signals)
    if own is None:
        parts = clocks.clock_columns(table, signals, wanted.time) if timed else []
        is_reversed = not timed and clocks.is_newest_first(table, signals, wanted.dayfirst)
        _check_choice(signals + parts[:1])
        signals, whole = clocks.read_whole(table, signals, [parts] * bool(parts), wanted.decimal)
        _check_choice(signals + whole)
    else:
        _check_choice(signals, one_length=False)
        signals, whole = clocks.read_whole(table, signals, [[c] for c in own], wanted.decimal)
        signals, whole = tags.without_padding(signals, whole)
    extent = whole_table.extent if wanted.rows is None else None
    if extent and not whole:
        _check_without_times(extent)
    signals = [
        _measured(c, role, whole_table, wanted) for c, role in zip(signals, roles, strict=True)
    ]
    outputs = [c for c, role in zip(signals, roles, strict=True) if role == "output"]
    if table is whole_table and not wanted.where:
        devices.check_turns(spare, outputs[0])
    notes = list(_empty_cells(signals, roles))
    sigma = _sigma(outputs, sigmas, whole_table, table is not whole_table, wanted.decimal, notes)
    if any(c.key == "amt" for c in outputs[0].beside):
        doubts.append("The doses in the column AMT are not read. Give them to Data as doses.")

    t, meaning = None, ""
    if whole:
        each, meaning = times.times_of(whole, wanted.dayfirst, wanted.time_unit)
        is_elapsed, unit = meaning.endswith(times.ELAPSED), times.unit_of(whole[0])
        if any(clocks.FRACTION.fullmatch(c.key) for c in whole[0].beside) and (
            is_elapsed or (unit and unit.factor == 1)
        ):
            each = list(map(clocks.with_fractions, whole, each))
            origin = min(its.min() for its in each) * is_elapsed
            each = [np.round(its - origin, 9) for its in each]
        for k, (clock, its) in enumerate(zip(whole, each, strict=True)):
            signal = signals[k] if own else outputs[0]
            if times.is_dated(clock):
                summer_time.check_no_hour_twice(clock, its, signal.cells)
            devices.check_times(whole_table, spare, signal, its)
        is_reversed = own is None and clocks.runs_backwards(whole[0], each[0])
        if is_reversed:
            whole, each = [whole[0].take(_BACKWARDS)], [each[0][_BACKWARDS]]
        if times.is_dated(whole[0]):
            doubts += summer_time.skipped_hours(whole[-1], each[-1])
    if is_reversed:
        signals, sigma = [c.take(_BACKWARDS) for c in signals], [x[_BACKWARDS] for x in sigma]
        notes.append("The newest row was first, so the rows were reversed.")
    values = [_filled(c, role, wanted.fill) for c, role in zip(signals, roles, strict=True)] + sigma
    if own:
        # Each standard deviation goes where its output's sample goes.
        places = [*range(len(roles)), *(k for k, x in enumerate(roles) if sigma and x == "output")]
        t, values = tags.merged(
            [(signals[k], each[k], roles[k]) for k in places], values, wanted.hold
        )
    elif whole:
        t = _in_order(whole[0], each[0])
    if t is not None:
        doubts += _disagreements(stated, whole[0], t, meaning, wanted)
    values, sigma = values[: len(roles)], values[len(roles) :]

    def table_of(role: str) -> np.ndarray | None:
        own = [x for x, its in zip(values, roles, strict=True) if its == role]
        return None if not own else np.column_stack(own) if len(own) > 1 else own[0][:, None]

    y: Any = table_of("output")
    found = {"u": table_of("input"), "y": y, "reference": table_of("reference")}
    names = {
        f"{role}_names": [
            inert(c.name) for c, its in zip(signals, roles, strict=True) if its == role
        ]
        for role in ("input", "output")
    }
    sampling: dict[str, Any] = {"dt": stated.dt if timed else wanted.dt}
    if t is not None:
        # Among assays, a repeated time is a replicate.
        is_assay = sigma or any(c.key in ("observableid", "dv") for c in whole_table.columns)
        is_exact = (is_assay and wanted.inputs is None) or _has_jumps(t, y)
        sampling = {"t": t if is_exact else unrounded(t, times.is_dated(whole[0]))}
    elif timed and stated.start and stated.dt:
        sampling = {"t": stated.start + stated.dt * np.arange(len(y))}
    clock_note = _clock_in_words(whole, meaning, stated, wanted.dt)
    if t is not None and sampling["t"] is not t:
        clock_note += " They were rounded, and the uniform clock behind them was restored."
    if t is not None and t[0] > 0 and any(c.key == "observableid" for c in whole_table.columns):
        sampling["start_time"] = 0.0
        clock_note += " The experiment starts at time 0, as in PEtab."
    arguments = {**found, **names, **sampling, "hold": wanted.hold}
    notes = [*whole_table.notes, clock_note, *notes, *doubts]
    return Record(arguments, notes, doubts, np.column_stack(sigma) if sigma else None)


def _spare(table: Table, wanted: Wanted) -> list[Column]:
    """The columns that the caller has given no role."""
    taken = [table.one("where", key) for key in wanted.where or ()]
    for key in wanted.keys:
        with contextlib.suppress(NoSuchColumn):  # It may be a tag.
            taken += table.find(key)
    length = len((taken or table.columns)[0].cells) if table.columns else 0
    return [c for c in table.columns if c not in taken and len(c.cells) == length > 0]


def _describes_rows(column: Column, table: Table) -> bool:
    if measurements.NO_SAMPLE.fullmatch(column.key):
        return column.key != "amt" or any(c.key in ("dv", "evid", "mdv") for c in table.columns)
    is_sigma = bool(measurements.SIGMA.fullmatch(column.key))
    return is_sigma or devices.may_name_devices(column) or clocks.is_fraction(column, table)


def _check_without_times(extent: Extent) -> None:
    if extent.headers:
        raise DataError(
            f"The header is repeated in row {extent.headers[0]}, and no column of times shows that "
            f"the record goes on there. Pass rows=({extent.layout.first}, {extent.headers[0] - 1}) "
            f"for the first part, or rows=({extent.layout.first}, None) to join them."
        )
    extent.check_edges()


def _measured(signal: Column, role: str, table: Table, wanted: Wanted) -> Column:
    signal = replace(signal, cells=signal.numbers(role))
    if role == "output":
        signal = measurements.observed(signal, table, wanted.decimal)
    devices.check_names(signal := measurements.without_codes(signal, wanted.missing))
    return signal


def _sigma(
    outputs: list[Column],
    given: list[Column],
    table: Table,
    is_long: bool,
    decimal: str | None,
    notes: list[str],
) -> list[np.ndarray]:
    """For each output, or for none. Only a column that the caller named is a cause to refuse."""
    found = given or [c for c in outputs[0].beside if measurements.SIGMA.fullmatch(c.key)]
    found = found * len(outputs) if is_long and len(found) == 1 else found
    try:
        if found and len(found) != len(outputs):
            raise DataError(f"sigma must name one column for each of the {len(outputs)} outputs.")
        sigma = [
            measurements.sigma_of(y, c.name, table, decimal)
            for y, c in zip(outputs, found, strict=False)
        ]
    except DataError as error:
        if given:
            raise
        notes.append(f"No standard deviations were read. {error}")
        return []
    notes += [f"data.sigma holds {c.name!r}. A fit uses it as sigma=data.sigma." for c in found[:1]]
    return sigma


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
        if column in columns[:k]:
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


def _filled(column: Column, role: str, fill: str | None) -> np.ndarray:
    values = column.cells
    missing = np.isnan(values)
    if role == "output" or not missing.any():
        return values
    if fill is None or missing[0]:
        remedy = "No earlier value can fill it." if fill else _FILL
        column.refuse(
            np.argmax(missing), f"leaves the {role} missing, which only an output may be. {remedy}"
        )
    return values[np.maximum.accumulate(np.where(missing, 0, np.arange(len(values))))]
