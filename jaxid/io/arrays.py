"""Named arrays as a table: each vector is a column, and each matrix several."""

import io
import re
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxid._checks import DataError
from jaxid.io.cells import Column
from jaxid.io.clocks import may_be_time
from jaxid.io.labels import folded, label_of, split_unit
from jaxid.io.limits import MAX_DEPTH, check_depth, check_size
from jaxid.io.preamble import Units, agreed, unit_for
from jaxid.io.source import File
from jaxid.io.table import Table
from jaxid.io.units import unit_of

_NAME_FIELDS, _DATA_FIELDS = ("Name", "label", "name"), ("Data", "values", "data")  # as in dSPACE
_STEP = re.compile(r"ts|dt|tinterval|sampl(e|ing)_?(interval|period|time)", re.IGNORECASE)
_RATE = re.compile(r"fs|sampl(e|ing)_?(rate|frequency)", re.IGNORECASE)
_SMALL = 10**7  # bytes: so much is read unasked, since a clock or a label may be in any variable
_LONGEST_HEADER = 2**16  # bytes of a NumPy array's header, which is more than NumPy accepts


def needed(sizes: Mapping[str, int], keys: Sequence[Any]) -> list[str]:
    """The variables to read, in their order. A position, or a name that a struct gives to one of
    its fields, can be found only among all of them."""
    roots = {folded(re.split(r"[.\[]", str(key))[0]) for key in keys}
    chosen = set(sizes)
    if keys and roots <= set(map(folded, sizes)):
        chosen = {x for x in sizes if folded(x) in roots or may_be_time(x) or label_of(x).named}
        by_size = sorted(set(sizes) - chosen, key=sizes.__getitem__)
        chosen.update(by_size[: (np.cumsum([sizes[x] for x in by_size]) <= _SMALL).sum()])
    check_size(sum(sizes[name] for name in chosen), f"Reading {sorted(chosen)[:20]}")
    return [name for name in sizes if name in chosen]


def read_numpy(source: File, keys: Sequence[Any]) -> Table:
    if not source.members():
        return table_of({"": _one_array(source)}, "a NumPy array")
    variables, pickled = {}, []
    with source.open() as stream, zipfile.ZipFile(stream) as archive:
        members = {m.filename.removesuffix(".npy"): m for m in archive.infolist()}
        members = {name: m for name, m in members.items() if m.filename.endswith(".npy")}
        for name in needed({name: m.file_size for name, m in members.items()}, keys):
            with archive.open(members[name]) as file:
                if _is_pickled(file, members[name].file_size):
                    pickled.append(name)
                    continue
                variables[name] = np.lib.format.read_array(file, allow_pickle=False)
    hint = f" {pickled} need pickle, which is never loaded." if pickled else ""
    return table_of(variables, "NumPy arrays", [x for x in members if x not in pickled], hint)


def _one_array(source: File) -> np.ndarray:
    check_size(source.size, "The file")
    with source.open() as file:
        if _is_pickled(file, source.size):
            raise DataError("The array needs pickle, which is never loaded. Save plain numbers.")
        return np.lib.format.read_array(file, allow_pickle=False)


def _is_pickled(file: Any, size: int) -> bool:
    """A damaged header must not make NumPy reserve more than the file can hold."""
    header = io.BytesIO(file.read(_LONGEST_HEADER))
    is_first = np.lib.format.read_magic(header) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(header)
    if not dtype.hasobject and np.prod(shape, dtype=float) * max(dtype.itemsize, 1) > size:
        raise ValueError("an array is shorter than its header says")
    file.seek(0)
    return bool(dtype.hasobject)


def table_of(
    variables: Mapping[str, Any],
    origin: str,
    names: Sequence[str] = (),
    hint: str = "",
    by_field: bool = False,
) -> Table:
    """`names` are all that the file has. With `by_field`, a field goes by its own name too."""
    columns, steps = [], dict[bool, list[tuple[str, float]]]()
    units = tuple(x for x in _units("", variables) if x[0] != "x" or "x" not in variables)
    # What lies in arrays of structs or cells comes last, and its scalars count least.
    for path, label, array in sorted(_arrays("", variables), key=lambda found: "[" in found[0]):
        if array.size == 1 and array.dtype.kind in "iuf":
            if step := _step(path.rpartition(".")[2], float(array.item()), units):
                steps.setdefault("[" in path, []).append((f"{path} = {array.item():g}", step))
        elif array.ndim == 1:
            label = label or path.rpartition(".")[2] * (by_field and "." in path)
            columns.append(Column(label or path or "column 0", array, path=path * bool(label)))
        elif array.ndim == 2:
            signals = array.T if len(array) >= array.shape[1] else array  # time is the longer axis
            for k, signal in enumerate(signals):
                columns.append(Column(f"{path}[{k}]" if path else f"column {k}", signal))
    if unread := [name for name in names if name not in variables]:
        hint += f" The variables {unread[:50]} were not asked for, and not read."
    if not columns:
        raise DataError(f"There are no vectors or matrices of numbers. Save plain arrays.{hint}")
    return Table(
        columns, agreed(steps[min(steps)] if steps else []), hint=hint, origin=origin, units=units
    )


def _units(path: str, value: Any) -> Iterator[tuple[str, str]]:
    """The subjects and the texts of fields such as `dt_unit` and `units.z`."""
    if isinstance(value, Mapping) and path.count(".") < MAX_DEPTH:
        for field, entry in value.items():
            yield from _units(f"{path}.{field}", entry)
    elif isinstance(value, str) and "unit" in path.lower():
        yield re.sub("(?i)_?units?_?", "", path).strip(".").rpartition(".")[2], value


def _step(name: str, value: float, units: Units) -> float | None:
    """The sampling interval that a scalar of this name states."""
    name, unit, _ = split_unit(name, "time", "rate")
    text = "" if unit else unit_for("rate" if _RATE.fullmatch(name) else "step", units)
    if text and not (unit := unit_of(text, "time", "rate")):
        return None
    is_rate = unit.kind == "rate" if unit else _RATE.fullmatch(name)
    if not (_STEP.fullmatch(name) or _RATE.fullmatch(name)) or not value > 0:
        return None
    value *= unit.factor if unit else 1
    return 1 / value if is_rate else value


def _arrays(path: str, value: Any, label: str = "") -> Iterator[tuple[str, str, np.ndarray]]:
    """Every array with its path, as in `run.Y[0].Data`, and the name that its struct gives it."""
    check_depth(path.count(".") + path.count("["))
    is_array = isinstance(value, np.ndarray)
    if isinstance(value, Column):  # cells that may be numbers, text or missing
        yield path, label, value.cells
    if hasattr(value, "_fieldnames"):  # a struct in a matrix of them, which SciPy leaves as it is
        value = {field: getattr(value, field) for field in value._fieldnames}
    if isinstance(value, Mapping):
        names = [value[key] for key in _NAME_FIELDS if isinstance(value.get(key), str)]
        for field, entry in value.items():
            named = names and "[" in path and field in _DATA_FIELDS
            yield from _arrays(f"{path}.{field}".lstrip("."), entry, names[0] if named else "")
    elif is_array and value.dtype.names:
        yield from _arrays(path, {field: value[field] for field in value.dtype.names})
    elif isinstance(value, list) or (is_array and value.dtype == object):
        for k, entry in enumerate(value.ravel("F") if is_array else value):
            if not np.isscalar(entry):
                yield from _arrays(f"{path}[{k}]", entry)
    elif isinstance(value, np.ndarray | np.number | int | float):
        array = np.squeeze(value)
        if array.size and array.dtype.kind in "biufcMmU":
            yield path, label, array
