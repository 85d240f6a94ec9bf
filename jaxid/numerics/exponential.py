"""The matrix exponential for many step lengths at once."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxid._internals import any_run

_TERMS = 24
_RADIUS = 2.0  # the series is exact to float64 rounding up to this norm
_MAX_HALVINGS = 64
_TINY = 5
_INVERSE_FACTORIALS = 1 / np.cumprod(np.arange(1.0, _TERMS + 1))


def small_matmul(a: Float[Array, "... i j"], b: Float[Array, "... j k"]) -> Float[Array, "... i k"]:
    """A product that XLA fuses: for tiny matrices, several times as fast as a call to BLAS."""
    return (a[..., :, :, None] * b[..., None, :, :]).sum(-2)


def stacked_matmul(
    a: Float[Array, "... i j"], b: Float[Array, "... j k"]
) -> Float[Array, "... i k"]:
    """The same for a long stack of them, where XLA would call a slow routine for the sum."""
    terms = [a[..., j, None] * b[..., None, j, :] for j in range(a.shape[-1])]
    return sum(terms[1:], terms[0])


def powers(a: Float[Array, "n n"], count: int) -> Float[Array, "count n n"]:
    """I, A, ..., A^(count - 1)."""
    identity = jnp.eye(len(a), dtype=a.dtype)
    if len(a) <= _TINY:  # doubling takes five kernels, where a loop spends its time on overhead
        stack = jnp.stack([identity, a])
        while len(stack) < count:
            stack = jnp.concatenate(
                [stack, small_matmul(stack[1 : count - len(stack) + 1], stack[-1])]
            )
        return stack
    return lax.scan(lambda power, _: (small_matmul(power, a), power), identity, length=count)[1]


def exponentials(a: Float[Array, "n n"], steps: Float[Array, "k"]) -> Float[Array, "k n n"]:
    """exp(A h) for every h in `steps`.

    All steps share the powers of A, so their Taylor series are one matrix product. Squaring
    works on exp - I, which keeps a stiff or badly scaled A accurate however often it is halved.
    """
    norm = lax.stop_gradient(jnp.abs(a).sum(0).max())
    norm = jnp.where(norm > 0, norm, 1)
    needed = jnp.ceil(jnp.log2(norm * lax.stop_gradient(steps).max() / _RADIUS))
    halvings = jnp.where(needed > 0, jnp.minimum(needed, _MAX_HALVINGS), 0)
    scaled = steps * jnp.where(needed > _MAX_HALVINGS, jnp.nan, norm * 2**-halvings)
    # hᵏ/k!, by the binary digits of k: `**` would call a slow routine for each.
    k, weights = np.arange(1, _TERMS + 1)[:, None], _INVERSE_FACTORIALS.astype(a.dtype)[:, None]
    for digit in range(_TERMS.bit_length()):
        weights, scaled = weights * jnp.where(k >> digit & 1 == 1, scaled, 1), scaled**2
    series = jnp.tensordot(weights, powers(a / norm, _TERMS + 1)[1:], (0, 0))
    return _square(series, halvings.astype(jnp.int32)) + jnp.eye(len(a), dtype=a.dtype)


def _square_once(excess: Array) -> Array:
    return 2 * excess + (stacked_matmul if len(excess) > 1 else small_matmul)(excess, excess)


@jax.custom_jvp
def _square(excess: Float[Array, "k n n"], count: Int[Array, ""]) -> Float[Array, "k n n"]:
    return lax.fori_loop(0, count, lambda _, e: _square_once(e), excess)


@_square.defjvp
def _square_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """Reverse mode needs a loop of fixed length, which is slower, so only derivatives use it."""
    excess, count = primals

    def step(e: Array, k: Array) -> tuple[Array, None]:
        def square(e: Array) -> Array:
            return jnp.where(k < count, _square_once(e), e)

        return lax.cond(any_run(k < count), square, lambda e: e, e), None

    @jax.checkpoint
    def bounded(e: Array) -> Array:
        return lax.scan(step, e, jnp.arange(_MAX_HALVINGS, dtype=count.dtype))[0]

    def squared(e: Array) -> Array:
        return lax.cond(any_run(count > 0), bounded, lambda e: e, e)

    return jax.jvp(squared, (excess,), (tangents[0],))
