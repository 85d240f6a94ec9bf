"""The search for one output's plant, under a noise model that is given or is fitted with it."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxid.estimation.descent import Optimum, Stopping, descend
from jaxid.estimation.starts import ONE_START, Effort, best_of_starts
from jaxid.estimation.transfer.layout import Layout
from jaxid.estimation.transfer.problem import Problem
from jaxid.methods.refined_iv.starts import PoleStarts
from jaxid.methods.refined_iv.step import RefinedIV


def usual_effort(layout: Layout, started: bool = False) -> Effort:
    """A start that the caller gave is the only one, unless there is a delay to search for."""
    if layout.free_delay:  # A zero can make up for a wrong delay, and leave nearly white errors.
        return Effort(6 * layout.inputs - 2, 18 + 6 * layout.inputs, 5 + layout.inputs)
    return ONE_START if started else Effort(1, 10 + 2 * layout.inputs, 4)


def search(
    problem: Problem,
    stopping: Stopping,
    effort: Effort,
    first: Float[Array, "P"] | None = None,
    criterion: type[RefinedIV] = RefinedIV,
) -> Optimum:
    """The best optimum found. `first` replaces the first start, unless it holds NaN."""
    if first is not None and effort is ONE_START:  # The other starts then need not be compiled.
        return descend(criterion(problem), first, stopping)
    starts = PoleStarts.of(problem, first, effort.channel)
    like = jnp.zeros(problem.layout.size, problem.dtype)
    return best_of_starts(criterion(problem), starts, effort, stopping, like, like[0] + jnp.inf)[0]
