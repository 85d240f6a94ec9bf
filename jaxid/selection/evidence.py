"""Tests on the host, for the search and the diagnoses: of feedback, loads and nonlinearity."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxid.numerics.spectra import correlate
from jaxid.numerics.whiteness import is_coloured

Signal = Float[np.ndarray, "N"]
Filter = tuple[np.ndarray, np.ndarray]  # D and C: D/C whitens the noise

SIGNIFICANT = 1e-4  # the chance of a false alarm from one test
_SLIGHT = 0.01
_INPUT_LAGS, _ERROR_LAGS = 12, 6
_NOISE_LAGS, _WHITE_LAGS = 12, 25
GROWTH = 8.0  # e-folds in a record, from which a pole counts as unstable
_DRIFT_DEGREE = 6  # of a polynomial over the record
_EDGE = 10  # samples at each end, where a step could not be told from an outlier or a state


class Test(NamedTuple):
    share: float  # of the variance, that the regressors under test explain
    p_value: float


def added_value(target: Signal, known: np.ndarray, tested: np.ndarray) -> Test:
    """Whether the `tested` columns explain what the `known` ones leave. The test is a score test
    that holds for errors of uneven size. Rows with a NaN are left out."""
    from scipy.special import chdtrc

    table = np.column_stack([target, tested, known])
    table = table[np.isfinite(table).all(1)]
    if len(table) < 3 * table.shape[1]:
        return Test(0.0, 1.0)
    table, count = table / np.maximum(np.linalg.norm(table, axis=0), 1e-300), tested.shape[1] + 1
    left = (
        table[:, :count]
        - table[:, count:] @ np.linalg.lstsq(table[:, count:], table[:, :count], 1e-10)[0]
    )
    left = left * (np.linalg.norm(left, axis=0) > 1e-7)
    if not left[:, 0].any() or not left[:, 1:].any():
        return Test(0.0, 1.0)
    fitted = left[:, 1:] @ np.linalg.lstsq(left[:, 1:], left[:, 0], 1e-10)[0]
    scores = left[:, 1:] * left[:, :1]
    statistic = (scores @ np.linalg.lstsq(scores, np.ones(len(scores)), 1e-10)[0]).sum()
    return Test(
        float(fitted @ fitted / (left[:, 0] @ left[:, 0])), float(chdtrc(count - 1, statistic))
    )


def filtered(num: Any, den: Any, x: np.ndarray) -> np.ndarray:
    """SciPy's `lfilter` along axis 0, whose import would take a fifth of a cached `jaxid fit`."""
    from scipy.linalg import get_lapack_funcs

    right = np.apply_along_axis(np.convolve, 0, x.reshape(len(x), -1), num)[: len(x)]
    band = np.outer(den, np.ones(len(x)))
    return get_lapack_funcs("tbtrs", (band, right))(band, right, "L")[0].reshape(x.shape)


def lagged(x: np.ndarray, lags: range) -> np.ndarray:
    """Columns of x, (N,) or (N, k), at each lag. What lies before the record is NaN."""
    x = x.reshape(len(x), -1)
    padded = np.vstack([np.full((lags.stop, x.shape[1]), np.nan), x])
    return np.hstack([padded[lags.stop - lag :][: len(x)] for lag in lags])


