"""Ljung and Box's test of whether errors are white."""

from itertools import pairwise
from statistics import NormalDist

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxid.numerics.batches import by_kernel_or
from jaxid.numerics.gaps import closed_up
from jaxid.numerics.one_pass import one_pass

LAGS = 16


def autocorrelation(
    errors: Float[Array, "N"], observed: Bool[Array, "N"], lags: int = LAGS
) -> Float[Array, "lags+1"]:
    """From lag 0, between the samples that exist. Errors that are all zero count as white."""
    r = _lagged_products(closed_up(errors, observed), lags)
    return jnp.where(r[0] > 0, r / jnp.where(r[0] > 0, r[0], 1), jnp.arange(lags + 1) == 0)


def has_colour(errors: Float[Array, "N"], observed: Bool[Array, "N"]) -> Bool[Array, ""]:
    """Applies `is_coloured` to the errors themselves."""

    def by_kernel() -> Array:
        earlier, pairs = np.zeros(LAGS, errors.dtype), tuple((0, k) for k in range(LAGS + 1))
        sums = one_pass(_shift, None, earlier, errors, observed.astype(np.int8), pairs)[0]
        return sums / sums[0]

    r = by_kernel_or(by_kernel, lambda: autocorrelation(errors, observed))
    return is_coloured(r, observed.sum(dtype=errors.dtype))


def _shift(_: None, earlier: list, error: Array, present: Array) -> tuple[list, list]:
    """A shift register, which stands still where a sample is missing."""
    lagged = [error, *earlier]
    return [jnp.where(present, new, old) for new, old in pairwise(lagged)], lagged


def _lagged_products(x: Float[Array, "N"], lags: int) -> Float[Array, "lags+1"]:
    """Σₜ x[t] x[t + k]. One product of blocks of samples holds them all, on its diagonals. For so
    few lags, that is four times as fast as the FFT."""
    size = max(lags, 1)
    blocks = jnp.pad(x, (0, -len(x) % size + size)).reshape(-1, size)
    products = blocks[:-1].T @ jnp.hstack([blocks[:-1], blocks[1:]])
    skewed = jnp.pad(products.ravel(), (0, size)).reshape(size, 2 * size + 1)
    return skewed[:, : lags + 1].sum(0)


def ljung_box(r: Float[Array, "... lags+1"], count: Float[Array, "..."]) -> Float[Array, "..."]:
    """For white errors this is χ², with a degree of freedom for each lag."""
    pairs = (count[..., None] - np.arange(1, r.shape[-1], dtype=r.dtype)).clip(min=1)
    return count * (count + 2) * (r[..., 1:] ** 2 / pairs).sum(-1)


def is_coloured(
    r: Float[Array, "... k"], count: Float[Array, "..."], level: float = 0.001, lags: int = LAGS
) -> Bool[Array, "..."]:
    """By the autocorrelation up to `lags`. White errors are called coloured with the probability
    `level`. Wilson and Hilferty's formula gives the quantile of χ² to about a per cent."""
    variance = 2 / (9 * lags)
    quantile = lags * (1 - variance + NormalDist().inv_cdf(1 - level) * variance**0.5) ** 3
    return ljung_box(r[..., : lags + 1], count) > quantile
