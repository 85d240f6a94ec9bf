"""The horizon chosen from the data: of a geometric series, the one whose model simulates best."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxid.estimation.experiments import Batch
from jaxid.methods.sagara.equation import Equation
from jaxid.methods.sagara.regression import Signals, simulate, solve

_COARSE = 8  # horizons over the whole range
_FINE = np.array([-1, 1, -2, 2]) / 3  # coarse steps from the best of them
_EXCERPT = 4096  # samples; a long record lends a sixteenth of its length


def choose_horizon(
    equation: Equation, batch: Batch, i: int, forgetting: Float[Array, ""]
) -> Int[Array, ""]:
    """Instruments make the trial models, so that the choice is not a cure for one method's bias."""
    trial = dataclasses.replace(equation, method="ivabs" if equation.absolute else "iv")
    signals = Signals.of(_liveliest_part(batch, i, equation), i, equation)
    longest = jnp.minimum(signals.y.shape[1] / 4, 0.5 / (1 - forgetting)) / equation.poles
    ratio = jnp.maximum(longest, 1) ** (1 / _COARSE)

    def misfit(horizon: Array) -> Array:
        steps = 10 if equation.absolute else 4
        at = solve(trial, signals, horizon, jnp.ones_like(forgetting), 1e-3, steps)
        errors = jnp.abs(signals.y - simulate(trial, signals, at.theta, horizon))
        cost = jnp.mean(errors if equation.absolute else errors**2, where=~jnp.isnan(signals.y))
        return jnp.where(jnp.isfinite(cost) & (at.weights.sum() > equation.size), cost, jnp.inf)

    def attempt(best: tuple[Array, Array], k: Array) -> tuple[tuple, tuple]:
        coarse = k < _COARSE
        rung = jnp.where(coarse, k + 1, best[1] + jnp.asarray(_FINE)[k - _COARSE])
        horizon = jnp.round(ratio ** jnp.minimum(rung, _COARSE)).astype(jnp.int32)
        cost = misfit(horizon)
        leads = coarse & (cost < best[0])
        return (jnp.where(leads, cost, best[0]), jnp.where(leads, k + 1, best[1])), (cost, horizon)

    start = jnp.array(jnp.inf, signals.y.dtype), jnp.array(1)
    costs, horizons = lax.scan(attempt, start, jnp.arange(_COARSE + len(_FINE)))[1]
    return horizons[jnp.argmin(costs)]


def _liveliest_part(batch: Batch, i: int, equation: Equation) -> Batch:
    """The stretch in which the inputs move most while the output is measured."""
    total = max(batch.lengths)
    length = max(_EXCERPT, total // 16)
    if total <= length or len(batch.lengths) > 1:
        return batch
    moves = jnp.abs(jnp.diff(batch.u[0][:, list(equation.inputs)], axis=0))
    moves = jnp.nan_to_num(moves / moves.mean(0)).sum(1) * ~jnp.isnan(batch.y[0, 1:, i])
    starts = np.linspace(0, total - length, 2 * total // length).astype(int)
    activity = lax.map(lambda k: lax.dynamic_slice_in_dim(moves, k, length - 1).sum(), starts)
    # The earliest of the lively stretches, so that rounding cannot decide between equals.
    start = jnp.asarray(starts)[jnp.argmax(activity >= 0.7071 * activity.max())]
    u, y = (lax.dynamic_slice_in_dim(x, start, length, 1) for x in (batch.u, batch.y))
    return Batch(u, y, batch.clock, (length,), batch.holds)
