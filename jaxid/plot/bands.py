"""The 95 % bands of a fit.

Those of a response come from drawing parameters from the fit's normal distribution, so they bend as
the response does, which a linearised band would not.
"""

from typing import Any

import numpy as np

from jaxid._checks import DataError
from jaxid.analysis.validation import compare
from jaxid.data.record import Data
from jaxid.fit.result import Fit
from jaxid.fit.uncertainty import covariance_factor, models_at
from jaxid.models.batches import stacked
from jaxid.numerics.trees import on_host
from jaxid.plot.canvas import literal

DRAWS = 200
_SIMULATED_DRAWS = 20  # pairs of them, for a model with more parameters than that


def draws_of(fit: Any) -> Any:
    """A batch of models from the fit's distribution. The first is the estimate itself."""
    if not isinstance(fit, Fit):
        return None
    if fit.params.ndim > 1:
        raise DataError("This is a batch of fits. Plot one, as in fits[0], or use plot.cloud.")
    if not fit._has_error_bars():
        return None
    normal = np.random.default_rng(0).standard_normal((DRAWS, len(fit.params)))
    normal[0] = 0
    return stacked(models_at(fit, normal))


def draw_with_band(ax: Any, x: Any, y: Any, draws: Any, label: str | None) -> None:
    colour = ax.plot(x, y, label=label and literal(label))[0].get_color()
    if draws is not None:
        with np.errstate(invalid="ignore"):
            low, high = np.nanquantile(draws, [0.025, 0.975], axis=0)
        reach = 3 * np.ptp(y) + 3 * np.abs(y).max()  # an unstable draw must not set the scale
        low, high = (np.clip(edge, y - reach, y + reach) for edge in (low, high))
        ax.fill_between(x, low, high, color=colour, alpha=0.25, lw=0)


def simulation_error(fit: Any, data: Data) -> np.ndarray | None:
    """The standard error of `compare(fit, data).simulated`, to first order: draws of a network's
    weights would leave the thin valley in which they fit."""
    if not isinstance(fit, Fit) or not fit._has_error_bars():
        return None
    moves = np.eye(len(fit.params))
    if len(moves) > _SIMULATED_DRAWS:
        moves = np.random.default_rng(0).choice([-1, 1], (_SIMULATED_DRAWS, len(moves)))
        moves = moves / _SIMULATED_DRAWS**0.5
    small, variance, fit = 0.01, 0.0, on_host(fit)
    for move in (small * moves @ covariance_factor(fit.cov).T).astype(fit.params.dtype):
        moved = (fit._with_params(fit.params + x) for x in (move, -move))
        ahead, behind = (np.asarray(compare(own, data).simulated) for own in moved)
        variance += ((ahead - behind) / (2 * small)) ** 2
    return np.sqrt(variance)
