"""Driving an optimistix or optax optimiser to the output-error optimum.

The optimiser works on scaled parameters, in passes. Before each pass the scale is renewed,
parameters that press on a bound are set aside, and convergence is judged by the Gauss-Newton
decrement, so that it means the same for every optimiser.
"""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from jaxid._checks import DataError
from jaxid.estimation.parameters import across_bases, is_black_box
from jaxid.fit.status import worst
from jaxid.methods.coe.objective import Local, Objective, approximate
from jaxid.numerics.least_squares import column_scale, marquardt, solve_normal
from jaxid.numerics.trees import choose

_PASSES = 8
_GAIN = 5.0  # on the residuals: Levenberg-Marquardt then starts with a damping of 1/25


class Descent(NamedTuple):
    theta: Float[Array, "p"]
    at: Local
    directions: Float[Array, "p q"]
    history: Float[Array, "max_steps"]
    steps: Array
    passes: Array
    code: Array
    done: Array


def read_optimizer(optimizer: Any, tol: float) -> Any:
    import optax
    import optimistix as optx

    if optimizer is None:
        return marquardt(0.0)  # the decrement stops it
    if isinstance(optimizer, optax.GradientTransformation):
        return optx.OptaxMinimiser(
            optax.with_extra_args_support(optimizer), rtol=0.0, atol=tol / 100
        )
    if not isinstance(optimizer, optx.AbstractLeastSquaresSolver | optx.AbstractMinimiser):
        raise DataError(
            "optimizer must be an optimistix solver or an optax optimiser, such as "
            f"optax.adam(0.01), not {optimizer!r}."
        )
    return optimizer


def uses_residuals(optimizer: Any) -> bool:
    import optimistix as optx

    return optimizer is None or isinstance(optimizer, optx.AbstractLeastSquaresSolver)


def directions_at(
    objective: Objective, theta: Array, gram: Array, moving: Array
) -> Float[Array, "p q"]:
    """Steps that each change the output by about its own size."""
    scale = column_scale(gram)
    scale = jnp.where(scale > 0, scale, jnp.where(theta != 0, jnp.abs(theta), 1))
    model, _, x0 = objective.unpack(theta)
    if is_black_box(model, objective.free_names):
        return moving[:, None] * across_bases(model, objective.free_names, scale, x0)
    return jnp.diag(scale * moving)


def descend(objective: Objective, optimizer: Any, tol: float, max_steps: int) -> Descent:
    start = jnp.clip(objective.values[objective.free], objective.lower, objective.upper)
    tol = max(tol, 100 * float(jnp.finfo(start.dtype).eps))
    solver, count = read_optimizer(optimizer, tol), objective.measured()[1].sum(dtype=start.dtype)
    is_delay = objective.is_delay

    def one_pass(last: Descent) -> Descent:
        theta, at = last.theta, approximate(objective, last.theta)
        low, high = theta <= objective.lower, theta >= objective.upper
        moving = ~(low & (at.gradient < 0)) & ~(high & (at.gradient > 0))
        moving &= ~(is_delay & (last.passes >= 2))  # it rests on a corner of the cost
        directions = directions_at(objective, theta, at.gram, moving)
        gradient = at.gradient @ directions
        decrement = gradient @ solve_normal(directions.T @ at.gram @ directions, gradient)

        failed = ~jnp.isfinite(at.cost + decrement)
        tight, spent = decrement <= tol**2, last.steps >= max_steps
        done = tight | failed | spent | (last.passes >= _PASSES)
        near = tight | (decrement <= 0.01 * at.cost / count)  # a tenth of a standard error
        code = worst(max_steps=spent & ~near, stalled=~spent & ~near, solver_failed=failed)
        found = _optimise(
            objective, solver, theta, directions, last, jnp.where(done, 0, max_steps), tol
        )
        return Descent(
            found.theta, at, directions, found.history, found.steps, last.passes + 1, code, done
        )

    def blank(shape: Any) -> Any:
        return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shape)

    at = blank(jax.eval_shape(partial(approximate, objective), start))
    directions = blank(jax.eval_shape(partial(directions_at, objective), start, at.gram, start > 0))
    zero, history = jnp.int32(0), jnp.full(max_steps, jnp.nan, start.dtype)
    first = Descent(start, at, directions, history, zero, zero, zero, jnp.array(False))
    last = lax.while_loop(lambda last: ~last.done, one_pass, first)
    begun = jnp.where(last.steps == 0, last.at.cost, last.history[0])
    return last._replace(history=last.history.at[0].set(begun))


