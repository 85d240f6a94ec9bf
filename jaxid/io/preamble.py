"""The clock that an instrument states above its table."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxid.io.cells import tidy
from jaxid.io.labels import split_unit
from jaxid.io.units import Unit, unit_of

_SETTINGS = {
    "step": r"x?[ _]?increment|t ?inc|tinterval|delta[ _]?[tx]|dt|time[ _]?step"
    r"|(sampl(e|ing)|scan|log(ging)?|horizontal)[ _]?(interval|period)",
    "rate": r"(sampl(e|ing)|scan)[ _]?(rate|frequency)|fs",
    "start": r"start|t0|x0|x ?origin",
    "length": r"record length|(number|no\.?|num|total)[ _]?(of )?(data )?(samples|points|rows)"
    r"|(data )?points|samples|sample count|n_?(pts|points|samples)",
}
_NUMBER = r"[-+]?\d*[.,]?\d+(?:[eE][-+]?\d+)?"
_QUANTITY = re.compile(rf"({_NUMBER}) ?(?![\d.,:/-]\d)(.*)")
_INLINE = re.compile(rf"(.+?)(?: ?[=:] ?| (?={_NUMBER}))(.*)")
_UNIT_SETTING = re.compile(r"(.*?)[ _]?\bunits?\b ?[:=]? ?(\S+)$", re.IGNORECASE)
_TIME_AXIS = re.compile(r"t|x|time ?(base|stamp)?|(time|x)[ -]?axis|horizontal", re.IGNORECASE)
_OWN = {"step": r"ts|interval|period|sampl(e|ing)_?time", "rate": "rate", "start": "start"}
_LONGEST = 80  # characters of a setting
_SAME = 1e-4  # Intervals that differ by a smaller share are one, written to other digits.
Units = tuple[tuple[str, str], ...]  # what each is the unit of, and the unit


class StatedClock(NamedTuple):
    """
    Attributes:
        dt: In seconds if the file gives a unit. None unless it states one interval and no other.
        source: The words that state it; or, without a `dt`, why those cannot be used.
        steps: The interval of each column, where they differ.
    """

    dt: float | None = None
    start: float = 0.0
    source: str = ""
    steps: tuple[float | None, ...] = ()


class _Setting(NamedTuple):
    kind: str
    text: str
    values: dict[int, float] | None  # by column, and None if its unit is unknown


def stated_units(rows: Sequence[Sequence[object]]) -> Units:
    """Those of settings such as "Time Unit: ms"."""
    lines = (" ".join(filter(None, map(tidy, row[:2])))[:_LONGEST] for row in rows)
    return tuple((m[1], m[2]) for x in lines if (m := _UNIT_SETTING.match(x.replace("_", " "))))


def unit_for(kind: str, units: Units) -> str:
    """The unit of a step, a rate or a start that has none beside it. One that may as well be a
    signal's comes with a question mark, and so is not understood."""
    found, measure = set[str](), "rate" if kind == "rate" else "time"
    for subject, text in units:
        is_axis, unit = _TIME_AXIS.fullmatch(subject), unit_of(text, "time", "rate")
        is_own = re.fullmatch(f"{_SETTINGS[kind]}|{_OWN[kind]}", subject, re.IGNORECASE)
        if is_own or (is_axis and unit and unit.kind == measure == "time"):
            return text
        is_doubtful = unit and (is_axis or (not subject and unit.kind == measure))
        found |= {f"{text}?"} if unit and is_doubtful and unit.factor != 1 else set()
    return min(found, default="")


def stated_length(rows: Sequence[Sequence[object]]) -> int:
    """The number of samples, as in "Record Length,2500", or zero."""
    found = _settings([[tidy(cell) for cell in row] for row in rows])
    texts = [
        next(iter(cells.values()))
        for kind, _, cells, unit in found
        if kind == "length" and unit.lower() in ("", "points", "samples")
    ]
    return int(
        min(
            (float(x) for x in texts if re.fullmatch(r"\d{1,12}(\.\d+[eE]\+?\d\d?)?", x)), default=0
        )
    )


