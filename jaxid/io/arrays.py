"""MATLAB and NumPy files as a table: each vector is a column, and each matrix several."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxid._checks import DataError
from jaxid.io.cells import Column
from jaxid.io.table import Table


def read_matlab(path: Path) -> Table:
    from scipy.io import loadmat

    try:
        with path.open("rb") as file:
            variables = loadmat(file, simplify_cells=True)
    except NotImplementedError:
        raise DataError("This is a version 7.3 file. In MATLAB, save it with '-v7'.") from None
    return _table({name: value for name, value in variables.items() if not name.startswith("__")})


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
    columns, steps = [], set()
    for name, array in _arrays("", variables):
        if array.size == 1 and array.dtype.kind in "iuf":
            stem, value = name.rpartition(".")[2].lower(), float(array.item())
            if stem in ("ts", "dt", "fs") and value > 0:
                steps.add(1 / value if stem == "fs" else value)
        elif array.ndim == 1:
            columns.append(Column(name or "column 0", array))
        elif array.ndim == 2:
            signals = array.T if len(array) >= array.shape[1] else array  # time is the longer axis
            for k, signal in enumerate(signals):
                columns.append(Column(f"{name}[{k}]" if name else f"column {k}", signal))
    if not columns:
        raise DataError(f"There are no vectors or matrices of numbers. Save plain arrays.{hint}")
    agreed = steps and np.isclose(min(steps), max(steps), atol=0)
    return Table(columns, dt=min(steps) if agreed else None, hint=hint)


def _arrays(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    """Every array, with a struct's fields named as in `data.u`."""
    if isinstance(value, Mapping) or (isinstance(value, np.ndarray) and value.dtype.names):
        for field in value if isinstance(value, Mapping) else value.dtype.names or ():
            yield from _arrays(f"{name}.{field}".lstrip("."), value[field])
    elif isinstance(value, np.ndarray | np.number | int | float):
        array = np.squeeze(value)
        if array.size and array.dtype.kind in "biufcMmU":
            yield name, array
