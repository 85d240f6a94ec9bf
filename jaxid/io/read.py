"""`read`: a record from a file."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

from jaxid._checks import DataError
from jaxid._runtime.console import printable
from jaxid.data.record import Columns, Data, with_notes
from jaxid.io.arguments import record_of
from jaxid.io.formats import from_the_table
from jaxid.io.layout import Header
from jaxid.io.wanted import Rows, Wanted, read_rows
from jaxid.numerics.sampling import Hold


def read(
    path: str | os.PathLike,
    *,
    inputs: Columns | None,
    outputs: Columns,
    time: str | int | None = None,
    dt: float | None = None,
    hold: Hold = "zoh",
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    time_unit: str | None = None,
    reference: Columns | None = None,
    fill: Literal["previous"] | None = None,
    rows: Rows | None = None,
    header: Header = None,
    where: Mapping[str | int, Any] | None = None,
    sigma: Columns | None = None,
    missing: float | Sequence[float] | None = None,
) -> Data:
    """Read a record from a text table (CSV, LabVIEW's .lvm and the like), a workbook, or a .mat,
    JSON, TDMS, Parquet, .npz or .npy file. Any of them may be packed as .gz or .zip.

    The layout is detected, and `data.notes` says how it was understood. `sheet` and the options
    after it settle what a file leaves ambiguous, and an error asks for one where it is needed.

    Args:
        path: The file.
        inputs: One column or several, each a name in any case or a 0-based position. `"ze[1]"`
            is a column of the matrix `ze`, and `"ze"` is all of them. In a table with one
            tag a row, a tag's name. None is for a system without inputs.
        outputs: The same. An empty, "NaN" or "Bad" cell is a missing sample.
        time: The column of times. Numbers keep their unit; dates and epoch times become seconds
            since the first row. By default an evident time column, or the file's `Ts`.
        dt: The sampling interval, instead of `time`.
        hold: What the input does between samples: `"zoh"` stays, `"foh"` ramps.
        reference: The columns of a loop's set points or dithers, as in `Data`.
        fill: `"previous"` lets a missing input or reference keep the last value.
        sheet: A workbook's sheet, by name or position. By default the one with these columns.
        encoding: A text file's encoding, such as `"cp1251"`.
        decimal: The decimal mark, `"."` or `","`.
        dayfirst: Whether 01/02/2024 is the first of February.
        time_unit: The unit of the time column, which is then converted to seconds: `"ns"`,
            `"us"`, `"ms"`, `"s"`, `"min"`, `"h"` or `"d"`.
        rows: The first and the last row of data, as `(12, 480)`; either may be None. They are
            numbered as an editor or a spreadsheet shows them, and in arrays from 0.
        header: The number of the row that names the columns, or False if none does.
        where: The rows of one device, subject or condition, as `{"device": "A"}`. A list takes
            the rows of several, and None takes all as one record.
        sigma: The column of standard deviations for each output, which become `data.sigma`. A
            table with one measurement a row has one for all. By default an evident one.
        missing: The numbers that stand for a missing value, such as -9999. `[]` says that none do.

    Raises:
        DataError: If the content is bad or ambiguous. It names the row and the column.
        OSError: If the file cannot be opened.
    """
    file, doubts = Path(path).expanduser(), (decimal, dayfirst, time_unit)
    rows_of_one = read_rows(rows), header, where
    wanted = Wanted(
        inputs, outputs, reference, time, dt, hold, fill, *doubts, *rows_of_one, sigma, missing
    )
    try:
        record = from_the_table(file, wanted, sheet, encoding, lambda own: record_of(own, wanted))
        data = with_notes(Data(**record.arguments), record.notes, record.sigma)
    except DataError as error:
        raise DataError(printable(f"{file.name}: {error}")) from None
    record.warn(f"{file.name}: ")
    return data
