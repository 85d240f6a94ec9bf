"""`while` loops: one that reverse mode can differentiate, and one for a wide `vmap`."""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.tree import unflatten
from jaxtyping import Array, Bool

from jaxid._internals import any_run
from jaxid.numerics.trees import Tree, choose

_WIDE, _FEW = 128, 16  # runs, and one in how many may go on alone


def bounded_loop(
    going: Callable[[Tree], Bool[Array, ""]], step: Callable[[Tree], Tree], start: Tree, most: int
) -> Tree:
    """At most `most` steps. Reverse mode keeps that many states, and recomputes each step."""

    @jax.checkpoint
    def advance(state: Tree) -> Tree:
        return choose(going(state), step(state), state)

    def perhaps(state: Tree, _: None) -> tuple[Tree, None]:
        return lax.cond(any_run(going(state)), advance, lambda same: same, state), None

    return lax.scan(perhaps, start, length=most)[0]


def thinning_loop(
    going: Callable[[Tree], Bool[Array, ""]], step: Callable[[Tree], Tree], start: Tree
) -> Tree:
    """`lax.while_loop`. Under a wide `vmap` every run would step until the slowest has ended, so
    the last few are gathered into a narrow batch."""
    # Under `jit` each is one operation, which is quick to trace again.
    closed = [eqx.filter_closure_convert(jax.jit(function), start) for function in (going, step)]
    arrays, static = eqx.partition(closed, eqx.is_array)
    (constants, closures), (first, states) = map(jax.tree.flatten, (arrays, start))

    def functions(constants: list) -> list[Callable]:
        return [partial(each) for each in eqx.combine(unflatten(closures, constants), static)]

    def whole(constants: list, state: list) -> list:
        going, step = functions(constants)
        return jax.tree.leaves(lax.while_loop(going, step, unflatten(states, state)))

    def once(constants: list, state: list) -> list:
        (going, step), own = functions(constants), unflatten(states, state)
        return jax.tree.leaves(choose(going(own), step(own), own))

    def goes(constants: list, state: list) -> Array:
        return functions(constants)[0](unflatten(states, state))

    loop = jax.custom_batching.custom_vmap(whole)

    @loop.def_vmap
    def thinned(runs: int, varying: list, constants: list, state: list) -> tuple[list, list]:
        axes = [0 if own else None for own in varying[0]], 0
        pairs = zip(state, varying[1], strict=True)
        state = [x if own else jnp.broadcast_to(x, (runs, *jnp.shape(x))) for x, own in pairs]
        if runs < _WIDE:
            return jax.vmap(whole, axes)(constants, state), [True] * len(state)
        left = partial(jax.vmap(goes, axes), constants)
        advance = partial(jax.vmap(once, axes), constants)
        state = lax.while_loop(lambda state: left(state).sum() > runs // _FEW, advance, state)
        (slow,) = jnp.nonzero(left(state), size=runs // _FEW, fill_value=runs)  # past the end
        theirs = [
            jnp.asarray(x)[slow] if own else x for x, own in zip(constants, varying[0], strict=True)
        ]
        ends = jax.vmap(whole, axes)(theirs, [x[slow] for x in state])
        state = [x.at[slow].set(end) for x, end in zip(state, ends, strict=True)]
        return state, [True] * len(state)

    return unflatten(states, loop(constants, first))
