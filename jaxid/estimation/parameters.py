"""Which of any model's numbers are estimated, and along which directions they can be."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid.models.parameters import names_of, values_of
from jaxid.models.state_space import StateSpace
from jaxid.models.transfer import TransferFunction, TransferMatrix
from jaxid.numerics.least_squares import invert_gram


def plant_names(model: Any, delays: bool = False) -> list[str]:
    """A model's numbers, less its initial state, its absent channels and perhaps its delays."""
    names = [name for name in names_of(model) if name and not matches(name, "x0")]
    if not isinstance(model, TransferFunction | TransferMatrix):
        return names
    absent = tuple(f"[{i},{j}]" for i, j in np.ndindex(model.shape) if is_absent(model[i, j]))
    return [n for n in names if not n.endswith(absent) and (delays or not matches(n, "delay"))]


def is_absent(channel: TransferFunction) -> bool:
    return len(channel.den) == 1 and not checks.is_traced(channel.num) and not np.any(channel.num)


def matches(name: str, pattern: str) -> bool:
    """ "A" stands for every entry of A, and "a0" for the a0 of every channel."""
    pattern = pattern.replace(" ", "")
    return name == pattern or name.startswith((pattern + "[", pattern + "."))


def named(argument: str, patterns: Any, names: Sequence[str]) -> list[str]:
    """The names that any of `patterns` stands for."""
    patterns = [patterns] if isinstance(patterns, str) else list(patterns)
    for pattern in patterns:
        if not isinstance(pattern, str) or not any(matches(name, pattern) for name in names):
            raise DataError(f"{argument} names {pattern!r}, but the parameters are {list(names)}.")
    return [name for name in names if any(matches(name, pattern) for pattern in patterns)]


def is_black_box(model: Any, names: Sequence[str]) -> bool:
    """Whether all of A, B and C are free, so that any change of state basis fits as well."""
    if not isinstance(model, StateSpace):
        return False
    return {name for name in plant_names(model) if name[0] != "D"} <= set(names)


def across_bases(
    model: StateSpace, names: Sequence[str], scale: Float[Array, "p"], states: Array | None = None
) -> Float[Array, "p q"]:
    """Scaled directions that are orthogonal to every change of state basis.

    `states`, a row for each experiment, are the last of `names`.
    """
    n = len(model.A)

    def motion(x: Array) -> Array:
        a, b, c = x @ model.A - model.A @ x, x @ model.B, -model.C @ x
        moved = jnp.nan_to_num(values_of(StateSpace(a, b, c, 0 * model.D), names))
        return moved if states is None else moved.at[-states.size :].set((states @ x.T).ravel())

    idle = jax.vmap(motion)(jnp.eye(n * n, dtype=scale.dtype).reshape(-1, n, n)) / scale
    return scale[:, None] * jnp.linalg.qr(idle.T, mode="complete")[0][:, n * n :]


def invert_along(
    gram: Float[Array, "p p"], directions: Float[Array, "p q"], ridge: Any = 0.0
) -> tuple:
    """The inverse of `gram` on the span of `directions`, and which of them it determines."""
    inverse, independent = invert_gram(directions.T @ gram @ directions, ridge)
    return directions @ inverse @ directions.T, independent
