"""Fitting a set of terms together with its noise, scoring it, and proposing its neighbours."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxid._runtime.threads import Workers
from jaxid.data.record import Data
from jaxid.discovery.grid import Grid
from jaxid.discovery.likelihood import Evidence, Likelihood, Noise, Scales, descended, near
from jaxid.discovery.subsets import Subset, best_subsets
from jaxid.estimation.descent import Stopping
from jaxid.estimation.parsimony import LEAST_GAIN, SAMPLES_A_PARAMETER
from jaxid.fit.status import Severity
from jaxid.models.sparse_ode import SparseODE
from jaxid.numerics.trees import on_host
from jaxid.selection.candidates import Move
from jaxid.selection.search import Kinds, Search

# In the score. The odds against a set that is worse by more are over ten to one.
RIVAL = 2 * np.log(10)
# Of an output's variance. A record without noise counts as having this much, since every term would
# otherwise be needed to explain the errors of its own solver.
_LEAST_NOISE = 1e-6
_FIRST_NOISE = 0.01  # likewise
_MOST_TERMS = 12, 6  # in all equations: so many, and so many more for each

_ROUNDS = 25  # at most, of a descent and a new estimate of the noise
_ROUGHLY = Stopping(np.array(1e-9), np.array(6), negligible=np.array(0.3))
_SETTLED = 0.5  # The noise is known well enough once a further round would gain less than this.
_LONGEST = np.log(100)  # change of a variance in one round
_NOTHING, _ROUNDING = 3.0, 1e-12  # in χ²
_LITTLE = 3  # prices. Closing gaps that explain more could not make up for the loss.
# A fit is given up if so many rounds have closed less than this share of its distance to the best.
_PATIENCE, _CATCHING_UP = 3, 0.3
_PROPOSED, _MOST_RIVALS = 2, 5
_GROWTH = 4  # terms for each equation, beyond which the quadratic model is not trusted in one turn
# Closing its gaps makes a good set better than the quadratic model predicts, and a large change may
# make it worse. So the best sets at these shares of the price, and of this growth, are tried too.
_FURTHER = (1 / 4, _GROWTH), (4, _GROWTH), (1, _GROWTH // 2)


class Fitted(NamedTuple):
    evidence: Evidence
    noise: Noise
    log_variance: float  # the deviance for each sample

    @property
    def is_open(self) -> np.ndarray:
        """Whether each equation needs process noise."""
        return np.isfinite(self.noise.process)


@dataclass(frozen=True)
class Trials:
    """It is the search's score too: the deviance, and a price for each term and process noise."""

    library: SparseODE
    grid: Grid
    scales: Scales
    workers: Workers
    least_noise: float = _LEAST_NOISE

    @staticmethod
    def of(
        library: SparseODE, records: Sequence[Data], grid: Grid, speed: float, workers: Workers
    ) -> "Trials":
        variances = np.nanvar(np.concatenate([r.y for r in records], dtype=float), 0)
        scales = Scales(variances, np.array(1 / speed), np.array(grid.segment_time))
        return Trials(library, grid, scales, workers)

    @property
    def counts(self) -> np.ndarray:
        """Of each output's samples."""
        return self.grid.observed.sum((0, 1))

    @property
    def capacity(self) -> int:
        most = _MOST_TERMS[0] + _MOST_TERMS[1] * len(self.counts)
        return min(most, self.library.coefficients.size)

    @property
    def price(self) -> float:
        """Schwarz's, and that for having picked a term from so many (Chen and Chen, 2008)."""
        return float(np.log(self.counts.sum()) + 2 * np.log(self.library.coefficients.size))

    def prices(self, fitted: Fitted) -> np.ndarray:
        """An equation that needs process noise is not the true one. On a long record every further
        term would be significant in it, so a term must also lower the errors noticeably."""
        each = np.maximum(self.price, fitted.is_open * LEAST_GAIN * self.counts)
        return each.repeat(len(self.library.terms))

    def __call__(self, subset: Subset, fitted: Fitted) -> float:
        cost = self.prices(fitted)[list(subset)].sum() + self.price * fitted.is_open.sum()
        # In a short record each term gains more by chance, as Hurvich and Tsai's AICc allows.
        short = self.counts.sum() / (self.counts.sum() - len(subset) - len(self.library.x0))
        return self.misfit(fitted) + float(short * cost)

    def misfit(self, fitted: Fitted) -> float:
        return fitted.log_variance * float(self.counts.sum())

    def size(self, subset: Subset) -> int:
        return len(subset)

    def admits(self, subset: Subset, best: Subset) -> bool:
        return len(subset) <= self.counts.sum() / SAMPLES_A_PARAMETER

    def log_variance_to_tie(self, subset: Subset, score: float) -> float:
        return float((score - self.price * len(subset)) / self.counts.sum())

    def start(self, states: np.ndarray, coefficients: np.ndarray) -> Fitted:
        """Returns a start with enough process noise to move the states by itself."""
        variances, fastest, segment = self.scales
        process = variances * (segment / fastest) ** (2 * self.library.order)
        evidence = Evidence(coefficients, states, np.inf, None, None, 0, 0)  # type: ignore[arg-type]
        return Fitted(evidence, Noise(np.log(_FIRST_NOISE * variances), np.log(process)), np.inf)

    def search(self, subset: Subset, start: Fitted) -> Search:
        search = Search(self.fit_each, self, Move(subset, start))
        search.run(Kinds([[self.neighbours]], costly=[self.afresh]))
        return search

    def likelihood(self, subset: Subset, fitted: Fitted) -> Likelihood:
        places = np.full(self.capacity, self.library.coefficients.size)
        places[: len(subset)] = sorted(subset)
        return Likelihood(self.library, self.grid, self.scales, fitted.noise, places)  # type: ignore[arg-type]

    def descend(self, subset: Subset, origin: Fitted, stopping: Stopping = _ROUGHLY) -> Fitted:
        start = origin.evidence.coefficients, origin.evidence.states[:, 0]
        evidence = on_host(descended(self.likelihood(subset, origin), *start, stopping))
        evidence = evidence._replace(steps=evidence.steps + origin.evidence.steps)
        log_variance = np.fmin(evidence.deviance / self.counts.sum(), np.inf)  # NaN ranks last.
        return Fitted(evidence, origin.noise, log_variance)

    def fit_each(self, jobs: list[tuple[Move, float]]) -> list[Fitted]:
        return self.workers.map(lambda job: self.fit(job[0].candidate, job[0].start, job[1]), jobs)

    def fit(self, subset: Subset, origin: Fitted, to_tie: float) -> Fitted:
        """Returns the fit with process noise or, if that is better, without where it is slight."""
        origin = origin._replace(evidence=origin.evidence._replace(steps=0))
        fitted = self.with_its_noise(subset, origin, to_tie)
        closing = fitted.is_open & (fitted.evidence.squares.process < _LITTLE * self.price)
        if not closing.any():
            return fitted
        noise = fitted.noise._replace(process=np.where(closing, -np.inf, fitted.noise.process))
        closed = self.with_its_noise(subset, fitted._replace(noise=noise), to_tie)
        return min(fitted, closed, key=partial(self, subset))

    def with_its_noise(self, subset: Subset, origin: Fitted, to_tie: float) -> Fitted:
        """Descents take turns with MacKay's (1992) estimate of each variance, which is the squares
        that it explains over their degrees of freedom. That moves a process noise too little, so
        its steps grow for as long as they keep their direction."""
        fits = [self.descend(subset, origin)]
        floor = np.log(self.least_noise * self.scales.variances)
        stride, last = np.ones(len(self.counts)), np.zeros(len(self.counts))
        while len(fits) < _ROUNDS and not self.is_hopeless(fits, to_tie):
            evidence, (measurement, process), _ = latest = fits[-1]
            squares, freedom = np.abs([evidence.squares, evidence.freedom]) + _ROUNDING
            changes = np.log(squares / freedom)
            stride = np.where(changes[1] * last >= 0, 2 * stride, np.maximum(stride / 4, 1))
            steps = np.array([np.maximum(changes[0], floor - measurement), stride * changes[1]])
            steps, last = steps.clip(-_LONGEST, _LONGEST), changes[1]
            # A process noise that explains nothing would only shrink for ever.
            closing = latest.is_open & (squares[1] < _NOTHING) & (freedom[1] < _NOTHING)
            is_settled = ((squares - freedom) * steps).sum() < _SETTLED
            if is_settled and not closing.any() and evidence.severity == Severity.converged:
                break
            noise = Noise(measurement + steps[0], np.where(closing, -np.inf, process + steps[1]))
            fits.append(self.descend(subset, latest._replace(noise=noise)))
        return min(fits, key=partial(self, subset))

    def is_hopeless(self, fits: list[Fitted], to_tie: float) -> bool:
        """Whether the rounds fail, stall, or gain too slowly to rival the best set."""
        deviances = [self.misfit(fitted) for fitted in fits]
        if len(fits) <= _PATIENCE or not np.isfinite(deviances[-1]):
            return not np.isfinite(deviances[-1])
        gain = min(deviances[:-_PATIENCE]) - min(deviances)
        behind = min(deviances) - to_tie * self.counts.sum() - RIVAL
        return bool(gain < max(_SETTLED, _CATCHING_UP * behind))

    def neighbours(self, subset: Subset, fitted: Fitted) -> Iterator[Move]:
        best_at, outputs = self.predictor(subset, fitted), len(self.counts)
        usual = best_at(1, len(subset) + _GROWTH * outputs)
        proposed = usual[:_PROPOSED] + [x for x in usual[:_MOST_RIVALS] if abs(x[0]) < RIVAL]
        for discount, growth in _FURTHER if fitted.is_open.any() else ():
            proposed += best_at(discount, len(subset) + growth * outputs)[:1]
        yield from (Move(other, fitted) for _, other in proposed)

    def afresh(self, subset: Subset, fitted: Fitted) -> Iterator[Move]:
        """Wrong equations may still estimate the states well. The integral form on those states
        proposes sets that no step from these equations would reach."""
        start = self.start(fitted.evidence.states, 0 * fitted.evidence.coefficients)
        best_at = self.predictor(frozenset(), start)
        for most in {len(subset), -(-len(subset) // 2)}:
            yield from (Move(other, start) for _, other in best_at(1, most)[:1] if other != subset)

    def predictor(self, subset: Subset, fitted: Fitted) -> Callable[[float, int], list]:
        """Returns a function from a share of the prices and a largest size to the best sets."""
        coefficients, nodes = fitted.evidence.coefficients, fitted.evidence.states[:, 0]
        gradient, gram = map(np.asarray, near(self.likelihood(subset, fitted), coefficients, nodes))

        def best_at(discount: float, most: int) -> list[tuple[float, Subset]]:
            if not np.isfinite(gram).all():
                return []
            limits = discount * self.prices(fitted), min(most, self.capacity)
            found = best_subsets(gradient, gram, coefficients.ravel(), *limits)
            return [(change, other) for change, other in found if other != subset]

        return best_at
