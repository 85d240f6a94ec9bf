"""The candidates one step away from a fitted one, each with a start made from that fit."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxid.estimation.transfer.disturbance import LoadStep
from jaxid.estimation.transfer.structure import Structure
from jaxid.numerics.arma import from_reflections
from jaxid.selection.explorer import Start

NOISE_ORDERS = ((0, 0), (1, 0), (1, 1), (2, 0), (2, 1), (2, 2))
# The noise model of a wandering trend: D has two roots at 0.998, and C two at 0.95.
_TREND = np.arctanh([k for r in (0.998, 0.95) for k in (-2 * r / (1 + r**2), r**2)])
_INSTANT = 4  # radians a sample, from which a pole is feed-through in disguise
_LAG_AS_DELAY = 5  # samples, at most, that a pole which goes adds to the delay


class Channel(NamedTuple):
    poles: int
    zeros: int
    delayed: bool
    integrators: int = 0


class Conditions(NamedTuple):
    """What holds for all outputs alike."""

    initial: Any
    offset: bool
    hold: Any  # None leaves each experiment its own


class Candidate(NamedTuple):
    """A model of one output: a plant, and its disturbance."""

    channels: tuple[Channel | None, ...]
    conditions: Conditions
    noise: tuple[int, int] = (0, 0)
    loads: tuple[LoadStep, ...] = ()
    stable: bool = True

    @property
    def poles(self) -> int:
        return max(channel.poles for channel in self.channels if channel)

    @property
    def direct(self) -> list[int]:
        """The inputs that feed through."""
        return [j for j, c in enumerate(self.channels) if c and c.zeros == c.poles]

    @property
    def integrates(self) -> bool:
        return any(channel.integrators for channel in self.channels if channel)

    @property
    def is_plain(self) -> bool:
        """A stable plant with no integrator, and nothing else."""
        return self.stable and not (self.integrates or self.loads or any(self.noise))

    def under(self, conditions: Conditions) -> "Candidate":
        """An input that ramps between samples acts at once, so it replaces feed-through."""
        ramps = conditions.hold == "foh" != self.conditions.hold
        channels = (
            c._replace(zeros=c.poles - 1) if ramps and c and c.zeros == c.poles > 0 else c
            for c in self.channels
        )
        return self._replace(channels=tuple(channels), conditions=conditions)

    def structure(self, slots: int) -> Structure:
        """The loads are further inputs, padded to `slots`."""
        first = next(channel for channel in self.channels if channel)
        through = first._replace(zeros=0, delayed=True)
        loads = [through if load.through else Channel(0, 0, True) for load in self.loads]
        row = [*self.channels, *loads, *[None] * (slots - len(loads))]
        columns: Any = zip(*(c or Channel(0, 0, False) for c in row), strict=True)
        _, zeros, delayed, integrators = ((column,) for column in columns)
        return Structure(
            (tuple(c and c.poles for c in row),),
            zeros,
            delayed,
            offset=self.conditions.offset,
            initial=self.conditions.initial,
            integrators=integrators if any(integrators[0]) else None,
            stable=self.stable,
            loads=slots,
            balanced=self.conditions.initial != "rest",
        )


Move = tuple[Candidate, Start | None]


def larger(move: Move, j: int, limit: int, step: float) -> Iterator[Move]:
    """Channel j with one or two poles more, since a resonance needs two at once, and with all the
    zeros that they allow."""
    own = move[0].channels[j] or Channel(0, 0, False)
    # With several inputs, idle delays would mostly serve to fit each other's errors.
    delayed = own.delayed or not any(_with(move[0].channels, j, None))
    for poles in range(own.poles + 1, min(own.poles + 2, limit) + 1):
        yield changed(move, j, Channel(poles, poles - 1, delayed, own.integrators), step)
        if own.zeros == own.poles and move[0].channels[j]:
            yield changed(move, j, Channel(poles, poles, False, own.integrators), step)


def absorbing(move: Move, j: int, limit: int, step: float) -> Iterator[Move]:
    """Channel j with the noise model's poles for its own, under white noise."""
    (candidate, start), own = move, move[0].channels[j]
    if start is None or own is None or not candidate.noise[0] or own.poles + 2 > limit:
        return
    roots = np.roots(noise_filter(start.angles)[0]).astype(complex)
    added = np.log(np.where(roots.imag == 0, np.maximum(np.abs(roots), 0.1), roots)) / step
    channel = own._replace(poles=own.poles + 2, zeros=own.poles + 1)
    poles = _with(start.poles, j, np.append(start.poles[j], added))
    yield (
        candidate._replace(channels=_with(candidate.channels, j, channel), noise=(0, 0)),
        Start(poles, start.delays, 0 * start.angles),
    )


