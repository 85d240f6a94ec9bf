"""Correlation tests on residuals. Lags count samples, and missing samples are left out."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxid.numerics.device import to_device
from jaxid.numerics.spectra import correlate
from jaxid.numerics.trees import array_module, on_host
from jaxid.numerics.whiteness import ljung_box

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
        return to_device(on_host(self.p_value) > _LEVEL)

    def __str__(self) -> str:
        return f"passed {self.passed}, p-value {self.p_value}"


def _on_host_if_known(test: Callable[..., CorrelationTest]) -> Callable[..., CorrelationTest]:
    """A few transforms take NumPy a millisecond, and the compiler seconds for each length."""

    def call(*arguments: Any) -> CorrelationTest:
        with np.errstate(all="ignore"):
            return to_device(test(*on_host(arguments), array_module(arguments)))

    return call


@_on_host_if_known
def whiteness(residuals: Float[Array, "N ny"], lags: int, xp: Any) -> CorrelationTest:
    """Ljung and Box's test, between the samples that exist."""
    (e, count), observed = _standardised(residuals, xp), ~xp.isnan(residuals.T)
    e = xp.take_along_axis(e, xp.argsort(~observed, axis=1, stable=True), 1)
    r = correlate(e, e, lags + 1, xp)
    p_value = _chance(ljung_box(r, count), lags, xp)
    return CorrelationTest(xp.arange(1, lags + 1), r[:, 1:].T, _BAND / xp.sqrt(count), p_value)


@_on_host_if_known
def input_correlation(
    residuals: Float[Array, "N ny"], u: Float[Array, "N nu"], lags: int, xp: Any
) -> CorrelationTest:
    """Bartlett's formula gives the correlations' covariance, whatever the colour of each signal."""
    e, v = _standardised(residuals, xp)[0][:, None], _standardised(u, xp)[0][None]
    r = xp.concatenate(
        [correlate(v, e, lags + 1, xp)[..., :0:-1], correlate(e, v, lags + 1, xp)], axis=-1
    )

    reach = max(len(u) // 4, 2 * lags + 1)
    taper = 1 - xp.arange(reach, dtype=u.dtype) / reach
    own_e, own_v = (correlate(x, x, reach, xp) for x in (e, v))
    own_e, own_v = (xp.concatenate([x[..., :0:-1], x], axis=-1) for x in (own_e * taper, own_v))
    covariance = correlate(own_e, own_v, 2 * lags + 1, xp) / len(u)
    variance = xp.maximum(covariance[..., 0], xp.finfo(u.dtype).tiny)

    # Neighbouring lags are dependent, so the sum of squares is matched to a χ² by two moments.
    size, apart = 2 * lags + 1, xp.arange(2 * lags + 1)
    pairs = xp.where(apart == 0, size, 2 * (size - apart))
    degrees = size**2 / xp.maximum((pairs * (covariance / variance[..., None]) ** 2).sum(-1), size)
    p_value = _chance((r**2).mean(-1) / variance * degrees, degrees, xp)
    return CorrelationTest(apart - lags, xp.moveaxis(r, -1, 0), _BAND * xp.sqrt(variance), p_value)


def _standardised(
    signals: Float[Array, "N k"], xp: Any
) -> tuple[Float[Array, "k N"], Float[Array, "k"]]:
    """Zero mean, unit energy and zero where missing; and the number of samples."""
    centred = xp.nan_to_num(signals - xp.nanmean(signals, 0)).T
    norm = xp.linalg.norm(centred, axis=1, keepdims=True)
    return centred / xp.where(norm > 0, norm, 1), (~xp.isnan(signals)).sum(0, dtype=signals.dtype)


def _chance(statistic: Any, degrees: Any, xp: Any) -> Any:
    """That χ² is at least as large."""
    from scipy import special

    return (special if xp is np else jax.scipy.special).gammaincc(degrees / 2, statistic / 2)
