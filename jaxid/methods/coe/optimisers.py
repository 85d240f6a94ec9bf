"""The search in passes, for a caller's own optimiser and for a model that switches.

Before each pass the parameters are scaled anew, and those that press on a bound or would cross a
ridge of the cost are set aside. Convergence is judged there too, by the Gauss-Newton decrement, so
that it means the same for every optimiser.
"""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from jaxid._checks import DataError
from jaxid.estimation.criterion import Criterion, Quadratic
from jaxid.estimation.descent import NEAR, Optimum, Stopping, descend_with_history, unvisited
from jaxid.estimation.region import Region
from jaxid.fit.status import worst
from jaxid.methods.coe.objective import Objective
from jaxid.numerics.least_squares import solve_normal
from jaxid.numerics.trees import choose

_PASSES = 8
_PROBE = 1e-4  # noise variances that a step in search of a ridge is worth
_PATIENCE = {True: 10, False: 200}  # steps without progress, of least-squares solvers and others
_REJECTED = 1e12  # a residual that no solver accepts
_GAIN = 5.0  # on the residuals, so that Levenberg-Marquardt starts with a damping of 1/25

History = Float[Array, "max_steps"]


def read_optimizer(optimizer: Any, tol: float) -> Any:
    import optax
    import optimistix as optx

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
    if optimizer is None:  # The default then need not wait for the import.
        return True
    import optimistix as optx

    return isinstance(optimizer, optx.AbstractLeastSquaresSolver)


class _State(NamedTuple):
    optimum: Optimum
    directions: Float[Array, "p q"]  # along which the cost is level there
    history: History
    passes: Int[Array, ""]
    done: Bool[Array, ""]


def descend_in_passes(
    objective: Objective, optimizer: Any, stopping: Stopping, history: History
) -> tuple[Optimum, Float[Array, "p q"], History]:
    """The optimum, the directions along which the cost is level there, and the history."""
    start, max_steps = objective.first(), len(history)
    tol = max(stopping.tol, 100 * float(jnp.finfo(start.dtype).eps))  # type: ignore[type-var]
    solver = None if optimizer is None else read_optimizer(optimizer, tol)  # type: ignore[arg-type]

    def one_pass(last: _State) -> _State:
        theta, steps = last.optimum.theta, last.optimum.steps
        here, at = objective.moments(theta)
        # A pass may fail for the optimiser's own reasons, so only a delay on a corner is ever held.
        moving = objective.region(theta).movable(theta, here.gradient, stalls=last.passes >= 2)
        directions = objective.directions(theta, here, moving)
        if objective.has_jumps():
            directions = _along_ridges(objective, theta, here, directions, last.passes > 0)
        gradient = here.gradient @ directions
        decrement = gradient @ solve_normal(directions.T @ here.gram @ directions, gradient)

        failed, spent = ~here.is_usable() | ~jnp.isfinite(decrement), steps >= max_steps
        done = (decrement <= tol**2) | failed | spent | (last.passes >= _PASSES)
        short = ~(decrement <= jnp.maximum(tol**2, NEAR * here.noise))
        severity = worst(max_steps=spent & short, stalled=~spent & short, not_finite=failed)

        left, history = jnp.where(done, 0, max_steps - steps), last.history
        if solver is None:  # On a ridge the steps creep, and only a new pass can follow it.
            brief = Stopping(tol, left, progress=NEAR)
            found, history = descend_with_history(
                _Restricted(objective, directions), theta, brief, history
            )
            ahead, steps = found.theta, steps + found.steps
        else:
            ahead, _, history, steps, *_ = _optimise(
                objective, solver, theta, here.noise, directions, (history, steps), left, tol
            )
        optimum = Optimum(jnp.where(done, theta, ahead), here, at, moving, severity, steps, theta)
        return _State(optimum, directions, history, last.passes + 1, done)

    nothing = unvisited(objective, start)
    shape = jax.eval_shape(lambda: objective.directions(start, nothing.quadratic, nothing.moving))
    first = _State(
        nothing, jnp.zeros(shape.shape, shape.dtype), history, jnp.int32(0), jnp.array(False)
    )
    optimum, directions, history, *_ = lax.while_loop(lambda last: ~last.done, one_pass, first)
    begun = jnp.where(optimum.steps == 0, optimum.quadratic.cost, history[0])
    return optimum, directions, history.at[0].set(begun)