class _Progress(NamedTuple):
    theta: Float[Array, "p"]  # the best so far
    cost: Float[Array, ""]
    history: Float[Array, "max_steps"]
    steps: Array
    idle: Array
    stop: Bool[Array, ""]


def _optimise(
    objective: Objective,
    solver: Any,
    start: Array,
    directions: Array,
    last: Descent,
    limit: Array,
    tol: float,
) -> _Progress:
    import optimistix as optx

    least_squares = uses_residuals(solver)
    patience = 10 if least_squares else 200

    def theta_at(z: Array) -> Array:
        theta = start + directions @ z.astype(start.dtype)
        return jnp.where(
            theta < objective.lower,
            objective.lower,
            jnp.where(theta > objective.upper, objective.upper, theta),
        )

    def residuals(z: Array, _: None) -> tuple[Array, tuple]:
        theta = lax.stop_gradient(theta_at(z))
        at = approximate(objective, theta)
        chain = directions * (theta == start + directions @ z.astype(start.dtype))[:, None]
        vector, jacobian, decrement = _compress(
            at.cost, at.gradient @ chain, chain.T @ at.gram @ chain
        )
        return _GAIN * (vector + jacobian @ (z - lax.stop_gradient(z))), (theta, at.cost, decrement)

    def cost(z: Array, _: None) -> tuple[Array, tuple]:
        value = objective.cost(objective.errors(theta_at(z)))[0]
        return jnp.where(jnp.isfinite(value), value, jnp.inf).astype(z.dtype), (
            theta_at(z),
            value,
            jnp.ones_like(value),
        )

    # optimistix works in the default float type only, so z is of that type.
    z, tags = jnp.zeros(directions.shape[1]), frozenset[object]()
    function: Any = eqx.filter_closure_convert(residuals if least_squares else cost, z, None)
    state = solver.init(function, z, None, {}, *function.out_struct, tags)
    arrays, static = eqx.partition(state, eqx.is_array)

    def step(carry: tuple[Array, Any, _Progress]) -> tuple[Array, Any, _Progress]:
        z, arrays, best = carry
        z, state, aux = solver.step(function, z, None, {}, eqx.combine(arrays, static), tags)
        stop, result = solver.terminate(function, z, None, {}, state, tags)
        theta, value, decrement = getattr(state, "aux", aux)  # `step` returns the previous one
        better = value < best.cost
        idle = jnp.where(better, 0, best.idle + 1)
        stop |= (result != optx.RESULTS.successful) | (idle >= patience) | (decrement <= tol**2)
        stop |= ~jnp.isfinite(z).all()
        theta, least = choose(better | (decrement <= tol**2), (theta, value), best[:2])
        progress = _Progress(
            theta, least, best.history.at[best.steps].set(value), best.steps + 1, idle, stop
        )
        return z, eqx.filter(state, eqx.is_array), progress

    first = _Progress(
        start,
        jnp.full_like(start[0], jnp.inf),
        last.history,
        last.steps,
        jnp.int32(0),
        jnp.array(False),
    )
    return lax.while_loop(lambda c: ~c[2].stop & (c[2].steps < limit), step, (z, arrays, first))[2]


def _compress(cost: Array, gradient: Array, gram: Array) -> tuple[Array, Array, Array]:
    """q + 1 residuals and their Jacobian, with the cost, gradient and Gram matrix of all rows.

    A least-squares solver cannot tell the difference, and its linear algebra becomes tiny.
    A failed simulation becomes a cost that no solver accepts.
    """
    eps = jnp.finfo(cost.dtype).eps
    root = jnp.linalg.cholesky(gram + jnp.diag(100 * eps * jnp.diagonal(gram) + eps**2))
    projected = solve_triangular(root, -gradient, lower=True)
    decrement = projected @ projected
    vector = jnp.append(projected, jnp.sqrt(jnp.maximum(cost - decrement, 0)))
    failed = ~jnp.isfinite(vector).all()
    jacobian = jnp.where(failed, 0, jnp.pad(root.T, ((0, 1), (0, 0))))
    return jnp.where(failed, 1e12, vector), jacobian, jnp.where(failed, jnp.inf, decrement)
