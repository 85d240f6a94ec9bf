"""The chosen columns of a long text table, a block of lines at a time.

pandas parses a block that holds nothing but rows of data. Any other block, and the last lines,
go cell by cell through the rules that the first rows went through.
"""

import array
import contextlib
import functools
import io
import itertools
import math
import re
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxid._runtime.threads import cores
from jaxid.io.cells import LONGEST_CELL, Column, kind_of, numbers_of, packed, tidy
from jaxid.io.extent import Extent
from jaxid.io.grid import HEAD
from jaxid.io.layout import Layout
from jaxid.io.text_rows import COMMENT, Lines, rows_of

_BLOCK = 1 << 22  # characters
_THREADS = min(cores(), 7) + 1
_LAST_LINES = 50  # may hold totals
_COMMENT_LINE = re.compile("\n" + COMMENT.pattern)
_BEGINS_TEXT = np.array([chr(k).isalpha() or chr(k) in "*<[" for k in range(256)])
Block = tuple[np.ndarray, list[np.ndarray]]  # the rows' numbers, and each chosen column's cells


@dataclass(frozen=True)
class Body:
    opened: Callable[[], contextlib.AbstractContextManager[Lines]]
    separator: str
    width: int
    extent: Extent
    heads: list[Column]

    @property
    def layout(self) -> Layout:
        return self.extent.layout

    def __call__(
        self, numbers: list[Column], texts: list[Column], decimal: str | None, marks: set[str]
    ) -> list[Column]:
        """As `Table.whole`."""
        places = [self.layout.left + self.heads.index(c) for c in numbers + texts]
        mark = decimal or ("," if marks == {","} else ".")
        rows = array.array("i")  # these grow in place
        gathered = [_Numbers() for _ in numbers]
        words: list[list[np.ndarray]] = [[] for _ in texts]
        for own_rows, cells in self._blocks(places, len(numbers), mark):
            rows.frombytes(own_rows.astype(np.intc).tobytes())
            for store, part in zip([*gathered, *words], cells, strict=True):
                store.append(part)  # type: ignore[attr-defined]
        numbered = np.frombuffer(rows, np.intc)
        read = [
            store.read(c.name, numbered, decimal, mark, marks)
            for c, store in zip(numbers, gathered, strict=True)
        ]
        read += [np.concatenate(words.pop(0)) for _ in texts]
        return [
            replace(c, cells=x, rows=numbered) for c, x in zip(numbers + texts, read, strict=True)
        ]

    def _blocks(self, places: list[int], numeric: int, mark: str) -> Iterator[Block]:
        missing, ahead, extent = {"", "nan", "NaN"}, deque[tuple[str, Future]](), self.extent
        extent.restart()
        with self.opened() as lines, ThreadPoolExecutor(_THREADS) as pool:
            deque(itertools.islice(lines, self.layout.first - 1), maxlen=0)
            yield self._split(lines, lines.number + HEAD, places)
            while not extent.is_whole:
                while len(ahead) <= _THREADS and (text := lines.block(_BLOCK, _LAST_LINES)):
                    task = text, places, numeric, mark, list(missing)
                    ahead.append((text, pool.submit(self._parsed, *task)))
                if not ahead:
                    yield self._split(lines, math.inf, places)
                    break
                text, parsed = ahead.popleft()
                plain = parsed.result()
                if plain and not extent.waiting and lines.number + plain[0] < lines.last:
                    count, rows, cells = plain
                    block = lines.number + 1 + rows, cells
                    lines.number, extent.last = lines.number + count, int(block[0][-1])
                else:
                    if '"' in text:  # a quoted cell may run on into the next block
                        while ahead:
                            lines.put_back(ahead.pop()[0])
                    lines.put_back(text)
                    block = self._split(lines, lines.number + text.count("\n"), places)
                for part in (x for x in block[1][:numeric] if x.dtype.kind == "S"):
                    words = (tidy(cell) for cell in set(part.tolist()) if not cell[-1:].isdigit())
                    missing.update(word for word in words if kind_of(word) == "missing")
                yield block

    def _split(self, lines: Lines, until: float, places: list[int]) -> Block:
        rows = rows_of(lines, self.separator, self.width, until)
        grid = self.layout.grid(self.extent.data(rows, final=until >= lines.last))
        return grid.rows, [packed(grid.cells[:, j]) for j in places]

    @functools.cached_property
    def _is_led_by_values(self) -> bool:
        return not any(tidy(cell)[:1].isalpha() for cell in self.heads[0].cells[:HEAD])

    def _parsed(
        self, text: str, places: list[int], numeric: int, mark: str, missing: list[str]
    ) -> tuple[int, np.ndarray, list[np.ndarray]] | None:
        """The count of lines, and a block. None unless they are plain rows of data."""
        import pandas as pd

        spaced, width = self.separator == " ", len(self.layout.names)
        if any(sign in text for sign in "#%/!`") and _COMMENT_LINE.search("\n" + text):
            return None
        texts, content = places[numeric:], text.encode()
        letters = np.frombuffer(content, np.uint8)
        ends = np.flatnonzero(letters == ord("\n"))
        if self._is_led_by_values and _BEGINS_TEXT[letters[np.append(0, ends[:-1] + 1)]].any():
            return None
        count = len(ends)
        try:
            frame = pd.read_csv(
                io.BytesIO(content),
                sep=r"\s+" if spaced else self.separator,
                header=None,
                skipinitialspace=True,
                decimal=mark,
                keep_default_na=False,
                na_values=missing,
                dtype=dict.fromkeys(texts, f"S{LONGEST_CELL}"),
                low_memory=False,
                engine="c",
                **_exact_floats(),
            )
        except ValueError:
            return None
        columns = [series.to_numpy() for _, series in frame.items()]
        # Older pandas hands bytes over as objects.
        columns = [x.astype(bytes, copy=False) if j in texts else x for j, x in enumerate(columns)]
        filled = [x != b"" if x.dtype.kind == "S" else ~pd.isna(x) for x in columns]
        if len(filled) <= max(places, default=0) or any(cells.any() for cells in filled[width:]):
            return None
        kinds = {x.dtype.kind for x, own in zip(columns, self.layout.numeric, strict=False) if own}
        if kinds == {"O"} and not self._is_led_by_values:  # perhaps another header
            return None
        if not (filled[0].all() and filled[-1].all()) or len(filled) < 2:
            short = spaced and len(text.split()) != len(frame) * width
            if short or (np.sum(filled, 0) < 2).any():  # perhaps a note, alone in its row
                return None
        rows = np.arange(count)
        if len(frame) != count:
            rows = np.flatnonzero([bool(line.strip()) for line in text.split("\n")])
        if len(rows) != len(frame) or (spaced and len(filled) != width):
            return None
        return int(count), rows, [_cells(columns[j], filled[j]) for j in places]


