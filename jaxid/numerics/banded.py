"""Least squares with a banded matrix and a few dense columns, in linear time and memory.

It is a QR factorisation: normal equations would square a condition number that high derivatives
already make large.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from jaxid._internals import most_of_any_run
from jaxid.numerics.exponential import small_matmul

# Unknowns to a call of LAPACK, whose overhead outweighs the arithmetic of one.
_GROUP, _SOLVED = 8, 24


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
    first, kept = block(jnp.zeros((), jnp.int32)), width - 1
    dense, span = first.shape[1] - width, _GROUP + kept

    def absorb(group: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, open_rows = state
        new = jax.vmap(block)(_GROUP * group + jnp.arange(_GROUP, dtype=jnp.int32))
        new = jnp.concatenate([_staggered(new[..., :width]), new[..., width:]], -1)
        r = jnp.linalg.qr(jnp.concatenate([open_rows, new.reshape(-1, span + dense)]), mode="r")
        done = jnp.concatenate([_aligned(r[:_GROUP, :span]), r[:_GROUP, span:]], 1)
        # Those unknowns are done with, and empty rows and columns make room for the next ones.
        rest = r[_GROUP:, _GROUP:]
        for axis in (0, 1):
            before, after = jnp.split(rest, [kept], axis)
            rest = jnp.concatenate(
                [jnp.pad(before, np.outer(np.arange(2) == axis, [0, _GROUP])), after], axis
            )
        return lax.dynamic_update_index_in_dim(rows, done, group, 0), rest

    shapes = (-(-capacity // _GROUP), _GROUP, width + dense), (span + dense, span + dense)
    start = tuple(jnp.zeros(shape, first.dtype) for shape in shapes)
    rows, last = lax.fori_loop(jnp.int32(0), _groups(count, _GROUP), absorb, start)
    return rows.reshape(-1, width + dense)[:capacity], last[span:, span:]


def back_substitute(
    band: Float[Array, "capacity width"], right: Float[Array, "capacity k"], count: Int[Array, ""]
) -> Float[Array, "capacity k"]:
    """Solve with the banded rows of `triangularise`. Unknowns past `count` are zero."""
    (capacity, width), last = band.shape, _groups(count, _SOLVED) - 1
    used = ((jnp.arange(capacity) < count) & (band[:, 0] != 0))[:, None]
    spare, unit = ((0, -capacity % _SOLVED), (0, 0)), jnp.eye(1, width, dtype=band.dtype)
    band = jnp.where(jnp.pad(used, spare), jnp.pad(band, spare), unit)
    right = jnp.pad(jnp.where(used, right, 0), spare)

    def solve_group(k: Array, x: Array) -> Array:
        i = _SOLVED * (last - k)
        rows, own = (lax.dynamic_slice_in_dim(part, i, _SOLVED) for part in (band, right))
        rows, later = (
            _staggered(rows[:, None])[:, 0],
            lax.dynamic_slice_in_dim(x, i + _SOLVED, width - 1),
        )
        solved = solve_triangular(rows[:, :_SOLVED], own - small_matmul(rows[:, _SOLVED:], later))
        return lax.dynamic_update_slice_in_dim(x, solved, i, 0)

    x = jnp.zeros((len(band) + width, right.shape[1]), right.dtype)
    return lax.fori_loop(jnp.int32(0), last + 1, solve_group, x)[:capacity]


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


def _groups(count: Array, size: int) -> Array:
    """One loop length for a whole batch: with several, each step would copy every array."""
    return -(-most_of_any_run(count).astype(jnp.int32) // size)


def _staggered(bands: Float[Array, "g rows width"]) -> Float[Array, "g rows g+width-1"]:
    """Band i moved i columns to the right."""
    g, _, width = bands.shape
    flat = jnp.pad(bands.swapaxes(0, 1), ((0, 0), (0, 0), (0, g))).reshape(-1, g * (width + g))
    return flat[:, :-g].reshape(-1, g, width + g - 1).swapaxes(0, 1)


def _aligned(rows: Float[Array, "g g+width-1"]) -> Float[Array, "g width"]:
    """Each row from its diagonal on."""
    (g, span) = rows.shape
    return jnp.pad(rows.ravel(), (0, g)).reshape(g, span + 1)[:, : span - g + 1]
