"""A pandas DataFrame, or a Parquet file, as a table."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxid._checks import DataError
from jaxid.io.arguments import Wanted, arguments
from jaxid.io.cells import Column
from jaxid.io.limits import check_size, optional
from jaxid.io.table import Table


def frame_arguments(frame: Any, *choice: Any) -> dict[str, Any]:
    """The keyword arguments of `Data`, for the first fields of `Wanted`."""
    wanted = Wanted(*choice)
    return arguments(_table(frame, wanted), wanted)


def read_parquet(path: Path, wanted: Wanted) -> Table:
    parquet = optional("pyarrow.parquet", "A Parquet file")
    with path.open("rb") as stream:
        file = parquet.ParquetFile(stream)
        check_size(8 * file.metadata.num_rows * file.metadata.num_columns)
        return _table(file.read().to_pandas(), wanted)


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
