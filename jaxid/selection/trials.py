"""Fitting the candidates of one output of a record, in a few shared programs."""

from collections.abc import Sequence

import numpy as np

from jaxid._runtime.threads import Workers
from jaxid.data.record import Data
from jaxid.estimation.experiments import Experiments, has_gaps
from jaxid.estimation.transfer.disturbance import LoadStep
from jaxid.estimation.transfer.layout import Layout
from jaxid.numerics.padding import padded_count, round_up
from jaxid.numerics.trees import replace
from jaxid.selection.candidates import NOISE_ORDERS, Candidate, Conditions, Move, Start
from jaxid.selection.explorer import Explorer, Outcome
from jaxid.selection.feedback import answers_to_errors, direction_of
from jaxid.selection.record import signals_of

# Candidates share a program up to a multiple of this many poles, and of this many sinusoids.
TIER = 4


class Trials:
    """The records have one output, and their time counts in samples."""

    def __init__(
        self,
        records: Sequence[Data],
        allowed: Sequence[Conditions],
        most: int,
        max_delay: np.ndarray | None,
        workers: Workers,
    ) -> None:
        self.records, self.allowed, self.workers = records, allowed, workers
        self.most, self.max_delay = most, max_delay
        self.u, y = signals_of(records)
        self.measured, self.ignored = y[..., 0], np.zeros(y.shape[:2], bool)
        self.y, self.experiments = self.measured, Experiments.of(records)
        self.gaps, self.duration = bool(has_gaps(self.experiments)), max(map(len, records))
        # The rows of the experiment with the most samples, on which the evidence is gathered.
        self.longest = (e := int(np.argmax(np.isfinite(self.y).sum(1)))), slice(len(records[e]))

    def __call__(self, jobs: list[tuple[Move, float]]) -> list[Outcome]:
        return self.workers.map(
            lambda job: self._outcome(job[0], job[1], self.experiments),
            jobs,
            lambda job: self._layout(job[0].candidate),
        )

    def on_rows(self, move: Move, rows: np.ndarray) -> Outcome:
        observed = np.zeros_like(self.experiments.observed)
        observed[: len(rows), : rows.shape[1], 0] = rows
        part = replace(self.experiments, observed=self.experiments.observed & observed)
        return self._outcome(move, np.inf, replace(part, y=part.y * part.observed))

    def ignore(self, outliers: np.ndarray, expected: np.ndarray) -> None:
        """An outlier takes the value that its neighbours suggest, which makes no gap."""
        self.ignored, self.y = outliers, np.where(outliers, expected, self.measured)
        y = np.array(self.experiments.y)
        y[: len(self.y), : self.y.shape[1], 0] = np.nan_to_num(self.y)
        self.experiments = replace(self.experiments, y=y)

    def simulated(self, outcome: Outcome) -> np.ndarray:
        return outcome.simulated[: len(self.y), : self.y.shape[1]]

    def residuals(self, outcome: Outcome) -> np.ndarray:
        """The errors of the simulation, with NaN for a missing sample."""
        return self.y - self.simulated(outcome)

    def errors(self, outcome: Outcome) -> np.ndarray:
        """The same of the prediction."""
        return outcome.errors[: len(self.y), : self.y.shape[1]] + 0 * self.y

    def counteracting(self, candidate: Candidate, outcome: Outcome) -> list[int]:
        """The inputs that move against the prediction errors, as a controller's do."""
        u, errors = self.u[self.longest], self.errors(outcome)[self.longest]
        directions = np.array([direction_of(num) for num in outcome.parts.num[: u.shape[1]]])
        at_once = [bool(c and c.zeros == c.poles) for c in candidate.channels]
        return np.flatnonzero(directions * answers_to_errors(u, errors, at_once) < 0).tolist()

    def _layout(self, candidate: Candidate) -> Layout:
        n = min(round_up(max(candidate.poles, 1), TIER), max(self.most, TIER))
        return Layout(
            inputs=len(candidate.channels) + _load_slots(candidate),
            width=n + 1,
            n=n,
            free_delay=True,
            offset=True,
            initial="optional",
            experiments=len(self.experiments.u),
            integrators=True,
            stable=candidate.stable,
            balance=True,
            noise=NOISE_ORDERS[-1],
            sinusoids=round_up(len(candidate.sinusoids), TIER),
            earlier_input=True,
        )

    def _outcome(self, move: Move, rival: float, experiments: Experiments) -> Outcome:
        """All conditions run in one compiled program, as changes to the data and the slots."""
        (candidate, start, effort, _), slots = move, _load_slots(move.candidate)
        (initial, offset, hold), (count, length, nu) = candidate.conditions, experiments.u.shape
        loads = [*candidate.loads, *[None] * (slots - len(candidate.loads))]
        steps = np.stack([LoadStep.as_inputs(loads, e, length) for e in range(count)])
        u = np.concatenate([experiments.u, steps], axis=2, dtype=experiments.u.dtype)
        before = u[:, 0] * (initial != "rest")
        experiments = replace(experiments, u=u - before[:, None])
        if len({conditions.hold for conditions in self.allowed}) > 1:
            experiments = replace(experiments, hold=None, ramps=np.full(count, hold == "foh"))
        longest = None if self.max_delay is None else np.append(self.max_delay, [np.inf] * slots)
        level = before - before[0] * offset  # An offset absorbs the operating point.
        layout, structure = self._layout(candidate), candidate.structure(slots)
        explorer = Explorer(
            experiments, layout, np.zeros(nu + slots), longest, "squared", self.gaps, level
        )
        start = start and _with_loads(start, structure.orders()[0], candidate)
        return explorer.fit(structure, effort, start, candidate.noise, rival=rival)


def _load_slots(candidate: Candidate) -> int:
    return padded_count(len(candidate.loads)) if candidate.loads else 0


def _with_loads(start: Start, orders: np.ndarray, candidate: Candidate) -> Start:
    """With an entry for each load's slot. A load through the plant has the plant's poles."""
    own, first = len(candidate.channels), next(j for j, c in enumerate(candidate.channels) if c)
    poles = (*start.poles[:own], *(start.poles[first][:n] for n in orders[own:]))
    return start._replace(poles=poles, delays=np.pad(start.delays, (0, len(orders)))[: len(orders)])
