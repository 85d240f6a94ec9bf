"""A pandas DataFrame, or a Parquet file, as a table."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxid._checks import DataError
from jaxid.io.arguments import Record, record_of
from jaxid.io.cells import Column, with_numbers
from jaxid.io.grid import HEAD
from jaxid.io.limits import check_size, optional
from jaxid.io.source import File
from jaxid.io.table import Table
from jaxid.io.wanted import Wanted

_TEXT_CELL = 64  # bytes of a short string in Python, with its pointer


def frame_record(frame: Any, *choice: Any, **options: Any) -> Record:
    """The arguments are those of `Wanted`."""
    wanted = Wanted(*choice, **options)
    record = record_of(_table(frame, wanted), wanted)
    record.warn()
    return record


def read_parquet(source: File, wanted: Wanted) -> Table:
    """Its first rows show the columns, and only the chosen ones are then read."""
    parquet = optional("pyarrow.parquet", "A Parquet file", "parquet")
    with source.open() as stream:
        file = parquet.ParquetFile(stream, buffer_size=1 << 16, pre_buffer=False)
        schema, count = file.schema_arrow, file.metadata.num_rows
        if (head := next(file.iter_batches(HEAD), None)) is None:
            raise DataError("The table has no rows of data.")
    indices = (schema.pandas_metadata or {}).get("index_columns", [])
    fields = sorted(schema.names, key=lambda name: name in indices)
    # A RangeIndex is stored as its bounds alone.
    span = indices[0] if indices and isinstance(indices[0], dict) else {"start": 0, "step": 1}
    frame = head.to_pandas()
    if len(fields) == frame.shape[1]:
        frame.index = span["start"] + span["step"] * np.arange(len(frame))
        frame.index.name = span.get("name")
    table = _table(frame, wanted)

    def cells(file: Any, place: int) -> np.ndarray:
        if place == len(fields):
            return span["start"] + span["step"] * np.arange(count)
        return _cells(file.read([fields[place]])[0].to_pandas())

    def rest(numbers: list[Column], texts: list[Column], *mark: Any) -> list[Column]:
        chosen = numbers + texts
        check_size(count * sum(_TEXT_CELL if c.cells.dtype == object else 8 for c in chosen))
        with source.open() as stream, parquet.ParquetFile(stream) as file:
            whole = [replace(c, cells=cells(file, table.named.index(c))) for c in chosen]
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
    if frame.index.nlevels > 1:
        levels = frame.index.to_frame(allow_duplicates=True).items()
        return Table(columns + [Column(_name(label), _cells(level)) for label, level in levels])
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
