"""Test inputs and measurement noise."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid._runtime.compilation import compiled
from jaxid.numerics.arma import discrete_filter
from jaxid.numerics.shift_register import maximum_length_sequence


def prbs(stages: int, clock: int = 1, length: int | None = None) -> Float[Array, "N"]:
    """A maximum-length binary sequence of ±1.

    Args:
        stages: Length of the shift register, 2 to 32. A period has 2^stages - 1 bits.
        clock: Samples for which each bit is held.
        length: Number of samples; one period by default. The sequence repeats to fill it.
    """
    stages = checks.whole_number("stages", stages, 2, 32)
    clock = checks.whole_number("clock", clock, 1)
    length = (2**stages - 1) * clock if length is None else checks.whole_number("length", length, 1)
    bits = maximum_length_sequence(stages, -(-length // clock))
    return checks.as_jax(np.repeat(2.0 * bits - 1, clock)[:length], checks.default_float())


def rbs(key: PRNGKeyArray, length: int, clock: int = 1) -> Float[Array, "N"]:
    """A random binary signal of ±1 that draws a new value every `clock` samples."""
    length, clock = checks.whole_number("length", length, 1), checks.whole_number("clock", clock, 1)
    return _random_bits(key, length, clock)


@compiled
def _random_bits(key: PRNGKeyArray, length: int, clock: int) -> Float[Array, "N"]:
    bits = jax.random.rademacher(key, (-(-length // clock),), checks.default_float())
    return jnp.repeat(bits, clock)[:length]


def multisine(
    t: ArrayLike,
    frequencies: ArrayLike,
    *,
    amplitudes: ArrayLike = 1.0,
    key: PRNGKeyArray | None = None,
) -> Float[Array, "N"]:
    """A sum of sines at the times `t`.

    Args:
        t: Sample times.
        frequencies: In cycles per unit of time: hertz if `t` is in seconds.
        amplitudes: One for all tones, or one each.
        key: Draws random phases. Without it they are Schroeder's, which keep the peak low.
    """
    times, tones = checks.real_array("t", t), checks.real_array("frequencies", frequencies)
    return _sum_of_sines(times, tones, checks.real_array("amplitudes", amplitudes), key)


@compiled
def _sum_of_sines(t: Array, frequencies: Array, amplitudes: Array, key: Array | None) -> Array:
    tones = jnp.atleast_1d(frequencies)
    k = jnp.arange(len(tones))
    if key is None:
        phases = -jnp.pi * k * (k + 1) / len(tones)
    else:
        phases = jax.random.uniform(key, tones.shape, maxval=2 * jnp.pi)
    angles = 2 * jnp.pi * t[:, None] * tones + phases
    return (amplitudes * jnp.sin(angles)).sum(1)


def add_noise(
    key: PRNGKeyArray,
    x: ArrayLike,
    snr_db: ArrayLike,
    *,
    colour: tuple[Sequence[float], Sequence[float]] | None = None,
) -> Array:
    """Add Gaussian noise to each column of `x`, `snr_db` decibels below that column's variance.

    Args:
        key: A JAX random key.
        x: The noise-free signal, (N,) or (N, ny). NaN stays NaN.
        snr_db: One ratio for all columns, or one each.
        colour: Numerator and denominator of a filter in q⁻¹ that shapes the noise, such as
            `([1, 0.5], [1, -0.95])`. White by default.
    """
    clean = checks.real_array("x", x)
    if clean.ndim not in (1, 2):
        raise DataError(f"x must have shape (N,) or (N, channels), not {clean.shape}.")
    sides = None if colour is None else [checks.real_array("colour", side) for side in colour]
    return _with_noise(key, clean, checks.real_array("snr_db", snr_db), sides)


@compiled
def _with_noise(
    key: PRNGKeyArray, clean: Array, snr_db: Array, colour: list[Array] | None
) -> Array:
    noise = jax.random.normal(key, clean.shape, clean.dtype)
    if colour is not None:
        num, den = (jnp.asarray(side, clean.dtype) for side in colour)
        shaped = jax.vmap(discrete_filter, (None, None, 1), 1)(
            num, den, noise.reshape(len(clean), -1)
        )
        impulse_response = discrete_filter(
            num, den, jnp.zeros(len(clean), clean.dtype).at[0].set(1)
        )
        noise = shaped.reshape(clean.shape) / jnp.linalg.norm(impulse_response)
    return (
        clean + jnp.nanstd(clean, axis=0) * 10 ** (-jnp.asarray(snr_db, clean.dtype) / 20) * noise
    )
