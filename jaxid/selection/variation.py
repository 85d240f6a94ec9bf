"""The test for a plant that changes: whether varying coefficients explain the residuals."""

from collections.abc import Iterator

import numpy as np

from jaxid.selection import regression, scans
from jaxid.selection.curvature import linear_and_curved
from jaxid.selection.findings import LONG_ENOUGH, LONGEST, Finding, Output

_DEGREE = 3  # of the polynomials in time: they hold a trend, a hump and most of a jump
_ORDERS = 2  # derivatives of each signal, whose coefficients may change
_MEMORIES = 6  # of the lags from which a better constant model could be built
_VARYING_SHARE = 0.2  # of the residuals' variance, beyond what a constant model could explain
_NOTABLE = 0.05  # of the output's standard deviation: less than that is not worth tracking


def time_variation(output: Output) -> Iterator[Finding]:
    """An input that changes its own level or speed lets a constant misfit change with time too. So
    the variation must explain what a drift, a curve and a larger linear model leave."""
    if output.is_one_step or (count := len(output.y)) < LONG_ENOUGH:
        return
    sensitivities, slow = _sensitivities(output), scans.slow_curves(count)
    tested = (sensitivities[:, :, None] * slow[:, None, 1 : 1 + _DEGREE]).reshape(count, -1)
    memories = np.exp(-1 / np.geomspace(1, count / _MEMORIES**2, _MEMORIES))
    u = np.column_stack([output.earlier_input(j, 0) for j in range(output.u.shape[1])])
    lags = [regression.filtered([1 - a], [1, -a], u - u[0]) for a in memories]
    known = np.hstack([sensitivities, slow, *lags, *linear_and_curved(output, count)])

    rows, signals = np.s_[:: 1 + count // LONGEST], (output.residuals, known, tested)
    plain = regression.added_value(*(x[rows] for x in signals))
    if plain.share < _VARYING_SHARE or plain.gain < _NOTABLE**2 * np.nanvar(output.y):
        return
    errors, known, tested = (regression.whitened(x, output.noise)[rows] for x in signals)
    known = np.column_stack([known, np.ones(len(known))])
    if regression.added_value(errors, known, tested).p_value < regression.SIGNIFICANT:
        share = min(plain.gain / np.nanvar(output.residuals), 1)
        yield Finding(
            "time_varying",
            f"Slow changes of the coefficients explain {100 * share:.0f} % of the residuals of "
            f"{output.name}.",
            'This model is their average. Follow them with track(data, poles, method="srivc", '
            'forgetting="auto"), or use lpv if a measured signal causes them.',
        )


def _sensitivities(output: Output) -> np.ndarray:
    """Those of the lowest coefficients: each input and the simulated output, through the poles."""
    simulated, columns = regression.bridged(output.y - output.residuals), []
    for j, poles in enumerate(output.poles):
        if poles is not None:
            both = np.column_stack([output.earlier_input(j, output.lags[j]), simulated])
            filtered = regression.response_to(both - both[0], poles[poles != 0])
            columns += [np.diff(filtered, k, 0, filtered[:1].repeat(k, 0)) for k in range(_ORDERS)]
    return np.hstack(columns) - np.hstack(columns).mean(0)
