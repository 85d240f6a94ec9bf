"""The clock that an instrument states above its table."""

import re

import numpy as np

from jaxid.io.cells import tidy
from jaxid.io.times import SECONDS

_LABELS = {
    "step": r"x? ?increment|t ?inc|delta[ _]?[tx]|dt|sampl(e|ing) ?(interval|period)",
    "rate": r"sampl(e|ing) ?(rate|frequency)",
    "start": r"start|t0|x0|x ?origin",
}
_UNITS = {
    "step": SECONDS | {"µs": 1e-6, "sec": 1.0},
    "rate": {
        prefix + unit: scale
        for prefix, scale in {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}.items()
        for unit in ("Hz", "Sa/s", "S/s")
    },
}
_QUANTITY = re.compile(r"([-+]?\d*[.,]?\d+(?:[eE][-+]?\d+)?) ?(\S*)")


def stated_clock(cells: np.ndarray) -> tuple[float | None, float]:
    """The sampling interval, if these rows state one and no other, and the first sample's time."""
    found: dict[str, set[float]] = {kind: set() for kind in _LABELS}
    padded = np.full((len(cells) + 1, cells.shape[1] + 2), "", object)
    padded[:-1, :-2] = cells
    for i, j in np.argwhere(padded != ""):
        label, _, inline = re.sub("[=:]", "=", tidy(padded[i, j]), count=1).partition("=")
        name, _, unit = re.sub(r"\s*[(\[](.*)[)\]]", r"|\1", label.strip()).partition("|")
        for kind, pattern in _LABELS.items():
            if re.fullmatch(pattern, name, re.IGNORECASE):
                units = _UNITS.get(kind, _UNITS["step"]) | {"": 1.0}
                after = tidy(padded[i, j + 2])
                unit = unit or after * (after in units)
                places = inline.strip(), tidy(padded[i, j + 1]), tidy(padded[i + 1, j])
                value = next(filter(None, map(_QUANTITY.fullmatch, places)), None)
                if value and (value[2] or unit) in units and not _is_doubtful(value[1]):
                    found[kind].add(float(value[1].replace(",", ".")) * units[value[2] or unit])
    steps = [x for x in found["step"] if x > 0] or [1 / x for x in found["rate"] if x > 0]
    start = min(found["start"]) if len(found["start"]) == 1 else 0.0
    return (steps[0], start) if len(steps) == 1 else (None, 0.0)


def _is_doubtful(number: str) -> bool:
    """1,000 may be one or a thousand."""
    return bool(re.fullmatch(r"[1-9]\d{0,2},\d{3}", number))
