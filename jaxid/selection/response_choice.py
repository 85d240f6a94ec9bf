"""`identify` for a frequency response, whose channels are measured apart."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxid._runtime.progress import progress_bar
from jaxid._runtime.threads import Workers
from jaxid.data.frequency import FrequencyData
from jaxid.estimation.parsimony import SLIGHT_MISFIT
from jaxid.estimation.spectrum import Spectrum, check_points
from jaxid.estimation.starts import ONE_START, Effort
from jaxid.estimation.transfer.request import Form
from jaxid.fit.result import Fit, quietly, warn_if_failed
from jaxid.fit.status import POOR_RT2
from jaxid.methods.frequency.fit import capacity_for
from jaxid.methods.refined_iv.srivc import srivc
from jaxid.models.transfer import TransferFunction, from_table
from jaxid.numerics.trees import replace
from jaxid.selection.candidates import Candidate, Channel, Move, Start
from jaxid.selection.explanation import channel_in_words
from jaxid.selection.frequency import Scores, limit_on, scored
from jaxid.selection.plants import ChannelMoves
from jaxid.selection.score import Score
from jaxid.selection.search import Kinds, Search

_EXCESS_ZEROS = 1  # An inductance in series gives one, and no passive impedance has more.
_FURTHER_POLES = (1, 2), (3, 4)  # that are tried at once, and then if those gain nothing
_STAND_INS = 4  # poles at most, that a rise through the band is seen to take
_FRESH = Effort(1, 1, 0)  # `srivc`'s own starts
_MISFIT = 4.0  # times the variance that `std` gives, which may itself be off by a factor of two


def identify_response(data: FrequencyData, most: int, max_delay: Any, progress: bool | None) -> Fit:
    check_points(data, np.array(3))
    ny, nu = data.shape
    with progress_bar(None, "Identifying", "fit", progress) as bar, quietly():
        workers = Workers(bar)
        searches = [
            [
                _Response(data.select(j, i), most, max_delay and max_delay[i][j], workers).search()
                for j in range(nu)
            ]
            for i in range(ny)
        ]
        channels: Any = [[search.best.channels[0] for search in row] for row in searches]
        poles, zeros, delayed, integrators = np.moveaxis(np.array(channels), 2, 0).tolist()
        delay = [["estimate" if own else 0.0 for own in row] for row in delayed]
        starts = [[search.fitted.start for search in row] for row in searches]
        fit = srivc(
            data,
            poles,
            zeros,
            integrators=integrators,
            delay=delay,
            max_delay=limit_on(delay, max_delay),
            stable=all(search.best.stable for row in searches for search in row),
            init=from_table([[*map(_model_at, row)] for row in starts])
            if all(map(all, starts))
            else None,
        )
    notes = tuple(
        f"{data.output_names[i]}: {channel_in_words(channels[i][j], data.input_names[j])}. "
        "More would not fit significantly better."
        for i, j in np.ndindex(data.shape)
    )
    return warn_if_failed(with_misfits(replace(fit, notes=notes + data.notes), data))


@dataclass(frozen=True, eq=False)
class _Response:
    """One channel's candidates."""

    data: FrequencyData
    most: int
    max_delay: Any
    workers: Workers

    def search(self) -> Search:
        spectrum = Spectrum.of(self.data)
        weights, w = spectrum.weights[spectrum.weights > 0], spectrum.s[0].imag
        # The errors' variance is that of a point with the geometric mean of the weights.
        power = np.mean(np.abs(spectrum.response[spectrum.weights > 0] * weights) ** 2) / 2
        power = float(power / np.exp(2 * np.log(weights).mean()))
        score = Score(samples=2 * len(weights), to_explain=power, variance=power)
        excess = _EXCESS_ZEROS if self.data._step is None else 0
        moves = ChannelMoves(0, self.most, float(w[w > 0].min()), float(w.max()), excess)
        search = Search(self._fit, score, Move(Candidate((Channel(1, 0, False),)), None))
        groups = [[self._more_poles(_FURTHER_POLES[0])], [moves.smaller], [moves.sideways]]
        costly = [
            self._fewer_poles(excess),
            self._afresh,
            moves.integrating,
            self._more_poles(_FURTHER_POLES[1]),
        ]
        search.run(Kinds(groups, costly, [moves.smaller]))
        return search

    def _more_poles(self, counts: tuple[int, ...]) -> Any:
        def propose(candidate: Candidate, fitted: Scores) -> Iterator[Move]:
            own: Any = candidate.channels[0]
            for poles in (own.poles + count for count in counts if own.poles + count <= self.most):
                channel = own._replace(poles=poles, zeros=poles + max(own.zeros - own.poles, -1))
                yield Move(candidate._replace(channels=(channel,)), None, _FRESH, "afresh")

        return propose

    def _fewer_poles(self, excess: int) -> Any:
        """With all the zeros that they may have. Poles beyond the band can stand in for those."""

        def propose(candidate: Candidate, fitted: Scores) -> Iterator[Move]:
            own: Any = candidate.channels[0]
            for poles in range(max(own.poles - _STAND_INS, own.integrators), own.poles):
                if poles + excess <= own.zeros:
                    channel = Channel(poles, poles + excess, False, own.integrators)
                    yield Move(Candidate((channel,)), None, _FRESH, "afresh")

        return propose

    def _afresh(self, candidate: Candidate, fitted: Scores) -> Iterator[Move]:
        """With and without a delay, and with and without unstable poles."""
        own: Any = candidate.channels[0]
        for delayed, stable in ((True, True), (False, True), (own.delayed, False)):
            for poles in range(own.poles, min(own.poles + 2, self.most) + 1):
                if poles == own.poles or (delayed, stable) != (own.delayed, candidate.stable):
                    zeros = own.zeros if poles == own.poles else poles - 1
                    channel = Channel(poles, zeros, delayed, own.integrators)
                    yield Move(Candidate((channel,), stable=stable), None, _FRESH, "afresh")

    def _fit(self, jobs: list[tuple[Move, float]]) -> list[Scores]:
        def fit(move: Move) -> Scores:
            own: Any = move.candidate.channels[0]
            delay = "estimate" if own.delayed else 0.0
            form = Form(
                own.poles, own.zeros, own.integrators, delay, limit_on(delay, self.max_delay)
            )
            init = _model_at(move.start) if move.start and move.effort is ONE_START else None
            return scored(self.data, form, stable=move.candidate.stable, init=init)

        def program(move: Move) -> int:
            return capacity_for(move.candidate.degree)

        return self.workers.map(fit, [move for move, _ in jobs], program)


