"""The Jacobian of an ODE with many weights and few states.

Forward mode would pass every weight's derivative through the network at every step. Here reverse
mode differentiates each step on its own, and a linear recurrence joins the steps.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxid.models.base import Sampling
from jaxid.models.ode import ODE
from jaxid.models.parameters import Role
from jaxid.models.solvers import FixedStep
from jaxid.numerics.exponential import stacked_matmul
from jaxid.numerics.recurrence import BLOCK
from jaxid.numerics.sampling import Clock


def is_faster(objective: Any) -> bool:
    plain = isinstance(objective.start.model, ODE) and isinstance(objective.solver, FixedStep)
    plain &= not objective.separate and objective.experiments.clock.doses is None
    return plain and objective.nodes is None and objective.having(Role.WEIGHT).any()


def jacobian(
    objective: Any, theta: Float[Array, "p"]
) -> tuple[Float[Array, "ny rows"], Float[Array, "ny p rows"]]:
    result, solver = objective.result(theta), objective.solver

    def experiment(u: Array, sampling: Sampling, x0: Array, by_start: Array) -> tuple[Array, Array]:
        (clock, start, hold), n = sampling, len(x0)
        y, states = result.model._trajectory(u, sampling, x0, objective.solver_for("forward"))
        gaps = jnp.where(jnp.less(jnp.arange(1, len(u) + 1), clock.length), clock.gaps(), 0)  # type: ignore[arg-type]

        def step(theta: Array, x: Array, inputs: Array, t: Array, gap: Array) -> Array:
            model, offset = objective.result(theta)[:2]
            own = Clock(clock.step, jnp.stack([0 * gap, gap])), t, hold
            y, states = model._trajectory(inputs, own, x, solver)
            return jnp.concatenate([states[1], y[0] + (0 if offset is None else offset)])

        def carry(by_state: Array, slopes: tuple[Array, Array]) -> tuple[Array, Array]:
            both = slopes[0] + stacked_matmul(slopes[1], by_state)
            return both[:n], both[n:]

        def block(by_state: Array, samples: tuple) -> tuple[Array, Array]:
            slopes = jax.vmap(lambda *at: jax.jacrev(step, (0, 1))(theta, *at))(*samples)
            return lax.scan(carry, by_state, slopes)

        pairs = jnp.stack([u, jnp.concatenate([u[1:], u[-1:]])], 1)
        samples = states, pairs, start + clock.elapsed(len(u)), gaps
        size = next(size for size in (8 * BLOCK, BLOCK) if len(u) % size == 0)
        blocks = jax.tree.map(lambda x: x.reshape(len(u) // size, size, *x.shape[1:]), samples)
        return y, lax.scan(block, by_start, blocks)[1].reshape(len(u), -1, len(theta))

    starts = objective.first_states(theta), jax.jacrev(objective.first_states)(theta)
    y, slopes = objective.experiments.map(experiment, *starts)
    slopes = slopes.reshape(-1, *slopes.shape[2:]) / objective.scaled.units.y_size[:, None]
    level = 0 if result.offset is None else result.offset
    return objective.as_rows(y + level), slopes.transpose(1, 2, 0)
