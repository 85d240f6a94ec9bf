"""The choice of each output's candidate for records in time."""

import copy
import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxid._runtime.threads import side_by_side
from jaxid.estimation.parsimony import LEAST_GAIN
from jaxid.fit.status import Severity
from jaxid.selection.candidates import Conditions, Move
from jaxid.selection.explorer import Outcome
from jaxid.selection.feedback import is_a_controller, same_sample_gain, stabilising_inputs
from jaxid.selection.outliers import after_moves, outliers
from jaxid.selection.proposals import Proposals, under
from jaxid.selection.regression import correlation_time, unevenness, whitened, whitening_filter
from jaxid.selection.score import Score
from jaxid.selection.search import Search
from jaxid.selection.trials import Trials

_ROUNDS = 3  # of a search, after each of which the outliers are judged again
# A controller's inverse is charged this many times what a long autoregression gains by it. Short
# of such a regression, it fits its own equation better than a model fits a real plant.
_MARGIN = 2
_RESTLESS = 0.25  # An input that moves at a smaller share of the samples does not answer noise.
_DISTANT = 2  # ranges of an input from zero, at which it stands at an operating point
# Of the squared changes of an input, the largest tenth holds more than this share if it moves in
# steps. For Gaussian changes it holds 0.44.
_STEPWISE = 0.55
_EARLY = 0.05  # of a record: an input that moves only this early makes a step test
_FEWEST_INDEPENDENT = 50  # errors, however slowly they vary: the score needs some to choose by
_OVERWHELMING = 10  # prices of a parameter: a difference in score that leaves no doubt


class Choice:
    """The search for one output, with the outliers that it has set aside."""

    def __init__(self, trials: Trials, active: Sequence[int], known_loop: bool) -> None:
        self.trials, self.active, self.known_loop = trials, active, known_loop
        self.proposals = Proposals(trials, self._score(), active)
        self.search = Search(trials, self.proposals.score, self.proposals.first())

    def run(self) -> None:
        self._judge_outliers()
        for _ in range(_ROUNDS):
            self.search.run(self.proposals.kinds())
            if not self._judge_outliers():
                break
        self._avoid_failure()

    def refitted_without_noise_model(self) -> tuple[Move, Outcome, Score]:
        """The present orders under the simulation error, as `srivc` would fit them, and the score
        for such fits. Their errors are coloured, so they count as fewer samples."""
        trials, start, score = self.trials, self.search.fitted.start, self.proposals.score
        start = start and start.under_white_noise()
        move = Move(self.search.best._replace(noise=(0, 0)), start)
        (fitted,) = trials([(move, np.inf)])
        time = correlation_time(trials.residuals(fitted)[trials.longest])
        time = min(time, max(score.samples / _FEWEST_INDEPENDENT, 1))
        score = dataclasses.replace(score, correlation_time=time, to_explain=score.variance)
        return move._replace(start=fitted.start), fitted, score

    def without_noise_model(self, refitted: Move, score: Score) -> "Choice":
        """The choice among such fits, from the better of that one and the simplest."""
        other, first = copy.copy(self), self.proposals.first()
        simplest = first.candidate._replace(conditions=refitted.candidate.conditions)
        other.proposals = Proposals(self.trials, score, self.active)
        other.search = Search(self.trials, score, first._replace(candidate=simplest))
        other.search.consider([refitted], simplest)
        other.search.run(other.proposals.kinds(other_conditions=False, other_noise=False))
        other._avoid_failure()
        return other

    def scores_under(self, conditions: Sequence[Conditions]) -> list[float]:
        search, best = self.search, self.search.best
        others = [under(best, each) for each in conditions]
        search.consider([Move(other, search.fitted.start) for other in others], best)
        search.best = best
        return [search.score_of(other) for other in others]

    def run_under(self, conditions: Conditions) -> None:
        """With the conditions that suit all the outputs together."""
        if self.search.best.conditions != conditions:
            move = Move(under(self.search.best, conditions), self.search.fitted.start)
            self.search = Search(self.trials, self.proposals.score, move)
            self.search.run(self.proposals.kinds(other_conditions=False))
            self._avoid_failure()

    def step_down(self, stopped_short: bool = False) -> bool:
        """To the best candidate that is simpler and has converged. If the present fit only
        `stopped_short` of its optimum, it stays unless that candidate scores nearly as well."""
        search = self.search
        margin = _OVERWHELMING * search.score.price if stopped_short else np.inf
        for candidate in search.ranked():
            if search.score_of(candidate) > search.score_of(search.best) + margin:
                break
            converged = search.tried[candidate].severity == Severity.converged
            if converged and candidate.size() < search.best.size():
                search.best = candidate
                return True
        return False

    def _avoid_failure(self) -> None:
        """A candidate whose fit failed may lead the search to a better one, but is no result."""
        search = self.search
        sound = (c for c in search.ranked() if search.tried[c].severity <= Severity.max_steps)
        search.best = next(sound, search.best)

    def _judge_outliers(self) -> bool:
        """All samples are judged afresh, so that one which a poor model set aside can return. If
        the outliers change, so does every score, and the search begins again from its best."""
        trials, fitted = self.trials, self.search.fitted
        moved = after_moves(trials.u[..., self.active], np.nan_to_num(fitted.delays)[self.active])
        found, expected = outliers(trials.measured, trials.simulated(fitted), moved)
        # New outliers are not worth another search if they hold under 1 % of the squared errors.
        changed, errors = found != trials.ignored, trials.errors(fitted)
        moves = np.where(found, trials.y - expected, trials.measured - trials.y)[changed]
        if np.sum(moves**2) <= LEAST_GAIN * np.nansum(errors**2):
            return False
        trials.ignore(found, expected)
        self.proposals = Proposals(trials, self._score(), self.active)
        move = Move(self.search.best, fitted.start, self.proposals.first().effort)
        self.search = Search(trials, self.proposals.score, move)
        return True

    def _score(self) -> Score:
        trials, count = self.trials, float(np.isfinite(self.trials.y).sum())
        u, y = trials.u[trials.longest], trials.y[trials.longest]
        closed_up = y[np.isfinite(y)]
        stabilising = stabilising_inputs(u, y)
        return Score(
            samples=count,
            # What the output's own past foretells, a noise model can explain without any plant.
            to_explain=float(np.nanvar(whitened(closed_up, whitening_filter(closed_up)))),
            variance=float(np.nanvar(trials.y)),
            experiments=len(trials.records),
            duration=trials.duration,
            hold=trials.allowed[0].hold,
            in_a_loop=tuple(
                _MARGIN * count * same_sample_gain(u, j, y)
                if self.known_loop or stabilising[j] or is_a_controller(signal, y)
                else 0.0
                for j, signal in enumerate(u.T)
            ),
            restless=tuple(np.flatnonzero((np.diff(u, axis=0) != 0).mean(0) > _RESTLESS).tolist()),
            counteracting=trials.counteracting,
            unevenness=min(unevenness(u, y), max(count / _FEWEST_INDEPENDENT, 1)),
        )