def _model_at(start: Start) -> TransferFunction:
    """A fit needs only the poles and the delay: its first step finds the numerator."""
    return TransferFunction([0.0], np.atleast_1d(np.poly(start.poles[0])).real, start.delays[0])


def with_misfits(fit: Fit, data: FrequencyData) -> Fit:
    """With a `poor_fit` warning where the errors are far beyond what `std` allows."""
    if not np.isfinite(fit.params).all():
        return fit
    spectrum, found = Spectrum.of(data, zero=False), []
    errors, spread = map(np.asarray, spectrum.squares(spectrum.of_model(fit.model)))
    misfits = errors / np.maximum((np.asarray(spectrum.weights) > 0).sum(1), 1)
    for (i, j), misfit, share in zip(np.ndindex(data.shape), misfits, errors / spread, strict=True):
        start = f"From {data.input_names[j]} to {data.output_names[i]} the model"
        if data.std is not None and misfit > _MISFIT and share > SLIGHT_MISFIT**2:
            found.append(f"{start} misses the points by {misfit**0.5:.1f} times their std.")
        elif data.std is None and share > 1 - POOR_RT2:
            found.append(f"{start} leaves {100 * share:.0f} % of the response unexplained.")
    remedy = "Look at the Bode plot, and raise the orders or leave out the band that it misses."
    return replace(fit, _warnings=(("poor_fit", " ".join([*found, remedy])),) * bool(found))
