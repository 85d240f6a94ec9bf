"""A model's numbers by name: what `Fit.params` holds and what `fixed` and `bounds` refer to."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxid._runtime.compilation import compiled
from jaxid.models.base import is_float
from jaxid.models.transfer import TransferFunction, TransferMatrix


def channel_names(poles: int, zeros: int, channel: tuple[int, int] | None) -> list[str]:
    """Names for `num`, `den[1:]` and the delay: b1 multiplies s in the numerator."""
    tag = "" if channel is None else f"[{channel[0]},{channel[1]}]"
    num = [f"b{k}{tag}" for k in range(zeros, -1, -1)]
    return num + [f"a{k}{tag}" for k in range(poles - 1, -1, -1)] + [f"delay{tag}"]


def names_of(model: Any) -> list[str | None]:
    """A name for each number in the model's leaves, in order. None marks a monic leading 1."""
    names: list[str | None] = []
    if isinstance(model, TransferFunction | TransferMatrix):
        for i, j in np.ndindex(model.shape):
            zeros, poles = model[i, j].num.shape[-1] - 1, model[i, j].den.shape[-1] - 1
            listed = channel_names(poles, zeros, None if model.shape == (1, 1) else (i, j))
            names += [*listed[: zeros + 1], None, *listed[zeros + 1 :]]
        return names
    for path, leaf in jax.tree.leaves_with_path(_numbers(model)):
        stem = jax.tree_util.keystr(path).lstrip(".")
        for index in np.ndindex(np.shape(leaf)):
            names.append(stem + (str(list(index)).replace(" ", "") if index else ""))
    return names


@compiled
def values_of(model: Any, names: Sequence[str]) -> Float[Array, "p"]:
    """The named numbers of a model; NaN for a name that it does not have."""
    position = {name: k for k, name in enumerate(names_of(model))}
    flat = jnp.append(_flat(monic(model)), jnp.nan)
    return flat[np.array([position.get(name, -1) for name in names], int)]


def with_values(model: Any, names: Sequence[str], values: Float[Array, "p"]) -> Any:
    """The model with the named numbers replaced. Names that it does not have are passed over."""
    position = {name: k for k, name in enumerate(names_of(model))}
    known = np.array([k for k, name in enumerate(names) if name in position], int)
    targets = np.array([position[names[k]] for k in known], int)
    flat = _flat(monic(model)).astype(values.dtype).at[targets].set(values[known])
    leaves, tree = jax.tree.flatten(_numbers(model))
    parts = jnp.split(flat, np.cumsum([np.size(leaf) for leaf in leaves])[:-1])
    shaped = [part.reshape(np.shape(leaf)) for part, leaf in zip(parts, leaves, strict=True)]
    return eqx.combine(jax.tree.unflatten(tree, shaped), model)


def monic(model: Any) -> Any:
    def normalise(g: Any) -> Any:
        if not isinstance(g, TransferFunction):
            return g
        leading = g.den[jnp.argmax(g.den != 0)]
        return eqx.tree_at(lambda g: (g.num, g.den), g, (g.num / leading, g.den / leading))

    return jax.tree.map(normalise, model, is_leaf=lambda g: isinstance(g, TransferFunction))


def _numbers(model: Any) -> Any:
    return eqx.filter(model, is_float)


def _flat(model: Any) -> Array:
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(_numbers(model))])