def _cells(column: np.ndarray, filled: np.ndarray) -> np.ndarray:
    if column.dtype.kind in "biuf":
        return column.astype(float, copy=False)
    if column.dtype.kind == "S":
        return np.strings.strip(column.astype(f"S{max(np.strings.str_len(column).max(), 1)}"))
    return packed(np.where(filled, column, ""))


@functools.cache
def _exact_floats() -> dict[str, Any]:
    """Older pandas loses the last digits, unless asked for a parser that is three times slower."""
    import pandas as pd

    probes = ["0.00012345678901234567", "0.30000000000000004", "1.2345678901234567e-30"]
    parsed = pd.read_csv(io.StringIO("\n".join(probes)), header=None)[0].tolist()
    return {} if parsed == list(map(float, probes)) else {"float_precision": "round_trip"}


class _Numbers:
    """A column whose parts come as numbers or still as text."""

    def __init__(self) -> None:
        self.values, self.fractional = array.array("d"), False
        self.texts: list[np.ndarray] = []
        self.places: list[np.ndarray] = []

    def append(self, part: np.ndarray) -> None:
        if part.dtype.kind == "S":
            self.texts.append(part)
            self.places.append(len(self.values) + np.arange(len(part)))
            part = np.zeros(len(part))
        self.fractional = self.fractional or bool((np.floor(part) < part).any())
        self.values.frombytes(part.tobytes())

    def read(
        self, name: str, rows: np.ndarray, decimal: str | None, mark: str, marks: set[str]
    ) -> np.ndarray:
        """The texts are read together, so that one decimal mark holds for all."""
        values, places = np.frombuffer(self.values), np.concatenate(self.places)
        column = Column(name, np.concatenate(self.texts), rows[places])
        values[places] = numbers_of(column, mark if self.fractional else decimal, marks)
        return values
