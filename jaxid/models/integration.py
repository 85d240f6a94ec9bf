"""Numerical integration under a held input."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxid.models.interval import Interval, IntervalSolver
from jaxid.models.solvers import Solver, read_solver
from jaxid.numerics.events import State
from jaxid.numerics.sampling import Clock, Hold, held_input

_BATCH = 512  # intervals that are looked at side by side. All at once could fill the memory.


def integrate(
    field: Callable[[Array, Array, Array], Array],
    x0: Float[Array, "n"],
    u: Float[Array, "N m"],
    sampling: tuple[Clock, Float[Array, ""], Hold],
    solver: Solver = None,
    delay: Float[Array, ""] | None = None,
) -> tuple[Float[Array, "N n"], Float[Array, "N m"]]:
    """States and inputs of x' = field(t, x, u) at the sample times, less `delay` if given.

    Each interval is solved on its own, so no step crosses a jump or a corner of the input.
    From a failed interval onwards the states are NaN.
    """
    clock, start, hold = sampling
    m, held, times = u.shape[1], held_input(u, clock, hold), clock.elapsed(len(u)).astype(u.dtype)
    start = jnp.asarray(start, u.dtype)
    duration = times[-1 if clock.length is None else clock.length - 1]
    solve = IntervalSolver(field, (start, x0, u[0]), duration, hold, read_solver(solver))

    def input_at(piece: Array, since: Array) -> Array:
        return piece if hold == "zoh" else piece[:m] + piece[m:] * since / clock.step

    def interval(begin: Array, gap: Array | None, piece: Array) -> Interval:
        return Interval(start + begin, clock.step if gap is None else gap, partial(input_at, piece))

    def step(state: State, row: tuple) -> tuple[State, tuple]:
        span, has_landmarks, dose = row
        state = solve(interval(*span)._replace(has_landmarks=has_landmarks), state)
        state = state if dose is None else state.moved_to(state.x + dose)
        return state, (state.x, state.peak)

    gaps = None if clock.times is None else clock.gaps()[:-1]
    if clock.length is not None:  # time stands still in the padding
        inside = jnp.arange(1, len(u)) < clock.length
        gaps = jnp.where(inside, clock.step if gaps is None else gaps, 0)
    first = solve.first_state()
    doses = None if clock.doses is None else clock.doses[1:]
    spans = times[:-1], gaps, held[:-1]
    marked = lax.map(lambda span: solve.has_landmarks(interval(*span)), spans, batch_size=_BATCH)
    later, peaks = lax.scan(step, first, (spans, marked, doses))[1]
    states, peaks = jnp.concatenate([x0[None], later]), jnp.concatenate([first.peak[None], peaks])
    if delay is None:
        return states, u
    query = times - delay
    slack = 64 * jnp.finfo(u.dtype).eps * (clock.step + times)
    source = jnp.minimum(
        jnp.searchsorted(times, query + slack, side="right") - 1, jnp.arange(len(u))
    )
    begun, source = source >= 0, jnp.maximum(source, 0)
    since = jnp.where(begun, query - times[source], 0)

    def finish(row: tuple[Array, Array]) -> tuple[Array, Array]:
        k, since = row
        state = solve(interval(times[k], since, held[k]), State(states[k], first.modes, peaks[k]))
        return state.x, input_at(held[k], since)

    states, inputs = lax.map(finish, (source, since))
    return states, jnp.where(begun[:, None], inputs, 0)


def integrate_linear(
    matrices: tuple[Array, Array, Array, Array],
    x0: Float[Array, "n"],
    u: Float[Array, "N m"],
    clock: Clock,
    hold: Hold,
    solver: Solver,
    delay: Float[Array, ""] | None = None,
) -> Float[Array, "N p"]:
    """The outputs of the system with the `matrices` A, B, C and D."""
    a, b, c, d = matrices
    if len(a) == 0:  # diffrax needs a state
        x0 = jnp.zeros(1, u.dtype)
        a, b, c = x0[None], 0 * d[:1], 0 * d[:, :1]
    sampling = clock, jnp.zeros((), u.dtype), hold
    x, v = integrate(lambda t, x, v: a @ x + b @ v, x0, u, sampling, solver, delay)
    return x @ c.T + v @ d.T
