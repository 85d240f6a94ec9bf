"""`read_response`: a frequency response from a file, as analysers write it."""

import os
import re
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid._runtime.console import printable
from jaxid.data.frequency import FrequencyData
from jaxid.data.record import with_notes
from jaxid.io.cells import CARTESIAN, POLAR, Column, is_complex, kind_of, tidy
from jaxid.io.formats import from_the_table
from jaxid.io.labels import Label, label_of
from jaxid.io.layout import Header
from jaxid.io.parts import holds_complex, parts_of
from jaxid.io.preamble import Units
from jaxid.io.table import Table
from jaxid.io.units import Kind, Unit, only_unit, unit_of
from jaxid.io.wanted import Rows, Wanted, read_rows

Key = str | int | None
FREQUENCY_UNITS = "rad/s", "Hz", "kHz", "MHz", "GHz", "rpm"
_CHOICES = {"frequency": FREQUENCY_UNITS, "magnitude": ("dB", "linear"), "phase": ("deg", "rad")}
_IN_WORDS = {"real": "real part", "imag": "imaginary part", "std": "standard deviation"}
_OF_SETTINGS: dict[str, Kind] = dict.fromkeys(("real", "imag", "response"), "size")
_OF_SETTINGS |= {"frequency": "frequency", "phase": "angle"}
_FEW = 2  # negative magnitudes may be codes for a fault. More are decibels.


def read_response(
    path: str | os.PathLike,
    *,
    frequency: Key = None,
    real: Key = None,
    imag: Key = None,
    magnitude: Key = None,
    phase: Key = None,
    response: Key = None,
    std: Key = None,
    frequency_unit: Literal["Hz", "kHz", "MHz", "GHz", "rpm", "rad/s"] | None = None,
    magnitude_unit: Literal["dB", "linear"] | None = None,
    phase_unit: Literal["deg", "rad"] | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    rows: Rows | None = None,
    header: Header = None,
) -> FrequencyData:
    """Read one channel's frequency response from a Touchstone file, or any that `read` takes.

    Columns and units that the header makes evident, as `Freq (Hz)`, `Gain (dB)` and `Phase (deg)`
    do, need not be given. For any other an error asks. `data.notes` says what was taken.

    Args:
        path: The file. `sheet`, `encoding`, `decimal`, `rows` and `header` are as in `read`.
        frequency: Its column, by name or 0-based position.
        real: With `imag`, the columns of the real and imaginary parts.
        magnitude: With `phase`, in place of those. The phase may be wrapped or not.
        response: In place of either pair, a column of complex numbers, such as a Touchstone
            file's `"S21"`, or cells such as `(-3dB,-45°)`.
        std: The column of standard deviations, in the unit of the magnitude if there is one.
        frequency_unit: The result is in rad/s.
        magnitude_unit: `"dB"` is 20 log₁₀.
        phase_unit: Degrees or radians.
    """
    file = Path(path).expanduser()
    keys = {"frequency": frequency, "real": real, "imag": imag, "magnitude": magnitude}
    keys |= {"phase": phase, "response": response, "std": std}
    keys = {role: key for role, key in keys.items() if key is not None}
    units = {"frequency": frequency_unit, "magnitude": magnitude_unit, "phase": phase_unit}
    for role, unit in units.items():
        checks.one_of(f"{role}_unit", unit, (None, *_CHOICES[role]))
    options: dict[str, Any] = {"decimal": decimal, "rows": read_rows(rows), "header": header}
    wanted = Wanted([], list(keys.values()), None, None, 1.0, "zoh", None, **options)

    def use(table: Table) -> tuple[dict[str, _Part], list[str]]:
        columns = _with_numbers(table, parts_of(table, keys), decimal)
        if rows is None:
            _check_one_sweep(table, columns["frequency"])
        return {
            r: _Part.of(r, c, units.get(r), table.units) for r, c in columns.items()
        }, table.notes

    try:
        parts, notes = from_the_table(file, wanted, sheet, encoding, use)
        with np.errstate(all="ignore"):  # What overflows is refused as infinite.
            data = _response(parts)
    except DataError as error:
        raise DataError(printable(f"{file.name}: {error}")) from None
    words = "; ".join(part.in_words(role) for role, part in parts.items())
    return with_notes(data, [*notes, f"{words[0].upper()}{words[1:]}."])


