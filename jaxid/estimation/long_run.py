"""The covariance of Σ influence(t) v(t), for noise v whose colour and level are not known.

The errors are described as an autoregression D(q) v = ε, whose shocks ε may vary in size. The
influence then passes backwards through 1/D, and each shock stands for its own variance, as in
White's covariance. Two corrections matter on short records. A fit absorbs the noise that looks like
its own sensitivities, so that share of the spectrum is put back. And D and the sizes are themselves
estimates, so the result is widened, as Student's t widens a normal interval.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxid.numerics.arma import autoregression
from jaxid.numerics.gaps import closed_up
from jaxid.numerics.least_squares import root
from jaxid.numerics.padding import padded_length
from jaxid.numerics.spectra import fast_length

AR_ORDER = 32  # the most lags with which coloured errors are described
_MOST_LEVERAGE = 0.8  # Beyond this, the error that is left is no guide to the sample's noise.
_ROUNDS = 3  # of fitting D, each to the errors and what the D before says that the fit absorbed
# If a variance's logarithm is known to within a variance s, a 95 % interval needs 1 + 1.2 s times
# that variance. This is the first term of t's quantile, which holds up to about s = 2.
_WIDENING, _MOST_DOUBT = 1.2, 2.0
_NEIGHBOURS = 4  # samples on each side, over which the noise is taken to keep its level
_LAGS = np.arange(AR_ORDER + 1)


class Shocks(NamedTuple):
    """The estimate's error is `influence @ ε`, for white ε of unit variance. The columns are the
    samples that exist, and then those before the record."""

    influence: Float[Array, "p size"]
    seen: Float[Array, "size"]  # the shocks behind the errors


def shocks_of(
    errors: Float[Array, "rows"],
    variance: Float[Array, ""],
    influence: Float[Array, "p rows"],
    jacobian: Float[Array, "p rows"],
    observed: Bool[Array, "rows"],
) -> Shocks:
    """`variance` is that of the noise if it were white, and `influence` is (ZᵀJ)⁻¹ Zᵀ."""
    count, size = observed.sum(dtype=errors.dtype), fast_length(2 * padded_length(len(observed)))
    errors, influence, jacobian = (closed_up(x, observed) for x in (errors, influence, jacobian))
    of_errors, tones, of_jacobian = (jnp.fft.rfft(x, size) for x in (errors, influence, jacobian))

    # The errors hold the share 1 - absorbed of the noise at each frequency.
    absorbed = ((tones * of_jacobian.conj()).real.sum(0) / count).clip(0, 1)
    d, r, effective = _noise_model(of_errors, absorbed, count, size)
    response = jnp.fft.rfft(d, size)
    shocks = jnp.fft.irfft(of_errors * response, size)

    leverage = jnp.pad((influence * jacobian).sum(0), (0, size - len(errors)))
    level = variance * (1 - leverage.sum() / count).clip(min=1 - _MOST_LEVERAGE) * (d @ r)
    sizes = _relative_sizes(shocks, d, r, leverage, count)
    doubt = _doubt_of_colour(d, absorbed, effective, size) + _doubt_of_sizes(leverage * sizes)
    sizes *= level * (1 + _WIDENING * jnp.minimum(doubt, _MOST_DOUBT))
    return Shocks(jnp.fft.irfft(tones / response.conj(), size) * root(sizes), shocks)


def _noise_model(
    of_errors: Array, absorbed: Float[Array, "F"], count: Float[Array, ""], size: int
) -> tuple[Float[Array, "lags+1"], Float[Array, "lags+1"], Float[Array, ""]]:
    """Returns D, the noise's autocovariance over the errors' mean square, and how many samples of
    one level would tell as much about them."""
    power = of_errors.real**2 + of_errors.imag**2
    energy = jnp.fft.irfft(power, size)[0]
    power = jnp.where(energy > 0, power / jnp.where(energy > 0, energy, 1), 1)

    def refit(last: tuple[Array, Array], _: None) -> tuple[tuple, tuple]:
        spectrum, effective = last
        r = jnp.fft.irfft(power + absorbed * spectrum, size)[: AR_ORDER + 1]
        d = jnp.append(1, autoregression(r, effective))
        response = jnp.fft.rfft(d, size)
        effective = _effective_count(jnp.fft.irfft(of_errors * response, size), count)
        return ((d @ r) / (response.real**2 + response.imag**2), effective), (d, r, effective)

    d, r, effective = lax.scan(refit, (jnp.ones_like(power), count), length=_ROUNDS)[1]
    return d[-1], r[-1], effective[-1]


def _effective_count(shocks: Float[Array, "size"], count: Float[Array, ""]) -> Float[Array, ""]:
    """An autocorrelation has the variance Σ ε²(t) ε²(t - k) / (Σ ε²)², which is one over this."""
    squares = shocks**2 / jnp.maximum(shocks @ shocks, jnp.finfo(shocks.dtype).tiny ** 0.5)
    neighbours = sum(jnp.roll(squares, lag) for lag in range(1, _NEIGHBOURS + 1)) / _NEIGHBOURS
    return 1 / jnp.maximum(squares @ neighbours, 1 / count)


def _relative_sizes(
    shocks: Float[Array, "size"],
    d: Float[Array, "lags+1"],
    r: Float[Array, "lags+1"],
    leverage: Float[Array, "size"],
    count: Float[Array, ""],
) -> Float[Array, "size"]:
    """Returns each shock's variance over the mean. It is one for those that were not seen."""
    # The first shocks come from a filter that lacks its past, and so are larger.
    terms = d[:, None] * r[np.abs(_LAGS[:, None] - _LAGS)] * d
    expected = jnp.pad(
        jnp.diagonal(terms.cumsum(0).cumsum(1)), (0, len(shocks) - len(d)), mode="edge"
    )
    seen, squares = jnp.arange(len(shocks)) < count, shocks**2 / expected
    mean = jnp.mean(squares, where=seen)
    # A sample draws the fit towards itself, which hides that share of its noise. The level of its
    # neighbours stands in for that share.
    relative, hidden = seen * squares / jnp.where(mean > 0, mean, 1), leverage.clip(0, 1)
    around = np.ones(2 * _NEIGHBOURS + 1, shocks.dtype)
    shown = jnp.convolve(seen * (1 - hidden), around, "same").clip(min=1 - _MOST_LEVERAGE)
    relative += hidden * jnp.convolve(relative, around, "same") / shown
    # The few samples that then decide an estimate tell its variance poorly (MacKinnon and White).
    relative /= 1 - hidden.clip(max=_MOST_LEVERAGE)
    return jnp.where(seen & (mean > 0) & jnp.isfinite(relative), relative, 1)


