"""What all plots share: their axes, and names that stay text."""

import re
from typing import Any

import numpy as np

from jaxid._checks import DataError
from jaxid.plot.fonts import add_fallbacks

MEASURED, WARNING = "0.55", "C3"
_SPARSE = 40  # samples, which can still be told apart as large dots
# The note in which `read` says what the times are. A fit repeats its record's notes.
_CLOCK = re.compile(
    r"The times are those of .*, (?:in (.+?)|(as seconds) .*|(converted) to seconds)\."
)


def time_unit(subject: Any) -> str | None:
    """Returns the unit of time of a record or a fit, if its file stated one."""
    for found in filter(None, map(_CLOCK.match, getattr(subject, "notes", ()))):
        return None if found[1] == "their own unit" else literal(found[1] or "s")
    return None


def time_label(subject: Any) -> str:
    return f"time, {unit}" if (unit := time_unit(subject)) else "time"


def frequency_label(subject: Any) -> str:
    unit = time_unit(subject)
    return f"frequency, rad/{unit}" if unit else "frequency, rad per unit of time"


def grid(
    ax: Any, rows: int, columns: int = 1, *, sharex: Any = "col", height: float = 2.2
) -> np.ndarray:
    """The given axes, or new ones, as a rows by columns array."""
    if ax is None:
        import matplotlib.pyplot as plt

        size = max(7.0, 3.6 * columns), max(3.4, height * rows)
        ax = plt.subplots(rows, columns, sharex=sharex, figsize=size, layout="constrained")[1]
    axes = np.asarray(ax, dtype=object)
    if axes.size != rows * columns:
        raise DataError(f"ax must hold {rows} by {columns} axes for this plot, not {axes.size}.")
    for one in axes.flat:
        one.grid(alpha=0.3)
    return axes.reshape(rows, columns)


def returned(axes: np.ndarray) -> Any:
    """As `matplotlib.pyplot.subplots` gives them: one axes, a row, or a table."""
    for one in axes.flat:
        add_fallbacks(one)
    return axes.item() if axes.size == 1 else axes.squeeze()


def literal(text: str) -> str:
    """Matplotlib would read $...$ as mathematics, and hide a label that starts with _."""
    return "\u200b" * text.startswith("_") + text.replace("$", r"\$")


def draw_samples(ax: Any, t: Any, y: Any, **style: Any) -> None:
    """A line; or dots, where the samples are few or missing ones would break it up."""
    is_sparse = len(y) <= _SPARSE
    dots = {"marker": ".", "ms": 8 if is_sparse else 2.5, "ls": "none"}
    ax.plot(t, y, **(dots if is_sparse or np.isnan(np.asarray(y)).any() else {"lw": 0.9}), **style)
