"""Correlation tests on residuals. Lags count samples, and missing samples are left out."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.stats import chi2
from jaxtyping import Array, Bool, Float, Int

from jaxid._runtime.compilation import compiled
from jaxid.numerics.spectra import correlate
from jaxid.numerics.whiteness import autocorrelation, ljung_box

_BAND = 2.576  # 99 % of a normal distribution
_LEVEL = 0.01


class CorrelationTest(eqx.Module):
    """Correlations that an adequate model leaves near zero.

    Attributes:
        lags: The lags, in samples.
        correlation: One row for each lag.
        band: Each correlation of an adequate model lies within ±band with probability 99 %.
        p_value: The chance that an adequate model does this badly, over all lags together.
    """

    lags: Int[Array, "lags"]
    correlation: Float[Array, "lags *channels"]
    band: Float[Array, "*channels"]
    p_value: Float[Array, "*channels"]

    @property
    def passed(self) -> Bool[Array, "*channels"]:
        """Whether `p_value` is above 1 %."""
        return self.p_value > _LEVEL

    def __str__(self) -> str:
        return f"passed {self.passed}, p-value {self.p_value}"


@compiled
def whiteness(residuals: Float[Array, "N ny"], lags: int) -> CorrelationTest:
    """Ljung and Box's test, between the samples that exist."""
    (e, count), observed = _standardised(residuals), ~jnp.isnan(residuals.T)
    r = jax.vmap(autocorrelation, (0, 0, None))(e, observed, lags)
    p_value = chi2.sf(ljung_box(r, count), lags)
    return CorrelationTest(jnp.arange(1, lags + 1), r[:, 1:].T, _BAND / jnp.sqrt(count), p_value)


@compiled
def input_correlation(
    residuals: Float[Array, "N ny"], u: Float[Array, "N nu"], lags: int
) -> CorrelationTest:
    """Bartlett's formula gives the correlations' covariance, whatever the colour of each signal."""
    e, v = _standardised(residuals)[0][:, None], _standardised(u)[0][None]
    r = jnp.concatenate([correlate(v, e, lags + 1)[..., :0:-1], correlate(e, v, lags + 1)], axis=-1)

    reach = max(len(u) // 4, 2 * lags + 1)
    taper = 1 - jnp.arange(reach, dtype=u.dtype) / reach
    own_e, own_v = (correlate(x, x, reach) for x in (e, v))
    own_e, own_v = (jnp.concatenate([x[..., :0:-1], x], axis=-1) for x in (own_e * taper, own_v))
    covariance = correlate(own_e, own_v, 2 * lags + 1) / len(u)
    variance = jnp.maximum(covariance[..., 0], jnp.finfo(u.dtype).tiny)

    # Neighbouring lags are dependent, so the sum of squares is matched to a χ² by two moments.
    size, apart = 2 * lags + 1, jnp.arange(2 * lags + 1)
    pairs = jnp.where(apart == 0, size, 2 * (size - apart))
    degrees = size**2 / jnp.maximum((pairs * (covariance / variance[..., None]) ** 2).sum(-1), size)
    p_value = chi2.sf((r**2).mean(-1) / variance * degrees, degrees)
    return CorrelationTest(
        apart - lags, jnp.moveaxis(r, -1, 0), _BAND * jnp.sqrt(variance), p_value
    )


def _standardised(signals: Float[Array, "N k"]) -> tuple[Float[Array, "k N"], Float[Array, "k"]]:
    """Zero mean, unit energy and zero where missing; and the number of samples."""
    centred = jnp.nan_to_num(signals - jnp.nanmean(signals, 0)).T
    norm = jnp.linalg.norm(centred, axis=1, keepdims=True)
    return centred / jnp.where(norm > 0, norm, 1), (~jnp.isnan(signals)).sum(0, dtype=signals.dtype)
