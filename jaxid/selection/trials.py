"""The candidates of one output that have been fitted, and the best of them."""

from collections.abc import Iterable, Sequence

import numpy as np

from jaxid._runtime.threads import Workers
from jaxid.data.record import Data
from jaxid.estimation.experiments import Experiments, has_gaps
from jaxid.estimation.starts import ONE_START, Effort
from jaxid.estimation.transfer.disturbance import LoadStep
from jaxid.estimation.transfer.layout import Layout
from jaxid.fit.status import Severity
from jaxid.numerics.padding import padded_count, round_up
from jaxid.numerics.trees import replace
from jaxid.selection import evidence
from jaxid.selection.explorer import Explorer, Outcome, Start
from jaxid.selection.moves import NOISE_ORDERS, Candidate, Channel, Conditions, Move
from jaxid.selection.record import signals_of
from jaxid.selection.score import effective_samples, holds_a_disturbance, score

TIER = 4  # poles: a program serves this many more than the last one
WORTH_A_TRY = 3  # times the price of a parameter, that a fit must promise
OVERWHELMING = 10  # times the price of a parameter: a difference in score that leaves no doubt


class Trials:
    """`current` is the best candidate so far."""

    def __init__(
        self,
        records: Sequence[Data],
        output: int,
        active: Sequence[int],
        allowed: Sequence[Conditions],
        limits: tuple[int, np.ndarray | None],
        workers: Workers,
    ) -> None:
        self.records, self.output, self.active, self.allowed = records, output, active, allowed
        (self.most, self.max_delay), self.workers = limits, workers
        self.u, y = signals_of(records)
        self.y, self.step = y[..., output], float(records[0]._clock.step)
        self.duration = self.step * max(map(len, records))
        self.experiments = Experiments.of([record.select(outputs=output) for record in records])
        self.gaps, self.ignored = bool(has_gaps(self.experiments)), np.zeros(self.y.shape, bool)
        self.limit, self.tried = min(TIER, self.most), dict[Candidate, Outcome]()
        self.disturbed = True  # whether a candidate may hold a disturbance or an integrator
        self.answering = set(active if records[0].reference is not None else ())
        self.most_samples = np.inf
        self.origins = dict[Candidate, float]()  # the `log_variance` that each started from

        channels = tuple(
            Channel(1, 0, False) if j in active else None for j in range(self.u.shape[2])
        )
        self.current = self.simplest = Candidate(channels, allowed[0])
        self.fit([(self.current, None)], Effort(2, 3, 2))

    @property
    def outcome(self) -> Outcome:
        return self.tried[self.current]

    @property
    def move(self) -> Move:
        return self.current, self.outcome.start

    def take(
        self,
        options: Iterable[Move],
        effort: Effort = ONE_START,
        price: float = 1.0,
        again: bool = False,
    ) -> bool:
        """Move to the best of the options, if it is better than the present candidate."""
        options, room = list(options), max(self.outcome.count / 3, self.outcome.parameters)
        wanted = [
            (candidate, start)
            for candidate, start in options
            if _size(candidate, len(self.records)) <= room
            and self._is_admitted(candidate)
            and all(map(self._may_feed_through, candidate.direct))
        ]
        self.fit(wanted, effort, again, price)
        before = self.current
        best = min(
            [before, *(candidate for candidate, _ in wanted)], key=lambda c: self.score(c, price)
        )
        # Compare both candidates at each one's sample count, or the search could switch back and
        # forth.
        theirs = [self.score(c, price, self.tried[best]) for c in (best, before)]
        self.current = best if theirs[0] < theirs[1] else before
        return self.current != before

    def score(
        self, candidate: Candidate, price: float = 1.0, judge: Outcome | None = None
    ) -> float:
        outcome = self.tried.get(candidate)
        if outcome is None or not self.disturbed and holds_a_disturbance(outcome, self.duration):
            return np.inf
        return score(candidate, outcome, self.samples(judge), self.duration, price)

    def samples(self, judge: Outcome | None = None) -> float:
        return min(effective_samples(judge or self.outcome, not self.disturbed), self.most_samples)

    def ranked(self) -> list[Candidate]:
        """All that were tried under the present conditions, best first."""
        same = (c for c in self.tried if c.conditions == self.current.conditions)
        return sorted(filter(self._is_admitted, same), key=self.score)

    def step_down(self, worst: Severity = Severity.converged, stopped_short: bool = False) -> bool:
        """To the best candidate that is simpler and has not failed. If the present fit only
        `stopped_short` of its optimum, it stays unless that candidate scores nearly as well."""
        margin = OVERWHELMING * np.log(self.samples()) if stopped_short else np.inf
        for candidate in self.ranked():
            outcome = self.tried[candidate]
            if self.score(candidate) > self.score(self.current) + margin:
                break
            if outcome.severity <= worst and outcome.parameters < self.outcome.parameters:
                self.current = candidate
                return True
        return False

    def fit(
        self, options: Iterable[Move], effort: Effort, again: bool = False, price: float = 1.0
    ) -> None:
        new = {c: start for c, start in reversed(list(options)) if again or self._is_open(c)}
        origin = self.outcome.log_variance if self.current in self.tried else np.inf
        self.origins |= dict.fromkeys(new, origin)
        outcomes = self.workers.map(
            lambda move: self._outcome(move, effort, self.experiments, self._tie(move[0], price)),
            new.items(),
            lambda move: self._layout(move[0]),
        )
        for candidate, outcome in zip(new, outcomes, strict=True):
            if not outcome.log_variance > self.tried.get(candidate, outcome).log_variance:
                self.tried[candidate] = outcome

    def refit(self, candidate: Candidate, start: Start | None, rows: np.ndarray) -> Outcome:
        """On the given rows alone."""
        observed = np.zeros_like(self.experiments.observed)
        observed[: len(rows), : rows.shape[1], 0] = rows
        part = replace(self.experiments, observed=self.experiments.observed & observed)
        return self._outcome((candidate, start), ONE_START, replace(part, y=part.y * part.observed))

    def residuals(self, outcome: Outcome) -> np.ndarray:
        return self.y - outcome.simulated[: len(self.y), : self.y.shape[1]]

    def errors(self) -> np.ndarray:
        """The prediction errors of the longest experiment."""
        rows = self.longest()
        return np.where(np.isnan(self.y[rows]), np.nan, self.outcome.errors[rows])

    def longest(self) -> tuple[int, slice]:
        e = int(np.argmax(np.isfinite(self.y).sum(1)))
        return e, slice(len(self.records[e]))

    def drifts(self) -> bool:
        return evidence.drift(self.residuals(self.outcome)[self.longest()])[1] > 0.5

    def in_a_loop(self) -> bool:
        e, rows = self.longest()
        return bool(self.answering) or any(
            evidence.feedback(self.u[e, rows][:, self.active], self.errors())
        )

    def answers_the_output(self, j: int) -> bool:
        """Whether input j is fed back from the output. Feed-through would fit the controller."""
        e, rows = self.longest()
        u, y = self.u[e, rows], self.y[e, rows]
        # The errors of a poor model hold some of the input's effect, so the signals must agree.
        if j not in self.answering and (
            evidence.is_a_controller(u[:, j], y)
            or evidence.is_more_than_feedthrough(u[:, j], self.errors())
            and evidence.follows_the_output(u, j, y)
        ):
            self.answering.add(j)
        return j in self.answering

    def _may_feed_through(self, j: int) -> bool:
        """Feed-through from a constant input cannot be told from an offset, so it is not tried."""
        if j in self.current.direct:
            return True
        return bool(np.ptp(self.u[:, 1:, j]) > 0 and not self.answers_the_output(j))

    def _is_admitted(self, candidate: Candidate) -> bool:
        return self.disturbed or candidate.is_plain

    def _is_open(self, candidate: Candidate) -> bool:
        """Not tried yet, or only from a candidate far worse than the present one."""
        if candidate not in self.tried:
            return True
        lag = min(self.origins[candidate], self.tried[candidate].log_variance)
        lag -= self.outcome.log_variance
        return lag * self.samples() > WORTH_A_TRY * np.log(self.outcome.count)

    def _tie(self, candidate: Candidate, price: float) -> float:
        """The `log_variance` at which the candidate would score as the present one does."""
        if self.current not in self.tried:
            return np.inf
        samples, size = self.samples(), _size(candidate, len(self.records))
        return (self.score(self.current, price) - price * np.log(samples) * size) / samples

    def _layout(self, candidate: Candidate) -> Layout:
        n, slots = (
            min(round_up(max(candidate.poles, 1), TIER), max(self.most, TIER)),
            load_slots(candidate),
        )
        inputs, experiments = len(candidate.channels) + slots, len(self.experiments.u)
        return Layout(
            inputs,
            n + 1,
            n,
            True,
            True,
            "optional",
            experiments,
            True,
            candidate.stable,
            True,
            noise=NOISE_ORDERS[-1],
        )

    def _outcome(
        self, move: Move, effort: Effort, experiments: Experiments, rival: float = np.inf
    ) -> Outcome:
        """All conditions run in one compiled program, as changes to the data and the slots."""
        (candidate, start), slots = move, load_slots(move[0])
        (initial, offset, hold), (count, length, nu) = candidate.conditions, experiments.u.shape
        loads = [*candidate.loads, *[None] * (slots - len(candidate.loads))]
        steps = np.stack([LoadStep.as_inputs(loads, e, length) for e in range(count)])
        u = np.concatenate([experiments.u, steps], axis=2, dtype=experiments.u.dtype)
        before = u[:, 0] * (initial != "rest")
        experiments = replace(experiments, u=u - before[:, None])
        if len({conditions.hold for conditions in self.allowed}) > 1:
            experiments = replace(experiments, hold=None, ramps=np.full(count, hold == "foh"))
        longest = (
            None
            if self.max_delay is None
            else np.append(self.max_delay[self.output], [np.inf] * slots)
        )
        level = before - before[0] * offset  # an offset absorbs the operating point
        explorer = Explorer(
            experiments,
            self._layout(candidate),
            np.zeros(nu + slots),
            longest,
            gaps=self.gaps,
            level=level,
        )
        structure = candidate.structure(slots)
        return explorer.fit(
            structure,
            effort,
            start and _fitted_to(start, structure.orders()[0], candidate),
            candidate.noise,
            rival=rival,
        )


def load_slots(candidate: Candidate) -> int:
    return padded_count(len(candidate.loads)) if candidate.loads else 0


def _fitted_to(start: Start, orders: np.ndarray, candidate: Candidate) -> Start:
    """With an entry for each load's slot. A load through the plant has the plant's poles."""
    own, first = len(candidate.channels), next(j for j, c in enumerate(candidate.channels) if c)
    poles = (*start.poles[:own], *(start.poles[first][:n] for n in orders[own:]))
    delays = np.pad(start.delays, (0, len(orders)))[: len(orders)]
    return Start(poles, delays, start.angles)


def _size(candidate: Candidate, experiments: int) -> int:
    return candidate.structure(len(candidate.loads)).count(0, experiments) + sum(candidate.noise)
