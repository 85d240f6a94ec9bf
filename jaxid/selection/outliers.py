"""Which samples are outliers."""

import numpy as np
from jaxtyping import Bool, Float

_OUTLYING = 6.0  # standard deviations, which Gaussian noise exceeds once in 500 million samples
# The samples whose median is a residual's expected value, which bridges five outliers in a row;
# and those that give its local scatter.
_NEIGHBOURS, _SCATTER = 11, 41
# The scatter is read from this percentile, which noise with a resolution still has above zero. For
# Gaussian noise it lies at so many standard deviations.
_PERCENTILE, _ITS_SIZE = 80, 1.28
_ROUNDING = 1e-3  # of the output's interquartile range: smaller errors are no outliers
_TRANSIENT = 6  # samples after a move of an input, in which a missing fast mode would show
_LARGE_MOVE = 0.1  # of an input's range: a smaller one excites no such transient
_FOLLOWING = 3  # Outliers follow the moves if they are this many times as common there.
_FEWEST = 30  # samples, from which a scatter is known to a quarter


def after_moves(
    u: Float[np.ndarray, "E N nu"], delays: Float[np.ndarray, "nu"]
) -> Bool[np.ndarray, "E N"]:
    """The rows at which a large move of an input is made, or arrives."""
    moved = np.zeros(u.shape[:2], bool)
    for signal, delay in zip(np.moveaxis(u, 2, 0), delays, strict=True):
        jumps = np.abs(np.diff(signal, axis=1, prepend=np.inf)) > _LARGE_MOVE * np.ptp(signal)
        for lag in {0, min(int(delay), u.shape[1])}:
            moved[:, lag:] |= jumps[:, : jumps.shape[1] - lag]
    return moved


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
    floor = max(np.diff(levels).min() / 2, _ROUNDING * np.ptp(np.quantile(levels, [1 / 4, 3 / 4])))
    for e, residuals in enumerate(y - simulated):
        if len(rows := np.flatnonzero(np.isfinite(residuals))) < _FEWEST:
            continue
        jump = residuals[rows] - median_filter(residuals[rows], _NEIGHBOURS, mode="mirror")
        local = percentile_filter(
            np.abs(jump), _PERCENTILE, min(_SCATTER, len(rows) // 2 * 2 - 1), mode="mirror"
        )
        sigma = np.maximum(local, max(np.percentile(np.abs(jump), _PERCENTILE), floor)) / _ITS_SIZE
        # Where the residuals are smooth, a crest or an outlier nearby moves the median along them.
        slope = median_filter(
            np.abs(np.diff(residuals[rows], prepend=0)), 2 * _NEIGHBOURS - 1, mode="mirror"
        )
        flagged[e, rows] = np.abs(jump) > np.maximum(_OUTLYING * sigma, _NEIGHBOURS // 2 * slope)
        expected[e, rows] = y[e, rows] - jump
    near = maximum_filter1d(moved, _TRANSIENT + 1, origin=_TRANSIENT // 2, mode="constant")
    if near.any() and (near.all() or flagged[near].mean() > _FOLLOWING * flagged[~near].mean()):
        reach = np.nanmax(expected) - np.nanmin(expected)
        flagged &= near.all() | ~near | (np.abs(y - expected) > 2 * reach)
    return flagged, expected
