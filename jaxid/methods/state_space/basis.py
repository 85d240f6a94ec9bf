"""The observability canonical form, in which both methods return their models.

Output i owns nᵢ states: itself and its derivatives, less the input's direct share. In this basis
the free entries of A, B and C are determined by the transfer matrix, so they can have errors.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxid.methods.state_space.problem import Plant
from jaxid.numerics.exponential import powers


def owners_and_powers(indices: Any, states: int) -> tuple[Any, Any]:
    """Each state's output and derivative. A state past the order gets the owner ny.

    Here and below, NumPy indices give NumPy results, so that a known structure stays static.
    """
    passed = np.arange(states)[:, None] >= indices.cumsum()
    return passed.sum(1), np.arange(states) - (passed * indices).sum(1)


def free_entries(indices: Any, states: int, exact: bool) -> tuple[Any, Any]:
    """Masks of A and C. Each output has one free row, which gives its nᵢ-th derivative.

    If the indices are `exact`, the plant's own, that row holds only the states before it in the
    sequence y₁, y₂, ..., y₁', y₂', ...
    """
    owner, power = owners_and_powers(indices, states)
    outputs, index = np.arange(len(indices))[:, None], indices[:, None]
    row = (power < index) | ((power == index) & (owner < outputs)) | (not exact)
    last = (owner == outputs) & (power == index - 1)
    return (last[:, :, None] & row[:, None]).any(0), row & (index == 0)


def independent_indices(plant: Plant, rate: Float[Array, ""]) -> Int[Array, "ny"]:
    """Indices that suit a plant: as even as can be without making the basis nearly dependent."""
    ny, n = plant.c.shape
    rows = plant.c @ powers(plant.a / rate, n + 1)
    strength = jnp.linalg.norm(plant.c, axis=1)

    def take_row(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        indices, rest = state
        offered = rows[indices, np.arange(ny)]
        new = offered @ rest
        novelty = jnp.nan_to_num(
            strength * jnp.linalg.norm(new, axis=1) / jnp.linalg.norm(offered, axis=1)
        )
        i = jnp.argmin(jnp.where(novelty >= 0.1 * novelty.max(), indices, n + 1))
        return (indices.at[i].add(1), rest - jnp.outer(new[i], new[i]) / (new[i] @ new[i])), None

    start = jnp.zeros(ny, int), jnp.eye(n, dtype=rows.dtype)
    return lax.scan(take_row, start, length=n)[0][0]


def canonical(plant: Plant, indices: Any, rate: Float[Array, ""], exact: bool) -> Plant:
    """The same plant with the states yᵢ⁽ᵏ⁾ / rateᵏ."""
    ny, n = plant.c.shape
    owner, power = owners_and_powers(indices, n)
    t = (plant.c @ powers(plant.a / rate, n))[power, owner]
    moved = jnp.linalg.solve(t.T, jnp.concatenate([t @ plant.a, plant.c]).T).T
    free_a, free_c = free_entries(indices, n, exact)
    shift = np.eye(n, k=1, dtype=bool) & (owner[:, None] == owner)
    first = (owner == np.arange(ny)[:, None]) & (power == 0)
    return plant._replace(
        a=jnp.where(free_a, moved[:n], rate * shift),
        b=t @ plant.b,
        c=jnp.where(free_c, moved[n:], first),
        x0=plant.x0 @ t.T,
    )
