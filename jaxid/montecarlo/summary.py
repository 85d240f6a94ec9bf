"""The statistics of one batch of fits."""

from dataclasses import dataclass, fields
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid._runtime.console import printable
from jaxid.fit.result import Fit
from jaxid.models.base import Model, values_of
from jaxid.models.batches import member
from jaxid.models.parameters import Role

_PRINTED = ("mean", "std", "stderr", "nmse", "coverage")


@dataclass(frozen=True, repr=False)
class Summary:
    """Statistics for each parameter, over the runs that converged.

    Attributes:
        names: The parameters' names.
        truth: Their true values, or the mean of those that differ between runs. It is NaN where
            `truth` does not give one.
        mean: The mean estimate.
        std: The standard deviation of the estimates, or of their errors if the truth differs.
        stderr: The root mean square of the standard errors that the fits reported.
        nmse: The mean of ((estimate - truth) / truth)².
        coverage: The share of 95 % intervals that hold the truth.
        runs: The number of runs.
        failures: How many of them did not converge.
        bias: The mean error.
        rmse: The root mean square error.
        bound: The Cramér-Rao bound on `std`; NaN where none was given.
        mean_mce: The Monte Carlo error of `mean` and of `bias`: the standard error that the finite
            number of runs leaves. `std_mce`, `stderr_mce`, `nmse_mce`, `coverage_mce` and
            `rmse_mce` are the same for those figures.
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
    bias: np.ndarray
    rmse: np.ndarray
    bound: np.ndarray
    mean_mce: np.ndarray
    std_mce: np.ndarray
    stderr_mce: np.ndarray
    nmse_mce: np.ndarray
    coverage_mce: np.ndarray
    rmse_mce: np.ndarray

    def __getitem__(self, column: str) -> Any:
        return vars(self)[column]

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each parameter."""
        import pandas as pd

        columns = {field.name: self[field.name] for field in fields(self)[1:]}
        return pd.DataFrame(columns, index=pd.Index(self.names, name="parameter"))

    def __repr__(self) -> str:
        table = self.to_pandas().rename_axis(None)
        shown = table[["truth"]].map("{:.4g}".format)
        for name in _PRINTED:
            shown[name] = list(map(_with_error, table[name], table[f"{name}_mce"]))
            if name == "std" and not np.isnan(self.bound).all():
                shown["bound"] = table["bound"].map("{:.3g}".format)
        heading = f"{self.runs} runs, {self.failures} failed. ± is the Monte Carlo error."
        return printable(f"{heading}\n{shown.to_string()}")


def summary_of(fits: Any, truth: Any, bound: Any) -> Summary:
    fits, true = fits_and_truth(fits, truth)
    good, p = np.asarray(fits.converged), len(fits.param_names)
    params, stderr = np.asarray(fits.params, float)[good], np.asarray(fits.stderr, float)[good]
    variances = _bound_variances(bound, len(good), p)
    true, variances = (x[good] if x.ndim == 2 else x for x in (true, variances))
    with np.errstate(all="ignore"):
        error = params - true
        centre, scatter = _mean(np.where(np.isnan(true), params, error))
        deviations = np.where(np.isnan(true), params, error) - centre
        correction = len(params) / np.float64(max(len(params) - 1, 0))
        std, std_mce = _root_mean(correction * deviations**2)
        reported, stderr_mce = _root_mean(stderr**2)
        rmse, rmse_mce = _root_mean(error**2)
        nmse, nmse_mce = _mean(np.where(true == 0, np.nan, error**2 / true**2))
        covered = np.where(np.isnan(true), np.nan, abs(error) <= 1.959964 * stderr)
        coverage, coverage_mce = _mean(covered)
        return Summary(
            names=fits.param_names,
            truth=true if true.ndim == 1 else _mean(true)[0],
            mean=_mean(params)[0],
            std=std,
            stderr=reported,
            nmse=nmse,
            coverage=coverage,
            runs=len(good),
            failures=int((~good).sum()),
            bias=_mean(error)[0],
            rmse=rmse,
            bound=np.sqrt(variances if variances.ndim == 1 else _mean(variances)[0]),
            mean_mce=scatter,
            std_mce=std_mce,
            stderr_mce=stderr_mce,
            nmse_mce=nmse_mce,
            coverage_mce=coverage_mce,
            rmse_mce=rmse_mce,
        )