def _doubt_of_sizes(parts: Float[Array, "size"]) -> Float[Array, ""]:
    """Returns the variance of the logarithm of a sum of `parts`, each of which is a square."""
    total = parts.sum()
    return 2 / 3 * (parts**2).sum() / jnp.where(total > 0, total, 1) ** 2


def _doubt_of_colour(
    d: Float[Array, "lags+1"], absorbed: Float[Array, "F"], count: Float[Array, ""], size: int
) -> Float[Array, ""]:
    """Returns the variance of the covariance's logarithm that comes from estimating D.

    The inverse of D's information is AAᵀ - BBᵀ, for two triangles of its own coefficients (Gohberg
    and Semencul).
    """
    response, order = jnp.fft.rfft(d, size), jnp.where(d != 0, _LAGS, 0).max()
    weights = absorbed / (response.real**2 + response.imag**2)
    total = jnp.fft.irfft(weights, size)[0]
    slope = 2 * jnp.fft.irfft(weights / response.conj(), size)[1 : AR_ORDER + 1]
    slope = jnp.where(order >= _LAGS[1:], slope / jnp.where(total > 0, total, 1), 0)
    apart = _LAGS[:-1, None] - _LAGS[:-1]
    a = jnp.where(apart >= 0, d[apart], 0)
    b = jnp.where((apart >= 0) & (order > apart), d[order - apart], 0)
    return (((slope @ a) ** 2).sum() - ((slope @ b) ** 2).sum()).clip(min=0) / count
