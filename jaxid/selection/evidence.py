"""What `identify` asks of the data: is a larger model worth it, and which samples are outliers?"""

import numpy as np

from jaxid.fit.status import Severity
from jaxid.selection.explorer import Outcome

_ROUNDING = 1e-11  # of the output's variance: below this, errors are arithmetic and not evidence
_FEWEST = 30  # effective samples
_OUTLYING = 6.0  # standard deviations


def advantage(new: Outcome, old: Outcome, price: float = 1.0) -> float:
    """Positive if `new` is the better model by Schwarz's criterion, allowing for coloured noise.

    Colour raises the variance of the parameters by a factor κ, as if there were only N/κ samples.
    κ is taken from the closer fit, whose residuals are the more like the noise. `price` scales
    what a parameter costs.
    """
    if not np.isfinite(_misfit(old) + _misfit(new)):
        return np.inf if np.isfinite(_misfit(new)) else -np.inf
    inflation = np.nan_to_num(min(new, old, key=_misfit).inflation, nan=1)
    samples = old.count / np.clip(inflation, 1, max(1, old.count / _FEWEST))
    cost = price * np.log(samples) * (_size(new) - _size(old))
    return float(samples * (_misfit(old) - _misfit(new)) - cost)


def prewhitened_advantage(new: Outcome, old: Outcome) -> float:
    """The same after prewhitening, where a model gains nothing by imitating slow noise."""
    cost = np.log(old.count) * (_size(new) - _size(old))
    return float(old.count * (old.log_innovation - new.log_innovation) - cost)


def is_coloured(*outcomes: Outcome) -> bool:
    return min(outcomes, key=_misfit).inflation > 2


def _misfit(outcome: Outcome) -> float:
    if outcome.unexplained <= 0:
        return -1e3
    return outcome.log_variance + np.log(max(1, _ROUNDING / outcome.unexplained))


def _size(outcome: Outcome) -> float:
    """A fit that did not converge must be clearly better to be preferred."""
    return (
        outcome.parameters
        + (outcome.severity == Severity.max_steps)
        + 4 * (outcome.severity > Severity.max_steps)
    )


def outliers(residuals: np.ndarray, floor: float) -> np.ndarray:
    """Samples far from their neighbours' residuals, both by the local and the overall scatter.

    A run of large residuals is left alone: that is dynamics which the model lacks.
    """
    from scipy.ndimage import median_filter, percentile_filter

    flagged = np.zeros(residuals.shape, bool)
    for row, flags in zip(residuals, flagged, strict=True):
        observed = np.flatnonzero(np.isfinite(row))
        if len(observed) < 30:
            continue
        jump = np.abs(row[observed] - median_filter(row[observed], 11, mode="mirror"))
        local = percentile_filter(jump, 80, min(41, len(observed) // 2 * 2 - 1), mode="mirror")
        overall = max(np.quantile(jump, 0.8), floor)
        flags[observed] = jump > _OUTLYING * np.maximum(overall, local) / 1.28
    return flagged
