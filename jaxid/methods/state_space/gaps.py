"""Missing outputs, which a filter cannot skip.

Straight lines bridge them at first. Then the last model supplies the shape, and the estimate is
repeated until it settles.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxid._internals import any_run
from jaxid._runtime.compilation import compiled
from jaxid.methods.state_space.problem import Problem
from jaxid.methods.state_space.tuning import Trial, Tuning
from jaxid.numerics.loops import bounded_loop
from jaxid.numerics.trees import choose, replace

_MAX_PASSES = 20
_LOST = 100  # a mean squared error, in the output's size, at which a model is no guide
_SETTLED = 1e-4  # of the output's size


class _Pass(NamedTuple):
    filled: Float[Array, "E ny N"]  # what the last trial was made from
    trial: Trial
    number: Int[Array, ""]
    going: Bool[Array, ""]


def until_settled(
    problem: Problem, tuning: Tuning, estimate: Callable[[Problem, Tuning], Trial]
) -> tuple[Trial, Int[Array, ""]]:
    """The last trial, and the number of passes."""
    given = replace(problem, filled=problem.y), tuning
    return _passes(given, estimate=compiled(estimate))  # traced once, for the shapes and the loop


@eqx.filter_custom_jvp
def _passes(given: tuple[Problem, Tuning], *, estimate: Callable) -> tuple[Trial, Array]:
    one_pass = partial(_one_pass, *given, estimate)
    return lax.while_loop(lambda last: last.going, one_pass, _first(given, estimate))[1:3]


@_passes.def_jvp
def _passes_jvp(primals: tuple, tangents: tuple, *, estimate: Callable) -> tuple:
    """Reverse mode recomputes a loop's steps. So the last pass, often the only one, stays out."""

    def passes(given: tuple[Problem, Tuning]) -> tuple[Trial, Array]:
        def not_last(last: _Pass) -> Array:
            return last.going & _refilled(given[0], last)[1]

        one_pass = partial(_one_pass, *given, estimate)
        last = bounded_loop(not_last, one_pass, _first(given, estimate), _MAX_PASSES)
        return choose(last.going, one_pass(last), last)[1:3]

    return eqx.filter_jvp(passes, primals, tangents)


def _first(given: tuple[Problem, Tuning], estimate: Callable) -> _Pass:
    blank = jax.tree.map(jnp.zeros_like, eqx.filter_eval_shape(estimate, *given))
    stable = blank.plant._replace(a=-jnp.eye(len(blank.plant.a), dtype=blank.plant.a.dtype))
    return _Pass(given[0].y, blank._replace(plant=stable), jnp.asarray(0), jnp.asarray(True))


def _one_pass(problem: Problem, tuning: Tuning, estimate: Callable, last: _Pass) -> _Pass:
    filled, again = _refilled(problem, last)
    trial = estimate(replace(problem, filled=filled), tuning)
    return _Pass(filled, trial, last.number + 1, again & jnp.all(trial.mean_square < _LOST))


def _refilled(problem: Problem, last: _Pass) -> tuple[Float[Array, "E ny N"], Bool[Array, ""]]:
    """The outputs for the next pass, and whether another should follow that one."""
    inside = problem.experiments.inside[:, None]
    needed = (inside & ~problem.observed).any()

    def guided() -> Array:
        guide = jnp.where((last.number > 0) & inside, problem.simulate(last.trial.plant), 0)
        errors, outputs = problem.errors(guide), range(problem.shape[0])
        return guide + jnp.stack([problem.experiments.bridged(errors[:, i], i) for i in outputs], 1)

    filled = lax.cond(any_run(needed), guided, lambda: problem.y)
    moving = (last.number == 0) | (
        jnp.mean((filled - last.filled) ** 2, where=inside) > _SETTLED**2
    )
    return filled, needed & moving & (last.number + 1 < _MAX_PASSES)
