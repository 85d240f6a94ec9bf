"""The check of a fit's ODE solver against a finer one."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxid._checks import known_to_fail, warn
from jaxid._runtime.compilation import compiled
from jaxid._runtime.watch import code_unchanged
from jaxid.estimation.fixed_point import frozen
from jaxid.estimation.residual import Residual
from jaxid.fit.result import Fit
from jaxid.fit.status import FitWarning, Severity, status_of
from jaxid.methods.coe.simulation import SimulationError
from jaxid.models.interval import may_need_check
from jaxid.models.ode import ODE
from jaxid.models.solvers import Checked, Solver, has_error_control
from jaxid.numerics.trees import choose, is_traced, on_host, replace, take

_TOLERATED = 0.1  # of the fit's own error
_NEGLIGIBLE = 1e-3  # of the output: a smaller error of the fit counts as this
_REFINED = "The solver missed something between two samples, so the fit was made on a finer grid."

Fitting = Callable[[SimulationError], Fit]


@code_unchanged()
def with_solver_checked(objective: SimulationError, search: Fitting) -> Fit:
    """Returns `search(objective)`, with a failed status if its solver cannot be trusted."""
    if has_error_control(objective.solver):
        return with_intervals_checked(objective, search)
    first = _integration_error(frozen(objective), _first(frozen(objective)), None)
    if known_to_fail(~((on_host(first) > 1) & (on_host(first) < np.inf))):
        warn(
            f"At the start, {objective.solver} errs by more than the model does, and may lead the "
            "search astray. Take more steps, or use Adaptive.",
            FitWarning,
        )
    fit = search(objective)
    last = _error_of_fit(objective, fit, None)
    details = fit.details | {"integration_error": jnp.stack([first, last])}
    return replace(_failed_if(last > _TOLERATED, fit), details=details)


@code_unchanged()
def with_intervals_checked(objective: SimulationError, search: Fitting) -> Fit:
    """If a finer solve contradicts the fit's own, the search is repeated with the finer one."""
    fit, finer = search(objective), Checked(objective.solver)
    clock, rows = objective.experiments.clock, objective.experiments.u.shape[1]
    if not (isinstance(objective.start.model, ODE) and may_need_check(clock, rows)):
        return fit
    is_wrong = on_host(_error_of_fit(objective, fit, finer)) > _TOLERATED
    if is_traced(is_wrong):
        return _failed_if(is_wrong, fit)
    if not is_wrong:
        return fit
    refit = search(replace(objective, solver=finer))
    if refit.status == "solver_failed":
        return _failed_if(is_wrong, fit)
    return replace(refit, notes=(*refit.notes, _REFINED))


def _failed_if(is_wrong: Array, fit: Fit) -> Fit:
    return replace(fit, status=choose(is_wrong, status_of(int(Severity.step_too_long)), fit.status))


def _error_of_fit(objective: SimulationError, fit: Fit, finer: Solver) -> Float[Array, ""]:
    objective, parameters = frozen(objective), objective.parameters
    theta = take(frozen(fit.params), parameters.free[parameters.estimated])
    if objective.nodes is not None:
        objective = replace(objective, nodes=objective.nodes._replace(states=frozen(fit.nodes)))
    return _integration_error(objective, theta, finer)


_first = compiled(SimulationError.first)


@compiled
def _integration_error(
    objective: SimulationError, theta: Float[Array, "p"], finer: Solver
) -> Float[Array, ""]:
    """Returns the two solvers' difference, as a share of the model's own error. It is infinite if
    one of them fails, and NaN if both do."""
    residual = Residual.of(objective.scaled)
    own, exact = (
        residual.simulation_errors(each.simulate(theta, "forward"))
        for each in (objective, replace(objective, solver=finer))
    )
    misfit = jnp.minimum((own**2).sum(1), (exact**2).sum(1))
    ratio = ((own - exact) ** 2).sum(1) / jnp.maximum(misfit, _NEGLIGIBLE**2 * residual.count)
    alike = jnp.isfinite(own).all() == jnp.isfinite(exact).all()
    return jnp.where(alike, jnp.sqrt(ratio.max()), jnp.inf)
