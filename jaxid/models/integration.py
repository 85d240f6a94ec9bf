"""Numerical integration under a held input."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxid.models.solvers import ForwardOnly, Solver, read_solver
from jaxid.numerics.events import Modes, across_events
from jaxid.numerics.sampling import Clock, Hold, held_input
from jaxid.numerics.switches import Switches


def integrate(
    field: Callable[[Array, Array, Array], Array],
    x0: Float[Array, "n"],
    u: Float[Array, "N m"],
    clock: Clock,
    hold: Hold,
    solver: Solver = None,
    delay: Float[Array, ""] | None = None,
) -> tuple[Float[Array, "N n"], Float[Array, "N m"]]:
    """States and inputs of x' = field(t, x, u) at the sample times, less `delay` if given.

    Each interval is solved on its own, so no step crosses a jump or a corner of the input.
    From a failed interval onwards the states are NaN.
    """
    m, held, method = u.shape[1], held_input(u, clock, hold), read_solver(solver)
    times = clock.elapsed(len(u)).astype(u.dtype)
    switches = Switches(field, (times[0], x0, u[0]), (True, True, hold == "foh"))

    def input_at(piece: Array, since: Array) -> Array:
        return piece if hold == "zoh" else piece[:m] + piece[m:] * since / clock.step

    def advance(x: Array, modes: Any, peak: Array, begin: Array, gap: Array, piece: Array) -> tuple:
        def free(since: Array, x: Array) -> Array:
            return field(begin + since, x, input_at(piece, since))

        def with_levels(levels: Array, since: Array, x: Array) -> tuple[Array, Array]:
            rate, z = switches(levels, begin + since, x, input_at(piece, since))
            # A branch that is held past its surface may have no value there, as a root has none.
            return jnp.where(jnp.isnan(rate), free(since, x), rate), z

        def smoothly(f: Callable, x: Array, span: Array) -> Array:
            return method._advance(f, x, span, peak)

        if not switches:
            return smoothly(free, x, gap), None
        loop: Any = "lax" if isinstance(solver, ForwardOnly) else "bounded"
        return across_events(switches, with_levels, smoothly, (x, modes), gap, loop)

    def step(state: tuple, interval: tuple) -> tuple[tuple, tuple]:
        (x, modes, peak), (begin, gap, piece, dose) = state, interval
        peak = jnp.fmax(peak, jnp.abs(lax.stop_gradient(x)))
        x, modes = advance(x, modes, peak, begin, clock.step if gap is None else gap, piece)
        x = x if dose is None else x + dose
        return (x, modes, peak), (x, peak)

    gaps = None if clock.times is None else clock.gaps()[:-1]
    if clock.length is not None:  # time stands still in the padding
        inside = jnp.arange(1, len(u)) < clock.length
        gaps = jnp.where(inside, clock.step if gaps is None else gaps, 0)
    modes = Modes.unknown(switches, u.dtype) if switches else None
    first = x0, modes, jnp.abs(lax.stop_gradient(x0))
    doses = None if clock.doses is None else clock.doses[1:]
    later, peaks = lax.scan(step, first, (times[:-1], gaps, held[:-1], doses))[1]
    states, peaks = jnp.concatenate([x0[None], later]), jnp.concatenate([first[2][None], peaks])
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
        peak = jnp.fmax(peaks[k], jnp.abs(lax.stop_gradient(states[k])))
        x = advance(states[k], modes, peak, times[k], since, held[k])[0]
        return x, input_at(held[k], since)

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
    x, v = integrate(lambda t, x, v: a @ x + b @ v, x0, u, clock, hold, solver, delay)
    return x @ c.T + v @ d.T
