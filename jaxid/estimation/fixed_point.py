"""Derivatives of a converged estimate, from the condition that it satisfies."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxid.numerics.least_squares import column_scale, solve_scaled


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
