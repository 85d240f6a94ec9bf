"""A pandas DataFrame, or a Parquet file, as a table."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxid._checks import DataError
from jaxid.io.arguments import record_of
from jaxid.io.cells import Column, place_of, with_numbers
from jaxid.io.grid import HEAD
from jaxid.io.limits import check_size, optional
from jaxid.io.source import File
from jaxid.io.table import Table
from jaxid.io.wanted import Wanted

_TEXT_CELL = 64  # bytes of a short string in Python, with its pointer


def frame_arguments(frame: Any, *choice: Any) -> dict[str, Any]:
    """The keyword arguments of `Data`, for the first fields of `Wanted`."""
    wanted = Wanted(*choice)
    record = record_of(_table(frame, wanted), wanted)
    record.warn()
    return record.arguments


def read_parquet(source: File, wanted: Wanted) -> Table:
    """Its first rows show the columns, and only the chosen ones are then read."""
    parquet = optional("pyarrow.parquet", "A Parquet file", "parquet")
    with source.open() as stream:
        file = parquet.ParquetFile(stream, buffer_size=1 << 16, pre_buffer=False)
        schema, count = file.schema_arrow, file.metadata.num_rows
        if (head := next(file.iter_batches(HEAD), None)) is None:
            raise DataError("The table has no rows of data.")
        table = _table(head.to_pandas(), wanted)
    indices = (schema.pandas_metadata or {}).get("index_columns", [])
    fields = [name for name in schema.names if name not in indices]
    if len(indices) == 1 and isinstance(indices[0], str):
        fields += indices
    else:
        table = replace(table, index=None)

    def rest(numbers: list[Column], texts: list[Column], *mark: Any) -> list[Column]:
        chosen = numbers + texts
        check_size(count * sum(_TEXT_CELL if c.cells.dtype == object else 8 for c in chosen))
        with source.open() as stream, parquet.ParquetFile(stream) as file:
            series = (file.read([fields[place_of(c, table.named)]])[0].to_pandas() for c in chosen)
            whole = [replace(c, cells=_cells(x)) for c, x in zip(chosen, series, strict=True)]
        return with_numbers(whole, len(numbers), *mark)

    return replace(table, rest=rest, origin="Parquet")


def _table(frame: Any, wanted: Wanted) -> Table:
    """Messages count its rows from 0."""
    import pandas as pd

    if not isinstance(frame, pd.DataFrame):
        raise DataError(f"frame must be a pandas DataFrame, not {type(frame).__name__}.")
    if frame.empty:
        raise DataError(f"The DataFrame is empty: its shape is {frame.shape}.")
    labels = list(frame.columns)
    for key in wanted.keys:
        if isinstance(key, int | np.integer) and key in labels and labels.index(key) != key:
            raise DataError(
                f"{key} is one column's label and may be another's position. For the label, "
                f"pass '{key}'."
            )
    columns = [Column(_name(label), _cells(series)) for label, series in frame.items()]
    index = Column(_name(frame.index.name or "(index)"), _cells(frame.index.to_series()))
    return Table(columns, index=index)


def _name(label: Any) -> str:
    return " ".join(map(str, label)).strip() if isinstance(label, tuple) else str(label)


def _cells(series: Any) -> np.ndarray:
    import pandas as pd

    if isinstance(series.dtype, pd.PeriodDtype):
        return series.dt.to_timestamp().to_numpy()
    if isinstance(series.dtype, pd.DatetimeTZDtype):
        return series.dt.tz_convert(None).to_numpy()
    return series.to_numpy()
