"""`identify`'s search: a plant together with its disturbance, judged by one likelihood."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from jaxid._runtime.threads import side_by_side
from jaxid.estimation.starts import ONE_START, Effort
from jaxid.numerics.trees import replace
from jaxid.selection import evidence, moves
from jaxid.selection.loads import find_loads
from jaxid.selection.moves import NOISE_ORDERS, Candidate, Channel, Conditions, Move
from jaxid.selection.outliers import outliers
from jaxid.selection.score import ROUGH, plain_score
from jaxid.selection.trials import OVERWHELMING, TIER, Trials

_ROUNDS, _MOST_MOVES = 3, 25
_GROWTH_PRICE = 0.5  # a new pole brings a zero that may not be needed; pruning removes it later
_IN_A_LOOP = 0.5  # in the logarithm of the errors' variance
_HELD = 0.05  # of an input's moves: if the output foretells this much, it may be a controller's
_LEFT_OVER = 0.1  # of the output's variance: more than this may hold a mode
_NEAR_ZERO = 200  # radians a record, up to which a pole may be an integrator in disguise


class Search(Trials):
    """Which candidates of an output to try, and in what order."""

    pruned = False

    def begin(self) -> None:
        """Nothing else makes sense before the delays, the outliers and a model of the noise."""
        self._find_delays()
        self._find_integrators()
        self._settle_outliers()
        self.take([(self.current._replace(noise=NOISE_ORDERS[-1]), self.outcome.start)])
        if self.current.noise != (0, 0):
            self._find_delays()
        self._admit_unstable()
        self._find_feedthrough()

    def improve(self) -> bool:
        """One round: grow the plant, try each kind of disturbance, and prune."""
        before = self.current
        self._grow()
        for change in (Search._settle_outliers, find_loads):
            if change(self):
                self._grow()
        if not self.pruned:
            self._grow_under_white_noise()
        self.prune()
        return self.current != before

    def for_simulation(self) -> None:
        """On to the candidate with the least simulation errors."""
        self.disturbed, plain = False, self.current._replace(noise=(0, 0))
        self.fit([(plain, self.outcome.start)], Effort(2, 4, 2), again=True)
        self.current = plain
        self.take([(self.simplest._replace(conditions=plain.conditions), None)], Effort(2, 3, 2))
        for _ in range(_ROUNDS):
            before = self.current
            self._grow()
            self.prune()
            if self.current == before:
                break

    def prune(self) -> None:
        def take(neighbours: Callable[..., Iterable[Move]], *arguments: Any) -> bool:
            return any([self.take(neighbours(self.move, j, *arguments)) for j in self.active])  # noqa: C419

        self.pruned = True
        for _ in range(_MOST_MOVES):
            if not (
                take(moves.smaller, self.step)
                or self._try_simpler_than_likeliest()
                or self.take([*moves.other_noise(self.move), *moves.fewer_loads(self.move)])
                or self._find_integrators(_NEAR_ZERO)
                or take(moves.sideways, self.limit, self.step)
            ):
                break

    def _try_simpler_than_likeliest(self) -> bool:
        """If another candidate has the best BIC without surcharges, try its simpler neighbours."""
        best = min(self.ranked(), key=lambda c: plain_score(self.tried[c], self.samples()))
        if best == self.current:
            return False
        move = best, self.tried[best].start
        return self.take(m for j in self.active for m in moves.smaller(move, j, self.step))

    def under(self, conditions: Sequence[Conditions]) -> np.ndarray:
        """The scores of the present candidate under each of the `conditions`."""
        options = [(self.current.under(each), self.outcome.start) for each in conditions]
        self.fit(options, ONE_START)
        # Noise that wanders can stand in for an offset or a state, but a simulation cannot.
        sizes = np.nan_to_num([self.tried[c].unexplained for c, _ in options], nan=np.inf)
        lacking = (sizes > 2 * sizes.min()) | [not each.offset for each in conditions]
        lacking &= any(self.current.noise)
        scores = np.array([self.score(candidate) for candidate, _ in options])
        return scores + OVERWHELMING * np.log(self.outcome.count) * lacking

    def _find_delays(self) -> None:
        for j in self.active:
            if own := self.current.channels[j]:
                move = moves.changed(self.move, j, own._replace(delayed=True), self.step)
                self.take(
                    [move],
                    Effort(4, 5, 3) if len(self.active) == 1 else Effort(2, 3, 2),
                    again=True,
                )

    def _find_feedthrough(self) -> None:
        """Where an input's move goes with the error of the same sample."""
        e, rows = self.longest()
        shares = evidence.feedback(self.u[e, rows][:, self.active], self.errors())
        for j, share in zip(self.active, shares, strict=True):
            if share and (own := self.current.channels[j]):
                direct = own._replace(zeros=own.poles, delayed=False)
                self.take([moves.changed(self.move, j, direct, self.step)], Effort(2, 3, 2))

    def _find_integrators(self, speed: float = 1.0) -> bool:
        """Where a pole is slower than this, in radians a record. Fits only crawl towards zero."""
        before = self.current
        for j in self.active:
            poles = self.outcome.start.poles[j] if self.outcome.start else np.zeros(0)
            if (np.abs(poles) * self.duration < speed).any():
                self.take(moves.integrating(self.move, j, self.limit, self.step))
        return self.current != before

    def _grow(self) -> None:
        effort = Effort(2, 4 if len(self.active) == 1 else 2, 2)
        for _ in range(_MOST_MOVES):
            before = self.current
            for j in self.active:
                self.take(moves.larger(self.move, j, self.limit, self.step), effort, _GROWTH_PRICE)
                if self.pruned:
                    self.take(moves.absorbing(self.move, j, self.limit, self.step), effort)
            self._find_integrators()
            if self.current == before and not self._raise_limit():
                break

    def _grow_under_white_noise(self) -> None:
        """Raise the order under white noise, since a noise model can absorb plant resonances."""
        likeliest, start = self.move
        if not any(likeliest.noise) or self.outcome.unexplained < _LEFT_OVER:
            return
        plain = likeliest._replace(noise=(0, 0))
        if not plain.is_plain or self.drifts() or self.in_a_loop():
            return
        self.fit([(plain, start)], Effort(2, 4, 2))
        self.current, self.most_samples = plain, ROUGH
        self.take([(self.simplest, None)])
        self._grow()
        self.most_samples = np.inf
        self.take([(self.current._replace(noise=likeliest.noise), self.outcome.start)])
        self.take([(likeliest, start)])

    def _raise_limit(self) -> bool:
        """Allow more poles if the last ones improved BIC greatly, and the errors are not noise."""
        # A noise model that has outlived pruning may stand in for a slow mode.
        explained = self.outcome.explained and not (self.pruned and any(self.current.noise))
        if self.limit >= self.most or self.current.poles < self.limit - 1 or explained:
            return False
        price = np.log(self.samples())
        alike = (c for c in self.tried if c.noise == self.current.noise)
        fewer = min((self.score(c) for c in alike if c.poles < self.limit - 1), default=-np.inf)
        # In a loop the errors always go with the input, so nothing shows that more is left.
        needed = _IN_A_LOOP * self.samples() * self.in_a_loop()
        if not fewer - self.score(self.current) > max(OVERWHELMING * price, needed):
            return False
        self.limit = min(self.limit + TIER, self.most)
        return True

    def _admit_unstable(self) -> None:
        e, rows = self.longest()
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
        if self.take(options, Effort(4, 4, 4)):
            self.answering.update(self.active)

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
        self.fit([move], Effort(2, 4, 3))
        return True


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
