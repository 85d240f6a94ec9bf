"""From each output's optimum to one `Fit`: covariance, status, units and names."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxid._runtime.compilation import compiled
from jaxid.data.record import Data
from jaxid.estimation.covariance import Spread, joint_covariance, spread
from jaxid.estimation.excitation import input_faults
from jaxid.estimation.fixed_point import implicit
from jaxid.estimation.transfer.layout import Layout
from jaxid.estimation.transfer.problem import Problem, to_physical, unit_factors
from jaxid.estimation.transfer.sensitivities import Linearisation, linearise
from jaxid.estimation.transfer.structure import Structure
from jaxid.fit.result import Fit, Misfit, make_fit
from jaxid.fit.status import worst
from jaxid.methods.refined_iv.iteration import Optimum, on_bounds
from jaxid.models.transfer import TransferFunction, from_table
from jaxid.numerics.least_squares import invert_gram


class Estimate(NamedTuple):
    """One output's result in the user's units, still padded."""

    theta: Float[Array, "P"]
    spread: Spread
    white_variances: Float[Array, "P"]
    misfit: Misfit
    code: Int[Array, ""]
    steps: Int[Array, ""]


def for_each_output(function: Callable, *tables: Any) -> Any:
    """`function(i, row, ...)` for each output i, stacked, and compiled only once."""
    outputs = len(jax.tree.leaves(tables)[0])
    if outputs > 1:
        return lax.map(lambda rows: function(*rows), (jnp.arange(outputs), *tables))
    result = function(0, *jax.tree.map(lambda table: jnp.asarray(table)[0], tables))
    return jax.tree.map(lambda x: x[None], result)


def conclude(problem: Problem, optimum: Optimum, covariance: str, joint: bool) -> Estimate:
    """The estimate at an output-error optimum, differentiable in the data."""
    theta, at = implicit(
        _stationarity, problem, optimum.theta, optimum.at, problem.directions(optimum.moving)
    )
    inverse, determined = invert_equations(problem, at.equations.gram)
    variance = at.variance * problem.count / (problem.count - problem.free.sum())
    errors = spread(
        inverse, at.columns, None, at.errors, problem.observed, variance, covariance, joint
    )

    code = verdict(problem, optimum._replace(at=at), inverse, determined)
    misfit = output_misfit(problem, at.residuals, at.cost)
    return in_user_units(problem, theta, errors, variance * inverse, misfit, code, optimum.steps)


def verdict(
    problem: Problem, optimum: Optimum, inverse: Array, determined: Array
) -> Int[Array, ""]:
    """The status code. A pole held at the edge of stability is a fault if the data push on it."""
    at, (low, high) = optimum.at, on_bounds(problem, optimum.theta)
    push = at.equations.gradient @ inverse @ at.equations.gradient
    code = worst(
        unstable=low[problem.layout.index.den].any()
        & (push > 25 * at.variance + 1e-12 * at.energy),
        delay_at_bound=high,
        undetermined=~determined,
    )
    return jnp.maximum(code, optimum.code)


def invert_equations(problem: Problem, gram: Float[Array, "P P"]) -> tuple[Array, Array]:
    """(ZᵀZ)⁻¹ over the free slots, and whether it determines the plant.

    Initial states need not be determined: two channels may share a pole.
    """
    tie, plant = problem.directions(problem.free), np.arange(len(gram)) < problem.layout.plant_size
    states = np.isin(np.arange(len(gram)), problem.layout.index.x0)
    ridge = jnp.asarray(states * jnp.finfo(gram.dtype).eps ** 0.9, gram.dtype)
    inverse, independent = invert_gram(tie.T @ gram @ tie, ridge)
    return tie @ inverse @ tie.T, jnp.all(independent | ~problem.free | ~plant)


def faults_of_inputs(problem: Problem) -> Int[Array, ""]:
    layout = problem.layout
    own = problem.free[: layout.plant_size].reshape(layout.inputs, -1).sum(1)
    return input_faults(problem.inputs(), problem.lengths, own)


def output_misfit(problem: Problem, residuals: Array, cost: Array) -> Misfit:
    misfit = Misfit.of(jnp.where(problem.observed, problem.y, jnp.nan), residuals)
    log_variance = jnp.log(cost / problem.count) + 2 * jnp.log(problem.units.y_size)
    return Misfit(misfit.count, misfit.unexplained, log_variance)


def in_user_units(
    problem: Problem,
    theta: Float[Array, "P"],
    errors: Spread,
    white_cov: Float[Array, "P P"],
    misfit: Misfit,
    code: Array,
    steps: Array,
) -> Estimate:
    layout = problem.layout
    if layout.recentred:
        jacobian = jax.jacfwd(lambda theta: to_physical(problem, theta))(theta)
    else:
        jacobian = jnp.diag(unit_factors(problem))
    errors = errors._replace(
        cov=jacobian @ errors.cov @ jacobian.T,
        influence=None if errors.influence is None else jacobian @ errors.influence,
    )
    faults = faults_of_inputs(problem)
    white_variances = jnp.diagonal(white_cov) * jnp.diagonal(jacobian) ** 2
    physical = jnp.where(
        jnp.isfinite(misfit.count * problem.y.sum()), to_physical(problem, theta), jnp.nan
    )
    return Estimate(physical, errors, white_variances, misfit, jnp.maximum(code, faults), steps)


@compiled
def assemble(
    method: str,
    records: Sequence[Data],
    structure: Structure,
    layout: Layout,
    estimates: Estimate,
    delay: Float[Array, "ny nu"] | None,
    details: dict[str, Any] | None = None,
    extra: int = 0,
) -> Fit:
    """`estimates` is stacked over the outputs. Each has `extra` parameters beyond `structure`."""
    (ny, nu), theta = structure.shape, estimates.theta
    rows: list[list[Any]] = [[None] * nu for _ in range(ny)]
    positions, names = [], []
    for i in range(ny):
        parts = layout.split(theta[i])
        for j, poles, zeros in structure.channels(i):
            known = 0.0 if delay is None else delay[i, j]
            rows[i][j] = TransferFunction(
                parts.num[j, -zeros - 1 :],
                jnp.append(1, parts.den[j, :poles]),
                parts.delay[j, 0] if structure.free_delay[i][j] else known,
            )
            positions.append(i * layout.size + layout.positions(structure, i, j))
            names += structure.names(i, j)
    positions += [i * layout.size + layout.index.offset for i in range(ny)]
    names += [f"offset[{i}]" for i in range(ny) if layout.offset]
    states = np.hstack([i * layout.size + layout.state_positions(structure, i) for i in range(ny)])
    names += state_names(*states.shape)
    kept = np.concatenate([*positions, states.ravel()])
    return make_fit(
        method,
        records[0],
        from_table(rows),
        params=theta.ravel()[kept],
        names=names,
        cov=joint_covariance(estimates.spread)[np.ix_(kept, kept)],
        code=estimates.code.max(),
        steps=estimates.steps.max(),
        misfit=estimates.misfit,
        offset=theta[:, layout.plant_size] if layout.offset else None,
        initial=structure.initial,
        robust=estimates.spread.robust.any(),
        free=sum(structure.count(i, len(records)) + extra for i in range(ny)),
        white_variances=estimates.white_variances.ravel()[kept],
        details=details,
    )


def state_names(experiments: int, states: int) -> list[str]:
    if experiments == 1:
        return [f"x0[{k}]" for k in range(states)]
    return [f"x0[{e},{k}]" for e, k in np.ndindex(experiments, states)]


def _stationarity(problem: Problem, theta: Array) -> tuple[Array, Linearisation]:
    at = linearise(problem, theta)
    return at.equations.gradient, at
