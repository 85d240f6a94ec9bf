"""The stability and the margins of one loop L = G C, with its delay exact.

The definitions are those of python-control's `stability_margins`. That function takes a delay only
as a table of responses, says nothing of stability, and is too slow on such a table for hundreds of
draws. `experiments/control.py` has the timing, and the tests compare the two.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxid.analysis.loop.channel import Channel

_PER_DECADE = 40  # frequencies. A resonance and a delay get more of their own.
_BEYOND = 1e3  # times the outermost corner, where the response has reached its asymptote
# The grid follows a delay for so many turns. Beyond, the gain hardly changes within one turn.
_TURNS, _PER_TURN = 30, 24
FOLLOWED_PHASE = 2 * np.pi * _TURNS
_ZOOMS, _PER_ZOOM = 5, 33  # Each zoom narrows an interval sixteenfold.
_REAL = 1e-7  # A root with a smaller imaginary part, relatively, is real.


class LoopMargins(NamedTuple):
    gain: float
    phase: float
    delay: float
    peak_sensitivity: float
    gain_crossover: float
    phase_crossover: float
    stable: bool


def loop_margins(loop: Channel) -> LoopMargins:
    crossovers = gain_crossovers(loop)
    stable, w = is_stable(loop, crossovers), frequencies(loop, crossovers)
    lags = np.angle(-loop.at(crossovers))  # how much more phase lag would reach -1
    phase, crossover = np.inf, np.nan
    if len(lags):
        nearest = abs(lags).argmin()
        phase, crossover = np.degrees(lags[nearest]), crossovers[nearest]
    delay = (lags % (2 * np.pi) / crossovers).min(initial=np.inf)
    if not stable or abs(loop.at_infinity) >= 1:
        delay = 0.0
    gain, phase_crossover = _gain_margin(loop, w)
    peak = peak_sensitivity(loop, w) if stable else np.inf
    return LoopMargins(gain, phase, delay, peak, crossover, phase_crossover, stable)


def gain_crossovers(loop: Channel) -> Float[np.ndarray, "k"]:
    """Returns the frequencies at which |L| = 1, in rising order. A delay does not move them."""
    roots = np.roots(_excess(loop))
    return np.sort(np.sqrt(roots.real[(abs(roots.imag) <= _REAL * abs(roots)) & (roots.real > 0)]))


def is_stable(loop: Channel, crossovers: Float[np.ndarray, "k"]) -> bool:
    """Counts the closed loop's poles on the right, as the delay grows from zero to its value.

    A pair crosses the axis only at a gain crossover, each time that the delay turns L there onto
    -1. It moves to the right where |L| falls with the frequency, and to the left where it rises.
    """
    characteristic = np.polyadd(loop.den, loop.num)
    if (loop.delay and abs(loop.at_infinity) >= 1) or not characteristic[[0, -1]].all():
        return False
    unstable = int((np.roots(characteristic).real >= 0).sum())
    first = np.angle(-loop._replace(delay=0.0).at(crossovers)) % (2 * np.pi)
    passes = np.maximum(np.ceil((crossovers * loop.delay - first) / (2 * np.pi)), 0)
    directions = np.sign(np.polyval(np.polyder(_excess(loop)), crossovers**2))
    return bool(unstable + 2 * directions @ passes == 0)


def frequencies(loop: Channel, others: Float[np.ndarray, "k"]) -> Float[np.ndarray, "N"]:
    """Returns a grid that resolves every pole, zero and delay, and includes the `others`."""
    roots = np.append(np.roots(loop.num), np.roots(loop.den))
    corners = np.concatenate([abs(roots), others, [1 / loop.delay] if loop.delay else []])
    corners = corners[corners > 0] if corners.any() else np.ones(1)
    low, high = corners.min() / _BEYOND, corners.max() * _BEYOND
    parts = [np.geomspace(low, high, int(_PER_DECADE * np.log10(high / low))), others]
    across = np.tan(np.linspace(-1.5, 1.5, 24))  # even steps in the phase of a resonance
    parts += [root.imag + root.real * across for root in roots[roots.imag > abs(roots.real)]]
    if loop.delay:
        parts.append(np.arange(1, _TURNS * _PER_TURN + 1) / _PER_TURN * 2 * np.pi / loop.delay)
    w = np.unique(np.concatenate(parts))
    return w[(w > 0) & np.isfinite(loop.at(w))]


def _at_worst_phase(loop: Channel, w: np.ndarray) -> np.ndarray:
    """Returns L. Where the delay turns faster than the grid follows, it is put on the real axis."""
    response = loop.at(w)
    return np.where(w * loop.delay > FOLLOWED_PHASE, -abs(response), response)


def peak_sensitivity(loop: Channel, w: Float[np.ndarray, "N"]) -> float:
    def distance(w: np.ndarray) -> np.ndarray:
        return abs(1 + _at_worst_phase(loop, w))

    values = distance(w)
    dips = 1 + np.flatnonzero((values[1:-1] < values[:-2]) & (values[1:-1] <= values[2:]))
    limits = [abs(1 + loop.at(0.0)), abs(1 + loop.at_infinity)]
    found = distance(_least(distance, w[dips - 1], w[dips + 1]))
    return float(1 / np.nanmin(np.concatenate([values, found, limits])))


def _gain_margin(loop: Channel, w: Float[np.ndarray, "N"]) -> tuple[float, float]:
    """Of the factors that put L on -1, returns the one nearest to 1, and its frequency."""
    is_followed = w * loop.delay <= FOLLOWED_PHASE
    phase = np.angle(-loop.at(w[is_followed]))
    # The phase also changes sign where it wraps, or jumps at a root on the axis.
    before = np.flatnonzero((phase[:-1] * phase[1:] < 0) & (abs(np.diff(phase)) < np.pi / 2))
    found = _least(lambda w: abs(np.angle(-loop.at(w))), w[before], w[before + 1])
    found = np.concatenate([found, w[~is_followed], np.zeros(int(loop.at(0.0).real < 0))])
    gains = abs(loop.at(found))
    if loop.at_infinity < 0:
        found, gains = np.append(found, np.inf), np.append(gains, -loop.at_infinity)
    usable = (gains > 0) & (gains < np.inf)
    if not usable.any():
        return np.inf, np.nan
    nearest = abs(np.log(gains[usable])).argmin()
    return float(1 / gains[usable][nearest]), float(found[usable][nearest])


def _least(f: Callable, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Returns where f is least in each of many intervals, which it searches together."""
    rows = np.arange(len(low))
    for _ in range(_ZOOMS):
        points = low[:, None] + (high - low)[:, None] * np.linspace(0, 1, _PER_ZOOM)
        best = f(points).argmin(1).clip(1, _PER_ZOOM - 2)
        low, high = points[rows, best - 1], points[rows, best + 1]
    return (low + high) / 2


def _excess(loop: Channel) -> np.ndarray:
    """Returns |den(jw)|² - |num(jw)|² as a polynomial in w²."""

    def squared(p: np.ndarray) -> np.ndarray:
        signs = (-1.0) ** np.arange(len(p))[::-1]
        return np.convolve(p, p * signs)[::2] * signs

    return np.polysub(squared(loop.den), squared(loop.num))
