"""Losses on the output error, each with its own estimate of the noise scale.

A robust loss is minimised over the parameters and the scale together, so it has no threshold
to set and does not depend on units.
"""

from typing import Any, NamedTuple, get_args

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxid.fit.setup import LossName

LOSSES = get_args(LossName)
_HUBER, _CAUCHY = 1.345, 2.385  # 95 % efficient on Gaussian noise
_SCALE_STEPS = 24
_GEOMETRIC_TO_VARIANCE = 3.56  # σ² over the geometric mean of Gaussian squares


class Loss(NamedTuple):
    cost: Float[Array, ""]  # on Gaussian noise, about the sum of squares
    weights: Float[Array, "N"]  # of iteratively reweighted least squares
    variance: Float[Array, ""]  # times the inverse of the weighted Gram matrix, the covariance


def measure(name: LossName, errors: Float[Array, "N"], observed: Bool[Array, "N"]) -> Loss:
    """`errors` are zero where not `observed`, and scaled so that the output is of size one."""
    count, squares = observed.sum(dtype=errors.dtype), errors**2
    if name == "squared":
        cost = squares.sum()
        return Loss(cost, observed.astype(errors.dtype), cost / count)

    def mean(values: Array) -> Array:
        return (observed * values).sum() / count

    normal = _GAUSSIAN[name]
    floor = (100 * jnp.finfo(errors.dtype).eps) ** 2

    def rescale(_: int, variance: Array) -> Array:
        return (
            variance * mean(terms(name, squares / variance).dispersion) / normal.dispersion + floor
        )

    geometric = _GEOMETRIC_TO_VARIANCE * jnp.exp(mean(jnp.log(squares + floor)))
    variance = lax.fori_loop(0, _SCALE_STEPS, rescale, geometric)
    at = terms(name, squares / variance)
    excess = mean(at.rho) - normal.rho
    if name == "huber":  # Huber's second proposal: σ (mean ρ + constant)
        factor = 1 + excess / (normal.rho + normal.dispersion / 2)
    else:  # the likelihood: mean ρ + constant · ln σ
        factor = jnp.exp(excess / normal.dispersion)
    efficiency = mean(at.weight) / mean(at.curvature) ** 2
    return Loss(
        cost=count * variance * factor**2,
        weights=observed * at.weight,
        variance=mean(at.weight**2 * squares) * efficiency,
    )


class Terms(NamedTuple):
    """Functions of the standardised error z, where ψ = ρ'."""

    rho: Array
    weight: Array  # ψ / z
    curvature: Array  # ψ'
    dispersion: Array  # its mean fixes the scale


def terms(name: LossName, z2: Array, xp: Any = jnp) -> Terms:
    if name == "huber":
        weight = _HUBER / xp.maximum(z2, _HUBER**2) ** 0.5
        return Terms(z2 * weight * (1 - weight / 2), weight, z2 <= _HUBER**2, z2 * weight**2)
    weight = 1 / (1 + z2 / _CAUCHY**2)
    return Terms(
        _CAUCHY**2 / 2 * xp.log1p(z2 / _CAUCHY**2), weight, weight * (2 * weight - 1), z2 * weight
    )


def _gaussian_means(name: LossName) -> Terms:
    z2: Any = np.linspace(-8, 8, 4001) ** 2
    return Terms._make(float(np.average(t, weights=np.exp(-z2 / 2))) for t in terms(name, z2, np))


_GAUSSIAN = {name: _gaussian_means(name) for name in LOSSES[1:]}
