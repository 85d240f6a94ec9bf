"""Smooth stand-ins for switches. Each rounds its corners over about `width`, in the units of x.

A model with the sharp ones is solved from event to event. These are faster, and let the data
estimate the width, but a narrow one makes the model stiff.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

__all__ = ["clip", "dead_zone", "sign"]


def sign(x: ArrayLike, width: ArrayLike) -> Array:
    """tanh(x / width)."""
    return jnp.tanh(jnp.asarray(x) / width)


def clip(x: ArrayLike, low: ArrayLike | None, high: ArrayLike | None, width: ArrayLike) -> Array:
    """x between `low` and `high`, either of which may be None. At a corner it is 0.7 widths off."""
    x = jnp.asarray(x)
    x = x if low is None else low + width * jax.nn.softplus((x - low) / width)
    return jnp.asarray(x if high is None else high - width * jax.nn.softplus((high - x) / width))


def dead_zone(x: ArrayLike, low: ArrayLike, high: ArrayLike, width: ArrayLike) -> Array:
    """Zero between `low` and `high`, and the excess beyond them."""
    return jnp.asarray(x) - clip(x, low, high, width)