def choose(outputs: Sequence[Trials], active: Sequence[int], known_loop: bool) -> list[Choice]:
    choices = side_by_side(lambda trials: Choice(trials, active, known_loop), outputs)
    side_by_side(Choice.run, choices)
    wanted = list(dict.fromkeys(choice.search.best.conditions for choice in choices))
    if len(wanted) > 1:
        totals = np.sum([choice.scores_under(wanted) for choice in choices], 0)
        side_by_side(lambda choice: choice.run_under(wanted[np.argmin(totals)]), choices)
    return choices


def possible_conditions(u: np.ndarray, holds: Sequence[str]) -> list[Conditions]:
    """Those that the inputs can tell apart. The first is the most general, with the given hold."""
    moving, starts = np.diff(u, axis=1) != 0, list[Any]()
    if moving.any():
        # Without an offset, a distant operating point alone would dictate the gain.
        distant = (np.abs(u[:, 0]) > _DISTANT * np.ptp(u, axis=(0, 1))).any()
        offsets = [True] if distant else [True, False]
        # After one early step, a free response cannot be told from the step's own.
        if moving[:, int(_EARLY * u.shape[1]) :].any():
            starts += [("estimate", offset) for offset in offsets]
        starts += [("settled", offset) for offset in offsets]
    starts += [("rest", True), ("rest", False)]
    # An input moves in steps if it mostly stands still, or would but for its noise.
    squares = np.sort(np.diff(u, axis=1).reshape(-1, u.shape[2]) ** 2, 0)
    largest = squares[-max(len(squares) // 10, 1) :].sum(0)
    smooth = (largest < _STEPWISE * squares.sum(0)).any()
    given: Any = holds[0] if len(set(holds)) == 1 else None
    possible = dict.fromkeys([given] + ["zoh", "foh"] * bool(smooth and given))
    return [Conditions(initial, offset, hold) for hold in possible for initial, offset in starts]
