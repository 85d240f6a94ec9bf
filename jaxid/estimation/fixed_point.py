"""Derivatives of a converged estimate, from the condition that it satisfies.

A search runs on `frozen` arguments, and `implicit` gives its result a derivative. That costs the
same however many steps the search took.
"""

import functools
from collections.abc import Callable
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxid._checks import DataError, is_traced
from jaxid._runtime.compilation import Function
from jaxid._runtime.outline import present_outline
from jaxid.numerics.least_squares import column_scale, solve_scaled
from jaxid.numerics.trees import choose


def frozen(tree: PyTree) -> PyTree:
    """`tree` with no derivative: the input to an iteration that `implicit` differentiates."""
    return jax.tree.map(lambda x: lax.stop_gradient(x) if eqx.is_array(x) else x, tree)


def implicit(
    evaluate: Callable[[PyTree, Array], tuple[Array, PyTree]],
    args: PyTree,
    root: Float[Array, "p"],
    value: PyTree,
    directions: Float[Array, "p q"],
) -> tuple[Float[Array, "p"], PyTree]:
    """Return `root` and `value` as they are, but differentiable in `args`.

    `evaluate(args, root)` gives a condition g, such as Zᵀe, and `value`. The root moves only
    along `directions`, along which g = 0. Then dθ = -(∂g/∂θ)⁻¹ ∂g/∂args, whatever found θ.
    """
    return _attach(args, frozen((root, value, directions)), evaluate=evaluate)


def without_derivative(tree: PyTree, reason: str) -> PyTree:
    """`tree`, on its way into a computation whose derivative would be wrong."""

    @eqx.filter_custom_jvp
    def same(tree: PyTree) -> PyTree:
        return tree

    @same.def_jvp
    def refuse(primals: tuple, tangents: tuple) -> tuple:
        raise DataError(reason)

    arrays, rest = eqx.partition(tree, eqx.is_inexact_array)
    return eqx.combine(same(arrays), rest) if is_traced(arrays) else tree


def unless_failed(function: Function, usable: Callable[[Any], Bool[Array, ""]]) -> Function:
    """`function`, whose derivative is zero wherever its result is not `usable`.

    Otherwise one failure's NaN would reach every argument that it shares with the successes, even
    if nothing uses its result.
    """

    def batched_as_its_status(result: Any) -> Any:
        """Under `vmap` the gate gives each derivative an axis of runs, even that of a constant.
        Within `jit`, JAX needs the value to have that axis too."""
        numbers, rest = eqx.partition(result, eqx.is_inexact_array)
        return eqx.combine(choose(usable(result), numbers, numbers), rest)

    @eqx.filter_custom_jvp
    def guarded(args: tuple) -> Any:
        return batched_as_its_status(function(*args))

    @guarded.def_jvp
    def guarded_jvp(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
        moves = jax.tree.map(lambda x: x is not None, tangents[0], is_leaf=lambda x: x is None)
        moving, still = eqx.partition(primals[0], moves, is_leaf=lambda x: x is None)

        def numbers(moving: tuple) -> tuple[Any, Any]:
            return eqx.partition(function(*eqx.combine(moving, still)), eqx.is_inexact_array)

        found, linear, rest = _linearised(numbers, moving)
        result = batched_as_its_status(eqx.combine(found, rest))
        gate = functools.partial(jax.tree.map, lambda x: jnp.where(usable(result), x, 0))
        return result, gate(linear(gate(tangents[0])))

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        may_be_differentiated = is_traced(args) and present_outline() is None
        return guarded(args) if may_be_differentiated else function(*args)

    return cast(Function, call)


def _linearised(function: Callable, args: PyTree) -> tuple[Any, Callable, Any]:
    """`jax.linearize`, with a second result that need not be arrays."""
    static = []

    def arrays(args: PyTree) -> tuple[Any, Any]:
        found, rest = function(args)
        static.append(eqx.filter(rest, eqx.is_array, inverse=True))
        return found, eqx.filter(rest, eqx.is_array)

    found, linear, rest = jax.linearize(arrays, args, has_aux=True)
    return found, linear, eqx.combine(rest, static[0])


@eqx.filter_custom_jvp
def _attach(args: PyTree, found: tuple, *, evaluate: Callable) -> tuple[Array, PyTree]:
    return found[:2]


@_attach.def_jvp
def _attach_jvp(primals: tuple, tangents: tuple, *, evaluate: Callable) -> tuple[Any, Any]:
    args, (root, value, directions) = primals
    root, value = implicit(evaluate, args, root, value, directions)  # for higher derivatives
    slope = -directions.T @ jax.jacfwd(lambda theta: evaluate(args, theta)[0])(root) @ directions
    push = eqx.filter_jvp(lambda args: evaluate(args, root)[0], (args,), tangents[:1])[1]
    push = jnp.zeros_like(root) if push is None else push
    moved = directions @ solve_scaled(slope, directions.T @ push, column_scale(jnp.abs(slope)))
    changed = eqx.filter_jvp(lambda *at: evaluate(*at)[1], (args, root), (tangents[0], moved))[1]
    return (root, value), (moved, changed)
