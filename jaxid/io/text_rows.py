"""The lines of a text table, split into cells."""

import csv
import math
import re
from collections import deque
from collections.abc import Iterator
from typing import TextIO

from jaxid._checks import DataError
from jaxid.io.cells import kind_of
from jaxid.io.grid import Row

SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])#*|%+|//|!|```)[ ]*")
_SEMICOLON_COMMENT = re.compile(rf"{COMMENT.pattern}|\s*;+[ ]*")
_END_OF_LINE_COMMENT = re.compile(r"\s[#!]\s.*")
_LONGEST_LINE = 1 << 20  # characters
_SPACED_CELL = re.compile(
    r'"([^"]*)"'
    r"|(\d{1,4}[-/.]\d\d?[-/.]\d{1,4} \d\d?(?::|\.\d\d\.)\S+(?: [AP]M)?"  # a date and time
    r"(?: (?:UTC|[A-Z]{2,3}T)\b(?:[-+][\d:]+)?)?"  # and its zone
    r"|[^\W\d]\S* (?:\(\S*\)|\[\S*\])"  # a name with its unit
    r"|[^ \t\r\n]+)"
)


class Lines:
    """A file's lines up to number `last`, counted, one at a time or in blocks."""

    def __init__(self, file: TextIO, last: float = math.inf, number: int = 0) -> None:
        self.file, self.last, self.number, self._ahead = file, last, number, deque[str]()

    def __iter__(self) -> "Lines":
        return self

    def __next__(self) -> str:
        if self.number >= self.last:
            raise StopIteration
        if not (line := self._ahead.popleft() if self._ahead else self._read()):
            raise StopIteration
        self.number += 1
        return line

    def _read(self) -> str:
        if len(line := self.file.readline(_LONGEST_LINE)) == _LONGEST_LINE:
            raise DataError("A line has over a million characters. Write each row on its own.")
        return _clean(line)

    def block(self, size: int, spare: int) -> str:
        """Whole lines of about `size` characters, with `spare` more to come; or else ""."""
        text = "".join(self._ahead) + _clean(self.file.read(size)) + self._read()
        cut = len(text)
        for _ in range(spare + 1):
            cut = max(text.rfind("\n", 0, cut), 0)
        self._ahead.clear()
        self.put_back(text[cut + bool(cut) :])
        return text[: cut + bool(cut)]

    def put_back(self, text: str) -> None:
        self._ahead.extendleft(reversed(re.findall(r".*\n|.+", text)))


def _clean(text: str) -> str:
    """Without a logger's padding, DOS's end of file, and byte-order marks."""
    is_clean = "\0" not in text and "\x1a" not in text and "\ufeff" not in text
    return text if is_clean else re.sub("[\0\x1a\ufeff]", "", text)


def split(line: str, separator: str) -> list[str]:
    if separator == " ":
        return [quoted or bare for quoted, bare in _SPACED_CELL.findall(line)]
    if line.count('"') % 2:  # The last one has no partner, and is hidden from the parser.
        line = "\0".join(line.rsplit('"', 1))
    cells = next(csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True), [])
    return [cell.replace("\0", '"') for cell in cells]


def _quoted(line: str, lines: Lines, separator: str, width: int) -> list[str]:
    """A quoted cell may run on into the next lines. But a quotation mark that is never closed, or
    that would join two whole rows, is a ditto or a slip, and stands for itself."""
    taken = [line]

    def is_row(text: str) -> bool:
        cells = text.split(separator)
        return len(cells) >= width and any(
            kind_of(x.strip('"')) in ("number", "date") for x in cells
        )

    def following() -> Iterator[str]:
        yield line
        rows = int(is_row(line))
        for text in lines:
            taken.append(text)
            if (rows := rows + is_row(text)) > 1:
                break
            yield text
        raise EOFError

    try:
        return next(csv.reader(following(), delimiter=separator, skipinitialspace=True))
    except (csv.Error, EOFError):
        lines.put_back("".join(taken[1:]))
        lines.number -= len(taken) - 1
        return split(line, separator)


def rows_of(lines: Lines, separator: str, width: int, until: float = math.inf) -> Iterator[Row]:
    """The rows that are not empty and begin by line `until`."""
    while lines.number < until and (line := next(lines, None)) is not None:
        number = lines.number
        if comment := (COMMENT if separator == ";" else _SEMICOLON_COMMENT).match(line):
            # It may be the header, as NumPy writes it. A mark alone in its cell keeps that place.
            is_cell = separator != " " and line[comment.end() :].startswith(separator)
            line = line if is_cell else line[comment.end() :]
        if separator == " ":
            cells = split(line, separator)
            if len(cells) > width and not comment:
                cells = split(_END_OF_LINE_COMMENT.sub("", line), separator)
            if len(cells) != width and len(wide := re.split(r"\s{2,}|\t", line.strip())) == width:
                cells = wide  # aligned names with spaces in them
        elif '"' not in line:
            cells = line.split(separator)
        elif comment:
            cells = split(line, separator)
        else:
            cells = _quoted(line, lines, separator, width)
        cells = [cell.strip() for cell in cells]
        if any(cells):
            yield Row(number, bool(comment), cells[: width + 2] if comment else cells)
