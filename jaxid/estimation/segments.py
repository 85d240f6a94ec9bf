"""Gauss and Newton's equations for a record in segments, each of which has a first state, its node.

The cost is that of the data, plus the weighted squares of the gaps between each segment's end and
the next node. A node touches only its neighbours, so the nodes' equations are block tridiagonal,
and eliminating them takes a time that is linear in their number.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxid.numerics.exponential import small_matmul
from jaxid.numerics.least_squares import root
from jaxid.numerics.tridiagonal import solve_block_tridiagonal


class Reduced(NamedTuple):
    """The cost in θ alone. With a step δ in θ, the nodes move by `free - follow @ δ`."""

    gradient: Float[Array, "p"]
    gram: Float[Array, "p p"]
    free: Float[Array, "S n"]
    follow: Float[Array, "S n p"]
    decrement: Float[Array, ""]  # that the nodes alone can gain


class Equations(NamedTuple):
    """The rows of θ and of the nodes have a column for each entry of θ, and then the gradient."""

    of_theta: Float[Array, "p p+1"]
    of_nodes: Float[Array, "S n p+1"]
    diagonal: Float[Array, "S n n"]  # between a node and itself
    upper: Float[Array, "S n n"]  # between a node and the next

    @staticmethod
    def of_data(
        slopes: Float[Array, "S rows p+n"], errors: Float[Array, "S rows"], n: int
    ) -> "Equations":
        """A segment's `slopes` are by θ and then by its own node, and weighted as its errors."""
        by_theta, by_node = slopes[..., :-n], slopes[..., -n:]
        columns = jnp.concatenate([by_theta, errors[..., None]], 2)
        diagonal = small_matmul(by_node.mT, by_node)
        of_theta = jnp.einsum("srp,srq->pq", by_theta, columns)
        return Equations(of_theta, small_matmul(by_node.mT, columns), diagonal, 0 * diagonal)

    def with_gaps(
        self, gaps: Float[Array, "S n"], by_end: Float[Array, "S n p+n"], weights: Array
    ) -> "Equations":
        """`by_end` are the slopes of each segment's end. The last of a record has no weight."""
        n, by_end = gaps.shape[1], jnp.where(weights[..., None] > 0, by_end, 0)
        roots = root(weights)
        own = Equations.of_data(roots[..., None] * by_end, roots * gaps, n)
        # A gap also grows with the next node.
        columns = weights[..., None] * jnp.concatenate([by_end[..., :-n], gaps[..., None]], 2)
        on_diagonal = jnp.roll(weights, 1, 0)[..., None] * jnp.eye(n, dtype=gaps.dtype)
        return Equations(
            self.of_theta + own.of_theta,
            self.of_nodes + own.of_nodes - jnp.roll(columns, 1, 0),
            self.diagonal + own.diagonal + on_diagonal,
            -(weights[..., None] * by_end[..., -n:]).mT,
        )

    def reduced(self, damping: Float[ArrayLike, "n"]) -> Reduced:
        """Returns the Schur complement, with `damping` added to the diagonal of every node."""
        diagonal, p = regular(self.diagonal) + jnp.diag(damping), len(self.of_theta)
        solved = solve_block_tridiagonal(diagonal, self.upper, self.of_nodes)
        by_nodes = jnp.einsum("snp,snq->pq", self.of_nodes, solved)
        left = self.of_theta - by_nodes[:p]
        return Reduced(left[:, p], left[:, :p], solved[..., p], solved[..., :p], by_nodes[p, p])


def regular(diagonal: Float[Array, "S n n"]) -> Float[Array, "S n n"]:
    """A node that is not used stays where it is."""
    unused = jnp.diagonal(diagonal, axis1=1, axis2=2) == 0
    return diagonal + unused[..., None] * np.eye(diagonal.shape[1], dtype=diagonal.dtype)
