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
from jaxid.io.source import File, decoded, gunzipped, on_disk, unzipped
from jaxid.io.table import NoSuchColumn, Table
from jaxid.io.tdms import read_tdms
from jaxid.io.text import read_text
from jaxid.io.wanted import Wanted
from jaxid.io.workbook import read_workbook

T = TypeVar("T")
_SETTINGS = 10  # rows: a table without a header that has no more may be a block of settings
_WORKBOOK, _NUMPY = r"^xl/|^content\.xml$", r"\.npy$"  # members of an archive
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
    path: Path,
    wanted: Wanted,
    sheet: str | int | None,
    encoding: str | None,
    use: Callable[[Table], T],
) -> T:
    """`use` raises `NoSuchColumn` for a table that is not the one."""
    file, matches, others = on_disk(path), [], []
    tables = _tables(file, path.name, wanted, sheet, encoding)
    with _named_damage(), contextlib.closing(tables):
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
    except BaseException as error:
        # calamine's errors have a base of their own, and a panic in it is no `Exception`.
        is_calamines = type(error).__module__ in ("python_calamine", "pyo3_runtime")
        if not (isinstance(error, _DAMAGE) or is_calamines):
            raise
        reason = str(error)[:200] or type(error).__name__
        raise DataError(f"The file is damaged or unsupported ({reason}). Save it again.") from error


def _tables(
    file: File, name: str, wanted: Wanted, sheet: str | int | None, encoding: str | None
) -> Generator[Table, None, None]:
    """The first bytes tell the format, since a suffix often lies."""
    if file.start().startswith(b"\x1f\x8b"):
        file = gunzipped(file, name)
    elif file.members() and not _holds(file, f"{_WORKBOOK}|{_NUMPY}"):
        file = unzipped(file)
    if not (start := file.start()):
        raise DataError("The file is empty. Export it again.")
    if start.startswith(b"\xd0\xcf\x11\xe0") or _holds(file, _WORKBOOK):
        yield from read_workbook(file, wanted, sheet)
        return
    if sheet is not None:
        raise DataError("sheet is given, but this is not a workbook. Leave it out.")
    if (table := _binary(file, start, wanted)) is None:
        check_size(file.size, "The file")
        table = _structured(file := decoded(file, wanted.names, encoding), start, wanted)
    if table is None:
        yield from read_text(file, wanted, is_guessed=encoding is None and not start.isascii())
    elif wanted.header is not None:
        raise DataError(f"header is for a text table or a workbook, not for {table.origin}.")
    else:
        yield table.within(wanted.rows)


def _holds(file: File, pattern: str) -> bool:
    return any(re.search(pattern, member.filename) for member in file.members())


def _binary(file: File, start: bytes, wanted: Wanted) -> Table | None:
    if start.startswith(b"\x93NUMPY") or _holds(file, _NUMPY):
        return read_numpy(file, wanted.keys)
    if start.startswith(b"PAR1\x15"):
        return read_parquet(file, wanted)
    if start.startswith(b"TDSm"):
        return read_tdms(file)
    # Version 4 has no signature, and `save -ascii` writes plain text.
    is_old = file.suffix == ".mat" and b"\0\0\0" in start[:20]
    return read_matlab(file, wanted.keys) if is_old or re.match(b"MATLAB [57]", start) else None


def _structured(file: File, start: bytes, wanted: Wanted) -> Table | None:
    """Text that is not a table."""
    text = start.decode(file.encoding, "replace").lstrip("\ufeff")
    if json_file.begins(text):
        return json_file.read_json(file)
    if octave.begins(text):
        return octave.read_octave(file, wanted.keys)
    return touchstone.read_touchstone(file) if touchstone.begins(text, file.suffix) else None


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
