"""Ljung and Box's test of whether errors are white."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxid.numerics.gaps import closed_up
from jaxid.numerics.spectra import correlate

LAGS = 16
_REJECTED = {0.01: 32.0, 0.001: 39.3}  # quantiles of χ² with `LAGS` degrees of freedom


def autocorrelation(
    errors: Float[Array, "N"], observed: Bool[Array, "N"], lags: int = LAGS
) -> Float[Array, "lags+1"]:
    """From lag 0, between the samples that exist. Errors that are all zero count as white."""
    compact = closed_up(errors, observed)
    r = correlate(compact, compact, lags + 1)
    return jnp.where(r[0] > 0, r / jnp.where(r[0] > 0, r[0], 1), jnp.arange(lags + 1) == 0)


def ljung_box(r: Float[Array, "... lags+1"], count: Float[Array, "..."]) -> Float[Array, "..."]:
    """For white errors this is χ², with a degree of freedom for each lag."""
    pairs = (count[..., None] - np.arange(1, r.shape[-1], dtype=r.dtype)).clip(min=1)
    return count * (count + 2) * (r[..., 1:] ** 2 / pairs).sum(-1)


def is_coloured(
    r: Float[Array, "... lags+1"], count: Float[Array, "..."], level: float = 0.001
) -> Bool[Array, "..."]:
    """White errors are called coloured with the probability `level`."""
    return ljung_box(r[..., : LAGS + 1], count) > _REJECTED[level]
