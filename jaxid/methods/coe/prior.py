"""A fit's memory of its prior. A function cannot be saved, so the fit keeps the prior's slope and
curvature at the estimate. They describe a normal prior exactly."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxid._runtime.compilation import compiled
from jaxid._runtime.watch import call_users
from jaxid.estimation.fixed_point import frozen
from jaxid.fit.result import Fit
from jaxid.models.base import Model, values_of, with_values
from jaxid.numerics.trees import replace

_PRIOR = "prior"  # in the fit's details: the slope, and under it the curvature


class QuadraticPrior(eqx.Module):
    """It serves as a `penalty`."""

    names: tuple[str, ...] = eqx.field(static=True)
    centre: Float[Array, "p"]
    shape: Float[Array, "p+1 p"]

    def __call__(self, model: Model) -> Float[Array, ""]:
        move = jnp.nan_to_num(values_of(model, self.names) - self.centre)
        return (self.shape[0] + move @ self.shape[1:] / 2) @ move


def with_prior_kept(fit: Fit, penalty: Callable | None) -> Fit:
    if penalty is None or not fit.cov.size:
        return fit
    penalty, model, params = frozen((penalty, fit.model, fit.params))
    shape = _shape(penalty, model, params, tuple(fit._names_in_model()))
    return replace(fit, details=fit.details | {_PRIOR: shape})


def prior_of(fit: Fit) -> QuadraticPrior | None:
    if _PRIOR not in fit.details:
        return None
    return QuadraticPrior(tuple(fit._names_in_model()), fit.params, fit.details[_PRIOR])


@compiled
def _shape(penalty: Callable, model: Model, params: Array, names: tuple[str, ...]) -> Array:
    def at(values: Array) -> Array:
        moved = with_values(model, names, values)
        return jnp.asarray(call_users(penalty, "__call__", moved), params.dtype)

    return jnp.vstack([jax.grad(at)(params), jax.hessian(at)(params)])
