"""Tests of whether errors are white, and of one level."""

from itertools import pairwise
from statistics import NormalDist

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxid.numerics.batches import by_kernel_or
from jaxid.numerics.gaps import closed_up
from jaxid.numerics.one_pass import one_pass

LAGS = 16
# A departure from plain noise counts if it is this many standard errors, which chance gives once in
# 10,000 times. On a short record even a large one may be fewer, so it counts by its size too.
_SIGNIFICANT = 3.7
_FEWEST = 2 * LAGS  # With fewer samples, chance alone would mostly reach those sizes.
_SLOW_POWER = 0.25  # The noise has this much more or less power at low frequencies than on average.
_WITH_THE_SIGNAL = 0.2  # the correlation of the errors' size with the output
_BETWEEN_BLOCKS = 0.05  # the share of their size's variance that lies between blocks of samples


def autocorrelation(
    errors: Float[Array, "N"], observed: Bool[Array, "N"], lags: int = LAGS
) -> Float[Array, "lags+1"]:
    """From lag 0, between the samples that exist. Errors that are all zero count as white."""
    r = _lagged_products(closed_up(errors, observed), lags)
    return jnp.where(r[0] > 0, r / jnp.where(r[0] > 0, r[0], 1), jnp.arange(lags + 1) == 0)


def is_plain_noise(
    errors: Float[Array, "N"], simulated: Float[Array, "N"], observed: Bool[Array, "N"]
) -> Bool[Array, ""]:
    """Whether the errors are white and of one level, as the usual covariance assumes."""
    return ~_has_colour(errors, observed) & ~_level_varies(errors, simulated, observed)


def _has_colour(errors: Float[Array, "N"], observed: Bool[Array, "N"]) -> Bool[Array, ""]:
    """Ljung and Box's test is for any colour. It has little power against a weak, slow part, which
    is what harms an estimate most, so the power at low frequencies is tested too."""

    def by_kernel() -> Array:
        earlier, pairs = np.zeros(LAGS, errors.dtype), tuple((0, k) for k in range(LAGS + 1))
        sums = one_pass(_shift, None, earlier, errors, observed.astype(np.int8), pairs)[0]
        return sums / sums[0]

    r = by_kernel_or(by_kernel, lambda: autocorrelation(errors, observed))
    count = observed.sum(dtype=errors.dtype)
    is_large = (count >= _FEWEST) & (jnp.abs(_window(3, r) @ r[1:]) > _SLOW_POWER)
    return is_coloured(r, count) | _has_slow_part(r, count) | is_large


def is_clearly_coloured(errors: Float[Array, "N"], observed: Bool[Array, "N"]) -> Bool[Array, ""]:
    """White errors are called so once in 5,000 times."""
    r, count = autocorrelation(errors, observed), observed.sum(dtype=errors.dtype)
    return (count >= _FEWEST) & (is_coloured(r, count, 1e-4) | _has_slow_part(r, count))


def _has_slow_part(r: Float[Array, "lags+1"], count: Float[Array, ""]) -> Bool[Array, ""]:
    window = _window(LAGS, r)
    return window @ r[1:] > _SIGNIFICANT * np.linalg.norm(window) / jnp.sqrt(count)


def _window(reach: int, like: Array) -> np.ndarray:
    """Returns Bartlett's weights from lag 1, which give the excess of power at low frequencies."""
    return 2 * (1 - np.arange(1, LAGS + 1) / (reach + 1)).clip(0).astype(like.dtype)


def _level_varies(errors: Array, simulated: Array, observed: Bool[Array, "N"]) -> Bool[Array, ""]:
    """Whether the errors' size differs between blocks of samples, or follows the output."""
    errors, simulated = lax.stop_gradient((errors, simulated))
    size, level, observed = (
        jnp.pad(x, (0, -len(x) % LAGS)).reshape(-1, LAGS)
        for x in (jnp.abs(errors), simulated, observed)
    )
    rows = [jnp.ones_like(size), size, size**2]
    rows += [x for own in (level, level**2) for x in (own, own**2, own * size)]
    # One reduction for all, since a GPU would read the samples again for each.
    rows, zeros = [jnp.where(observed, x, 0) for x in rows], [np.zeros((), size.dtype)] * len(rows)
    counts, sizes, *rest = lax.reduce(rows, zeros, lambda a, b: list(map(lax.add, a, b)), [1])
    count, freedom = counts.sum(), (counts > 0).sum(dtype=counts.dtype) - 1
    mean, (squares, *moments) = sizes.sum() / count, (x.sum() / count for x in rest)
    variance = squares - mean**2

    between = ((sizes - counts * mean) ** 2 / jnp.maximum(counts, 1)).sum() / variance - freedom
    by_chance = _SIGNIFICANT * jnp.sqrt(2 * freedom) + _SIGNIFICANT**2  # χ² has a long tail.
    too_few = jnp.where(count >= _FEWEST, 0, jnp.inf).astype(count.dtype)
    in_time = between > jnp.minimum(by_chance, _BETWEEN_BLOCKS * count + too_few)

    # Noise may grow with the output, or with its distance from zero.
    means, energies, shared = jnp.array(moments).reshape(2, 3).T
    correlations = (shared - means * mean) ** 2 / ((energies - means**2) * variance)
    least = jnp.minimum(_SIGNIFICANT**2 / count, _WITH_THE_SIGNAL**2 + too_few)
    return in_time | (correlations > least).any()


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
