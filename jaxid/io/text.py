"""A text file as a table: its encoding, its separator and its first rows."""

import codecs
import contextlib
import functools
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from jaxid._checks import DataError
from jaxid.io.cells import kind_of
from jaxid.io.grid import HEAD, Grid, Layout
from jaxid.io.table import Table, folded
from jaxid.io.text_body import Body
from jaxid.io.text_rows import COMMENT, Lines, rows_of, split

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "gbk", "cp932", "cp949", "big5", "cp850", "mac_roman")
_SEPARATORS = ("\t", ";", "|", ",", " ")


def read_text(path: Path, wanted: Sequence[str], encoding: str | None) -> Table:
    with path.open("rb") as file:
        start = file.read(1 << 16)
    opened = functools.partial(_opened, path, encoding or _encoding(start, wanted))
    with opened() as lines:
        head = list(itertools.islice(lines, HEAD))
    if any(re.search(r"[\x01-\x06]", line) for line in head[:5]):
        raise DataError("This is not a text file. Save it as CSV, .xlsx, .mat or .npz.")
    separator, width = _separator(head)
    with opened() as lines:
        rows = rows_of(lines, separator, width)
        first, head_lines = list(itertools.islice(rows, HEAD)), lines.number
        more = list(itertools.islice(rows, HEAD))
    whole = len(more) < HEAD
    grid = Grid.of(first + more * whole, separator == " ")
    layout = Layout.of(grid, wanted, whole)
    table = layout.table(grid, whole)
    guessed = encoding is None and re.search(
        "[\udc80-\udcff]", start.decode(errors="surrogateescape")
    )
    hint = " If the names look garbled, pass the file's encoding." if guessed else ""
    body = Body(opened, head_lines, separator, width, layout, table.columns)
    return replace(table, hint=hint, rest=None if whole else body)


@contextlib.contextmanager
def _opened(path: Path, encoding: str) -> Iterator[Lines]:
    try:
        codecs.lookup(encoding)
    except LookupError as error:
        raise DataError(f"Cannot decode the file: {error}. Pass its encoding.") from None
    try:
        with path.open(encoding=encoding, errors="surrogateescape") as file:
            yield Lines(file)
    except UnicodeError as error:
        raise DataError(f"Cannot decode the file: {error}. Pass its encoding.") from None


def _encoding(start: bytes, wanted: Sequence[str]) -> str:
    """What the file declares, or else the first encoding that spells the wanted names.

    Numbers are the same in every code page, so a wrong one can only garble names.
    """
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    if start.count(0) > 0.4 * len(start):
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    foreign = [folded(name) for name in wanted if not name.isascii()]
    for encoding in ("utf-8", *_CODE_PAGES):
        text = folded(start.decode(encoding, "replace"))
        if all(name in text for name in foreign):
            return encoding
    return "utf-8"


def _separator(head: list[str]) -> tuple[str, int]:
    """The separator that leaves the fewest stray digits and uneven rows, and the usual width."""
    declared = re.fullmatch(r'"?sep=(.)"?\s*', head[0]) if head else None
    lines = [line for line in head if re.search(r"\d", line) and not COMMENT.match(line)]
    lines = lines[len(lines) // 2 :][-100:]
    if not lines:
        raise DataError("There are no rows of numbers. Check that the export is complete.")

    def trial(separator: str) -> tuple[tuple[bool, int], str, int]:
        rows = [split(line, separator) for line in lines]
        width, even = Counter(map(len, rows)).most_common(1)[0]
        cells = [cell for row in rows for cell in row if re.search(r"\d", cell)]
        broken = [cell for cell in cells if kind_of(cell) == "text"]
        lost = sum(map(str.isdigit, "".join(broken)))
        return (width < 2 or broken == cells, lost + len(rows) - even), separator, width

    return min(map(trial, [declared[1]] if declared else _SEPARATORS), key=lambda t: t[0])[1:]
