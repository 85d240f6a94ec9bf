"""From the end of any search on an `Objective` to the `Fit`."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxid.estimation.covariance import CovarianceKind
from jaxid.estimation.finish import Estimate, assemble
from jaxid.estimation.fixed_point import frozen
from jaxid.estimation.residual import Linearisation
from jaxid.fit.result import Fit
from jaxid.fit.status import Severity, worst
from jaxid.methods.coe.objective import Objective
from jaxid.models.base import Model
from jaxid.models.parameters import Role
from jaxid.numerics.exponential import growth_rate


def conclude(
    objective: Objective,
    theta: Float[Array, "p"],
    at: Linearisation,
    ending: tuple[Array, Array],
    covariance: CovarianceKind,
    details: dict[str, Any],
) -> Fit:
    """`ending` is the search's severity and its number of steps."""
    model, linear = objective.result(theta).model, bool(objective.start.model._state_matrices())
    gram, prior = at.gram.sum(0), None
    if objective.penalty is not None:
        prior = objective.prior(theta, objective.noise_of(objective.cost(at)))[2]
    directions = frozen(objective).identifiable(
        *frozen((theta, gram if prior is None else gram + prior))
    )
    # A linear model's states need not be determined, and its offsets may trade with them.
    weights = objective.having(Role.WEIGHT)
    optional: Any = weights | (objective.having(Role.NUISANCE) & (linear or weights.any()))
    optional |= objective.having(Role.NOISE)
    optional = optional if directions.shape[1] == len(theta) else None

    faults = worst(
        unstable=objective.setup.stable and _grows(model, *objective.time_scales),
        delay_at_bound=objective.having(Role.DELAY) & objective.region(theta).on_bounds(theta)[1],
    )
    severity = jnp.maximum(ending[0], faults)
    if model._forward_mode(getattr(objective, "solver", None)) is not None:  # An ODE solver ran.
        severity = jnp.where(severity == Severity.not_finite, int(Severity.solver_failed), severity)
    estimate = Estimate(theta, at, directions, severity, ending[1], optional, prior=prior)
    verdict = objective.judge(estimate, covariance)
    details = details | objective.details(theta, at)
    return assemble(
        objective.method,
        objective.parameters,
        verdict,
        objective.as_listed,
        objective.initial,
        details,
    )


def _grows(model: Model, step: Float[Array, ""], duration: Float[Array, ""]) -> Array:
    """A mode counts as unstable if it grows e-fold within the duration, so integrators pass."""
    matrices = [a for a in model._state_matrices() if len(a)]
    return jnp.array([growth_rate(a, step) * duration > 1 for a in matrices], bool)
