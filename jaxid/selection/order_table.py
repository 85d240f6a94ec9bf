"""The ranked result of an order search."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

from jaxid._runtime.console import printable
from jaxid.fit.result import Fit

_SHOWN = 15  # rows, which fit on a screen
_FORMATS = {
    "rt2": "{:.4f}",
    "yic": "{:.2f}",
    "aic": "{:.1f}",
    "bic": "{:.1f}",
    "validation": "{:.2f}",
}


class OrderTable:
    """Every candidate structure, best first. With several outputs, each is ranked on its own.

    Attributes:
        criterion: What the ranking follows.
        poles: The chosen numbers of poles, a table [output][input].
        zeros: The chosen numbers of zeros.
    """

    def __init__(
        self, rows: Sequence[dict[str, Any]], criterion: str, fit_best: Callable[[], Fit]
    ) -> None:
        self._rows, self._fit_best, self.criterion = list(rows), fit_best, criterion
        self.poles = tuple(row["poles"] for row in rows if row["rank"] == 1)
        self.zeros = tuple(row["zeros"] for row in rows if row["rank"] == 1)

    @functools.cached_property
    def best(self) -> Fit:
        """`srivc`'s fit of the chosen structure."""
        return self._fit_best()

    def __len__(self) -> int:
        return len(self._rows)

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each candidate. `reason` says why one failed."""
        import pandas as pd

        return pd.DataFrame(self._rows)

    def _excerpt(self) -> tuple[Any, str]:
        table = self.to_pandas()
        shown = table[table["rank"] <= _SHOWN].drop(columns="reason")
        for column in ("poles", "zeros"):
            shown[column] = [
                " ".join("-" if n is None else str(n) for n in row) for row in shown[column]
            ]
        for column in set(_FORMATS) & set(shown):
            shown[column] = shown[column].map(_FORMATS[column].format)
        failed, hidden = (table["status"] != "converged").sum(), len(table) - len(shown)
        caption = f"{len(table)} candidates ranked by {self.criterion}, {failed} failed."
        caption += f" to_pandas() has the {hidden} not shown." * bool(hidden)
        return shown.drop(columns=["output"] * (len(self.poles) == 1)), caption

    def __repr__(self) -> str:
        shown, caption = self._excerpt()
        return printable(f"{shown.to_string(index=False)}\n{caption}")

    def _repr_html_(self) -> str:
        shown, caption = self._excerpt()
        table = shown.to_html(index=False)
        return f'<div class="tex2jax_ignore mathjax_ignore">{table}<p>{caption}</p></div>'
