"""The linear recurrence x[k+1] = A x[k] + B u[k], behind every filter and simulation."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxid.numerics.exponential import powers, small_matmul

_BLOCK = 16


def linear_recurrence(
    transition: Float[Array, "*N n n+m"],
    readout: Float[Array, "p n+m"],
    inputs: Float[Array, "N m"],
    x0: Float[Array, "n"],
) -> Float[Array, "p N"]:
    """The outputs [C D] [x; u] of x⁺ = [A B] [x; u], with one [A B] for all steps or one each."""
    if transition.ndim == 2:
        return _in_blocks(transition, readout, inputs, x0)
    return readout @ trajectory(transition, inputs, x0).T


def trajectory(
    transitions: Float[Array, "N n n+m"], inputs: Float[Array, "N m"], x0: Float[Array, "n"]
) -> Float[Array, "N n+m"]:
    """[x; u] at every step of a time-varying recurrence."""
    n = len(x0)
    forcing = (transitions[..., n:] * inputs[:, None]).sum(-1)

    def advance(x: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        a, force = step
        return (a * x).sum(-1) + force, x

    states = lax.scan(advance, x0, (transitions[..., :n], forcing))[1]
    return jnp.concatenate([states, inputs], axis=1)


def _in_blocks(transition: Array, readout: Array, inputs: Array, x0: Array) -> Array:
    """A Toeplitz product within blocks of samples, and a scan from block to block."""
    (length, m), n, p = inputs.shape, len(x0), len(readout)
    blocks = jnp.pad(inputs, ((0, -length % _BLOCK), (0, 0))).reshape(-1, _BLOCK * m)
    a = powers(transition[:, :n], _BLOCK + 1)
    reach = small_matmul(a[:-1], transition[:, n:])  # Aˡ B

    forcing = blocks @ reach[::-1].transpose(0, 2, 1).reshape(_BLOCK * m, n)
    starts = lax.scan(lambda x, force: ((a[-1] * x).sum(-1) + force, x), x0, forcing)[1]

    markov = jnp.concatenate([readout[None, :, n:], small_matmul(readout[:, :n], reach)])
    lag = np.arange(_BLOCK) - np.arange(_BLOCK)[:, None]
    toeplitz = jnp.where((lag >= 0)[..., None, None], markov[np.maximum(lag, 0)], 0)
    forced = toeplitz.transpose(2, 0, 3, 1).reshape(p, _BLOCK * m, _BLOCK)
    free = small_matmul(readout[:, :n], a[:-1]).transpose(1, 2, 0)
    outputs = jnp.concatenate([blocks, starts], axis=1) @ jnp.concatenate([forced, free], axis=1)
    return outputs.reshape(p, -1)[:, :length]
