"""Symmetric block-tridiagonal systems, in time linear in the number of blocks."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float


def solve_block_tridiagonal(
    diagonal: Float[Array, "K n n"], upper: Float[Array, "K n n"], right: Float[Array, "K n k"]
) -> Float[Array, "K n k"]:
    """`upper[i]` joins block i to block i + 1. The last is zero."""
    n = diagonal.shape[1]

    def down(left: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        own, onward, right = row
        solved = jnp.linalg.solve(own - left[:, :n], jnp.hstack([onward, right - left[:, n:]]))
        return onward.T @ solved, solved

    def up(later: Array, solved: Array) -> tuple[Array, Array]:
        return (solved[:, n:] - solved[:, :n] @ later,) * 2

    nothing = jnp.zeros((n, n + right.shape[2]), right.dtype)
    rows = lax.scan(down, nothing, (diagonal, upper, right))[1]
    return lax.scan(up, nothing[:, n:], rows, reverse=True)[1]
