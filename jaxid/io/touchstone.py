"""Touchstone files of network parameters, through scikit-rf."""

import io
import itertools
import re

import numpy as np

from jaxid._checks import DataError
from jaxid.io.cells import Column
from jaxid.io.limits import optional
from jaxid.io.source import File
from jaxid.io.table import Table

_SUFFIX = re.compile(r"\.[syzhg](\d+)p")
_MARK = re.compile(
    r"(?im)^[ \t]*(#[ \t]*[kmg]?hz[ \t]+[syzhg][ \t]+(ma|db|ri)\b|\[number of ports])"
)
_OPTIONS = {
    r"[kmg]?hz": "ghz",
    "[syzhg]": "s",
    "ma|db|ri": "ma",
    r"r +\S+": "r 50",
}  # with defaults
_REMARKS = re.compile(r"!.*|\[begin information][^\0]*?(\[end information]|\Z)")
# Version 1 divides each parameter by this power of the reference resistance.
_POWERS = {"s": 0, "z": 1, "y": -1, "h": [[1, 0], [0, -1]], "g": [[-1, 0], [0, 1]]}
_NOISE = 5  # numbers in a row of noise parameters


def begins(text: str, suffix: str) -> bool:
    return bool(_SUFFIX.fullmatch(suffix) or _MARK.search(text))


def read_touchstone(file: File) -> Table:
    """A column of frequencies, and a complex one for each parameter, as `S21`.

    scikit-rf would convert other parameters to S, so it is told that they are S already."""
    skrf = optional("skrf.io", "A Touchstone file", "touchstone")
    text = file.whole_text("A Touchstone file").lower().replace(",", " ")
    text = _REMARKS.sub(lambda remark: "\n" * remark[0].count("\n"), text)
    lines = text.partition("[network data]")[2] or text
    counts = np.array([len(x.split()) * (x.lstrip()[:1] not in "#[") for x in lines.split("\n")])
    if not (line := re.search(r"(?m)^[ \t]*#(.*)", text)) or not counts.any():
        raise DataError("A Touchstone file needs a line such as '# MHz S MA R 50', and then data.")
    if "[mixed-mode order]" in text:
        raise DataError(
            "Touchstone's mixed-mode parameters are not read. Export single-ended ones."
        )
    if unknown := re.sub(rf"\b({'|'.join(_OPTIONS)})(?!\S)", "", line[1]).split():
        raise DataError(f"{unknown[0][:30]!r} is no option of a Touchstone file. Correct it.")
    unit, kind, form, ohms = (
        [*re.findall(rf"\b(?:{pattern})(?!\S)", line[1]), usual][0]
        for pattern, usual in _OPTIONS.items()
    )
    ports = _ports(text, file.suffix, counts[counts > 0])
    # In version 1.0 a falling frequency begins the noise parameters, if the file has any.
    version = "" if _NOISE in counts else "[version] 1.1\n"
    stream = io.StringIO(f"{version}# {unit} s {form} {ohms}\n{text}")
    stream.name = f"network.s{ports}p"
    network = skrf.Touchstone(stream)
    if network.noise is not None and network.noise.shape[1] != _NOISE:
        raise DataError("A row is too short for a two-port's point. Export the file again.")

    values, width = network.s, 1 + 2 * network.s_flat.shape[1]
    if network.s_flat.shape[1] == 3:  # scikit-rf loses the corner of a two-port's triangle.
        values = network.s_flat[:, [[0, 1], [1, 2]]]
    if network.version < "2":
        values = values * network.resistance ** np.array(_POWERS[kind])
    rows = np.searchsorted(counts.cumsum(), width * np.arange(len(values)), "right")
    rows += 1 + text.count("\n") - lines.count("\n")
    columns = [Column("frequency", network.f, rows, unit="Hz")]
    for i, j in itertools.product(range(ports), repeat=2):
        name = f"{kind.upper()}{i + 1}{',' * (ports > 9)}{j + 1}"
        columns.append(Column(name, values[:, i, j], rows))
    if ports == 2 and "12_21" not in text:  # Positions follow the file's order.
        columns[2:4] = columns[3], columns[2]
    origin = f"Touchstone's {kind.upper()} parameters of {ports} port{'s' * (ports > 1)}"
    return Table(columns, origin=f"{origin}, as {form.upper()}", length=network.frequency_nb or 0)


def _ports(text: str, suffix: str, counts: np.ndarray) -> int:
    """Without a keyword or a suffix, a point ends where the next line begins with a frequency."""
    stated = re.search(r"\[number of ports] *(\d+)", text) or _SUFFIX.fullmatch(suffix)
    first_point = counts[np.cumsum(counts % 2) == 1].sum()
    ports = int(stated[1]) if stated else round((first_point // 2) ** 0.5)
    if not 0 < ports**2 <= int(counts.sum()):
        raise DataError(f"The file has too few numbers for {ports} ports. Export it again.")
    return ports