def correlation_time(errors: Float[np.ndarray, "E N"], count: float) -> float:
    """In samples: 1 + 2 Σ ρ², by which a regressor as coloured as the errors loses evidence. It
    is one if the errors may be white. Missing errors are zero."""
    power = (np.abs(np.fft.rfft(errors, 2 * errors.shape[1])) ** 2).sum(0)
    covariances = np.fft.irfft(power)[: max(int(count / len(errors)) // 10, 2)]
    r = covariances / (covariances[0] or 1)
    if not is_coloured(r, np.array(count), SIGNIFICANT, min(_WHITE_LAGS, len(r) - 1)):  # type: ignore[arg-type]
        return 1.0
    squares = r[1:] ** 2
    fading = np.argmax(np.append(covariances[_WHITE_LAGS + 1 :], 0) <= 0)
    return float(1 + 2 * squares[: _WHITE_LAGS + fading].sum())


def _innovations(u: Float[np.ndarray, "N nu"], y: Signal) -> Signal:
    """What the recent inputs and outputs do not foretell of y."""
    past = lagged(np.column_stack([u - u.mean(0), y - np.nanmean(y)]), range(1, _INPUT_LAGS + 1))
    table = np.column_stack([np.ones(len(y)), past / np.maximum(np.nanstd(past, 0), 1e-300)])
    rows = np.isfinite(table).all(1) & np.isfinite(y)
    return y - table @ np.linalg.lstsq(table[rows], y[rows], 1e-10)[0]


def feedback(u: Float[np.ndarray, "N nu"], errors: Signal, first_lag: int = 0) -> list[float]:
    """For each input, the share of its next move that the prediction errors foretell; or zero,
    if that is slight or may be chance."""
    known = np.column_stack([np.ones(len(u)), lagged(u - u.mean(0), range(1, _INPUT_LAGS + 1))])
    past = np.nan_to_num(lagged(errors, range(first_lag, _ERROR_LAGS)))
    tests = [added_value(signal - signal.mean(), known, past) for signal in u.T]
    return [share * (p < SIGNIFICANT and share > _SLIGHT) for share, p in tests]


def is_more_than_feedthrough(u: Signal, errors: Signal) -> bool:
    """Whether u and the errors are related in a way that only feedback explains: the past errors
    foretell u, or its small moves follow the errors and its large ones, the set point's, do not."""
    known = np.column_stack([np.ones(len(u)), lagged(u - u.mean(), range(1, _INPUT_LAGS + 1))])
    move = np.diff(u, prepend=u[0])
    if not (size := np.median(np.abs(move))):
        return False
    test = added_value(np.tanh(move / size), np.column_stack([known, move]), errors[:, None])
    unlike = test.p_value < SIGNIFICANT and test.share > 10 * _SLIGHT
    (any_lag,), (later,) = (feedback(u[:, None], errors, lag) for lag in (0, 1))
    return unlike or later > any_lag / 10


def foretold(u: Float[np.ndarray, "N nu"], j: int, y: Signal) -> float:
    """The share of input j's next move that the past of y foretells; zero if that may be chance."""
    lags = range(1, _INPUT_LAGS + 1)
    known = np.column_stack([np.ones(len(u)), lagged(u - u.mean(0), lags)])
    share, p_value = added_value(u[:, j], known, lagged(y - np.nanmean(y), lags))
    return share * (p_value < SIGNIFICANT)


def follows_the_output(u: Float[np.ndarray, "N nu"], j: int, y: Signal) -> bool:
    """As `is_more_than_feedthrough`, from the signals alone."""
    return foretold(u, j, y) > 10 * _SLIGHT or is_more_than_feedthrough(u[:, j], _innovations(u, y))


def is_a_controller(u: Signal, y: Signal) -> bool:
    """Whether y alone makes all of u, with integral action: a loop with a constant set point."""
    move = np.diff(u, prepend=np.nan)
    own = np.column_stack([np.ones(len(u)), lagged(move, range(1, 3))])
    outputs = lagged(y - np.nanmean(y), range(3))
    if not np.nanmedian(np.abs(move)) or added_value(move, own, outputs).share < 1 - 5 * _SLIGHT:
        return False
    level = lagged(u - u.mean(), range(1, 2))
    return added_value(move, np.hstack([own, outputs]), level).share < 5 * _SLIGHT


def seems_unstable(u: Float[np.ndarray, "N nu"], y: Signal) -> bool:
    """Whether a long autoregression on y and u has a real root well outside the unit circle."""
    rows = np.flatnonzero(~np.isnan(y))
    signals = np.column_stack([np.interp(np.arange(len(y)), rows, y[rows]), u])
    signals, memories = signals - signals.mean(0), np.exp(-1 / np.geomspace(0.3, len(y) / 10, 10))
    past = np.stack([filtered([0, 1 - a], [1, -a], signals) for a in memories], axis=2)
    known = np.column_stack([np.ones(len(y)), memories ** np.arange(len(y))[:, None]])
    table = np.hstack([past.reshape(len(y), -1), known])
    size = np.maximum(np.linalg.norm(table, axis=0), 1e-300)
    weights = np.linalg.lstsq(table[rows] / size, signals[rows, 0], 1e-9)[0] / size
    z = np.exp(np.geomspace(GROWTH / len(y), 1, 30))[:, None]
    return bool((((1 - memories) / (z - memories)) @ weights[: len(memories)] > 1).any())


def whitening_filter(residuals: Signal) -> Filter:
    """An autoregression, for a fit that has no noise model."""
    centred = residuals - np.nanmean(residuals)
    table = lagged(centred, range(min(_NOISE_LAGS, len(centred) // 10) + 1))
    table = table[np.isfinite(table).all(1)]
    return np.append(1, -np.linalg.lstsq(table[:, 1:], table[:, 0], 1e-10)[0]), np.ones(1)


def whitened(x: np.ndarray, noise: Filter) -> np.ndarray:
    """Along axis 0, with lines across the gaps. The gaps and the filter's start are NaN."""
    rows = np.flatnonzero(np.isfinite(x.reshape(len(x), -1)).all(1))
    bridged = np.apply_along_axis(lambda c: np.interp(np.arange(len(x)), rows, c[rows]), 0, x)
    white = filtered(*noise, bridged - bridged[0]) + 0 * x
    white[: len(noise[0]) - 1] = np.nan
    return white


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
    gains = at_each_row(errors, shape) ** 2 / np.maximum(energy, 1e-9 * energy.max() + 1e-300)
    gains[:_EDGE] = gains[-_EDGE:] = 0
    return int(np.argmax(gains)), float(gains.max() / (errors @ errors + 1e-300))


def drift(residuals: Signal) -> tuple[Signal, float]:
    """A slow curve through the residuals that exist, and the share of them that it explains."""
    rows = np.flatnonzero(np.isfinite(residuals))
    slow = np.polynomial.Legendre.fit(rows, residuals[rows], min(_DRIFT_DEGREE, len(rows) // 5))(
        rows
    )
    return slow, float(slow.var() / (residuals[rows].var() or 1))


def step_response(poles: np.ndarray, length: int) -> Signal:
    """Of lags with these poles, in radians a sample. An unstable one is mirrored."""
    return response_to(np.ones(length), poles)


def response_to(x: np.ndarray, poles: np.ndarray) -> np.ndarray:
    x = x.astype(complex)
    for root in np.exp(-np.abs(poles.real) + 1j * poles.imag):
        x = filtered([1 - root if root != 1 else 1], [1, -root], x)
    return x.real
