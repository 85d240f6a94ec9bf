"""Step 2: sparse coefficients from a quadratic cost |A θ - b|², given as [A b].

A and B share an arbitrary factor. The paper fixes b₀ = 1, which fails where b₀ carries little of
B u. Here B u has unit size instead: the same thing when there are no zeros.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag, solve_triangular
from jaxtyping import Array, Bool, Float, Int

from jaxid.numerics.sparse import greedy_sparse, solve_on

_NEGLIGIBLE = 0.01  # of the largest coefficient, in the paper's start
_START_STEPS = 8
_RIGID = 1e4  # the weight that keeps a held numerator in place
_SLOW_ZERO = 0.15  # output bandwidths


class Limits(NamedTuple):
    """Which θ a search may reach."""

    sparsity: Int[Array, ""]  # of the denominator
    allowed: Bool[Array, "n+1"]
    metric: Float[Array, "m+1 m+1"]  # |metric @ b| is the size of B u
    held: Bool[Array, ""]  # whether B must stay

    def normalised(self, theta: Float[Array, "p"]) -> Float[Array, "p"]:
        return theta / jnp.linalg.norm(self.metric @ theta[len(self.allowed) :])

    def directions(self, theta: Float[Array, "p"]) -> Float[Array, "p p-1"]:
        """Each aₖ, then the moves of B that keep the size of B u."""
        n = len(self.allowed)
        along = self.metric @ theta[n:]
        normal = along.at[0].add(jnp.copysign(jnp.linalg.norm(along), along[0]))  # Householder's
        across = jnp.eye(len(along), dtype=along.dtype) - 2 * jnp.outer(normal, normal) / (
            normal @ normal
        )
        moves = solve_triangular(self.metric, across)[:, 1:]
        return block_diag(jnp.eye(n, dtype=theta.dtype), moves)

    def free(self, theta: Float[Array, "p"]) -> Float[Array, "p p-1"]:
        """The `directions` that keep the zeros of A."""
        return self.directions(theta) * (theta[:-1] != 0).at[len(self.allowed) :].set(True)


def input_metric(columns: Float[Array, "rows m+1"], samples: Array) -> Float[Array, "m+1 m+1"]:
    """`Limits.metric` from the equation's columns for B. A ridge serves inputs that have no
    derivative."""
    ridge = jnp.finfo(columns.dtype).eps ** 0.5 * jnp.eye(columns.shape[1], dtype=columns.dtype)
    triangle = jnp.linalg.qr(jnp.concatenate([columns / samples**0.5, ridge]), mode="r")
    return triangle * jnp.sign(jnp.diagonal(triangle))[:, None]


def minimise(
    system: Float[Array, "rows p+1"],
    theta: Float[Array, "p"],
    limits: Limits,
    denominator: Callable[[Array], Array],
) -> Float[Array, "p"]:
    """`denominator` finds A from the cost that is left once B has been made the best for each A."""
    n, m = len(limits.allowed), len(limits.metric) - 1
    moves, by_num = limits.directions(theta)[n:, n:], system[:, n:-1]
    stacked = jnp.column_stack([by_num @ moves, system[:, :n], system[:, -1] - by_num @ theta[n:]])
    anchor = (
        limits.held * _RIGID * jnp.linalg.norm(stacked) * jnp.eye(m, n + m + 1, dtype=theta.dtype)
    )
    r = jnp.linalg.qr(jnp.concatenate([anchor, stacked]), mode="r")
    a = denominator(r[m:, m:])
    if m == 0:
        return jnp.concatenate([a, theta[n:]])
    rest = jnp.column_stack([r[:m, :m], r[:m, -1] - r[:m, m:-1] @ a])
    b = theta[n:] + moves @ solve_on(rest, jnp.ones(m, bool))
    return limits.normalised(jnp.concatenate([a, b]))


def greedy_step(
    system: Float[Array, "rows p+1"], theta: Float[Array, "p"], limits: Limits
) -> Float[Array, "p"]:
    start = theta[: len(limits.allowed)]
    return minimise(system, theta, limits, lambda cost: greedy_sparse(cost, start, *limits[:2]))


def paper_start(system: Float[Array, "rows p+1"], limits: Limits) -> Float[Array, "p"]:
    """Least squares, less the small entries and those whose sign would make it unstable.

    A numerator that is held has slow zeros, which noise would draw least squares away from.
    """
    n, size = len(limits.allowed), len(limits.metric)

    def least_squares(_: int, theta: Array) -> Array:
        return minimise(system, theta, limits, lambda cost: solve_on(cost, limits.allowed))

    slow = np.polynomial.polynomial.polypow([_SLOW_ZERO, 1], size - 1)
    num = jnp.where(limits.held, slow, np.eye(size)[0]).astype(system.dtype)
    theta = limits.normalised(jnp.pad(num, (n, 0)))
    theta = lax.fori_loop(0, _START_STEPS if size > 1 else 1, least_squares, theta)
    return theta.at[:n].set(pruned(theta[:n]))


def pruned(a: Float[Array, "n+1"]) -> Float[Array, "n+1"]:
    """Without the small coefficients, and those of the wrong sign for a stable plant."""
    return jnp.where(a * jnp.sign(a.sum()) > _NEGLIGIBLE * jnp.abs(a).max(), a, 0)
