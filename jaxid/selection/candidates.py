"""What `identify` chooses among: a plant for one output, together with its disturbance."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxid.estimation.starts import ONE_START, Effort
from jaxid.estimation.transfer.disturbance import LoadStep
from jaxid.estimation.transfer.structure import Structure
from jaxid.fit.status import Severity
from jaxid.methods.refined_iv.starts import KINDS_OF_START
from jaxid.numerics.arma import from_reflections

# ARMA(2, 2) holds a wandering trend under white noise, or one resonance.
NOISE_ORDERS = ((0, 0), (1, 0), (1, 1), (2, 0), (2, 1), (2, 2))


class Channel(NamedTuple):
    poles: int
    zeros: int
    delayed: bool
    integrators: int = 0


class Conditions(NamedTuple):
    """What holds for all outputs alike."""

    initial: Any = "rest"
    offset: bool = False
    hold: Any = None  # None leaves each experiment its own


class Candidate(NamedTuple):
    channels: tuple[Channel | None, ...]
    conditions: Conditions = Conditions()
    noise: tuple[int, int] = (0, 0)
    loads: tuple[LoadStep, ...] = ()
    sinusoids: tuple[int, ...] = ()  # about how many cycles each has in the record
    stable: bool = True

    @property
    def poles(self) -> int:
        """Of the largest channel."""
        return max(channel.poles for channel in self.channels if channel)

    @property
    def degree(self) -> int:
        """The highest of any polynomial. A response may have more zeros than poles."""
        return max(max(channel.poles, channel.zeros) for channel in self.channels if channel)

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

    def size(self, experiments: int = 1) -> int:
        """The number of its parameters."""
        sinusoids = len(self.sinusoids) * (2 * experiments + 1)
        return self.structure(len(self.loads)).count(0, experiments) + sum(self.noise) + sinusoids


class Start(NamedTuple):
    """A fitted candidate's nonlinear parameters, from which its neighbours begin."""

    poles: tuple[np.ndarray, ...]  # of each input, and then of each load
    zeros: tuple[np.ndarray, ...]
    delays: np.ndarray
    angles: np.ndarray = np.zeros(0)  # of the noise model
    periods: tuple[float, ...] = ()

    def under_white_noise(self) -> "Start":
        return self._replace(angles=0 * self.angles)


class Fitted(Protocol):
    """What the score and the search need to know of a candidate's fit, in either domain."""

    @property
    def log_variance(self) -> float: ...
    @property
    def unexplained(self) -> float: ...
    @property
    def severity(self) -> Severity: ...
    @property
    def start(self) -> Start | None: ...


class Move(NamedTuple):
    """A candidate to fit, from where, and with how many further starts. A candidate is fitted once
    for each `reason`, so a move whose start is of another kind gives one."""

    candidate: Any
    start: Any
    effort: Effort = ONE_START
    reason: str = ""


def round_of_starts(inputs: int = 1, channel: int = -1) -> Effort:
    """The given start, and for each input one of each kind that `PoleStarts` makes."""
    count = 1 + KINDS_OF_START * inputs
    return Effort(count, count, count, channel)


def noise_filter(angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """D and C of the noise model C/D."""
    d, c = np.split(np.tanh(angles), [NOISE_ORDERS[-1][0]])
    return np.append(1, from_reflections(d, np)), np.append(1, from_reflections(c, np))


def with_entry(entries: tuple, j: int, entry: Any) -> tuple:
    return (*entries[:j], entry, *entries[j + 1 :])
