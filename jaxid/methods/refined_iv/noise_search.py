"""The search for a plant together with its noise model.

It goes in stages. Each either searches for the plant under a noise model that is held, or fits both
together from one start. All stages run in one loop, so that the descent is compiled once.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxid._internals import any_run
from jaxid.estimation.descent import Optimum, Stopping, unvisited
from jaxid.estimation.noise import Noise, largest_angles
from jaxid.estimation.starts import ONE_START, Effort
from jaxid.estimation.transfer.problem import Problem
from jaxid.fit.status import Severity
from jaxid.methods.refined_iv.leftovers import looks_like_noise
from jaxid.methods.refined_iv.search import search, usual_effort
from jaxid.methods.refined_iv.step import RefinedIV
from jaxid.methods.refined_iv.without_rows import simulation_errors, with_errors
from jaxid.models.parameters import Role
from jaxid.numerics.arma import to_reflections
from jaxid.numerics.batches import loop_for_device
from jaxid.numerics.device import on_cpu
from jaxid.numerics.polynomials import from_roots
from jaxid.numerics.trees import batched, choose, in_turn, replace, row

# The roots of D and of C to start from: white noise, a slow disturbance, and a level or a trend
# that wanders under white noise. The likelihood of the last two has narrow valleys.
_STARTS = [
    ((), ()),
    *(((root,), ()) for root in (0.6, 0.95)),
    *(((0.998,), (root,)) for root in (0.0, 0.6, 0.9, 0.98)),
    *(((0.998, 0.998), (root, root)) for root in (0.0, 0.6, 0.9, 0.97)),
]
# `Stopping.negligible` and `max_steps` that are enough under a noise model which will change.
_ROUGH, _ROUGH_STEPS = 0.02, 30
_FAILURE = 4  # A fit that did not converge is charged as if it had this many more parameters.
_BEST_ORDERS = (-1, -1)


class _Stage(NamedTuple):
    stopping: Stopping
    effort: Effort | None  # None, in every stage, compiles no starts but the given one
    orders: ArrayLike | tuple[int, int]  # of the noise model, or `_BEST_ORDERS`
    joint: ArrayLike = False  # whether the noise model is fitted too
    renew: ArrayLike = False  # whether the noise model starts anew, from the simulation errors
    from_best: ArrayLike = False  # whether it starts from the best stage, or else from the last
    competes: ArrayLike = False  # whether it may be the result
    may_end: ArrayLike | None = None  # whether the search ends here if the errors are only noise


class _State(NamedTuple):
    stage: Int[Array, ""]
    last: Optimum
    best: Optimum
    score: Float[Array, ""]  # of the best; NaN until a stage has competed
    orders: Int[Array, "2"]


def search_with_noise(
    problem: Problem,
    stopping: Stopping,
    start: Float[Array, "P"] | None,
    candidates: Sequence[tuple[int, int]],
) -> tuple[Optimum, Int[Array, "2"]]:
    """The best optimum, and its noise orders, which Schwarz's criterion takes from `candidates`."""
    usual = usual_effort(problem.layout, start is not None)
    # Under the wrong noise model no start will leave white errors, so few are tried.
    brief = Effort(usual.least, usual.least, 1)
    rough = Stopping(stopping.tol, min(stopping.max_steps, _ROUGH_STEPS), _ROUGH)  # type: ignore[type-var]
    # A wrong delay can hide from the errors, so with one the search never ends early.
    no, yes = (None, None) if problem.layout.free_delay else (False, True)
    together = functools.partial(_Stage, stopping, ONE_START, joint=True, competes=True, may_end=no)
    stages = [
        # The plant under white noise, and then under the noise that this fit leaves.
        _Stage(rough, brief, candidates[-1], may_end=no),
        _Stage(rough, brief, candidates[-1], renew=True, may_end=no),
        # Each candidate together with the plant.
        *(together(orders, renew=True, from_best=k > 0) for k, orders in enumerate(candidates)),
        # A full search under the best noise model, and a last joint fit, catch what was missed.
        _Stage(rough, usual, _BEST_ORDERS, from_best=True, may_end=no),
        together(_BEST_ORDERS),
    ]
    stages[-3] = stages[-3]._replace(may_end=yes)
    theta = jnp.full(problem.layout.size, jnp.nan, problem.dtype) if start is None else start
    return _in_stages(problem, theta.at[problem.layout.index.noise].set(0), stages, len(stages))


