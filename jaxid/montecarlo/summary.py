"""The statistics of a Monte Carlo study."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from jaxid._checks import DataError
from jaxid._runtime.console import printable
from jaxid.fit.result import Fit
from jaxid.models.base import Model, values_of
from jaxid.models.parameters import Role
from jaxid.montecarlo.sweep import Sweep
from jaxid.numerics.device import placed


@dataclass(frozen=True, repr=False)
class Summary:
    """Statistics for each parameter, over the runs that converged.

    Attributes:
        names: The parameters' names.
        truth: Their true values; NaN where `truth` does not give one.
        mean: The mean estimate.
        std: The standard deviation of the estimates.
        stderr: The root mean square of the standard errors that the fits reported.
        nmse: The mean of ((estimate - truth) / truth)².
        coverage: The share of 95 % intervals that hold the truth.
        runs: The number of runs.
        failures: How many of them did not converge.
    """

    names: tuple[str, ...]
    truth: np.ndarray
    mean: np.ndarray
    std: np.ndarray
    stderr: np.ndarray
    nmse: np.ndarray
    coverage: np.ndarray
    runs: int
    failures: int

    def __getitem__(self, column: str) -> Any:
        return vars(self)[column]

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each parameter."""
        import pandas as pd

        columns = {field.name: self[field.name] for field in fields(self)[1:]}
        return pd.DataFrame(columns, index=pd.Index(self.names, name="parameter"))

    def __repr__(self) -> str:
        table = self.to_pandas().drop(columns=["runs", "failures"]).rename_axis(None)
        text = table.to_string(float_format="{:.4g}".format)
        return printable(f"{self.runs} runs, {self.failures} failed\n{text}")


@placed
def summarize(fits: Fit | Sweep, truth: Any) -> Any:
    """Mean, standard deviation, NMSE, coverage and failures of a batch of fits.

    Args:
        fits: What `monte_carlo` returned.
        truth: The true model, a dict of true values by name, or a vector like `params`.

    Returns:
        A `Summary`; for a `Sweep`, a tidy pandas DataFrame with a row for each condition and
        parameter.
    """
    if isinstance(fits, Sweep):
        import pandas as pd

        tables = [summarize(batch, truth).to_pandas().reset_index() for batch in fits.values()]
        for labels, table in zip(fits, tables, strict=True):
            for position, (name, label) in enumerate(zip(fits.names, labels, strict=True)):
                table.insert(position, name, [label] * len(table), allow_duplicates=True)
        return pd.concat(tables, ignore_index=True)
    if not isinstance(fits, Fit) or fits.params.ndim != 2:
        raise DataError("fits must be a Fit with one leading axis of runs, as monte_carlo returns.")
    true, good = _true_values(truth, fits[0]), np.asarray(fits.converged)
    params, stderr = np.asarray(fits.params)[good], np.asarray(fits.stderr)[good]
    with np.errstate(all="ignore"):
        count, error = np.float64(len(params)), params - true
        mean = params.sum(0) / count
        covered = (np.abs(error) <= 1.959964 * stderr).sum(0) / count
        return Summary(
            names=fits.param_names,
            truth=true,
            mean=mean,
            std=np.sqrt(((params - mean) ** 2).sum(0) / max(count - 1, 0.0)),
            stderr=np.sqrt((stderr**2).sum(0) / count),
            nmse=np.where(true == 0, np.nan, (error**2).sum(0) / count / true**2),
            coverage=np.where(np.isnan(true), np.nan, covered),
            runs=len(good),
            failures=int((~good).sum()),
        )


def _true_values(truth: Any, fit: Fit) -> np.ndarray:
    truth, names = truth.model if isinstance(truth, Fit) else truth, fit.param_names
    if isinstance(truth, Model):
        if not set(names) & {p.name for p in truth._parameters()}:
            raise DataError(f"The true model has none of the fit's parameters, {list(names)}.")
        # Where the numbers of poles differ, coefficients of one name are not comparable.
        ours, theirs = (
            {(p.output, p.input, p.number) for p in model._parameters() if p.role == Role.MONIC}
            for model in (fit.model, truth)
        )
        other = set() if "order" in fit.details else {key[:2] for key in ours ^ theirs}  # pda pads
        unlike = [
            p.role in Role.COEFFICIENT and p.input is not None and (p.output, p.input) in other
            for p in fit._parameters()
        ]
        return np.where(unlike, np.nan, values_of(truth, names))
    if isinstance(truth, dict):
        if unknown := set(truth) - set(names):
            raise DataError(f"truth names {sorted(unknown)}, but the fit has {list(names)}.")
        return np.array([truth.get(name, np.nan) for name in names], float)
    values = np.asarray(truth, float)
    if values.shape != (len(names),):
        raise DataError(f"truth has shape {values.shape}, but the fit has {len(names)} parameters.")
    return values
