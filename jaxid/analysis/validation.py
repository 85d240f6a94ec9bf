"""A model's simulation against measured data."""

from collections.abc import Sequence
from typing import Any, overload

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid._runtime.compilation import compiled
from jaxid.analysis.residuals import CorrelationTest, input_correlation, whiteness
from jaxid.data.record import Data, experiments_of
from jaxid.estimation.initial_state import best_mix
from jaxid.estimation.options import check_matches, read_setup
from jaxid.fit.result import Fit
from jaxid.models.base import Initial, Model, cast
from jaxid.numerics.integration import Solver
from jaxid.numerics.least_squares import column_scale, levenberg_marquardt
from jaxid.numerics.trees import replace


class Comparison(eqx.Module):
    """A pure simulation beside the measurements: no measured output is fed back into it.

    Attributes:
        bfr: The best fit rate in percent, 100 (1 - |y - ŷ| / |y - mean y|), for each output.
        rt2: 1 - var(y - ŷ) / var(y) for each output.
        simulated: ŷ, (N, ny), with the fit's offset.
        residuals: y - ŷ, NaN where y is missing.
        data: The record.
    """

    bfr: Float[Array, "ny"]
    rt2: Float[Array, "ny"]
    simulated: Float[Array, "N ny"]
    residuals: Float[Array, "N ny"]
    data: Data
    _noise: Any = None

    def whiteness(self, lags: int = 25) -> CorrelationTest:
        """The autocorrelation of each output's residuals at lags 1 to `lags`, (lags, ny).

        A fit's noise model is undone first. A failure means coloured noise or missing dynamics.
        """
        errors = self.residuals if self._noise is None else self._noise.whiten(self.residuals)
        return whiteness(errors, self._lags(lags))

    def input_correlation(self, lags: int = 25) -> CorrelationTest:
        """The residuals' correlation with each input `lags` samples before and after,
        (2 lags + 1, ny, nu).

        A failure at positive lags means missing dynamics; at negative lags, feedback.
        """
        return input_correlation(self.residuals, self.data.u, self._lags(lags))

    def _lags(self, lags: int) -> int:
        return min(checks.whole_number("lags", lags, 1), max(1, len(self.data) // 3))

    def __str__(self) -> str:
        if checks.is_traced(self) or self.bfr.ndim > 1:
            return repr(self)
        rows = zip(self.data.output_names, self.bfr.tolist(), self.rt2.tolist(), strict=True)
        return "\n".join(f"{name}: BFR {bfr:.2f} %, R²T {rt2:.4f}" for name, bfr, rt2 in rows)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


@overload
def compare(
    fit_or_model: Fit | Model, data: Data, *, initial: Initial = ..., solver: Solver = ...
) -> Comparison: ...
@overload
def compare(
    fit_or_model: Fit | Model, data: Sequence[Data], *, initial: Initial = ..., solver: Solver = ...
) -> list[Comparison]: ...
def compare(
    fit_or_model: Fit | Model,
    data: Data | Sequence[Data],
    *,
    initial: Initial = "estimate",
    solver: Solver = None,
) -> Comparison | list[Comparison]:
    """Simulate a model on a record and score it. A list of records gives a list.

    Args:
        fit_or_model: A model, or a `Fit`, whose offset is then applied.
        data: Best a record that the fit has not seen.
        initial: The state at the first sample: `"estimate"` fits it to this record, `"settled"`
            is steady under the first input row, and `"rest"` is zero, or an `ODE`'s own `x0`.
        solver: A diffrax solver, as in `simulate`; by default the fit's own.
    """
    checks.one_of("initial", initial, checks.INITIALS)
    solver = read_setup(fit_or_model, solver=solver)[0].solver
    fit = fit_or_model if isinstance(fit_or_model, Fit) else None
    model: Any = fit_or_model if fit is None else fit.model
    results = []
    for record in experiments_of(data):
        check_matches(model, record)
        if fit is not None:
            _check_order(fit.input_names, record.input_names, "inputs")
            _check_order(fit.output_names, record.output_names, "outputs")
            record = replace(record, hold=fit.hold or record.hold)
        offset, noise = (0.0, None) if fit is None else (fit.offset, fit.details.get("noise"))
        plant, offset, noise = cast((model, offset, noise), record.y.dtype)
        results.append(_compare(plant, offset, noise, record, initial, solver))
    return results[0] if isinstance(data, Data) else results


def _check_order(fitted: tuple[str, ...], given: tuple[str, ...], kind: str) -> None:
    if fitted != given and set(fitted) == set(given):
        raise DataError(
            f"The fit's {kind} are {list(fitted)} but the data's are {list(given)}. Reorder them "
            f"with data.select({kind}={list(fitted)})."
        )


@compiled
def _compare(
    model: Model, offset: Any, noise: Any, data: Data, initial: Initial, solver: Solver
) -> Comparison:
    if initial == "estimate" and model._states():
        simulated = _from_best_state(model, data, data.y - offset, solver) + offset
    else:
        simulated = model._replay(data.u, data._sampling, initial, None, solver) + offset
    residuals, observed = data.y - simulated, ~jnp.isnan(data.y)
    y, errors = jnp.where(observed, data.y, 0), jnp.where(observed, residuals, 0)
    variance = jnp.var(y, 0, where=observed)
    bfr = 100 * (1 - jnp.sqrt(jnp.mean(errors**2, 0, where=observed) / variance))
    rt2 = 1 - jnp.var(errors, 0, where=observed) / variance
    return Comparison(bfr, rt2, simulated, residuals, data, noise)


def _from_best_state(
    model: Model, data: Data, target: Array, solver: Solver
) -> Float[Array, "N ny"]:
    observed = ~jnp.isnan(target)
    target = jnp.where(observed, target, 0)
    size = lax.stop_gradient(jnp.std(target, 0, where=observed))
    weight = jnp.where(observed, 1 / jnp.where(size > 0, size, 1), 0)

    def run(x0: Array) -> Array:
        return model._replay(data.u, data._sampling, "estimate", x0, solver)

    x0 = model._default_state().astype(target.dtype)
    if (free := model._free_responses(data.u, data._sampling, solver)) is None:
        slopes = (weight[..., None] * jax.jacfwd(run)(x0)).reshape(-1, len(x0))
        scale = 10 * column_scale(slopes.T @ slopes)  # the states' units must not matter
        z = levenberg_marquardt(lambda z: weight * (target - run(x0 + scale * z)), 0 * x0, 1e-6)[0]
        return run(x0 + scale * z)

    def with_best_state(forced: Array) -> Array:
        responses, errors = (free * weight).reshape(len(x0), -1), weight * (target - forced)
        return forced + jnp.tensordot(
            best_mix(responses, errors.ravel(), observed.ravel()), free, 1
        )

    # A delay reaches back before the record, where the input either stood still or was zero.
    pasts = jnp.stack([run(x0), model._replay(data.u, data._sampling, "rest", None, solver)])
    fitted = jax.vmap(with_best_state)(pasts)
    return fitted[jnp.argmin(((weight * (target - fitted)) ** 2).sum((1, 2)))]
