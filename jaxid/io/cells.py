"""Numbers from cells as people and programs write them."""

import numbers
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
from jaxtyping import Float

from jaxid._checks import DataError
from jaxid.io.labels import folded, without_unit

_MISSING = re.compile(
    r"|-+|\?|\.|[-+]?nan|nat|<?na>?|n/a|null|none|missing|no data|bad( \w+)?|err(or)?"
    r"|unavailable|unknown|undefined|invalid|offline|not (connected|available)|no value|n\.a\.?|nil"
    r"|[-+]?(ol|ovl|ovld|ovf|overload|burnout|(over|under)([ _-]?(range|flow))?)|out of range"
    r"|\+{3,}|\*{3,}"
    r"|-?1\.#(qnan|ind)0*|i/o timeout|comm fail|#(n/a|nv|div/0!|value!|num!|ref!|name\?|null!)",
    re.IGNORECASE,
)
_CLOCK = r"\d+:\d\d(:\d\d)?([.,:]\d+)?( ?[ap]m)?"
_DATE = re.compile(
    r"(\w{3},? )?(\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|\d\d?[-. ]+[a-z]{3,9}[-. ]+\d{2,4}"
    r"|[a-z]{3,9}\.? \d\d?,? \d{4})"
    rf"((T|_|,? +)({_CLOCK}|\d\d?[.-]\d\d[.-]\d\d([.,]\d+)?)( ?z| ?[a-z]{{2,5}})?"
    rf"( ?[-+]\d\d?(:?\d\d)?( \([^()]*\))?)?)?|(\d+ days?,? )?{_CLOCK}"
    rf"|(19|20)\d{{6}}[T_ -](\d{{6}}([.,]\d+)?|{_CLOCK})z?"
    rf"|[a-z]{{3}} [a-z]{{3}} +\d\d? {_CLOCK} \d{{4}}",
    re.IGNORECASE,
)
_NUMBER = {
    mark: re.compile(
        rf"[-+]?((\d+|[1-9]\d{{0,2}}([{group}' ]\d{{3}})+)([{mark}]\d+|\.)?|[{mark}]\d+)"
        r"([ed][-+]?\d+)?",
        re.IGNORECASE,
    )
    for mark, group in (".,", ",.")
}
_PLAIN_NUMBER = re.compile(r"-?[0-9]{1,40}(\.[0-9]{1,40})?")
_PLAIN = str.maketrans("−–\xa0\u202f\u2009’．，－＋", "--   '.,-+", "\0")
_ONE_DIGIT = str.maketrans("23456789", "1" * 8)  # leaves few forms of number to be tested
FORMULA = "=formula"  # stands for a workbook's formula that has no stored result
# SCPI instruments write ±9.9e37 past their range, and 9.91e37 for no number. Others write the
# largest float32.
_OUT_OF_RANGE, _HUGE = np.array([9.9e37, 9.91e37, 3.4028e38]), 9e37
LONGEST_CELL = 128  # bytes of a number, a date or a tag
_WORDS = {"true": 1.0, "false": 0.0, "on": 1.0, "off": 0.0}
_WORDS |= {"inf": np.inf, "+inf": np.inf, "-inf": -np.inf, "infinity": np.inf}
# A complex number in one cell: (-3dB,-45°), 0.7∠-45°, (0.5,-0.5), 0.5,-0.5 or 0.5-0.5j.
_REAL, _POINTED = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?", r"[-+]?\d*\.\d+(?:e[-+]?\d+)?"
POLAR = re.compile(rf"\(?({_REAL}) ?(db)? ?[,;∠] ?({_REAL}) ?(°|Â°|deg|rad)\)?", re.IGNORECASE)
CARTESIAN = re.compile(
    rf"\(({_REAL}), ?({_REAL})\)|({_POINTED}),({_POINTED})|\(?({_REAL}) ?([-+] ?{_REAL})[ij]\)?",
    re.IGNORECASE,
)


@dataclass(frozen=True, eq=False)
class Column:
    """Named cells. `rows` numbers them as the user sees them; by default they count from 0."""

    name: str
    cells: np.ndarray
    rows: np.ndarray | None = None
    path: str = ""  # in a struct that also gives it a name
    clock: "Column | None" = None  # a tag's own times
    written: np.ndarray | None = None  # the cells before they became numbers
    unit: str = ""  # from a row of units below the header
    step: float | None = None  # its own sampling interval, where the file's columns differ in that
    beside: "tuple[Column, ...]" = ()  # those that describe its rows, such as a device's name

    @property
    def key(self) -> str:
        """Its name without case, spaces or unit."""
        return folded(without_unit(self.name))

    @property
    def row_numbers(self) -> np.ndarray:
        return np.arange(len(self.cells)) if self.rows is None else self.rows

    def holding(self, values: np.ndarray) -> "Column":
        return replace(self, cells=values, written=self.cells)

    def take(self, rows: np.ndarray | slice) -> "Column":
        written = None if self.written is None else self.written[rows]
        return replace(self, cells=self.cells[rows], rows=self.row_numbers[rows], written=written)

    def aligned(self, other: "Column") -> "Column":
        """The other column's cells in this one's rows."""
        if len(other.cells) == len(self.cells):
            return other
        return other.take(np.searchsorted(other.row_numbers, self.row_numbers))

    def numbers(self, role: str) -> Float[np.ndarray, "N"]:
        """The cells, which are numbers by now, checked to be finite or missing."""
        sizes = np.abs(self.cells) if self.cells.dtype.kind == "c" else self.cells
        if len(sizes) and max(-float(sizes.min()), float(sizes.max())) < _HUGE:
            return self.cells
        if np.isnan(self.cells).all():
            raise DataError(f"Column {self.name!r} holds no numbers. Choose another {role}.")
        if np.isinf(self.cells).any():
            self.refuse(np.argmax(np.isinf(self.cells)), "is infinite. Correct it.")
        cells, huge = self.cells.copy(), np.flatnonzero(np.abs(sizes) > _HUGE)
        is_code = np.isclose(np.abs(cells[huge, None]), _OUT_OF_RANGE, 1e-4).any(1)
        cells[huge[is_code]] = np.nan
        return cells

    def refuse(self, k: Any, problem: str) -> NoReturn:
        cell = _text((self.cells if self.written is None else self.written)[k])[:60]
        raise DataError(f"Row {self.row_numbers[k]}, column {self.name!r}: {cell!r} {problem}")


