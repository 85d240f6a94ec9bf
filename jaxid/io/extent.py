"""Which of the rows that follow a table's beginning are its data, and where it ends.

A row that is not plainly data waits until the rows after it show what it is: a note, a repeated
header, the beginning of another table, text after the table, or damaged data. In doubt it is
data, so that its cells are refused by name and nothing is dropped in silence.
"""

import itertools
import re
from collections.abc import Iterable, Iterator, Sequence

from jaxid._checks import DataError
from jaxid.io.cells import kind_of, tidy
from jaxid.io.grid import HEAD, Row
from jaxid.io.labels import is_time_name
from jaxid.io.layout import COUNTER, SUMMARY, Layout, is_summary, names_an_axis, names_one_of

_TOTAL = re.compile(r"totals?\b", re.IGNORECASE)
_ABOVE_TOTALS = re.compile(r"(total|sum|mean|average|statistic|summary)s?:?", re.IGNORECASE)
_STATISTIC = re.compile(r"(total|sum|mean|average|avg|median|std|stdev):?", re.IGNORECASE)
_LISTED = 3  # rows, in a note


class Extent:
    """
    Attributes:
        last: The number of the last row of data so far.
        following: That of the first row after the table, if another may follow.
        headers: Those of the rows that repeat the header.
        passed: Those of the notes and comments among the data.
        is_whole: Whether the end has been reached.
    """

    def __init__(self, layout: Layout, wanted: Sequence[str]) -> None:
        self.layout, self.wanted = layout, wanted
        self.restart()

    def restart(self) -> None:
        self.last, self.is_whole = self.layout.first, False
        self.following: int | None = None
        self.headers, self.passed, self.waiting = list[int](), [*self.layout.summaries], list[Row]()
        self._after: Row | None = None
        self._edges: list[Row] = []  # the first and the last row of data

    def data(self, rows: Iterable[Row], final: bool) -> list[Row]:
        """The data among the next rows, which are the file's last if `final`."""
        found: list[Row] = []
        for row in rows:
            if self._is_data(row):
                found += self._between(row) if self.waiting else []
                found += [row] * (not self.is_whole)
            else:
                self.waiting.append(row)
                found += self._long_text() if len(self.waiting) > HEAD else []
            if self.is_whole:
                break
        if final and not self.is_whole:
            found += self._at_the_end()
        self.last = found[-1].number if found else self.last
        self._edges = (self._edges or found)[:1] + (found or self._edges)[-1:]
        return found

    def check_edges(self) -> None:
        """A first column that counts the rows shows a summary, under whatever name. So does a word
        such as "Mean" in a column that the table's other end leaves empty."""
        key, name = self.layout.key, self.layout.names[self.layout.key]
        is_axis = name and (COUNTER.fullmatch(name.lower()) or is_time_name(name))
        for row, other in zip(self._edges, self._edges[::-1], strict=True):
            first = [*row.cells[key:], ""][0]
            is_led = kind_of(first) == "text" or (is_axis and first == "")
            pairs = itertools.zip_longest(row.cells, other.cells, fillvalue="")
            labels = [tidy(a) for a, b in pairs if b == "" and _STATISTIC.fullmatch(tidy(a))]
            if labels or (is_led and key == self.layout.left):
                sign = f"it holds {labels[0]!r}" if labels else "no number begins it"
                raise DataError(
                    f"Row {row.number} may be a sample or a summary, since {sign}. "
                    f"Pass rows=(first, last), with it or without it.{row.shown()}"
                )

    def notes(self) -> Iterator[str]:
        if self.headers:
            yield f"The header is repeated in {_rows(self.headers)}, and the parts were joined."
        if self.passed:
            yield f"Notes or summaries were passed over, in {_rows(self.passed)}."
        if self.following:
            yield f"The table ends in row {self.last}, and more follows."
        if self._after:
            yield f"Text below the data was passed over, from {self._after.labels[0][:30]!r} on."

    def _between(self, following: Row) -> list[Row]:
        """The data among the rows that wait, now that more data follow."""
        waiting, self.waiting, header = self.waiting, [], self.layout.header
        worded = [row for row in waiting if self._count(row, "text")]
        for row in reversed(worded):
            is_repeat = header is not None and _words(row.labels) == _words(header.labels)
            if is_repeat and not self._has_other_units(row, worded):
                return self._around_header(row, waiting, worded)
            if is_repeat or self._is_another_header(row, following):
                return self._ended(waiting, worded[0])
        return self._without_notes(waiting)

    def _has_other_units(self, header: Row, worded: list[Row]) -> bool:
        """A repeated header then begins another table."""
        units, below = _words(self.layout.units), [r for r in worded if r.number > header.number]
        return bool(below and units and len(below[0].labels) > 1) and (
            _words(below[0].labels) != units
        )

    def _around_header(self, header: Row, waiting: list[Row], worded: list[Row]) -> list[Row]:
        """The data among the rows that wait, one of which repeats the header. A row with words is
        a part of that header, unless it comes after it and holds numbers too."""
        (self.passed if header.comment else self.headers).append(header.number)
        left_out = {
            row.number
            for row in worded
            if row.number <= header.number or not self._count(row, "number")
        }
        return [r for r in waiting if not (r.comment or r.number in left_out or _is_rule(r))]

    def _long_text(self) -> list[Row]:
        waiting, self.waiting = self.waiting, []
        prose = [row for row in waiting if not row.comment and self._is_prose(row)]
        is_over = 2 * len(prose) > len(waiting)
        return self._ended(waiting, prose[0]) if is_over else self._without_notes(waiting)

    def _at_the_end(self) -> list[Row]:
        waiting, self.waiting, self.is_whole = [r for r in self.waiting if not r.comment], [], True
        self._after = next(filter(self._is_prose, waiting), None)
        return waiting[: waiting.index(self._after)] if self._after else waiting

    def _ended(self, waiting: list[Row], beyond: Row) -> list[Row]:
        self.following, self.is_whole = beyond.number, True
        return self._without_notes([row for row in waiting if row.number < beyond.number])

    def _without_notes(self, rows: list[Row]) -> list[Row]:
        self.passed += [row.number for row in rows if row.comment or self._is_note(row)]
        return [row for row in rows if not (row.comment or self._is_note(row))]

    def _is_data(self, row: Row) -> bool:
        key, cells = self.layout.key, row.cells
        if row.comment or (
            key and (self._is_led_by_text(row) or is_summary(row, self.layout.leads))
        ):
            return False
        kind = kind_of(cells[key]) if key < len(cells) else "missing"
        if kind == "text":
            return False
        if kind != "missing" and not self.waiting:
            return True
        values = self._count(row, "number", "date")
        is_whole = len(cells) == self.layout.width and not self._count(row, "text")
        return values > 1 or (values == 1 and is_whole)

    def _is_led_by_text(self, row: Row) -> bool:
        """With a total, or in the column that LabVIEW leaves empty of times."""
        first, is_spare = tidy(row.cells[0]), "".join(self.layout.names[:1]).lower() == "x_value"
        return bool(_TOTAL.match(first)) or (is_spare and kind_of(first) == "text")

    def _count(self, row: Row, *kinds: str) -> int:
        return sum(kind_of(cell) in kinds for cell in row.cells[:HEAD])

    def _is_note(self, row: Row) -> bool:
        """A subtotal, or alone in its row. What begins with a digit and has no words may be damaged
        numbers."""
        if is_summary(row, self.layout.leads) and self.layout.key == self.layout.left:
            return True
        if len(labels := row.labels) != 1 or kind_of(labels[0]) != "text":
            return False
        if _ABOVE_TOTALS.fullmatch(labels[0]):  # The numbers that follow it are no sample.
            return False
        return not re.match(r"[-+.]?\d", labels[0]) or bool(re.search(r" [^\W\d]{3}", labels[0]))

    def _is_prose(self, row: Row) -> bool:
        if len(labels := row.labels) < 2 or not self._count(row, "text"):
            return self._is_note(row) or bool(labels and _ABOVE_TOTALS.fullmatch(labels[0]))
        is_sparse = 2 * self._count(row, "number", "date") < self.layout.numeric.sum()
        is_sparse &= bool(re.search(r"[^\W\d]{2}", labels[0]))
        return bool(is_sparse or SUMMARY.fullmatch(labels[0]) or self._is_led_by_text(row))

    def _is_another_header(self, row: Row, following: Row) -> bool:
        """A note may look like one, and would cut the table short. So it takes more evidence."""
        texts, layout = self._count(row, "text"), self.layout
        if texts < max(2, self._count(following, "number", "date") - 1):
            return False
        is_other_shape = len(following.cells) != layout.width and row.used != len(layout.names)
        if row.comment:
            is_exact = row.used == following.used and row.used != len(layout.names)
            return is_exact and is_other_shape
        named = names_one_of(row, self.wanted) or names_an_axis(row)
        return bool(is_other_shape or layout.header is None or named and row.used >= following.used)


def _words(cells: list[str]) -> list[str]:
    return " ".join(cells).split()


def _is_rule(row: Row) -> bool:
    return all(re.fullmatch("[-=_]{3,}", label) for label in row.labels)


def _rows(numbers: list[int]) -> str:
    more = f" and {len(numbers) - _LISTED:,} more" * (len(numbers) > _LISTED)
    return f"row{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:_LISTED]))}{more}"
