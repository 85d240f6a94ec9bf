"""Loops and branches for a wide `vmap`.

Under `vmap` every run takes both sides of a branch, and steps until the slowest run has ended.
These functions gather the few runs that need more work into a narrow batch of their own. Outside
`vmap` each is the plain loop or branch, and a run's result is the same either way.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxid._internals import any_run, evaluate_jaxpr
from jaxid.numerics.device import on_cpu
from jaxid.numerics.one_pass import LANES, KernelUnavailable
from jaxid.numerics.trees import Tree, choose

# On a CPU a step's time grows with the runs, so one in 16 goes on alone in a batch of 128 or more.
_WIDE_ON_A_CPU, _FEW_ON_A_CPU = 128, 16
# A GPU takes about as long for this many runs as for one, so a narrower batch gains nothing.
_IDLE_WIDTH, _FEW_ON_A_GPU = 8192, 4
# The rare paths hold each run's Jacobian, and this many runs of those keep a GPU's memory busy.
_WIDTH_FOR_ROWS = 1024

Going = Callable[[Any], Bool[Array, ""]]


def loop_for_device(going: Going, step: Callable[[Tree], Tree], start: Tree) -> Tree:
    """A narrow batch for the slowest runs is a second copy to compile, which only a GPU repays."""
    return (lax.while_loop if on_cpu() else thinning_loop)(going, step, start)


def thinning_loop(going: Going, step: Callable[[Tree], Tree], start: Tree) -> Tree:
    """`lax.while_loop`, in which the runs step together until few are left. Those finish in a
    narrow batch."""

    constants, functions = _opened(going, step, arguments=(start,))
    loop = _Loop(*functions)

    def in_batch(batch: _Batch, state: Tree) -> Tree:
        def many_are_left(state: Tree) -> Array:
            return batch.map(loop.going, state).sum() > batch.narrow

        state = lax.while_loop(many_are_left, lambda state: batch.map(loop.once, state), state)
        return batch.map_where(batch.map(loop.going, state), loop.whole, state)

    return _unless_wide(loop.whole, in_batch, constants, start, _IDLE_WIDTH)


def seldom(needed: Bool[Array, ""], rare: Callable[[], Tree], usual: Tree) -> Tree:
    """`rare()` if it is `needed`, and otherwise `usual`. It can be differentiated."""
    constants, (function,) = _opened(rare)

    def plain(constants: list, needed: Array, usual: Tree) -> Tree:
        def for_some_runs() -> Tree:
            # The other runs may have NaN for a derivative here, which must not flow back.
            own = choose(needed, constants, lax.stop_gradient(constants))
            return choose(needed, function(own), usual)

        return lax.cond(any_run(needed), for_some_runs, lambda: usual)

    def in_batch(batch: _Batch, state: tuple) -> Tree:
        def served(constants: list, state: tuple) -> tuple:
            return jnp.array(False), function(constants)

        def serve_some(_: Array, state: tuple) -> tuple:
            return lax.cond(
                state[0].any(), lambda: batch.map_where(state[0], served, state), lambda: state
            )

        return lax.fori_loop(0, math.ceil(len(state[0]) / batch.narrow), serve_some, state)[1]

    def gathered(constants: list, needed: Array, usual: Tree) -> Tree:
        return _unless_wide(
            lambda constants, state: plain(constants, *state),
            in_batch,
            constants,
            (needed, usual),
            _WIDTH_FOR_ROWS,
        )

    return (plain if on_cpu() else _differentiated_as(plain, gathered))(constants, needed, usual)


def by_kernel_or(kernel: Callable[[], Tree], plain: Callable[[], Tree]) -> Tree:
    """`kernel()`, which calls `one_pass`, in a batch that fills the kernel's lanes on a card that
    has passed its check. Otherwise `plain()`, which gives the same, and the derivative."""
    if on_cpu():
        return plain()
    constants, (by_kernel, by_plain) = _opened(kernel, plain)
    function = jax.custom_batching.custom_vmap(by_plain)

    @function.def_vmap
    def in_batch(runs: int, varying: list, constants: list) -> tuple[Tree, Tree]:
        def mapped(function: Callable) -> tuple[Tree, Tree]:
            results = jax.vmap(function, (_axes(varying[0]),))(constants)
            return results, jax.tree.map(lambda _: True, results)

        try:
            return mapped(by_kernel if runs >= LANES else by_plain)
        except KernelUnavailable:
            return mapped(by_plain)

    return _differentiated_as(by_plain, function)(constants)


def deferred(function: Callable[[], Tree]) -> Callable[[], Tree]:
    """Returns the function as a pytree of the arrays that it closes over, which can be stacked."""
    constants, (opened,) = _opened(function)
    return jax.tree_util.Partial(opened, constants)


def _differentiated_as(plain: Callable, function: Callable) -> Callable:
    """Reverse mode cannot pass through a batching rule of our own, so it takes the plain form."""
    wrapped = jax.custom_jvp(lambda *arguments: function(*arguments))
    wrapped.defjvp(lambda primals, tangents: jax.jvp(plain, primals, tangents))
    return wrapped


class _Loop(NamedTuple):
    """A loop's two functions, which take the arrays that they close over, and the state."""

    going: Callable
    step: Callable

    def once(self, constants: list, state: Tree) -> Tree:
        return choose(self.going(constants, state), self.step(constants, state), state)

    def whole(self, constants: list, state: Tree) -> Tree:
        return lax.while_loop(
            lambda state: self.going(constants, state),
            lambda state: self.step(constants, state),
            state,
        )