def _text(cell: Any) -> str:
    return cell.decode(errors="ignore") if isinstance(cell, bytes) else str(cell)


def packed(cells: Iterable[Any]) -> np.ndarray:
    """Many short texts as UTF-8, in a quarter of the memory of Python's strings.

    NumPy's own `StringDType` corrupts them under indexing before version 2.3.
    """
    return np.array([str(cell).encode()[:LONGEST_CELL] for cell in cells], bytes)


def tidy(cell: Any) -> str:
    text = _text(cell)
    return (text if text.isascii() and "\0" not in text else text.translate(_PLAIN)).strip()


def kind_of(cell: Any) -> str:
    """One of "number", "date", "missing" and "text"."""
    if type(cell) is str and _PLAIN_NUMBER.fullmatch(cell):  # Most cells are, and this is quick.
        return "number"
    if _PLAIN_NUMBER.fullmatch(text := tidy(cell)):
        return "number"
    if not text or _MISSING.fullmatch(text):
        return "missing"
    if len(text) > LONGEST_CELL:
        return "text"
    if _readings(text) or text.lower() in _WORDS or text == FORMULA:
        return "number"
    return "date" if _DATE.fullmatch(text) else "number" if is_complex(text) else "text"


def is_complex(text: str) -> bool:
    return len(text) <= LONGEST_CELL and bool(POLAR.fullmatch(text) or CARTESIAN.fullmatch(text))


def decimal_marks(cells: Iterable[Any]) -> set[str]:
    """The decimal marks that the cells prove: 12,5 proves a comma, and 1,234 proves nothing."""
    forms = {_text(cell).translate(_ONE_DIGIT) for cell in cells if isinstance(cell, str | bytes)}
    return {marks for marks in map(_readings, map(tidy, forms)) if len(marks) == 1}


def numbers_of(column: Column, decimal: str | None, marks: set[str]) -> Float[np.ndarray, "N"]:
    """The column's numbers, with NaN where one is missing.

    `decimal` is the user's word. Without it the column decides, and then the table's `marks`.
    """
    cells = column.cells
    if cells.dtype.kind in "biuf":
        return cells if cells.dtype.kind == "f" else cells.astype(float)
    if cells.dtype.kind in "cMm":
        column.refuse(0, "is not a real number. Choose another column.")
    if cells.dtype.kind == "S" and "," not in marks and decimal != ",":
        try:  # a clean column, at the speed of C
            if not (np.strings.find(cells, b"_") >= 0).any():
                return np.where(cells == b"", b"nan", cells).astype(float)
        except ValueError:
            pass
    mark = decimal or _decimal_mark(column, marks)
    plain = str.maketrans(mark + "dD", ".ee", "' " + ("," if mark == "." else "."))
    values = np.empty(len(cells))
    for k, cell in enumerate(cells):
        if isinstance(cell, numbers.Real):
            values[k] = cell
        elif _NUMBER[mark].fullmatch(text := tidy(cell)):
            values[k] = float(text.translate(plain))
        elif _MISSING.fullmatch(text) or text.lower() in _WORDS:
            values[k] = _WORDS.get(text.lower(), np.nan)
        elif text == FORMULA:
            column.refuse(
                k,
                "is a formula with no stored result. Open the workbook in Excel or LibreOffice "
                "and save it, which calculates it.",
            )
        elif _readings(text):
            column.refuse(k, f"does not have the decimal mark {mark!r}. Use one mark throughout.")
        else:
            column.refuse(
                k,
                "is not a number. Correct it, empty the cell of a missing output, or pass rows to "
                "leave it out.",
            )
    return values


def with_numbers(
    columns: list[Column], count: int, decimal: str | None, marks: set[str]
) -> list[Column]:
    """The first `count` of them as numbers, and the others as they are."""
    return [c.holding(numbers_of(c, decimal, marks)) for c in columns[:count]] + columns[count:]


def _readings(text: str) -> str:
    """The decimal marks under which the text is a number."""
    return "".join(mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text))


def _decimal_mark(column: Column, marks: set[str]) -> str:
    doubtful = None
    for k, cell in enumerate(column.cells):
        if isinstance(cell, str | bytes) and ("." in (text := tidy(cell)) or "," in text):
            readings = _readings(text)
            if len(readings) == 1:
                return readings
            if readings and doubtful is None and not text.endswith("."):
                doubtful = k
    if len(marks) == 1:
        return min(marks)
    if doubtful is not None and (marks or "," in tidy(column.cells[doubtful])):
        column.refuse(
            doubtful, "may have a decimal or a thousands mark. Pass decimal=',' or decimal='.'."
        )
    return "."
