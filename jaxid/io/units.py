"""Units as files write them. The same letters can mean several, so each is read as one `Kind`."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Literal, NamedTuple

import numpy as np

# A `size` is the linear unit of a response, and a `rate` counts samples.
Kind = Literal["time", "rate", "frequency", "angle", "level", "size"]

_TURN = 2 * np.pi
_SYMBOLS = {"p": 1e-12, "n": 1e-9, "u": 1e-6, "μ": 1e-6, "m": 1e-3, "k": 1e3, "M": 1e6, "g": 1e9}
_WORDS = {"pico": "p", "nano": "n", "micro": "u", "milli": "m", "kilo": "k", "giga": "g"}
_WORDS |= {"mega": "M", "meg": "M"}
_PREFIX = rf"(?P<prefix>{'|'.join(_WORDS)}|[{''.join(_SYMBOLS)}])[- ]?"
_SECOND = r"s|se[ck]s?|seconds?|sekunden?"
_PER_SECOND = rf"[ _]?(/|_|per)[ _]?({_SECOND})|[ ·.*]s\^?-1"
_AREA = r"([ ·.*-]?cm\^?2)?"

# Each unit's pattern, its size in the kind's own unit, and whether it takes a prefix. The own units
# are the second, one a second, the radian a second, the radian, the decibel, and no prefix.
_UNITS: dict[Kind, list[tuple[str, float, bool]]] = {
    "time": [
        (_SECOND, 1, True),
        (r"min(ute)?[sn]?", 60, False),
        (r"h|hrs?|hours?", 3600, False),
        (r"d|days?", 86400, False),
    ],
    "rate": [
        (rf"hz|hertz|sps|(sa?|samples?|scans?|points?|pts|1)?({_PER_SECOND})", 1, True),
        (r"(samples?|scans?|1)? ?(/|per) ?min(ute)?", 1 / 60, False),
    ],
    "frequency": [
        (r"hz|hertz|cps", _TURN, True),
        (rf"rad(ians?)?({_PER_SECOND})", 1, True),
        (r"[rc]pm", _TURN / 60, False),
    ],
    "angle": [(r"deg(rees?)?|°", _TURN / 360, False), (r"rad(ians?)?", 1, True)],
    "level": [(r"db|decibels?", 1, False)],
    "size": [
        (rf"(ohms?|ω){_AREA}|(?-i:[VAS])|volts?|siemens", 1, True),
        (r"abs|lin|linear|ratio", 1, False),
        (r"%|percent", 0.01, False),
    ],
}


class Unit(NamedTuple):
    kind: Kind
    factor: float
    text: str


def plain(text: str) -> str:
    """With one way of writing each prime, minus sign, micro and ohm."""
    text = unicodedata.normalize("NFKC", text.replace("º", "°").replace("´", "'"))
    return re.sub('["”]', "''", re.sub("[′’`]", "'", re.sub("[−–‐]", "-", text))).strip()


def unit_of(text: str, *kinds: Kind) -> Unit | None:
    """The whole text as a unit of the first of these kinds that has it."""
    text = plain(text).strip("()[]{} .")
    for kind in kinds:
        if (factor := _factor(text, kind)) is not None:
            return Unit(kind, factor, text)
    return None


def only_unit(texts: Iterable[str], *kinds: Kind) -> Unit | None:
    """The one of these kinds that some settings state, if they state no other."""
    units = {unit[:2]: unit for text in texts if (unit := unit_of(text, *kinds))}
    return units.popitem()[1] if len(units) == 1 else None


def _factor(text: str, kind: Kind) -> float | None:
    for pattern, size, takes_prefix in _UNITS[kind]:
        if re.fullmatch(pattern, text, re.IGNORECASE):
            return size
        if takes_prefix and (parts := re.fullmatch(f"{_PREFIX}({pattern})", text, re.IGNORECASE)):
            scale = _scale(parts["prefix"], text, kind)
            return scale and scale * size
    above, slash, below = text.partition("/")
    if kind == "size" and slash and (first := _factor(above, kind)):
        second = _factor(below, kind)
        return second and first / second
    return None


def _scale(prefix: str, text: str, kind: Kind) -> float | None:
    """Milli and mega differ only in their case, which a text in one case throughout may have lost.
    No clock ticks in megaseconds, and analysers have long written MHZ."""
    if kind == "size" and prefix in "PNU":  # PV is a process value, and no picovolt.
        return None
    if prefix.lower() != "m":
        return _SYMBOLS[_WORDS.get(prefix.lower(), prefix.lower())]
    if kind in ("time", "angle"):
        return _SYMBOLS["m"]
    is_doubtful = text.isupper() if kind == "size" else text.islower()
    return None if is_doubtful and text != "MΩ" else _SYMBOLS[prefix]