class _Part(NamedTuple):
    column: Column
    label: Label
    unit: Unit | None  # the caller's, or else the label's

    @staticmethod
    def of(role: str, column: Column, given: str | None, stated: Units) -> "_Part":
        label = label_of(column.name, column.unit, "magnitude" if role == "std" else role)
        if label.transformed or (label.sign < 0 and role in ("frequency", "std")):
            raise DataError(
                f"{column.name!r} seems to hold a logarithm, a multiple or the inverse of the "
                f"{_IN_WORDS.get(role, role)}. Export the plain values, or pass header=False and "
                "positions to take them as they stand."
            )
        unit = label.unit
        if unit is None and not label.unknown and role in _OF_SETTINGS:
            own = "x|horizontal" if role == "frequency" else "y|vertical|z|impedance|data"
            unit = only_unit(
                (
                    text
                    for subject, text in stated
                    if re.fullmatch(f"|{own}|{re.escape(column.key)}", subject, re.IGNORECASE)
                    or label_of(subject).quantity == role
                ),
                _OF_SETTINGS[role],
            )
        if given and not (given == "linear" and unit and unit.kind == "size"):
            unit = unit_of(given, "frequency", "angle", "level", "size")
        if role == "magnitude" and unit is None:
            if (
                any("/" in text for text in label.unknown)
                and "db" not in str(label.unknown).lower()
                or "|" in column.name
            ):
                unit = Unit("size", 1.0, "its own unit")
            elif len(np.unique(column.cells[column.cells < 0])) > _FEW:
                unit = Unit("level", 1.0, "dB, as its negative values show")
        if role in _CHOICES and unit is None:
            problem = (
                f", {label.unknown[0]!r}, is not understood" if label.unknown else " is not evident"
            )
            raise DataError(
                f"The unit of {column.name!r}{problem}. Give {role}_unit, one of "
                f"{', '.join(map(repr, _CHOICES[role]))}."
            )
        return _Part(column, label, unit)

    @property
    def factor(self) -> float:
        return self.unit.factor if self.unit else 1.0

    def values(self, role: str) -> np.ndarray:
        return self.label.sign * self.factor * self.column.numbers(role)

    def in_words(self, role: str) -> str:
        name = "minus " * (self.label.sign < 0) + repr(self.column.name)
        text = f"the {_IN_WORDS.get(role, role)} is {name}"
        text += f", in {self.unit.text}" if self.unit else ""
        if self.unit and self.label.unit and self.label.unit[:2] != self.unit[:2]:
            text += f" as given, although it is labelled {self.label.unit.text}"
        is_scaled = self.unit and self.unit.kind == "size" and self.factor != 1
        return text + f", times {self.factor:g}" * bool(is_scaled)


def _with_numbers(
    table: Table, columns: dict[str, Column], decimal: str | None
) -> dict[str, Column]:
    texts = {role: c for role, c in columns.items() if role == "response" and holds_complex(c)}
    numbers = {role: c for role, c in columns.items() if role not in texts}
    whole = table.whole(list(numbers.values()), list(texts.values()), decimal)
    read = dict(zip([*numbers, *texts], whole, strict=True))
    if len({len(column.cells) for column in whole}) > 1:
        raise DataError(f"The columns {[c.name for c in whole]} differ in length.")
    return {role: _complex(read[role]) if role in texts else read[role] for role in columns}


def _complex(column: Column) -> Column:
    if column.cells.dtype.kind == "c":
        return column
    values = np.full(len(column.cells), np.nan, complex)
    for k, text in enumerate(map(tidy, column.cells)):
        if not is_complex(text):
            if kind_of(text) != "missing":
                column.refuse(k, "is not a complex number such as (-3dB,-45°) or 0.5-0.5j.")
        elif polar := POLAR.fullmatch(text):
            size, angle = np.float64(polar[1]), float(polar[3])
            size = 10 ** (size / 20) if polar[2] else size
            values[k] = size * np.exp(
                1j * (angle if polar[4].lower() == "rad" else np.radians(angle))
            )
        else:
            parts = filter(None, CARTESIAN.findall(text)[0])
            values[k] = complex(*(float(part.replace(" ", "")) for part in parts))
    return column.holding(values)


def _check_one_sweep(table: Table, frequency: Column) -> None:
    """A simulator that steps a part's value writes a sweep for each, with a note between them."""
    if (extent := table.extent) is None or len(f := frequency.cells) < 3:
        return
    rows, direction = frequency.row_numbers, np.sign(np.median(np.diff(f)))
    for number in sorted(extent.headers + extent.passed):
        if 0 < (k := np.searchsorted(rows, number)) < len(f) and (f[k] - f[k - 1]) * direction < 0:
            raise DataError(
                f"Another sweep begins in row {rows[k]}. Pass rows=({rows[0]}, {rows[k - 1]}) for "
                f"the first, or rows=({rows[0]}, None) to take them all as one."
            )


def _response(parts: dict[str, _Part]) -> FrequencyData:
    values = {role: part.values(role) for role, part in parts.items()}
    if (bad := ~(values["frequency"] >= 0)).any():
        parts["frequency"].column.refuse(
            np.argmax(bad), "is no frequency: it is missing or negative."
        )
    main = next(parts[role] for role in ("magnitude", "real", "response") if role in parts)
    in_decibels = main.unit is not None and main.unit.kind == "level"
    if "magnitude" in parts:
        size = 10 ** (values["magnitude"] / 20) if in_decibels else values["magnitude"]
        if (size < 0).any():
            main.column.refuse(
                np.argmax(size < 0),
                "is a negative magnitude. Empty the cell if the point is missing, or pass "
                "magnitude_unit='dB'.",
            )
        response = size * np.exp(1j * values["phase"])
    elif "real" in parts:
        _check_one_unit(main, parts["imag"])
        response = values["real"] + 1j * values["imag"]
    else:
        response = values["response"]
    std = values.get("std")
    if std is not None:
        unit = parts["std"].unit or main.unit
        std = std * (1 if parts["std"].unit else main.factor)
        if unit and unit.kind == "level":
            std = std * abs(response) * np.log(10) / 20 * 2**0.5  # with the phase's
        elif parts["std"].unit and unit and unit.text in ("%", "percent"):
            std = std * abs(response)
    return FrequencyData(values["frequency"], response, std=std)


def _check_one_unit(real: _Part, imag: _Part) -> None:
    """Known prefixes have been applied. Anything else must be the same in both."""
    is_one_sided = (real.unit is None) != (imag.unit is None) and real.factor != imag.factor
    if is_one_sided or (
        real.label.unknown != imag.label.unknown and real.label.unknown and imag.label.unknown
    ):
        raise DataError(
            f"{real.column.name!r} and {imag.column.name!r} do not state the same unit. Make them "
            "agree, or pass header=False and positions to take the numbers as they stand."
        )