class _Restricted(Criterion):
    """An objective within the span of given directions."""

    objective: Objective
    span: Float[Array, "p q"]

    def moments(self, theta: Float[Array, "p"]) -> tuple[Quadratic, None]:
        return self.objective.moments(theta)[0], None

    def region(self, theta: Float[Array, "p"]) -> Region:
        return self.objective.region(theta)

    def directions(
        self, theta: Float[Array, "p"], quadratic: Quadratic, moving: Bool[Array, "p"]
    ) -> Float[Array, "p q"]:
        return moving[:, None] * self.span


def _along_ridges(
    objective: Objective,
    theta: Float[Array, "p"],
    here: Quadratic,
    directions: Float[Array, "p q"],
    wanted: Bool[Array, ""],
) -> Float[Array, "p q"]:
    """The directions that cross no ridge of the cost. One lies where an event just fails to happen,
    as when a mass just sticks, and shows as a slope that turns within a very short step."""
    gradient, probe = here.gradient, _PROBE * here.noise

    def look(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        free, _, count = state
        step = free @ solve_normal(free.T @ here.gram @ free, gradient @ free, _PROBE**2)
        short = step * jnp.minimum(1, jnp.sqrt(probe / (gradient @ step)))
        beyond = objective.moments(objective.region(theta).moved(theta, short))[0].gradient
        turned = (beyond @ step < 0) & (gradient @ step > 4 * probe)
        # The jump of the gradient is normal to the ridge. One direction is spent to stay on it.
        normal = (gradient - beyond) @ free
        pivot = jnp.argmax(jnp.abs(normal))
        along = free - jnp.outer(free[:, pivot], normal / normal[pivot])
        return jnp.where(turned, along, free), turned, count + 1

    start = directions, wanted, jnp.int32(0)
    return lax.while_loop(lambda s: s[1] & (s[2] < directions.shape[1]), look, start)[0]


class _Progress(NamedTuple):
    theta: Float[Array, "p"]  # the best so far
    cost: Float[Array, ""]
    history: History
    steps: Int[Array, ""]
    idle: Int[Array, ""]
    stop: Bool[Array, ""]


def _optimise(
    objective: Objective,
    solver: Any,
    start: Float[Array, "p"],
    noise: Float[Array, ""],
    directions: Float[Array, "p q"],
    so_far: tuple[History, Int[Array, ""]],
    most: Int[Array, ""],
    tol: Any,
) -> _Progress:
    """One pass of an optimistix solver. Its unknowns z are the lengths along the `directions`."""
    import optimistix as optx

    least_squares, moved = uses_residuals(solver), partial(objective.region(start).moved, start)
    patience, creeping = _PATIENCE[least_squares], objective.has_jumps() * NEAR * noise

    def residuals(z: Array, _: None) -> tuple[Array, tuple]:
        step = lax.stop_gradient(directions @ z.astype(start.dtype))
        theta, slopes = jax.jvp(moved, (step,), (jnp.ones_like(step),))
        here, chain = (
            objective.quadratic(theta, objective.linearise(theta), noise),
            slopes[:, None] * directions,
        )
        value = here.penalised(noise)
        vector, jacobian, decrement = _compress(
            value, here.gradient @ chain, chain.T @ here.gram @ chain
        )
        return _GAIN * (vector + jacobian @ (z - lax.stop_gradient(z))), (theta, value, decrement)

    def cost(z: Array, _: None) -> tuple[Array, tuple]:
        theta = moved(directions @ z.astype(start.dtype))
        value = objective.evaluate(theta) + noise * objective.penalty_at(theta)
        aux = theta, value, jnp.ones_like(value)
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
        idle = jnp.where(value < best.cost - creeping, 0, best.idle + 1)
        stop |= (result != optx.RESULTS.successful) | (idle >= patience) | (decrement <= tol**2)
        stop |= ~jnp.isfinite(z).all()
        theta, least = choose((value < best.cost) | (decrement <= tol**2), (theta, value), best[:2])
        history = best.history.at[best.steps].set(value)
        return (
            z,
            eqx.filter(state, eqx.is_array),
            _Progress(theta, least, history, best.steps + 1, idle, stop),
        )

    first = _Progress(start, jnp.full_like(noise, jnp.inf), *so_far, jnp.int32(0), jnp.array(False))
    limit = first.steps + most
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
