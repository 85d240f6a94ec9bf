"""What the label of a column or of a setting states: a quantity, its sign, and its unit."""

import functools
import re
import unicodedata
from typing import NamedTuple

from jaxid.io.units import Kind, Unit, plain, unit_of

# The words for each part of a response, in the order in which they are tried, and its units.
_PARTS: dict[str, tuple[str, tuple[Kind, ...]]] = {
    "imag": (r"imag(inary|inär)?(teil)?|img|im|reactance|(?<=z)i", ("size",)),
    "real": (r"real(teil)?|re|resistance|(?<=z)r", ("size",)),
    "phase": (r"phase|phz|pha|(?!(?-i:pH))ph|phi|theta|[θφ]|angle|ang|arg", ("angle",)),
    "magnitude": (
        r"magn?(itude)?|gain|amp(l(itude)?)?|mod(ulus|ule)?|abs|betrag|impedance",
        ("level", "size"),
    ),
    "frequency": (r"fr[eé]q(uenc(y|ies|e|ia)|uenz|s)?|omega|(?-i:ω)|^f|^w", ("frequency",)),
}
_TIME = re.compile(
    r"(elapsed|time|timestamp|date|datetime|zeit|datum|temps|tiempo|tempo|seconds|secs?|epoch)"
    r"([ _./]?(time|stamp|utc))?|x_value"
)
_BRACKETS = re.compile(r"[(\[{]((?:[^()\[\]{}]|\([^()]*\))*)[)\]}]")
_MINUS = re.compile(
    r"^\(?-[ _]?(?=[^\W\d]|[|(])|(?<=[(\[])-(?=[^\W\d]|°)|[ _]lag\b"
    r"|\(?(?<![a-z])(minus|neg(ative|ated)?)((?-i:(?=[A-Z]))|(?![a-z]))[.)]?[ _]?",
    re.IGNORECASE,
)
# A logarithm or a power of ten, whose base or direction a label leaves open; or a loss, which is
# written with either sign.
_TRANSFORMED = re.compile(
    r"(?<![a-z])(log(?! ?mag)|ln|lg|sqrt)(?![a-eg-y])"
    r"|\bloss\b|attenuation|10 ?(\^|\*\*)|[x×*/] ?10|\b1e[-+]?\d|\b10{2,}\b",
    re.IGNORECASE,
)
# With one of these words, a label names something other than a part of the response.
_LOOKALIKE = re.compile(
    r"(?<![a-z])(margin|std|dev(iation)?|sigma|uncertainty|tolerance|limit|noise|jitter|delay"
    r"|crossover|temp(erature)?)(?![a-z])|(phase|gain|magnitude|frequency)[ _]?(margin|err)",
    re.IGNORECASE,
)
_LONGEST = 120  # characters: anything longer is prose


class Label(NamedTuple):
    """
    Attributes:
        quantity: A part of a response, `"time"`, or `""`.
        subject: What it is a part of, as the Z of Re(Z), in lower case.
        unknown: What stands in the place of a unit, and is none that is known.
        named: Whether a word says the quantity, and not only the unit.
        transformed: Whether it holds a logarithm, a multiple or the inverse of the quantity.
    """

    quantity: str = ""
    subject: str = ""
    sign: int = 1
    unit: Unit | None = None
    unknown: tuple[str, ...] = ()
    named: bool = False
    transformed: bool = False


@functools.lru_cache(4096)
def label_of(name: str, below: str = "", quantity: str = "") -> Label:
    """`below` is the column's cell in a row of units. `quantity` is the user's word for it."""
    if len(name) > _LONGEST:
        return Label(quantity)
    text = plain(name) + (f" [{plain(below).strip('()[]')}]" if below.strip() else "")
    if quantity == "time" or (not quantity and is_time_name(name)):
        _, unit, unknown = split_unit(text, "time")
        return Label("time", "", 1, unit, unknown, named=True)
    if not quantity and _LOOKALIKE.search(name):
        return Label()
    signless = _MINUS.sub("", text)
    sign, transformed = -1 if signless != text else 1, bool(_TRANSFORMED.search(signless))
    words = _with_words_for_signs(signless)
    for part, (pattern, kinds) in _PARTS.items():
        if quantity in ("", part) and (rest := _without_word(words, pattern, kinds)) is not None:
            rest, unit, unknown = split_unit(rest, *kinds)
            return Label(part, _subject(rest), sign, unit, unknown, True, transformed)
    for part in [quantity] if quantity else ["frequency", "phase", "magnitude"]:
        rest, unit, unknown = split_unit(signless, *_PARTS.get(part, _PARTS["magnitude"])[1])
        is_size = unit is not None and unit.kind == "size"
        if quantity or (unit and (not is_size or _subject(rest) == "z")):
            return Label(part, _subject(rest), sign, unit, unknown, False, transformed)
    return Label(sign=sign)


