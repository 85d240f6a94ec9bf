"""A model's simulation against measured data."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, overload

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid._runtime.compilation import compiled
from jaxid._runtime.console import printable
from jaxid.analysis.prediction import bounded_residuals, filtered_residuals, prediction_errors
from jaxid.analysis.residuals import CorrelationTest, input_correlation, whiteness
from jaxid.data.record import Data, experiments_of
from jaxid.estimation.initial_state import best_mix
from jaxid.estimation.options import check_matches, read_setup
from jaxid.estimation.replay import replay
from jaxid.fit.result import Fit
from jaxid.models.base import Initial, Model, cast
from jaxid.models.connections import Connection
from jaxid.models.linear import LinearModel
from jaxid.models.linear_ode import LinearODE
from jaxid.models.noise import NoiseModel
from jaxid.models.solvers import Solver
from jaxid.models.state_space import StateSpace
from jaxid.models.transfer import as_channels
from jaxid.numerics.gaps import bridge, neighbours
from jaxid.numerics.least_squares import column_scale, levenberg_marquardt
from jaxid.numerics.trees import replace

_OVERFLOW = 18.0  # e-folds, by which rounding has grown to the size of half the digits


class Comparison(eqx.Module):
    """A simulation beside the measurements, with no measured output fed back into it; or, with a
    `horizon`, a prediction.

    Attributes:
        bfr: The best fit rate in percent, 100 (1 - |y - ŷ| / |y - mean y|), for each output.
        rt2: 1 - var(y - ŷ) / var(y) for each output.
        simulated: ŷ, (N, ny), with the fit's offset.
        residuals: y - ŷ, NaN where y is missing.
        data: The record.
        horizon: How many samples ahead `simulated` was predicted; None for a simulation.
    """

    bfr: Float[Array, "ny"]
    rt2: Float[Array, "ny"]
    simulated: Float[Array, "N ny"]
    residuals: Float[Array, "N ny"]
    data: Data
    _noise: Any = None
    horizon: int | None = eqx.field(static=True, default=None)
    _bounded: bool = eqx.field(static=True, default=False)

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
        kind = f" ({self._kind()})" * (self._kind() != "simulated")
        lines = (f"{name}: BFR {bfr:.2f} %, R²T {rt2:.4f}{kind}" for name, bfr, rt2 in rows)
        return printable("\n".join(lines))

    def _kind(self) -> str:
        if self.horizon:
            return f"{self.horizon}-step prediction"
        return "bounded simulation of an unstable model" if self._bounded else "simulated"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


@overload
def compare(
    fit_or_model: Fit | Model,
    data: Data,
    *,
    initial: Initial = ...,
    solver: Solver = ...,
    horizon: int | None = ...,
) -> Comparison: ...
@overload
def compare(
    fit_or_model: Fit | Model,
    data: Sequence[Data],
    *,
    initial: Initial = ...,
    solver: Solver = ...,
    horizon: int | None = ...,
) -> list[Comparison]: ...
def compare(
    fit_or_model: Fit | Model,
    data: Data | Sequence[Data],
    *,
    initial: Initial = "estimate",
    solver: Solver = None,
    horizon: int | None = None,
) -> Comparison | list[Comparison]:
    """Simulate a model on a record and score it. A list of records gives a list.

    An unstable linear model has one solution that stays bounded, and that one is simulated.

    Args:
        fit_or_model: A model, or a `Fit`, whose offset is then applied.
        data: Best a record that the fit has not seen.
        initial: The state at the first sample: `"estimate"` fits it to this record, `"settled"`
            is steady under the first input row, and `"rest"` is zero, or an `ODE`'s own `x0`.
        solver: As in `simulate`; by default the fit's own.
        horizon: Predict this many samples ahead instead, from the outputs measured until then.
            That differs from a simulation only for a fit with a noise model or unstable poles.
    """
    return _compared(fit_or_model, data, initial, solver, horizon)


def under_its_noise(fit: Fit, data: Data) -> Comparison:
    """From the state that is likeliest under the fit's noise model. The one that simulates best
    leaves a transient in residuals that drift."""
    return _compared(fit, data, "estimate", None, None, "noise" in fit.details)


def _compared(
    fit_or_model: Fit | Model,
    data: Data | Sequence[Data],
    initial: Initial,
    solver: Solver,
    horizon: int | None,
    whitened: bool = False,
) -> Any:
    checks.one_of("initial", initial, checks.INITIALS)
    setup = read_setup(fit_or_model, solver=solver)[0]
    horizon = None if horizon is None else checks.whole_number("horizon", horizon, 1)
    fit = fit_or_model if isinstance(fit_or_model, Fit) else None
    model: Any = fit_or_model if fit is None else fit.model
    results = []
    for record in experiments_of(data, driven=False):
        check_matches(model, record)
        if fit is not None:
            _check_order(fit.input_names, record.input_names, "inputs")
            _check_order(fit.output_names, record.output_names, "outputs")
            record = replace(record, hold=fit.hold or record.hold)
        details, offset = ({}, 0.0) if fit is None else (fit.details, fit.offset)
        parts: tuple[Any, Any, Any, Any] = cast(
            (model, offset, details.get("balance"), details.get("noise")), record.y.dtype
        )
        bounded = isinstance(model, LinearModel) and _is_unstable(model, record, setup.stable)
        options = initial, setup.solver, horizon and min(horizon, len(record)), bounded
        results.append(_compare(*parts, record, *options, setup.common_denominator, whitened))
    return results[0] if isinstance(data, Data) else results


def _is_unstable(model: LinearModel, record: Data, stable: bool) -> bool:
    """Whether it was fitted as such, or grows so fast that a simulation would show only that."""
    if checks.is_traced((model, record._clock)):
        return not stable
    if isinstance(model, Connection):
        return False
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(model)):
        return False
    poles = (
        np.linalg.eigvals(np.asarray(model.A))
        if isinstance(model, StateSpace)
        else np.hstack([np.roots(model[k].den) for k in np.ndindex(model.shape)])
    )
    growth = poles.real.max(initial=0) * float(record._clock.step) * len(record)
    return bool(growth > (_OVERFLOW if stable else 0))


def _check_order(fitted: tuple[str, ...], given: tuple[str, ...], kind: str) -> None:
    if fitted != given and set(fitted) == set(given):
        raise DataError(
            f"The fit's {kind} are {list(fitted)} but the data's are {list(given)}. Reorder them "
            f"with data.select({kind}={list(fitted)})."
        )


@compiled
def _compare(
    model: Any,
    offset: Array,
    balance: Array | None,
    noise: NoiseModel | None,
    data: Data,
    initial: Initial,
    solver: Solver,
    horizon: int | None,
    bounded: bool,
    common: bool,
    whitened: bool,
) -> Comparison:
    observed = ~jnp.isnan(data.y)
    balance = None if balance is None else balance.reshape(model.shape)
    if bounded:
        model, common = as_channels(model), common or isinstance(model, StateSpace | LinearODE)
        errors = filtered_residuals(model, balance, common, data, offset, initial)
        # Where y is missing, the filters ran on a line across the gap.
        y = bridge(jnp.where(observed, data.y, 0).T, neighbours(observed.T), data._clock.times).T
        simulated = y - bounded_residuals(model, common, data, errors)
    else:
        run = partial(replay, model, balance, data.u, data._sampling, solver=solver)
        estimated = initial == "estimate" and model._states()
        simulated = (
            _from_best_state(model, run, data, data.y - offset, solver, noise if whitened else None)
            if estimated
            else run(initial)
        )
        simulated += offset
        errors = data.y - simulated
    if horizon and (bounded or noise is not None):
        ahead = prediction_errors(
            errors, data, horizon, noise, (model, common) if bounded else None
        )
        simulated, noise = jnp.where(observed, data.y - ahead, jnp.nan), None
    residuals = data.y - simulated
    y, errors = jnp.where(observed, data.y, 0), jnp.where(observed, residuals, 0)
    variance = jnp.var(y, 0, where=observed)
    bfr = 100 * (1 - jnp.sqrt(jnp.mean(errors**2, 0, where=observed) / variance))
    rt2 = 1 - jnp.var(errors, 0, where=observed) / variance
    return Comparison(bfr, rt2, simulated, residuals, data, noise, horizon, bounded)


def _from_best_state(
    model: Model,
    run_from: Callable,
    data: Data,
    target: Array,
    solver: Solver,
    noise: NoiseModel | None,
) -> Float[Array, "N ny"]:
    observed = ~jnp.isnan(target)
    target = jnp.where(observed, target, 0)
    size = lax.stop_gradient(jnp.std(target, 0, where=observed))
    weight = jnp.where(observed, 1 / jnp.where(size > 0, size, 1), 0)

    def run(x0: Array) -> Array:
        return run_from("estimate", x0)

    x0 = model._default_state().astype(target.dtype)
    if (free := model._free_responses(data.u, data._sampling, solver)) is None:
        slopes = (weight[..., None] * jax.jacfwd(run)(x0)).reshape(-1, len(x0))
        scale = 10 * column_scale(slopes.T @ slopes)  # the states' units must not matter
        z = levenberg_marquardt(lambda z: weight * (target - run(x0 + scale * z)), 0 * x0, 1e-6)[0]
        return run(x0 + scale * z)

    def weighed(x: Array) -> Array:
        white = x if noise is None else noise.whiten(jnp.where(observed, x, jnp.nan))
        return jnp.where(observed, weight * white, 0).ravel()

    responses = jax.vmap(weighed)(free)

    def with_best_state(forced: Array) -> Array:
        mix = best_mix(responses, weighed(target - forced), observed.ravel())
        return forced + jnp.tensordot(mix, free, 1)

    # A delay reaches back before the record, where the input either stood still or was zero.
    pasts = jnp.stack([run(x0), run_from("rest")])
    fitted = jax.vmap(with_best_state)(pasts)
    return fitted[jnp.argmin((jax.vmap(weighed)(target - fitted) ** 2).sum(1))]
