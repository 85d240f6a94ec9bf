"""Decorators that give a batch of models the methods of one.

A batch is a model whose arrays have a leading axis of runs. Where several arguments are batches,
they are taken in pairs, and any other argument serves every run.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, cast

import equinox as eqx
import jax
import numpy as np

from jaxid._checks import DataError, is_traced
from jaxid.models.parameters import is_float
from jaxid.numerics.device import Function, to_device
from jaxid.numerics.trees import on_host


def vectorised(function: Function) -> Function:
    """For a function whose result has one shape, whatever the model's numbers are."""
    return _over_batches(function, lambda call, batches: eqx.filter_vmap(call)(*batches))


def in_turn(function: Function) -> Function:
    """For a function that looks at the numbers, such as whether a delay is zero. `vmap` would hide
    them, so known models take turns, and their results are stacked."""

    def run(call: Callable, batches: list) -> Any:
        if is_traced(batches):
            return eqx.filter_vmap(call)(*batches)
        results = _each(call, batches)
        if len({form_of(result) for result in results}) > 1:
            raise DataError(
                f"{function.__name__} gives results of different sizes for the models of this "
                "batch, so they cannot be stacked. Take one at a time, as in fits[0].model."
            )
        return jax.tree.map(lambda x: to_device(x) if eqx.is_array(x) else x, stacked(results))

    return _over_batches(function, run)


def listed(function: Function) -> Function:
    """For a function whose result is no tree of arrays. A batch gives a list."""
    return _over_batches(function, _each)


def stacked(trees: Sequence[Any]) -> Any:
    """Returns one tree with a leading axis, in NumPy if all numbers are known."""
    stack = jax.numpy.stack if is_traced(trees) else np.stack
    return jax.tree.map(
        lambda *x: stack(x) if is_float(x[0]) or eqx.is_array(x[0]) else x[0], *trees
    )


def member(batch: Any, k: int) -> Any:
    return jax.tree.map(lambda x: x[k, ...] if eqx.is_array(x) else x, batch)


def form_of(tree: Any) -> tuple:
    """Trees of one form can be stacked."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(np.shape(leaf) for leaf in leaves)


def shares_a_leading_axis(model: Any) -> bool:
    axes = {np.shape(x)[:1] for x in jax.tree.leaves(model) if is_float(x)}
    return len(axes) == 1 and axes != {()}


def _over_batches(function: Function, run: Callable[[Callable, list], Any]) -> Function:
    @functools.wraps(function)
    def for_any(*args: Any, **kwargs: Any) -> Any:
        places = [k for k, x in enumerate(args) if isinstance(x, eqx.Module) and _is_batch(x)]
        if not places:
            return function(*args, **kwargs)
        if len(sizes := {_runs(args[k]) for k in places}) > 1:
            raise DataError(f"Batches of {sorted(sizes)} models cannot be paired. Give as many.")

        def call(*models: Any) -> Any:
            given = dict(zip(places, models, strict=True))
            return for_any(*(given.get(k, x) for k, x in enumerate(args)), **kwargs)

        return run(call, [args[k] for k in places])

    return cast(Function, for_any)


def _is_batch(module: Any) -> bool:
    return hasattr(module, "_is_batch") and module._is_batch()


def _runs(batch: Any) -> int:
    return len(next(x for x in jax.tree.leaves(batch) if eqx.is_array(x)))


def _each(call: Callable, batches: list) -> list:
    known = on_host(batches)
    rows = (member(known, k) for k in range(_runs(batches[0])))
    # The user's own code may need JAX's arrays.
    placed = (jax.tree.map(lambda x: to_device(x) if eqx.is_array(x) else x, row) for row in rows)
    return [call(*models) for models in placed]
