"""How a candidate simulates the end of a record when it is fitted to the rest."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxid.analysis.validation import compare
from jaxid.data.record import Data
from jaxid.fit.result import Fit
from jaxid.models.parameters import Role
from jaxid.numerics.trees import replace
from jaxid.selection.candidates import Move
from jaxid.selection.choice import Choice
from jaxid.selection.explorer import Outcome
from jaxid.selection.findings import DOMINANT
from jaxid.selection.regression import SIGNIFICANT, correlation_time
from jaxid.selection.scans import drift
from jaxid.selection.score import Score

HELD_BACK = 1 / 3  # of each experiment, as is the custom for validation
_FEWEST = 30  # samples in each part, without which an error's size is not known to a quarter
# An end that moves less than this share of the output's spread, as a dry season, judges nothing.
_QUIET = 1 / 3


def rows_to_hold_back(choice: Choice) -> np.ndarray:
    """The end of each experiment, if both it and the rest have input changes and samples."""
    trials = choice.trials
    u, y, lengths = (
        trials.u[..., choice.active],
        trials.y,
        np.array([len(r) for r in trials.records]),
    )
    ends = np.arange(u.shape[1]) >= np.round((1 - HELD_BACK) * lengths)[:, None]
    moving, observed = np.diff(u, axis=1, prepend=u[:, :1]) != 0, np.isfinite(y)
    excited = (moving[~ends].sum(0) >= 2).all() and moving[ends].any()
    if not excited or min(observed[ends].sum(), observed[~ends].sum()) < _FEWEST:
        return np.zeros_like(ends)
    return ends & (np.nanstd(y[ends]) > _QUIET * np.nanstd(y))


def validated(choice: Choice) -> tuple[Choice, float]:
    """The choice, or one without a noise model; and its BFR on the held-back samples.

    The likelihood weighs most the frequencies at which the noise is least. On a real plant, or with
    a noisy input, the model's own error may rule there, and cost it the simulation. So a model is
    given up for one that `srivc` would fit, if the data speak against it and that one
    simulates the held-back samples better.
    """
    errors = _held_back_errors(choice)
    best = choice.search.best
    # An integrator sums every small error of the model, so its simulation is no fair judge.
    is_fair = not choice.known_loop and not any(c and c.integrators for c in best.channels)
    if np.isfinite(errors).any() and any(best.noise) and is_fair:
        move, refitted, score = choice.refitted_without_noise_model()
        if not _bears_out_its_noise_model(choice, refitted, score):
            plain = choice.without_noise_model(move, score)
            other, rows = _held_back_errors(plain), np.isfinite(errors)
            if np.linalg.norm(other[rows]) < np.linalg.norm(errors[rows]):
                choice, errors = plain, other
    if not (rows := np.isfinite(errors)).any() or not choice.trials.y[rows].var():
        return choice, np.nan
    return choice, float(
        100 * (1 - np.sqrt(np.mean(errors[rows] ** 2) / choice.trials.y[rows].var()))
    )


def _held_back_errors(choice: Choice) -> np.ndarray:
    """NaN in the other rows, and in all for a plant that cannot be simulated."""
    trials, search, rows = choice.trials, choice.search, rows_to_hold_back(choice)
    if not rows.any() or not search.best.stable:
        return np.full(rows.shape, np.nan)
    outcome = trials.on_rows(Move(search.best, search.fitted.start), ~rows)
    errors = np.where(trials.ignored, np.nan, trials.residuals(outcome))
    if search.best.conditions.offset and np.isfinite(errors[~rows]).any():
        errors -= np.nanmean(errors[~rows])
    return np.where(rows, errors, np.nan)


def _bears_out_its_noise_model(choice: Choice, refitted: Outcome, score: Score) -> bool:
    """The prediction errors must be white, and the fit without a noise model must gain no more than
    chance allows. That is Hausman's test: two estimates that are both right differ only by their
    scatter. A drift or a loop biases the second one, so there it proves nothing."""
    from scipy.special import chdtri

    trials, best, fitted = choice.trials, choice.search.best, choice.search.fitted
    if correlation_time(trials.errors(fitted)[trials.longest]) > 1:
        return False
    in_a_loop = trials.counteracting(best, fitted)
    drifts = drift(trials.residuals(fitted)[trials.longest])[1] > DOMINANT
    gain = score.count * np.log(fitted.unexplained / refitted.unexplained)
    return bool(in_a_loop or drifts or gain < chdtri(best.size(score.experiments), SIGNIFICANT))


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
