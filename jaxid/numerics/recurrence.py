"""The linear recurrence x[k+1] = A x[k] + B u[k], behind every filter and simulation."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxid.numerics.device import on_cpu
from jaxid.numerics.exponential import MANY_STATES, powers, small_matmul, stacked_matmul

BLOCK = 16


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
    forcing = stacked_matmul(transitions[..., n:], inputs[..., None])[..., 0]
    return jnp.concatenate([states(transitions[..., :n], forcing, x0), inputs], axis=1)


def states(
    a: Float[Array, "*N n n"], forcing: Float[Array, "N *k n"], x0: Float[Array, "*k n"]
) -> Float[Array, "N *k n"]:
    """x[0], ..., x[N - 1] of x⁺ = A x + forcing.

    A CPU is quickest step by step. On an accelerator each step is a kernel launch, so steps are
    joined in pairs, and those again, to a depth of 2 log₂ N.
    """
    if on_cpu():

        def advance(x: Array, step: tuple[Array | None, Array]) -> tuple[Array, Array]:
            if a.ndim == 2 and len(a) > MANY_STATES:
                return x @ a.T + step[1], x
            return ((a if step[0] is None else step[0]) * x[..., None, :]).sum(-1) + step[1], x

        return lax.scan(advance, x0, (None if a.ndim == 2 else a, forcing))[1]

    def join(first: tuple[Array, Array], then: tuple[Array, Array]) -> tuple[Array, Array]:
        return small_matmul(first[0], then[0]), small_matmul(first[1], then[0]) + then[1]

    length, n = len(forcing), x0.shape[-1]
    moves = jnp.roll(jnp.broadcast_to(a, (length, n, n)), 1, 0).mT.at[0].set(0)
    pushes = jnp.concatenate([x0[None], forcing[:-1]]).reshape(length, -1, n)
    return lax.associative_scan(join, (moves, pushes))[1].reshape(forcing.shape)


def running_sum(x: Float[Array, "N"]) -> Float[Array, "N"]:
    """`cumsum`, step by step or in pairs as in `states`, but with no matrices to multiply."""
    if on_cpu():
        return lax.scan(lambda total, term: (total + term,) * 2, jnp.zeros((), x.dtype), x)[1]
    return lax.associative_scan(jnp.add, x)


def varying_filter(
    transitions: Float[Array, "N n n"],
    gains: Float[Array, "N n"],
    readout: Float[Array, "n"],
    signals: Float[Array, "k N"],
    x0: Float[Array, "k n"],
) -> Float[Array, "k N"]:
    """`readout @ x` for x⁺ = A[t] x + b[t] v, on many signals. All blocks advance side by side."""
    (k, length), n = signals.shape, len(readout)

    def in_blocks(x: Array) -> Array:
        x = jnp.pad(x, [(0, -length % BLOCK)] + [(0, 0)] * (x.ndim - 1))
        return jnp.moveaxis(x.reshape(-1, BLOCK, *x.shape[1:]), 0, -1)

    def within(x: Array, step: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        a, b, v = step
        moved = sum(a[:, j] * x[:, j, None] for j in range(n)) + b * v[:, None]
        return moved, sum(readout[j] * x[:, j] for j in range(n))  # type: ignore[return-value]

    # After the signals come n rows without input, each from a unit state.
    steps = jax.tree.map(in_blocks, (transitions, gains, jnp.pad(signals.T, ((0, 0), (0, n)))))
    units = jnp.eye(k + n, n, -k, dtype=signals.dtype)[..., None]
    ends, outputs = lax.scan(within, jnp.broadcast_to(units, (k + n, n, steps[1].shape[-1])), steps)
    starts = states(ends[k:].transpose(2, 1, 0), ends[:k].transpose(2, 0, 1), x0)
    outputs = outputs[:, :k] + sum(starts[..., j].T * outputs[:, k + j, None] for j in range(n))
    return outputs.transpose(1, 2, 0).reshape(k, -1)[:, :length]


def fold(rows: Float[Array, "... N"]) -> Float[Array, "... N"]:
    """Reorder whole blocks of samples as the kernel computes them: by position within the block.

    XLA cancels this against the kernel's own `unfold`. So a sum over samples, for which their
    order does not matter, is spared a transposition.
    """
    return (
        rows.reshape(*rows.shape[:-1], rows.shape[-1] // BLOCK, BLOCK)
        .swapaxes(-1, -2)
        .reshape(rows.shape)
    )


def unfold(rows: Float[Array, "... N"]) -> Float[Array, "... N"]:
    return rows.reshape(*rows.shape[:-1], BLOCK, -1).swapaxes(-1, -2).reshape(rows.shape)


def joined(*blocks: Float[Array, "_ N"]) -> Float[Array, "rows N"]:
    """`vstack`. Fused with what computes the blocks, it would branch at every entry, and take four
    times as long."""
    blocks = tuple(block for block in map(jnp.atleast_2d, blocks) if len(block)) or blocks[:1]
    return blocks[0] if len(blocks) == 1 else jnp.vstack(lax.optimization_barrier(blocks))


def filter_folded(
    transition: Float[Array, "n n+1"], readout: Float[Array, "n+1"], signals: Float[Array, "k N"]
) -> tuple[Float[Array, "k N"], Float[Array, "n N"]]:
    """`linear_recurrence` from rest on many signals, and the free response from each unit state.
    All are in the order of `fold`, which spares two transpositions."""
    k, n, dtype = len(signals), len(transition), signals.dtype
    blocks, a = signals.reshape(k, BLOCK, -1), powers(transition[:, :n], BLOCK + 1)
    reach, free = small_matmul(a[:-1], transition[:, n:])[..., 0], readout[:n] @ a[:-1]
    toeplitz = _toeplitz(jnp.append(readout[n], reach @ readout[:n]))
    forced, forcing = (
        jnp.broadcast_to(matrix, (k, *matrix.shape)) @ blocks
        for matrix in (toeplitz, reach[::-1].T)
    )
    forcing = jnp.pad(forcing.transpose(2, 0, 1), ((0, 0), (0, n), (0, 0)))
    starts = states(a[-1], forcing, jnp.eye(k + n, n, -k, dtype=dtype)).transpose(1, 2, 0)
    # Without the barriers XLA fuses the reshaping into these sums, and cannot vectorise them.
    starts = lax.optimization_barrier(starts)
    both = forced + stacked_matmul(free, starts[:k]), stacked_matmul(free, starts[k:])
    outputs, responses = lax.optimization_barrier(both)
    return outputs.reshape(k, -1), responses.reshape(n, -1)


def _toeplitz(markov: Float[Array, "lags ..."]) -> Float[Array, "BLOCK BLOCK ..."]:
    lag = np.arange(BLOCK)[:, None] - np.arange(BLOCK)
    is_causal = (lag >= 0).reshape(lag.shape + (1,) * (markov.ndim - 1))
    return jnp.where(is_causal, markov[np.maximum(lag, 0)], 0)


def _in_blocks(transition: Array, readout: Array, inputs: Array, x0: Array) -> Array:
    """A Toeplitz product within blocks of samples, and a scan from block to block."""
    (length, m), n, p = inputs.shape, len(x0), len(readout)
    padded = jnp.pad(inputs, ((0, -length % BLOCK), (0, 0)))
    blocks = padded.reshape(len(padded) // BLOCK, BLOCK * m)
    a = powers(transition[:, :n], BLOCK + 1)
    reach = small_matmul(a[:-1], transition[:, n:])  # Aˡ B

    forcing = blocks @ reach[::-1].transpose(0, 2, 1).reshape(BLOCK * m, n)
    starts = states(a[-1], forcing, x0)

    markov = jnp.concatenate([readout[None, :, n:], small_matmul(readout[:, :n], reach)])
    forced = _toeplitz(markov).transpose(2, 0, 1, 3).reshape(p * BLOCK, BLOCK * m)
    free = small_matmul(readout[:, :n], a[:-1]).swapaxes(0, 1).reshape(p * BLOCK, n)
    if n > MANY_STATES:  # Joining the factors would copy the inputs once for each derivative.
        outputs = forced @ blocks.T + free @ starts.T
    else:
        outputs = jnp.concatenate([forced, free], axis=1) @ jnp.concatenate([blocks.T, starts.T])
    return unfold(outputs.reshape(p, -1))[:, :length]
