"""The recursive Sagara filters, over a record and on a stream."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxid._runtime.compilation import compiled
from jaxid.estimation.experiments import Experiments
from jaxid.estimation.fixed_point import unless_failed
from jaxid.methods.sagara.equation import Equation, longest_gap
from jaxid.methods.sagara.horizon import choose_horizon
from jaxid.methods.sagara.recursion import State, initial_state, rows_of, run
from jaxid.methods.sagara.regression import scaled
from jaxid.numerics.sampling import Hold

_CHUNK = 256  # A stream's blocks are cut and padded to this length, so one program serves them all.


@partial(unless_failed, usable=lambda found: jnp.isfinite(found[0]).all())
@compiled
def track_record(
    experiments: Experiments, equation: Equation, horizon: Array | None, forgetting: Array
) -> tuple[Array, Array]:
    if horizon is None:
        horizon = choose_horizon(equation, scaled(experiments, equation.offset), forgetting)
    u, y = experiments.u[0][:, list(equation.inputs)], experiments.y[0, :, 0]
    y = jnp.where(experiments.observed[0, :, 0], y, jnp.nan)
    rows, state = (
        rows_of(equation, u, y, experiments.hold, horizon),
        initial_state(equation, y.dtype),
    )
    thetas = run(equation, horizon, forgetting, state, rows, experiments.lengths[0])[1]
    return params_of(equation, thetas, horizon, experiments.clock.step[0]), horizon


@compiled
def params_of(equation: Equation, theta: Array, horizon: Array, dt: Array) -> Array:
    kept = np.append(equation.positions(), np.full(int(equation.offset), -1))
    return equation.physical(theta, horizon.astype(dt.dtype) * dt)[..., kept]


class SagaraStream:
    """A table of samples has the inputs, and then the output."""

    def __init__(
        self, equation: Equation, hold: Hold, horizon: Any, forgetting: Any, dt: Array, inputs: int
    ) -> None:
        self.equation, self.hold, self.tuning = equation, hold, (horizon, forgetting, dt)
        span = equation.poles * int(horizon) + longest_gap(int(horizon)) + 1
        self.recent = np.full((span, inputs + 1), np.nan, dt.dtype)
        self.state = initial_state(equation, dt.dtype)

    def update(self, table: Float[np.ndarray, "N nu+1"]) -> Float[np.ndarray, "N p"]:
        estimates = []
        for start in range(0, len(table), _CHUNK):
            chunk = table[start : start + _CHUNK]
            joined = np.concatenate([self.recent, chunk])
            padded = np.pad(joined, ((0, _CHUNK - len(chunk)), (0, 0)))
            settings = self.equation, self.hold, self.tuning
            self.state, params = _resume(*settings, self.state, padded, np.array(len(chunk)))
            estimates.append(np.asarray(params)[: len(chunk)])
            self.recent = joined[len(chunk) :]
        return np.concatenate(estimates) if estimates else self.latest[:0]

    @property
    def latest(self) -> Float[np.ndarray, "2 p"]:
        """The estimates, and NaN for their standard errors."""
        horizon, _, dt = self.tuning
        params = np.asarray(params_of(self.equation, self.state.estimator.theta, horizon, dt))
        return np.stack([params, np.nan * params])


@compiled
def _resume(
    equation: Equation,
    hold: Hold,
    tuning: tuple[Array, Array, Array],
    state: State,
    table: Float[Any, "recent+chunk nu+1"],
    count: Int[Any, ""],
) -> tuple[State, Float[Array, "chunk p"]]:
    horizon, forgetting, dt = tuning
    rows = rows_of(equation, table[:, list(equation.inputs)], table[:, -1], hold, horizon)
    fresh = jax.tree.map(lambda column: column[-_CHUNK:], rows)
    state, thetas = run(equation, horizon, forgetting, state, fresh, count)
    return state, params_of(equation, thetas, horizon, dt)