def fits_and_truth(result: Any, truth: Any) -> tuple[Fit, Float[np.ndarray, "*runs p"]]:
    """Returns the batch and the true values of its parameters. A trial may have returned both."""
    if isinstance(result, tuple) and len(result) == 2:
        if truth is not None:
            raise DataError("The trial returned its own truth beside each fit, so leave truth out.")
        result, truth = result
    if not isinstance(result, Fit) or result.params.ndim != 2:
        raise DataError("fits must be a Fit with one leading axis of runs, as monte_carlo returns.")
    (runs, p), true = result.params.shape, _true_values(truth, result[0])
    if true.shape not in ((p,), (runs, p)):
        raise DataError(
            f"truth has shape {true.shape}, but the fit has {p} parameters and {runs} runs."
        )
    return result, true


def _mean(values: Float[np.ndarray, "runs p"]) -> tuple[np.ndarray, np.ndarray]:
    """Returns the mean and its standard error, which are NaN for too few runs."""
    count = np.float64(len(values))
    mean = values.sum(0) / count
    return mean, np.sqrt(((values - mean) ** 2).sum(0) / (count * max(count - 1, 0.0)))


def _root_mean(squares: Float[np.ndarray, "runs p"]) -> tuple[np.ndarray, np.ndarray]:
    mean, error = _mean(squares)
    return np.sqrt(mean), np.where(error == 0, 0, error / (2 * np.sqrt(mean)))


def _with_error(value: float, error: float) -> str:
    """Writes the value to the first digit of its error."""
    if not (0 < error < np.inf and value):
        return f"{value:.4g}"
    digits = int(np.floor(np.log10(abs(value))) - np.floor(np.log10(error))) + 1
    return f"{value:#.{max(digits, 2)}g}".removesuffix(".") + f" ± {error:.1g}"


def _bound_variances(bound: Any, runs: int, p: int) -> Float[np.ndarray, "*runs p"]:
    """`cramer_rao` covers the plant's parameters, which come first."""
    if bound is None:
        return np.full(p, np.nan)
    matrix = checks.real_array("bound", bound)
    size = matrix.shape[-1] if matrix.ndim else 0
    if matrix.shape not in ((size, size), (runs, size, size)) or size > p:
        raise DataError(
            f"bound must be a covariance from cramer_rao, or one for each run. It has shape "
            f"{matrix.shape}, and the fit has {p} parameters and {runs} runs."
        )
    variances = matrix.diagonal(axis1=-2, axis2=-1)
    return np.concatenate([variances, np.full((*variances.shape[:-1], p - size), np.nan)], -1)


def _true_values(truth: Any, fit: Fit) -> Float[np.ndarray, "*runs p"]:
    truth, names = truth.model if isinstance(truth, Fit) else truth, fit.param_names
    if truth is None:
        return np.full(len(names), np.nan)
    if isinstance(truth, Model):
        return _values_of_model(truth, fit)
    if isinstance(truth, dict):
        if unknown := set(truth) - set(names):
            raise DataError(f"truth names {sorted(unknown)}, but the fit has {list(names)}.")
        values = [checks.real_array("truth", truth.get(name, np.nan)) for name in names]
        if len({x.shape for x in values} - {()}) > 1:
            raise DataError("Each entry of truth must be one number, or one for each run.")
        return np.stack(np.broadcast_arrays(*values), -1)
    return checks.real_array("truth", truth)


def _values_of_model(truth: Model, fit: Fit) -> Float[np.ndarray, "*runs p"]:
    names, is_batch = fit.param_names, truth._is_batch()
    first = member(truth, 0) if is_batch else truth
    if not set(names) & {p.name for p in first._parameters()}:
        raise DataError(f"The true model has none of the fit's parameters, {list(names)}.")
    # Where the numbers of poles differ, coefficients of one name are not comparable.
    ours, theirs = (
        {(p.output, p.input, p.number) for p in model._parameters() if p.role == Role.MONIC}
        for model in (fit.model, first)
    )
    other = set() if "order" in fit.details else {key[:2] for key in ours ^ theirs}  # pda pads
    unlike = [
        p.role in Role.COEFFICIENT and p.input is not None and (p.output, p.input) in other
        for p in fit._parameters()
    ]
    values = (eqx.filter_vmap(values_of) if is_batch else values_of)(truth, names)
    return np.where(unlike, np.nan, values)
