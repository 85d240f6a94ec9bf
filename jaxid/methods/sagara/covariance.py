"""The scatter of an estimate whose equation error is a moving average of the noise (eq. 24)."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxid.methods.sagara.equation import Equation
from jaxid.methods.sagara.regression import Solution
from jaxid.numerics.least_squares import column_scale, solve_scaled
from jaxid.numerics.spectra import fast_length, power


def covariance(equation: Equation, at: Solution, horizon: Int[Array, ""]) -> Float[Array, "p p"]:
    """H⁻¹ Cov(Σ ξ s) H⁻ᵀ, where the score s is e or sgn e and H is the slope of Σ ξ s."""
    usable, p = at.weights > 0, equation.size
    scores, slope = at.errors, at.weights
    if equation.absolute:  # the slope of sgn e is twice the density of e at zero
        width = (
            jnp.nanquantile(jnp.where(usable, jnp.abs(scores), jnp.nan), 0.2)
            + jnp.finfo(scores.dtype).eps
        )
        slope = slope * jnp.exp(-((scores / width) ** 2) / 2) * (2 / jnp.pi) ** 0.5 / width
        scores = jnp.sign(scores)
    phi = at.regressors.reshape(p, -1)
    scale = column_scale(jnp.diag((slope.ravel() * phi**2).sum(1)))
    hessian = (slope * at.instruments).reshape(p, -1) @ phi.T
    influence = solve_scaled(hessian, (at.weights * at.instruments).reshape(p, -1), scale)

    size = fast_length(2 * usable.shape[1])
    density = _score_spectrum(equation, at, jnp.where(usable, scores, 0), horizon, size)
    shaped = jnp.fft.rfft(influence.reshape(at.regressors.shape), size) * jnp.sqrt(density)
    shaped = jnp.fft.irfft(shaped, size).reshape(p, -1)
    # The fit absorbs about p of the independent errors, of which there is one for each horizon.
    rows = at.weights.sum() ** 2 / (at.weights**2).sum()
    return shaped @ shaped.T / jnp.maximum(1 - 2 * p * horizon.astype(rows.dtype) / rows, 0.05)


def _score_spectrum(
    equation: Equation, at: Solution, scores: Float[Array, "E N"], horizon: Array, size: int
) -> Float[Array, "F"]:
    """From the autocovariance: whole over the filter's length, then tapered for coloured noise."""
    n, dtype = equation.poles, scores.dtype
    periodogram = power(jnp.fft.rfft(scores * jnp.sqrt(at.weights), size)).sum(0)
    autocovariance = jnp.fft.irfft(periodogram, size) / at.weights.sum()
    lag = jnp.minimum(jnp.arange(size), size - jnp.arange(size)).astype(dtype)
    taper = jnp.clip(2 - lag / (n * horizon + 1).astype(dtype), 0, 1)
    measured = jnp.fft.rfft(autocovariance * taper).real

    # Such an estimate can dip to zero, so half of what white noise would give is the floor.
    wh = 2 * jnp.pi * jnp.arange(size // 2 + 1, dtype=dtype) / size * horizon.astype(dtype)
    average, difference = jnp.sinc(wh / (2 * jnp.pi)), 2j * jnp.sin(wh / 2)
    k = jnp.arange(n + 1)[:, None]
    white = power(
        (jnp.append(1, at.theta[:n])[:, None] * difference ** (n - k) * average**k).sum(0)
    )
    return jnp.maximum(measured, autocovariance[0] * white / white.mean() / 2)
