"""B-splines of any degree on evenly spaced knots, at any times.

Positions are in knot intervals. On interval i the spline mixes coefficients i to i + degree, and
every interval has the same polynomials. They are kept in Legendre's orthonormal basis, where the
integral of a square is a sum of squares: exactly what Gauss's rule gives.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int
from numpy.polynomial import Legendre


@functools.cache
def segments(degree: int) -> Float[np.ndarray, "derivative legendre spline"]:
    """The B-splines on one interval and their derivatives, by Cox and de Boor's recursion."""
    x = Legendre.identity(domain=[0, 1])
    levels = [[x**0]]
    for p in range(1, degree + 1):
        lower = [0 * x, *levels[-1], 0 * x]
        levels.append(
            [((x + p - j) * lower[j] + (j + 1 - x) * lower[j + 1]) / p for j in range(p + 1)]
        )
    table = np.zeros((degree + 1,) * 3)
    for k in range(degree + 1):
        # The k-th derivative is a spline of lower degree in the coefficients' k-th differences.
        lower_table = np.transpose(
            [np.pad(piece.coef, (0, degree + 1 - len(piece.coef))) for piece in levels[degree - k]]
        )
        table[k] = lower_table @ np.diff(np.eye(degree + 1), k, axis=0)
    return table / np.sqrt(2 * np.arange(degree + 1) + 1)[:, None]


def legendre(x: Float[Array, "..."], degree: int) -> Float[Array, "degree+1 ..."]:
    """The polynomials that are orthonormal on [0, 1]."""

    def raise_degree(pair: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        lower, present = pair
        higher = ((2 * k + 1) * (2 * x - 1) * present - k * lower) / (k + 1)
        return (present, higher), present * jnp.sqrt(2 * k + 1)

    start = jnp.zeros_like(x), jnp.ones_like(x)
    return lax.scan(raise_degree, start, jnp.arange(degree + 1, dtype=x.dtype))[1]


def locate(position: Float[Array, "N"], count: Int[Array, ""]) -> tuple[Array, Array]:
    """The interval, of `count`, and the place within it."""
    interval = jnp.clip(jnp.floor(position).astype(jnp.int32), 0, count - 1)
    return interval, position - interval.astype(position.dtype)


def evaluate(
    coefficients: Float[Array, "K ..."], interval: Int[Array, "N"], basis: Float[Array, "w N"]
) -> Float[Array, "... N"]:
    """`basis` holds the values of each interval's B-splines, or of one of their derivatives."""
    near = coefficients[interval + np.arange(len(basis))[:, None]]
    return (jnp.moveaxis(near, (0, 1), (-2, -1)) * basis).sum(-2)


def held_moments(
    position: Float[Array, "N"], u: Float[Array, "N"], ramps: Array, count: Array, degree: int
) -> Float[Array, "N degree+1"]:
    """The integrals of a held signal against `legendre` on each of `count` < N intervals.

    Cut at every sample and every knot the integrand is a polynomial, so Gauss's rule is exact.
    """
    knots = jnp.minimum(jnp.arange(len(u)), count).astype(position.dtype)
    cuts = jnp.sort(jnp.concatenate([position, knots]))
    start, width = cuts[:-1], jnp.diff(cuts)
    sample = jnp.clip(jnp.searchsorted(position, start, side="right") - 1, 0, len(u) - 2)
    gap = position[sample + 1] - position[sample]
    slope = jnp.where(
        ramps & (gap > 0), (u[sample + 1] - u[sample]) / jnp.where(gap > 0, gap, 1), 0
    )
    interval, within = locate(start, count)
    nodes, weights = np.polynomial.legendre.leggauss((degree + 3) // 2)
    ahead = width * jnp.asarray((nodes[:, None] + 1) / 2, position.dtype)
    values = (u[sample] + slope * (start - position[sample] + ahead)) * width
    values = values.astype(u.dtype) * jnp.asarray(weights[:, None] / 2, u.dtype)
    moments = (legendre((within + ahead).astype(u.dtype), degree) * values).sum(1)
    return jnp.zeros((len(u), degree + 1), u.dtype).at[interval].add(moments.T)
