"""Sensors that share their noise, as those on one amplifier do.

A grey box gives each sensor a noise of its own. It would take a shared part for process noise, and
speed the plant up to let that through.
"""

from collections.abc import Callable, Sequence

import numpy as np

from jaxid.data.record import Data
from jaxid.fit.result import Fit
from jaxid.numerics.trees import replace

_SIGNIFICANT = 5.0  # standard errors. Neighbouring second differences correlate, so 3 would be lax.
_NOTE = "The sensors share their noise, so fit.noise_correlation was estimated too."


def with_shared_noise(fit: Fit, records: Sequence[Data], refit: Callable[[], Fit]) -> Fit:
    """Returns the `refit` with correlated sensors, if that is better by BIC."""
    if "noise_correlation" in fit.details or not fit._is_known() or not _jitter_together(records):
        return fit
    correlated = refit()
    is_better = np.asarray(correlated.converged) and float(correlated.bic) < float(fit.bic)
    return replace(correlated, notes=(*correlated.notes, _NOTE)) if is_better else fit


def _jitter_together(records: Sequence[Data]) -> bool:
    """Second differences hold mostly noise. Their signs alone are not swayed by a few steps."""
    signs = np.nan_to_num(np.sign(np.vstack([np.diff(np.asarray(r.y), 2, 0) for r in records])))
    agreement, pairs = signs.T @ signs, abs(signs).T @ abs(signs)
    return bool(np.tril(agreement**2 > _SIGNIFICANT**2 * pairs, -1).any())
