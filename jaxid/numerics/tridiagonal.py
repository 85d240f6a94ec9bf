"""Symmetric block-tridiagonal systems, in time linear in the number of blocks.

`upper[i]` joins block i to block i + 1, and the last is zero.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxid.numerics.exponential import small_matmul


def solve_block_tridiagonal(
    diagonal: Float[Array, "K n n"], upper: Float[Array, "K n n"], right: Float[Array, "K n k"]
) -> Float[Array, "K n k"]:
    n = diagonal.shape[1]

    def down(left: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        own, onward, right = row
        solved = jnp.linalg.solve(own - left[:, :n], jnp.hstack([onward, right - left[:, n:]]))
        return small_matmul(onward.T, solved), solved

    def up(later: Array, solved: Array) -> tuple[Array, Array]:
        return (solved[:, n:] - small_matmul(solved[:, :n], later),) * 2

    nothing = jnp.zeros((n, n + right.shape[2]), right.dtype)
    rows = lax.scan(down, nothing, (diagonal, upper, right))[1]
    return lax.scan(up, nothing[:, n:], rows, reverse=True)[1]


def log_determinant(diagonal: Float[Array, "K n n"], upper: Float[Array, "K n n"]) -> Array:
    """The matrix must be positive definite."""

    def down(left: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        own, onward = row
        table = jnp.block([[own - left, onward], [onward.T, 0 * own]])
        pivots = []
        for _ in own:
            pivots.append(table[0, 0])
            table = table[1:, 1:] - table[1:, :1] * (table[:1, 1:] / table[0, 0])
        return -table, jnp.stack(pivots)

    return jnp.log(lax.scan(down, 0 * diagonal[0], (diagonal, upper))[1]).sum()
