"""The all-pass filter A/A*, where A* is A with its unstable roots mirrored.

It turns y - B/A u, which cannot be simulated, into (A y - B u)/A*, which can. The filter takes
its signal to be linear between samples. Polynomials are padded as in `filters`, and roots at zero
are left out of it.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxid.numerics.filters import rational_response
from jaxid.numerics.polynomials import find_roots, is_hurwitz
from jaxid.numerics.sampling import Clock, held_input
from jaxid.numerics.trees import batched


def mirror(den: Float[Array, "n"]) -> Float[Array, "n"]:
    """A*. Unlike `polynomials.stabilise` it is differentiable, also at repeated stable roots."""
    order, known, full = _order(den), lax.stop_gradient(den), jnp.append(1, den)
    roots = find_roots(known, order, unstable := ~is_hurwitz(known, order))
    unstable &= roots.real > 0
    used = jnp.arange(len(full)) <= order

    def divide(polynomial: Array, root: Array) -> Array:
        """Horner's scheme: the quotient by s - root, and at `order` the remainder."""
        return lax.scan(lambda last, a: (last * root + a,) * 2, 0 * root, polynomial)[1]

    def flip(polynomial: Array, each: tuple[Array, Array]) -> tuple[Array, None]:
        root = each[0] * each[1]
        for _ in range(2):  # Newton's steps carry the derivatives
            quotient = divide(polynomial, root)
            root -= (
                each[1] * quotient[order] / jnp.where(each[1], divide(quotient, root)[order - 1], 1)
            )
        return polynomial + used * 2 * root * jnp.append(0, divide(polynomial, root)[:-1]), None

    return lax.scan(flip, full.astype(roots.dtype), (roots, unstable))[0][1:].real


def all_pass(
    top: Float[Array, "n"], bottom: Float[Array, "n"], signals: Float[Array, "k N"], clock: Clock
) -> Float[Array, "k N"]:
    """top/bottom on each signal, from rest."""
    order, no_delay = _order(bottom), jnp.zeros((), top.dtype)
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


def _order(den: Float[Array, "n"]) -> Int[Array, ""]:
    return jnp.max(jnp.arange(1, len(den) + 1) * (den != 0))
