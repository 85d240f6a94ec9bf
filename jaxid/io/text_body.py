"""The chosen columns of a long text table, a block of lines at a time.

pandas parses a block that holds nothing but rows of data. Any other block, and the last lines,
go cell by cell through the rules that the first rows went through.
"""

import contextlib
import functools
import io
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxid.io.cells import Column, kind_of, numbers_of
from jaxid.io.grid import TEXT, Grid, Layout
from jaxid.io.text_rows import COMMENT, Lines, rows_of

_BLOCK = 1 << 21  # characters
_LAST_LINES = 50  # may hold totals
_COMMENT_LINE = re.compile("\n" + COMMENT.pattern)
Block = tuple[np.ndarray, list[np.ndarray]]  # the rows' numbers, and each chosen column's cells


@dataclass(frozen=True)
class Body:
    opened: Callable[[], contextlib.AbstractContextManager[Lines]]
    head_lines: int
    separator: str
    width: int
    layout: Layout
    heads: list[Column]

    def __call__(
        self, numbers: list[Column], texts: list[Column], decimal: str | None, marks: set[str]
    ) -> list[Column]:
        """As `Table.whole`."""
        chosen = numbers + texts
        places = [self.layout.left + [c is x for c in self.heads].index(True) for x in chosen]
        mark = decimal or ("," if marks == {","} else ".")
        row_parts = [np.asarray(chosen[0].rows, np.int32)]
        parts = [[column.cells] for column in chosen]
        for block_rows, cells in self._blocks(places, len(numbers), mark):
            row_parts.append(block_rows.astype(np.int32))
            for part, piece in zip(parts, cells, strict=True):
                part.append(piece)
        rows, whole = np.concatenate(row_parts), []
        for column in numbers:
            values = _numbers(column.name, parts.pop(0), row_parts, decimal, mark, marks)
            whole.append(Column(column.name, values, rows))
        return whole + [Column(column.name, _joined(parts.pop(0)), rows) for column in texts]

    def _blocks(self, places: list[int], numeric: int, mark: str) -> Iterator[Block]:
        missing = {"", "nan", "NaN"}
        with self.opened() as lines:
            while lines.number < self.head_lines:
                next(lines)
            while text := lines.block(_BLOCK, _LAST_LINES):
                count = text.count("\n")
                if plain := self._parsed(text, count, places, numeric, mark, missing):
                    block = lines.number + 1 + plain[0], plain[1]
                    lines.number += count
                else:
                    lines.put_back(text)
                    block = self._split(lines, lines.number + count, places)
                for cells in (x for x in block[1][:numeric] if x.dtype == TEXT):
                    words = (cell for cell in set(cells.tolist()) if not cell[-1:].isdigit())
                    missing.update(word for word in words if kind_of(word) == "missing")
                yield block
            yield self._split(lines, float("inf"), places)

    def _split(self, lines: Lines, until: float, places: list[int]) -> Block:
        rows = list(rows_of(lines, self.separator, self.width, until))
        grid = Grid.of(rows, TEXT, self.separator == " ", len(self.layout.numeric))
        data = self.layout.data_rows(grid, last=until == float("inf"))
        return grid.rows[data], [grid.cells[data, j] for j in places]

    def _parsed(
        self, text: str, count: int, places: list[int], numeric: int, mark: str, missing: set[str]
    ) -> Block | None:
        """None unless the block is plain rows of data."""
        import pandas as pd

        spaced, width = self.separator == " ", len(self.layout.names)
        if any(sign in text for sign in "#%/`") and _COMMENT_LINE.search("\n" + text):
            return None
        texts = places[numeric:]
        try:
            frame = pd.read_csv(
                io.BytesIO(text.encode()),
                sep=r"\s+" if spaced else self.separator,
                header=None,
                skipinitialspace=True,
                decimal=mark,
                keep_default_na=False,
                na_values={j: [""] if j in texts else list(missing) for j in range(width + 1)},
                dtype=dict.fromkeys(texts, object),
                low_memory=False,
                engine="c",
                **_exact_floats(),
            )
        except ValueError:
            return None
        filled = [series.notna().to_numpy() for _, series in frame.items()]
        if len(filled) <= max(places) or any(cells.any() for cells in filled[width:]):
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
        return rows, [_cells(frame[j], k < numeric) for k, j in enumerate(places)]


def _cells(series: Any, numeric: bool) -> np.ndarray:
    if numeric and series.dtype.kind in "biuf":
        return series.to_numpy(float, copy=True)
    return np.strings.strip(series.to_numpy(object, na_value="").astype(TEXT))


@functools.cache
def _exact_floats() -> dict[str, Any]:
    """Older pandas loses the last digits, unless asked for a parser that is three times slower."""
    import pandas as pd

    probes = ["0.00012345678901234567", "0.30000000000000004", "1.2345678901234567e-30"]
    parsed = pd.read_csv(io.StringIO("\n".join(probes)), header=None)[0].tolist()
    return {} if parsed == list(map(float, probes)) else {"float_precision": "round_trip"}


def _numbers(
    name: str,
    parts: list[np.ndarray],
    rows: list[np.ndarray],
    decimal: str | None,
    mark: str,
    marks: set[str],
) -> np.ndarray:
    """The parts that are still text are read together, so that one decimal mark holds for all."""
    unread = [k for k, part in enumerate(parts) if part.dtype == TEXT]
    if any((part % 1 > 0).any() for part in parts if part.dtype != TEXT):
        decimal = mark
    cells, numbers = (np.concatenate([x[k] for k in unread]) for x in (parts, rows))
    column = Column(name, cells, numbers)
    edges = np.cumsum([len(parts[k]) for k in unread])[:-1]
    for k, values in zip(unread, np.split(numbers_of(column, decimal, marks), edges), strict=True):
        parts[k] = values
    return _joined(parts)


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    """As `np.concatenate`, but each part is freed once it is copied."""
    whole, end = np.empty(sum(map(len, parts)), parts[0].dtype), 0
    while parts:
        part = parts.pop(0)
        whole[end : (end := end + len(part))] = part
    return whole
