"""`read`: a record from a file."""

import os
import zipfile
import zlib
from pathlib import Path
from typing import Literal
from xml.etree.ElementTree import ParseError

from jaxid._checks import DataError
from jaxid.data.record import Columns, Data
from jaxid.io.arguments import Wanted, arguments
from jaxid.io.arrays import read_matlab, read_numpy
from jaxid.io.frames import read_parquet
from jaxid.io.limits import check_size
from jaxid.io.table import Table
from jaxid.io.text import read_text
from jaxid.io.workbook import read_workbook
from jaxid.numerics.sampling import Hold


def read(
    path: str | os.PathLike,
    *,
    inputs: Columns,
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
) -> Data:
    """Read a record from a text table (CSV and the like), .xlsx, .mat, Parquet, .npz or .npy file.

    The layout is detected. `sheet` and the four options after it settle what a file leaves
    ambiguous, and an error asks for one where it is needed.

    Args:
        path: The file, of at most 2 GB.
        inputs: One column or several, each a name in any case or a 0-based position. `"ze[1]"`
            is a column of the matrix `ze`, and `"ze"` is all of them. In a table with one
            tag a row, a tag's name.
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

    Raises:
        DataError: If the content is bad or ambiguous. It names the row and the column.
        OSError: If the file cannot be opened.
    """
    file = Path(path).expanduser()
    wanted = Wanted(inputs, outputs, reference, time, dt, hold, fill, decimal, dayfirst, time_unit)
    try:
        return Data(**arguments(table_of(file, wanted, sheet, encoding), wanted))
    except DataError as error:
        raise DataError(f"{file.name}: {error}") from None


def table_of(file: Path, wanted: Wanted, sheet: str | int | None, encoding: str | None) -> Table:
    """The first bytes tell the format, since a suffix often lies."""
    check_size(file.stat().st_size)
    with file.open("rb") as stream:
        start = stream.read(16)
    if not start:
        raise DataError("The file is empty. Export it again.")
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError("This is an .xls or a protected workbook. Save it as plain .xlsx or CSV.")
    damage = zipfile.BadZipFile, zlib.error, ParseError, EOFError, OSError
    try:
        members = _members(file) if start.startswith(b"PK\x03\x04") else []
        if any(name.startswith("xl/") for name in members):
            return read_workbook(file, wanted, sheet)
        if sheet is not None:
            raise DataError("sheet is given, but this is not a workbook. Leave it out.")
        if start.startswith(b"\x93NUMPY") or any(name.endswith(".npy") for name in members):
            return read_numpy(file)
        if start.startswith(b"PAR1\x15"):
            return read_parquet(file, wanted)
        if start.startswith((b"MATLAB 5.0", b"MATLAB 7.3")) or file.suffix.lower() == ".mat":
            return read_matlab(file)
    except DataError:
        raise
    except (*damage, ValueError, LookupError, TypeError, RuntimeError) as error:
        raise DataError(f"The file is damaged or unsupported ({error}). Save it again.") from error
    return read_text(file, [key for key in wanted.keys if isinstance(key, str)], encoding)


def _members(file: Path) -> list[str]:
    with zipfile.ZipFile(file) as archive:
        check_size(sum(member.file_size for member in archive.infolist()))
        return archive.namelist()
