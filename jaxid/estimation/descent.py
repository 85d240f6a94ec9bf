"""The descent: the one damped iteration, from a start to the nearest optimum of a `Criterion`.

Each turn evaluates the point that the last step reached. `Damping` accepts that point or damps more
strongly, and `Step` goes on from there. It stops once an undamped step would gain next to nothing.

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
from jaxid.estimation.fixed_point import frozen, implicit
from jaxid.estimation.step import Step
from jaxid.fit.status import Severity, worst
from jaxid.numerics.batches import loop_for_device
from jaxid.numerics.trees import choose

# A cost within this many noise variances of the minimum puts θ within 0.1 standard errors of it.
NEAR = 0.01
# The descent stops if a step would close less than this share of the gap to a competing fit.
_CATCHING_UP = 0.05

# The phases of a descent. Once it has converged, it evaluates the end of one last step. If the
# last point is not the best, it returns to the best, so that `Optimum.at` belongs to that.
_DESCENDING, _LAST_STEP, _RETURNING, _DONE = range(4)


class Stopping(NamedTuple):
    """When a descent may end.

    Attributes:
        tol: It has converged once a step would change the output by this share of the output.
        negligible: Or once a step would gain this many noise variances, as is enough for a start
            or for ranking models.
        rival: The cost of a competing fit. The descent stops early if it is unlikely to reach that.
        progress: A step that gains fewer noise variances counts towards a stall.
    """

    tol: ArrayLike
    max_steps: ArrayLike
    negligible: ArrayLike = 0.0
    rival: ArrayLike | None = None
    progress: ArrayLike = 1e-4


class Optimum(NamedTuple):
    """Where a descent ended. `quadratic` and `at` belong to the point that was `evaluated`,
    which may lie one negligible step before θ."""

    theta: Float[Array, "p"]
    quadratic: Quadratic
    at: Any  # the second result of `Criterion.moments`
    moving: Bool[Array, "p"]  # the free entries that are held by no bound and no corner
    severity: Int[Array, ""]
    steps: Int[Array, ""]
    evaluated: Float[Array, "p"]

    def evaluated_as(self, theta: Float[Array, "p"]) -> Float[Array, "p"]:
        """Returns the point that was evaluated, with the derivative of θ. Rows must come from the
        very point of the sums, since a delay's sensitivity jumps at each whole sample."""
        return self.evaluated + (theta - lax.stop_gradient(theta))


class _State(NamedTuple):
    # Its θ is the next point to evaluate. `evaluated` and `quadratic` are the best point so far.
    # `at` is of the last one: where it holds rows, choosing would cost as much as a step.
    optimum: Optimum
    damping: Damping
    promised: Float[Array, ""]  # the fall in cost of the last step, to first order
    decrement: Float[Array, ""]  # the fall that an undamped Gauss-Newton step promised there
    history: Float[Array, "steps"] | None
    phase: Int[Array, ""]


def descend(criterion: Criterion, start: Float[Array, "p"], stopping: Stopping) -> Optimum:
    """The arguments must be `frozen`. `differentiable` then gives the result its derivative."""
    return descend_with_history(criterion, start, stopping, None)[0]


def descend_with_history(
    criterion: Criterion,
    start: Float[Array, "p"],
    stopping: Stopping,
    history: Float[Array, "steps"] | None,
    skipped: Bool[ArrayLike, ""] = False,
) -> tuple[Optimum, Any]:
    """Descends, and writes the best cost at each step over the NaNs at the end of `history`. A
    descent that is `skipped` evaluates nothing, and its cost is infinite."""
    zero, nought = jnp.int32(0), jnp.zeros((), start.dtype)
    ridge = nought + (0 if criterion.undamped_steps else criterion.first_ridge)
    damping, phase = Damping(ridge, zero, zero), jnp.int32(jnp.where(skipped, _DONE, _DESCENDING))
    first = _State(unvisited(criterion, start), damping, nought, nought, history, phase)
    last = loop_for_device(
        lambda s: s.phase != _DONE, lambda s: _turn(criterion, stopping, s), first
    )
    steps = jnp.minimum(last.optimum.steps, stopping.max_steps).astype(jnp.int32)
    return last.optimum._replace(steps=steps), last.history


def differentiable(criterion: Criterion, optimum: Optimum) -> tuple[Float[Array, "p"], Any]:
    """The optimum's θ and `at`, with their derivatives by all that the criterion holds. They follow
    from the gradient's being zero, which includes that of any prior."""

    def condition(criterion: Criterion, theta: Array) -> tuple[Array, Any]:
        quadratic, at = criterion.moments(criterion.pinned(theta))
        return quadratic.gradient, at

    free = frozen(criterion).directions(optimum.theta, optimum.quadratic, optimum.moving)
    theta, at = implicit(condition, criterion, optimum.theta, optimum.at, free)
    return criterion.pinned(theta), at


