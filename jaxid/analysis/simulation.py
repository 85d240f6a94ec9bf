"""The compiled part of `compare`: a simulation from the best state, and its scores."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxid._runtime.compilation import compiled
from jaxid.analysis.comparison import Comparison
from jaxid.analysis.prediction import bounded_residuals, filtered_residuals, prediction_errors
from jaxid.data.record import Data
from jaxid.estimation.initial_state import best_mix, best_state
from jaxid.estimation.replay import replay
from jaxid.models.base import Initial, Model
from jaxid.models.linear_ode import LinearODE
from jaxid.models.noise import NoiseModel
from jaxid.models.solvers import Solver
from jaxid.models.state_space import StateSpace
from jaxid.models.transfer import as_channels
from jaxid.numerics.gaps import bridge, neighbours


@compiled
def scored_simulation(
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
        simulated = jnp.where(observed, data.y - ahead, jnp.nan)
    return scored(data.y, simulated, horizon, bounded)


@compiled
def scored(
    y: Float[Array, "N ny"], simulated: Float[Array, "N ny"], horizon: int | None, bounded: bool
) -> Comparison:
    residuals, observed = y - simulated, ~jnp.isnan(y)
    y, errors = jnp.where(observed, y, 0), jnp.where(observed, residuals, 0)
    variance = jnp.var(y, 0, where=observed)
    bfr = 100 * (1 - jnp.sqrt(jnp.mean(errors**2, 0, where=observed) / variance))
    rt2 = 1 - jnp.var(errors, 0, where=observed) / variance
    return Comparison(bfr, rt2, simulated, residuals, None, None, horizon, bounded)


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
        return run(best_state(lambda x0: (weight * (target - run(x0))).ravel(), x0))

    def weighed(x: Array) -> Array:
        white = x if noise is None else noise.whiten(jnp.where(observed, x, jnp.nan))
        return jnp.where(observed, weight * white, 0).ravel()

    responses = jax.vmap(weighed)(free)

    def with_best_state(forced: Array) -> Array:
        mix = best_mix(responses, weighed(target - forced), observed.ravel())
        return forced + jnp.tensordot(mix, free, 1)

    # A delay reaches back before the record, where the input either stood still or was zero.
    pasts = jnp.stack([run(x0) if hasattr(model, "x0") else run_from("estimate"), run_from("rest")])
    fitted = jax.vmap(with_best_state)(pasts)
    return fitted[jnp.argmin((jax.vmap(weighed)(target - fitted) ** 2).sum(1))]
