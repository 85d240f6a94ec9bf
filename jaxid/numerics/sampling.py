"""Exact sampling of a linear system whose input is held between samples.

Between two samples the input is a constant (ZOH) or a ramp (FOH). Appending its value and
slope to the state gives an autonomous system z' = M z, which one exponential solves exactly.
"""

from dataclasses import dataclass
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxid.numerics.exponential import exponentials, stacked_matmul
from jaxid.numerics.recurrence import linear_recurrence, trajectory

Hold = Literal["zoh", "foh"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Clock:
    """The step between samples. If that varies, its mean, and the times since the first sample.

    `length` counts the samples of a record whose arrays are padded. `doses` are added to a model's
    states on reaching each row but the first.
    """

    step: Float[Array, ""]
    times: Float[Array, "N"] | None = None
    length: Int[Array, ""] | None = None
    doses: Float[Array, "N n"] | None = None

    def elapsed(self, length: int) -> Float[Array, "N"]:
        if self.times is None:
            return self.step * jnp.arange(length, dtype=self.step.dtype)
        return self.times

    def ticks(self) -> Float[Any, "N"] | None:
        """The times of an irregular clock, in units of its mean step."""
        return None if self.times is None else self.times / self.step

    def coming_doses(self) -> Float[Array, "N n"] | None:
        """Those at the end of each interval."""
        return None if self.doses is None else jnp.pad(self.doses[1:], ((0, 1), (0, 0)))

    def gaps(self) -> Float[Array, "#N"]:
        """The time from each sample to the next."""
        if self.times is None:
            return self.step[None]
        return jnp.diff(self.times, append=self.times[-1:]).astype(self.step.dtype)

    def in_units_of(self, unit: Float[Array, ""]) -> "Clock":
        times = None if self.times is None else self.times / unit
        return Clock(self.step / unit, times, self.length, self.doses)


def held_input(u: Float[Array, "N m"], clock: Clock, hold: Hold) -> Float[Array, "N k"]:
    """The input on each interval: its value and, for FOH, its rise over `clock.step`."""
    if hold == "zoh":
        return u
    gaps = clock.gaps()[:, None] / clock.step
    rise = jnp.diff(u, axis=0, append=u[-1:])
    return jnp.concatenate([u, jnp.where(gaps > 0, rise / jnp.where(gaps > 0, gaps, 1), 0)], 1)


def generator(
    a: Float[Array, "n n"], b: Float[Array, "n m"], held: Float[Array, "N k"], clock: Clock
) -> Float[Array, "n+k n+k"]:
    """M for z = [x; value; rise], where `held` comes from `held_input`."""
    (n, m), k = b.shape, held.shape[1]
    top = jnp.concatenate([a, b, jnp.zeros((n, k - m), a.dtype)], axis=1)
    return jnp.concatenate([top, jnp.eye(k, n + k, n + m, dtype=a.dtype) / clock.step])


def discretise(m: Float[Array, "z z"], clock: Clock) -> Float[Array, "*N z z"]:
    """exp(M h): one matrix on a uniform clock, else one for each step."""
    transitions = exponentials(m, clock.gaps())
    return transitions[0] if clock.times is None else transitions


def respond(
    m: Float[Array, "z z"],
    transition: Float[Array, "*N z z"],
    readout: Float[Array, "p z"],
    held: Float[Array, "N k"],
    clock: Clock,
    x0: Float[Array, "n"],
    delay: Float[Array, ""] | None = None,
) -> Float[Array, "p N"]:
    """`readout @ z(t - delay)` at every sample. With a delay, `x0` must be zero.

    A delayed time falls inside an earlier interval, so a partial step reaches it exactly.
    """
    transition = transition[..., : len(x0), :]
    if delay is None:
        return linear_recurrence(transition, readout, held, x0)
    if clock.times is None:
        shifted, partial = delayed(m, held, clock, delay)
        return linear_recurrence(transition, readout @ partial, shifted, x0)
    query = clock.times - delay
    slack = _slack(clock, delay, m.dtype) + 4 * jnp.finfo(query.dtype).eps * clock.times
    source = jnp.searchsorted(clock.times, query + slack, side="right") - 1
    source = jnp.minimum(source, jnp.arange(len(held)))
    begun, source = source >= 0, jnp.maximum(source, 0)
    partial = exponentials(m, jnp.where(begun, query - clock.times[source], 0).astype(m.dtype))
    z = stacked_matmul(partial, trajectory(transition, held, x0)[source, :, None])[..., 0]
    return jnp.where(begun, readout @ z.T, 0)


def delayed(
    m: Float[Array, "z z"], held: Float[Array, "N k"], clock: Clock, delay: Float[Array, ""]
) -> tuple[Float[Array, "N k"], Float[Array, "z z"]]:
    """Splits a delay on a uniform clock. Returns the input, shifted by the next whole number of
    samples, and the transition over the part of a step by which that is too much."""
    shift = jnp.ceil((delay - _slack(clock, delay, m.dtype)) / clock.step)
    partial = exponentials(m, (shift * clock.step - delay)[None])[0]
    first = len(held) - jnp.clip(shift, 0, len(held)).astype(jnp.int32)
    padded = jnp.pad(held, ((len(held), 0), (0, 0)))
    return lax.dynamic_slice_in_dim(padded, first, len(held)), partial


def _slack(clock: Clock, delay: Float[Array, ""], dtype: Any) -> Float[Array, ""]:
    """A delay of whole samples must not slip into the interval before by rounding."""
    return 64 * jnp.finfo(dtype).eps * (clock.step + delay)


def simulate_state_space(
    a: Float[Array, "n n"],
    b: Float[Array, "n m"],
    c: Float[Array, "p n"],
    d: Float[Array, "p m"],
    held: Float[Array, "N k"],
    clock: Clock,
    x0: Float[Array, "n"],
) -> Float[Array, "p N"]:
    m = generator(a, b, held, clock)
    readout = jnp.pad(jnp.concatenate([c, d], axis=1), ((0, 0), (0, held.shape[1] - b.shape[1])))
    return respond(m, discretise(m, clock), readout, held, clock, x0)
