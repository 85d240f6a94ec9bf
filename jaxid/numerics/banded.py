"""Least squares with a banded matrix and a few dense columns, in linear time and memory.

It is a QR factorisation: normal equations would square a condition number that high derivatives
already make large.
"""

from collections.abc import Callable

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int


def triangularise(
    block: Callable[[Array], Float[Array, "rows width+k"]],
    width: int,
    count: Int[Array, ""],
    capacity: int,
) -> tuple[Float[Array, "capacity width+k"], Float[Array, "k k"]]:
    """The factor's banded rows, and the triangle of what the band leaves of the dense columns.

    `block(i)` gives the rows whose band starts at unknown i, followed by their dense columns.
    There are `count` <= `capacity` unknowns, and blocks past them must be zero.
    """
    first = block(jnp.zeros((), jnp.int32))
    size = first.shape[1]

    def absorb(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, open_rows = state
        r = jnp.linalg.qr(jnp.concatenate([open_rows, block(i)]), mode="r")
        # Unknown i is done with, and an empty row and column make room for the next one.
        band = jnp.pad(r[1:width, 1:width], ((0, 1 + size - width), (0, 1)))
        dense = jnp.concatenate(
            [r[1:width, width:], jnp.zeros_like(r[:1, width:]), r[width:, width:]]
        )
        return lax.dynamic_update_index_in_dim(rows, r[0], i, 0), jnp.concatenate([band, dense], 1)

    start = jnp.zeros((capacity, size), first.dtype), jnp.zeros((size, size), first.dtype)
    rows, last = lax.fori_loop(jnp.int32(0), _shared(count), absorb, start)
    return rows, last[width:, width:]


def back_substitute(
    band: Float[Array, "capacity width"], right: Float[Array, "capacity k"], count: Int[Array, ""]
) -> Float[Array, "capacity k"]:
    """Solve with the banded rows of `triangularise`. Unknowns past `count` are zero."""
    (capacity, width), last = band.shape, _shared(count) - 1

    def solve_row(k: Array, x: Array) -> Array:
        i = last - k
        row, later = band[i], lax.dynamic_slice_in_dim(x, i + 1, width - 1)
        value = (right[i] - (row[1:, None] * later).sum(0)) / row[0]
        return lax.dynamic_update_index_in_dim(
            x, jnp.where((i < count) & (row[0] != 0), value, 0), i, 0
        )

    x = jnp.zeros((capacity + width, right.shape[1]), right.dtype)
    return lax.fori_loop(jnp.int32(0), last + 1, solve_row, x)[:capacity]


def differentiable(
    x: Float[Array, "capacity k"],
    band: Float[Array, "capacity width"],
    count: Int[Array, ""],
    errors: Callable[[Array], Array],
) -> Float[Array, "capacity k"]:
    """The known minimiser x of |errors(x)|², with its first derivative by whatever `errors` closes
    over. That is Newton's step, and `band` is already the factor of its matrix."""
    used = (jnp.arange(len(band)) < count) & (band[:, 0] != 0)
    inverse = used / jnp.where(used, band[:, 0], 1)

    def solve_row(later: Array, each: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        row, inverse, right = each
        value = inverse * (right - (row[1:, None] * later).sum(0))
        return jnp.concatenate([value[None], later[:-1]]), value

    def solve(right: Array) -> Array:
        none = jnp.zeros((band.shape[1] - 1, x.shape[1]), x.dtype)
        return lax.scan(solve_row, none, (band, inverse, right), reverse=True)[1]

    pull = jax.grad(lambda x: (errors(x) ** 2).sum() / 2)(x)
    return x - solve(*jax.vjp(solve, x)[1](pull - lax.stop_gradient(pull)))


def _shared(count: Array) -> Array:
    """One loop length for a whole batch: with several, each step would copy every array."""
    return eqxi.unvmap_max(count).astype(jnp.int32)