def unvisited(criterion: Criterion, theta: Float[Array, "p"]) -> Optimum:
    """A placeholder that any real point beats."""
    shapes = jax.eval_shape(lambda: _moments(criterion, theta, jnp.array(True)))
    quadratic, at = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    quadratic = quadratic._replace(cost=quadratic.cost + jnp.inf)
    failed = jnp.int32(Severity.not_finite)
    return Optimum(theta, quadratic, at, jnp.zeros(len(theta), bool), failed, jnp.int32(0), theta)


@compiled
def _moments(
    criterion: Criterion, theta: Float[Array, "p"], instrumental: Bool[Array, ""]
) -> tuple[Quadratic, Any]:
    """Under `jit`, so that asking for its shapes does not trace it a second time."""
    return criterion.for_step(instrumental).moments(theta)


def _turn(criterion: Criterion, stopping: Stopping, state: _State) -> _State:
    theta, count = state.optimum.theta, state.optimum.steps

    # Accept the new point, or damp more strongly.
    here, at = _moments(criterion, theta, state.damping.ridge == 0)
    least = jnp.maximum(stopping.progress, stopping.negligible)
    accepted, damping = state.damping.judge(
        state.optimum.quadratic, here, state.promised, least, count, criterion.undamped_steps
    )
    best, best_theta = choose(
        accepted, (here, theta), (state.optimum.quadratic, state.optimum.evaluated)
    )
    last_step = state.optimum.quadratic, here, theta - state.optimum.evaluated
    best = criterion.revised(best, *last_step)

    # An undamped step goes on from where the last one led, and a damped one from the best point.
    damped: Any = True
    quadratic, origin = best, best_theta
    if criterion.undamped_steps:
        damped = damping.ridge > 0
        latest = criterion.revised(here, *last_step), theta
        quadratic, origin = choose(damped, (best, best_theta), latest)
    ahead, moving, promised, decrement = Step.of(criterion, origin, quadratic, damping, damped)

    # Stop if little is left to gain. If IV steps shrink fast, far less is left after this one.
    shrinking = jnp.logical_not(damped) & (decrement <= NEAR * here.noise)
    remaining = decrement * jnp.where(shrinking, jnp.fmin(1, decrement / state.decrement), 1)
    from_best, enough = accepted | damped, small_enough(stopping, best)
    converged = from_best & (remaining <= enough) & (count > 0)
    # With delays, the first two stalls only hold them, as `Region.movable` explains.
    stalled = damping.stalls > (2 if criterion.region(origin).delays.any() else 0)
    failed, out_of_steps = ~jnp.isfinite(best.cost), count >= stopping.max_steps
    tolerated = enough + jnp.where(stalled, criterion.stall_tolerance, NEAR) * best.noise
    short = ~converged & ~(from_best & (decrement <= tolerated))
    severity = worst(max_steps=short & ~stalled, stalled=short & stalled, not_finite=failed)
    severity = jnp.where(state.phase == _DESCENDING, severity, state.optimum.severity)
    phase, takes_step = _next_phase(
        criterion, state.phase, accepted, converged, stalled | out_of_steps, failed
    )

    history = state.history
    if history is not None:
        place = jnp.where(out_of_steps & (count > 0), len(history), (~jnp.isnan(history)).sum())
        history = history.at[place].set(best.penalised(best.noise), mode="drop")
    optimum = Optimum(
        jnp.where(takes_step, ahead, best_theta), best, at, moving, severity, count + 1, best_theta
    )
    return _State(optimum, damping, promised, decrement, history, phase)


def _next_phase(
    criterion: Criterion,
    phase: Array,
    accepted: Array,
    converged: Array,
    gives_up: Array,
    failed: Array,
) -> tuple[Int[Array, ""], Bool[Array, ""]]:
    """The next phase, and whether θ takes the step. If it does not, it is the best point."""
    goes_on = (phase == _DESCENDING) & ~converged & ~gives_up
    last_step = (phase == _DESCENDING) & converged & (accepted | (not criterion.trusts_last_step))
    following = jnp.select(
        [failed | (phase == _RETURNING), goes_on, last_step, accepted],
        [_DONE, _DESCENDING, _DONE if criterion.trusts_last_step else _LAST_STEP, _DONE],
        _RETURNING,
    )
    return following.astype(jnp.int32), ~failed & (goes_on | last_step)


def small_enough(stopping: Stopping, best: Quadratic) -> Float[Array, ""]:
    """The fall in cost that is not worth another step."""
    tol = jnp.maximum(stopping.tol, 100 * jnp.finfo(best.cost.dtype).eps)
    small = tol**2 * best.energy + stopping.negligible * best.noise
    if stopping.rival is None:
        return small
    lead = best.penalised(best.noise) - stopping.rival
    return small + jnp.where(lead > 0, _CATCHING_UP * lead + NEAR / 2 * best.noise, 0)
