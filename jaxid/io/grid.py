"""The rows of a text file or a worksheet, as cells."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxid.io.cells import tidy

HEAD = 1000  # the rows that are examined for a table's layout
_PADDING = 8  # cells of a grid for each cell of the file
_SHOWN = 100  # characters of a row in a message


class Row(NamedTuple):
    number: int
    comment: bool
    cells: list[Any]

    @property
    def labels(self) -> list[str]:
        return [text for text in map(tidy, self.cells) if text]

    @property
    def used(self) -> int:
        """The cells up to the last that is filled."""
        return next((j for j in range(len(self.cells), 0, -1) if self.cells[j - 1] != ""), 0)

    def shown(self) -> str:
        """A sentence for a message, which stays on one line."""
        text = " | ".join(str(cell)[:_SHOWN] for cell in self.cells[:_SHOWN])
        text = "".join(x if x.isprintable() else " " for x in text[: _SHOWN + 1])
        return f" Row {self.number} reads [{text[:_SHOWN]}{'...' * (len(text) > _SHOWN)}]."


@dataclass(frozen=True)
class Grid:
    """The rows that are not empty, padded with "", and their numbers in the file."""

    cells: np.ndarray
    rows: Int[np.ndarray, "N"]
    widths: Int[np.ndarray, "N"]  # before they were padded or cut
    used: Int[np.ndarray, "N"]  # up to the last cell that is filled
    comments: Bool[np.ndarray, "N"]

    @classmethod
    def of(cls, rows: list[Row], width: int = 0) -> "Grid":
        """A few very wide rows are cut, so that the padding stays in proportion to the content."""
        widths = np.array([len(row.cells) for row in rows], int)
        affordable = (_PADDING * widths.sum() + 100 * HEAD) // max(len(rows), 1)
        width = width or min(widths.max(initial=1), affordable)
        padded = [row.cells[:width] + [""] * (width - len(row.cells)) for row in rows]
        cells = np.array(padded, object).reshape(len(rows), width)
        numbers, used = (np.array([getattr(r, x) for r in rows], int) for x in ("number", "used"))
        return cls(cells, numbers, widths, used, np.array([row.comment for row in rows], bool))

    def as_sheet(self) -> "Grid":
        """In a worksheet every row reaches every column."""
        widths = np.full_like(self.widths, self.cells.shape[1])
        return replace(self, widths=widths, used=np.minimum(self.used, widths))