def noise_filter(angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """D and C."""
    d, c = np.split(np.tanh(angles), [NOISE_ORDERS[-1][0]])
    return np.append(1, from_reflections(d, np)), np.append(1, from_reflections(c, np))


def smaller(move: Move, j: int, step: float) -> Iterator[Move]:
    """Channel j with one parameter less, with two poles less, or gone."""
    if (own := move[0].channels[j]) is None:
        return
    poles, zeros, delayed, k = own
    options = [(poles, zeros - 1, delayed), (poles - 1, min(zeros, poles - 2), delayed)]
    options += [(poles - 2, min(zeros, poles - 3), True)]
    if move[1] and np.abs(move[1].poles[j]).max(initial=0) * step > _INSTANT:
        options.append((poles - 1, zeros, False))
    yield from _cancelled(move, j, own)
    yield from _proper(move, j, options + [(poles, zeros, False)] * delayed, poles, step)
    if zeros > 1:
        yield from _proper(move, j, [(poles, 0, delayed)], poles, step)
    if sum(map(bool, move[0].channels)) > 1:
        yield changed(move, j, None, step)


def _cancelled(move: Move, j: int, own: Channel) -> Iterator[Move]:
    """Without the poles that are nearest to a zero, and those zeros. They may have stood in for a
    disturbance, so the richest noise model is offered in their place."""
    candidate, start = move
    if start is None or not start.zeros or not len(zeros := start.zeros[j]):
        return
    poles = start.poles[j]
    floor = np.abs(poles).max() / 10
    distances = np.abs(poles[:, None] - zeros).min(1) / (np.abs(poles) + floor)
    options = [(np.argsort(distances), count) for count in (1, 2)]
    if np.abs(zeros).min() < np.sort(np.abs(poles))[:2].max():  # it undoes the slowest pole
        options.append((np.argsort(np.abs(poles)), 1))
    for order, count in options:
        if count > min(own.zeros, own.poles - 1):
            continue
        kept = poles[order[count:]]
        kept = np.where(np.isin(kept.conj(), kept), kept, -np.abs(kept))
        channel = Channel(len(kept), own.zeros - count, own.delayed, int((kept == 0).sum()))
        begun = start._replace(poles=_with(start.poles, j, kept))
        slow = np.abs(poles[order[0]]) < np.abs(kept).max() / 3
        new = candidate._replace(channels=_with(candidate.channels, j, channel))
        if slow:
            yield new._replace(noise=NOISE_ORDERS[-1]), begun._replace(angles=_TREND)
        yield new, begun


def _with(entries: tuple, j: int, entry: Any) -> tuple:
    return (*entries[:j], entry, *entries[j + 1 :])


def sideways(move: Move, j: int, limit: int, step: float) -> Iterator[Move]:
    """Channel j with one parameter more, or with one traded for another."""
    if (own := move[0].channels[j]) is None:
        return
    poles, zeros, delayed, _ = own
    options = [(poles + 1, zeros, delayed), (poles, zeros + 1, delayed)]
    if delayed:
        options += [(poles + 1, zeros, False), (poles, zeros + 1, False)]
    else:
        options += [(poles, zeros, True), (poles - 1, zeros, True), (poles, zeros - 1, True)]
    if move[1] is not None and move[1].delays[j] < step / 2:
        options.append((poles, poles, False))
    yield from _proper(move, j, options, limit, step)


def integrating(move: Move, j: int, limit: int, step: float) -> Iterator[Move]:
    """Channel j with its slowest poles at zero, with a new pole there, or with one fewer there."""
    if (own := move[0].channels[j]) is None:
        return
    for more, added in ((1, 0), (2, 0), (1, 1), (-1, 0)):
        new = own._replace(poles=own.poles + added, integrators=own.integrators + more)
        if 0 <= new.integrators <= min(new.poles, 2) and new.poles <= limit:
            yield changed(move, j, new, step)


def other_noise(move: Move) -> Iterator[Move]:
    return ((move[0]._replace(noise=orders), move[1]) for orders in NOISE_ORDERS)


def fewer_loads(move: Move) -> Iterator[Move]:
    candidate, start = move
    for k in range(len(candidate.loads) if start else 0):
        assert start is not None
        j = len(candidate.channels) + k
        rest = start._replace(
            poles=start.poles[:j] + start.poles[j + 1 :], delays=np.delete(start.delays, j)
        )
        yield candidate._replace(loads=candidate.loads[:k] + candidate.loads[k + 1 :]), rest


def _proper(
    move: Move, j: int, options: list[tuple[int, int, bool]], limit: int, step: float
) -> Iterator[Move]:
    own = move[0].channels[j]
    for poles, zeros, delayed in options:
        if own and 0 <= zeros <= poles - delayed and own.integrators <= poles <= limit:
            yield changed(move, j, Channel(poles, zeros, delayed, own.integrators), step)


def changed(move: Move, j: int, channel: Channel | None, step: float) -> Move:
    candidate, start = move
    new = candidate._replace(channels=_with(candidate.channels, j, channel))
    if start is None:
        return new, None
    old, wanted = candidate.channels[j] or Channel(0, 0, False), channel or Channel(0, 0, False)
    roots, delays = sorted(start.poles[j], key=abs)[old.integrators :], start.delays.copy()
    while len(roots) > wanted.poles - wanted.integrators:
        if wanted.integrators > old.integrators:  # the slowest pole becomes the integrator
            gone, partner = roots.pop(0), 0
        else:  # the fastest pole goes, and its lag joins the delay
            gone, partner = roots.pop(), -1
            delays[j] += 1 / max(abs(gone), 1 / (_LAG_AS_DELAY * step))
        if gone.imag and roots and np.isclose(roots[partner], np.conj(gone), atol=0):
            roots[partner] = -abs(gone)
    while len(roots) < wanted.poles - wanted.integrators:
        if wanted.integrators < old.integrators:
            roots.insert(0, -abs(roots[0]) / 10 if roots else -0.01 / step)
        else:
            roots.append(-min(3 * abs(roots[-1]), 1 / step) if roots else -0.1 / step)
    poles = np.array([*roots, *[0] * wanted.integrators])
    start = start._replace(poles=_with(start.poles, j, poles), delays=delays)
    return new._replace(stable=new.stable or not (np.hstack(start.poles).real > 0).any()), start
