"""The candidate orders of one output: which to fit, and how they rank."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxid._runtime.threads import Workers
from jaxid.estimation.starts import Effort
from jaxid.estimation.transfer.structure import Structure
from jaxid.fit.status import Severity, status_of
from jaxid.methods.refined_iv.search import usual_effort
from jaxid.methods.refined_iv.starts import KINDS_OF_START
from jaxid.selection.explorer import Explorer, Outcome

MAX_CANDIDATES = 10_000  # More would take minutes, and the stepwise search then serves.
_CONTENDERS = 3  # the leaders are fitted again with srivc's full search
_RT2_MARGIN, _YIC_MARGIN = 0.01, 3  # the rule of Garnier et al. (2007), section 5.3

Choice = tuple[int | None, int]  # one channel's poles and zeros
OrderSet = tuple[Choice, ...]  # a candidate: one choice for each input


class Contest:
    """The candidates of one output."""

    def __init__(
        self,
        explorer: Explorer,
        output: int,
        largest: Structure,
        criterion: str,
        validation: Any,
        workers: Workers,
    ) -> None:
        self.explorer, self.output, self.criterion = explorer, output, criterion
        self.template = dataclasses.replace(largest, free_delay=(largest.free_delay[output],))
        self.validation, self.workers = validation, workers
        self.outcomes: dict[OrderSet, Outcome] = {}
        self.searched: set[OrderSet] = set()
        self.bfr: dict[OrderSet, float] = {}

    def enter(self, candidates: Iterator[OrderSet]) -> None:
        layout = self.explorer.layout
        effort = (
            Effort(
                KINDS_OF_START * layout.inputs, 2 * KINDS_OF_START * layout.inputs, KINDS_OF_START
            )
            if layout.free_delay
            else Effort(1, 2, 2)
        )
        new = [c for c in dict.fromkeys(candidates) if c not in self.outcomes]
        self._run(new, lambda c: self.explorer.fit(self._structure(c), effort))

    def settle(self) -> None:
        """Give the leaders a thorough search, until the winner has had one."""
        layout, searched = self.explorer.layout, self.searched
        effort = usual_effort(layout)

        def refit(c: OrderSet) -> Outcome:
            return self.explorer.fit(
                self._structure(c), effort, self.outcomes[c].start, max_steps=100
            )

        while self.ranking()[0] not in searched:
            leaders = [c for c in self.ranking()[:_CONTENDERS] if c not in searched]
            self._run(leaders, refit)
            searched.update(leaders)

    def _run(self, candidates: list[OrderSet], fit: Callable[[OrderSet], Outcome]) -> None:
        def scored(candidate: OrderSet) -> tuple[Outcome, float]:
            outcome = fit(candidate)
            return outcome, self.validation and self.explorer.validate(outcome, self.validation)

        for candidate, result in zip(candidates, self.workers.map(scored, candidates), strict=True):
            self.outcomes[candidate], self.bfr[candidate] = (
                dataclasses.replace(result[0], simulated=np.zeros(0), errors=np.zeros(0)),
                result[1],
            )

    def _structure(self, candidate: OrderSet) -> Structure:
        poles, zeros = order_tables([candidate])
        return dataclasses.replace(self.template, poles=poles, zeros=zeros)

    def ranking(self) -> list[OrderSet]:
        outcomes = self.outcomes
        # One that only ran out of steps in the quick fit stays in, until it has had a thorough one.
        failed = {
            c: o.severity > (Severity.converged if c in self.searched else Severity.max_steps)
            for c, o in outcomes.items()
        }
        good = [o for c, o in outcomes.items() if not failed[c]] or list(outcomes.values())
        floor = min(o.unexplained for o in good) + _RT2_MARGIN
        ceiling = min((o.yic for o in good if o.unexplained < floor), default=0) + _YIC_MARGIN

        def merit(candidate: OrderSet) -> tuple:
            o = outcomes[candidate]
            if self.criterion != "yic":
                score = self._scores(candidate)[self.criterion] * (
                    -1 if self.criterion == "validation" else 1
                )
                return failed[candidate], np.nan_to_num(score, nan=np.inf)
            adequate = o.unexplained < floor
            parameters = o.parameters if adequate and o.yic < ceiling else np.inf
            return failed[candidate], not adequate, parameters, np.nan_to_num(o.yic, nan=np.inf)

        return sorted(outcomes, key=merit)

    def _scores(self, candidate: OrderSet) -> dict[str, float]:
        o = self.outcomes[candidate]
        aic, bic = (
            o.count * o.log_variance + price * o.parameters for price in (2, math.log(o.count))
        )
        scores = {"rt2": 1 - o.unexplained, "yic": o.yic, "aic": aic, "bic": bic}
        return scores | ({"validation": self.bfr[candidate]} if self.validation else {})

    def row(self, name: str, rank: int, candidate: OrderSet) -> dict[str, Any]:
        o = self.outcomes[candidate]
        return {
            "output": name,
            "rank": rank,
            "poles": o.structure.poles[0],
            "zeros": o.structure.zeros[0],
            "parameters": o.parameters,
            **self._scores(candidate),
            "steps": o.steps,
            "status": o.severity.name,
            "reason": "" if o.severity == Severity.converged else str(status_of(int(o.severity))),
        }


def search_exhaustive(contest: Contest, choices: list[list[Choice]]) -> None:
    for group in _groups(choices, contest.template.common_denominator):
        contest.enter(itertools.product(*group))


def search_stepwise(contest: Contest, choices: list[list[Choice]]) -> None:
    """From equal orders on all inputs, try every order of one input with the others held."""
    common = contest.template.common_denominator
    orders = sorted({poles or 0 for channel in choices for poles, _ in channel})
    contest.enter(
        tuple(
            max((c for c in channel if (c[0] or 0) <= n), default=channel[0]) for channel in choices
        )
        for n in orders
    )
    before = -1
    while before < len(contest.outcomes) < MAX_CANDIDATES:
        before = len(contest.outcomes)
        for j, channel in enumerate(choices):
            best = contest.ranking()[0]
            allowed = [c for c in channel if not common or c[0] == best[j][0]]
            contest.enter((*best[:j], choice, *best[j + 1 :]) for choice in allowed)


def _groups(choices: list[list[Choice]], common: bool) -> list[list[list[Choice]]]:
    if not common:
        return [choices]
    orders = sorted({poles for channel in choices for poles, _ in channel if poles is not None})
    return [[[c for c in channel if c[0] in (n, None)] for channel in choices] for n in orders]


def count_candidates(choices: list[list[Choice]], common: bool) -> int:
    return sum(math.prod(map(len, group)) for group in _groups(choices, common))


def order_tables(candidates: Sequence[Sequence[Choice]]) -> tuple[tuple, tuple]:
    poles, zeros = (tuple(tuple(choice[k] for choice in row) for row in candidates) for k in (0, 1))
    return poles, zeros
