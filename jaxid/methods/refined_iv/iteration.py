"""The refined-IV iteration from one start: θ += (ZᵀΦ)⁻¹ Zᵀe.

IV steps need not lower the cost, which lets them leave poor regions, but they can also circle.
When they stop making progress, damped Gauss-Newton steps go on from the best point seen. Both
kinds stand still where Zᵀe = 0, at the output-error optimum.
"""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxid.estimation.transfer.problem import Problem
from jaxid.estimation.transfer.sensitivities import Equations, Linearisation, linearise
from jaxid.fit.status import Code, worst
from jaxid.numerics.least_squares import column_scale, solve_scaled
from jaxid.numerics.polynomials import stabilise
from jaxid.numerics.trees import batched, choose

_IV_STEPS = 25  # at most
_IV_PATIENCE = 4  # IV steps without progress before damping takes over
_PATIENCE = 12  # damped steps without progress before the iteration has stalled
_PROGRESS = 1e-4  # in noise variances: a hundredth of a standard error
_FIRST_DAMPING = 1e-5


class Stopping(eqx.Module):
    """`tol` bounds the change in the simulated output, relative to the output. A fall in cost of
    `negligible` noise variances is also small enough: ranking models needs no more."""

    tol: Float[Array, ""]
    max_steps: Int[Array, ""]
    negligible: Float[Array, ""] | float = 0.0
    backfit: bool = eqx.field(static=True, default=False)


class Optimum(NamedTuple):
    theta: Float[Array, "P"]
    at: Linearisation  # one negligible step before `theta`
    moving: Bool[Array, "P"]  # the free slots that rest on no bound
    code: Int[Array, ""]
    steps: Int[Array, ""]


class _State(NamedTuple):
    best: Optimum
    damping: Float[Array, ""]  # zero during IV steps
    decrement: Float[Array, ""]
    idle: Int[Array, ""]
    stalls: Int[Array, ""]
    finished: Bool[Array, ""]
    done: Bool[Array, ""]


def unvisited(problem: Problem, theta: Float[Array, "P"]) -> Optimum:
    """A placeholder that every real point beats."""
    square, rows = jnp.zeros((len(theta),) * 2, theta.dtype), jnp.zeros_like(problem.y)
    worst_cost, columns = (
        jnp.full((), jnp.inf, theta.dtype),
        jnp.zeros_like(rows, shape=(len(theta), len(rows))),
    )
    equations = Equations(theta, square, square, square[0])
    at = Linearisation(
        equations,
        worst_cost,
        worst_cost,
        worst_cost,
        columns,
        rows,
        rows,
        rows if problem.simulate_gaps else None,
    )
    return Optimum(theta, at, problem.free, jnp.int32(Code.not_finite), jnp.int32(0))


