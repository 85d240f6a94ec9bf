"""`Fit`, the result of every estimator."""

import os
import warnings
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxid._checks import is_traced
from jaxid.data.record import Data
from jaxid.fit import printing
from jaxid.fit.status import Code, FitWarning, Status, worst


class Fit(eqx.Module):
    """An estimated model and how sure it is. Under `vmap` every array gains a leading axis.

    Attributes:
        model: The model.
        params: The estimates, channel by channel and row by row: `num`, `den[1:]`, and the delay
            where estimated. Offsets and initial states come last.
        param_names: Their names. `b1[0,2]` multiplies s in the numerator from input 2 to
            output 0, and `a0` is the constant of a denominator.
        cov: The covariance of `params`.
        robust: Whether `cov` allows for coloured noise.
        status: How the estimate ended.
        steps: The iterations from the start that won.
        offset: The constant on each output, (ny,); zero unless estimated.
        rt2: R²T = 1 - var(y - ŷ) / var(y) for each output, from the simulation error.
        yic: Young's criterion, ln(1 - R²T) + ln(mean(variance / parameter²)). Lower is better.
        aic: Akaike's criterion, N ln(mean squared error) + 2p, summed over the outputs.
        bic: The same with p ln N.
        method: The estimator's name.
        initial: How the state at the first sample was treated, as in `srivc`.
        notes: What `identify` chose, and why.
        hold: The hold that `identify` chose in place of the data's, or None. `compare` uses it.
        details: What only some estimators give. Each entry is also an attribute: `fit.noise`.
    """

    model: Any
    params: Float[Array, "p"]
    cov: Float[Array, "p p"]
    robust: Bool[Array, ""]
    status: Status
    steps: Int[Array, ""]
    offset: Float[Array, "ny"]
    rt2: Float[Array, "ny"]
    yic: Float[Array, ""]
    aic: Float[Array, ""]
    bic: Float[Array, ""]
    details: dict[str, Any]
    param_names: tuple[str, ...] = eqx.field(static=True)
    method: str = eqx.field(static=True)
    input_names: tuple[str, ...] = eqx.field(static=True)
    output_names: tuple[str, ...] = eqx.field(static=True)
    initial: str = eqx.field(static=True, default="rest")
    notes: tuple[str, ...] = eqx.field(static=True, default=())
    hold: str | None = eqx.field(static=True, default=None)

    @property
    def stderr(self) -> Float[Array, "p"]:
        """The standard errors of `params`."""
        return jnp.sqrt(jnp.diagonal(self.cov, axis1=-2, axis2=-1))

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether the estimate can be used. If not, `status` says why."""
        return self.status.code == int(Code.converged)

    def __getattr__(self, name: str) -> Any:
        details = self.__dict__.get("details")
        if isinstance(details, dict) and name in details:
            return details[name]
        raise AttributeError(f"This Fit has no {name!r}.")

    def __getitem__(self, runs: Any) -> "Fit":
        """Some runs of a batch."""
        if self.params.ndim == 1:
            raise TypeError("This is one fit, not a batch. For a channel use fit.model[i, j].")
        if isinstance(runs, int) and not -len(self.params) <= runs < len(self.params):
            raise IndexError(f"There is no run {runs} among {len(self.params)}.")
        return jax.tree.map(lambda x: x[runs] if eqx.is_array(x) else x, self)

    def __str__(self) -> str:
        return printing.text(self) if self._printable() else repr(self)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str | None:
        return printing.html(self) if self._printable() and self.params.ndim == 1 else None

    def _repr_latex_(self) -> str | None:
        return printing.latex(self) if self._printable() and self.params.ndim == 1 else None

    def _printable(self) -> bool:
        return not is_traced(self) and eqx.is_array(self.params)


class Misfit(eqx.Module):
    """What the fit criteria need to know of each output's simulation error."""

    count: Float[Array, "*ny"]
    unexplained: Float[Array, "*ny"]  # 1 - R²T
    log_variance: Float[Array, "*ny"]  # of the errors that the estimator minimised

    @staticmethod
    def of(y: Float[Array, "N *ny"], residuals: Float[Array, "N *ny"]) -> "Misfit":
        """Rows where y is NaN do not count."""
        observed = ~jnp.isnan(y)
        y, residuals = jnp.where(observed, y, 0), jnp.where(observed, residuals, 0)
        return Misfit(
            observed.sum(0).astype(y.dtype),
            jnp.var(residuals, 0, where=observed) / jnp.var(y, 0, where=observed),
            jnp.log(jnp.mean(residuals**2, 0, where=observed)),
        )


def make_fit(
    method: str,
    record: Data,
    model: Any,
    *,
    params: Float[Array, "p"],
    names: Sequence[str],
    cov: Float[Array, "p p"],
    code: Int[Array, ""],
    steps: ArrayLike,
    misfit: Misfit,
    offset: Float[Array, "ny"] | None = None,
    robust: ArrayLike = False,
    initial: str = "estimate",
    free: ArrayLike | None = None,
    white_variances: Float[Array, "p"] | None = None,
    details: dict[str, Any] | None = None,
) -> Fit:
    """Score an estimate and wrap it. `record` gives the channels' names.

    `free` counts the parameters if some are tied. YIC uses `white_variances` if given.
    The default for `initial` suits a method that takes any initial state.
    """
    free = len(names) if free is None else free
    plant = jnp.array([not name.startswith(("offset", "x0", "delay")) for name in names])
    variances = jnp.diagonal(cov) if white_variances is None else white_variances
    counted = plant & (params != 0)
    definition = jnp.mean(variances / jnp.where(counted, params, 1) ** 2, where=counted)
    deviance = (misfit.count * misfit.log_variance).sum()
    code = jnp.maximum(code, worst(not_finite=~jnp.isfinite(params)))
    return Fit(
        model=model,
        params=params,
        # No finite error bar may stand beside a parameter that the data do not determine.
        cov=jnp.where(
            code >= int(Code.undetermined), jnp.diag(jnp.full_like(params, jnp.inf)), cov
        ),
        robust=jnp.asarray(robust),
        status=Status(code.astype(jnp.int32)),
        steps=jnp.asarray(steps, jnp.int32),
        offset=jnp.zeros_like(misfit.count) if offset is None else offset,
        rt2=1 - misfit.unexplained,
        yic=jnp.log(misfit.unexplained).mean() + jnp.log(definition),
        aic=deviance + 2 * free,
        bic=deviance + free * jnp.log(misfit.count.mean()),
        details=details or {},
        param_names=tuple(names),
        method=method,
        initial=initial,
        input_names=record.input_names,
        output_names=record.output_names,
    )


def warn_if_failed(fit: Fit) -> Fit:
    """The last line of every estimator."""
    code = fit.status.code
    if not is_traced(code) and int(code) != Code.converged:
        warnings.warn(f"{fit.method}: {fit.status}", FitWarning, stacklevel=_depth_in_package())
    return fit


def _depth_in_package() -> int:
    import inspect

    package = os.path.dirname(os.path.dirname(os.path.dirname(__file__))) + os.sep
    frame, depth = inspect.currentframe(), 0
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, depth = frame.f_back, depth + 1
    return depth
