"""The all-pass filter A/A*, where A* is A with its unstable roots mirrored.

It turns y - B/A u, which cannot be simulated, into (A y - B u)/A*, which can. The filter takes
its signal to be linear between samples. Polynomials are padded as in `filters`, and roots at zero
are left out of it.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxid.numerics.filters import rational_response
from jaxid.numerics.polynomials import degree
from jaxid.numerics.sampling import Clock, held_input
from jaxid.numerics.trees import batched


def all_pass(
    top: Float[Array, "n"], bottom: Float[Array, "n"], signals: Float[Array, "k N"], clock: Clock
) -> Float[Array, "k N"]:
    """top/bottom on each signal, from rest."""
    order, no_delay = degree(bottom), jnp.zeros((), top.dtype)
    num = jnp.roll(jnp.append(1, top) * (jnp.arange(len(top) + 1) <= order), len(top) - order)

    def run(signal: Array) -> Array:
        held = held_input(signal[:, None], clock, "foh")
        return rational_response(num, bottom, no_delay, order, held, clock)

    return batched(run, signals)


def filtered_errors(
    dens: Float[Array, "c n"],
    mirrored: Float[Array, "c n"],
    y: Float[Array, "N"],
    responses: Float[Array, "c N"],
    clock: Clock,
) -> Float[Array, "N"]:
    """y - Σ Bⱼ/Aⱼ uⱼ through every channel's all-pass, given the `responses` Bⱼ/Aⱼ* uⱼ."""
    signals = jnp.concatenate([y[None], responses])
    for den, stable in zip(dens, mirrored, strict=True):
        others = all_pass(den, stable, jnp.delete(signals, 1, 0), clock)
        signals = others.at[0].add(-signals[1])
    return signals[0]


def impulse_response(
    tops: Float[Array, "c n"], bottoms: Float[Array, "c n"], step: Float[Array, ""], length: int
) -> Float[Array, "length"]:
    """Of the sampled filters in series."""
    signal = jnp.eye(1, length + 1, 1, dtype=tops.dtype)
    for top, bottom in zip(tops, bottoms, strict=True):
        signal = all_pass(top, bottom, signal, Clock(step))
    return signal[0, 1:]