def iterate(problem: Problem, start: Float[Array, "P"], stopping: Stopping) -> Optimum:
    eps = jnp.finfo(start.dtype).eps
    sweep = problem.layout.inputs if stopping.backfit else 1  # updates that make one step

    def update(state: _State) -> _State:
        count, refining = state.best.steps, state.damping == 0
        here, before = linearise(problem, state.best.theta), state.best.at
        noise = here.cost / problem.count
        rounding = 50 * eps * jnp.sqrt(here.cost * here.energy)
        better = (here.cost <= before.cost + rounding) & jnp.isfinite(here.cost)
        noticeable = 0 if stopping.backfit else jnp.maximum(_PROGRESS, stopping.negligible) * noise
        progress = before.cost - here.cost > noticeable
        idle = jnp.where(progress, 0, state.idle + 1)
        # Copying whole rows costs more than it saves: only the last point's are kept.
        rows = {
            name: getattr(here, name) for name in ("folded", "errors", "residuals", "simulated")
        }
        best = choose(better, here, before)._replace(**rows)

        tired = (idle >= _IV_PATIENCE * sweep) | ((count >= _IV_STEPS) & (not stopping.backfit))
        stalled = ~refining & (idle >= _PATIENCE * sweep)
        restart = stalled | (refining & (tired | ~jnp.isfinite(here.cost)))
        damping = jnp.maximum(state.damping * jnp.where(better, 0.2, 8), eps)
        damping = jnp.where(restart, _FIRST_DAMPING, jnp.where(refining, 0, damping))
        stalls = state.stalls + stalled

        base = choose(damping == 0, here.equations, best.equations)
        moving = _movable(problem, base, stalls)
        turn = _in_turn(problem, count) if stopping.backfit else True
        step, decrement = _solve(problem, base, moving, moving & turn, damping)
        theta = _advance(problem, base.theta, step, damping > 0)

        tol = jnp.maximum(stopping.tol, 100 * eps)
        small = tol**2 * best.energy + stopping.negligible * best.cost / problem.count
        # The last step is taken too. If IV steps shrink fast, what remains after it is far less.
        shrinking = (damping == 0) & (decrement <= 0.01 * noise) & (not stopping.backfit)
        remaining = decrement * jnp.where(shrinking, jnp.fmin(1, decrement / state.decrement), 1)
        converged = (better | (damping > 0)) & (remaining <= small) & (count > 0)
        ended = stalls > 2 * problem.layout.free_delay
        settled = ended & (decrement <= best.cost / problem.count)
        lost = ~jnp.isfinite(best.cost)
        finished = converged | ended | state.finished | (count >= stopping.max_steps * sweep)
        done = lost | (finished & (better | state.finished))  # else return to the best point first
        theta = jnp.where((finished | lost) & ~(converged & done), best.equations.theta, theta)
        code = worst(max_steps=~converged & ~ended, stalled=ended & ~settled, not_finite=lost)
        optimum = Optimum(theta, best, moving, code, count + 1)
        return _State(
            optimum, damping, decrement, jnp.where(restart, 0, idle), stalls, finished, done
        )

    zero, no, nought = jnp.int32(0), jnp.array(False), jnp.zeros((), start.dtype)
    first = _State(unvisited(problem, start), nought, nought, zero, zero, no, no)
    found = lax.while_loop(lambda state: ~state.done, update, first).best
    return found._replace(steps=jnp.minimum(-(-found.steps // sweep), stopping.max_steps))


def bounds(problem: Problem, theta: Float[Array, "P"]) -> tuple[Array, Array]:
    """Delays lie in [0, max_delay], and the slowest pole no further right than an integrator."""
    layout, order = problem.layout, problem.slots.order
    parts, infinite = layout.split(theta), layout.split(jnp.full_like(theta, jnp.inf))
    previous = jnp.pad(parts.den[:, :-1], ((0, 0), (1, 0)), constant_values=1)
    slowest = jnp.finfo(theta.dtype).eps ** 0.5 / max(problem.lengths)
    last = jnp.arange(1, layout.n + 1) == order[:, None]
    lower = jax.tree.map(jnp.negative, infinite)._replace(
        den=jnp.where(last, slowest * jnp.abs(previous), -jnp.inf),
        delay=jnp.zeros_like(parts.delay),
    )
    upper = infinite._replace(delay=jnp.broadcast_to(problem.max_delay[:, None], parts.delay.shape))
    used = problem.slots.owner >= 0
    return jnp.where(used, lower.flat(), -jnp.inf), jnp.where(used, upper.flat(), jnp.inf)


def on_bounds(problem: Problem, theta: Float[Array, "P"]) -> tuple[Array, Array]:
    lower, upper = bounds(problem, theta)
    return theta <= 2 * lower + 1e-9 * (lower == 0), theta >= upper * (1 - 1e-6)


def _movable(problem: Problem, at: Equations, stalls: Array) -> Bool[Array, "P"]:
    low, high = on_bounds(problem, at.theta)
    pull = at.gradient @ problem.directions(problem.free)
    moving = problem.free & ~(low & (pull < 0)) & ~(high & (pull > 0))
    # With a stepwise input the cost has corners at whole-sample delays, and an optimum may lie
    # on one. After a stall such delays rest, and after another all do, so the others converge.
    delay = problem.layout.index.delay.ravel()
    on_corner = jnp.abs(at.theta[delay] - jnp.round(at.theta[delay])) < 0.02
    return moving.at[delay].set(moving[delay] & (stalls < 2 - on_corner))


def _in_turn(problem: Problem, count: Array) -> Bool[Array, "P"]:
    """Backfitting updates one input's channel at a time, after a first update of all."""
    layout = problem.layout
    channel = np.arange(layout.size) // (layout.plant_size // layout.inputs)
    return (channel == count % layout.inputs) | (channel >= layout.inputs) | (count == 0)


def _solve(
    problem: Problem, at: Equations, moving: Array, updated: Array, damping: Array
) -> tuple[Float[Array, "P"], Float[Array, ""]]:
    """The step, and the fall in cost that a full Gauss-Newton step would promise."""
    tie = problem.directions(moving)
    gram, gradient = tie.T @ at.gram @ tie, at.gradient @ tie
    matrix = tie.T @ jnp.where(damping > 0, at.gram, at.cross) @ tie
    scale = column_scale(gram)
    step, newton = jax.vmap(partial(solve_scaled, pivot=False), (0, None, 0, 0))(
        jnp.stack([matrix, gram]),
        gradient,
        jnp.stack([scale * updated, scale]),
        jnp.append(damping, 0),
    )
    return tie @ step, jnp.abs(newton @ gradient)


def _advance(problem: Problem, theta: Array, step: Array, damped: Array) -> Float[Array, "P"]:
    """A damped step stops at a bound. An IV step that crosses to an unstable pole is mirrored."""
    lower, upper = bounds(problem, theta)
    low, high = on_bounds(problem, theta)
    room = (
        jnp.where(step < 0, jnp.where(low, -jnp.inf, lower), jnp.where(high, jnp.inf, upper))
        - theta
    )
    reach = jnp.minimum(1, jnp.where(step != 0, room / step, 1).min())
    moved = theta + jnp.where(damped, reach, 1) * step
    lower = jnp.where(damped | (lower == 0), lower, -jnp.inf)
    parts = problem.layout.split(jnp.clip(moved, lower, upper))
    return parts._replace(den=batched(stabilise, parts.den, problem.slots.order)).flat()
