"""The descent: the one damped iteration, from a start to the nearest optimum of a `Criterion`.

Each turn evaluates the point that the last step reached, accepts it or damps more strongly, solves
for the next step within the bounds, and stops once an undamped step would gain next to nothing.

Optimistix's Levenberg-Marquardt solver does not serve here. It has no bounds and no IV steps, and
it takes its Jacobian by autodiff, where most methods have a far cheaper one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxid._runtime.compilation import compiled
from jaxid.estimation.criterion import Criterion, Quadratic
from jaxid.estimation.damping import Damping
from jaxid.fit.status import Severity, worst
from jaxid.numerics.trees import choose

NEAR = 0.01  # noise variances from the optimum's cost, which is a tenth of a standard error
_CATCHING_UP = 0.05  # A step that promises less than this share of a rival's lead is given up.
_ROUNDING = 50  # times the precision, by which a simulation's errors may be off


# After the last step's end has been evaluated, the descent may have to return to the best point.
_DESCENDING, _LAST_STEP, _RETURNING, _DONE = range(4)


class Stopping(NamedTuple):
    """When a descent may end.

    Attributes:
        tol: It has converged once a step would change the output by this share of the output.
        negligible: Or once a step would gain this many noise variances, as is enough for a start
            or for ranking models.
        rival: The cost of another fit. One that stays far behind it need not be exact.
        progress: A step that gains fewer noise variances counts towards a stall.
    """

    tol: ArrayLike
    max_steps: ArrayLike
    negligible: ArrayLike = 0.0
    rival: ArrayLike | None = None
    progress: ArrayLike = 1e-4


class Optimum(NamedTuple):
    """Where a descent ended. `quadratic` and `at` may be from one negligible step before θ."""

    theta: Float[Array, "p"]
    quadratic: Quadratic
    at: Any  # the second result of `Criterion.approximate`
    moving: Bool[Array, "p"]  # the free entries that are held by no bound and no corner
    severity: Int[Array, ""]
    steps: Int[Array, ""]


class _State(NamedTuple):
    # Its θ is the next point to evaluate, its `quadratic` that of the best point so far, and its
    # `at` that of the last one: choosing between two Jacobians would cost as much as a step.
    optimum: Optimum
    best_theta: Float[Array, "p"]
    damping: Damping
    promised: Float[Array, ""]  # the fall in cost that the last step should have brought
    decrement: Float[Array, ""]  # and that an undamped Gauss-Newton step promised
    history: Float[Array, "steps"] | None
    phase: Int[Array, ""]


def descend(criterion: Criterion, start: Float[Array, "p"], stopping: Stopping) -> Optimum:
    """The arguments must be `frozen`. `fixed_point.implicit` differentiates the result."""
    return descend_with_history(criterion, start, stopping, None)[0]


def descend_with_history(
    criterion: Criterion,
    start: Float[Array, "p"],
    stopping: Stopping,
    history: Float[Array, "steps"] | None,
) -> tuple[Optimum, Any]:
    """The same, which writes the best cost at each step over the NaNs at the end of `history`."""
    zero, nought = jnp.int32(0), jnp.zeros((), start.dtype)
    ridge = nought + (0 if criterion.undamped_steps else criterion.first_ridge)
    damping = Damping(ridge, zero, zero)
    first = _State(unvisited(criterion, start), start, damping, nought, nought, history, zero)
    last = lax.while_loop(
        lambda s: s.phase != _DONE, lambda s: _turn(criterion, stopping, s), first
    )
    steps = jnp.minimum(last.optimum.steps, stopping.max_steps).astype(jnp.int32)
    return last.optimum._replace(steps=steps), last.history


def unvisited(criterion: Criterion, theta: Float[Array, "p"]) -> Optimum:
    """A placeholder that any real point beats."""
    shapes = jax.eval_shape(lambda: _approximate(criterion, theta))
    quadratic, at = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    quadratic = quadratic._replace(cost=quadratic.cost + jnp.inf)
    failed = jnp.int32(Severity.not_finite)
    return Optimum(theta, quadratic, at, jnp.zeros(len(theta), bool), failed, jnp.int32(0))


@compiled
def _approximate(criterion: Criterion, theta: Float[Array, "p"]) -> tuple[Quadratic, Any]:
    """Under `jit`, so that asking for its shapes does not trace it a second time."""
    return criterion.approximate(theta)


def _turn(criterion: Criterion, stopping: Stopping, state: _State) -> _State:
    theta, before, count = state.optimum.theta, state.optimum.quadratic, state.optimum.steps
    eps, is_first = jnp.finfo(theta.dtype).eps, count == 0

    # Accept the point, or damp more strongly.
    here, at = _approximate(criterion, theta)
    gain = before.penalised(before.noise) - here.penalised(before.noise)
    finite = jnp.isfinite(here.cost + here.gradient.sum())
    accepted = finite & (is_first | (gain >= -_ROUNDING * eps * jnp.sqrt(here.cost * here.energy)))
    best, best_theta = choose(accepted, (here, theta), (before, state.best_theta))
    progress = accepted & (gain > jnp.maximum(stopping.progress, stopping.negligible) * here.noise)
    must_damp = ~finite | (count >= criterion.undamped_steps)
    damping = state.damping.after(accepted, gain / state.promised, progress, must_damp)
    damping = choose(is_first, state.damping, damping)

    # An undamped step goes on from where the last one led, and a damped one from the best point.
    damped: Any = True
    quadratic, origin = best, best_theta
    if criterion.undamped_steps:
        damped = damping.ridge > 0
        quadratic, origin = choose(damped, (best, best_theta), (here, theta))
    region = criterion.region(origin)
    moving = region.movable(origin, quadratic.gradient, damping.stalls)
    (step, _), (_, decrement) = jax.vmap(
        lambda *kind: criterion.solve(origin, quadratic, moving, *kind)
    )(jnp.append(damping.ridge, 0), jnp.array([jnp.logical_not(damped), False]))
    ahead = criterion.stabilised(region.advance(origin, step, damped))

    # The last step is taken too. If IV steps shrink fast, what remains after it is far less.
    shrinking = jnp.logical_not(damped) & (decrement <= NEAR * here.noise)
    remaining = decrement * jnp.where(shrinking, jnp.fmin(1, decrement / state.decrement), 1)
    enough = _small_enough(stopping, best)
    converged = (accepted | damped) & (remaining <= enough) & ~is_first
    stalled = damping.stalls > (2 if region.delays.any() else 0)  # See `Region.movable`.
    failed, spent = ~jnp.isfinite(best.cost), count >= stopping.max_steps
    tolerated = jnp.where(stalled, criterion.stall_tolerance, NEAR) * best.noise
    short = ~converged & ~((accepted | damped) & (decrement <= tolerated + enough))
    severity = worst(max_steps=short & ~stalled, stalled=short & stalled, not_finite=failed)

    # `at` must be that of the best point, so after a rejected step that is evaluated once more.
    descending = state.phase == _DESCENDING
    ends = converged | stalled | spent | ~descending
    takes_step = ~failed & (~ends | (descending & converged))
    if criterion.trusts_last_step:
        takes_step &= ~ends | accepted
    phase = jnp.select(
        [failed | (state.phase == _RETURNING), ~ends, takes_step, accepted],
        [_DONE, _DESCENDING, _DONE if criterion.trusts_last_step else _LAST_STEP, _DONE],
        _RETURNING,
    ).astype(jnp.int32)
    severity = jnp.where(descending, severity, state.optimum.severity)
    optimum = Optimum(
        jnp.where(takes_step, ahead, best_theta), best, at, moving, severity, count + 1
    )

    history = state.history
    if history is not None:
        place = jnp.where(spent, len(history), (~jnp.isnan(history)).sum())
        history = history.at[place].set(best.penalised(best.noise), mode="drop")
    promised = (ahead - origin) @ quadratic.gradient
    return _State(optimum, best_theta, damping, promised, decrement, history, phase)


def _small_enough(stopping: Stopping, best: Quadratic) -> Float[Array, ""]:
    """The fall in cost that is not worth another step."""
    tol = jnp.maximum(stopping.tol, 100 * jnp.finfo(best.cost.dtype).eps)
    small = tol**2 * best.energy + stopping.negligible * best.noise
    if stopping.rival is None:
        return small
    lead = best.cost - stopping.rival
    return small + jnp.where(lead > 0, _CATCHING_UP * lead + NEAR / 2 * best.noise, 0)
