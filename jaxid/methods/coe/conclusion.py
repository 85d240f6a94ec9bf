"""From the optimum of an `Objective` to a `Fit`."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxid.estimation.covariance import joint_covariance, spread
from jaxid.estimation.excitation import input_faults
from jaxid.estimation.experiments import Batch
from jaxid.estimation.fixed_point import implicit
from jaxid.estimation.parameters import invert_along
from jaxid.fit.result import Fit, Misfit, make_fit
from jaxid.fit.status import Code, worst
from jaxid.methods.coe.descent import Descent, directions_at
from jaxid.methods.coe.objective import Local, Objective, approximate
from jaxid.models.linear import LinearModel
from jaxid.models.state_space import StateSpace
from jaxid.numerics.polynomials import is_hurwitz
from jaxid.numerics.realisation import characteristic
from jaxid.numerics.trees import batched


def conclude(objective: Objective, found: Descent, covariance: str) -> Fit:
    theta, at = implicit(_stationarity, objective, found.theta, found.at, found.directions)
    model, offset, x0 = objective.unpack(theta)
    linear, names = isinstance(model, LinearModel), objective.free_names
    if x0 is not None and not linear:
        model = eqx.tree_at(lambda model: model.x0, model, x0[0])
    y, observed, size = objective.measured()
    count, outputs = observed.sum(1, dtype=y.dtype), len(y)

    directions = directions_at(objective, found.theta, found.at.gram, jnp.ones(len(theta), bool))
    # A linear model's states need not be determined, and its offsets may trade with them.
    nuisance = np.array([linear and name.startswith(("x0[", "offset[")) for name in names])
    nuisance = (
        nuisance if directions.shape[1] == len(names) else np.zeros(directions.shape[1], bool)
    )
    ridge = jnp.asarray(nuisance * jnp.finfo(y.dtype).eps ** 0.9, y.dtype)
    inverse, independent = invert_along(at.gram, directions, ridge)

    def of_output(columns: Array, errors: Array, observed: Array, variance: Array) -> Any:
        return spread(
            inverse,
            columns,
            columns @ columns.T,
            errors,
            observed,
            variance,
            covariance,
            outputs > 1,
        )

    variances = at.losses.variance * at.shares * count.sum() / (count.sum() - directions.shape[1])
    spreads = batched(of_output, at.columns, at.errors * at.losses.weights, observed, variances)
    cov = joint_covariance(spreads).reshape(outputs, len(theta), outputs, -1).sum((0, 2))

    code = worst(
        undetermined=~(independent | nuisance),
        delay_at_bound=objective.is_delay & (theta >= objective.upper),
    )
    code = jnp.maximum(code, found.code)
    if linear:
        code = jnp.maximum(code, _linear_faults(model, objective))
        if objective.solver is None:  # no ODE solver was at work
            code = jnp.where(code == Code.solver_failed, int(Code.not_finite), code)

    misfit = Misfit.of(jnp.where(observed, y, jnp.nan).T, (at.errors * size).T)
    log_variance = jnp.log(at.losses.cost / count) + 2 * jnp.log(size[:, 0])
    shown = np.flatnonzero(np.array(objective.source) >= 0)
    source = np.array(objective.source)[shown]
    return make_fit(
        "coe",
        objective.records[0],
        model,
        params=theta[source],
        names=[objective.names[k] for k in shown],
        cov=cov[np.ix_(source, source)],
        code=code,
        steps=found.steps,
        misfit=Misfit(count, misfit.unexplained, log_variance),
        offset=offset,
        robust=spreads.robust.any(),
        free=directions.shape[1],
        initial=objective.initial,
        white_variances=(variances.mean() * jnp.diagonal(inverse))[source],
        details={"history": found.history * jnp.exp(2 * count @ jnp.log(size[:, 0]) / count.sum())},
    )


def _stationarity(objective: Objective, theta: Array) -> tuple[Array, Local]:
    at = approximate(objective, theta, forward_only=False)
    return at.gradient, at


def _linear_faults(model: Any, objective: Objective) -> Array:
    batch = Batch.of(objective.records)
    step, (ny, nu) = batch.clock.step[0], model.shape
    if isinstance(model, StateSpace):
        free = sum(name[0] in "ABC" for name in objective.free_names)
        each = -(-min(free, len(model.A) * (ny + nu)) // (ny * nu))
        blocks, needed = (
            [model.A],
            np.full(nu, each + any(n[0] == "D" for n in objective.free_names)),
        )
    else:
        blocks = [model[index]._observer_form()[0] for index in np.ndindex(ny, nu)]
        tags = [["" if ny == nu == 1 else f"[{i},{j}]" for j in range(nu)] for i in range(ny)]
        plant = [name for name in objective.free_names if not name.startswith(("x0", "offset"))]
        needed = np.max([[sum(n.endswith(tag) for n in plant) for tag in row] for row in tags], 0)
    # Integrators pass: a mode counts as unstable if it grows e-fold within the record.
    shifted = [
        a * step - jnp.eye(len(a), dtype=a.dtype) / max(batch.lengths) for a in blocks if len(a)
    ]
    stable = [is_hurwitz(characteristic(a)[1:], len(a)) for a in shifted]
    u = batch.u.swapaxes(1, 2)
    size = jnp.abs(u).max((0, 2), keepdims=True)
    faults = input_faults(u / jnp.where(size > 0, size, 1), batch.lengths, jnp.asarray(needed))
    return jnp.maximum(faults, worst(unstable=~jnp.array(stable, bool)))
