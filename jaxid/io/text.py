"""A text file as a table: its encoding, its separator and its first rows."""

import codecs
import contextlib
import functools
import io
import itertools
import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from jaxid._checks import DataError
from jaxid.io.cells import kind_of
from jaxid.io.finder import Window, stretches, tables_in
from jaxid.io.grid import HEAD, Row
from jaxid.io.labels import folded
from jaxid.io.layout import Cells, Header
from jaxid.io.table import Table
from jaxid.io.text_body import Body
from jaxid.io.text_rows import COMMENT, SEPARATORS, Lines, rows_of, split
from jaxid.io.wanted import Wanted

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "gbk", "cp932", "cp949", "big5", "cp850", "mac_roman")
_DATA_LINE = re.compile(r"""[\s,;|"']*[-+]?[.,]?\d""")
_NUMBER = re.compile(r"(?<![^\W_])\d+(?:\.\d+)?")
_MANY = 10  # numbers in a line: more than that make it no likelier to be data
Opener = Callable[[float], contextlib.AbstractContextManager[Lines]]


def read_text(path: Path, wanted: Wanted, encoding: str | None) -> Iterator[Table]:
    encoding, is_guessed = encoding_of(path, wanted.names, encoding)
    hint = " If the names look garbled, pass the file's encoding." * is_guessed
    source = functools.partial(
        _window, functools.partial(opened, path, encoding), hint, wanted.header
    )
    return tables_in(source, wanted.names, wanted.rows, wanted.header)


def encoding_of(path: Path, names: Sequence[str], given: str | None) -> tuple[str, bool]:
    """And whether it is a guess."""
    with path.open("rb") as file:
        start = file.read(1 << 16)
    is_foreign = re.search("[\udc80-\udcff]", start.decode(errors="surrogateescape"))
    return given or _encoding(start, names), given is None and bool(is_foreign)


def _window(
    opened: Opener, hint: str, header: Header, first: int, last: float, with_above: bool
) -> Window:
    def is_data(line: tuple[int, str]) -> bool:
        return not with_above or (line[0] != header and bool(_DATA_LINE.match(line[1])))

    with opened(last) as lines:
        top = list(itertools.islice(lines, 5))
        lines.put_back("".join(top))
        lines.number = 0
        if any(re.search(r"[\x01-\x06]", line) for line in top):
            raise DataError("This is not a text file. Save it as CSV, .xlsx, .mat or .npz.")
        skipped = stretches(enumerate(itertools.islice(lines, first - 1), 1), is_data)
        head = list(itertools.islice(lines, HEAD))
        separator, width = _separator(head, top[0] if top else "")
        lines.put_back("".join(head))
        lines.number -= len(head)
        rows = list(itertools.islice(rows_of(lines, separator, width), 2 * HEAD))

    def on_its_own(number: int, line: str) -> Iterator[Row]:
        line = line if line.count('"') % 2 == 0 else line.replace('"', "''")
        return rows_of(Lines(io.StringIO(line), number=number - 1), separator, width)

    above = [[row for line in own for row in on_its_own(*line)] for own in skipped]
    body = functools.partial(Body, functools.partial(opened, last), separator, width)
    form = f"text separated by {SEPARATORS.get(separator, repr(separator))}"
    cells: Cells = "spaced" if separator == " " else "separated"
    return Window(rows, above, len(rows) < 2 * HEAD, cells, body, form, hint)


@contextlib.contextmanager
def opened(path: Path, encoding: str, last: float = math.inf) -> Iterator[Lines]:
    try:
        codecs.lookup(encoding)
    except LookupError as error:
        raise DataError(f"Cannot decode the file: {error}. Pass its encoding.") from None
    try:
        with path.open(encoding=encoding, errors="surrogateescape") as file:
            yield Lines(file, last)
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


def _separator(head: list[str], first_line: str) -> tuple[str, int]:
    """The separator that leaves the fewest stray digits and uneven rows, and the usual width."""
    declared = re.fullmatch(r'"?sep=(.)"?\s*', first_line)
    lines = [line for line in head if re.search(r"\d", line) and not COMMENT.match(line)]
    if not lines:
        return ",", 1
    # Settings may outnumber the rows of data, but each holds fewer numbers.
    counts = np.array([min(len(_NUMBER.findall(line[:1000])), _MANY) or 1 for line in lines])
    lines = list(itertools.compress(lines, 2 * counts >= np.median(np.repeat(counts, counts))))
    lines = lines[len(lines) // 2 :][-100:]

    def trial(separator: str) -> tuple[tuple[bool, int], str, int]:
        rows = [split(line, separator) for line in lines]
        width, even = Counter(map(len, rows)).most_common(1)[0]
        cells = [cell for row in rows for cell in row if re.search(r"\d", cell)]
        broken = [cell for cell in cells if kind_of(cell) == "text"]
        lost = sum(map(str.isdigit, "".join(broken)))
        return (width < 2 or broken == cells, lost + len(rows) - even), separator, width

    return min(map(trial, [declared[1]] if declared else SEPARATORS), key=lambda t: t[0])[1:]
