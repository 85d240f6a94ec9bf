"""Touchstone files of network parameters, in versions 1 and 2 of the IBIS Open Forum's format."""

import re
from pathlib import Path

import numpy as np

from jaxid._checks import DataError
from jaxid.io.cells import Column
from jaxid.io.limits import MAX_PARSED, check_size
from jaxid.io.table import Table

_SUFFIX = re.compile(r"\.[syzhg](\d+)p", re.IGNORECASE)
_OPTIONS = {
    "unit": ("GHz", "Hz", "kHz", "MHz"),
    "parameter": ("S", "Y", "Z", "H", "G"),
    "form": ("MA", "DB", "RI"),
}  # The first of each is its default.
_OPTION_LINE = re.compile(r"^[ \t]*#[ \t]*[kmg]?hz[ \t]+[syzhg][ \t]+(ma|db|ri)\b", re.I | re.M)
_KEYWORD = re.compile(r"\[(.*?)\]\s*(.*)")


def begins(text: str, suffix: str) -> bool:
    return bool(
        _SUFFIX.fullmatch(suffix)
        or _OPTION_LINE.search(text)
        or re.search(r"(?im)^\[version\] +2", text)
        and "[number of ports]" in text.lower()
    )


def read_touchstone(path: Path, encoding: str) -> Table:
    """A column of frequencies, and a complex one for each parameter, as `S21`."""
    check_size(path.stat().st_size, "A Touchstone file is read whole. This one", MAX_PARSED)
    options, keywords, lines = _parts(path.read_text(encoding, "replace").lstrip("\ufeff"))
    is_first_version = "version" not in keywords
    ports = _ports(keywords, path.suffix, lines)
    places = _places(ports, keywords)
    numbers, values = _points(lines, 1 + 2 * len(places), is_first_version and ports == 2)

    first, second, kind = values[:, 1::2], values[:, 2::2], options["parameter"]
    size = 10 ** (first / 20) if options["form"] == "DB" else first
    response = (
        first + 1j * second if options["form"] == "RI" else size * np.exp(1j * np.radians(second))
    )
    columns = [Column("frequency", values[:, 0], numbers, unit=options["unit"])]
    for (i, j), cells in zip(places, response.T, strict=True):
        if is_first_version:  # It divides every impedance by the reference resistance.
            cells = cells * float(options["R"]) ** _power_of_ohms(kind, i, j)
        is_mirrored = len(places) < ports**2 and i != j
        for own in [(i, j), (j, i)][: 1 + is_mirrored]:
            columns.append(Column(kind + ("," * (ports > 9)).join(map(str, own)), cells, numbers))
    origin = (
        f"Touchstone's {kind} parameters of {ports} port{'s' * (ports > 1)}, as {options['form']}"
    )
    return Table(columns, origin=origin)


def _parts(text: str) -> tuple[dict[str, str], dict[str, str], list[tuple[int, list[str]]]]:
    """The options, the keywords of version 2, and each line of network data with its number."""
    options, keywords, lines, section = None, dict[str, str](), [], "network data"
    for number, line in enumerate(text.splitlines(), 1):
        if not (line := line.partition("!")[0].strip()):
            continue
        if line.startswith("#"):
            options = options or _options(number, line)
        elif keyword := _KEYWORD.match(line):
            keywords[section := keyword[1].lower()] = keyword[2].lower()
        elif section == "network data":
            lines.append((number, line.replace(",", " ").split()))
    if options is None or not lines:
        raise DataError("A Touchstone file needs a line such as '# MHz S MA R 50', and then data.")
    if "mixed-mode order" in keywords:
        raise DataError(
            "Touchstone's mixed-mode parameters are not read. Export single-ended ones."
        )
    return options, keywords, lines


def _options(number: int, line: str) -> dict[str, str]:
    found, words = (
        {name: own[0] for name, own in _OPTIONS.items()} | {"R": "50"},
        iter(line[1:].split()),
    )
    known = {word.upper(): (name, word) for name, own in _OPTIONS.items() for word in own}
    for word in words:
        if word.upper() == "R" and re.fullmatch(r"[+\d.][\d.eE+-]*", value := next(words, "")):
            found["R"] = value
        elif word.upper() in known:
            found.update([known[word.upper()]])
        else:
            raise DataError(f"Row {number}: {word[:30]!r} is no option of a Touchstone file.")
    return found


def _ports(keywords: dict[str, str], suffix: str, lines: list[tuple[int, list[str]]]) -> int:
    """Without a keyword or a suffix, a point ends where the next line begins with a frequency."""
    count = sum(len(words) for _, words in lines)
    if "number of ports" in keywords or _SUFFIX.fullmatch(suffix):
        ports = int(keywords.get("number of ports") or suffix[2:-1])
    else:
        later = next((k for k, (_, words) in enumerate(lines) if k and len(words) % 2), len(lines))
        ports = round((sum(len(words) for _, words in lines[:later]) // 2) ** 0.5)
    if not 0 < ports**2 <= count:
        raise DataError(f"The file has too few numbers for {ports} ports. Export it again.")
    return ports


def _places(ports: int, keywords: dict[str, str]) -> list[tuple[int, int]]:
    places = [(i, j) for i in range(1, ports + 1) for j in range(1, ports + 1)]
    if (half := keywords.get("matrix format", "full")) != "full":
        return [(i, j) for i, j in places if (i >= j if half == "lower" else i <= j)]
    by_columns = ports == 2 and keywords.get("two-port data order") != "12_21"
    return [(j, i) for i, j in places] if by_columns else places


def _points(
    lines: list[tuple[int, list[str]]], width: int, may_have_noise: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The row in which each frequency stands, and its numbers."""
    numbers, points = [], list[list[float]]()
    for number, words in lines:
        try:
            values = list(map(float, words))
        except ValueError:
            raise DataError(f"Row {number} is not all numbers: {' '.join(words)[:80]!r}.") from None
        if not points or len(points[-1]) == width:
            # Noise parameters follow in rows of five, from a frequency that has been passed.
            if may_have_noise and points and len(values) == 5 and values[0] <= points[-1][0]:
                break
            numbers.append(number)
            points.append([])
        points[-1] += values
        if len(points[-1]) > width:
            break
    if len(points[-1]) != width:
        raise DataError(
            f"The point in row {numbers[-1]} has {len(points[-1])} numbers, and needs {width}. "
            "Check the number of ports in the file's suffix."
        )
    return np.array(numbers), np.array(points)


def _power_of_ohms(kind: str, i: int, j: int) -> int:
    hybrid = (i == j) * (1 if i == 1 else -1)
    return {"S": 0, "Z": 1, "Y": -1, "H": hybrid, "G": -hybrid}[kind]
