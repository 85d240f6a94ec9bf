"""A text file as a table: its separator and its first rows."""

import contextlib
import functools
import io
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterator

import numpy as np

from jaxid._checks import DataError
from jaxid.io.cells import kind_of
from jaxid.io.finder import Window, stretches, tables_in
from jaxid.io.grid import HEAD, Row
from jaxid.io.layout import Cells, Header
from jaxid.io.source import File
from jaxid.io.table import Table
from jaxid.io.text_body import Body
from jaxid.io.text_rows import COMMENT, SEPARATORS, Lines, rows_of, split
from jaxid.io.wanted import Wanted

_DATA_LINE = re.compile(r"""[\s,;|"']*[-+]?[.,]?\d""")
_NUMBER = re.compile(r"(?<![^\W_])\d+(?:\.\d+)?")
_MANY = 10  # numbers in a line: more than that make it no likelier to be data
Opener = Callable[[float], contextlib.AbstractContextManager[Lines]]


def read_text(file: File, wanted: Wanted, is_guessed: bool) -> Iterator[Table]:
    hint = " If the names look garbled, pass the file's encoding." * is_guessed
    source = functools.partial(_window, functools.partial(_opened, file), hint, wanted.header)
    return tables_in(source, wanted.names, wanted.rows, wanted.header)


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
        return rows_of(Lines(io.StringIO(line), number=number - 1), separator, width)

    above = [[row for line in own for row in on_its_own(*line)] for own in skipped]
    body = functools.partial(Body, functools.partial(opened, last), separator, width)
    form = f"text separated by {SEPARATORS.get(separator, repr(separator))}"
    cells: Cells = "spaced" if separator == " " else "separated"
    return Window(rows, above, len(rows) < 2 * HEAD, cells, body, form, hint)


@contextlib.contextmanager
def _opened(file: File, last: float) -> Iterator[Lines]:
    with file.text() as stream:
        yield Lines(stream, last)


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
