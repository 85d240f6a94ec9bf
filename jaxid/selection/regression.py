"""Regressions and filters on the host, from which the scans and the diagnoses are built."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxid.numerics.spectra import correlate
from jaxid.numerics.whiteness import is_coloured

Signal = Float[np.ndarray, "N"]
Filter = tuple[np.ndarray, np.ndarray]  # D and C: D/C whitens the noise
WHITE: Filter = np.ones(1), np.ones(1)

SIGNIFICANT = 1e-4  # the chance of a false alarm from one test
LAGS = 12  # of an autoregression: enough for a plant, a controller and noise of low order
_ROWS_A_REGRESSOR, _ROWS_A_LAG = 3, 10  # With fewer, a regression fits noise.
# Regressors count as dependent below this singular value, and as explained below this norm.
_DEPENDENT, _EXPLAINED = 1e-10, 1e-7


class Test(NamedTuple):
    share: float  # of what the known regressors leave, that those under test explain
    p_value: float
    gain: float = 0.0  # the same as a variance


def weights_of(regressors: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """By least squares, for regressors of like size."""
    return np.linalg.lstsq(regressors, targets, _DEPENDENT)[0]


def weights_of_any_size(regressors: np.ndarray, target: Signal) -> np.ndarray:
    size = np.linalg.norm(regressors, axis=0).clip(1e-300)
    return weights_of(regressors / size, target) / size


def estimator_of_any_size(regressors: np.ndarray) -> np.ndarray:
    """The matrix that takes a target to those weights, and so also gives their covariance."""
    size = np.linalg.norm(regressors, axis=0).clip(1e-300)
    return np.linalg.pinv(regressors / size, _DEPENDENT) / size[:, None]


def bridged(x: np.ndarray) -> np.ndarray:
    """Along axis 0, with straight lines across the rows that hold a NaN."""
    rows = np.flatnonzero(np.isfinite(x.reshape(len(x), -1)).all(1))
    return np.apply_along_axis(lambda c: np.interp(np.arange(len(x)), rows, c[rows]), 0, x)


def delayed(u: Signal, samples: int) -> Signal:
    """Before the record, it stands at its first value."""
    return np.append(np.full(samples, u[0]), u)[: len(u)]


def added_value(target: Signal, known: np.ndarray, tested: np.ndarray) -> Test:
    """Whether the `tested` columns explain what the `known` ones leave. The test is a score test
    that holds for errors of uneven size. Rows with a NaN are left out."""
    from scipy.special import chdtrc

    table = np.column_stack([target, tested, known])
    table = table[np.isfinite(table).all(1)]
    if len(table) < _ROWS_A_REGRESSOR * table.shape[1]:
        return Test(0.0, 1.0)
    mean_square = np.mean(table[:, 0] ** 2)
    table, count = table / np.maximum(np.linalg.norm(table, axis=0), 1e-300), tested.shape[1] + 1
    left = table[:, :count] - table[:, count:] @ weights_of(table[:, count:], table[:, :count])
    left = left * (np.linalg.norm(left, axis=0) > _EXPLAINED)
    if not left[:, 0].any() or not left[:, 1:].any():
        return Test(0.0, 1.0)
    fitted = left[:, 1:] @ weights_of(left[:, 1:], left[:, 0])
    scores = left[:, 1:] * left[:, :1]
    statistic = (scores @ weights_of(scores, np.ones(len(scores)))).sum()
    share, p_value = fitted @ fitted / (left[:, 0] @ left[:, 0]), chdtrc(count - 1, statistic)
    return Test(float(share), float(p_value), float(fitted @ fitted * mean_square))


def filtered(num: Any, den: Any, x: np.ndarray) -> np.ndarray:
    """SciPy's `lfilter` along axis 0, whose import would take a fifth of a cached `jaxid fit`."""
    from scipy.linalg import get_lapack_funcs

    right = np.apply_along_axis(np.convolve, 0, x.reshape(len(x), -1), num)[: len(x)]
    band = np.outer(den, np.ones(len(x)))
    return get_lapack_funcs("tbtrs", (band, right))(band, right, "L")[0].reshape(x.shape)


