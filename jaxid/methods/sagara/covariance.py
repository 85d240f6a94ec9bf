"""The scatter of an estimate whose equation error is a moving average of the noise (eq. 24)."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxid.methods.sagara.equation import Equation
from jaxid.methods.sagara.regression import Solution
from jaxid.numerics.least_squares import root
from jaxid.numerics.padding import padded_length
from jaxid.numerics.spectra import fast_length, power

_NEAR_ZERO = 0.2  # the share of the errors from which their density at zero is estimated
_LEAST_SPARE = 0.05  # of the independent errors, once the fit has absorbed its part


def score_and_slope(
    equation: Equation, at: Solution, horizon: Int[Array, ""], robust: ArrayLike
) -> tuple[Float[Array, "p p"], Float[Array, "p p"]]:
    """The covariance of Σ ξ s, where the score s is e or sgn e, and the slope of that sum."""
    usable, p = at.weights > 0, equation.size
    scores, slope = at.errors, at.weights
    if equation.absolute:  # the slope of sgn e is twice the density of e at zero
        width = (
            jnp.nanquantile(jnp.where(usable, jnp.abs(scores), jnp.nan), _NEAR_ZERO)
            + jnp.finfo(scores.dtype).eps
        )
        slope = slope * jnp.exp(-((scores / width) ** 2) / 2) * (2 / jnp.pi) ** 0.5 / width
        scores = jnp.sign(scores)
    hessian = (slope * at.instruments).reshape(p, -1) @ at.regressors.reshape(p, -1).T

    size = fast_length(2 * padded_length(usable.shape[1]))
    density = _score_spectrum(equation, at, jnp.where(usable, scores, 0), horizon, size, robust)
    shaped = jnp.fft.rfft(at.weights * at.instruments, size) * root(density)
    shaped = jnp.fft.irfft(shaped, size).reshape(p, -1)
    # The fit absorbs about p of the independent errors, of which there is one for each horizon.
    rows = at.weights.sum() ** 2 / (at.weights**2).sum()
    spare = jnp.maximum(1 - 2 * p * horizon.astype(rows.dtype) / rows, _LEAST_SPARE)
    return shaped @ shaped.T / spare, hessian


def _score_spectrum(
    equation: Equation,
    at: Solution,
    scores: Float[Array, "E N"],
    horizon: Array,
    size: int,
    robust: ArrayLike,
) -> Float[Array, "F"]:
    """From the autocovariance: whole over the filter's length, then tapered for coloured noise."""
    n, dtype = equation.poles, scores.dtype
    periodogram = power(jnp.fft.rfft(scores * root(at.weights), size)).sum(0)
    autocovariance = jnp.fft.irfft(periodogram, size) / at.weights.sum()
    lag = jnp.minimum(jnp.arange(size), size - jnp.arange(size)).astype(dtype)
    taper = jnp.clip(2 - lag / (n * horizon + 1).astype(dtype), 0, 1)
    measured = jnp.fft.rfft(autocovariance * taper).real

    wh = 2 * jnp.pi * jnp.arange(size // 2 + 1, dtype=dtype) / size * horizon.astype(dtype)
    average, difference = jnp.sinc(wh / (2 * jnp.pi)), 2j * jnp.sin(wh / 2)
    terms = [a * difference ** (n - k) * average**k for k, a in enumerate([1, *at.theta[:n]])]
    white = power(sum(terms[1:], terms[0]))
    white *= autocovariance[0] / white.mean()
    # The measured one can dip to zero, so half of what white noise would give is its floor.
    return jnp.where(robust, jnp.maximum(measured, white / 2), white)
