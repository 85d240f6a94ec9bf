"""Small operations on pytrees."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jaxid._internals import Tracer
from jaxid.numerics.device import placed_like, to_device

Tree = TypeVar("Tree")


def replace(module: Tree, **changes: object) -> Tree:
    """A copy of an Equinox module with some fields changed, without running its checks again."""
    copy = object.__new__(type(module))
    vars(copy).update(fields := vars(module), **changes)
    assert len(vars(copy)) == len(fields), changes
    return copy


def choose(condition: Bool[Array, ""], yes: Tree, no: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def row(tree: Tree, i: Array | int) -> Tree:
    """Entry i along the first axis of every leaf."""
    return jax.tree.map(lambda x: x[i] if isinstance(i, int) else jnp.asarray(x)[i], tree)


def is_traced(tree: Any) -> bool:
    """Whether some of its values are unknown, as under `jit`, `vmap` and `grad`."""
    return any(issubclass(kind, Tracer) for kind in set(map(type, jax.tree.leaves(tree))))


def array_module(*trees: Any) -> Any:
    """NumPy where all values are known, since every JAX operation would then compile."""
    return jnp if is_traced(trees) else np


def take(array: Array, index: Any) -> Array:
    """`array[index]`. A known array is indexed on the host, which compiles nothing."""
    if isinstance(array, Tracer):
        return array[index]
    return placed_like(to_device(np.asarray(array)[index]), array)


def put(array: Any, index: Any, value: Any) -> Any:
    """A copy with `value` at `index`, made on the host if both are there."""
    if not isinstance(array, np.ndarray) or isinstance(value, jax.Array):
        return jnp.asarray(array).at[index].set(value)
    array = array.copy()
    array[index] = value
    return array


def on_host(tree: Tree) -> Tree:
    """With NumPy's arrays for the known ones, whose arithmetic then compiles nothing."""
    return jax.tree.map(lambda x: np.asarray(x) if _is_known(x) else x, tree)


def _is_known(leaf: object) -> bool:
    if not isinstance(leaf, jax.Array) or isinstance(leaf, Tracer):
        return False
    return not jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def batched(function: Callable[..., Tree], *arguments: object) -> Tree:
    """`vmap`, which an axis of length one skips: XLA compiles plain loops far better."""
    if len(jax.tree.leaves(arguments)[0]) > 1:
        return jax.vmap(function)(*arguments)
    return in_turn(function, *arguments)


def in_turn(function: Callable[..., Tree], *arguments: object) -> Tree:
    """The same as a loop, in which each entry takes its own branches and number of steps."""
    if len(jax.tree.leaves(arguments)[0]) > 1:
        return lax.map(lambda rows: function(*rows), arguments)
    return jax.tree.map(lambda x: x[None], function(*row(arguments, 0)))
