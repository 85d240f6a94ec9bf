"""Sparse minimisers of |A θ - b|², given as the triangle [A b]."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

_MOVES = 8  # for each coordinate; both searches end long before


def solve_on(system: Float[Array, "rows p+1"], support: Bool[Array, "p"]) -> Float[Array, "p"]:
    """Least squares with the entries outside `support` at zero."""
    a, lengths = _unit_columns(system)
    r = _triangle(a, system[:, -1], support)
    return (
        support * lax.linalg.triangular_solve(r[:, :-1], r[:, -1:], left_side=True)[:, 0] / lengths
    )


def greedy_sparse(
    system: Float[Array, "rows p+1"],
    start: Float[Array, "p"],
    sparsity: ArrayLike,
    allowed: Bool[Array, "p"],
) -> Float[Array, "p"]:
    """Beck and Eldar's Greedy Sparse algorithm: a coordinate-wise minimum with at most `sparsity`
    entries, all `allowed`.

    Each move adds the best coordinate, or swaps one for another once the support is full. The
    moves within a support would only creep to its optimum, so one solve replaces them.
    """
    (a, lengths), b, p = _unit_columns(system), system[:, -1], len(start)

    def move(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        _, support, _, count = state
        theta = solve_on(system, support)
        residual = b - system[:, :-1] @ theta
        # Row i drops coordinate i, and the last row drops none. Column j then moves by its best t.
        without = residual + jnp.pad((system[:, :-1] * theta).T, ((0, 1), (0, 0)))
        costs = (without**2).sum(1, keepdims=True) - (without @ a) ** 2
        room = support.sum() < sparsity
        legal = jnp.append(support & ~room, room)[:, None] & allowed & ~support
        costs = jnp.where(legal, costs, jnp.inf)
        i, j = jnp.unravel_index(jnp.argmin(costs), costs.shape)
        better = room & legal.any() | (costs.min() < 0.999 * residual @ residual)
        return theta, support & (jnp.arange(p) != i) | (jnp.arange(p) == j), better, count + 1

    rank = jnp.argsort(jnp.argsort(-jnp.abs(start * allowed) * lengths))
    state = start, allowed & (start != 0) & (rank < sparsity), jnp.array(True), jnp.array(0)
    return lax.while_loop(lambda state: state[2] & (state[3] < _MOVES * p), move, state)[0]


def basis_pursuit(system: Float[Array, "rows p+1"], slack: Float[Array, ""]) -> Float[Array, "p"]:
    """The least |θ|₁ with |A θ - b| at most `slack` above its minimum.

    The lasso's solution is piecewise linear in its multiplier μ. This follows it from θ = 0, one
    corner at a time, until the residual has fallen to the bound.
    """
    (unit, lengths), a, b = _unit_columns(system), system[:, :-1], system[:, -1]
    p = len(lengths)
    bound = jnp.linalg.norm(b - a @ solve_on(system, jnp.ones(p, bool))) + slack

    def follow(state: tuple) -> tuple:
        theta, signs, mu, changed, _, count = state
        active, residual = signs != 0, b - a @ theta
        r = _triangle(unit, b, active)[:, :-1]
        half = lax.linalg.triangular_solve(r, (signs / lengths)[None])
        direction = lax.linalg.triangular_solve(r, half.T, left_side=True)[:, 0] * active / lengths
        shift = a @ direction
        correlation, decline = residual @ a, shift @ a
        sides = jnp.array([[1], [-1]], a.dtype)
        entering = (mu - sides * correlation) / (1 - sides * decline)
        entering = jnp.where(
            ~active & (sides * decline < 1) & (sides != changed), entering, jnp.inf
        )
        leaving = jnp.where(active & (signs * direction < 0), -theta / direction, jnp.inf)
        corners = jnp.maximum(jnp.concatenate([entering, leaving[None]]), 0)
        nearest = residual @ shift / (shift @ shift)
        spare = bound**2 - ((residual - nearest * shift) ** 2).sum()
        arrival = jnp.where(spare > 0, nearest - jnp.sqrt(spare / (shift @ shift)), mu)
        going = corners.min() < arrival
        step = jnp.clip(arrival, 0, corners.min())
        kind, j = jnp.unravel_index(jnp.argmin(corners), corners.shape)
        here = going & (jnp.arange(p) == j)
        after = jnp.where(here, jnp.append(sides, 0)[kind], signs)
        theta = jnp.where(after != 0, theta + step * direction, 0)
        return theta, after, mu - step, here * signs, going, count + 1

    correlation, zero = b @ a, jnp.zeros(p, a.dtype)
    signs = jnp.sign(correlation) * (jnp.arange(p) == jnp.argmax(jnp.abs(correlation)))
    state: tuple = zero, signs, jnp.abs(correlation).max(), zero, jnp.array(True), jnp.array(0)
    return lax.while_loop(lambda state: state[4] & (state[5] < _MOVES * p), follow, state)[0]


def _unit_columns(system: Array) -> tuple[Array, Array]:
    lengths = jnp.linalg.norm(system[:, :-1], axis=0)
    lengths = jnp.where(lengths > 0, lengths, 1)
    return system[:, :-1] / lengths, lengths


def _triangle(a: Array, b: Array, support: Array) -> Array:
    """[R Qᵀb] for the columns in `support`. A ridge of rounding size keeps R regular."""
    ridge = jnp.diag(jnp.where(support, jnp.finfo(a.dtype).eps, 1).astype(a.dtype))
    stacked = jnp.concatenate(
        [jnp.column_stack([a * support, b]), jnp.pad(ridge, ((0, 0), (0, 1)))]
    )
    return jnp.linalg.qr(stacked, mode="r")[:-1]
