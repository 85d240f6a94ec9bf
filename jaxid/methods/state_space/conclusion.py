"""From a scaled plant to a `Fit`: its basis, its bias and its units."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxid.data.record import Data
from jaxid.estimation.finish import Estimate, Result, finish, hand_over, unknown_cov
from jaxid.estimation.parameters import Parameters
from jaxid.estimation.residual import Residual
from jaxid.fit.result import Fit
from jaxid.fit.status import worst
from jaxid.methods.state_space.basis import canonical, free_entries, owners_and_powers
from jaxid.methods.state_space.errors import towards_optimum
from jaxid.methods.state_space.problem import Plant, Problem
from jaxid.methods.state_space.tuning import Trial
from jaxid.models.parameters import Role, numbers_of
from jaxid.models.state_space import StateSpace
from jaxid.numerics.trees import batched, replace, take

# A bias is reported in the status if it adds more to an output's errors than the noise does, and
# more than this share of the output's standard deviation.
_MATERIAL_BIAS = 0.05


def conclude(
    method: str, problem: Problem, trial: Trial, passes: Array, indices: Any, exact: bool
) -> Fit:
    """With NumPy `indices` the parameters are the free entries. With traced ones nobody knows
    yet which those are, so all of A, B and C are listed. `exact` is as in `free_entries`."""
    experiments, (ny, nu), n = problem.experiments, problem.shape, len(trial.plant.a)
    plant, units = (
        canonical(trial.plant, indices, trial.rate, exact),
        _units(problem, trial, indices),
    )
    (flat, unravel), states = ravel_pytree(plant), n * (problem.initial == "estimate")

    def to_result(plant: Plant, origin: Any = experiments.units.y_origin) -> Result:
        a, b, c, d, offset, x0 = map(jnp.multiply, plant, units)
        level = offset + origin if problem.offset else None
        return Result(StateSpace(a, b, c, d), level, None, x0 if states else None)

    parameters = Parameters.of(
        to_result(plant)[0]._parameters(), ny * problem.offset, len(plant.x0), states
    )
    parameters = parameters.fix(parameters.having(Role.FEEDTHROUGH) & (not problem.feedthrough))
    free_a, free_c = free_entries(indices, n, exact)
    if isinstance(indices, np.ndarray):
        rest = np.ones(len(parameters.entries) - n * (n + nu + ny), bool)
        parameters = parameters.fix(
            ~np.concatenate([free_a, np.ones((n, nu), bool), free_c, rest], None)
        )
    real = jnp.broadcast_to((experiments.lengths[:, None] > 0) & bool(states), plant.x0.shape)
    masks: tuple = free_a, True, free_c, problem.feedthrough, problem.offset, real
    free = jnp.concatenate(
        [jnp.broadcast_to(f, x.shape).ravel() for f, x in zip(masks, plant, strict=True)]
    )
    slots = int(parameters.free.sum()) - (0 if isinstance(indices, np.ndarray) else n * n)
    positions = jnp.flatnonzero(free, size=slots, fill_value=len(flat))

    def moved(start: Array, theta: Array) -> Plant:
        return unravel(start.at[positions].add(theta, mode="drop"))

    last, gram = towards_optimum(problem, plant, positions, trial.stable)
    simulated = problem.simulate(trial.plant).swapaxes(0, 1).reshape(ny, -1)
    at = batched(Residual.linearise, Residual.of(experiments), simulated)
    excess = trial.mean_square - last.mean_square
    biased = excess > jnp.maximum(last.mean_square, _MATERIAL_BIAS**2 * problem.y_variance)
    estimate = Estimate(
        theta=jnp.zeros_like(last.bias),
        at=at._replace(gram=gram, cross=last.gram),
        directions=jnp.diag((positions < len(flat)).astype(flat.dtype)),
        severity=worst(unstable=~trial.stable, biased=biased.any()),
        steps=passes,
        optional=~trial.stable,
        bias=last.bias,
        score=last.score,
    )
    bias = numbers_of(to_result(moved(0 * flat, last.bias), origin=0))[parameters.estimated]
    fit = finish(
        method,
        experiments,
        parameters,
        estimate,
        lambda theta: to_result(moved(flat, theta)),
        covariance=problem.covariance,
        initial=problem.initial,
        details=trial.details | {"indices": jnp.asarray(indices), "bias": bias},
        needed=jnp.full((ny, nu), -(-n // nu) + indices.max() + problem.feedthrough),
    )
    return replace(fit, cov=jnp.where(trial.stable, fit.cov, unknown_cov(bias)))


def with_search(fit: Fit, records: Sequence[Data], searched: dict[str, Array]) -> Fit:
    """`hand_over`, with the scores of a search."""
    fit = hand_over(fit, records)
    return replace(
        fit, details=fit.details | searched | {"bias": take(fit.bias, slice(len(fit.params)))}
    )


def _units(problem: Problem, trial: Trial, indices: Any) -> Plant:
    """Factors to the user's units, with the states dtᵏ yᵢ⁽ᵏ⁾.

    The dtᵏ keeps A's entries within range whatever the unit of time.
    """
    owner, power = owners_and_powers(indices, len(trial.plant.a))
    units = problem.experiments.units
    state = units.y_size[owner] * trial.rate ** power.astype(trial.rate.dtype)
    by_row, output = state[:, None] / units.time, units.y_size[:, None]
    return Plant(
        a=by_row / state,
        b=by_row / units.u_size,
        c=output / state,
        d=output / units.u_size,
        offset=units.y_size,
        x0=jnp.broadcast_to(state, trial.plant.x0.shape),
    )
