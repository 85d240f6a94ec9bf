"""The results of a study under several conditions, and their tables."""

from collections.abc import Iterable, Sequence
from typing import Any

from jaxid.fit.result import Fit
from jaxid.models.base import Model
from jaxid.montecarlo.latex import latex_table
from jaxid.montecarlo.summary import fits_and_truth, summary_of
from jaxid.numerics.device import placed


class Sweep(dict):
    """Results over a grid: a dict from each tuple of conditions, in the order of `names`.

    A condition that is a function or a model stands in the tuple under its name.
    """

    names: tuple[str, ...] = ()

    def __missing__(self, key: Any) -> Any:
        labels = tuple(map(label_of, key if isinstance(key, tuple) else (key,)))
        for candidate in (labels, (label_of(key),)):
            if candidate in self:
                return self[candidate]
        raise KeyError(f"No condition {key!r}. The conditions {self.names} are {list(self)}.")

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each run: its conditions, and then as in `Fit.to_pandas`."""
        batches = (fits_and_truth(result, None)[0] for result in self.values())
        return self._joined(fits.to_pandas() for fits in batches)

    def to_latex(
        self,
        truth: Any = None,
        *,
        bound: Any = None,
        columns: Sequence[str] = ("mean", "std"),
    ) -> str:
        """A `tabular` for LaTeX's booktabs, with a row for each condition and its failed runs.

        Each figure is followed by its Monte Carlo error, in units of its last digit.

        Args:
            truth: As in `summarize`.
            bound: As in `summarize`. It adds a column to each parameter.
            columns: The figures of a `Summary` to show for each parameter.
        """
        shown = [columns] if isinstance(columns, str) else list(columns)
        shown += ["bound"] * (bound is not None and "bound" not in shown)
        return latex_table(self.names, self._summaries(truth, bound), shown)

    def _summaries(self, truth: Any, bound: Any) -> dict[tuple, Any]:
        return {
            labels: summary_of(result, self._at(truth, labels), self._at(bound, labels))
            for labels, result in self.items()
        }

    def _at(self, given: Any, labels: tuple) -> Any:
        """Returns a truth or a bound for one condition, of which it may be a function."""
        is_function = callable(given) and not isinstance(given, Model)
        return given(**dict(zip(self.names, labels, strict=True))) if is_function else given

    def _joined(self, tables: Iterable[Any]) -> Any:
        """Returns one table from one for each condition, whose values lead each row."""
        import pandas as pd

        joined = pd.concat(parts := [table.reset_index() for table in tables], ignore_index=True)
        for position, name in enumerate(self.names):
            pairs = zip(self, parts, strict=True)
            values = [labels[position] for labels, part in pairs for _ in range(len(part))]
            joined.insert(position, name, values, allow_duplicates=True)
        return joined


@placed
def summarize(fits: Fit | Sweep, truth: Any = None, *, bound: Any = None) -> Any:
    """Bias, scatter, coverage and failures of a batch of fits, each with its Monte Carlo error.

    Args:
        fits: What `monte_carlo` returned. A trial that draws a new plant in each run returns
            `(fit, plant)`, and then needs no `truth`.
        truth: The true model, a dict of true values by name, or a vector like `params`. Any of
            them may be a batch, with an entry for each run.
        bound: A covariance from `cramer_rao`, or one for each run. Its rows must be the first of
            the fit's parameters. For a `Sweep`, this and `truth` may be functions, which get each
            condition by name.

    Returns:
        A `Summary`; for a `Sweep`, a tidy pandas DataFrame with a row for each condition and
        parameter.
    """
    if not isinstance(fits, Sweep):
        return summary_of(fits, truth, bound)
    return fits._joined(summary.to_pandas() for summary in fits._summaries(truth, bound).values())


def label_of(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return tuple(map(label_of, value))
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, dict):
        return str({name: label_of(entry) for name, entry in value.items()})
    return getattr(getattr(value, "func", value), "__name__", type(value).__name__)
