"""An ODE over one interval, stiff or not, by extrapolation (Hairer and Wanner, II.9 and IV.9).

A step is taken with several numbers of substeps side by side, and the results are extrapolated to
substeps of length zero. That reaches a high order with one copy of the vector field in the program,
so it compiles quickly. Explicit midpoint steps come first. Where they would have to be very short,
the model is stiff, and linearly implicit Euler steps finish the interval.

Time runs from 0 to 1. Derivatives are those of the accepted steps, with their lengths held.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxid._internals import any_run, differentiable_while_loop
from jaxid.numerics.trees import choose

Field = Callable[[Array, Array], Array]
# From the field, the time, the state and the step's length to the state's change and its error.
Step = Callable[[Field, Array, Array, Array], tuple[Array, Array]]

_MIDPOINT_SUBSTEPS, _EULER_SUBSTEPS = np.array([2, 4, 6, 8]), np.arange(1, 8)
_SAFETY, _SHRINK, _GROW = 0.85, 0.1, 5.0  # factors on the length that the error suggests
# A state that has faded may grow again, and its error with it. So the error is also held to this
# many tolerances of the state's present size, until that falls below a share of its peak.
_OF_PRESENT_SIZE, _EXTINCT = 1e3, 1e-30
_SHORTEST_FOR_FADED = 1 / 48  # No step is made shorter for that, so that it cannot fail a solve.
_NEGLIGIBLE_PUSH = 1e-6  # of what a forcing could add within the interval


class Method(NamedTuple):
    step: Step
    order: int  # of the error estimate in the step's length
    attempts: int  # in one interval, at most
    shortest: float  # a method gives up if its next step would be a smaller share of what is left


class _Progress(NamedTuple):
    t: Float[Array, ""]
    x: Float[Array, "n"]
    size: Float[Array, "n"]  # the largest of each state so far
    length: Float[Array, ""]  # of the next step
    attempts: Int[Array, ""]
    accepted: Int[Array, ""]
    ends: Float[Array, "attempts"] | None  # of the accepted steps


def solve(
    f: Field,
    x: Float[Array, "n"],
    size: Float[Array, "n"],
    tolerance: Float[Array, ""],
    forward_only: bool,
) -> Float[Array, "n"]:
    """The state at time 1, or NaN. Errors are relative to the largest `size` of each state."""
    f, begin = _finite_at_zero(f), jnp.zeros((), x.dtype)
    if forward_only:
        first = _advance(_EXPLICIT, f, begin, x, size, tolerance)

        def stiffly() -> Array:
            last = _advance(_IMPLICIT, f, first.t, first.x, _awaited(f, first), tolerance)
            return jnp.where(last.t == 1, last.x, jnp.nan)

        return lax.cond(any_run(first.t < 1), stiffly, lambda: first.x)

    # Reverse mode cannot follow a loop of unknown length. So the steps are first found without a
    # derivative and then repeated, which also keeps a rejected step's overflow out of it.
    def planned(method: Method, t: Array, x: Array, size: Array) -> _Progress:
        return _advance(method, f, t, lax.stop_gradient(x), size, tolerance, recorded=True)

    def the_rest(x: Array, plan: _Progress, t: Array) -> Array:
        x = _repeated(_EXPLICIT, f, t, x, plan, 1)
        stiff = planned(_IMPLICIT, plan.t, x, _awaited(f, plan))
        return jnp.where(stiff.t == 1, _repeated(_IMPLICIT, f, plan.t, x, stiff, 0), jnp.nan)

    plan = planned(_EXPLICIT, begin, x, size)
    assert plan.ends is not None
    t = plan.ends[0]  # One step is usually enough, and costs least outside any loop.
    x = x + _midpoint(f, begin, x, t)[0]
    return lax.cond(any_run(t < 1), jax.checkpoint(the_rest), lambda x, *_: x, x, plan, t)


def _awaited(f: Field, now: _Progress) -> Float[Array, "n"]:
    """Returns the states' sizes, with a floor under those that a forcing is about to move. The
    far flank of a pulse would otherwise be followed through hundreds of decades."""
    rates = jax.vmap(f, (0, None))(jnp.stack([now.t, jnp.ones_like(now.t)]), now.x)
    push = jnp.abs(lax.stop_gradient(rates[1] - rates[0]))
    return jnp.maximum(now.size, _NEGLIGIBLE_PUSH * jnp.nan_to_num(push, posinf=0))


def _advance(
    method: Method,
    f: Field,
    t: Float[Array, ""],
    x: Float[Array, "n"],
    size: Float[Array, "n"],
    tolerance: Float[Array, ""],
    recorded: bool = False,
) -> _Progress:
    """As far as the method gets."""
    is_new, precision = size == 0, jnp.finfo(x.dtype)

    def going(now: _Progress) -> Bool[Array, ""]:
        hopeful = now.length > jnp.maximum(method.shortest * (1 - now.t), precision.eps * now.t)
        return (now.t < 1) & hopeful & (now.attempts < method.attempts) & jnp.isfinite(now.x).all()

    def attempt(now: _Progress) -> _Progress:
        end = jnp.where(now.t + now.length / _SAFETY >= 1, 1, now.t + now.length)
        change, error = method.step(f, now.t, now.x, end - now.t)
        x = now.x + (lax.stop_gradient(change) if recorded else change)
        size = jnp.maximum(now.size, jnp.abs(lax.stop_gradient(x)))
        # A state that sets out from zero is measured by the size that it is heading for.
        allowed = tolerance * jnp.where(is_new, size / end, size) + precision.tiny
        error, h = jnp.abs(lax.stop_gradient(error)), end - now.t
        ratio = jnp.where(jnp.isfinite(error / allowed + size), error / allowed, jnp.inf).max()
        faded = _faded_ratio(f, now, (h, x, error), tolerance)
        ratio = jnp.maximum(ratio, jnp.minimum(faded, (h / _SHORTEST_FOR_FADED) ** method.order))
        length = h * jnp.clip(_SAFETY * ratio ** (-1 / method.order), _SHRINK, _GROW)
        ends = now.ends
        if ends is not None:
            ends = ends.at[now.accepted].set(jnp.where(ratio <= 1, end, 0))
        moved = choose(ratio <= 1, (end, x, size), (now.t, now.x, now.size))
        return _Progress(*moved, length, now.attempts + 1, now.accepted + (ratio <= 1), ends)

    ends, zero = jnp.zeros(method.attempts, x.dtype) if recorded else None, jnp.int32(0)
    return lax.while_loop(going, attempt, _Progress(t, x, size, 1 - t, zero, zero, ends))


def _faded_ratio(
    f: Field, now: _Progress, step: tuple[Array, Array, Array], tolerance: Array
) -> Float[Array, ""]:
    """Returns a step's error over what the states' present sizes allow, or zero if no state has
    faded. `step` holds its length, the state at its end and the error."""
    (h, after, error), before = lax.stop_gradient((step, now.x))
    present = jnp.maximum(jnp.maximum(jnp.abs(before), jnp.abs(after)), _EXTINCT * now.size)
    allowed = _OF_PRESENT_SIZE * tolerance * present
    matters = (allowed < tolerance * now.size) & (error > allowed / 100)

    def beyond_rounding() -> Array:
        # A rate that is the small difference of large terms holds rounding, which no step can
        # lower. Unequal moves of the states show those terms' size.
        moves = before * np.sqrt(np.arange(2, len(before) + 2)).astype(before.dtype)
        terms = jnp.abs(lax.stop_gradient(jax.jvp(partial(f, now.t), (before,), (moves,))[1]))
        rounding = _OF_PRESENT_SIZE * jnp.finfo(before.dtype).eps * h * terms
        return jnp.nan_to_num(jnp.where(matters, error / (allowed + rounding), 0)).max()

    return lax.cond(any_run(matters.any()), beyond_rounding, lambda: jnp.zeros_like(h))


def _repeated(
    method: Method, f: Field, t: Array, x: Array, plan: _Progress, first: int
) -> Float[Array, "n"]:
    """The plan's steps, from number `first` on."""

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        k, t, x = state
        end = jnp.maximum(plan.ends[k], t)  # type: ignore[index]
        return k + 1, end, x + method.step(f, t, x, end - t)[0]

    return differentiable_while_loop(
        lambda state: state[0] < plan.accepted,
        step,
        (jnp.int32(first), t, x),
        max_steps=method.attempts,
        kind="bounded",
        base=_EXPLICIT.attempts,
    )[2]


