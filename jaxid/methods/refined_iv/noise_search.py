"""The search for a plant together with its noise model."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxid.estimation.noise import Noise, largest_angles
from jaxid.estimation.transfer.problem import Problem
from jaxid.fit.status import Severity
from jaxid.methods.refined_iv.iteration import Stopping
from jaxid.methods.refined_iv.optimum import Optimum, unvisited
from jaxid.methods.refined_iv.search import ONE_START, Effort, looks_like_noise, search
from jaxid.models.parameters import Role
from jaxid.numerics.arma import to_reflections
from jaxid.numerics.polynomials import from_roots
from jaxid.numerics.trees import choose, replace

# The roots of D and of C to start from: white noise, a slow disturbance, and a level or a trend
# that wanders under white noise. The likelihood of the last two has narrow valleys.
_STARTS = [
    ((), ()),
    *(((root,), ()) for root in (0.6, 0.95)),
    *(((0.998,), (root,)) for root in (0.0, 0.6, 0.9, 0.98)),
    *(((0.998, 0.998), (root, root)) for root in (0.0, 0.6, 0.9, 0.97)),
]
_ROUGH, _ROUGH_STEPS = 0.02, 30  # as in `Stopping`: enough under a noise model that will change
_FAILURE = 4  # parameters: what a fit must gain to be preferred though it did not converge


class _State(NamedTuple):
    stage: Int[Array, ""]
    latest: Optimum
    best: Optimum
    score: Float[Array, ""]
    orders: Int[Array, "2"]


def with_noise(problem: Problem, gaps: bool | None) -> Problem:
    """The problem of the prediction error, for a layout that has slots for a noise model."""
    (p, q), own = problem.layout.noise, problem.parameters
    limit = np.zeros(len(own.entries))
    limit[own.having(Role.NOISE)] = largest_angles(p, q, problem.dtype)
    lower, upper = (
        jnp.where(limit > 0, sign * limit, x).astype(x.dtype)
        for sign, x in ((-1, own.lower), (1, own.upper))
    )
    residual = replace(problem.residual, noise=Noise.white(problem.experiments, p, q, gaps))
    return replace(problem, residual=residual, parameters=replace(own, lower=lower, upper=upper))


def in_use(problem: Problem, orders: Int[Array, "2"]) -> Bool[Array, "p+q"]:
    return jnp.concatenate(
        [jnp.arange(n) < k for n, k in zip(problem.layout.noise, orders, strict=True)]
    )


def adapting(problem: Problem, angles: Float[Array, "p+q"], free: Bool[Array, "p+q"]) -> Problem:
    """The same with some angles free, and the others fixed as given."""
    own, slots = problem.parameters, problem.layout.index.noise
    owner = jnp.asarray(own.owner).at[slots].set(jnp.where(free, slots, -1).astype(own.owner.dtype))
    noise = replace(problem.residual.noise, angles=angles, adapting=free.any())
    return replace(
        problem,
        parameters=replace(own, owner=owner, value=own.value.at[slots].set(angles)),
        residual=replace(problem.residual, noise=noise),
    )


def first_angles(
    problem: Problem,
    errors: Float[Array, "rows"],
    present: Float[Array, "p+q"],
    orders: Int[Array, "2"],
) -> Float[Array, "p+q"]:
    """Of the `present` noise model and the usual starts, the likeliest for these errors."""
    sizes, dtype = problem.layout.noise, problem.dtype
    roots = [
        jnp.array([(*start[k], *[0] * n)[:n] for start in _STARTS], dtype)
        for k, n in enumerate(sizes)
    ]

    def angles_of(*both: Array) -> Array:
        polynomials = map(from_roots, both, orders)
        return jnp.arctanh(jnp.concatenate([to_reflections(x) for x in polynomials]))

    limit = largest_angles(*sizes, dtype).astype(dtype)
    starts = jnp.clip(
        jnp.vstack([present * in_use(problem, orders), jax.vmap(angles_of)(*roots)]), -limit, limit
    )
    costs = lax.map(
        lambda angles: (problem.residual.under(angles).whiten(errors[None]) ** 2).sum(), starts
    )
    return starts[jnp.argmin(jnp.nan_to_num(costs, nan=jnp.inf))]


def search_with_noise(
    problem: Problem, stopping: Stopping, start: Float[Array, "P"] | None, candidates: np.ndarray
) -> tuple[Optimum, Int[Array, "2"]]:
    """The best optimum, and its noise orders: of the `candidates`, by Schwarz's criterion.

    The plant is searched for under white noise, and under the noise that this leaves. Each
    candidate is then fitted together with it. Another search under the best noise model, and a
    last joint fit, catch what the first two missed, if anything is left. All stages run in one
    loop, to compile once.
    """
    slots, count, stages = problem.layout.index.noise, problem.residual.count, len(candidates) + 4
    usual = Effort.usual(problem.layout, start is not None)
    # Under the wrong noise model no start will leave white errors, so few are tried.
    brief = Effort(usual.least, usual.least, 1)

    def stage(state: _State) -> _State:
        k = state.stage
        joint, last = ((k >= 2) & (k < stages - 2)) | (k == stages - 1), k >= stages - 2
        offered = jnp.asarray(candidates)[jnp.where(k < 2, -1, k - 2)]
        orders = jnp.where(last, state.orders, offered)
        origin = choose((k > 2) & (k < stages - 1), state.best, state.latest)
        errors = problem.residual.simulation_errors(origin.at.simulated)
        angles = lax.cond(
            (k == 0) | last,
            lambda: jnp.where(k == 0, 0, origin.theta[slots]),
            lambda: first_angles(problem, errors, origin.theta[slots], orders),
        )
        rough = Stopping(stopping.tol, jnp.minimum(stopping.max_steps, _ROUGH_STEPS), _ROUGH)
        found = search(
            adapting(problem, angles, in_use(problem, orders) & joint),
            choose(joint, stopping, rough),
            choose(joint, ONE_START, choose(last, usual, brief)),
            origin.theta.at[slots].set(angles),
        )
        size = orders.sum() + _FAILURE * (found.severity > Severity.converged)
        exact = stopping.tol**2 * found.at.energy
        score = count * jnp.log(found.at.cost + exact) + size.astype(count.dtype) * jnp.log(count)
        found = found._replace(steps=found.steps + origin.steps)
        wins = joint & ((score < state.score) | (k == 2))
        best, score, orders = choose(wins, (found, score, orders), state[2:])
        # Only a delay can hide from the residuals.
        enough = (k == stages - 3) & (best.severity == Severity.converged)
        enough &= not problem.layout.free_delay and looks_like_noise(problem, best.at.errors)
        return _State(jnp.where(enough, stages, k + 1), found, best, score, orders)

    theta = jnp.full(problem.layout.size, jnp.nan, problem.dtype) if start is None else start
    nothing = unvisited(problem, theta)
    first = _State(jnp.int32(0), nothing, nothing, nothing.at.cost, jnp.asarray(candidates[0]))
    end = lax.while_loop(lambda state: state.stage < stages, stage, first)
    return end.best, end.orders