def split_unit(text: str, *kinds: Kind) -> tuple[str, Unit | None, tuple[str, ...]]:
    """The text without its unit; that unit; and what stands in a unit's place but is unknown.

    A unit stands in brackets or at the end. Two that disagree are both unknown."""
    units, unknown = [], []

    def bracketed(match: re.Match) -> str:
        if unit := unit_of(re.sub("^in ", "", match[1]), *kinds):
            units.append(unit)
            return " "
        unknown.extend([match[1].strip()] * (len(match[1].strip()) > 1))
        return match[0]

    rest = _BRACKETS.sub(bracketed, text).strip()
    outside = _BRACKETS.sub(lambda match: "\0" * len(match[0]), rest)
    ending = outside.rpartition("\0")[2]
    for cut in re.finditer(r"^|[ _,/.]+(in )?", ending):
        if unit := unit_of(ending[cut.end() :], *kinds):
            if units and not cut[0]:  # A bare word, as in "Seconds (s)", is the name.
                break
            units.append(unit)
            rest = rest[: len(rest) - len(ending) + cut.start()]
            break
    else:
        unknown += [ending.partition("/")[2].strip()] * ("/" in ending)
    if len({(unit.kind, unit.factor) for unit in units}) > 1:
        return rest, None, (*unknown, *(unit.text for unit in units))
    return rest.strip(), units[0] if units else None, tuple(unknown)


def is_time_name(name: str) -> bool:
    if len(name) > _LONGEST:
        return False
    bare = without_unit(name)
    joined = re.sub(r"(?i)(?<=time)(?=[mun]?s$|secs?$|seconds$|min|h$|hours|days)", " ", bare)
    forms = bare, split_unit(joined, "time")[0]
    # A capital T is as often a temperature.
    return any(form == "t" or _TIME.fullmatch(folded(form)) for form in forms)


def folded(name: str) -> str:
    """A name without its case, spacing or way of writing accents."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().replace("[:,", "[").split())


def without_unit(name: str) -> str:
    return re.sub(r"\s*(\(.*\)|\[\D.*\])\s*$", "", name) if len(name) <= _LONGEST else name


def _with_words_for_signs(text: str) -> str:
    """Z'' is an imaginary part, Z' a real one, and |Z| a magnitude."""
    text = re.sub(r"(?<=[^\W\d])''", " imag ", text)
    text = re.sub(r"(?<=[^\W\d])'(?![^\W\d])", " real ", text)
    return re.sub(r"\|([^|]+)\|", r"magnitude \1 ", text)


def _without_word(text: str, pattern: str, kinds: tuple[Kind, ...]) -> str | None:
    """None unless it is there. It may be joined to a subject or a unit, as in Zre or freqkHz."""
    for word in re.finditer(r"[^\W\d_]+", text):
        for begin in (0, *(m.start() for m in re.finditer("(?<=[a-z])[A-Z]", word[0]))):
            own = re.compile(rf"([zyhg]??)(?:{pattern})(?P<end>.*)", re.IGNORECASE)
            if not (parts := own.fullmatch(text, word.start() + begin, word.end())):
                continue
            end, is_long = parts["end"], parts.start("end") - parts.end(1) > 1
            is_new_word = is_long and end[:1].isupper() and not word[0].isupper()
            is_subject = is_long and end.lower() in ("z", "part")
            if not end or is_new_word or is_subject or (len(end) > 1 and unit_of(end, *kinds)):
                return f"{text[: parts.end(1)]} {text[parts.start('end') :]}"
    return None


def _subject(rest: str) -> str:
    """The (a) and (b) that some analysers put after a part only number the parts."""
    words = re.findall(r"[^\W_]+", re.sub(r"\([ab]\)", "", rest.lower()))
    return " ".join(word for word in words if word not in ("part", "of", "in", "log"))
