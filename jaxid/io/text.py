"""A text file as a grid: its encoding, separator and comments."""

import codecs
import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from jaxid._checks import DataError
from jaxid.io.cells import kind_of
from jaxid.io.grid import HEAD, Grid, table_of
from jaxid.io.table import Table, folded

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "gbk", "cp932", "cp949", "big5", "cp850", "mac_roman")
# Bytes that do not decode arrive as surrogates, and are taken as Western European.
_STRAY_BYTES = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
_STRAY_BYTES |= {0: "", 0x1A: "", 0xFEFF: ""}
_SEPARATORS = ("\t", ";", "|", ",", " ")
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])#*|%+|//|```)[ ]*")
_SPACED_CELL = re.compile(
    r'"([^"]*)"'
    r"|(\d{1,4}[-/.]\d\d?[-/.]\d{1,4} \d\d?:\S+(?: [AP]M)?"  # a date with its time
    r"|[^\W\d]\S* (?:\(\S*\)|\[\S*\])"  # a name with its unit
    r"|[^ \t\r\n]+)"
)
_CHUNK = 50_000


def read_text(path: Path, wanted: Sequence[str], encoding: str | None) -> Table:
    with path.open("rb") as file:
        start = file.read(1 << 16)
    try:
        with path.open(
            encoding=encoding or _encoding(start, wanted), errors="surrogateescape"
        ) as f:
            lines = (line.translate(_STRAY_BYTES) for line in f)
            head = list(itertools.islice(lines, HEAD))
            if any(re.search(r"[\x01-\x06]", line) for line in head[:5]):
                raise DataError("This is not a text file. Save it as CSV, .xlsx, .mat or .npz.")
            separator, width = _separator(head)
            grid = _grid(_rows(itertools.chain(head, lines), separator, width), separator == " ")
    except (LookupError, UnicodeError) as error:
        raise DataError(f"Cannot decode the file: {error}. Pass its encoding.") from None
    guessed = encoding is None and re.search(
        "[\udc80-\udcff]", start.decode(errors="surrogateescape")
    )
    hint = " If the names look garbled, pass the file's encoding." if guessed else ""
    return table_of(grid, wanted, hint)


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
    lines = [line for line in head if re.search(r"\d", line) and not _COMMENT.match(line)]
    lines = lines[len(lines) // 2 :][-100:]
    if not lines:
        raise DataError("There are no rows of numbers. Check that the export is complete.")

    def trial(separator: str) -> tuple[tuple[bool, int], str, int]:
        rows = [_split(line, separator) for line in lines]
        width, even = Counter(map(len, rows)).most_common(1)[0]
        cells = [cell for row in rows for cell in row if re.search(r"\d", cell)]
        broken = [cell for cell in cells if kind_of(cell) == "text"]
        lost = sum(map(str.isdigit, "".join(broken)))
        return (width < 2 or broken == cells, lost + len(rows) - even), separator, width

    return min(map(trial, [declared[1]] if declared else _SEPARATORS), key=lambda t: t[0])[1:]


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        return [quoted or bare for quoted, bare in _SPACED_CELL.findall(line)]
    return next(csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True), [])


def _rows(
    lines: Iterable[str], separator: str, width: int
) -> Iterator[tuple[int, bool, list[str]]]:
    """Each row's line number, whether it is a comment, and its cells."""
    numbered = enumerate(lines, 1)
    for number, line in numbered:
        if comment := _COMMENT.match(line):
            line = line[comment.end() :]  # it may be the header, as NumPy writes it
        if separator == " ":
            cells = _split(line, separator)
            if len(cells) != width and len(wide := re.split(r"\s{2,}|\t", line.strip())) == width:
                cells = wide  # aligned names with spaces in them
        elif '"' not in line:
            cells = line.split(separator)
        elif comment:
            cells = _split(line, separator)
        else:  # a quoted cell may run on into the next lines
            rest = itertools.chain([line], (more for _, more in numbered), ["\0"])
            try:
                cells = next(csv.reader(rest, delimiter=separator, skipinitialspace=True))
            except csv.Error:
                cells = ["\0"]
            if "\0" in cells[-1]:
                raise DataError(f"Row {number} opens a quote that is never closed. Close it.")
        cells = [cell.strip() for cell in cells]
        if any(cells):
            yield number, bool(comment), cells[: width + 1] if comment else cells


def _grid(rows: Iterator[tuple[int, bool, list[str]]], spaced: bool) -> Grid:
    """Chunks go into NumPy's strings at once, which take a quarter of the memory of Python's."""
    blocks, facts = [], []
    while chunk := list(itertools.islice(rows, _CHUNK)):
        facts.append(np.array([(number, len(cells), note) for number, note, cells in chunk]))
        width = facts[-1][:, 1].max()
        padded = [cells + [""] * (width - len(cells)) for _, _, cells in chunk]
        blocks.append(np.array(padded, np.dtypes.StringDType()))
    numbers, widths, comments = np.concatenate(facts).T
    cells = np.zeros((len(numbers), widths.max()), np.dtypes.StringDType())
    for k, block in enumerate(blocks):
        cells[k * _CHUNK : k * _CHUNK + len(block), : block.shape[1]] = block
    return Grid(cells, numbers, widths, comments.astype(bool), spaced)