def _midpoint(f: Field, t: Array, x: Array, length: Array) -> tuple[Array, Array]:
    """Gragg's method, whose error has only even powers of the substep."""

    def change_with(count: Array) -> Array:
        h = length / count

        def substep(last: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
            before, now = last
            slope = h * f(t + jnp.minimum(k, count) * h, x + now)
            # The first substep is Euler's, and the last smooths the result.
            ahead = jnp.where(k == 0, slope, before + 2 * slope)
            ahead = jnp.where(k == count, (before + now + slope) / 2, ahead)
            return (now, jnp.where(k > count, now, ahead)), None

        turns = jnp.arange(_MIDPOINT_SUBSTEPS[-1] + 1, dtype=x.dtype)
        return lax.scan(substep, (jnp.zeros_like(x),) * 2, turns)[0][1]

    changes = jax.vmap(change_with)(jnp.asarray(_MIDPOINT_SUBSTEPS, x.dtype))
    return _extrapolated(changes, 1 / _MIDPOINT_SUBSTEPS**2)


def _implicit_euler(f: Field, t: Array, x: Array, length: Array) -> tuple[Array, Array]:
    """Each substep solves (I - h J) Δx = h f, with the Jacobian J of the step's start."""
    jacobian = jnp.nan_to_num(jax.jacfwd(partial(f, t))(x), posinf=0, neginf=0)

    def change_with(count: Array) -> tuple[Array, Array, Array]:
        h = length / count
        matrix = jnp.eye(len(x), dtype=x.dtype) - h * jacobian
        inverse = jnp.linalg.inv(lax.stop_gradient(matrix))

        def substep(now: Array, k: Array) -> tuple[Array, None]:
            move = lax.custom_linear_solve(
                lambda v: (matrix * v).sum(1),
                h * f(t + jnp.minimum(k, count) * h, x + now),
                lambda _, v: (inverse * v).sum(1),
                lambda _, v: (inverse.T * v).sum(1),
            )
            return jnp.where(k > count, now, now + move), None

        turns = jnp.arange(1, _EULER_SUBSTEPS[-1] + 1, dtype=x.dtype)
        terms = (jnp.abs(inverse) * (jnp.abs(length * jacobian) * jnp.abs(x)).sum(1)).sum(1)
        drift = (inverse * length * (f(t + h, x) - f(t, x))).sum(1)
        return lax.scan(substep, jnp.zeros_like(x), turns)[0], terms, drift

    changes, terms, drifts = jax.vmap(change_with)(jnp.asarray(_EULER_SUBSTEPS, x.dtype))
    change, error = _extrapolated(changes, 1 / _EULER_SUBSTEPS)
    # No substep evaluates the field at the step's start. A forcing that dies away before the first
    # substep ends is seen by its drift, which does not vanish with the substep as it should.
    error = jnp.abs(error) + jnp.abs(_extrapolated(drifts, 1 / _EULER_SUBSTEPS)[0]) / len(drifts)
    # A rate that is the small difference of large terms holds rounding, which no step can lower.
    rounding = (
        jnp.finfo(x.dtype).eps * np.abs(_weights(1 / _EULER_SUBSTEPS)).sum().item() * terms[0]
    )
    return change, jnp.maximum(error - rounding, 0)


def _extrapolated(changes: Float[Array, "k n"], nodes: np.ndarray) -> tuple[Array, Array]:
    """Their limit, and its difference from the limit of all but the coarsest."""
    weights = _weights(nodes)
    both = np.stack([weights, weights - np.append(0, _weights(nodes[1:]))]).astype(changes.dtype)
    limit, error = (both[..., None] * (changes - changes[-1])).sum(1)
    return changes[-1] + limit, error


def _weights(nodes: np.ndarray) -> np.ndarray:
    """Lagrange's, for the value at zero."""
    return np.array([np.prod([b / (b - a) for b in nodes if b != a]) for a in nodes])


def _finite_at_zero(f: Field) -> Field:
    """The root of a state that is exactly zero has an infinite slope, which would make every
    derivative NaN. So such a state counts as barely positive, and a rate as tiny is dropped."""

    def nudged(t: Array, x: Array) -> Array:
        tiny = float(jnp.finfo(x.dtype).tiny)
        rate = f(t, x + jnp.where(x == 0, tiny**0.6, 0).astype(x.dtype))
        is_made_up = (x == 0) & (abs(rate) < tiny**0.25)
        rate -= lax.stop_gradient(jnp.where(is_made_up & (abs(rate) < tiny**0.5), rate, 0))
        return jnp.where(is_made_up & (rate != 0), 0, rate)  # Only a root loses its derivative.

    return nudged


_EXPLICIT = Method(_midpoint, 2 * len(_MIDPOINT_SUBSTEPS) - 1, attempts=64, shortest=1 / 128)
_IMPLICIT = Method(_implicit_euler, len(_EULER_SUBSTEPS), attempts=4096, shortest=0)
