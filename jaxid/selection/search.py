"""`identify`'s search: grow each channel, prune it, and settle the conditions of the experiment."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxid.data.record import Data
from jaxid.estimation.transfer.layout import Layout
from jaxid.estimation.transfer.structure import Structure
from jaxid.fit.status import Severity
from jaxid.methods.refined_iv.search import Effort
from jaxid.models.base import Initial
from jaxid.numerics.padding import padded_count
from jaxid.numerics.trees import replace
from jaxid.selection import moves
from jaxid.selection.evidence import advantage, is_coloured, outliers, prewhitened_advantage
from jaxid.selection.explorer import Explorer, Outcome, Start, Workers
from jaxid.selection.moves import Move

_WARM = Effort(1, 1, 1)
_OVERWHELMING, _BENEFIT = 3.0, 0.25  # times the price of a parameter
_GROWTH_PRICE = 0.5  # a new pole brings a zero that may not be needed; pruning removes it later


class Conditions(NamedTuple):
    """What holds for all outputs alike."""

    initial: Initial
    offset: bool
    hold: str | None  # None leaves each experiment its own


class Selection:
    """`current` holds the best outcome so far for each output."""

    def __init__(
        self,
        records: Sequence[Data],
        active: Sequence[int],
        most: int,
        allowed: Sequence[Conditions],
        max_delay: np.ndarray | None,
        held_back: np.ndarray,
        workers: Workers,
    ) -> None:
        self.records, self.active, self.most, self.allowed = records, active, most, allowed
        self.workers, self.conditions = workers, allowed[0]
        ny, nu = records[0].y.shape[1], records[0].u.shape[1]
        self.step = float(records[0]._clock.step)
        self.ignored = np.zeros((ny, len(records), max(map(len, records))), bool)
        layout = Layout(
            nu, most + (most < 4), most, True, True, "optional", padded_count(len(records))
        )
        self.explorer = Explorer(
            tuple(records), layout, np.zeros((ny, nu)), max_delay, covariance="auto"
        )
        poles = tuple(1 if j in active else None for j in range(nu))
        first = Structure((poles,), ((0,) * nu,), ((False,) * nu,))
        self.current = workers.map(lambda i: self.fit(i, (first, None), self._effort(2)), range(ny))
        self.held_back = held_back
        self._left: set[Outcome] = set()
        self._scores: dict[Outcome, float] = {}
        self._tried: dict[tuple, Outcome] = {}

    def run(self) -> None:
        outputs = range(len(self.current))
        for i, j in itertools.product(outputs, self.active):  # nothing else makes sense before it
            delayed = moves.delayed(self.current[i], j, self.step)
            self._take_best(i, self._try(i, [delayed], Effort(4, 5, 3)))
        for _ in range(3):
            # Cheap states and offsets here, lest poles be added to imitate them.
            changed = self._settle_outliers() | self._settle_conditions(_GROWTH_PRICE)
            if not any([self._grow(i) for i in outputs]) and not changed:  # noqa: C419
                break
        for _ in range(3):
            for i in outputs:
                self._prune(i)
            if not (self._settle_outliers() | self._settle_conditions()):
                break
        for i in outputs:
            self._make_determined(i)

    def fit(
        self,
        i: int,
        move: tuple[Structure, Start | None],
        effort: Effort,
        conditions: Conditions | None = None,
        ignored: np.ndarray | None = None,
    ) -> Outcome:
        """All conditions run in one compiled program, as changes to the data and the slots."""
        initial, offset, hold = conditions or self.conditions
        before = np.array([np.asarray(r.u)[0] * (initial != "rest") for r in self.records])
        ramps = any(allowed.hold == "foh" for allowed in self.allowed)
        masked = self.without(self.ignored if ignored is None else ignored)
        explorer = dataclasses.replace(
            self.explorer,
            records=tuple(
                replace(
                    record, u=np.asarray(record.u) - level, hold="foh" if ramps else record.hold
                )
                for record, level in zip(masked, before, strict=True)
            ),
            ramp=float(hold != "zoh"),
            level=before - before[0] * offset,  # an offset absorbs the operating point
        )
        structure = dataclasses.replace(move[0], offset=offset, initial=initial)
        return explorer.fit(i, structure, effort, move[1], max_steps=40)

    def measured(self, i: int) -> np.ndarray:
        """Output i, a row for each experiment."""
        y = np.full(self.ignored.shape[1:], np.nan)
        for row, record in zip(y, self.records, strict=True):
            row[: len(record)] = np.asarray(record.y)[:, i]
        return y

    def without(self, ignored: np.ndarray) -> list[Data]:
        return [
            replace(
                record, y=np.where(ignored[:, e, : len(record)].T, np.nan, np.asarray(record.y))
            )
            for e, record in enumerate(self.records)
        ]

    def held_back_score(self, i: int, outcome: Outcome) -> float:
        """The best fit rate on the held-back rows, of the structure fitted without them."""
        if outcome not in self._scores:
            ignored = self.ignored | self.held_back
            refit = self.fit(i, (outcome.structure, outcome.start), _WARM, ignored=ignored)
            y = np.where(self.held_back & ~self.ignored[i], self.measured(i), np.nan)
            with np.errstate(all="ignore"):
                error = np.sqrt(np.nanmean((y - refit.simulated) ** 2) / np.nanvar(y))
            self._scores[outcome] = float(100 * (1 - error))
        return self._scores[outcome]

    def _prefers(self, i: int, new: Outcome, old: Outcome, price: float) -> bool:
        """With white residuals the criterion decides. Coloured ones may be anything that the
        model lacks, so in a close call the larger model must also win on the prewhitened
        residuals and on held-back data."""
        if not is_coloured(new, old):
            return advantage(new, old, price) > 0
        if new.parameters == old.parameters:
            return advantage(new, old) > 0
        small, large = sorted((new, old), key=lambda outcome: outcome.parameters)

        def simulates_better() -> bool:
            score = self.held_back_score
            return not self.held_back.any() or score(i, large) > score(i, small)

        if advantage(large, small, _OVERWHELMING) > 0:
            return new is large
        if _presence(small) < _presence(large):
            # A named input, and its first pole, get the benefit of the doubt.
            significant = advantage(large, small, _BENEFIT) > 0
        else:
            significant = advantage(large, small) > 0 and prewhitened_advantage(large, small) > 0
        return (significant and simulates_better()) == (new is large)

    def _effort(self, starts: int) -> Effort:
        return Effort(starts, 2 * starts + 1 if len(self.active) == 1 else starts, 3)

    def _try(self, i: int, candidates: Iterable[Move], effort: Effort) -> list[Outcome]:
        """Each structure is fitted once, and only if the samples can support it."""

        def key(move: Move) -> tuple:
            return i, move[0].poles, move[0].zeros, move[0].free_delay

        self._tried.setdefault(
            key((self.current[i].structure, self.current[i].start)), self.current[i]
        )
        limit = max(self.current[i].count / 3, self.current[i].parameters)
        wanted = {
            key(move): move for move in candidates if move[0].count(0, len(self.records)) <= limit
        }
        new = [move for name, move in wanted.items() if name not in self._tried]
        self._tried |= zip(
            map(key, new),
            self.workers.map(lambda move: self.fit(i, move, effort), new),
            strict=True,
        )
        return [self._tried[name] for name in wanted]

    def _take_best(self, i: int, outcomes: Sequence[Outcome], price: float = 1.0) -> bool:
        best = self.current[i]
        self._left.add(best)  # three tests need not rank models in one order: never go back
        for outcome in sorted(set(outcomes) - self._left, key=_plainness):
            if all(self._prefers(i, outcome, rival, price) for rival in {self.current[i], best}):
                best = outcome
        taken, self.current[i] = best is not self.current[i], best
        return taken

    def _grow(self, i: int) -> bool:
        zeros = self.explorer.layout.width - 1

        def candidates(j: int) -> Iterable[Move]:
            for added in (1, 2):  # a resonance needs two poles at once
                yield from moves.larger(self.current[i], j, added, self.most, zeros, self.step)
            yield from moves.with_feedthrough(self.current[i], j, zeros, self.step)

        def one_round() -> bool:
            tried = (self._try(i, candidates(j), self._effort(2)) for j in self.active)
            return any([self._take_best(i, outcomes, _GROWTH_PRICE) for outcomes in tried])  # noqa: C419

        return _repeat(one_round)

    def _prune(self, i: int) -> None:
        def take(neighbours: Callable[[int], Iterable[Move]]) -> bool:
            tried = (self._try(i, neighbours(j), self._effort(1)) for j in self.active)
            return any([self._take_best(i, outcomes) for outcomes in tried])  # noqa: C419

        _repeat(
            lambda: (
                take(lambda j: moves.smaller(self.current[i], j, self.step))
                or take(lambda j: moves.sideways(self.current[i], j, self.most, self.step))
                or take(lambda j: moves.removed(self.current[i], j, self.step))
            )
        )

    def smaller(self, i: int) -> list[Outcome]:
        """The fits one step simpler than the current one."""
        candidates = [
            move
            for j in self.active
            for simplify in (moves.smaller, moves.removed)
            for move in simplify(self.current[i], j, self.step)
        ]
        return self._try(i, candidates, self._effort(1))

    def _make_determined(self, i: int) -> None:
        """Step down from a fit that has not converged, if some simpler one has."""
        original = self.current[i]
        while self.current[i].severity > Severity.max_steps and (options := self.smaller(i)):
            good = [
                outcome for outcome in options if outcome.severity == Severity.converged
            ] or options
            self.current[i] = max(good, key=lambda outcome: advantage(outcome, original))
        if (
            self.current[i].severity > Severity.max_steps
            or self.current[i].unexplained > 2 * original.unexplained + 1e-9
        ):
            self.current[i] = original

    def _refit(self, conditions: Conditions, effort: Effort = _WARM) -> list[Outcome]:
        return [
            self.fit(i, (o.structure, o.start), effort, conditions)
            for i, o in enumerate(self.current)
        ]

    def _settle_conditions(self, price: float = 1.0) -> bool:
        changed = self._change_conditions(price)
        if changed and len({conditions.hold for conditions in self.allowed}) > 1:
            self._change_conditions(price)  # the start and the hold change one at a time
        return changed

    def _change_conditions(self, price: float) -> bool:
        def merit(conditions: Conditions, outcomes: list[Outcome]) -> float:
            gain = sum(
                advantage(new, old, price) for new, old in zip(outcomes, self.current, strict=True)
            )
            # Without evidence, the given hold stands, and so does a start from rest.
            doubt = 2 * (conditions.hold != self.allowed[0].hold) + 1e-3 * (
                conditions.initial != "rest"
            )
            return gain - doubt * np.log(outcomes[0].count)

        now = self.conditions
        others = [c for c in self.allowed if c != now and (c.hold == now.hold or c[:2] == now[:2])]
        fitted = {now: self.current} | dict(
            zip(others, self.workers.map(self._refit, others), strict=True)
        )
        best = max(fitted, key=lambda conditions: merit(conditions, fitted[conditions]))
        if best != now:
            self.conditions, self.current, self._tried = best, fitted[best], {}
        return best != now

    def _settle_outliers(self) -> bool:
        """Judge all samples afresh, so that one which a poor model set aside can return."""
        flagged = self.ignored.copy()
        for i, outcome in enumerate(self.current):
            levels = np.unique(self.measured(i))
            gaps = np.diff(levels[np.isfinite(levels)])
            if len(gaps):  # neither a step of the sensor's resolution nor rounding is an outlier
                floor = max(
                    np.min(gaps) / 2, 1e-3 * np.subtract(*np.nanquantile(levels, [0.75, 0.25]))
                )
                flagged[i] = outliers(self.measured(i) - outcome.simulated, floor)
        if (flagged == self.ignored).all():
            return False
        self.ignored, self._tried = flagged, {}
        self.current = self._refit(self.conditions, self._effort(2))
        return True


def _presence(outcome: Outcome) -> int:
    """Counts one for each channel, and one more if it has a pole."""
    return sum(1 + (poles > 0) for _, poles, _ in outcome.structure.channels(0))


def _plainness(outcome: Outcome) -> tuple[int, float]:
    return outcome.parameters, outcome.log_variance


def _repeat(improve: Callable[[], bool]) -> bool:
    """Call `improve` until it fails, and say whether it ever succeeded."""
    rounds = 0
    while rounds < 25 and improve():
        rounds += 1
    return rounds > 0
