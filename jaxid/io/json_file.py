"""JSON as a table: arrays by their paths, and a list of records as a column for each key."""

import itertools
import json
import re
from dataclasses import replace
from typing import Any

import numpy as np

from jaxid._checks import DataError
from jaxid.io.arrays import table_of
from jaxid.io.cells import Column, kind_of
from jaxid.io.grid import HEAD
from jaxid.io.source import File
from jaxid.io.table import Table

_SPARSEST = 8  # cells of a table for each value in the file, beyond which its records are no table
_BEGINNING = re.compile(r'\s*(\{\s*"[^"\n]*"\s*:|\[\s*[\[{]|\[\s*[-\d.eE+]+\s*,)')


def begins(text: str) -> bool:
    return bool(_BEGINNING.match(text))


def read_json(file: File) -> Table | None:
    """One value, or one a line. It is None for a text table whose first line only looks like it."""
    text, values = file.whole_text("A JSON file").strip(), list[Any]()
    decoder, place, gap = json.JSONDecoder(), 0, re.compile(r"[\s,]*")
    while place < len(text):
        try:
            value, place = decoder.raw_decode(text, place)
        except json.JSONDecodeError as error:
            if (
                not re.search(r'^\s*[\[\]{}"]|[\]},]\s*$', text.rpartition("\n")[2])
                and file.suffix != ".json"
            ):
                return None
            raise DataError(
                f"The JSON is damaged in row {error.lineno}: {error.msg}. Export it again."
            ) from None
        values.append(value)
        place = gap.match(text, place).end()  # type: ignore[union-attr]
    content = _shaped(values[0] if len(values) == 1 else values)
    table = table_of(content if isinstance(content, dict) else {"": content}, "JSON", by_field=True)
    return replace(table, index=next((c for c in table.columns if c.name == "index"), None))


def _shaped(value: Any) -> Any:
    """With arrays for the lists, and with the layouts that pandas writes as columns."""
    if isinstance(value, dict):
        names = value.get("columns")
        rows: Any = value.get("data", value.get("values", []))
        if isinstance(names, list) and _is_matrix(rows) and len(rows[0]) == len(names):
            index = {"index": value["index"]} if "index" in value else {}
            return _shaped(
                dict(zip(map(str, names), map(list, zip(*rows, strict=True)), strict=True)) | index
            )
        if _is_by_row(value):
            keys = _in_order(list(value))
            if all(isinstance(entry, dict) for entry in value.values()):
                return _shaped([value[key] | {"index": key} for key in keys])
            return _shaped([value[key] for key in keys])
        if series := {name: entry for name, entry in value.items() if _is_by_row(entry, True)}:
            keys = list(dict.fromkeys(key for x in series.values() for key in x))
            keys = _in_order(
                keys if all(len(x) == len(keys) for x in series.values()) else sorted(keys)
            )
            _check_dense(len(keys), list(series.values()))
            value = value | {name: [x.get(key) for key in keys] for name, x in series.items()}
            value.setdefault("index", keys)
        return {key: _shaped(entry) for key, entry in value.items()}
    if not isinstance(value, list) or not value:
        return None if isinstance(value, int) and abs(value) > 2**62 else value
    if all(isinstance(entry, dict) for entry in value) and not any(map(_holds_a_series, value)):
        keys = list(dict.fromkeys(key for entry in value for key in entry))
        _check_dense(len(keys), value)
        return {
            key: _shaped([entry.get(key, _absent(value, key)) for entry in value]) for key in keys
        }
    if _is_matrix(value):
        if all(isinstance(cell, str) and kind_of(cell) == "text" for cell in value[0]):
            return _shaped({"columns": value[0], "data": value[1:]})
        return _cells(value)
    if {dict, list} & set(map(type, value)):
        return list(map(_shaped, value))
    return _cells(value)


def _is_by_row(value: Any, flat: bool = False) -> bool:
    """Whether its keys are the numbers or the times of rows."""
    if not isinstance(value, dict) or len(value) < 2:
        return False
    return all(
        kind_of(key) in ("number", "date") and not (flat and isinstance(entry, dict | list))
        for key, entry in itertools.islice(value.items(), HEAD)
    )


def _in_order(keys: list[str]) -> list[str]:
    """Keys that were sorted as text, with 10 before 2, are sorted as numbers."""
    is_numbered = keys == sorted(keys) and all(re.fullmatch(r"-?\d+(\.\d+)?", x) for x in keys)
    return sorted(keys, key=float) if is_numbered else keys


def _check_dense(keys: int, records: list[dict]) -> None:
    if keys * len(records) > _SPARSEST * sum(map(len, records)) + 10**6:
        raise DataError("The JSON records share too few keys to make a table.")


def _absent(records: list[dict], key: str) -> Any:
    return {} if isinstance(records[0].get(key), dict) else None


def _holds_a_series(record: dict) -> bool:
    """As in a list of channels, each with a name and its values."""
    return any(isinstance(value, list) and len(value) > _SPARSEST for value in record.values())


def _is_matrix(rows: Any) -> bool:
    if not isinstance(rows, list) or not rows or not all(isinstance(row, list) for row in rows):
        return False
    is_flat = not any(isinstance(cell, dict | list) for row in rows for cell in row)
    return is_flat and len(set(map(len, rows))) == 1


def _cells(values: list) -> Any:
    cells = np.array(values, object)
    if set(map(type, cells.flat)) <= {float, int, bool} and not (abs(cells) >= 2**62).any():
        return np.array(values)
    return Column(
        "",
        np.vectorize(
            lambda cell: "" if cell is None else cell if isinstance(cell, float) else str(cell),
            [object],
        )(cells),
    )
