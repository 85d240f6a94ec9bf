"""Which samples are outliers."""

import numpy as np
from jaxtyping import Bool, Float

_OUTLYING = 6.0  # standard deviations
_NEIGHBOURS, _SCATTER = 11, 41  # samples that give a residual's expected value, and its scatter
_TRANSIENT = 6  # samples after a move of an input
_FEWEST = 30


def outliers(
    y: Float[np.ndarray, "E N"], simulated: Float[np.ndarray, "E N"], moved: Bool[np.ndarray, "E N"]
) -> tuple[Bool[np.ndarray, "E N"], Float[np.ndarray, "E N"]]:
    """Samples far from their neighbours' residuals, both by the local and the overall scatter;
    and what the neighbours make of each sample.

    Two things are dynamics that the model still lacks: a run of large residuals, and large ones
    that keep following the rows where an input has `moved`.
    """
    from scipy.ndimage import maximum_filter1d, median_filter, percentile_filter

    flagged, expected, levels = np.zeros(y.shape, bool), y.copy(), np.unique(y[~np.isnan(y)])
    # Neither a step of the sensor's resolution nor rounding is an outlier.
    floor = max(np.diff(levels).min() / 2, 1e-3 * np.subtract(*np.quantile(levels, [0.75, 0.25])))
    for e, residuals in enumerate(y - simulated):
        if len(rows := np.flatnonzero(np.isfinite(residuals))) < _FEWEST:
            continue
        jump = residuals[rows] - median_filter(residuals[rows], _NEIGHBOURS, mode="mirror")
        local = percentile_filter(
            np.abs(jump), 80, min(_SCATTER, len(rows) // 2 * 2 - 1), mode="mirror"
        )
        sigma = np.maximum(local, max(np.quantile(np.abs(jump), 0.8), floor)) / 1.28
        # Where the residuals are smooth, a crest or an outlier nearby moves the median along them.
        slope = median_filter(
            np.abs(np.diff(residuals[rows], prepend=0)), 2 * _NEIGHBOURS - 1, mode="mirror"
        )
        flagged[e, rows] = np.abs(jump) > np.maximum(_OUTLYING * sigma, _NEIGHBOURS // 2 * slope)
        expected[e, rows] = y[e, rows] - jump
    near = maximum_filter1d(moved, _TRANSIENT + 1, origin=_TRANSIENT // 2, mode="constant")
    if near.any() and (near.all() or flagged[near].mean() > 3 * flagged[~near].mean()):
        reach = np.nanmax(expected) - np.nanmin(expected)
        flagged &= near.all() | ~near | (np.abs(y - expected) > 2 * reach)
    return flagged, expected