class _Batch(NamedTuple):
    """The arrays that some functions close over, of which the `varying` ones have a row a run."""

    constants: list
    varying: list[bool]
    narrow: int  # the runs in a narrow batch
    # The same arrays as tables, so that XLA keeps one copy of a record that has several shapes.
    tables: list

    def map(self, function: Callable, state: Any) -> Any:
        return jax.vmap(function, (_axes(self.varying), 0))(self.constants, state)

    def map_where(self, wanted: Bool[Array, "runs"], function: Callable, state: Tree) -> Tree:
        """Returns the state with `function` applied to the first `narrow` runs that are wanted."""
        # Spare places repeat a wanted run, so that they cause no further steps or branches.
        (runs,) = jnp.nonzero(wanted, size=self.narrow, fill_value=len(wanted))
        sources = jnp.where(runs < len(wanted), runs, jnp.argmax(wanted))
        few = [
            table[sources].reshape(self.narrow, *x.shape[1:]) if varies else x
            for x, table, varies in zip(self.constants, self.tables, self.varying, strict=True)
        ]
        results = self._replace(constants=few).map(
            function, jax.tree.map(lambda x: x[sources], state)
        )
        return jax.tree.map(lambda x, new: x.at[runs].set(new, mode="drop"), state, results)


def _unless_wide(
    plain: Callable, in_batch: Callable, constants: list, state: Any, widest: int
) -> Any:
    """`plain(constants, state)`, whose place `in_batch` takes under a wide `vmap`."""
    function, is_cpu = jax.custom_batching.custom_vmap(plain), on_cpu()

    @function.def_vmap
    def rule(runs: int, varying: list, constants: list, state: Any) -> tuple[Any, Any]:
        def for_each_run(x: Array, varies: bool) -> Array:
            return x if varies else jnp.broadcast_to(x, (runs, *jnp.shape(x)))

        state = jax.tree.map(for_each_run, state, varying[1])
        pairs = zip(constants, varying[0], strict=True)
        tables = [
            jnp.asarray(x).reshape(runs, x.size // runs) if varies else x for x, varies in pairs
        ]
        batch = _Batch(constants, varying[0], _narrow_width(runs, is_cpu, widest), tables)
        results = in_batch(batch, state) if batch.narrow < runs else batch.map(plain, state)
        return results, jax.tree.map(lambda _: True, results)

    return function(constants, state)


def _narrow_width(runs: int, is_cpu: bool, widest: int) -> int:
    if is_cpu:
        return runs // _FEW_ON_A_CPU if runs >= _WIDE_ON_A_CPU else runs
    return min(runs // _FEW_ON_A_GPU, widest) if runs > widest else runs


def _opened(*functions: Callable, arguments: tuple = ()) -> tuple[list, list[Callable]]:
    """Returns the arrays that the functions close over, each once, and the functions with a list
    of those as their first argument. A batching rule sees only what is passed to it."""
    # Under `jit` each is one operation, which is quick to trace again.
    traced = [jax.make_jaxpr(jax.jit(f), return_shape=True)(*arguments) for f in functions]
    constants = {id(x): x for closed, _ in traced for x in closed.consts}
    places = {identity: k for k, identity in enumerate(constants)}

    def opened(closed: Any, shapes: Any) -> Callable:
        jaxpr, used = closed.jaxpr, [places[id(x)] for x in closed.consts]

        def function(constants: list, *arguments: Any) -> Any:
            given = [constants[k] for k in used], *jax.tree.leaves(arguments)
            return jax.tree.unflatten(jax.tree.structure(shapes), evaluate_jaxpr(jaxpr, *given))

        return function

    return list(constants.values()), [opened(*each) for each in traced]


def _axes(varying: list[bool]) -> list[int | None]:
    return [0 if varies else None for varies in varying]
