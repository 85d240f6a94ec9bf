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
from jaxid.estimation.residual import Linearisation
from jaxid.fit.status import worst
from jaxid.methods.coe.objective import Objective
from jaxid.models.parameters import Role
from jaxid.numerics.least_squares import marquardt, solve_normal
from jaxid.numerics.trees import choose

_PASSES = 8
NEAR = 0.01  # noise variances in the cost: a tenth of a standard error
_PROBE = 1e-4  # noise variances: a hundredth of a standard error
_PATIENCE = {True: 10, False: 200}  # steps without progress, of least-squares solvers and others
_REJECTED = 1e12  # a residual that no solver accepts
_GAIN = 5.0  # on the residuals: Levenberg-Marquardt then starts with a damping of 1/25


class Descent(NamedTuple):
    theta: Float[Array, "p"]
    at: Linearisation
    directions: Float[Array, "p q"]  # along which the cost is level
    history: Float[Array, "max_steps"]
    steps: Array
    passes: Array
    severity: Array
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


def descend(objective: Objective, optimizer: Any, tol: float, max_steps: int) -> Descent:
    start = objective.first()
    tol = max(tol, 100 * float(jnp.finfo(start.dtype).eps))
    solver, count = read_optimizer(optimizer, tol), objective.experiments.count.sum()

    def one_pass(last: Descent) -> Descent:
        theta, at = last.theta, objective.linearise(last.theta)
        noise, (cost, gradient, gram) = objective.cost(at), objective.quadratic(theta, at)
        moving = objective.unpressed(theta, gradient)
        # An optimum may lie on a corner of the cost. Delays then rest, so that the others converge.
        resting, scale = last.passes >= 2, objective.directions(theta, gram)
        smooth = (moving & ~(resting & objective.on_corners(theta)))[:, None] * scale
        directions = (moving & ~(resting & objective.having(Role.DELAY)))[:, None] * scale
        if objective.start.model._jumps(objective.experiments.u[0, 0]):
            probe = _PROBE * noise / count
            smooth = directions = _along_ridges(
                objective, theta, (gradient, gram), directions, probe, last.passes > 0
            )
        gradient = gradient @ directions
        decrement = gradient @ solve_normal(directions.T @ gram @ directions, gradient)

        failed = ~jnp.isfinite(cost + decrement)
        tight, spent = decrement <= tol**2, last.steps >= max_steps
        done = tight | failed | spent | (last.passes >= _PASSES)
        near = tight | (decrement <= NEAR * noise / count)
        severity = worst(max_steps=spent & ~near, stalled=~spent & ~near, solver_failed=failed)
        found = _optimise(
            objective, solver, theta, noise, directions, last, jnp.where(done, 0, max_steps), tol
        )
        return Descent(
            found.theta, at, smooth, found.history, found.steps, last.passes + 1, severity, done
        )

    def blank(shape: Any) -> Any:
        return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shape)

    at = blank(jax.eval_shape(lambda: objective.linearise(start)))
    directions = blank(jax.eval_shape(lambda: objective.directions(start, at.gram[0])))
    zero, history = jnp.int32(0), jnp.full(max_steps, jnp.nan, start.dtype)
    first = Descent(start, at, directions, history, zero, zero, zero, jnp.array(False))
    last = lax.while_loop(lambda last: ~last.done, one_pass, first)
    begun = jnp.where(last.steps == 0, objective.cost(last.at), last.history[0])
    return last._replace(history=last.history.at[0].set(begun))


