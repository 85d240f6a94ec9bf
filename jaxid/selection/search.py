"""The search for the candidate with the best score: one loop over neighbours, for any model.

Each kind of term proposes neighbours of the best candidate so far. The kinds come in groups, which
only set the order. Those of a group take turns until none finds a better candidate, and a costly
kind waits until no group does. The search ends when no neighbour of any kind is better.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxid.selection.candidates import Move

Candidate = Any  # whatever describes a structure, and can be a key of a dictionary
# A kind of term: from a candidate and its fit to the moves that it proposes.
Kind = Callable[[Candidate, Any], Iterable[Move]]
# It fits each move, which may be rough if it cannot reach the log variance that comes with it.
Fitter = Callable[[list[tuple[Move, float]]], list[Any]]

_TIE = 0.1  # in the score, for each parameter: nearer than this, the simpler candidate wins
# A candidate is fitted again from a model that is better, by this many prices, than both its
# last start and its last result. A poor start may have led it to a poor optimum.
_WORTH_A_RETRY = 3
_DETOURS = 3  # candidates beside the best whose neighbours are tried, before the search ends
_FAR_BETTER = 0.25  # of the variance of the simulation errors, which halves their size


class Score(Protocol):
    """A candidate's misfit, which is -2 ln of a likelihood, plus what its parameters cost."""

    @property
    def price(self) -> float: ...
    def __call__(self, candidate: Candidate, fitted: Any, /) -> float: ...
    def misfit(self, fitted: Any) -> float: ...
    def size(self, candidate: Candidate) -> int: ...
    def admits(self, candidate: Candidate, best: Candidate) -> bool: ...
    def log_variance_to_tie(self, candidate: Candidate, score: float) -> float: ...


class Kinds(NamedTuple):
    groups: Sequence[Sequence[Kind]]
    costly: Sequence[Kind] = ()
    detours: Sequence[Kind] = ()


class Search:
    """`best` is the best candidate so far, and `tried` holds every candidate's best fit."""

    def __init__(self, fit: Fitter, score: Score, first: Move) -> None:
        self.fit, self.score, self.best = fit, score, first.candidate
        self.tried = {self.best: fit([(first, np.inf)])[0]}
        self._scores = {self.best: score(self.best, self.tried[self.best])}
        self._origins: dict[tuple[Candidate, str], float] = {}
        self._proposed: set[tuple[Kind, Candidate, float]] = set()

    @property
    def fitted(self) -> Any:
        return self.tried[self.best]

    def run(self, kinds: Kinds) -> None:
        while (
            any([self._exhaust(group) for group in kinds.groups])  # noqa: C419
            or any(self._turn([kind]) for kind in kinds.costly)
            or (kinds.detours and self._detour(kinds.detours))
        ):
            pass

    def ranked(self) -> list[Candidate]:
        """Those under the conditions of the best, best first."""
        return sorted(
            (c for c in self.tried if c.conditions == self.best.conditions), key=self._rank
        )

    def score_of(self, candidate: Candidate) -> float:
        return self._scores.get(candidate, np.inf)

    def consider(self, moves: Iterable[Move], origin: Candidate) -> bool:
        """Fit the moves that were made from `origin`, and say whether the best score has fallen."""
        before, misfit = self.score_of(self.best), self.score.misfit(self.tried[origin])
        new: dict[tuple[Candidate, str], Move] = {}
        for move in moves:
            if self._is_worth_fitting(move, misfit):
                new.setdefault((move.candidate, move.reason), move)
        self._origins |= dict.fromkeys(new, misfit)
        jobs = [(m, self.score.log_variance_to_tie(m.candidate, before)) for m in new.values()]
        for (candidate, _), fitted in zip(new, self.fit(jobs), strict=True):
            score = self.score(candidate, fitted)
            if candidate not in self.tried or score < self._scores[candidate] - _TIE:
                self.tried[candidate], self._scores[candidate] = fitted, score
        best = min([self.best, *(candidate for candidate, _ in new)], key=self._rank)
        changed, self.best = best != self.best, best
        return changed or self.score_of(best) < before - self.score.price

    def _exhaust(self, kinds: Sequence[Kind]) -> bool:
        improved = False
        while self._turn(kinds):
            improved = True
        return improved

    def _turn(self, kinds: Sequence[Kind], origin: Candidate | None = None) -> bool:
        """Each kind proposes once, from the best candidate at that moment or from `origin`."""
        improved = False
        for kind in kinds:
            candidate = origin or self.best
            fitted = self.tried[candidate]
            if (key := (kind, candidate, fitted.log_variance)) not in self._proposed:
                self._proposed.add(key)
                improved |= self.consider(kind(candidate, fitted), candidate)
        return improved

    def _detour(self, kinds: Sequence[Kind]) -> bool:
        """A candidate that predicts or simulates clearly better than the best, but scores worse,
        may hold one term that is needed among several that are not. So may one that is no larger,
        fits as well, and differs on whether the inputs stood at zero before the record, since that
        takes another plant. Their neighbours are tried."""
        misfit, size = self.score.misfit(self.fitted), self.score.size(self.best)

        def is_closer(candidate: Candidate, fitted: Any) -> bool:
            at_rest = [c.conditions.initial == "rest" for c in (candidate, self.best)]
            is_rival = at_rest[0] != at_rest[1] and self.score.size(candidate) <= size
            limit = misfit + self.score.price * (1 if is_rival else -1)
            simulates = fitted.unexplained < _FAR_BETTER * self.fitted.unexplained
            return bool(fitted.start and (self.score.misfit(fitted) < limit or simulates))

        for _ in range(_DETOURS):
            visited = {candidate for kind, candidate, _ in self._proposed if kind in kinds}
            closer = [
                c for c, fitted in self.tried.items() if c not in visited and is_closer(c, fitted)
            ]
            if not closer:
                break
            if self._turn(kinds, min(closer, key=self._promise)):
                return True
        return False

    def _promise(self, candidate: Candidate) -> float:
        """Akaike's criterion, which forgives the spare terms that a detour is to remove."""
        return self.score.misfit(self.tried[candidate]) + 2 * self.score.size(candidate)

    def _rank(self, candidate: Candidate) -> float:
        return self.score_of(candidate) + _TIE * self.score.size(candidate)

    def _is_worth_fitting(self, move: Move, origin: float) -> bool:
        if not self.score.admits(move.candidate, self.best):
            return False
        if (last := self._origins.get((move.candidate, move.reason))) is None:
            return True
        reached = np.fmin(last, self.score.misfit(self.tried[move.candidate]))
        return bool(origin < reached - _WORTH_A_RETRY * self.score.price)
