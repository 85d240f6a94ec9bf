"""`read_response`: a frequency response from a file, as analysers write it."""

import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid.data.frequency import FrequencyData
from jaxid.io.arguments import Wanted
from jaxid.io.cells import Column
from jaxid.io.read import table_of
from jaxid.io.table import Table

Key = str | int | None
_TURN = 2 * np.pi
FREQUENCY_UNITS = {
    "rad/s": 1.0,
    "Hz": _TURN,
    "kHz": 1e3 * _TURN,
    "MHz": 1e6 * _TURN,
    "GHz": 1e9 * _TURN,
    "rpm": _TURN / 60,
}
# What a header may say of each unit, as a word of its own. mHz and MHz differ only in their case.
_UNITS = {
    "frequency": {
        "rad/s": r"rad(ians?)?[ _]?(/|per)[ _]?s(ec(ond)?)?|rad_s",
        "Hz": "hz|hertz",
        "kHz": "khz",
        "MHz": "(?-i:M)hz",
        "GHz": "ghz",
        "rpm": "rpm",
    },
    "magnitude": {"dB": "db|decibels?", "linear": r"abs|lin|linear|ratio|ohms?|Ω|[a-zµ]+/[a-z(]+"},
    "phase": {"deg": "deg(rees?)?|°", "rad": "rad(ians?)?"},
}
_NAMES = {
    "frequency": r"freq\w*|^f|^w|omega|ω|[kmg]?hz",
    "real": "re|real",
    "imag": r"im|imag\w*",
    "magnitude": r"mag\w*|gain|amp\w*|modulus|abs|db",
    "phase": r"phase|pha?|angle|ang|arg|deg(rees?)?",
}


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
) -> FrequencyData:
    """Read one channel's frequency response from any file that `read` takes.

    Columns and units that the header makes evident, as `Freq (Hz)`, `Gain (dB)` and `Phase (deg)`
    do, need not be given. For any other an error asks.

    Args:
        path: The file. `sheet`, `encoding` and `decimal` are as in `read`.
        frequency: Its column, by name or 0-based position.
        real: With `imag`, the columns of the real and imaginary parts.
        magnitude: With `phase`, in place of those. The phase may be wrapped or not.
        response: In place of either pair, a column of complex numbers in a .mat or NumPy file.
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
        checks.one_of(f"{role}_unit", unit, (None, *_UNITS[role]))
    wanted = Wanted([], list(keys.values()), None, None, 1.0, "zoh", None, decimal)
    try:
        table = table_of(file, wanted, sheet, encoding)
        return _response(_with_numbers(table, _columns(table, keys), decimal), units)
    except DataError as error:
        raise DataError(f"{file.name}: {error}") from None


def _says(name: str, pattern: str) -> bool:
    words = re.sub(r"(?<=[a-z]{3})(?=[A-Z]|dB)", " ", name)
    return bool(
        re.search(rf"(?<![^\W_\d])({pattern})(?![^\W_\d])|(?=°)({pattern})", words, re.IGNORECASE)
    )


def _columns(table: Table, keys: dict[str, Any]) -> dict[str, Column]:
    forms = [("real", "imag"), ("magnitude", "phase"), ("response",)]
    if len(asked := [form for form in forms if set(form) & set(keys)]) > 1:
        raise DataError(
            "Give real and imag, or magnitude and phase, or response: only one of those."
        )
    found = {role: table.find(key) for role, key in keys.items()}
    spare = [
        c for c in table.columns if not any(c is own for each in found.values() for own in each)
    ]
    for role, pattern in _NAMES.items():
        evident = [c for c in spare if _says(c.name, pattern) and c.cells.dtype.kind != "c"]
        found.setdefault(role, evident)
    found.setdefault("response", [c for c in spare if c.cells.dtype.kind == "c"])
    form = next((own for own in asked or forms if all(len(found[role]) == 1 for role in own)), None)
    names = [column.name for column in table.columns][:50]
    if len(found["frequency"]) != 1:
        raise DataError(f"Say which of the columns {names} holds the frequency.")
    if form is None:
        raise DataError(
            f"Say which of the columns {names} are real and imag, or magnitude and phase."
        )
    chosen = {role: found[role][0] for role in ("frequency", *form, *["std"] * ("std" in keys))}
    if len(set(map(id, chosen.values()))) < len(chosen):
        raise DataError("A column is chosen twice. Give each column one role.")
    return chosen


def _with_numbers(
    table: Table, columns: dict[str, Column], decimal: str | None
) -> dict[str, Column]:
    roles = [role for role, column in columns.items() if column.cells.dtype.kind != "c"]
    read = table.whole([columns[role] for role in roles], [], decimal)
    columns = columns | {
        role: replace(c, unit=columns[role].unit) for role, c in zip(roles, read, strict=True)
    }
    if len({len(column.cells) for column in columns.values()}) > 1:
        raise DataError(f"The columns {[c.name for c in columns.values()]} differ in length.")
    return columns


def _unit(role: str, column: Column, given: str | None) -> str:
    stated = [
        unit
        for unit, pattern in _UNITS[role].items()
        if _says(f"{column.name} {column.unit}", pattern)
    ]
    if role == "magnitude" and ("dB" in stated or (column.cells < 0).any()):
        stated = ["dB"]
    if given is None and len(stated) != 1:
        raise DataError(
            f"The unit of {column.name!r} is not evident. Give {role}_unit, one of "
            f"{', '.join(map(repr, _UNITS[role]))}."
        )
    return given or stated[0]


def _response(columns: dict[str, Column], given: dict[str, Any]) -> FrequencyData:
    values = {role: column.numbers(role) for role, column in columns.items()}
    units = {
        role: _unit(role, columns[role], unit) for role, unit in given.items() if role in columns
    }
    if (bad := ~(values["frequency"] >= 0)).any():
        columns["frequency"].refuse(np.argmax(bad), "is no frequency: it is missing or negative.")
    std = values.get("std")
    if "magnitude" in columns:
        size = values["magnitude"]
        if units["magnitude"] == "dB":
            size = 10 ** (size / 20)
            std = std if std is None else std * size * np.log(10) / 20 * 2**0.5  # with the phase's
        elif (size < 0).any():
            columns["magnitude"].refuse(np.argmax(size < 0), "is negative. Is it in dB?")
        response = size * np.exp(
            1j * values["phase"] * (np.pi / 180 if units["phase"] == "deg" else 1)
        )
    else:
        response = (
            values["response"] if "response" in columns else values["real"] + 1j * values["imag"]
        )
    return FrequencyData(
        values["frequency"] * FREQUENCY_UNITS[units["frequency"]], response, std=std
    )
