"""Small operations on pytrees."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool


def replace(module: Any, **changes: Any) -> Any:
    """A copy of an Equinox module with some fields changed, without running its checks again."""
    copy = object.__new__(type(module))
    for field in dataclasses.fields(module):
        object.__setattr__(copy, field.name, changes.pop(field.name, getattr(module, field.name)))
    assert not changes, changes
    return copy


def choose(condition: Bool[Array, ""], yes: Any, no: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def batched(function: Callable, *arguments: Any) -> Any:
    """`vmap`, which an axis of length one skips: XLA compiles plain loops far better."""
    if len(jax.tree.leaves(arguments)[0]) > 1:
        return jax.vmap(function)(*arguments)
    return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], arguments)))