def _along_ridges(
    objective: Objective,
    theta: Array,
    local: tuple[Array, Array],
    directions: Array,
    probe: Array,
    wanted: Array,
) -> Float[Array, "p q"]:
    """The directions that cross no ridge of the cost. One lies where an event just fails to happen,
    as when a mass just sticks, and shows as a slope that turns within a very short step."""
    gradient, gram = local

    def look(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        free, _, count = state
        step = free @ solve_normal(free.T @ gram @ free, gradient @ free, _PROBE**2)
        ahead = objective.moved(theta, step * jnp.minimum(1, jnp.sqrt(probe / (gradient @ step))))
        beyond = objective.quadratic(ahead, objective.linearise(ahead))[1]
        turned = (beyond @ step < 0) & (gradient @ step > 4 * probe)
        normal = (gradient - beyond) @ free
        pivot = jnp.argmax(jnp.abs(normal))
        along = free - jnp.outer(free[:, pivot], normal / normal[pivot])
        return jnp.where(turned, along, free), turned, count + 1

    start = directions, wanted, jnp.int32(0)
    return lax.while_loop(lambda s: s[1] & (s[2] < directions.shape[1]), look, start)[0]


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
    noise: Array,
    directions: Array,
    last: Descent,
    limit: Array,
    tol: float,
) -> _Progress:
    import optimistix as optx

    least_squares = uses_residuals(solver)
    patience, experiments = _PATIENCE[least_squares], objective.experiments
    # On a ridge the steps creep, and only a new pass can follow it.
    creeping = (
        objective.start.model._jumps(experiments.u[0, 0]) * NEAR * noise / experiments.count.sum()
    )

    def theta_at(z: Array) -> Array:
        return objective.moved(start, directions @ z.astype(start.dtype))

    def residuals(z: Array, _: None) -> tuple[Array, tuple]:
        step = lax.stop_gradient(directions @ z.astype(start.dtype))
        theta, slopes = jax.jvp(partial(objective.moved, start), (step,), (jnp.ones_like(step),))
        value, gradient, gram = objective.quadratic(theta, objective.linearise(theta), noise)
        chain = slopes[:, None] * directions
        vector, jacobian, decrement = _compress(value, gradient @ chain, chain.T @ gram @ chain)
        return _GAIN * (vector + jacobian @ (z - lax.stop_gradient(z))), (theta, value, decrement)

    def cost(z: Array, _: None) -> tuple[Array, tuple]:
        value = objective.evaluate(theta_at(z)) + objective.penalised(theta_at(z), noise)
        aux = theta_at(z), value, jnp.ones_like(value)
        return jnp.where(jnp.isfinite(value), value, jnp.inf).astype(z.dtype), aux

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
        idle = jnp.where(value < best.cost - creeping, 0, best.idle + 1)
        stop |= (result != optx.RESULTS.successful) | (idle >= patience) | (decrement <= tol**2)
        stop |= ~jnp.isfinite(z).all()
        theta, least = choose(better | (decrement <= tol**2), (theta, value), best[:2])
        progress = _Progress(
            theta, least, best.history.at[best.steps].set(value), best.steps + 1, idle, stop
        )
        return z, eqx.filter(state, eqx.is_array), progress

    unknown = jnp.full_like(start[0], jnp.inf)
    first = _Progress(start, unknown, last.history, last.steps, jnp.int32(0), jnp.array(False))
    return lax.while_loop(lambda c: ~c[2].stop & (c[2].steps < limit), step, (z, arrays, first))[2]


def _compress(cost: Array, gradient: Array, gram: Array) -> tuple[Array, Array, Array]:
    """q + 1 residuals and their Jacobian, with the cost, gradient and Gram matrix of all rows.

    A least-squares solver cannot tell the difference, and its linear algebra becomes tiny.
    """
    eps = jnp.finfo(cost.dtype).eps
    root = jnp.linalg.cholesky(gram + jnp.diag(100 * eps * jnp.diagonal(gram) + eps**2))
    projected = solve_triangular(root, -gradient, lower=True)
    decrement = projected @ projected
    vector = jnp.append(projected, jnp.sqrt(jnp.maximum(cost - decrement, 0)))
    failed = ~jnp.isfinite(vector).all()
    jacobian = jnp.where(failed, 0, jnp.pad(root.T, ((0, 1), (0, 0))))
    return jnp.where(failed, _REJECTED, vector), jacobian, jnp.where(failed, jnp.inf, decrement)
