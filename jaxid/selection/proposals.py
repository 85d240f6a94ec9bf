"""The neighbours of a candidate for a record in time.

A mode, a sinusoid or a load can lie anywhere, so the present errors say where to try one. Only the
score decides whether it stays.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from jaxid.estimation.transfer.disturbance import LoadStep
from jaxid.numerics.padding import round_up
from jaxid.numerics.spectral_lines import strongest_line
from jaxid.numerics.trees import on_host
from jaxid.selection import scans
from jaxid.selection.candidates import (
    NOISE_ORDERS,
    Candidate,
    Channel,
    Conditions,
    Move,
    Start,
    noise_filter,
    round_of_starts,
    with_entry,
)
from jaxid.selection.explorer import Outcome
from jaxid.selection.plants import ChannelMoves, real_where_unpaired
from jaxid.selection.regression import WHITE, delayed, step_response, whitened
from jaxid.selection.score import SURCHARGES, Score
from jaxid.selection.search import Kind, Kinds
from jaxid.selection.trials import TIER, Trials

# More loads are a drift, and more sinusoids are coloured noise. A loop around a plant that needs
# more poles than this seldom tells them apart.
_MOST_LOADS, _MOST_SINUSOIDS, _MOST_UNSTABLE_POLES = 4, 8, 3
_LOAD_MARGIN = 30  # rows before a load's likeliest time, from which its delay counts
_LASTING = 0.3  # of the simulation errors, that a load must explain: one large innovation is none
# The noise model of a wandering trend: D has two roots at 0.998, and C two at 0.95.
_TREND = np.arctanh([k for r in (0.998, 0.95) for k in (-2 * r / (1 + r**2), r**2)])


@dataclass(frozen=True, eq=False)
class Proposals:
    trials: Trials
    score: Score
    active: Sequence[int]  # the inputs that move

    def first(self) -> Move:
        """One pole and a delay for each input, under the most general conditions."""
        inputs = range(self.trials.u.shape[2])
        channels = tuple(Channel(1, 0, True) if j in self.active else None for j in inputs)
        return Move(
            Candidate(channels, self.trials.allowed[0]), None, round_of_starts(len(self.active))
        )

    def kinds(self, other_conditions: bool = True, other_noise: bool = True) -> Kinds:
        """The disturbance comes first, or poles would be spent on it. Kinds that need another
        compiled program come last."""
        channels = [
            ChannelMoves(j, self.trials.most, 1 / self.trials.duration, 1.0) for j in self.active
        ]

        def each(kind: Callable, **options: bool) -> list[Kind]:
            return [functools.partial(kind, channel, **options) for channel in channels]

        smaller = [*each(ChannelMoves.smaller), self.fewer_disturbances]
        groups: list[list[Kind]] = [
            [self.more_sinusoids, *[self.other_noise] * other_noise],
            [*each(self.slow_integrators), *each(self.more_modes)],
            smaller,
            [
                *[self.other_conditions] * other_conditions,
                *each(ChannelMoves.sideways),
                self.aliases,
            ],
        ]
        costly = [*each(ChannelMoves.afresh), *each(ChannelMoves.integrating)]
        if other_noise:
            costly += each(self.modes_for_noise, other_conditions=other_conditions)
            costly += [*each(self.drift_for_modes), self.unstable, self.more_loads]
        detours = [*smaller, *[self.other_noise] * other_noise]
        return Kinds(groups, [*costly, *each(self.more_modes, next_tier=True)], detours)

    def slow_integrators(
        self, channel: ChannelMoves, candidate: Candidate, fitted: Outcome
    ) -> Iterator[Move]:
        """The likeliest integrators are tried early: poles that are slower than the record."""
        poles = fitted.start.poles[channel.j] if fitted.start else np.zeros(0)
        if ((poles != 0) & (np.abs(poles) < channel.slowest)).any():
            yield from channel.integrating(candidate, fitted)

    def other_noise(self, candidate: Candidate, fitted: Outcome) -> Iterator[Move]:
        others = (orders for orders in NOISE_ORDERS if orders != candidate.noise)
        return (Move(candidate._replace(noise=orders), fitted.start) for orders in others)

    def other_conditions(self, candidate: Candidate, fitted: Outcome) -> Iterator[Move]:
        """The start and the hold change one at a time."""
        now = candidate.conditions
        for other in self.trials.allowed:
            if (other.hold == now.hold) != (other[:2] == now[:2]):
                yield Move(under(candidate, other), fitted.start)

    def more_modes(
        self, channel: ChannelMoves, candidate: Candidate, fitted: Outcome, next_tier: bool = False
    ) -> Iterator[Move]:
        """A lag or a resonance where it explains most. It is sought in the simulation errors too,
        since a noise model can take a resonance of the plant for its own."""
        # Errors that hold nothing of the inputs leave nothing for many more poles to gain.
        if (start := fitted.start) is None or (next_tier and fitted.explained):
            return
        rows, late = self.trials.longest, self._late_input(channel.j, start)
        residuals = self.trials.residuals(fitted)[rows]
        noise = noise_filter(start.angles)
        found = scans.likeliest_modes(self.trials.errors(fitted)[rows], whitened(late, noise))
        moves = [move for added in found for move in channel.larger(candidate, start, added)]
        if any(candidate.noise):
            plain = start.under_white_noise()
            resonance = scans.likeliest_modes(residuals, late)[1]
            moves += [
                m._replace(reason="resonance") for m in channel.larger(candidate, plain, resonance)
            ]
        tier = round_up(max(candidate.poles, 1), TIER)
        yield from (move for move in moves if (move.candidate.poles > tier) == next_tier)

    def modes_for_noise(
        self, channel: ChannelMoves, candidate: Candidate, fitted: Outcome, other_conditions: bool
    ) -> Iterator[Move]:
        """Larger plants under white noise. A noise model that stands in for a part of the plant
        hides that part from every other move, and may stand in for all of it."""
        if not any(candidate.noise) or (start := fitted.start) is None:
            return
        white, plain = candidate._replace(noise=NOISE_ORDERS[0]), start.under_white_noise()
        residuals = self.trials.residuals(fitted)[self.trials.longest]
        for added in scans.likeliest_modes(residuals, self._late_input(channel.j, start)):
            yield from channel.larger(white, plain, added)
        # The present offset and initial state may have been chosen for a plant that is wrong.
        poles, general = min(TIER, self.trials.most), self.trials.allowed[0]
        white = under(white, general) if other_conditions else white
        for has_delay in (False, True):
            yield channel.anew(channel.changed(white, plain, Channel(poles, poles - 1, has_delay)))

    def _late_input(self, j: int, start: Start) -> np.ndarray:
        return delayed(self.trials.u[self.trials.longest][:, j], int(start.delays[j]))

    def drift_for_modes(
        self, channel: ChannelMoves, candidate: Candidate, fitted: Outcome
    ) -> Iterator[Move]:
        """Without the slowest pole and a zero, which may have stood in for a drift."""
        own, start = candidate.channels[channel.j], fitted.start
        if own and start and own.zeros and own.poles > 1:
            kept = np.array(sorted(start.poles[channel.j], key=abs)[1:])
            kept = real_where_unpaired(kept)
            own = Channel(len(kept), own.zeros - 1, own.delayed, int((kept == 0).sum()))
            channels = with_entry(candidate.channels, channel.j, own)
            start = start._replace(poles=with_entry(start.poles, channel.j, kept), angles=_TREND)
            yield Move(
                candidate._replace(channels=channels, noise=NOISE_ORDERS[-1]), start, reason="drift"
            )

    def aliases(self, candidate: Candidate, fitted: Outcome) -> Iterator[Move]:
        """With each mode above the Nyquist frequency folded below it."""
        if (start := fitted.start) and (np.hstack(start.poles).imag > np.pi).any():
            poles = tuple(p.real + 1j * np.angle(np.exp(1j * p.imag)) for p in start.poles)
            yield Move(candidate, start._replace(poles=poles), reason="alias")

    def unstable(self, candidate: Candidate, fitted: Outcome) -> Iterator[Move]:
        """The present orders with their slowest pole on the right, and small plants afresh."""
        if not candidate.stable or not self._growth:
            return
        if start := fitted.start:
            inputs = len(candidate.channels)
            slow_first = (np.array(sorted(own, key=abs)) for own in start.poles[:inputs])
            mirrored = tuple(
                real_where_unpaired(np.append(own[1:], [self._growth][: len(own)]))
                for own in slow_first
            )
            channels = tuple(c and c._replace(integrators=0) for c in candidate.channels)
            new = Candidate(channels, candidate.conditions, candidate.noise, stable=False)
            begun = Start(mirrored, start.zeros, start.delays[:inputs], start.angles)
            yield Move(new, begun, reason="mirrored")
        orders = range(1, min(_MOST_UNSTABLE_POLES, self.trials.most) + 1)
        for poles, noise in itertools.product(orders, (NOISE_ORDERS[0], NOISE_ORDERS[-1])):
            channels = tuple(c and Channel(poles, poles - 1, False) for c in candidate.channels)
            new = Candidate(channels, self.trials.allowed[0], noise, stable=False)
            yield Move(new, None, round_of_starts())

    @functools.cached_property
    def _growth(self) -> float:
        rows = self.trials.longest
        return scans.growth_of(self.trials.u[rows][:, self.active], self.trials.y[rows]).rate

    def more_sinusoids(self, candidate: Candidate, fitted: Outcome) -> Iterator[Move]:
        if (start := fitted.start) is None or len(candidate.sinusoids) == _MOST_SINUSOIDS:
            return
        rows, clock = self.trials.longest, self.trials.records[self.trials.longest[0]]._clock
        residuals, step = self.trials.residuals(fitted)[rows], float(clock.step)
        ticks = on_host(clock).ticks()
        u = self.trials.u[rows][:, self.active]
        line = strongest_line(residuals, np.isfinite(residuals), u, len(u), ticks)
        if line.found:
            period = 2 * np.pi * step / line.frequency
            new = candidate._replace(
                sinusoids=(*candidate.sinusoids, round(len(u) * step / period))
            )
            # The noise model may have been fitted to the sinusoid, so it starts anew.
            start = start.under_white_noise()._replace(periods=(*start.periods, period))
            for orders in dict.fromkeys([candidate.noise, NOISE_ORDERS[0]]):
                yield Move(new._replace(noise=orders), start, round_of_starts())

    def more_loads(self, candidate: Candidate, fitted: Outcome) -> Iterator[Move]:
        """A step is sought in the prediction errors, and in the simulation errors too: a noise
        model that drifts has already taken up most of it."""
        if (
            (start := fitted.start) is None
            or len(candidate.loads) == _MOST_LOADS
            or not candidate.stable
        ):
            return
        first, options = next(j for j, c in enumerate(candidate.channels) if c), []
        errors, residuals = self.trials.errors(fitted), self.trials.residuals(fitted)
        worth = self.score.price * (2 + SURCHARGES["load"]) / 2
        for (e, record), through in itertools.product(
            enumerate(self.trials.records), (True, False)
        ):
            rows, poles = np.s_[e, : len(record)], start.poles[first] if through else np.zeros(0)
            response = step_response(poles * float(record._clock.step), len(record))
            row, share = scans.likeliest_step(errors[rows], response, noise_filter(start.angles))
            other, lasting = scans.likeliest_step(residuals[rows], response, WHITE)
            if lasting > _LASTING and share * np.isfinite(errors[rows]).sum() > worth:
                options.append((share, e, row, through, poles))
            elif any(candidate.noise) and lasting > max(
                1 - _LASTING, scans.drift(residuals[rows])[1]
            ):
                options.append((share, e, other, through, poles))
        used = len(candidate.channels) + len(candidate.loads)
        for _, e, row, through, poles in sorted(options, key=lambda option: -option[0])[:2]:
            load, t = (
                LoadStep(e, max(row - _LOAD_MARGIN, 1), through),
                np.asarray(self.trials.records[e].t),
            )
            delays = np.append(start.delays[:used], t[row] - t[load.row])
            begun = start._replace(poles=(*start.poles[:used], poles), delays=delays)
            for orders in dict.fromkeys([candidate.noise, NOISE_ORDERS[0]]):
                yield Move(candidate._replace(loads=(*candidate.loads, load), noise=orders), begun)

    def fewer_disturbances(self, candidate: Candidate, fitted: Outcome) -> Iterator[Move]:
        if (start := fitted.start) is None:
            return
        for k in range(len(candidate.sinusoids)):
            rest = start._replace(periods=_without(start.periods, k))
            yield Move(candidate._replace(sinusoids=_without(candidate.sinusoids, k)), rest)
        for k in range(len(candidate.loads)):
            j = len(candidate.channels) + k
            rest = start._replace(poles=_without(start.poles, j), delays=np.delete(start.delays, j))
            yield Move(candidate._replace(loads=_without(candidate.loads, k)), rest)


def under(candidate: Candidate, conditions: Conditions) -> Candidate:
    """An input that ramps between samples acts at once, so it replaces feed-through."""
    ramps = conditions.hold == "foh" != candidate.conditions.hold
    channels = (
        c._replace(zeros=c.poles - 1) if ramps and c and c.zeros == c.poles > 0 else c
        for c in candidate.channels
    )
    return candidate._replace(channels=tuple(channels), conditions=conditions)


def _without(entries: tuple, k: int) -> tuple:
    return entries[:k] + entries[k + 1 :]