def refit(
    problem: Problem,
    stopping: Stopping,
    effort: Effort,
    start: Float[Array, "P"],
    orders: Int[Array, "2"],
) -> tuple[Problem, Optimum]:
    """A search under the noise model of `start`, and from there a joint fit with these orders."""
    slots = problem.layout.index.noise
    if len(slots) == 0:
        return problem, search(problem, stopping, effort, start)
    is_white = ~(_in_use(problem, orders).any() | start[slots].any())
    steps = jnp.where(
        is_white, stopping.max_steps, jnp.minimum(stopping.max_steps, _ROUGH_STEPS // 2)
    )
    efforts = (None, None) if effort is ONE_START else (effort, ONE_START)
    stages = [
        _Stage(stopping._replace(max_steps=steps), efforts[0], orders, competes=is_white),
        _Stage(stopping, efforts[1], orders, joint=True, renew=True, competes=True),
    ]
    found = _in_stages(problem, start, stages, 2 - is_white)[0]
    return fitted_noise(problem, found, orders), found


def _in_stages(
    problem: Problem, start: Float[Array, "P"], stages: Sequence[_Stage], count: ArrayLike
) -> tuple[Optimum, Int[Array, "2"]]:
    """Run the first `count` of the stages."""
    slots, samples = problem.layout.index.noise, problem.residual.count
    stages = [stage._replace(orders=jnp.asarray(stage.orders, jnp.int32)) for stage in stages]
    table = jax.tree.map(lambda *values: _column(values, problem.dtype), *stages)

    def run(state: _State) -> _State:
        stage = row(table, state.stage)
        orders = jnp.where(stage.orders < 0, state.orders, stage.orders)
        origin = choose(stage.from_best, state.best, state.last)
        angles = origin.theta[slots]

        def renewed() -> Array:
            errors = simulation_errors(problem, origin)
            return jnp.where(stage.renew, _first_angles(problem, errors, angles, orders), angles)

        angles = lax.cond(any_run(stage.renew), renewed, lambda: angles)
        posed = _adapting(problem, angles, _in_use(problem, orders) & stage.joint)
        found = search(
            posed, stage.stopping, stage.effort or ONE_START, origin.theta.at[slots].set(angles)
        )
        found = found._replace(steps=found.steps + origin.steps)

        size = (orders.sum() + _FAILURE * (found.severity > Severity.converged)).astype(
            samples.dtype
        )
        exact = stage.stopping.tol**2 * found.quadratic.energy
        score = samples * jnp.log(found.quadratic.cost + exact) + size * jnp.log(samples)
        wins = stage.competes & ((score < state.score) | jnp.isnan(state.score))
        best, score, orders = choose(wins, (found, score, orders), state[2:])
        following = state.stage + 1
        if stage.may_end is not None:
            ends = stage.may_end & (best.severity == Severity.converged)
            ends &= lax.cond(
                any_run(ends),
                lambda: looks_like_noise(problem, with_errors(problem, best).errors),
                lambda: jnp.array(False),
            )
            following = jnp.where(ends, len(stages), following)
        return _State(following, found, best, score, orders)

    nothing = unvisited(RefinedIV(problem), start)
    first = _State(jnp.int32(0), nothing, nothing, samples * jnp.nan, table.orders[0])
    last = loop_for_device(lambda state: state.stage < count, run, first)
    return last.best, last.orders


def _column(values: Sequence[ArrayLike], dtype: np.dtype) -> Array:
    column = jnp.array(values)
    return column.astype(dtype) if column.dtype.kind == "f" else column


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


def fitted_noise(problem: Problem, optimum: Optimum, orders: Int[Array, "2"]) -> Problem:
    """The problem with the optimum's noise model, whose angles within these orders are free."""
    return _adapting(problem, problem.layout.split(optimum.theta).noise, _in_use(problem, orders))


def _in_use(problem: Problem, orders: Int[Array, "2"]) -> Bool[Array, "p+q"]:
    return jnp.concatenate(
        [jnp.arange(n) < k for n, k in zip(problem.layout.noise, orders, strict=True)]
    )


def _adapting(problem: Problem, angles: Float[Array, "p+q"], free: Bool[Array, "p+q"]) -> Problem:
    """The same with some angles free, and the others fixed as given."""
    own, slots = problem.parameters, problem.layout.index.noise
    noise = replace(problem.residual.noise, angles=angles, adapting=free.any())
    return replace(
        problem,
        parameters=replace(own.freeing(slots, free), value=own.value.at[slots].set(angles)),
        residual=replace(problem.residual, noise=noise),
    )


def _first_angles(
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
        jnp.vstack([present * _in_use(problem, orders), jax.vmap(angles_of)(*roots)]), -limit, limit
    )
    noise, observed = (
        problem.residual.noise,
        problem.residual.by_experiment(problem.residual.observed),
    )
    assert noise is not None

    def cost(angles: Array) -> Array:
        return noise.at(angles).whiten_one(errors, observed, keep=False).energy

    # The lanes of a GPU's kernel are the runs, so there the starts take turns.
    costs = (batched if on_cpu() else in_turn)(cost, starts)
    return starts[jnp.argmin(jnp.nan_to_num(costs, nan=jnp.inf))]
