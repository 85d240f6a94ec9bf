"""The refined-IV step, repeated from one start until it stands still."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxid.estimation.residual import Linearisation
from jaxid.estimation.transfer.problem import Problem
from jaxid.fit.status import worst
from jaxid.methods.refined_iv.bounds import advance, backfitting_turn, movable
from jaxid.methods.refined_iv.damping import Damping
from jaxid.methods.refined_iv.optimum import Optimum, unvisited
from jaxid.methods.refined_iv.step import increment, normal_equations
from jaxid.numerics.trees import choose

# Falls in cost, in noise variances: a hundredth and a tenth of a standard error.
_PROGRESS, _NEAR = 1e-4, 0.01
_BEHIND = 0.05  # of the way to a rival: a step that promises less will not catch up


class Stopping(eqx.Module):
    """`tol` bounds the change in the simulated output, relative to the output. A fall in cost of
    `negligible` noise variances is also small enough: ranking models needs no more. Nor need a
    fit be exact that is behind the cost of a `rival`."""

    tol: ArrayLike
    max_steps: ArrayLike
    negligible: ArrayLike = 0.0
    rival: ArrayLike | None = None
    backfit: bool = eqx.field(static=True, default=False)


class _State(NamedTuple):
    best: Optimum  # whose θ is the next to visit
    base: Float[Array, "P"]  # where `best.at` was taken
    damping: Damping
    decrement: Float[Array, ""]  # the fall in cost that a Gauss-Newton step promised
    finished: Bool[Array, ""]
    done: Bool[Array, ""]


def iterate(problem: Problem, start: Float[Array, "P"], stopping: Stopping) -> Optimum:
    eps, samples = jnp.finfo(start.dtype).eps, problem.residual.count
    sweep = problem.layout.inputs if stopping.backfit else None
    tol = jnp.maximum(stopping.tol, 100 * eps)
    noticeable = 0 if sweep else jnp.maximum(_PROGRESS, stopping.negligible)

    def update(state: _State) -> _State:
        visited, before, count = state.best.theta, state.best.at, state.best.steps
        here, cross = normal_equations(problem, visited)
        noise, rounding = here.cost / samples, 50 * eps * jnp.sqrt(here.cost * here.energy)
        better = (here.cost <= before.cost + rounding) & jnp.isfinite(here.cost)
        progress = before.cost - here.cost > noticeable * noise
        best, base = _best_of(better, here, before), jnp.where(better, visited, state.base)

        # An IV step goes on from here, and a damped one from the best point.
        damping = state.damping.after(here.cost, better, progress, count, sweep)
        damped = damping.ridge > 0
        at, origin = choose(damped, (best, base), (here, visited))
        moving = movable(problem, origin, at.gradient, damping.stalls)
        updated = moving & backfitting_turn(problem, count) if sweep else moving
        step, newton = jax.vmap(increment, (None, 0, 0, 0))(
            at,
            jnp.stack([jnp.where(damped, at.gram, cross), at.gram]),
            jnp.stack([problem.directions(updated), problem.directions(moving)]),
            jnp.append(damping.ridge, 0),
        )
        theta, decrement = advance(problem, origin, step, damped), jnp.abs(newton @ at.gradient)

        # The last step is taken too. If IV steps shrink fast, what remains after it is far less.
        shrinking = ~damped & (decrement <= _NEAR * noise) & (sweep is None)
        remaining = decrement * jnp.where(shrinking, jnp.fmin(1, decrement / state.decrement), 1)
        small = tol**2 * best.energy + stopping.negligible * best.cost / samples
        if stopping.rival is not None:
            gap = best.cost - stopping.rival
            small += jnp.where(gap > 0, _BEHIND * gap + _NEAR / 2 * best.cost / samples, 0)
        converged = (better | damped) & (remaining <= small) & (count > 0)
        ended, lost = damping.stalls > 2 * problem.layout.free_delay, ~jnp.isfinite(best.cost)
        stalled = ended & ~(decrement <= best.cost / samples)
        severity = worst(max_steps=~converged & ~ended, stalled=stalled, not_finite=lost)

        finished = converged | ended | state.finished | (count >= stopping.max_steps * (sweep or 1))
        done = lost | (finished & (better | state.finished))  # else return to the best point first
        theta = jnp.where((finished | lost) & ~(converged & done), base, theta)
        optimum = Optimum(theta, best, moving, severity, count + 1)
        return _State(optimum, base, damping, decrement, finished, done)

    zero, no, nought = jnp.int32(0), jnp.array(False), jnp.zeros((), start.dtype)
    first = _State(unvisited(problem, start), start, Damping(nought, zero, zero), nought, no, no)
    found = lax.while_loop(lambda state: ~state.done, update, first).best
    return found._replace(steps=jnp.minimum(-(-found.steps // (sweep or 1)), stopping.max_steps))


def _best_of(better: Bool[Array, ""], here: Linearisation, before: Linearisation) -> Linearisation:
    """Copying whole rows costs more than it saves, so those are always the last point's."""
    rows = {name: getattr(here, name) for name in ("simulated", "errors", "weights", "folded")}
    return choose(better, here, before)._replace(**rows)
