"""The check of `FixedStep` against the adaptive solver."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxid._checks import known_to_fail, warn
from jaxid._runtime.compilation import compiled
from jaxid.estimation.fixed_point import frozen
from jaxid.estimation.residual import Residual
from jaxid.fit.result import Fit
from jaxid.fit.status import FitWarning, Severity, status_of
from jaxid.methods.coe.simulation import SimulationError
from jaxid.models.solvers import FixedStep
from jaxid.numerics.trees import choose, on_host, replace, take

_TOLERATED = 0.1  # of the fit's own error
_NEGLIGIBLE = 1e-3  # of the output: a smaller error of the fit counts as this


def with_steps_checked(objective: SimulationError, search: Callable[[], Fit]) -> Fit:
    """The fit gains `integration_error`: at its start and end, as a share of its own error."""
    if not isinstance(objective.solver, FixedStep):
        return search()
    objective = frozen(objective)
    first = _integration_error(objective, _first(objective))
    if known_to_fail(~((on_host(first) > 1) & (on_host(first) < np.inf))):
        warn(
            f"At the start, {objective.solver} errs by more than the model does, and may lead the "
            "search astray. Raise substeps, or use Adaptive.",
            FitWarning,
        )
    fit, parameters = search(), objective.parameters
    theta = take(frozen(fit.params), parameters.free[parameters.estimated])
    if objective.nodes is not None:
        objective = replace(objective, nodes=objective.nodes._replace(states=frozen(fit.nodes)))
    last = _integration_error(objective, theta)
    status = choose(last > _TOLERATED, status_of(int(Severity.step_too_long)), fit.status)
    details = fit.details | {"integration_error": jnp.stack([first, last])}
    return replace(fit, status=status, details=details)


_first = compiled(SimulationError.first)


@compiled
def _integration_error(objective: SimulationError, theta: Float[Array, "p"]) -> Float[Array, ""]:
    """Infinite if one solver fails, and NaN if both do."""
    residual = Residual.of(objective.scaled)
    own, exact = (
        residual.simulation_errors(each.simulate(theta, "forward"))
        for each in (objective, replace(objective, solver=None))
    )
    misfit = jnp.minimum((own**2).sum(1), (exact**2).sum(1))
    ratio = ((own - exact) ** 2).sum(1) / jnp.maximum(misfit, _NEGLIGIBLE**2 * residual.count)
    alike = jnp.isfinite(own).all() == jnp.isfinite(exact).all()
    return jnp.where(alike, jnp.sqrt(ratio.max()), jnp.inf)