def lagged(x: np.ndarray, lags: range) -> np.ndarray:
    """Columns of x, (N,) or (N, k), at each lag. What lies before the record is NaN."""
    x = x.reshape(len(x), x.size // len(x))
    padded = np.vstack([np.full((lags.stop, x.shape[1]), np.nan), x])
    return np.hstack([padded[lags.stop - lag :][: len(x)] for lag in lags])


def correlation_time(errors: Signal) -> float:
    """In samples: 1 + 2 Σ ρ², by which a regressor as coloured as the errors loses evidence. It
    is one if the errors may be white. Only the first lags count, since what never fades is a drift
    or a sinusoid, and a plant's regressors are not like those."""
    errors = errors[np.isfinite(errors)]
    lags = int(np.clip(len(errors) // _ROWS_A_LAG, 1, 2 * LAGS))
    r = correlate(*[errors - errors.mean()] * 2, lags + 1, np)  # type: ignore[call-arg]
    r = r / (r[0] or 1)
    coloured = is_coloured(r, np.array(len(errors)), SIGNIFICANT, lags)  # type: ignore[arg-type]
    return float(1 + 2 * (r[1:] ** 2).sum()) if coloured else 1.0


def unevenness(u: Float[np.ndarray, "N nu"], y: Signal) -> float:
    """How many times as much a spare parameter gains as it would under errors of one size.

    A real plant's errors are largest where its signals move most. This is the factor of Takeuchi's
    criterion for a long autoregression: the squared errors, weighted by each row's leverage.
    """
    lags = min(LAGS, len(y) // (_ROWS_A_LAG * (u.shape[1] + 1)))
    signals = np.column_stack([y - np.nanmean(y), u - u.mean(0)])
    table = np.column_stack([lagged(signals, range(lags + 1)), np.ones(len(y))])
    table = table[np.isfinite(table).all(1)]
    if len(table) < _ROWS_A_REGRESSOR * table.shape[1]:
        return 1.0
    target, table = table[:, 0], table[:, 1:] / np.linalg.norm(table[:, 1:], axis=0).clip(1e-300)
    basis, sizes, _ = np.linalg.svd(table, full_matrices=False)
    basis = basis[:, sizes > _DEPENDENT]
    squares, leverage = (target - basis @ (target @ basis)) ** 2, (basis**2).sum(1)
    squares /= np.maximum(1 - leverage, _EXPLAINED)  # A row draws the regression towards itself.
    return max(1.0, float(np.mean(squares * leverage) / (squares.mean() * leverage.mean() or 1)))


def whitening_filter(residuals: Signal) -> Filter:
    """An autoregression, for a fit that has no noise model."""
    centred = residuals - np.nanmean(residuals)
    table = lagged(centred, range(min(LAGS, len(centred) // _ROWS_A_LAG) + 1))
    table = table[np.isfinite(table).all(1)]
    return np.append(1, -weights_of(table[:, 1:], table[:, 0])), np.ones(1)


def whitened(x: np.ndarray, noise: Filter) -> np.ndarray:
    """Along axis 0, with lines across the gaps. The gaps and the filter's start are NaN."""
    whole = bridged(x)
    white = filtered(*noise, whole - whole[0]) + 0 * x
    white[: len(noise[0]) - 1] = np.nan
    return white


def step_response(poles: np.ndarray, length: int) -> Signal:
    """Of lags with these poles, in radians a sample. An unstable one is mirrored."""
    return response_to(np.ones(length), poles)


def response_to(x: np.ndarray, poles: np.ndarray) -> np.ndarray:
    x = x.astype(complex)
    for root in np.exp(-np.abs(poles.real) + 1j * poles.imag):
        x = filtered([1 - root if root != 1 else 1], [1, -root], x)
    return x.real
