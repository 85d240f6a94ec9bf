"""From the covariance of a fit's parameters to that of its models, and of what they give."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid._runtime.compilation import compiled
from jaxid.models.parameters import Role
from jaxid.numerics.least_squares import root, semidefinite_factor
from jaxid.numerics.trees import on_host

_DIFFERENCE = 0.01  # standard errors: the step for a function that JAX cannot trace


def sample(fit: Any, key: PRNGKeyArray, n: int) -> Any:
    if fit.params.ndim > 1:  # A failed run gets models that are not finite, and spoils no other.
        keys = jax.random.split(checks.random_key(key), len(fit.params))
        return eqx.filter_vmap(lambda one, key: sample(one, key, n))(fit, keys)
    _check(fit)
    if checks.known_to_fail(abs(on_host(fit.cov)) < np.inf):
        raise DataError(f"This fit has no finite covariance to draw from. {fit.status}")
    shape = checks.whole_number("n", n, 1), len(fit.params)
    return _drawn_models(fit, jax.random.normal(checks.random_key(key), shape, fit.params.dtype))


@compiled
def _drawn_models(fit: Any, normal: Float[Any, "n p"]) -> Any:
    """A delay that is drawn below zero is mirrored."""
    params = fit.params + normal @ semidefinite_factor(fit.cov).T
    delays = np.array([p.role == Role.DELAY for p in fit._parameters()])
    params = jnp.where(delays, jnp.abs(params), params)
    return eqx.filter_vmap(lambda params: fit._with_params(params).model)(params)


def models_at(fit: Any, normal: Float[np.ndarray, "n p"]) -> list[Any]:
    """Returns a model for each row of standard normal numbers. It works in NumPy, so that a plot or
    a margin waits for no compiler."""
    fit = on_host(fit)
    params = fit.params + (normal @ covariance_factor(fit.cov).T).astype(fit.params.dtype)
    params = np.where([p.role == Role.DELAY for p in fit._parameters()], abs(params), params)
    return [fit._with_params(row).model for row in params]


def covariance_factor(cov: Any) -> np.ndarray:
    """Returns F with F Fᵀ = cov, which may be singular and of any scale."""
    scale = np.sqrt(abs(np.diagonal(cov)).astype(float))
    scale[scale == 0] = 1
    values, vectors = np.linalg.eigh(cov / scale / scale[:, None])
    return (scale * (np.diagonal(cov) != 0))[:, None] * vectors * np.sqrt(np.maximum(values, 0))


def propagate(fit: Any, f: Callable[[Any], Any]) -> tuple[Any, Any]:
    if fit.params.ndim > 1:
        return eqx.filter_vmap(lambda one: propagate(one, f))(fit)
    _check(fit)
    finite = jnp.isfinite(fit.cov).all()
    moves = semidefinite_factor(jnp.where(finite, fit.cov, 0)).T

    def value_at(params: Array) -> Any:
        return jax.tree.map(jnp.asarray, f(fit._with_params(params).model))

    try:
        value, slopes = jax.vmap(
            lambda move: jax.jvp(value_at, (fit.params,), (move,)), out_axes=(None, 0)
        )(moves)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        if not fit._is_known():
            raise
        sides = [
            [value_at(fit.params + h * move) for move in moves] for h in (_DIFFERENCE, -_DIFFERENCE)
        ]
        ahead, behind = (jax.tree.map(lambda *x: jnp.stack(x), *side) for side in sides)
        slopes = jax.tree.map(lambda a, b: (a - b) / (2 * _DIFFERENCE), ahead, behind)
        value = value_at(fit.params)

    def stderr(slope: Array) -> Array:
        if slope.dtype == jax.dtypes.float0:
            raise DataError("f must return real or complex numbers, not integers or booleans.")
        return jnp.where(finite, root((slope * slope.conj()).real.sum(0)), jnp.inf)

    return value, jax.tree.map(stderr, slopes)


def _check(fit: Any) -> None:
    if not fit.cov.size:
        raise DataError(
            "This fit was trained without a covariance. Refit it with a least-squares optimizer, "
            "or with its network fixed."
        )
