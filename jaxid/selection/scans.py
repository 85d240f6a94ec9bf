"""Where in the errors of a fit a further term would explain most."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxid.numerics.spectra import correlate
from jaxid.selection.regression import Filter, Signal, bridged, estimator_of_any_size, filtered

_DECAY_RATES = 12  # from one e-fold in the record to one in a sample
_GROWTH = 8.0  # e-folds in a record, from which a pole counts as unstable
_GROWTH_RATES = 30  # that are tried, from there to one e-fold in a sample
# The past is summed up by this many lags, from one that is a plain delay to a tenth of the record.
_MEMORIES, _BRIEFEST = 10, 0.3
_VANISHING = 1e-9  # of the largest energy: a smaller one is the Fourier transform's rounding
_DRIFT_DEGREE = 6  # of a polynomial over the record, which follows up to about two cycles
_EDGE = 10  # samples at each end, where a step could not be told from an outlier or a state


def likeliest_modes(
    errors: Signal, u: Signal
) -> tuple[Float[np.ndarray, "1"], Complex[np.ndarray, "2"]]:
    """The real pole, and the complex pair, through which u explains most of the errors.

    The response x of a pole -σ + jω explains |Σ e x|² / Σ |x|². Both sums are Fourier transforms of
    correlations that fade at the rate σ, so one transform serves every ω.
    """
    length, (errors, u) = len(u), (np.nan_to_num(x - np.nanmean(x)) for x in (errors, u))
    cross, own = (correlate(x, u, length, np) for x in (errors, u))  # type: ignore[arg-type]
    rates = np.geomspace(1 / length, 1, _DECAY_RATES)[:, None]
    fading, w = np.exp(-rates * np.arange(length)), np.linspace(0, np.pi, length + 1)
    energy = (2 * np.fft.rfft(own * fading, 2 * length).real - own[0]) / -np.expm1(-2 * rates)
    explained = np.abs(np.fft.rfft(cross * fading, 2 * length)) ** 2 / np.maximum(energy, 1e-300)
    i, k = np.unravel_index(np.argmax(explained * (w > rates)), explained.shape)
    return -rates[np.argmax(explained[:, 0])], -rates[i] + np.array([1j, -1j]) * w[k]


def likeliest_step(errors: Signal, response: Signal, noise: Filter) -> tuple[int, float]:
    """The row at which a step with this `response` explains most of the whitened `errors`, and
    the share that it explains."""

    def at_each_row(x: Signal, taps: Signal) -> Signal:
        return correlate(x, taps, len(x), np)  # type: ignore[arg-type, return-value]

    observed, shape = np.isfinite(errors), filtered(*noise, response)
    # The offset is estimated together with the step, so the constant is projected out first.
    level = observed * filtered(*noise, np.ones(len(errors)))
    level /= np.linalg.norm(level) or 1
    errors = np.nan_to_num(errors)
    errors = errors - level * (level @ errors)
    energy = at_each_row(1.0 * observed, shape**2) - at_each_row(level, shape) ** 2
    gains = at_each_row(errors, shape) ** 2 / np.maximum(energy, _VANISHING * energy.max() + 1e-300)
    gains[:_EDGE] = gains[-_EDGE:] = 0
    return int(np.argmax(gains)), float(gains.max() / (errors @ errors + 1e-300))


def slow_curves(length: int) -> Float[np.ndarray, "N k"]:
    return np.polynomial.legendre.legvander(np.linspace(-1, 1, length), _DRIFT_DEGREE)


def drift(residuals: Signal) -> tuple[Signal, float]:
    """A slow curve through the residuals that exist, and the share of them that it explains."""
    rows = np.flatnonzero(np.isfinite(residuals))
    curves = slow_curves(len(residuals))[rows, : len(rows) // 5 + 1]
    slow = curves @ np.linalg.lstsq(curves, residuals[rows])[0]
    return slow, float(slow.var() / (residuals[rows].var() or 1))


class Growth(NamedTuple):
    rate: float  # in e-folds a sample
    p_value: float  # the chance that noise alone would put a root so clearly outside


def growth_of(u: Float[np.ndarray, "N nu"], y: Signal) -> Growth:
    """The largest real root of a long autoregression on y and u, if it is well outside the unit
    circle. Otherwise the rate is zero. Where the inputs foretell y as well as its own past does,
    the roots are poorly determined and may lie anywhere, which the p-value shows."""
    from scipy.special import ndtr

    rows, signals = ~np.isnan(y), np.column_stack([bridged(y), u])
    signals -= signals.mean(0)
    memories = np.exp(-1 / np.geomspace(_BRIEFEST, len(y) / _MEMORIES, _MEMORIES))
    past = np.stack([filtered([0, 1 - a], [1, -a], signals) for a in memories], axis=2)
    known = np.column_stack([np.ones(len(y)), memories ** np.arange(len(y))[:, None]])
    table, target = np.hstack([past.reshape(len(y), -1), known])[rows], signals[rows, 0]
    estimator = estimator_of_any_size(table)
    noise = np.std(target - table @ (estimator @ target))

    # The regression's polynomial is 1 for a large z, so it has a root beyond any z where it is < 0.
    z = np.exp(np.geomspace(_GROWTH / len(y), 1, _GROWTH_RATES))[:, None]
    by_sample = ((1 - memories) / (z - memories)) @ estimator[: len(memories)]
    polynomial, stderr = 1 - by_sample @ target, noise * np.linalg.norm(by_sample, axis=1)
    rate = np.log(z[polynomial < 0]).max(initial=0)
    return Growth(float(rate), float(ndtr(np.min(polynomial / stderr.clip(1e-300)))))
