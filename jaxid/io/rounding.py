"""The uniform clock behind times that were rounded when they were written."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

_SOME = 4096  # of a long record's times decide, and the others are checked against them
_ROUNDS = 50


def unrounded(t: Float[np.ndarray, "N"], dated: bool) -> Float[np.ndarray, "N"]:
    """The uniform clock that rounds to `t`, if there is one and the times show it; else `t`.

    Times no finer than the step show nothing: there a lost or a repeated sample would pass for
    rounding. Times much coarser than the step do, by how evenly they repeat.
    """
    step = (t[-1] - t[0]) / max(len(t) - 1, 1)
    if len(t) < 10 or step <= 0 or t.dtype != np.float64:
        return t
    if np.ptp(np.diff(t)) <= max(1e-9 * step, 4 * np.spacing(max(-t[0], t[-1]))):
        return t
    quantum = np.full(len(t), 60.0) if dated and not (t % 60).any() else _resolution(t, dated)
    if (quantum <= step / 2).sum() < 5 and np.median(quantum) < 1.25 * step:
        return t
    if (np.abs(np.diff(t) - step) > 2 * np.maximum(quantum[1:], quantum[:-1]) + step / 4).any():
        return t
    quantum *= 0.5 + 1e-6
    some = np.unique(np.linspace(0, len(t) - 1, _SOME).astype(int))
    for _ in range(_ROUNDS):
        if (line := _line_between(some, t[some] - quantum[some], t[some] + quantum[some])) is None:
            return t
        clock = np.clip(t[0], *line[:2]) + line[2] * np.arange(len(t))
        missed = np.flatnonzero(np.abs(clock - t) > quantum)
        if not len(missed := np.setdiff1d(missed[:: 1 + len(missed) // _SOME], some)):
            return clock
        some = np.union1d(some, missed)
    return t


def _line_between(
    count: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[float, float, float] | None:
    """The earliest and the latest start, and a step, that pass between all bounds."""
    # The overlap of the allowed starts is concave in the step, so bisection finds its peak.
    bounds = [0.0, 2 * (high[-1] - low[0]) / count[-1]]
    for _ in range(60):
        step = sum(bounds) / 2
        bounds[int(np.argmax(low - step * count) < np.argmin(high - step * count))] = step
    for digits in range(1, 17):  # of the steps that fit, prefer a round step or rate
        for simple in (float(f"{step:.{digits}g}"), 1 / float(f"{1 / step:.{digits}g}")):
            earliest, latest = (low - simple * count).max(), (high - simple * count).min()
            if earliest <= latest:
                return earliest, latest, simple
    return None


def _resolution(t: np.ndarray, dated: bool) -> np.ndarray:
    """The last digit of each time, be it written to fixed decimals or to significant digits."""

    def decade(t: np.ndarray) -> np.ndarray:
        return 10 ** np.floor(np.log10(np.abs(t), where=t != 0, out=np.full_like(t, -30.0)))

    def coarsest(unit: Callable[[np.ndarray], np.ndarray | float]) -> float:
        for digits in range(13):
            if all(_are_whole(part / (unit(part) / 10**digits)) for part in parts):
                return 10**digits
        return np.inf

    parts = np.array_split(t, 1 + len(t) // (8 * _SOME))[::-1]
    largest = min(decade(t[[0, -1]]).max(), 1)
    fixed = largest / coarsest(lambda _: largest)
    if dated:
        return np.full_like(t, fixed)
    divisions = coarsest(decade)
    return np.concatenate([np.maximum(fixed, decade(part) / divisions) for part in parts[::-1]])


def _are_whole(ticks: np.ndarray) -> bool:
    return bool((np.abs(ticks - np.round(ticks)) <= 1e-15 * np.abs(ticks) + 1e-9).all())
