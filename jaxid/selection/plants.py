"""The neighbours of a plant: one channel with a little more or a little less, each with a start
that is made from the present fit."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from jaxid.selection.candidates import (
    Candidate,
    Channel,
    Fitted,
    Move,
    Start,
    round_of_starts,
    with_entry,
)

_MOST_INTEGRATORS = 2  # as from a force to a position
_APART = 3  # A pole that is added begins this many times faster or slower than the others.
# Structures that most process plants have. Their cost has many minima in the delay, so a search
# by neighbours can pass them by.
_TEXTBOOK = (Channel(1, 0, True), Channel(2, 0, True), Channel(2, 1, True))
_ABSENT = Channel(0, 0, False)


@dataclass(frozen=True)
class ChannelMoves:
    """The moves for input number `j`. Its methods are kinds, in the sense of `search.Kind`.

    Attributes:
        most: Poles.
        slowest: The speed below which the data cannot tell a pole from an integrator.
        fastest: The speed above which they cannot tell it from a short delay.
        excess: How many more zeros than poles a channel may have.
    """

    j: int
    most: int
    slowest: float
    fastest: float
    excess: int = 0

    def smaller(self, candidate: Candidate, fitted: Fitted) -> Iterator[Move]:
        """With one parameter less, with a mode less, or without the channel."""
        if (own := candidate.channels[self.j]) is None:
            return
        poles, zeros, delayed, _ = own
        yield from self._cancelled(candidate, fitted.start, own)
        orders = [(poles, zeros - 1, delayed), (poles, 0, delayed), (poles, zeros, False)]
        orders += [(poles - 1, zeros, delayed), (poles - 1, zeros, False)]
        orders += [(poles - 1, zeros - 1, delayed), (poles - 2, min(zeros, poles - 3), True)]
        yield from self._with_orders(candidate, fitted.start, orders)
        if sum(map(bool, candidate.channels)) > 1:
            yield self.changed(candidate, fitted.start, None)

    def sideways(self, candidate: Candidate, fitted: Fitted) -> Iterator[Move]:
        """With one parameter more, or with a delay traded for a pole or a zero."""
        poles, zeros, delayed, _ = candidate.channels[self.j] or Channel(0, 0, True)
        orders = [(poles + 1, zeros, delayed), (poles, zeros + 1, delayed)]
        if delayed:
            orders += [(poles + 1, zeros, False), (poles, zeros + 1, False)]
        else:
            orders += [(poles, zeros, True), (poles - 1, zeros, True), (poles, zeros - 1, True)]
        orders += [(poles, poles + k, False) for k in range(self.excess + 1)]
        yield from self._with_orders(candidate, fitted.start, orders)

    def larger(
        self, candidate: Candidate, start: Start | None, added: np.ndarray
    ) -> Iterator[Move]:
        """With the `added` poles in parallel, which takes all the zeros that they allow."""
        present = candidate.channels[self.j]
        own, beyond = present or _ABSENT, max(present.zeros - present.poles, -1) if present else -1
        poles = own.poles + len(added)
        if poles <= self.most:
            channel = own._replace(poles=poles, zeros=poles + beyond)
            new = candidate._replace(channels=with_entry(candidate.channels, self.j, channel))
            start = start and self._at(start, np.append(start.poles[self.j], added))
            yield Move(new, start, reason="in parallel")

    def integrating(self, candidate: Candidate, fitted: Fitted) -> Iterator[Move]:
        """With its slowest poles at zero, with a new pole there, or with one fewer there. A fit
        only crawls towards a pole at zero, and never reaches it."""
        if (own := candidate.channels[self.j]) is None:
            return
        for more, added in ((1, 0), (2, 0), (1, 1), (-1, 0)):
            new = own._replace(poles=own.poles + added, integrators=own.integrators + more)
            if 0 <= new.integrators <= min(new.poles, _MOST_INTEGRATORS) and new.poles <= self.most:
                yield self.changed(candidate, fitted.start, new)

    def afresh(self, candidate: Candidate, fitted: Fitted) -> Iterator[Move]:
        """The present orders, and the textbook ones, from other poles and delays. The noise model
        suits the present optimum and would lead back to it, so a larger plant starts without."""
        own, start = candidate.channels[self.j] or _TEXTBOOK[0], fitted.start
        present = own._replace(delayed=own.zeros < own.poles)
        for channel in dict.fromkeys([present, *_TEXTBOOK]):
            is_larger = channel.poles + channel.zeros > own.poles + own.zeros
            begun = start.under_white_noise() if start and is_larger else start
            if channel.poles <= self.most:
                yield self.anew(self.changed(candidate, begun, channel))

    def anew(self, move: Move) -> Move:
        """The same with further starts for this channel."""
        return move._replace(
            effort=round_of_starts(channel=self.j), reason=f"anew for input {self.j}"
        )

    def changed(self, candidate: Candidate, start: Start | None, channel: Channel | None) -> Move:
        """Poles are added or removed at the fast end, and trade their lag with the delay."""
        new = candidate._replace(channels=with_entry(candidate.channels, self.j, channel))
        if start is None:
            return Move(new, None)
        old, wanted = candidate.channels[self.j] or _ABSENT, channel or _ABSENT
        roots, delay = sorted(start.poles[self.j], key=abs)[old.integrators :], start.delays[self.j]
        while len(roots) > wanted.poles - wanted.integrators:
            becomes_integrator = wanted.integrators > old.integrators
            gone = roots.pop(0 if becomes_integrator else -1)
            delay += 0 if becomes_integrator else 1 / max(abs(gone), self.slowest)
            roots = list(real_where_unpaired(np.array(roots)))
        while len(roots) < wanted.poles - wanted.integrators:
            if wanted.integrators < old.integrators:
                roots.insert(0, -_APART * self.slowest)
                continue
            speed = _APART * abs(roots[-1]) if roots else np.sqrt(self.slowest * self.fastest)
            if delay > 0:  # The new pole takes over the delay, or half of it if that stays.
                speed = max(speed, (1 + wanted.delayed) / delay)
            roots.append(-min(speed, self.fastest))
            delay = max(delay + 1 / roots[-1], 0)
        start = self._at(start, np.array([*roots, *[0] * wanted.integrators]))
        delays = np.array(with_entry(tuple(start.delays), self.j, delay * wanted.delayed))
        is_stable = new.stable or not (np.hstack(start.poles).real > 0).any()
        return Move(new._replace(stable=is_stable), start._replace(delays=delays))

    def _with_orders(
        self, candidate: Candidate, start: Start | None, orders: Iterable[tuple[int, int, bool]]
    ) -> Iterator[Move]:
        own = candidate.channels[self.j]
        integrators = own.integrators if own else 0
        for poles, zeros, delayed in orders:
            # In a record, a delayed feed-through shows only as a jump at a whole sample.
            most_zeros = poles + self.excess if self.excess else poles - delayed
            channel = Channel(poles, zeros, delayed, integrators)
            if 0 <= zeros <= most_zeros and integrators <= poles <= self.most and channel != own:
                yield self.changed(candidate, start, channel)

    def _cancelled(self, candidate: Candidate, start: Start | None, own: Channel) -> Iterator[Move]:
        """Without the one or two poles that are nearest to a zero, and those zeros."""
        if start is None or not len(zeros := start.zeros[self.j]):
            return
        poles = start.poles[self.j]
        distances = np.abs(poles[:, None] - zeros).min(1) / (
            np.abs(poles) + _APART**2 * self.slowest
        )
        for count in range(1, min(2, own.zeros, own.poles - 1) + 1):
            kept = real_where_unpaired(poles[np.argsort(distances)[count:]])
            channel = Channel(len(kept), own.zeros - count, own.delayed, int((kept == 0).sum()))
            new = candidate._replace(channels=with_entry(candidate.channels, self.j, channel))
            yield Move(new, self._at(start, kept))

    def _at(self, start: Start, poles: np.ndarray) -> Start:
        return start._replace(poles=with_entry(start.poles, self.j, poles))


def real_where_unpaired(poles: np.ndarray) -> np.ndarray:
    return np.where(np.isin(poles.conj(), poles), poles, -np.abs(poles))
