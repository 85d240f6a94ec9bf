"""`identify`'s search: a plant together with its disturbance, judged by one likelihood."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from jaxid.data.record import Data
from jaxid.estimation.experiments import Experiments
from jaxid.estimation.noise import has_gaps
from jaxid.estimation.transfer.layout import Layout
from jaxid.fit.status import Severity
from jaxid.methods.refined_iv.search import ONE_START, Effort
from jaxid.numerics.padding import padded_count, round_up
from jaxid.numerics.trees import replace
from jaxid.selection import evidence, moves
from jaxid.selection.explorer import Explorer, Outcome, Start, Workers, side_by_side
from jaxid.selection.moves import NOISE_ORDERS, Candidate, Channel, Conditions, Load, Move
from jaxid.selection.outliers import outliers
from jaxid.selection.record import load_inputs, signals_of
from jaxid.selection.score import ROUGH, effective_samples, holds_a_disturbance, plain_score, score

TIER = 4  # poles: a program serves this many more than the last one
_ROUNDS, _MOST_MOVES, _MOST_LOADS = 3, 25, 4
_GROWTH_PRICE = 0.5  # a new pole brings a zero that may not be needed; pruning removes it later
_OVERWHELMING = 10  # times the price of a parameter
_IN_A_LOOP = 0.5  # in the logarithm of the errors' variance
_HELD = 0.05  # of an input's moves: if the output foretells this much, it may be a controller's
_LEFT_OVER = 0.1  # of the output's variance: more than this may hold a mode
_LOAD_MARGIN = 30  # rows before a load's likeliest time, from which its delay counts
_NEAR_ZERO = 200  # radians a record, up to which a pole may be an integrator in disguise
_LASTING = 0.3  # of the simulation errors, that a load must explain
_WORTH_A_TRY = 3  # times the price of a parameter, that a scan must promise


class Search:
    """For one output. `current` is the best account so far."""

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
        self.disturbed = True  # whether an account may hold a disturbance or an integrator
        self.answering = set(active if records[0].reference is not None else ())
        self.pruned, self.most_samples = False, np.inf
        self.origins = dict[Candidate, float]()  # the `log_variance` of the account it started from

        channels = tuple(
            Channel(1, 0, False) if j in active else None for j in range(self.u.shape[2])
        )
        self.current = self.simplest = Candidate(channels, allowed[0])
        self._fit([(self.current, None)], Effort(2, 3, 2))

    @property
    def outcome(self) -> Outcome:
        return self.tried[self.current]

    @property
    def move(self) -> Move:
        return self.current, self.outcome.start

    def begin(self) -> None:
        """Nothing else makes sense before the delays, the outliers and a model of the noise."""
        self._find_delays()
        self._find_integrators()
        self._settle_outliers()
        self._take([(self.current._replace(noise=NOISE_ORDERS[-1]), self.outcome.start)])
        if self.current.noise != (0, 0):
            self._find_delays()
        self._admit_unstable()
        self._find_feedthrough()

    def improve(self) -> bool:
        """One round: grow the plant, try each kind of disturbance, and prune."""
        before = self.current
        self._grow()
        if not self.pruned:
            self._grow_under_white_noise()
        for change in (self._settle_outliers, self._find_loads):
            if change():
                self._grow()
        self.prune()
        return self.current != before

    def for_simulation(self) -> None:
        """On to the account with the least simulation errors."""
        self.disturbed, plain = False, self.current._replace(noise=(0, 0))
        self._fit([(plain, self.outcome.start)], Effort(2, 4, 2), again=True)
        self.current = plain
        self._take([(self.simplest._replace(conditions=plain.conditions), None)], Effort(2, 3, 2))
        for _ in range(_ROUNDS):
            before = self.current
            self._grow()
            self.prune()
            if self.current == before:
                break

    def prune(self) -> None:
        def take(neighbours: Callable[..., Iterable[Move]], *arguments: Any) -> bool:
            return any([self._take(neighbours(self.move, j, *arguments)) for j in self.active])  # noqa: C419

        self.pruned = True
        for _ in range(_MOST_MOVES):
            if not (
                take(moves.smaller, self.step)
                or self._past_a_surcharge()
                or self._take([*moves.other_noise(self.move), *moves.fewer_loads(self.move)])
                or self._find_integrators(_NEAR_ZERO)
                or take(moves.sideways, self.limit, self.step)
            ):
                break

    def _past_a_surcharge(self) -> bool:
        """An account that fits best but is not physical, or whose pole ran off, shows the way."""
        best = min(self.ranked(), key=lambda c: plain_score(self.tried[c], self._samples()))
        if best == self.current:
            return False
        move = best, self.tried[best].start
        return self._take(m for j in self.active for m in moves.smaller(move, j, self.step))

    def under(self, conditions: Sequence[Conditions]) -> np.ndarray:
        """The scores of the present account under each of the `conditions`."""
        options = [(self.current.under(each), self.outcome.start) for each in conditions]
        self._fit(options, ONE_START)
        # Noise that wanders can stand in for an offset or a state, but a simulation cannot.
        sizes = np.nan_to_num([self.tried[c].unexplained for c, _ in options], nan=np.inf)
        lacking = (sizes > 2 * sizes.min()) | [not each.offset for each in conditions]
        lacking &= any(self.current.noise)
        scores = np.array([self.score(candidate) for candidate, _ in options])
        return scores + _OVERWHELMING * np.log(self.outcome.count) * lacking

    def residuals(self, outcome: Outcome) -> np.ndarray:
        return self.y - outcome.simulated[: len(self.y), : self.y.shape[1]]

    def score(
        self, candidate: Candidate, price: float = 1.0, judge: Outcome | None = None
    ) -> float:
        outcome = self.tried.get(candidate)
        if outcome is None or not self.disturbed and holds_a_disturbance(outcome, self.duration):
            return np.inf
        return score(candidate, outcome, self._samples(judge), self.duration, price)

    def _samples(self, judge: Outcome | None = None) -> float:
        return min(effective_samples(judge or self.outcome, not self.disturbed), self.most_samples)

    def ranked(self) -> list[Candidate]:
        """All that were tried under the present conditions, best first."""
        same = (c for c in self.tried if c.conditions == self.current.conditions)
        return sorted(filter(self._is_admitted, same), key=self.score)

    def _is_admitted(self, candidate: Candidate) -> bool:
        return self.disturbed or candidate.is_plain

    def step_down(self, worst: Severity = Severity.converged) -> bool:
        """To the best account that is simpler and has not failed."""
        for candidate in self.ranked():
            outcome = self.tried[candidate]
            if outcome.severity <= worst and outcome.parameters < self.outcome.parameters:
                self.current = candidate
                return True
        return False

    def refit(self, candidate: Candidate, start: Start | None, rows: np.ndarray) -> Outcome:
        """On the given rows alone."""
        observed = np.zeros_like(self.experiments.observed)
        observed[: len(rows), : rows.shape[1], 0] = rows
        part = replace(self.experiments, observed=self.experiments.observed & observed)
        return self._outcome((candidate, start), ONE_START, replace(part, y=part.y * part.observed))

    def _find_delays(self) -> None:
        for j in self.active:
            if own := self.current.channels[j]:
                move = moves.changed(self.move, j, own._replace(delayed=True), self.step)
                self._take(
                    [move],
                    Effort(4, 5, 3) if len(self.active) == 1 else Effort(2, 3, 2),
                    again=True,
                )

    def _find_feedthrough(self) -> None:
        """Where an input's move goes with the error of the same sample."""
        e, rows = self._longest()
        shares = evidence.feedback(self.u[e, rows][:, self.active], self._errors())
        for j, share in zip(self.active, shares, strict=True):
            if share and (own := self.current.channels[j]):
                direct = own._replace(zeros=own.poles, delayed=False)
                self._take([moves.changed(self.move, j, direct, self.step)], Effort(2, 3, 2))

    def _find_integrators(self, speed: float = 1.0) -> bool:
        """Where a pole is slower than this, in radians a record. Fits only crawl towards zero."""
        before = self.current
        for j in self.active:
            poles = self.outcome.start.poles[j] if self.outcome.start else np.zeros(0)
            if (np.abs(poles) * self.duration < speed).any():
                self._take(moves.integrating(self.move, j, self.limit, self.step))
        return self.current != before

    def _grow(self) -> None:
        effort = Effort(2, 4 if len(self.active) == 1 else 2, 2)
        for _ in range(_MOST_MOVES):
            before = self.current
            for j in self.active:
                self._take(moves.larger(self.move, j, self.limit, self.step), effort, _GROWTH_PRICE)
                if self.pruned:
                    self._take(moves.absorbing(self.move, j, self.limit, self.step), effort)
            self._find_integrators()
            if self.current == before and not self._raise_limit():
                break

    def _grow_under_white_noise(self) -> None:
        """A noise model can swallow the plant's own resonances, and then hides them."""
        likeliest, start = self.move
        if not any(likeliest.noise) or self.outcome.unexplained < _LEFT_OVER:
            return
        if self.drifts() or self.in_a_loop():
            return
        plain = likeliest._replace(noise=(0, 0))
        self._fit([(plain, start)], Effort(2, 4, 2))
        self.current, self.most_samples = plain, ROUGH
        self._take([(self.simplest, None)])
        self._grow()
        self.most_samples = np.inf
        self._take([(self.current._replace(noise=likeliest.noise), self.outcome.start)])
        self._take([(likeliest, start)])

    def _raise_limit(self) -> bool:
        """While the last poles were worth far more than their price, and something is left."""
        poles, price = self.current.poles, np.log(self._samples())
        alike = (c for c in self.tried if c.noise == self.current.noise)
        fewer = min((self.score(c) for c in alike if c.poles < self.limit - 1), default=-np.inf)
        # In a loop the errors always go with the input, so nothing shows that more is left.
        needed = _IN_A_LOOP * self._samples() * self.in_a_loop()
        worth = fewer - self.score(self.current) > max(_OVERWHELMING * price, needed)
        # A noise model that has outlived pruning may stand in for a slow mode.
        explained = self.outcome.explained and not (self.pruned and any(self.current.noise))
        if self.limit >= self.most or poles < self.limit - 1 or explained or not worth:
            return False
        self.limit = min(self.limit + TIER, self.most)
        return True

    def drifts(self) -> bool:
        return evidence.drift(self.residuals(self.outcome)[self._longest()])[1] > 0.5

    def in_a_loop(self) -> bool:
        e, rows = self._longest()
        return bool(self.answering) or any(
            evidence.feedback(self.u[e, rows][:, self.active], self._errors())
        )

    def _admit_unstable(self) -> None:
        e, rows = self._longest()
        u, y = self.u[e, rows][:, self.active], self.y[e, rows]
        held = any(map(self.answers_the_output, self.active)) or any(
            evidence.foretold(u, j, y) > _HELD for j in range(u.shape[1])
        )
        if not held or not evidence.seems_unstable(u, y):
            return
        options = []
        for poles, noise in itertools.product(
            range(1, min(3, self.limit) + 1), ((0, 0), NOISE_ORDERS[-1])
        ):
            channels = tuple(c and Channel(poles, poles - 1, False) for c in self.current.channels)
            options.append((Candidate(channels, self.current.conditions, noise, (), False), None))
        if self._take(options, Effort(4, 4, 4)):
            self.answering.update(self.active)

    def _find_loads(self) -> bool:
        found = False
        while len(self.current.loads) < _MOST_LOADS and self.current.stable and self.outcome.start:
            if not self._take(self._with_a_load(self.outcome.start)):
                break
            found = True
        return found

    def _with_a_load(self, start: Start) -> Iterable[Move]:
        """A step is sought in the prediction errors, and in the simulation errors too: a noise
        model that drifts has already taken up most of it."""
        first, options = next(j for j, c in enumerate(self.current.channels) if c), []
        white, noise = (np.ones(1), np.ones(1)), moves.noise_filter(start.angles)
        for e, through in itertools.product(range(len(self.records)), (True, False)):
            rows = np.s_[e, : len(self.records[e])]
            poles = start.poles[first] if through else np.zeros(0)
            response = evidence.step_response(poles * self.step, len(self.records[e]))
            errors = np.where(np.isnan(self.y[rows]), np.nan, self.outcome.errors[rows])
            row, share = evidence.likeliest_step(errors, response, noise)
            residuals = self.y[rows] - self.outcome.simulated[rows]
            other, plain = evidence.likeliest_step(residuals, response, white)
            count = np.isfinite(errors).sum()
            if plain < _LASTING:  # one large innovation is no load
                continue
            if -count * np.log1p(-min(share, 0.999)) > _WORTH_A_TRY * np.log(count):
                options.append((share, Load(e, max(row - _LOAD_MARGIN, 1), through), row, poles))
            elif any(self.current.noise) and plain > max(0.5, evidence.drift(residuals)[1]):
                options.append(
                    (share, Load(e, max(other - _LOAD_MARGIN, 1), through), other, poles)
                )
        for _, load, row, poles in sorted(options, key=lambda option: -option[0])[:2]:
            used = len(self.current.channels) + len(self.current.loads)
            delays = np.append(start.delays[:used], (row - load.row) * self.step)
            begun = Start((*start.poles[:used], poles), delays, start.angles)
            for orders in {self.current.noise, (0, 0)}:
                yield self.current._replace(loads=(*self.current.loads, load), noise=orders), begun

    def _settle_outliers(self) -> bool:
        """Judge all samples afresh, so that one which a poor model set aside can return. During
        the search an outlier takes its neighbours' value, which keeps the record free of gaps."""
        moved, real = np.zeros(self.y.shape, bool), np.s_[: len(self.y), : self.y.shape[1]]
        for j in self.active:
            jumps = (
                np.abs(np.diff(self.u[..., j], axis=1, prepend=np.inf))
                > np.ptp(self.u[..., j]) / 10
            )
            for lag in {0, int(np.nan_to_num(self.outcome.delays[j]) / self.step)}:
                moved[:, lag:] |= jumps[:, : jumps.shape[1] - lag]
        flagged, expected = outliers(self.y, self.outcome.simulated[real], moved)
        if (flagged == self.ignored).all():
            return False
        y = np.array(self.experiments.y)
        y[real][..., 0] = np.nan_to_num(np.where(flagged, expected, self.y))
        move, self.ignored = self.move, flagged
        self.experiments, self.tried = replace(self.experiments, y=y), {}
        self._fit([move], Effort(2, 4, 3))
        return True

    def _take(
        self,
        options: Iterable[Move],
        effort: Effort = ONE_START,
        price: float = 1.0,
        again: bool = False,
    ) -> bool:
        """Move to the best of the options, if it is better than the present account."""
        options, room = list(options), max(self.outcome.count / 3, self.outcome.parameters)
        wanted = [
            (candidate, start)
            for candidate, start in options
            if _size(candidate, len(self.records)) <= room
            and self._is_admitted(candidate)
            and all(map(self._may_feed_through, candidate.direct))
        ]
        self._fit(wanted, effort, again, price)
        before = self.current
        best = min(
            [before, *(candidate for candidate, _ in wanted)], key=lambda c: self.score(c, price)
        )
        # Each judges by its own errors, and both must agree, so that the search cannot circle.
        theirs = [self.score(c, price, self.tried[best]) for c in (best, before)]
        self.current = best if theirs[0] < theirs[1] else before
        return self.current != before

    def _may_feed_through(self, j: int) -> bool:
        """Under a constant input that is an offset by another name."""
        if j in self.current.direct:
            return True
        return bool(np.ptp(self.u[:, 1:, j]) > 0 and not self.answers_the_output(j))

    def answers_the_output(self, j: int) -> bool:
        """If input j does, its effect on the same sample would only fit the controller."""
        e, rows = self._longest()
        u, y = self.u[e, rows], self.y[e, rows]
        # The errors of a poor model hold some of the input's effect, so the signals must agree.
        if j not in self.answering and (
            evidence.is_a_controller(u[:, j], y)
            or evidence.is_more_than_feedthrough(u[:, j], self._errors())
            and evidence.follows_the_output(u, j, y)
        ):
            self.answering.add(j)
        return j in self.answering

    def _errors(self) -> np.ndarray:
        """The prediction errors of the longest experiment."""
        rows = self._longest()
        return np.where(np.isnan(self.y[rows]), np.nan, self.outcome.errors[rows])

    def _longest(self) -> tuple[int, slice]:
        e = int(np.argmax(np.isfinite(self.y).sum(1)))
        return e, slice(len(self.records[e]))

    def _fit(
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

    def _is_open(self, candidate: Candidate) -> bool:
        """Not tried yet, or only from an account far worse than the present one."""
        if candidate not in self.tried:
            return True
        lag = min(self.origins[candidate], self.tried[candidate].log_variance)
        lag -= self.outcome.log_variance
        return lag * self._samples() > _WORTH_A_TRY * np.log(self.outcome.count)

    def _tie(self, candidate: Candidate, price: float) -> float:
        """The `log_variance` at which the candidate would score as the present account does."""
        if self.current not in self.tried:
            return np.inf
        samples, size = self._samples(), _size(candidate, len(self.records))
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
        steps = np.stack([load_inputs(loads, e, length) for e in range(count)])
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


def settle_conditions(searches: Sequence[Search], allowed: Sequence[Conditions]) -> bool:
    """The start, the offset and the hold, by the outputs' scores together."""
    before = searches[0].current.conditions
    if any(search.answers_the_output(j) for search in searches for j in search.active):
        allowed = [c for c in allowed if c.hold in (allowed[0].hold, "zoh", before.hold)]
    for _ in range(2):  # the start and the hold change one at a time
        now = searches[0].current.conditions
        options = [c for c in allowed if c.hold == now.hold or c[:2] == now[:2]]
        totals = np.sum([search.under(options) for search in searches], axis=0)
        # Without evidence, the given hold stands, and so does a start from rest.
        doubts = [2 * (c.hold != allowed[0].hold) + 1e-3 * (c.initial != "rest") for c in options]
        best = options[np.argmin(totals + np.log(searches[0].outcome.count) * np.array(doubts))]
        for search in searches:
            search.current = search.current.under(best)
    return best != before


def run(searches: Sequence[Search], allowed: Sequence[Conditions]) -> None:
    side_by_side(Search.begin, searches)
    for k in range(_ROUNDS):
        changed = side_by_side(Search.improve, searches)
        if not settle_conditions(searches, allowed) and (k > 0 or not any(changed)):
            break
    side_by_side(Search.prune, searches)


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
