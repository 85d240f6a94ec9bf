"""Choosing among structures."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxid import _checks as checks
from jaxid.data.record import Data
from jaxid.estimation.options import check_samples
from jaxid.estimation.parsimony import SLIGHT_MISFIT, price_of_a_state
from jaxid.methods.state_space.problem import Problem
from jaxid.methods.state_space.tuning import Trial

_BEAM, _PATIENCE = 3, 3


def score(problem: Problem, trial: Trial, order: ArrayLike) -> Float[Array, ""]:
    """`identify`'s score, for each sample. Lower is better, and an unstable model's is infinite."""
    count = problem.experiments.count.mean()
    price = price_of_a_state(count, sum(problem.shape)) / count
    misfit = jnp.log(trial.mean_square / problem.y_variance + SLIGHT_MISFIT**2).sum()
    return jnp.where(trial.stable & jnp.isfinite(misfit), misfit + price * order, jnp.inf)


def grow(
    first: Any, larger: Callable[[Any], Iterable[Any]], score_of: Callable[[Any], Array]
) -> dict[Any, float]:
    """The scores of the structures met by adding a state at a time to the best few so far."""
    scores, level, idle = {first: float(score_of(first))}, [first], 0
    while level and idle < _PATIENCE:
        record = min(scores.values())
        level = sorted({child for parent in level for child in larger(parent)})
        scores |= {structure: float(score_of(structure)) for structure in level}
        level = sorted(level, key=scores.__getitem__)[:_BEAM]
        idle = idle + 1 if min(scores.values()) == record else 0
    return scores


def require_known(arguments: Any, remedy: str) -> None:
    message = f"The order sets array shapes, so under jit or vmap give {remedy}."
    # A closure over concrete data is traced too, which only a new JAX value reveals.
    checks.require_known((arguments, jnp.zeros(()) + 0), message)


def check_size(records: Sequence[Data], problem: Problem, order: int, index: int) -> None:
    """Refuse an output with too few samples for the equation of an index this large."""
    first = records[0]
    count = order + (index + problem.feedthrough) * len(first.input_names) + problem.offset
    count += index * len(records) * (problem.initial == "estimate")
    check_samples(records, count)
