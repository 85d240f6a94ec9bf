"""A `while` loop that reverse mode can differentiate."""

from collections.abc import Callable

import jax
from jax import lax
from jaxtyping import Array, Bool

from jaxid._internals import any_run
from jaxid.numerics.trees import Tree, choose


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
