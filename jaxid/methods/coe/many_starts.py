"""`starts`: the whole descent from each of many guesses.

`estimation.starts` abandons a start that cannot win, but here each one's final cost is a result.
The starts do not run in lockstep either, where all would wait for the stiffest model and the
longest descent. They share one compiled program, and the cores take them in turn.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxid import _checks as checks
from jaxid._runtime.compilation import compiled
from jaxid._runtime.progress import progress_bar
from jaxid._runtime.threads import Workers
from jaxid.estimation.fixed_point import frozen
from jaxid.estimation.options import POSITIVE
from jaxid.fit.result import Fit
from jaxid.methods.coe.objective import Objective
from jaxid.methods.coe.search import Search, minimise
from jaxid.models.parameters import Role, with_numbers
from jaxid.numerics.trees import array_module, on_host, replace

AGREEING = "agreeing_starts"  # in the fit's details: how many starts reached its optimum
_LOGARITHMIC = 10  # Positive bounds that are this many times apart suggest a logarithmic scale.
# Without bounds on both sides, a start is up to this many times as large or as small as the guess.
_REACH, _REACH_IF_POSITIVE = 10.0, 100.0
_SAME = 0.1  # in -2 ln L: optima that differ by less are one, as far as the data can tell
_EXACT = 1e-8  # of an output's variance: smaller errors are the solver's


def best_of_many(
    objective: Objective,
    search: Search,
    count: int | None,
    key: PRNGKeyArray | None,
    progress: bool | None,
) -> Fit:
    """The first start is the objective's own."""
    if count is None:
        return minimise(objective, search)
    shares = _latin_hypercube(checks.whole_number("starts", count, 1) - 1, len(objective.free), key)
    starts = on_host(_spread(frozen(objective), shares))

    def fit_from(numbers: Array, objective: Objective = objective) -> Fit:
        # What is not estimated stays the caller's own, and so keeps its derivative.
        return minimise(replace(objective, start=_moved(objective, numbers)), search)

    if checks.is_traced((objective, starts)):
        known = frozen(objective)
        outcomes = lax.map(lambda x: _outcome(fit_from(x, known), known.penalty), starts)
        fit = fit_from(jnp.asarray(starts)[jnp.argmin(outcomes[:, 0])])
    else:
        with progress_bar(count, "Trying the starts", "start", progress) as bar:
            fits = Workers(bar).map(lambda x: on_host(fit_from(x)), starts)
        outcomes = np.stack([_outcome(each, objective.penalty) for each in fits])
        fit = jax.tree.map(
            lambda x: jax.device_put(x) if eqx.is_array(x) else x, fits[np.argmin(outcomes[:, 0])]
        )
    deviances, costs, unexplained = outcomes.T
    agreeing = ((deviances <= deviances.min() + _SAME) | (unexplained < _EXACT)).sum()
    return replace(fit, details=fit.details | jax.device_put({"starts": costs, AGREEING: agreeing}))


def _outcome(fit: Fit, penalty: Any) -> Any:
    """-2 ln of the posterior, less a constant; the final cost; and the most that is unexplained."""
    xp, prior = array_module(fit), 0 if penalty is None else penalty(fit.model)
    cost = xp.where(xp.isnan(fit.history), xp.inf, fit.history).min()
    # Of starts that reach one optimum, one that has converged is returned.
    deviance = fit.aic + prior + _SAME / 2 * (fit.status.code != 0)
    found = xp.stack([deviance, cost, (1 - fit.rt2).max()])
    return xp.where(xp.isnan(found), xp.inf, found)


def _latin_hypercube(count: int, size: int, key: PRNGKeyArray | None) -> Any:
    """Each column has one value in each of `count` equal parts of (0, 1)."""
    shape = 2, count, size
    draws: Any = np.random.default_rng(0).random(shape)
    if key is not None:
        draws = on_host(jax.random.uniform(checks.random_key(key), shape))
    return (draws[0].argsort(0) + draws[1]) / max(count, 1)


@compiled
def _spread(objective: Objective, shares: Float[Array, "k p"]) -> Float[Array, "k+1 v"]:
    """All the numbers of each start."""
    values = objective.values()
    guess, shares = values[objective.free], shares.astype(values.dtype)
    low, high = (
        jnp.asarray(x, guess.dtype)[objective.free] for x in (objective.lower, objective.upper)
    )
    reach = jnp.where(low >= 0, _REACH_IF_POSITIVE, _REACH)
    centre = jnp.where(guess != 0, guess, jnp.where(jnp.isfinite(high), high / reach, 1))
    ends = jnp.sort(jnp.stack([centre / reach, centre * reach]), 0).clip(low, high)
    ends = jnp.where(
        (guess == 0) & (low < 0), jnp.array([[-1], [1]], guess.dtype).clip(low, high), ends
    )
    bounded = jnp.isfinite(high - low) & ((low > POSITIVE) | (low < 0))
    first, last = jnp.where(bounded, jnp.stack([low, high]), ends)

    is_wide = (jnp.maximum(last / first, first / last) >= _LOGARITHMIC) & (first * last > 0)
    spread = jnp.where(is_wide, first * (last / first) ** shares, first + shares * (last - first))
    # States, offsets and noise levels follow from the data once the rest is near.
    varies = ~objective.having(Role.NUISANCE | Role.BALANCE) | (
        bounded & ~objective.having(Role.NOISE)
    )
    thetas = jnp.vstack([guess, jnp.where(varies, spread, guess)])
    return jnp.tile(values, (len(thetas), 1)).at[:, objective.free].set(thetas)


def _moved(objective: Objective, numbers: Float[Array, "v"]) -> Any:
    if checks.is_traced((objective, numbers)):
        numbers = jnp.where(objective.parameters.free, numbers, objective.values())
    return with_numbers(objective.start, numbers)
