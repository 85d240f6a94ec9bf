"""From a file of any format to the one table in it that the caller means."""

import contextlib
import re
import struct
import zipfile
import zlib
from collections.abc import Callable, Generator, Iterator
from pathlib import Path
from tokenize import TokenError
from typing import NamedTuple, TypeVar

import numpy as np

from jaxid._checks import DataError
from jaxid.io import json_file, octave, touchstone
from jaxid.io.arrays import read_numpy
from jaxid.io.frames import read_parquet
from jaxid.io.limits import check_size
from jaxid.io.matlab import read_matlab
from jaxid.io.table import NoSuchColumn, Table
from jaxid.io.tdms import read_tdms
from jaxid.io.text import encoding_of, read_text
from jaxid.io.wanted import Wanted
from jaxid.io.workbook import read_workbook

T = TypeVar("T")
_BEGINNING = 1 << 16  # bytes that tell the format
_SETTINGS = 10  # rows: a table without a header that has no more may be a block of settings
_LISTED = 4  # tables, in a message
# What the formats' libraries raise on a damaged file. XML that does not parse is a SyntaxError.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, struct.error, TokenError, SyntaxError, EOFError, OSError),
    *(ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RuntimeError),
    *(AssertionError, MemoryError),
)


class _Match(NamedTuple):
    table: Table
    result: object  # or the DataError that came in its place


def from_the_table(
    file: Path,
    wanted: Wanted,
    sheet: str | int | None,
    encoding: str | None,
    use: Callable[[Table], T],
) -> T:
    """`use` raises `NoSuchColumn` for a table that is not the one."""
    with file.open("rb") as stream:
        start = stream.read(_BEGINNING)
    matches, others = [], []
    with (
        _named_damage(),
        contextlib.closing(_tables(file, start, wanted, sheet, encoding)) as tables,
    ):
        for table in tables:
            try:
                matches.append(_Match(table, use(table)))
            except NoSuchColumn as error:
                others.append(_in_its_sheet(table, error))
            except DataError as error:
                if table.extent and not table.extent.is_whole:
                    raise
                matches.append(_Match(table, error))
            if sum(not _may_be_settings(match.table) for match in matches) > _LISTED:
                break
    matches = [match for match in matches if not _may_be_settings(match.table)] or matches
    if not matches:
        raise DataError(" ".join(others[:_LISTED]))
    if len(matches) > 1:
        raise DataError(_which([match.table for match in matches]))
    if isinstance(result := matches[0].result, DataError):
        raise result
    return result  # type: ignore[return-value]


@contextlib.contextmanager
def _named_damage() -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):  # What overflows is refused later, as not finite.
            yield
    except DataError:
        raise
    except _DAMAGE as error:
        reason = str(error)[:200] or type(error).__name__
        raise DataError(f"The file is damaged or unsupported ({reason}). Save it again.") from error


def _tables(
    file: Path, start: bytes, wanted: Wanted, sheet: str | int | None, encoding: str | None
) -> Generator[Table, None, None]:
    """The first bytes tell the format, since a suffix often lies."""
    if not start:
        raise DataError("The file is empty. Export it again.")
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError("This is an .xls or a protected workbook. Save it as plain .xlsx or CSV.")
    members = _members(file) if start.startswith(b"PK\x03\x04") else []
    if any(name.startswith("xl/") for name in members):
        yield from read_workbook(file, wanted, sheet)
        return
    if sheet is not None:
        raise DataError("sheet is given, but this is not a workbook. Leave it out.")
    if table := _binary(file, start, members, wanted) or _structured(file, start, wanted, encoding):
        if wanted.header is not None:
            raise DataError(f"header is for a text table or a workbook, not for {table.origin}.")
        yield table.within(wanted.rows)
    else:
        yield from read_text(file, wanted, encoding)


def _binary(file: Path, start: bytes, members: list[str], wanted: Wanted) -> Table | None:
    if start.startswith(b"\x93NUMPY") or any(name.endswith(".npy") for name in members):
        return read_numpy(file, wanted.keys)
    if start.startswith(b"PAR1\x15"):
        return read_parquet(file, wanted)
    if start.startswith(b"TDSm"):
        return read_tdms(file)
    # Version 4 has no signature, and `save -ascii` writes plain text.
    is_old = file.suffix.lower() == ".mat" and b"\0\0\0" in start[:20]
    return read_matlab(file, wanted.keys) if is_old or re.match(b"MATLAB [57]", start) else None


def _structured(file: Path, start: bytes, wanted: Wanted, encoding: str | None) -> Table | None:
    """Text that is not a table."""
    check_size(file.stat().st_size, "The file")
    encoding = encoding_of(file, wanted.names, encoding)[0]
    try:
        text = start.decode(encoding, "replace")
    except (LookupError, UnicodeError) as error:
        raise DataError(f"Cannot decode the file: {error}. Pass its encoding.") from None
    text = text.lstrip("\ufeff")
    if json_file.begins(text):
        return json_file.read_json(file, encoding)
    if octave.begins(text):
        return octave.read_octave(file, encoding, wanted.keys)
    if touchstone.begins(text, file.suffix):
        return touchstone.read_touchstone(file, encoding)
    return None


def _members(file: Path) -> list[str]:
    with zipfile.ZipFile(file) as archive:
        return archive.namelist()


def _may_be_settings(table: Table) -> bool:
    is_bare = table.extent is not None and table.extent.layout.header is None
    return is_bare and len(table.columns[0].cells) <= _SETTINGS


def _in_its_sheet(table: Table, error: DataError) -> str:
    return str(error) if table.sheet is None else f"Sheet {table.sheet!r}: {error}"


def _which(tables: list[Table]) -> str:
    if len(sheets := list(dict.fromkeys(table.sheet for table in tables))) > 1:
        return f"The sheets {sheets} all have these columns. Pass one as sheet."
    text = "Several tables have these columns. Pass the rows of one."
    for extent in (table.extent for table in tables[:_LISTED] if table.extent):
        header = extent.layout.header
        text += f" One has rows=({extent.layout.first}, {extent.last})."
        text += header.shown() if header else ""
    return text