def stated_clock(rows: Sequence[Sequence[object]], width: int, marks: set[str]) -> StatedClock:
    """`marks` are the table's decimal marks."""
    # It may be one or a thousand.
    doubtful = re.compile(rf"[1-9]\d{{0,2}}[,{'.' * (',' in marks)}]\d{{3}}")
    units = stated_units(rows)
    settings = [
        _read(kind, label, cells, unit or unit_for(kind, units), doubtful)
        for kind, label, cells, unit in _settings([[tidy(cell) for cell in row] for row in rows])
        if kind != "length"
    ]
    starts = {x for s in settings if s.kind == "start" for x in (s.values or {}).values()}
    start = starts.pop() if len(starts) == 1 else 0.0
    settings = [setting for setting in settings if setting.kind != "start"]
    if unknown := [setting.text for setting in settings if setting.values is None]:
        return StatedClock(source=f"The unit or the number in {unknown[0]!r} is not understood.")
    if len(settings) == 1 and len(set((own := settings[0].values or {}).values())) > 1:
        return StatedClock(None, start, repr(settings[0].text), tuple(map(own.get, range(width))))
    stated = [(s.text, x) for s in settings for x in (s.values or {}).values()]
    return agreed(stated)._replace(start=start)


def agreed(stated: Sequence[tuple[str, float]]) -> StatedClock:
    """From each statement of the interval, and its words."""
    if not (stated := [(text, x) for text, x in stated if 0 < x < math.inf]):
        return StatedClock()
    (text, step), *others = stated
    if rivals := [words for words, x in others if not math.isclose(x, step, rel_tol=_SAME)]:
        return StatedClock(source=f"{text!r} and {rivals[0]!r} disagree on the sampling interval.")
    return StatedClock(step, source=repr(text))


def _settings(rows: list[list[str]]) -> Iterator[tuple[str, str, dict[int, str], str]]:
    """The kind, the label, the values by column, and the unit. A value stands in its label's own
    cell, in the next ones, or in the one below."""
    for row, below in zip(rows, [*rows[1:], []], strict=False):
        for j, cell in enumerate(row):
            if not 0 < len(cell) <= _LONGEST or (label := _label(cell)) is None:
                continue
            kind, unit, inline = label
            if inline and _at(row, j + 1)[:1].isdigit():  # The separator has cut its number in two.
                cell, inline = f"{cell},{row[j + 1]}", f"{inline},{row[j + 1]}"
            after = row[j + 1 :] if not inline and _QUANTITY.fullmatch(_at(row, j + 1)) else []
            cells = {j + 1 + k: x for k, x in enumerate(after) if re.fullmatch(_NUMBER, x)}
            following = _at(after, 1)
            if not after or not cells or following[:1].isalpha() or j + 1 not in cells:
                cells = {j + 1: inline or _at(after, 0) or _at(below, j)}
            if all(map(_QUANTITY.fullmatch, cells.values())):
                is_unit = (
                    bool(following) and not _QUANTITY.match(following) and not _label(following)
                )
                yield kind, cell, cells, following if is_unit else unit


def _at(cells: Sequence[str], j: int) -> str:
    return cells[j] if j < len(cells) else ""


def _label(cell: str) -> tuple[str, str, str] | None:
    """Its kind, the unit that it names, and a value in the same cell."""
    parts = _INLINE.fullmatch(cell)
    for name, inline in [(cell, ""), *([parts.groups()] if parts else [])]:
        rest, unit, unknown = split_unit(name, "time", "rate")
        rest = re.sub(r"[(\[/].*", "", rest).strip()
        for kind, pattern in _SETTINGS.items():
            if re.fullmatch(pattern, rest, re.IGNORECASE) and not re.search("[=:]", name):
                return kind, unit.text if unit else "".join(unknown), inline
    return None


def _read(
    kind: str, label: str, cells: dict[int, str], unit: str, doubtful: re.Pattern
) -> _Setting:
    values, first = {}, next(iter(cells.values()))
    text = " ".join(
        [
            label,
            *(x for x in (first, unit) if x and not label.endswith(x) and f"({x})" not in label),
        ]
    )
    for j, cell in cells.items():
        number, own = _QUANTITY.findall(cell)[0]
        bare = Unit("rate" if kind == "rate" else "time", 1, "")
        known = unit_of(own or unit, "time", "rate") if own or unit else bare
        if known is None or doubtful.fullmatch(number):
            return _Setting(kind, text, None)
        value = float(number.replace(",", ".")) * known.factor
        values[j] = value if known.kind == "time" else 1 / value if value else math.inf
    return _Setting(kind, text, values)
