"""Missing outputs, which a filter cannot skip.

Straight lines bridge them at first. Then the last model supplies the shape, and the estimate is
repeated until it settles.
"""

from collections.abc import Callable

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jaxid.methods.state_space.problem import Problem
from jaxid.methods.state_space.tuning import Trial
from jaxid.numerics.trees import replace

_MAX_PASSES = 20
_LOST = 100  # a mean squared error, in the output's size, at which a model is no guide
_SETTLED = 1e-4  # of the output's size


def until_settled(
    problem: Problem, estimate: Callable[[Problem], Trial]
) -> tuple[Trial, Int[Array, ""]]:
    """The last trial, and the number of passes."""
    inside, problem = problem.experiments.inside[:, None], replace(problem, filled=problem.y)
    needed = (inside & ~problem.observed).any()
    estimate = jax.jit(estimate)  # traced once, for the shapes and for the loop

    def one_pass(state: tuple) -> tuple:
        before, last, passes, _ = state

        def guided() -> Array:
            guide = jnp.where((passes > 0) & inside, problem.simulate(last.plant), 0)
            errors, outputs = problem.errors(guide), range(problem.shape[0])
            return guide + jnp.stack(
                [problem.experiments.bridged(errors[:, i], i) for i in outputs], 1
            )

        filled = lax.cond(eqxi.unvmap_any(needed), guided, lambda: problem.y)
        trial = estimate(replace(problem, filled=filled))
        moving = (passes == 0) | (jnp.mean((filled - before) ** 2, where=inside) > _SETTLED**2)
        usable = jnp.all(trial.mean_square < _LOST)
        return filled, trial, passes + 1, needed & moving & usable & (passes + 1 < _MAX_PASSES)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(estimate, problem))
    start = problem.y, blank, jnp.asarray(0), jnp.asarray(True)
    return lax.while_loop(lambda state: state[-1], one_pass, start)[1:3]
