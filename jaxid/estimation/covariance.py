"""The covariance of an estimate whose error is linear in the noise: θ̂ - θ = Ψ v."""

from typing import NamedTuple

import equinox.internal as eqxi
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxid.numerics.arma import autoregression
from jaxid.numerics.spectra import correlate, fast_length

COVARIANCES = ("auto", "white", "robust")
TESTED_LAGS, REJECTED = 16, 39.3  # Box and Pierce's test; white noise fails once in 1,000
_AR_ORDER = 32


class Spread(NamedTuple):
    """The estimate's error is `influence @ shocks` for white shocks of unit variance.

    `influence` and `shocks` serve only to relate several outputs, and are otherwise None.
    """

    cov: Float[Array, "p p"]
    robust: Bool[Array, ""]
    influence: Float[Array, "p rows"] | None
    shocks: Float[Array, "rows"] | None


def spread(
    inverse: Float[Array, "p p"],
    columns: Float[Array, "p rows"],
    gram: Float[Array, "p p"] | None,
    errors: Float[Array, "rows"],
    observed: Bool[Array, "rows"],
    variance: Float[Array, ""],
    covariance: str,
    joint: bool,
) -> Spread:
    """Ψ is `inverse @ columns`. `gram` is None where `inverse` inverts the columns' own Gram
    matrix, as for least squares.

    The robust covariance models the errors as an autoregression over the samples that exist,
    and passes Ψ backwards through it. "auto" takes it where the errors fail a whiteness test.
    """
    rows, dtype = len(errors), errors.dtype

    def white() -> Spread:
        cov = variance * (inverse if gram is None else inverse @ gram @ inverse.T)
        influence = jnp.sqrt(variance) * inverse @ columns if joint else None
        return Spread(cov, jnp.array(False), influence, errors if joint else None)

    if covariance == "white":
        return white()

    def opened(x: Array) -> Array:
        return observed * x[..., jnp.cumsum(observed) - 1]

    compact, count = _closed_up(errors, observed), observed.sum(dtype=dtype)
    r = correlate(compact, compact, _AR_ORDER + 1)
    r = jnp.where(r[0] > 0, r / jnp.where(r[0] > 0, r[0], 1), jnp.eye(1, len(r), dtype=dtype)[0])

    def robust() -> Spread:
        d, size = jnp.append(1, autoregression(r, count)), fast_length(2 * rows + _AR_ORDER)
        response = jnp.fft.rfft(d, size)
        shaped = jnp.fft.irfft(
            jnp.fft.rfft(_closed_up(inverse @ columns, observed), size) / response.conj(), size
        )
        shaped *= jnp.sqrt(variance * (d @ r))
        if not joint:
            return Spread(shaped @ shaped.T, jnp.array(True), None, None)
        shocks = jnp.fft.irfft(jnp.fft.rfft(compact, size) * response, size)
        return Spread(shaped @ shaped.T, jnp.array(True), opened(shaped), opened(shocks))

    if covariance == "robust":
        return robust()
    coloured = count * (r[1 : TESTED_LAGS + 1] ** 2).sum() > REJECTED
    # The outer test lets a whole batch skip the robust branch; under vmap the inner one selects.
    return lax.cond(eqxi.unvmap_any(coloured), lambda: lax.cond(coloured, robust, white), white)


def unpredictable_share(
    errors: Float[Array, "rows"], observed: Bool[Array, "rows"]
) -> Float[Array, ""]:
    """The share of the errors' variance that an autoregression leaves."""
    compact = _closed_up(errors, observed)
    r = correlate(compact, compact, _AR_ORDER + 1)
    d = jnp.append(1, autoregression(r, observed.sum()))
    # Not d @ r, which counts the jump from zero to the first error, and back from the last.
    innovations = jnp.convolve(compact, d)[: len(compact)]
    steady = (jnp.arange(len(compact)) >= 2) & (jnp.arange(len(compact)) < observed.sum())
    return (steady * innovations**2).sum() / r[0]


def _closed_up(
    x: Float[Array, "... rows"], observed: Bool[Array, "rows"]
) -> Float[Array, "... rows"]:
    """The samples that exist, moved to the front."""

    def close() -> Array:
        place = jnp.where(observed, jnp.cumsum(observed) - 1, len(observed))
        return jnp.zeros_like(x).at[..., place].set(x, mode="drop")

    return lax.cond(
        jnp.any(observed[1:] & ~observed[:-1]), close, lambda: jnp.where(observed, x, 0)
    )


def joint_covariance(spreads: Spread) -> Float[Array, "ny*p ny*p"]:
    """The covariance across stacked outputs, whose noises may be correlated."""
    outputs, p = spreads.cov.shape[:2]
    if spreads.influence is None or spreads.shocks is None:
        return spreads.cov.reshape(p, p)
    squares, present = spreads.shocks**2, (spreads.shocks != 0).astype(spreads.cov.dtype)
    shared = squares @ present.T  # each output's energy on the rows that it shares with another
    product = shared * shared.T
    correlation = spreads.shocks @ spreads.shocks.T * lax.rsqrt(jnp.where(product > 0, product, 1))
    flat = spreads.influence.reshape(outputs * p, -1)
    across = (flat @ flat.T).reshape(outputs, p, outputs, p) * correlation[:, None, :, None]
    same = jnp.eye(outputs, dtype=bool)[:, None, :, None]
    return jnp.where(same, spreads.cov[:, :, None], across).reshape(outputs * p, -1)
