"""Choosing the numbers of poles and zeros (Garnier et al., 2007, sections 3.4 and 5.3)."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid._runtime.progress import progress_bar
from jaxid._runtime.threads import Workers
from jaxid.data.frequency import FrequencyData
from jaxid.data.record import Data, experiments_of
from jaxid.estimation.experiments import Experiments
from jaxid.estimation.losses import LOSSES
from jaxid.estimation.transfer.request import Request
from jaxid.estimation.transfer.structure import Delays, Orders, Structure, table
from jaxid.fit.result import Fit
from jaxid.fit.setup import LossName, Setup
from jaxid.fit.status import Severity, status_of
from jaxid.methods.frequency.fit import read_response_call
from jaxid.methods.refined_iv.search import Effort
from jaxid.methods.refined_iv.srivc import srivc
from jaxid.models.base import Initial
from jaxid.models.transfer import from_table
from jaxid.selection.explorer import Explorer, Outcome
from jaxid.selection.frequency import ResponseExplorer
from jaxid.selection.order_table import OrderTable

MAX_CANDIDATES = 10_000
_CONTENDERS = 3  # the leaders are fitted again with srivc's full search

Choice = tuple[int | None, int]  # one channel's poles and zeros
Candidate = tuple[Choice, ...]


def select_order(
    data: Data | Sequence[Data] | FrequencyData,
    max_poles: Orders,
    max_zeros: Orders | None = None,
    *,
    min_poles: Orders = 1,
    criterion: str = "yic",
    validation: Data | Sequence[Data] | FrequencyData | None = None,
    search: str = "exhaustive",
    delay: Delays = 0.0,
    max_delay: ArrayLike | None = None,
    offset: bool = False,
    initial: Initial = "rest",
    common_denominator: bool = False,
    loss: LossName = "squared",
    progress: bool | None = None,
) -> OrderTable:
    """Fit every combination of poles and zeros for each input, and rank them.

    Arguments that are not listed here are those of `srivc`.

    Args:
        data: One experiment, a list of them, or a `FrequencyData`.
        max_poles: The most poles, shaped like `srivc`'s `poles`.
        max_zeros: The most zeros. By default one fewer than a candidate's poles; if given, a
            candidate may have as many zeros as poles.
        min_poles: The fewest poles.
        criterion: `"yic"` takes, among the candidates within 0.01 of the best R²T and within 3
            of their best YIC, the one with the fewest parameters. `"aic"`, `"bic"` and
            `"validation"` take the best score.
        validation: Other records. The table then has their best fit rate.
        search: `"exhaustive"`, for up to 10,000 candidates, or `"stepwise"`, which changes one
            input's orders at a time until the choice stays.
        progress: Whether to show a bar; by default in a terminal or a notebook.
    """
    checks.one_of("criterion", criterion, ("yic", "aic", "bic", "validation"))
    checks.one_of("search", search, ("exhaustive", "stepwise"))
    checks.one_of("loss", loss, LOSSES)
    records: Any = [data] if (spectral := isinstance(data, FrequencyData)) else experiments_of(data)
    if checks.is_traced(records):
        raise DataError("select_order chooses array shapes, so it cannot run under jit or vmap.")
    if criterion == "validation" and validation is None:
        raise DataError('criterion="validation" needs other records: pass validation=...')
    others: Any = None
    if validation is not None and spectral:
        if not isinstance(validation, FrequencyData) or validation.shape != records[0].shape:
            raise DataError("validation must be a FrequencyData with the same channels.")
        others = [validation]
    elif validation is not None:
        others = experiments_of([*records, *experiments_of(validation)])[len(records) :]  # type: ignore[arg-type]
    choices = _choices(records[0], min_poles, max_poles, max_zeros)
    total = sum(_count(row, common_denominator) for row in choices)
    if search == "exhaustive" and total > MAX_CANDIDATES:
        raise DataError(
            f"That is {total:,} candidates, past the limit of {MAX_CANDIDATES:,}. Pass "
            'search="stepwise", or narrow min_poles, max_poles and max_zeros.'
        )
    options: dict[str, Any] = {
        "delay": delay,
        "max_delay": max_delay,
        "offset": offset,
        "initial": initial,
        "common_denominator": common_denominator,
        "loss": loss,
    }
    largest = [[channel[-1] for channel in row] for row in choices]
    given = {name: options[name] for name in ("delay", "max_delay", "offset", "initial")}
    if spectral:
        request = read_response_call(records[0], *_tables(largest), 0, **options)[0]
    else:
        request = Request.read(
            records, *_tables(largest), setup=Setup(loss, common_denominator), **given
        )

    def explorer_of(i: int) -> tuple[Any, Any]:
        own, held = (each and [r.select(outputs=i) for r in each] for each in (records, others))
        if spectral:
            limits = [table("delay", x, records[0], lambda x: x)[i] for x in (delay, max_delay)]
            return ResponseExplorer(own[0], request.layout, limits, {"loss": loss}), held and held[
                0
            ]
        delays: Any = (None if x is None else x[i] for x in (request.delay, request.max_delay))
        explorer = Explorer(Experiments.of(own), request.layout, *delays, loss=loss)  # type: ignore[misc]
        return explorer, held and Experiments.of(held)

    rows, winners = [], []
    with progress_bar(total if search == "exhaustive" else None, "Orders", "fit", progress) as bar:
        workers = Workers(bar)
        for i, name in enumerate(records[0].output_names):
            explorer, held = explorer_of(i)
            contest = _Contest(explorer, i, request.structure, criterion, held, workers)
            (_exhaustive if search == "exhaustive" else _stepwise)(contest, choices[i])
            contest.settle()
            rows += [contest.row(name, rank, c) for rank, c in enumerate(contest.ranking(), 1)]
            winners.append(contest.outcomes[contest.ranking()[0]])

    def fit_best() -> Fit:
        chosen = [[getattr(w.structure, part)[0] for w in winners] for part in ("poles", "zeros")]
        usable = all(winner.usable for winner in winners)
        return srivc(
            data,
            *chosen,
            init=from_table([w.channels() for w in winners]) if usable else None,
            **options,
        )

    return OrderTable(rows, criterion, fit_best)


class _Contest:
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
        self.outcomes: dict[Candidate, Outcome] = {}
        self.searched: set[Candidate] = set()
        self.bfr: dict[Candidate, float] = {}

    def enter(self, candidates: Iterator[Candidate]) -> None:
        layout = self.explorer.layout
        effort = (
            Effort(3 * layout.inputs, 6 * layout.inputs, 3)
            if layout.free_delay
            else Effort(1, 2, 2)
        )
        new = [c for c in dict.fromkeys(candidates) if c not in self.outcomes]
        self._run(new, lambda c: self.explorer.fit(self._structure(c), effort, max_steps=40))

    def settle(self) -> None:
        """Give the leaders a thorough search, until the winner has had one."""
        layout, searched = self.explorer.layout, self.searched
        effort = Effort.usual(layout)

        def refit(c: Candidate) -> Outcome:
            return self.explorer.fit(
                self._structure(c), effort, self.outcomes[c].start, max_steps=100
            )

        while self.ranking()[0] not in searched:
            leaders = [c for c in self.ranking()[:_CONTENDERS] if c not in searched]
            self._run(leaders, refit)
            searched.update(leaders)

    def _run(self, candidates: list[Candidate], fit: Callable[[Candidate], Outcome]) -> None:
        def scored(candidate: Candidate) -> tuple[Outcome, float]:
            outcome = fit(candidate)
            return outcome, self.validation and self.explorer.validate(outcome, self.validation)

        for candidate, result in zip(candidates, self.workers.map(scored, candidates), strict=True):
            self.outcomes[candidate], self.bfr[candidate] = (
                dataclasses.replace(result[0], simulated=np.zeros(0), errors=np.zeros(0)),
                result[1],
            )

    def _structure(self, candidate: Candidate) -> Structure:
        poles, zeros = _tables([candidate])
        return dataclasses.replace(self.template, poles=poles, zeros=zeros)

    def ranking(self) -> list[Candidate]:
        outcomes = self.outcomes
        # One that only ran out of steps in the quick fit stays in, until it has had a thorough one.
        failed = {
            c: o.severity > (Severity.converged if c in self.searched else Severity.max_steps)
            for c, o in outcomes.items()
        }
        good = [o for c, o in outcomes.items() if not failed[c]] or list(outcomes.values())
        floor = min(o.unexplained for o in good) + 0.01
        ceiling = min((o.yic for o in good if o.unexplained < floor), default=0) + 3

        def merit(candidate: Candidate) -> tuple:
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

    def _scores(self, candidate: Candidate) -> dict[str, float]:
        o = self.outcomes[candidate]
        aic, bic = (
            o.count * o.log_variance + price * o.parameters for price in (2, math.log(o.count))
        )
        scores = {"rt2": 1 - o.unexplained, "yic": o.yic, "aic": aic, "bic": bic}
        return scores | ({"validation": self.bfr[candidate]} if self.validation else {})

    def row(self, name: str, rank: int, candidate: Candidate) -> dict[str, Any]:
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


def _exhaustive(contest: _Contest, choices: list[list[Choice]]) -> None:
    for group in _groups(choices, contest.template.common_denominator):
        contest.enter(itertools.product(*group))


def _stepwise(contest: _Contest, choices: list[list[Choice]]) -> None:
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


def _count(choices: list[list[Choice]], common: bool) -> int:
    return sum(math.prod(map(len, group)) for group in _groups(choices, common))


def _choices(
    record: Data, min_poles: Any, max_poles: Any, max_zeros: Any
) -> list[list[list[Choice]]]:
    """For each output and input, the orders to try, ascending."""

    def counts(name: str, value: Any, most: int | None) -> Any:
        return table(
            name,
            value,
            record,
            lambda n: None if n is None else checks.whole_number(name, n, 0, most),
        )

    def channel(least: int | None, most: int | None, zeros: int | None) -> list[Choice]:
        if most is None:
            return [(None, 0)]
        if (least or 0) > most:
            raise DataError(f"min_poles is {least}, above max_poles, which is {most}.")
        orders = range(least or 0, most + 1)
        return [
            (n, m)
            for n in orders
            for m in range(1 + (max(n - 1, 0) if zeros is None else min(n, zeros)))
        ]

    limit = checks.MAX_POLES
    tables = (
        counts("min_poles", min_poles, limit),
        counts("max_poles", max_poles, limit),
        counts("max_zeros", max_zeros, None),
    )
    return [list(map(channel, *rows)) for rows in zip(*tables, strict=True)]


def _tables(candidates: Sequence[Sequence[Choice]]) -> tuple[tuple, tuple]:
    poles, zeros = (tuple(tuple(choice[k] for choice in row) for row in candidates) for k in (0, 1))
    return poles, zeros
