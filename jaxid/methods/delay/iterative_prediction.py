"""Missing outputs filled in by prediction (Ahmed, Huang and Shah, 2006, Algorithm 2)."""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxid._internals import any_run
from jaxid.data.record import Data, experiments_of
from jaxid.estimation.covariance import CovarianceKind
from jaxid.estimation.finish import Estimate
from jaxid.estimation.fixed_point import frozen
from jaxid.estimation.residual import Residual
from jaxid.estimation.transfer.problem import Problem
from jaxid.estimation.transfer.request import Form
from jaxid.estimation.transfer.sensitivities import linearise, simulate
from jaxid.estimation.transfer.structure import Orders
from jaxid.fit.result import Fit
from jaxid.methods.delay.delay_iv import (
    DelayIV,
    Instrument,
    Iterate,
    algorithm_1,
    delay_estimate,
    differentiable,
)
from jaxid.methods.delay.laguerre import best_pole, laguerre_prediction
from jaxid.models.linear import LinearModel
from jaxid.numerics.device import placed
from jaxid.numerics.trees import replace, row

_FUNCTIONS = 10
_FAILURES = 2  # rounds in a row whose own steps do not converge, after which no later one will


@placed
def iterative_prediction(
    data: Data | Sequence[Data],
    poles: Orders,
    zeros: Orders = 0,
    *,
    delay: ArrayLike | None = None,
    init: LinearModel | Fit | None = None,
    instrument: Instrument = "output",
    max_delay: ArrayLike | None = None,
    covariance: CovarianceKind = "auto",
    tol: float = 1e-6,
    max_steps: int = 200,
) -> Fit:
    """`delay_iv`, whose arguments it shares, for an output with missing samples.

    A Laguerre model predicts the missing samples first. Then `delay_iv` on the completed record
    and prediction by its model alternate, until the mean squared error on the measured samples
    changes by less than the fraction `tol`. `fit.steps` counts these rounds.
    """
    records = experiments_of(data)
    form = Form(poles, zeros, delay=delay, max_delay=max_delay)
    return _IterativePrediction.fit(records, form, init, instrument, (covariance, tol, max_steps))


class _Round(NamedTuple):
    found: Iterate
    predicted: Float[Array, "rows"]
    error: Float[Array, ""]  # eq. 32
    failures: Int[Array, ""]


class _IterativePrediction(DelayIV):
    name: ClassVar[str] = "iterative_prediction"

    def estimate(self, problem: Problem, output: Int[Array, ""]) -> tuple[Estimate, dict]:
        def completed_by_model(problem: Problem, theta: Array) -> Problem:
            return _completed(problem, simulate(problem, theta)[0])

        found = _algorithm_2(frozen(problem), frozen(self))
        found = differentiable(problem, found, self.instrument, completed_by_model)
        # A predicted sample has no error, so nothing is filled in.
        return delay_estimate(problem, found, self.instrument, lambda e: e), {}


def _algorithm_2(problem: Problem, method: DelayIV) -> Iterate:
    eps, stopping = float(jnp.finfo(problem.dtype).eps), method.stopping

    def advance(last: _Round) -> _Round:
        whole = _completed(problem, last.predicted)
        found = algorithm_1(whole, last.found.theta, stopping, method.instrument)
        at = linearise(whole, found.theta)
        error = jnp.mean(at.errors**2, where=problem.residual.observed)
        settled = (
            jnp.abs(error - last.error)
            <= jnp.maximum(stopping.tol, 100 * eps) * error + 100 * eps**1.2
        )
        failures = jnp.where(found.converged, 0, last.failures + 1)
        found = Iterate(found.theta, last.found.steps + 1, settled & found.converged)
        return _Round(found, at.simulated, error, failures)

    def unfinished(last: _Round) -> Array:
        has_failed = jnp.isnan(last.error) | (last.failures >= _FAILURES)
        return ~last.found.converged & (last.found.steps < stopping.max_steps) & ~has_failed

    start = Iterate(method.first_estimate(problem), jnp.int32(0), jnp.array(False))
    predicted = lax.cond(
        any_run(problem.residual.count < problem.experiments.lengths.sum()),
        lambda: laguerre_prediction(problem, best_pole(problem, _FUNCTIONS), _FUNCTIONS),
        lambda: problem.residual.y,
    )
    first = _Round(start, predicted, jnp.full_like(start.theta[0], jnp.inf), jnp.int32(0))
    return lax.while_loop(unfinished, advance, first).found


def _completed(problem: Problem, predicted: Float[Array, "rows"]) -> Problem:
    experiments = problem.experiments
    inside, predicted = experiments.inside[..., None], predicted.reshape(experiments.y.shape)
    y = jnp.where(experiments.observed, experiments.y, inside * predicted)
    whole = replace(experiments, y=y, observed=inside)
    return replace(problem, experiments=whole, residual=row(Residual.of(whole), 0))
