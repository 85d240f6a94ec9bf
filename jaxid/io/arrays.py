"""MATLAB and NumPy files as a table: each vector is a column, and each matrix several."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxid._checks import DataError
from jaxid.io.cells import Column
from jaxid.io.matlab import variables_of
from jaxid.io.table import Table

_NAME_FIELDS, _DATA_FIELDS = ("Name", "label"), ("Data", "values")  # of dSPACE and Simulink


def read_matlab(path: Path) -> Table:
    return _table(variables_of(path))


def read_numpy(path: Path) -> Table:
    with path.open("rb") as file:
        content = np.load(file, allow_pickle=False)
        if isinstance(content, np.ndarray):
            return _table({"": content})
        variables, pickled = {}, []
        for name in content:
            try:
                variables[name] = content[name]
            except ValueError as error:
                if "pickle" not in str(error):
                    raise
                pickled.append(name)
    return _table(variables, f" {pickled} need pickle, which is never loaded." if pickled else "")


def _table(variables: Mapping[str, Any], hint: str = "") -> Table:
    columns, steps = [], dict[bool, set[float]]()
    # What lies in arrays of structs or cells comes last, and its scalars count least.
    for path, label, array in sorted(_arrays("", variables), key=lambda found: "[" in found[0]):
        if array.size == 1 and array.dtype.kind in "iuf":
            stem, value = path.rpartition(".")[2].lower(), float(array.item())
            if stem in ("ts", "dt", "fs") and value > 0:
                steps.setdefault("[" in path, set()).add(1 / value if stem == "fs" else value)
        elif array.ndim == 1:
            columns.append(Column(label or path or "column 0", array, path=path * bool(label)))
        elif array.ndim == 2:
            signals = array.T if len(array) >= array.shape[1] else array  # time is the longer axis
            for k, signal in enumerate(signals):
                columns.append(Column(f"{path}[{k}]" if path else f"column {k}", signal))
    if not columns:
        raise DataError(f"There are no vectors or matrices of numbers. Save plain arrays.{hint}")
    stated = steps[min(steps)] if steps else set()
    agreed = stated and np.isclose(min(stated), max(stated), atol=0)
    return Table(columns, dt=min(stated) if agreed else None, hint=hint)


def _arrays(path: str, value: Any, label: str = "") -> Iterator[tuple[str, str, np.ndarray]]:
    """Every array with its path, as in `run.Y[0].Data`, and the name that its struct gives it."""
    is_array = isinstance(value, np.ndarray)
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
