"""The Cramér-Rao bound: the least covariance that an unbiased estimate can have."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid._runtime.compilation import compiled
from jaxid.estimation.parameters import (
    across_bases,
    invert_along,
    is_black_box,
    matches,
    named,
    plant_names,
)
from jaxid.fit.result import Fit
from jaxid.models.base import Model
from jaxid.models.parameters import values_of, with_values
from jaxid.numerics.least_squares import column_scale


def cramer_rao(
    model: Any,
    u: ArrayLike,
    *,
    dt: ArrayLike | None = None,
    t: ArrayLike | None = None,
    hold: str = "zoh",
    noise_std: ArrayLike = 1.0,
    observed: ArrayLike | None = None,
    estimate_delay: bool | None = None,
    fixed: str | Sequence[str] = (),
    solver: Any = None,
) -> Float[Array, "p p"]:
    """The covariance bound for an experiment from rest with white Gaussian output noise.

    Rows follow `Fit.params` for the plant alone, with a denominator for each channel. The result
    is differentiable in `u`, and infinite on the diagonal for a parameter that is undetermined.

    Args:
        model: Any model, or a `Fit` of one.
        u: The input, with `dt` or `t`, `hold` and `solver` as in `simulate`.
        noise_std: The noise's standard deviation: one number, or one for each output.
        observed: False where an output sample will be missing, (N,) or (N, ny).
        estimate_delay: Whether the delays of transfer functions are parameters. By default only
            if `model` is a `Fit` that estimated one.
        fixed: Names of parameters that are known, as in `coe`.
    """
    model, names = free_parameters(model, estimate_delay, fixed)
    sampling = {"dt": dt, "t": t, "hold": hold, "solver": solver}
    shape = jax.eval_shape(lambda: model.simulate(u, **sampling)).shape
    std = checks.real_array("noise_std", noise_std)
    if std.size not in (1, shape[1]) or not (checks.is_traced(std) or (std > 0).all()):
        raise DataError(f"noise_std must be one positive number or {shape[1]}, not {noise_std!r}.")
    observed = (
        jnp.ones((shape[0], 1)) if observed is None else checks.signal_table("observed", observed)
    )
    if observed.shape not in (shape, (shape[0], 1)):
        raise DataError(f"observed has shape {observed.shape}, but the output has {shape}.")

    def weighted(values: Array) -> Array:
        return (
            with_values(model, names, values).simulate(u, **sampling) * observed / std.ravel()
        ).ravel()

    return _bound(model, tuple(names), jax.jacfwd(weighted)(values_of(model, names)))


def free_parameters(model: Any, estimate_delay: bool | None, fixed: Any) -> tuple[Any, list[str]]:
    if estimate_delay is None:
        estimate_delay = isinstance(model, Fit) and any(
            matches(n, "delay") for n in model.param_names
        )
    model = model.model if isinstance(model, Fit) else model
    if not isinstance(model, Model):
        raise DataError(f"Expected a jaxid model or Fit, not {type(model).__name__}.")
    names = plant_names(model, estimate_delay)
    held = named("fixed", fixed, names)
    if len(held) == len(names):
        raise DataError("The model has no free parameter: none holds a float, or all are fixed.")
    return model, [name for name in names if name not in held]


@compiled
def _bound(model: Any, names: tuple[str, ...], jacobian: Float[Array, "rows p"]) -> Array:
    gram = jacobian.T @ jacobian
    if is_black_box(model, names):
        scale = column_scale(gram)
        inverse, independent = invert_along(
            gram, across_bases(model, names, jnp.where(scale > 0, scale, 1))
        )
        independent = jnp.full(len(names), independent.all())
    else:
        inverse, independent = invert_along(gram, jnp.eye(len(names), dtype=gram.dtype))
    return inverse + jnp.diag(jnp.where(independent, 0, jnp.inf))
