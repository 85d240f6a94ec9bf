"""`starts`: the whole descent from each of many guesses.

`estimation.starts` abandons a start that cannot win, but here each one's final cost is a result.
The starts do not run in lockstep either, where all would wait for the stiffest model and the
longest descent. They share one compiled program, and the cores take them in turn.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxid import _checks as checks
from jaxid._runtime.compilation import compiled
from jaxid._runtime.progress import progress_bar
from jaxid._runtime.threads import Workers
from jaxid.estimation.fixed_point import frozen
from jaxid.estimation.options import POSITIVE
from jaxid.fit.result import Fit
from jaxid.methods.coe.diagnoses import EXACT
from jaxid.methods.coe.objective import Objective
from jaxid.methods.coe.search import ENDED, Search, minimise
from jaxid.methods.coe.simulation import SimulationError
from jaxid.models.ode import ODE
from jaxid.models.parameters import Role, with_numbers
from jaxid.models.solvers import AtTolerance, Extrapolation, read_solver
from jaxid.numerics.trees import array_module, on_host, replace

AGREEING = "agreeing_starts"  # in the fit's details: how many starts reached its optimum
_LOGARITHMIC = 10  # Positive bounds that are this many times apart suggest a logarithmic scale.
# Without bounds on both sides, a start is up to this many times as large or as small as the guess.
_REACH, _REACH_IF_POSITIVE = 10.0, 100.0
_SAME = 0.1  # in -2 ln L: optima that differ by less are one, as far as the data can tell
# The starts are only ranked, so their solver has this tolerance, and they end once a step would
# gain this much in -2 ln L. The best one then goes on to the caller's tolerances.
_ROUGH_SOLVE, _ROUGH_END = 1e-6, 1e-3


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
    known = frozen(objective)
    starts = on_host(_spread(known, shares))

    def roughly(numbers: Array) -> _Outcome:
        return _Outcome.of(_descend(known, numbers, search, rough=True), known.penalty)

    if checks.is_traced((objective, starts)):
        outcomes = lax.map(roughly, starts)
    else:
        with progress_bar(count, "Trying the starts", "start", progress) as bar:
            outcomes = jax.tree.map(lambda *x: np.stack(x), *Workers(bar).map(roughly, starts))
    best = jax.tree.map(lambda x: x[outcomes.deviance.argmin()], outcomes)
    agreeing = (outcomes.deviance <= best.deviance + _SAME) | (outcomes.unexplained < EXACT)

    fit = _descend(objective, best.numbers, search, rough=False)
    found = {"history": best.history, "starts": outcomes.cost, AGREEING: agreeing.sum()}
    details = {name: x for name, x in fit.details.items() if name != ENDED} | jax.device_put(found)
    return replace(fit, steps=jax.device_put(on_host(fit.steps) + best.steps), details=details)


class _Outcome(NamedTuple):
    numbers: Float[Array, "v"]
    deviance: Float[Array, ""]  # -2 ln of the posterior, less a constant
    cost: Float[Array, ""]
    unexplained: Float[Array, ""]  # the largest share of an output's variance
    history: Float[Array, "steps"]
    steps: Int[Array, ""]

    @staticmethod
    def of(fit: Fit, penalty: Any) -> "_Outcome":
        xp = array_module(fit := on_host(fit))
        # Of starts that reach one optimum, one that has converged is returned.
        deviance = fit.aic + _SAME / 2 * (fit.status.code != 0)
        deviance += 0 if penalty is None else penalty(fit.model)
        cost = xp.where(xp.isnan(fit.history), xp.inf, fit.history).min()
        values = (xp.where(xp.isnan(x), xp.inf, x) for x in (deviance, cost, (1 - fit.rt2).max()))
        return _Outcome(fit.details[ENDED], *values, fit.history, fit.steps)  # type: ignore[call-arg]


def _descend(objective: Objective, numbers: Float[Array, "v"], search: Search, rough: bool) -> Fit:
    """Both tolerances are arrays, so that the rough descents and the last share their program."""
    if checks.is_traced((objective, numbers)):
        # What is not estimated stays the caller's own, and so keeps its derivative.
        numbers = jnp.where(objective.parameters.free, numbers, objective.values())
    objective = replace(objective, start=with_numbers(objective.start, numbers))
    as_array: Any = numbers.dtype.type if isinstance(numbers, np.ndarray) else float
    if isinstance(objective, SimulationError) and isinstance(objective.start.model, ODE):
        scheme = read_solver(objective.solver)
        if isinstance(scheme.method, Extrapolation) and not scheme.checked:
            rtol = max(scheme.rtol, _ROUGH_SOLVE * rough)  # type: ignore[type-var]
            objective = replace(objective, solver=AtTolerance(as_array(rtol)))
    return minimise(
        objective, search._replace(negligible=as_array(_ROUGH_END * rough), resumable=True)
    )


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
