"""Normal equations with columns of any scale, some of which may be empty or dependent."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxid.numerics.device import on_cpu

_PART = 2048  # samples
_SMALL = 24  # unknowns, up to which a loop is quicker than the calls to LAPACK


def root(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The square root. At zero its derivative is zero, where that of `sqrt` would spread NaN."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


@jax.custom_jvp
def inner_products(a: Float[Array, "p N"], b: Float[Array, "q N"]) -> Float[Array, "p q"]:
    """a bᵀ. A CPU takes long rows in parts that stay in its cache, which is five times as fast."""
    parts = a.shape[1] // _PART
    if parts < 8 or not on_cpu():
        return a @ b.T

    def add(k: Array, total: Array) -> Array:
        left, right = (lax.dynamic_slice_in_dim(x, k * _PART, _PART, 1) for x in (a, b))
        return total + left @ right.T

    return lax.fori_loop(0, parts, add, a[:, parts * _PART :] @ b[:, parts * _PART :].T)


inner_products.defjvps(lambda da, _, a, b: da @ b.T, lambda db, _, a, b: a @ db.T)


def column_scale(gram: Float[Array, "p p"]) -> Float[Array, "p"]:
    """Factors that give each column unit length; zero for an empty column."""
    energy = lax.stop_gradient(jnp.diagonal(gram))
    return jnp.where(energy > 0, lax.rsqrt(jnp.where(energy > 0, energy, 1)), 0)


def solve_scaled(
    matrix: Float[Array, "p p"],
    right: Float[Array, "p ..."],
    scale: Float[Array, "p"],
    ridge: ArrayLike = 0.0,
    pivot: bool = True,
) -> Float[Array, "p ..."]:
    """Solve after scaling rows and columns. Unknowns whose `scale` is zero come out as zero.

    A ridge at the level of rounding is always added, so a singular system gives finite numbers.
    A matrix that is close to a Gram matrix needs no `pivot`.
    """
    diagonal = jnp.where(scale > 0, ridge + 8 * jnp.finfo(matrix.dtype).eps, 1)
    scaled = scale[:, None] * matrix * scale + jnp.diag(diagonal.astype(matrix.dtype))
    by_row = scale.reshape((-1,) + (1,) * (right.ndim - 1))
    if pivot or len(matrix) > _SMALL:
        return by_row * jnp.linalg.solve(scaled, by_row * right)
    table = jnp.column_stack([scaled, by_row * right])
    floor = jnp.finfo(matrix.dtype).eps
    return by_row * eliminate(table, len(matrix), floor).reshape(right.shape)


def eliminate(
    table: Float[Array, "rows columns *batch"], pivots: int, floor: ArrayLike, unroll: bool = False
) -> Float[Array, "rows rest *batch"]:
    """Gauss and Jordan's elimination of the first `pivots` columns, without exchanging rows.

    [A b] leaves A⁻¹b, and any further rows leave their Schur complement. A pivot smaller than
    `floor` is raised to it. `unroll` is for a system that is solved once a sample. A GPU
    unrolls every small one, so that it need not write the whole table for each pivot.
    """
    rows = np.arange(len(table)).reshape((-1,) + (1,) * (table.ndim - 1))

    def clear(k: Array | int, column: Array, rest: Array) -> Array:
        row = rest[k] / jnp.where(jnp.abs(column[k]) < floor, floor, column[k])
        return jnp.where(rows == k, row, rest - column[:, None] * row)

    if not unroll and (on_cpu() or pivots > _SMALL):
        return lax.fori_loop(0, pivots, lambda k, m: clear(k, m[:, k], m), table)[:, pivots:]
    for k in range(pivots):
        table = clear(k, table[:, 0], table[:, 1:])
    return table


def solve_normal(
    gram: Float[Array, "p p"], right: Float[Array, "p ..."], ridge: ArrayLike = 0.0
) -> Float[Array, "p ..."]:
    return solve_scaled(gram, right, column_scale(gram), ridge)


def semidefinite_factor(matrix: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """Cholesky's L, with a zero column for each variable that the earlier ones determine."""
    floor = 16 * jnp.finfo(matrix.dtype).eps * jnp.diagonal(matrix)

    def peel(rest: Array, k: Array) -> tuple[Array, Array]:
        spent = rest[k, k] <= floor[k]
        column = ~spent * rest[k] * lax.rsqrt(jnp.where(spent, 1, rest[k, k]))
        return rest - jnp.outer(column, column), column

    return jnp.tril(lax.scan(peel, matrix, jnp.arange(len(matrix)))[1].T)


def invert_gram(
    gram: Float[Array, "p p"], ridge: ArrayLike = 0.0
) -> tuple[Float[Array, "p p"], Array]:
    """The inverse, and for each column whether it is independent of the others.

    A column is dependent if they explain all of it but rounding, or if it is empty.
    """
    inverse = solve_scaled(
        gram, jnp.eye(len(gram), dtype=gram.dtype), column_scale(gram), ridge, pivot=False
    )
    inflation = jnp.diagonal(inverse) * jnp.diagonal(gram)
    independent = (inflation > 0.5) & (inflation < jnp.finfo(gram.dtype).eps ** -0.75)
    return (inverse + inverse.T) / 2, independent
