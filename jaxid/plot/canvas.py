"""What all plots share: their axes, and names that stay text."""

from typing import Any

import numpy as np

from jaxid._checks import DataError
from jaxid.plot.fonts import add_fallbacks

MEASURED, WARNING = "0.55", "C3"
_SPARSE = 40  # samples, which can still be told apart as large dots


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
