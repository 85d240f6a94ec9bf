"""Inputs that make an experiment as informative as their amplitude allows."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid._runtime.compilation import compiled
from jaxid.analysis.information import cramer_rao
from jaxid.estimation.options import free_parameters, read_setup
from jaxid.fit.setup import Fixed
from jaxid.models.base import values_of
from jaxid.models.linear import LinearModel
from jaxid.models.parameters import Role
from jaxid.numerics.device import placed

_STARTS = 12


@placed
def design_input(
    model: Any,
    length: int,
    *,
    dt: ArrayLike,
    amplitude: ArrayLike = 1.0,
    criterion: str = "D",
    clock: int = 1,
    noise_std: ArrayLike = 1.0,
    estimate_delay: bool | None = None,
    fixed: Fixed | None = None,
    solver: Any = None,
    optimizer: Any = None,
    steps: int = 200,
    key: PRNGKeyArray | None = None,
) -> Float[Array, "N nu"]:
    """A zero-order-hold input within ±`amplitude` that minimises the Cramér-Rao bound.

    The best of several random binary signals is improved by projected gradient steps. The
    result is a local optimum, and is only as good as the guess in `model`. Arguments that are
    not listed here are those of `cramer_rao`.

    Args:
        model: A first guess at the plant, or a `Fit`.
        length: The number of samples.
        dt: The sampling interval.
        amplitude: The limit on |u|: one number, or one for each input. For an `ODE` its length
            gives the number of inputs.
        criterion: `"D"` minimises the covariance's determinant, and `"A"` the sum of the
            variances relative to the squared parameters.
        clock: The input changes only every `clock` samples.
        optimizer: An optax optimiser, which acts on u / amplitude; Adam by default.
        steps: The number of gradient steps.
        key: Draws the starting signals.
    """
    checks.one_of("criterion", criterion, ("D", "A"))
    solver = read_setup(model, solver=solver)[0].solver
    model, free = free_parameters(model, estimate_delay, fixed)
    parameters = [p for k, p in enumerate(model._parameters()) if k in free]
    names = [p.name for p in parameters]
    length = checks.whole_number("length", length, len(names) + 2)
    limit = checks.real_array("amplitude", amplitude).reshape(-1)
    inputs = model.shape[1] if isinstance(model, LinearModel) else len(limit)
    if len(limit) not in (1, inputs) or checks.known_to_fail(limit > 0):
        raise DataError(f"amplitude must be one positive number or {inputs}, not {amplitude!r}.")
    options = {
        "dt": checks.positive("dt", dt),
        "noise_std": noise_std,
        "estimate_delay": any(p.role == Role.DELAY for p in parameters),
        "fixed": tuple(p.name for p in model._parameters() if p.name and p.name not in names),
        "solver": solver,
    }
    sizes = length, checks.whole_number("clock", clock, 1), checks.whole_number("steps", steps)
    key = jax.random.key(0) if key is None else key
    limit = jnp.broadcast_to(limit, inputs)
    return _design(
        model, options, values_of(model, names), limit, criterion, optimizer, key, *sizes
    )


@compiled
def _design(
    model: Any,
    options: dict,
    values: Array,
    limit: Array,
    criterion: str,
    optimizer: Any,
    key: PRNGKeyArray,
    length: int,
    clock: int,
    steps: int,
) -> Array:
    import optax

    levels = -(-length // clock)
    optimizer = optax.with_extra_args_support(optax.adam(0.3) if optimizer is None else optimizer)

    def signal(level: Array) -> Array:
        return limit * jnp.repeat(level, clock, axis=0)[:length]

    def badness(level: Array) -> Array:
        cov = cramer_rao(model, signal(level), **options)
        variances = jnp.diagonal(cov)
        if criterion == "A":  # a parameter at zero has no relative error
            return jnp.log(
                jnp.where(values != 0, variances / jnp.where(values != 0, values, 1) ** 2, 0).sum()
            )
        correlation = cov * lax.rsqrt(variances * variances[:, None])
        floor = jnp.finfo(cov.dtype).eps ** 0.75 * jnp.eye(len(cov), dtype=cov.dtype)
        return jnp.log(variances).sum() + jnp.linalg.slogdet(correlation + floor)[1]

    def improve(state: tuple, _: None) -> tuple[tuple, None]:
        level, memory, best, least = state
        value, slope = jax.value_and_grad(badness)(level)
        best, least = jnp.where(value < least, level, best), jnp.fmin(value, least)
        change, memory = optimizer.update(
            slope, memory, level, value=value, grad=slope, value_fn=badness
        )
        return (jnp.clip(level + change, -1, 1), memory, best, least), None

    bits = jax.random.rademacher(key, (levels, len(limit)), limit.dtype)
    holds = jnp.round(jnp.geomspace(1, max(1, levels / 8), _STARTS)).astype(int)
    starts = bits[jnp.arange(levels) // holds[:, None]]
    start = starts[jnp.nanargmin(lax.map(badness, starts))]
    state = start, optimizer.init(start), start, jnp.full((), jnp.inf, limit.dtype)
    return signal(lax.scan(improve, state, length=steps + 1)[0][2])
