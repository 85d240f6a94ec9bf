"""Which samples are outliers."""

import numpy as np
from jaxtyping import Bool, Float

_OUTLYING = 6.0  # standard deviations
_NEIGHBOURS, _SCATTER = 11, 41  # samples that give a residual's expected value, and its scatter
_ABRUPT = 0.8  # of its height, that an outlier must show in a second difference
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
        # The crest of a smooth wave stands out from the median too, but it has no edge.
        edge = maximum_filter1d(np.pad(np.abs(np.diff(residuals[rows], 2)), 1), _NEIGHBOURS)
        flagged[e, rows] = (np.abs(jump) > _OUTLYING * sigma) & (edge > _ABRUPT * np.abs(jump))
        expected[e, rows] = y[e, rows] - jump
    near = maximum_filter1d(moved, _TRANSIENT + 1, origin=_TRANSIENT // 2, mode="constant")
    if near.any() and (near.all() or flagged[near].mean() > 3 * flagged[~near].mean()):
        reach = np.nanmax(expected) - np.nanmin(expected)
        flagged &= near.all() | ~near | (np.abs(y - expected) > 2 * reach)
    return flagged, expected
