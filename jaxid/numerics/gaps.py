"""Signals with missing samples."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxid._internals import any_run

Neighbours = tuple[Int[Array, "... N"], Int[Array, "... N"]]


def latest(marked: Bool[Array, "... N"]) -> Int[Array, "... N"]:
    """The last marked position at or before each one; -1 where there is none."""
    index = jnp.arange(marked.shape[-1], dtype=jnp.int32)
    return lax.cummax(jnp.where(marked, index, -1), marked.ndim - 1)


def any_gap(observed: Bool[Array, "... N"]) -> Bool[Array, ""]:
    """Whether a sample is missing before the last one; under `vmap`, in any run."""
    return any_run(jnp.any(observed[..., 1:] & ~observed[..., :-1]))


def neighbours(observed: Bool[Array, "... N"]) -> Neighbours:
    """The nearest observed positions on either side; -1 and N where there is none."""
    return latest(observed), observed.shape[-1] - 1 - latest(observed[..., ::-1])[..., ::-1]


def bridge(
    x: Float[Array, "... N"], around: Neighbours, times: Float[Array, "... N"] | None = None
) -> Float[Array, "... N"]:
    """Straight lines across the gaps, and the nearest sample at the ends. Without `times` the
    samples are evenly spaced."""
    (before, after), length = around, x.shape[-1]
    before, after = jnp.where(before < 0, after, before), jnp.where(after == length, before, after)

    def at_ends(values: Array) -> list[Array]:
        values = jnp.broadcast_to(values, x.shape)
        return [jnp.take_along_axis(values, side, -1, mode="clip") for side in (before, after)]

    (left, right), (begin, end) = at_ends(x), (before, after) if times is None else at_ends(times)
    elapsed = ((jnp.arange(length) if times is None else times) - begin).astype(x.dtype)
    span = (end - begin).astype(x.dtype)
    return left + (right - left) * elapsed / jnp.where(span > 0, span, jnp.inf)


def closed_up(x: Float[Array, "... N"], observed: Bool[Array, "N"]) -> Float[Array, "... N"]:
    """The samples that exist, moved to the front and followed by zeros."""

    def close() -> Array:
        place = jnp.where(observed, jnp.cumsum(observed) - 1, len(observed))
        return jnp.zeros_like(x).at[..., place].set(x, mode="drop")

    return lax.cond(any_gap(observed), close, lambda: jnp.where(observed, x, 0))


def opened_up(x: Float[Array, "... M"], observed: Bool[Array, "N"]) -> Float[Array, "... N"]:
    """The inverse of `closed_up`."""
    return observed * x[..., jnp.cumsum(observed) - 1]
