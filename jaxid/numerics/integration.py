"""Numerical integration under a held input, by diffrax."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxid.numerics.sampling import Clock, Hold, held_input

Solver = Any  # a diffrax solver, or None for the default; diffrax is imported only to use one

_MAX_STEPS = 4096  # between two samples
_TOLERANCE = 1e-9  # relative: far below any noise, so that errors and gradients are the model's


class ForwardOnly(eqx.Module):
    """A solver that need not support reverse mode, and so compiles and runs much faster."""

    solver: Solver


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
    import diffrax

    adjoint: Any = diffrax.DirectAdjoint()
    if isinstance(solver, ForwardOnly):
        solver, adjoint = solver.solver, diffrax.ForwardMode()
    solver = diffrax.Tsit5() if solver is None else solver
    m, held = u.shape[1], held_input(u, clock, hold)
    times = clock.elapsed(len(u)).astype(u.dtype)
    tolerance = max(_TOLERANCE, 100 * float(jnp.finfo(u.dtype).eps))

    def input_at(piece: Array, since: Array) -> Array:
        return piece if hold == "zoh" else piece[:m] + piece[m:] * since / clock.step

    def scaled_field(fraction: Any, x: Array, interval: tuple) -> Array:
        begin, gap, piece, size = interval
        return gap * field(begin + fraction * gap, x * size, input_at(piece, fraction * gap)) / size

    def advance(x: Array, begin: Array, gap: Array, piece: Array, peak: Array) -> Array:
        alive = jnp.isfinite(x).all()
        x = jnp.where(alive, x, x0)
        # Each state is measured against its own size so far, so that units do not matter.
        size = jnp.maximum(peak, jnp.abs(gap * field(begin, x, piece[:m])))
        size = jnp.where(jnp.isfinite(size), size, 0)
        size = lax.stop_gradient(
            jnp.where(size > 0, size, jnp.where(size.max() > 0, size.max(), 1))
        )
        adaptive = isinstance(solver, diffrax.AbstractAdaptiveSolver)
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(scaled_field),
            solver,
            t0=0.0,
            t1=1.0,
            dt0=1.0,
            y0=x / size,
            args=(begin, jnp.where(alive, gap, 0), piece, size),
            stepsize_controller=(
                diffrax.PIDController(rtol=tolerance, atol=tolerance)
                if adaptive
                else diffrax.ConstantStepSize()
            ),
            adjoint=adjoint,
            max_steps=_MAX_STEPS,
            throw=False,
        )
        solved = alive & (solution.result == diffrax.RESULTS.successful)
        return jnp.where(solved, solution.ys[0] * size, jnp.nan)

    def step(state: tuple[Array, Array], interval: tuple) -> tuple[tuple, tuple]:
        (x, peak), (begin, gap, piece, inside) = state, interval
        peak = jnp.fmax(peak, jnp.abs(x))
        after = lax.cond(inside, lambda: advance(x, begin, gap, piece, peak), lambda: x)
        return (after, peak), (x, peak)

    gaps = jnp.broadcast_to(clock.gaps(), times.shape)
    inside = jnp.arange(1, len(u) + 1) < (len(u) if clock.length is None else clock.length)
    states, peaks = lax.scan(step, (x0, jnp.abs(x0)), (times, gaps, held, inside))[1]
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
        return advance(states[k], times[k], since, held[k], peaks[k]), input_at(held[k], since)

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
