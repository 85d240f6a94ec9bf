"""From a scaled plant to a `Fit`: basis, errors, status, units and names."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxid.data.record import Data
from jaxid.estimation.excitation import input_faults
from jaxid.estimation.finish import state_names
from jaxid.fit.result import Fit, Misfit, make_fit
from jaxid.fit.status import worst
from jaxid.methods.state_space.basis import canonical, free_entries, owners_and_powers
from jaxid.methods.state_space.errors import errors_of
from jaxid.methods.state_space.problem import Plant, Problem
from jaxid.methods.state_space.tuning import Trial
from jaxid.models.parameters import names_of
from jaxid.models.state_space import StateSpace


def conclude(
    method: str,
    record: Data,
    problem: Problem,
    trial: Trial,
    passes: Array,
    indices: Any,
    exact: bool,
) -> Fit:
    """With NumPy `indices` the parameters are the free entries. With traced ones nobody knows
    yet which those are, so all of A, B and C are listed. `exact` is as in `free_entries`."""
    (ny, nu), n = problem.shape, len(trial.plant.a)
    plant = canonical(trial.plant, indices, trial.rate, exact)
    others = _other_entries(problem, plant)
    free_a, free_c = free_entries(indices, n, exact)
    if isinstance(indices, np.ndarray):
        free = listed = _flat(others._replace(a=free_a, c=free_c), np)
        slots = int(free.sum())
    else:
        free = _flat(others._replace(a=free_a, c=free_c), jnp)
        listed = _flat(others._replace(a=~others.a, c=~others.c), np)
        slots = int(_flat(others, np).sum()) + ny * n
    positions = jnp.flatnonzero(free, size=slots, fill_value=len(free))
    errors = errors_of(problem, plant, positions, trial.stable)

    (flat, unravel), units = ravel_pytree(plant), _flat(_units(problem, trial, indices), jnp)
    physical = unravel(flat * units)
    physical = physical._replace(offset=physical.offset + problem.y_level)
    model = StateSpace(*physical[:4])
    to_params = units[listed, None] * (np.flatnonzero(listed)[:, None] == positions)
    bias = to_params @ errors.bias
    cov = to_params @ errors.scatter @ to_params.T + jnp.outer(bias, bias)

    names = names_of(model)
    names += [*(f"offset[{i}]" for i in range(ny)), *state_names(*plant.x0.shape)]
    needed = jnp.full(nu, -(-n // nu) + indices.max() + problem.terms.feedthrough)
    code = worst(
        unstable=~trial.stable,
        undetermined=trial.stable & ~errors.determined,
        not_finite=~jnp.isfinite(problem.u).all() | jnp.isinf(problem.y).any(),
    )
    return make_fit(
        method,
        record,
        model,
        params=_flat(physical, jnp)[listed],
        names=[str(names[k]) for k in np.flatnonzero(listed)],
        cov=jnp.where(trial.stable, cov, jnp.diag(jnp.full_like(bias, jnp.inf))),
        code=jnp.maximum(code, input_faults(problem.u, problem.lengths, needed)),
        steps=passes,
        initial=problem.terms.initial,
        misfit=Misfit(
            problem.count,
            trial.unexplained,
            jnp.log(trial.mean_square) + 2 * jnp.log(problem.y_size),
        ),
        offset=physical.offset,
        robust=True,
        free=jnp.sum(free, dtype=flat.dtype),
        details=trial.details | {"indices": jnp.asarray(indices), "bias": bias},
    )


def _flat(plant: Plant, library: Any) -> Any:
    return library.concatenate([field.ravel() for field in plant])


def _other_entries(problem: Problem, plant: Plant) -> Any:
    """A mask of what is estimated outside A and C."""
    estimated = ("b", *problem.terms.levels, *("d",) * bool(problem.terms.feedthrough))
    return Plant(*(np.full(x.shape, name in estimated) for name, x in plant._asdict().items()))  # type: ignore[arg-type]


def _units(problem: Problem, trial: Trial, indices: Any) -> Plant:
    """Factors to the user's units, with the states dtᵏ yᵢ⁽ᵏ⁾.

    The dtᵏ keeps A's entries within range whatever the unit of time.
    """
    owner, power = owners_and_powers(indices, len(trial.plant.a))
    state = problem.y_size[owner] * trial.rate ** power.astype(trial.rate.dtype)
    by_row, output = state[:, None] / problem.step, problem.y_size[:, None]
    return Plant(
        a=by_row / state,
        b=by_row / problem.u_size,
        c=output / state,
        d=output / problem.u_size,
        offset=problem.y_size,
        x0=jnp.broadcast_to(state, trial.plant.x0.shape),
    )
