"""Missing outputs filled in by prediction (Ahmed, Huang and Shah, 2006, Algorithm 2)."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxid._runtime.compilation import compiled
from jaxid.data.record import Data
from jaxid.estimation.finish import Estimate, assemble
from jaxid.estimation.transfer.problem import Problem
from jaxid.estimation.transfer.request import Request
from jaxid.estimation.transfer.sensitivities import linearise
from jaxid.estimation.transfer.structure import Orders
from jaxid.fit.result import Fit, warn_if_failed
from jaxid.methods.delay.delay_iv import (
    Iterate,
    algorithm_1,
    conclude_delay,
    first_estimate,
    read_request,
)
from jaxid.methods.delay.laguerre import best_pole, laguerre_prediction
from jaxid.numerics.trees import replace

_FUNCTIONS = 10


def iterative_prediction(
    data: Data | Sequence[Data],
    poles: Orders,
    zeros: Orders = 0,
    *,
    delay: ArrayLike | None = None,
    init: Any = None,
    instrument: str = "output",
    max_delay: ArrayLike | None = None,
    tol: float = 1e-6,
    max_steps: int = 200,
) -> Fit:
    """`delay_iv`, whose arguments it shares, for an output with missing samples.

    A Laguerre model predicts the missing samples first. Then `delay_iv` on the completed record
    and prediction by its model alternate, until the mean squared error on the measured samples
    changes by less than the fraction `tol`. `fit.steps` counts these rounds.
    """
    options = {"init": init, "max_delay": max_delay, "tol": tol, "max_steps": max_steps}
    request, guess = read_request(
        "iterative_prediction", data, poles, zeros, delay, instrument, **options
    )
    return warn_if_failed(_iterative_prediction(request, guess, instrument))


class _Round(NamedTuple):
    found: Iterate
    predicted: Float[Array, "rows"]
    error: Float[Array, ""]  # eq. 32


@compiled
def _iterative_prediction(request: Request, guess: Array | None, instrument: str) -> Fit:
    def estimate(problem: Problem, start: Array | None) -> Estimate:
        inside = (np.arange(problem.held.shape[2]) < np.array(problem.lengths)[:, None]).ravel()
        eps = float(jnp.finfo(problem.y.dtype).eps)

        def completed(predicted: Array) -> Problem:
            y = jnp.where(problem.observed, problem.y, inside * predicted)
            return replace(problem, y=y, observed=jnp.asarray(inside))

        def advance(last: _Round) -> _Round:
            whole = completed(last.predicted)
            found = algorithm_1(whole, last.found.theta, request, instrument)
            residuals = linearise(whole, found.theta).residuals
            error = jnp.mean(residuals**2, where=problem.observed)
            settled = (
                jnp.abs(error - last.error) <= max(request.tol, 100 * eps) * error + 100 * eps**1.2
            )
            found = Iterate(found.theta, last.found.steps + 1, settled & found.converged)
            return _Round(found, whole.y - residuals, error)

        def unfinished(last: _Round) -> Array:
            found = last.found
            return ~found.converged & (found.steps < request.max_steps) & ~jnp.isnan(last.error)

        theta = first_estimate(problem, request, start, guess)
        predicted = laguerre_prediction(problem, best_pole(problem, _FUNCTIONS), _FUNCTIONS)
        first = _Round(
            Iterate(theta, jnp.int32(0), jnp.array(False)),
            predicted,
            jnp.full_like(theta[0], jnp.inf),
        )
        found = lax.while_loop(unfinished, advance, first).found
        return conclude_delay(
            problem, found, instrument, lambda e: e
        )  # a predicted sample has no error

    estimates = request.map_outputs(estimate)
    shape = request.records, request.structure, request.layout
    return assemble("iterative_prediction", *shape, estimates, request.delay)
