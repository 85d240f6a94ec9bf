"""Which slots of θ a step may move, and how far."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxid.estimation.transfer.problem import Problem

_TOUCHING_ZERO, _TOUCHING = 1e-9, 1e-6  # this near a bound is on it: in samples, and relatively
_CORNER = 0.02  # samples from a whole number


def limits(problem: Problem, theta: Float[Array, "P"]) -> tuple[Array, Array]:
    """The parameters' own bounds, and the slowest pole no further right than an integrator."""
    layout, parameters = problem.layout, problem.parameters
    previous = jnp.pad(layout.split(theta).den[:, :-1], ((0, 0), (1, 0)), constant_values=1)
    longest = problem.experiments.lengths.max().astype(theta.dtype)
    slowest = jnp.finfo(theta.dtype).eps ** 0.5 / longest
    last = jnp.arange(1, layout.n + 1) == problem.order[:, None]
    own = layout.split(parameters.lower)
    lower = own._replace(den=jnp.where(last, slowest * jnp.abs(previous), own.den)).flat()
    used = parameters.estimated
    return jnp.where(used, lower, -jnp.inf), jnp.where(used, parameters.upper, jnp.inf)


def on_bounds(problem: Problem, theta: Float[Array, "P"]) -> tuple[Array, Array]:
    lower, upper = limits(problem, theta)
    return theta <= 2 * lower + _TOUCHING_ZERO * (lower == 0), theta >= upper * (1 - _TOUCHING)


def movable(
    problem: Problem, theta: Float[Array, "P"], gradient: Float[Array, "P"], stalls: Int[Array, ""]
) -> Bool[Array, "P"]:
    """The free slots that the data do not press against a bound."""
    (low, high), pull = on_bounds(problem, theta), gradient @ problem.directions()
    moving = problem.parameters.free & ~(low & (pull < 0)) & ~(high & (pull > 0))
    # With a stepwise input the cost has corners at whole-sample delays, and an optimum may lie
    # on one. After a stall such delays rest, and after another all do, so the others converge.
    delay = problem.layout.index.delay.ravel()
    on_corner = jnp.abs(theta[delay] - jnp.round(theta[delay])) < _CORNER
    return moving.at[delay].set(moving[delay] & (stalls < 2 - on_corner))


def backfitting_turn(problem: Problem, count: Int[Array, ""]) -> Bool[Array, "P"]:
    """Eq. 26 to 32 update one input's channel at a time; here after a first update of all."""
    inputs = np.array([-1 if p.input is None else p.input for p in problem.parameters.entries])
    return (inputs == count % problem.layout.inputs) | (inputs < 0) | (count == 0)


def advance(
    problem: Problem, theta: Float[Array, "P"], step: Float[Array, "P"], damped: Bool[Array, ""]
) -> Float[Array, "P"]:
    """A damped step stops at a bound. An IV step that crosses to an unstable pole is mirrored."""
    (lower, upper), (low, high) = limits(problem, theta), on_bounds(problem, theta)
    ahead = jnp.where(step < 0, jnp.where(low, -jnp.inf, lower), jnp.where(high, jnp.inf, upper))
    reach = jnp.minimum(1, jnp.where(step != 0, (ahead - theta) / step, 1).min())
    moved = theta + jnp.where(damped, reach, 1) * step
    lower = jnp.where(damped, lower, problem.parameters.lower)
    return problem.stabilised(jnp.clip(moved, lower, upper))
