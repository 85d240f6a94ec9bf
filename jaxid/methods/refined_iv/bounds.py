"""Which slots of θ a step may move, and how far."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxid.estimation.transfer.problem import Problem
from jaxid.models.parameters import Role

_TOUCHING_ZERO, _TOUCHING = 1e-9, 1e-6  # this near a bound is on it: in samples, and relatively
CORNER = 0.02  # samples from a whole number
_NOISE_STEP = 1.0  # the most that an angle may move: its sensitivity changes e²-fold meanwhile


def stability_limit(problem: Problem, theta: Float[Array, "P"]) -> Float[Array, "P"]:
    """The lower bound that keeps the slowest pole no further right than an integrator."""
    layout, none = problem.layout, jnp.full_like(theta, -jnp.inf)
    previous = jnp.pad(layout.split(theta).den[:, :-1], ((0, 0), (1, 0)), constant_values=1)
    longest = problem.experiments.lengths.max().astype(theta.dtype)
    slowest = jnp.finfo(theta.dtype).eps ** 0.5 / longest
    last = (jnp.arange(1, layout.n + 1) == problem.lags[:, None]) & layout.stable
    den = jnp.where(last, slowest * jnp.abs(previous), -jnp.inf)
    return jnp.where(
        problem.parameters.estimated, layout.split(none)._replace(den=den).flat(), none
    )


def on_own_bounds(problem: Problem, theta: Float[Array, "P"]) -> tuple[Array, Array]:
    def touches(gap: Array, edge: Array) -> Array:
        margin = _TOUCHING * jnp.abs(edge) + _TOUCHING_ZERO * ((edge == 0) & own.having(Role.DELAY))
        return own.estimated & jnp.isfinite(edge) & (gap <= margin)

    own = problem.parameters
    return touches(theta - own.lower, own.lower), touches(own.upper - theta, own.upper)


def on_bounds(problem: Problem, theta: Float[Array, "P"]) -> tuple[Array, Array]:
    low, high = on_own_bounds(problem, theta)
    return low | (theta <= 2 * stability_limit(problem, theta)), high


def movable(
    problem: Problem, theta: Float[Array, "P"], gradient: Float[Array, "P"], stalls: Int[Array, ""]
) -> Bool[Array, "P"]:
    """The free slots that the data do not press against a bound."""
    (low, high), pull = on_bounds(problem, theta), gradient @ problem.directions()
    moving = problem.parameters.free & ~(low & (pull < 0)) & ~(high & (pull > 0))
    # With a stepwise input the cost has corners at whole-sample delays, and an optimum may lie
    # on one. After a stall such delays rest, and after another all do, so the others converge.
    delay = problem.layout.index.delay.ravel()
    on_corner = jnp.abs(theta[delay] - jnp.round(theta[delay])) < CORNER
    return moving.at[delay].set(moving[delay] & (stalls < 2 - on_corner))


def backfitting_turn(problem: Problem, count: Int[Array, ""]) -> Bool[Array, "P"]:
    """Eq. 26 to 32 update one input's channel at a time; here after a first update of all."""
    inputs = np.array([p.input for p in problem.parameters.entries])
    shared = problem.parameters.having(Role.NUISANCE | Role.BALANCE)
    return (
        (np.where(shared, 0, inputs).astype(int) == count % problem.layout.inputs)
        | shared
        | (count == 0)
    )


def advance(
    problem: Problem, theta: Float[Array, "P"], step: Float[Array, "P"], damped: Bool[Array, ""]
) -> Float[Array, "P"]:
    """A damped step stops at a bound. An IV step that crosses to an unstable pole is mirrored."""
    own, (low, high) = problem.parameters, on_bounds(problem, theta)
    lower = jnp.maximum(own.lower, stability_limit(problem, theta))
    ahead = jnp.where(
        step < 0, jnp.where(low, -jnp.inf, lower), jnp.where(high, jnp.inf, own.upper)
    )
    reach = jnp.where(
        damped, jnp.minimum(1, jnp.where(step != 0, (ahead - theta) / step, 1).min()), 1
    )
    if sum(problem.layout.noise):
        reach = jnp.minimum(reach, _NOISE_STEP / jnp.abs(problem.layout.split(step).noise).max())
    moved = jnp.maximum(theta + reach * step, jnp.where(damped, lower, -jnp.inf))
    return problem.feasible(problem.stabilised(problem.feasible(moved)))
