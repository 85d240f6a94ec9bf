"""From the end of any search on an `Objective` to the `Fit`."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxid.estimation.covariance import CovarianceKind
from jaxid.estimation.experiments import Experiments
from jaxid.estimation.finish import Estimate, finish
from jaxid.estimation.fixed_point import frozen
from jaxid.estimation.residual import Linearisation, Residual
from jaxid.fit.result import Fit
from jaxid.fit.status import Severity, worst
from jaxid.methods.coe.objective import Objective
from jaxid.models.base import Model
from jaxid.models.parameters import Role
from jaxid.numerics.polynomials import is_hurwitz
from jaxid.numerics.realisation import characteristic


def conclude(
    objective: Objective,
    theta: Float[Array, "p"],
    at: Linearisation,
    ending: tuple[Array, Array],
    covariance: CovarianceKind,
    details: dict[str, Any],
) -> Fit:
    """`ending` is the search's severity and its number of steps."""
    model, linear = objective.result(theta)[0], bool(objective.start.model._state_matrices())
    experiments, gram = objective.scaled, at.gram.sum(0)
    prior = None if objective.penalty is None else objective.prior(theta, objective.cost(at))[2]
    directions = frozen(objective).directions(
        *frozen((theta, gram if prior is None else gram + prior))
    )
    # A linear model's states need not be determined, and its offsets may trade with them.
    weights = objective.having(Role.WEIGHT)
    optional: Any = weights | (objective.having(Role.NUISANCE) & (linear or weights.any()))

    at_bound = objective.having(Role.DELAY) & (theta >= objective.bounds[1])
    faults = worst(
        unstable=objective.setup.stable and _grows(model, objective.experiments),
        delay_at_bound=at_bound,
    )
    severity = jnp.maximum(ending[0], faults)
    if model._forward_mode(objective.solver) is None:  # no ODE solver was at work
        severity = jnp.where(severity == Severity.solver_failed, int(Severity.not_finite), severity)
    if objective.mirrored:  # R²T is that of a simulation
        y = Residual.of(experiments).y
        at = at._replace(
            simulated=y - (y - at.simulated) / objective.prediction_gains(model)[:, None]
        )
    optional = optional if directions.shape[1] == len(theta) else None
    return finish(
        "coe",
        experiments,
        objective.parameters,
        Estimate(theta, at, directions, severity, ending[1], optional, prior=prior),
        objective.result,
        covariance=covariance,
        initial=objective.initial,
        details=details,
        needed=_needed_by_state_space(objective)
        if objective.having(Role.MATRIX).any() and objective.experiments.shape[1]
        else None,
    )


def _grows(model: Model, experiments: Experiments) -> Array:
    """Integrators pass: a mode counts as unstable if it grows e-fold within the record."""
    step, rate = (
        experiments.clock.step[0],
        1 / experiments.lengths.max().astype(experiments.y.dtype),
    )
    shifted = [a * step - rate * jnp.eye(len(a), dtype=a.dtype) for a in model._state_matrices()]
    return ~jnp.array([is_hurwitz(characteristic(a)[1:], len(a)) for a in shifted if len(a)], bool)


def _needed_by_state_space(objective: Objective) -> np.ndarray:
    """The channels share A, B and C, so each must determine its part of what is free."""
    (ny, nu), n = objective.experiments.shape, objective.start.model._states()
    each = -(-min(objective.having(Role.MATRIX).sum(), n * (ny + nu)) // (ny * nu))
    return np.full((ny, nu), each + objective.having(Role.FEEDTHROUGH).any())
