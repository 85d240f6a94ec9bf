"""The covariance of an estimate that solves Ψᵀ H e = 0, for instruments Ψ and a filter H."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxid.estimation.covariance import spread
from jaxid.estimation.finish import (
    Estimate,
    in_user_units,
    invert_equations,
    output_misfit,
)
from jaxid.estimation.transfer.problem import Problem
from jaxid.estimation.transfer.sensitivities import Linearisation
from jaxid.fit.status import worst
from jaxid.numerics.least_squares import column_scale, solve_scaled
from jaxid.numerics.polynomials import is_hurwitz
from jaxid.numerics.trees import batched


def solve_instrumented(
    problem: Problem,
    instruments: Float[Array, "P rows"],
    regressors: Float[Array, "P rows"],
    right: Array,
) -> Array:
    """(ΨᵀΦ)⁻¹ `right` over the free slots."""
    tie = problem.directions(problem.free)
    scale = column_scale(tie.T @ (instruments @ instruments.T) @ tie)
    return tie @ solve_scaled(tie.T @ (instruments @ regressors.T) @ tie, tie.T @ right, scale)


def conclude_instrumented(
    problem: Problem,
    at: Linearisation,
    instruments: Float[Array, "P rows"],
    prefilter: Callable[[Array], Array],
    *,
    code: Array,
    steps: Array,
    covariance: str,
    joint: bool = False,
    reported: Linearisation | None = None,
) -> Estimate:
    """With Z the sensitivity of the output, the estimate's error is (ΨᵀHZ)⁻¹ ΨᵀH v.

    `reported` is a biased estimate to return instead. Its distance from `at` joins its covariance.
    """
    backwards = jax.vjp(prefilter, at.residuals)[1]
    columns = problem.observed * batched(lambda row: backwards(row)[0], instruments)
    identity = jnp.eye(problem.layout.size, dtype=columns.dtype)
    inverse = solve_instrumented(problem, columns, at.columns, identity)
    variance = at.cost / (problem.count - problem.free.sum())
    gram = columns @ columns.T
    errors = spread(
        inverse, columns, gram, at.residuals, problem.observed, variance, covariance, joint
    )

    reported = at if reported is None else reported
    theta = reported.equations.theta
    bias = theta - at.equations.theta
    errors = errors._replace(cov=errors.cov + jnp.outer(bias, bias))
    stable = batched(is_hurwitz, problem.layout.split(theta).den, problem.slots.order).all()
    determined = invert_equations(problem, at.equations.gram)[1]
    code = jnp.maximum(code, worst(unstable=~stable, undetermined=stable & ~determined))
    misfit = output_misfit(problem, reported.residuals, reported.cost)
    return in_user_units(problem, theta, errors, errors.cov, misfit, code, steps)
