"""The choice of a black box's order and terms, by Hannan and Quinn's criterion.

Its price of 2 ln ln N for a parameter is the least that finds the right order in a long record. A
state brings many parameters, so Schwarz's price would drop modes that are far beyond chance.
Feed-through and an offset bring few, and pay Schwarz's.

The subspace estimate suggests an order. The likelihood is maximised there, and at the neighbouring
orders until none is better. The curvature at each optimum tells which terms are worth keeping.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxid._checks import MAX_STATES
from jaxid._runtime.compilation import compiled
from jaxid._runtime.progress import progress_bar
from jaxid.estimation.descent import Stopping
from jaxid.estimation.experiments import Experiments
from jaxid.estimation.finish import Result
from jaxid.estimation.parsimony import LEAST_GAIN, SLIGHT_MISFIT
from jaxid.fit.status import Severity
from jaxid.methods.coe.free_basis import descend_in_free_basis
from jaxid.methods.pem.black_box import BlackBox, Structure, absent_terms
from jaxid.methods.pem.likelihood import KalmanLikelihood
from jaxid.methods.pem.start import misfits_of, start_of, subspace_of
from jaxid.models.parameters import numbers_of, with_numbers
from jaxid.models.state_space import StateSpace
from jaxid.numerics.padding import round_up
from jaxid.numerics.trees import replace

_TIER = 4  # Orders share a compiled program up to a multiple of this.
_REACH = 2  # orders on each side, since a resonance takes two states at once
_SAMPLES_A_PARAMETER = 5  # With fewer, the likelihood says little.
_FEWEST = 16  # samples, below which the price would be less than Akaike's
_SIGNIFICANT = 1e-4  # the chance that an open loop is taken for a closed one
# `Stopping.tol`, `max_steps` and `negligible` that are enough to rank models.
_TOL, _MAX_STEPS, _NEGLIGIBLE = 1e-5, 4, 0.5


class Chosen(NamedTuple):
    structure: Structure
    start: Result
    notes: tuple[str, ...]
    details: dict[str, Array]


class _Fitted(NamedTuple):
    result: Result
    mean_squares: np.ndarray  # of the innovations, in the user's units
    cost: float
    theta: np.ndarray
    gradient: np.ndarray
    gram: np.ndarray
    severity: int


def choose_structure(box: BlackBox, given: Structure, progress: bool | None) -> Chosen:
    with progress_bar(None, "Choosing the order", "fit", progress) as bar:
        search = _Search(box, given, bar)
        while search.other_terms() or search.other_orders():
            pass
    (best, order), result = (search.best, search.best.order), search.tried[search.best].result
    model, noise = cast(StateSpace, result.model), result.noise
    start = Result(
        replace(model, A=model.A[:order, :order], B=model.B[:order], C=model.C[:, :order]),
        noise=noise._replace(gain=noise.gain[:order]),
    )
    orders = sorted({structure.order for structure in search.tried})  # type: ignore[type-var]
    scores = [min(search.score(s) for s in search.tried if s.order == n) for n in orders]
    details = jax.device_put({"orders": np.array(orders), "scores": np.array(scores)})
    return Chosen(best, start, tuple(search.notes()), details)


class _Search:
    def __init__(self, box: BlackBox, given: Structure, bar: Any) -> None:
        self.box, self.given, self.bar = box, given, bar
        experiments = Experiments.of(box.records)
        (ny, nu), self.counts = experiments.shape, np.asarray(experiments.observed).sum((0, 1))
        affordable = self.counts.sum() // (_SAMPLES_A_PARAMETER * (nu + 2 * ny))
        self.most = int(np.clip(affordable, 1, MAX_STATES))
        # What the last sample foretells, a noise model can explain without any plant.
        measured = [np.asarray(record.y).T for record in box.records]
        moves = [np.hstack([np.diff(y[i][~np.isnan(y[i])]) for y in measured]) for i in range(ny)]
        self.floors = SLIGHT_MISFIT**2 * np.array([np.sum(x**2) / max(len(x), 1) for x in moves])

        # A controller's input answers the noise of the same sample, and D would fit that answer.
        room, feedthrough = round_up(self.most, _TIER), given.feedthrough is not False
        self.subspace = subspace_of(experiments, 1, room, np.array(feedthrough))
        self.in_a_loop = given.feedthrough is None and self.subspace.open_loop < _SIGNIFICANT
        if self.in_a_loop:
            self.given, feedthrough = given._replace(feedthrough=False), False
            self.subspace = subspace_of(experiments, 1, room, np.array(False))
        offset, initial = given.offset is not False, given.initial or "estimate"
        self.fullest = Structure(0, feedthrough, offset, initial, True)

        misfits = np.asarray(misfits_of(self.subspace, np.array(feedthrough)))[: self.most]
        prices = np.array(
            [self._price(self.fullest._replace(order=n + 1)) for n in range(self.most)]
        )
        floor = np.log(self.floors / np.asarray(self.subspace.y_sizes) ** 2 + 1e-300).sum()
        order = 1 + int(np.argmin(np.logaddexp(misfits, floor) + prices / self.counts.mean()))
        self.tried: dict[Structure, _Fitted] = {}
        self.best, self.room = self.fullest._replace(order=order), 0
        self._try(self.best)

    def score(self, structure: Structure) -> float:
        fitted = self.tried[structure]
        misfit = self.counts @ np.log(fitted.mean_squares + self.floors)
        failed = fitted.severity >= Severity.not_finite or np.isnan(misfit)
        return np.inf if failed else float(misfit + self._price(structure))

    def other_orders(self) -> bool:
        order: Any = self.best.order
        for step in itertools.chain(range(-1, -_REACH - 1, -1), range(1, _REACH + 1)):
            if 1 <= order + step <= self.most and self._try(self.best._replace(order=order + step)):
                return True
        return False

    def other_terms(self) -> bool:
        """Those that would score best if the cost were quadratic."""
        fitted = self.tried[self.best]
        posed = self._posed(fitted.result.model._states())
        free = replace(posed, injection=np.zeros(0)).free
        scale = np.sqrt(np.diagonal(fitted.gram))
        scale = np.where(scale > 0, scale, 1)
        gram, gradient = fitted.gram / scale / scale[:, None], fitted.gradient / scale

        def expected(structure: Structure) -> float:
            on = self._enabled(posed, structure)[free]
            step = -fitted.theta * scale * ~on
            step[on] = np.linalg.lstsq(gram[np.ix_(on, on)], (gradient - gram @ step)[on], 1e-12)[0]
            rise = step @ gram @ step - 2 * step @ gradient
            # The floor that `score` puts under the errors shrinks every rise alike.
            share = np.mean(fitted.mean_squares / (fitted.mean_squares + self.floors))
            return share * rise + self._price(structure)

        if not np.isfinite(gram).all():
            return False
        choices = (False, True), (False, True), ("rest", "estimate"), (False, True)
        options: list[Any] = [
            own if x is None else (x,) for x, own in zip(self.given[1:], choices, strict=True)
        ]
        variants = (Structure(self.best.order, *terms) for terms in itertools.product(*options))
        return self._try(min(variants, key=expected), fitted.result)

    def notes(self) -> Iterator[str]:
        order, feedthrough, offset, initial, process_noise = self.best
        terms = [
            "feed-through" if feedthrough else "no feed-through",
            "an offset" if offset else "no offset",
            {"rest": "a start from rest", "settled": "a settled start"}.get(
                str(initial), "an estimated initial state"
            ),
            "process noise" if process_noise else "no process noise",
        ]
        ending = (
            "That is the most that was tried."
            if order == self.most
            else "More would not fit significantly better."
        )
        states = f"{order} state{'s' * (order != 1)}"
        yield f"{states}, {', '.join(terms[:-1])} and {terms[-1]}. {ending}"
        if self.in_a_loop:
            yield (
                "The outputs foretell the inputs, as in a closed loop. Feed-through would fit the "
                "controller there, and was not tried."
            )

    def _price(self, structure: Structure) -> float:
        (ny, nu), count = (len(self.counts), self.box.records[0].u.shape[1]), self.counts.mean()
        order, feedthrough, offset, initial, process_noise = structure
        starts = len(self.box.records) * (initial == "estimate")
        of_a_state = nu + ny + ny * bool(process_noise) + starts
        others = ny * nu * bool(feedthrough) + ny * bool(offset)
        price = 2 * np.log(np.log(max(count, _FEWEST)))
        # The least price of a state is added on top, so that its noise and x0 still cost extra.
        least = max(LEAST_GAIN * count - price * (nu + ny), 0)
        return float(order * (price * of_a_state + least) + np.log(count) * others)  # type: ignore[operator]

    def _posed(self, room: int) -> KalmanLikelihood:
        start = start_of(self.subspace, np.array(1), room, np.array(self.fullest.feedthrough))
        # D has its slots even where it stays zero, so that both cases share a program.
        return self.box.likelihood(self.fullest._replace(feedthrough=True), *start)

    @staticmethod
    def _enabled(posed: KalmanLikelihood, structure: Structure) -> np.ndarray:
        absent = absent_terms(structure) + ["offset"] * (not structure.offset)
        absent += ["x0"] * (structure.initial != "estimate")
        off = [posed.parameters.named("", name, absent) for name in absent]
        return ~np.any([np.zeros(len(posed.entries), bool), *off], 0)

    def _try(self, structure: Structure, start: Result | None = None) -> bool:
        """Whether it is new, and the best so far."""
        if structure in self.tried:
            return False
        order: Any = structure.order
        self.room = max(
            self.room, round_up(min(order + _REACH * (not self.tried), self.most), _TIER)
        )
        posed = self._posed(self.room if start is None else start.model._states())
        if start is None:
            feedthrough = np.array(self.fullest.feedthrough)
            model, noise = start_of(self.subspace, np.array(order), self.room, feedthrough)
            start = posed.start._replace(model=model, noise=noise)
        enabled, rival = self._enabled(posed, structure), np.inf
        start = with_numbers(start, numbers_of(start, np) * enabled)
        if self.tried:
            rival = self.tried[self.best].cost + self._price(self.best) - self._price(structure)
        found = _descend(
            replace(posed, start=start, enabled=enabled), np.array(rival, self.subspace.step.dtype)
        )
        self.tried[structure] = jax.device_get(found)
        self.bar.update()
        self.best = min(self.best, structure, key=self.score)
        return self.best == structure


@compiled
def _descend(likelihood: KalmanLikelihood, rival: ArrayLike) -> Any:
    stopping = Stopping(_TOL, _MAX_STEPS, _NEGLIGIBLE, rival)
    posed, (theta, near, at, _, severity, *_), _ = descend_in_free_basis(likelihood, stopping, None)
    mean_squares = posed.mean_squares(at) * posed.sizes**2
    cost = near.penalised(near.noise)
    fields: Any = posed.result(theta), mean_squares, cost, theta, near.gradient, near.gram, severity
    return _Fitted(*fields)
