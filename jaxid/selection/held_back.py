"""How a candidate simulates the end of a record when it is fitted to the rest."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxid.analysis.validation import compare
from jaxid.data.record import Data
from jaxid.fit.result import Fit
from jaxid.fit.status import Severity
from jaxid.models.parameters import Role
from jaxid.numerics.trees import replace
from jaxid.selection.diagnoses import POOR
from jaxid.selection.search import Search

_HELD_BACK, _FEWEST = 1 / 3, 30
_SLIGHT = 0.25  # of the output's variance: so small a disturbance cannot bias a fit by much
# With white errors or feedback, the noise model goes only if validation improves by this factor.
_CLEARLY = 1.25


def rows_to_hold_back(search: Search) -> np.ndarray:
    """The end of each experiment, if both it and the rest have input changes and samples."""
    u, y, lengths = (
        search.u[..., search.active],
        search.y,
        np.array([len(r) for r in search.records]),
    )
    ends = np.arange(u.shape[1]) >= np.round((1 - _HELD_BACK) * lengths)[:, None]
    moving, observed = np.diff(u, axis=1, prepend=u[:, :1]) != 0, np.isfinite(y)
    excited = (moving[~ends].sum(0) >= 2).all() and moving[ends].any()
    if not excited or min(observed[ends].sum(), observed[~ends].sum()) < _FEWEST:
        return np.zeros_like(ends)
    # An end in which the output barely moves, such as a dry season, can judge nothing.
    return ends & (np.nanstd(y[ends]) > np.nanstd(y) / 3)


def validated(search: Search) -> float:
    """Settle on a candidate that has not failed, and give its held-back BFR.

    A noise model that is wrong, or stands in for an input, may cost the plant its simulation.
    Unless a drift or a loop calls for one, the held-back data decide whether to do without it.
    """
    bfr, likeliest, outcome = _sound_bfr(search), search.current, search.outcome
    white = outcome.correlation_time == 1
    doubtful = any(likeliest.noise) and (not white or bfr < POOR)
    plain = likeliest._replace(noise=(0, 0)).is_plain and search.records[0].reference is None
    if not (doubtful and plain and np.isfinite(bfr)):
        return bfr
    in_a_loop = search.in_a_loop()
    if not outcome.unexplained < _SLIGHT and (in_a_loop or search.drifts()):
        return bfr
    needed = _CLEARLY if in_a_loop or white else 1
    search.for_simulation()
    if (100 - (other := _sound_bfr(search))) * needed < 100 - bfr:
        return other
    search.current, search.disturbed = likeliest, True
    return bfr


def _sound_bfr(search: Search) -> float:
    if search.outcome.severity > Severity.max_steps:
        search.step_down(Severity.max_steps)
    return _held_back_bfr(search)


def _held_back_bfr(search: Search) -> float:
    rows, candidate = rows_to_hold_back(search), search.current
    if not rows.any() or not candidate.stable:
        return np.nan
    outcome = search.refit(candidate, search.outcome.start, ~rows)
    y = np.where(search.ignored, np.nan, search.y)
    errors = np.where(search.ignored, np.nan, search.residuals(outcome))
    if candidate.conditions.offset:
        errors -= np.nanmean(errors[~rows])
    with np.errstate(all="ignore"):
        return float(100 * (1 - np.sqrt(np.nanmean(errors[rows] ** 2) / np.nanvar(y[rows]))))


def levelled(fit: Fit, records: Sequence[Data]) -> Fit:
    """A load, or noise that wanders, leaves the offset open, so it is set to suit a simulation."""
    if (
        "noise" not in fit.details
        and "loads" not in fit.details
        or not np.isfinite(fit.params).all()
    ):
        return fit

    def residuals_of(fit: Fit) -> np.ndarray:
        return np.vstack([comparison.residuals for comparison in compare(fit, list(records))])

    params, offset, level = (
        np.array(fit.params),
        np.array(fit.offset),
        np.nanmean(residuals_of(fit), 0),
    )
    for k, p in enumerate(fit._parameters()):
        if p.role == Role.OFFSET and fit._setup.stable:
            params[k] = offset[p.output] = offset[p.output] + level[p.output]
    fit = replace(fit, params=jax.device_put(params), offset=jax.device_put(offset))
    variances = np.nanvar(np.vstack([record.y for record in records]), 0)
    rt2 = 1 - np.nanvar(residuals_of(fit), 0) / variances
    return replace(fit, rt2=jax.device_put(rt2.astype(offset.dtype)))
