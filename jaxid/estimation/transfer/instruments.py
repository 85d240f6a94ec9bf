"""Estimates that solve Ψᵀ H e = 0, for instruments Ψ and a filter H."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxid.estimation.finish import Estimate
from jaxid.estimation.residual import Linearisation
from jaxid.estimation.transfer.problem import Problem
from jaxid.fit.status import worst
from jaxid.numerics.least_squares import column_scale, solve_scaled
from jaxid.numerics.polynomials import is_hurwitz
from jaxid.numerics.trees import batched


def solve_instrumented(
    problem: Problem,
    instruments: Float[Array, "P rows"],
    regressors: Float[Array, "P rows"],
    right: Float[Array, "P"],
) -> Float[Array, "P"]:
    """(ΨᵀΦ)⁻¹ `right` over the free slots."""
    tie = problem.directions()
    scale = column_scale(tie.T @ (instruments @ instruments.T) @ tie)
    return tie @ solve_scaled(tie.T @ (instruments @ regressors.T) @ tie, tie.T @ right, scale)


def instrumented_estimate(
    problem: Problem,
    theta: Float[Array, "P"],
    at: Linearisation,
    instruments: Float[Array, "P rows"],
    prefilter: Callable[[Array], Array],
    severity: Int[Array, ""],
    steps: Int[Array, ""],
) -> Estimate:
    """The noise reaches the estimate through Z = HᵀΨ."""
    backwards = jax.vjp(prefilter, at.errors)[1]
    z = problem.residual.observed * batched(lambda row: backwards(row)[0], instruments)
    stable = batched(is_hurwitz, problem.layout.split(theta).den, problem.order).all()
    at = at._replace(instruments=z, cross=z @ at.jacobian.T)
    severity = jnp.maximum(severity, worst(unstable=~stable))
    # The sensitivities of an unstable model blow up, and tell nothing of what is determined.
    return Estimate(theta, at, problem.directions(), severity, steps, optional=~stable)
