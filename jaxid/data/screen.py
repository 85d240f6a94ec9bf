"""Which samples of an output are measurements, judged from the record alone.

A noisy sensor does not repeat itself, rest on one level or move in a straight line. Such runs were
made by the logger, the sensor's range or a fault. A coarse sensor on a quiet signal does repeat
itself, so each run is weighed against the resolution and the changes around it. A plant without
noise may stand still too, but then the run ends when an input moves.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxid.data.record import Data
from jaxid.numerics.device import to_device
from jaxid.numerics.trees import replace

Warnings = tuple[tuple[str, str], ...]

_FALSE_ALARMS = 1e-4  # for each output
_FEWEST = 10  # changes: with fewer, nothing is known about the sensor's noise
# A size of change is the resolution if this share of all changes has it, to within this share.
_RECURRING, _ALIKE = 0.05, 0.02
_ONE_STEP = 1.5  # A change of less than this many times the resolution is one step of it.
_FINEST = 0.01  # the quantile of the changes that stands in for a resolution too fine to recur
_NEAREST = 5  # changes on each side of a run, which show how lively the signal is there
# An honest sensor stands still about as often as it changes by one step of its resolution.
# Short runs are the logger's if they are this many times as common.
_TOO_COMMON = 3
# A logger repeats at a fixed rate if this share of the runs has the least length, and this share
# of the changes reverses the one before, as noise does.
_AT_THE_RATE, _REVERSING = 0.3, 0.3
# The plant made the runs if this share of them ends with a move of an input, unless that happens
# by chance more often than this.
_WITH_THE_INPUTS, _BY_CHANCE = 0.9, 0.01
_ANSWERED = 2 / 3  # of an input's moves must then change the output


class Flaws(NamedTuple):
    """The samples of one output that are not measurements, by their cause."""

    held: Bool[np.ndarray, "N"]
    frozen: Bool[np.ndarray, "N"]
    interpolated: Bool[np.ndarray, "N"]
    clipped: Bool[np.ndarray, "N"]

    @property
    def any(self) -> Bool[np.ndarray, "N"]:
        return self.held | self.frozen | self.interpolated | self.clipped


# The key in `fit.warnings` for each flaw, and the evidence for it.
SYMPTOMS = {
    "held": (
        "stale_samples",
        "repeats its readings, as a slow sensor or a logger's dead band does",
    ),
    "frozen": ("stale_samples", "stands still for longer than its noise allows, as if frozen"),
    "interpolated": ("stale_samples", "runs in straight lines, as a logger draws between readings"),
    "clipped": (
        "clipped",
        "rests at its extreme value, as at the end of a range or on an error code",
    ),
}


class _Runs(NamedTuple):
    """Stretches of a signal in which some difference is zero, with a change on either side."""

    first: Int[np.ndarray, "R"]
    stop: Int[np.ndarray, "R"]  # the row after the last
    surprise: Float[np.ndarray, "R"]  # -ln of the chance that an honest sensor extends it by one
    endings: Float[np.ndarray, "R-1"]  # the size of the change that ends it
    small_changes: int  # in the whole signal, of about one step of the resolution

    @property
    def lengths(self) -> Int[np.ndarray, "R"]:
        return self.stop - self.first

    def are_too_common(self, counted: Bool[np.ndarray, "R"]) -> bool:
        repeats = (self.lengths - 1)[counted & (self.surprise > 0)].sum()
        return bool(repeats > _TOO_COMMON * self.small_changes + _FEWEST)

    def rows(self, chosen: Bool[np.ndarray, "R"]) -> Bool[np.ndarray, "N"]:
        return np.repeat(chosen, self.lengths)

    def repeats(self, chosen: Bool[np.ndarray, "R"]) -> Bool[np.ndarray, "N"]:
        """The same without each run's first row."""
        rows = self.rows(chosen)
        rows[self.first] = False
        return rows


def screen(record: Data) -> list[Flaws]:
    """For each output."""
    u, outputs, times = np.asarray(record.u), np.asarray(record.y), record._clock.times
    t = np.arange(len(u)) if times is None else np.asarray(times)
    found = [Flaws(*np.zeros((4, len(t)), bool)) for _ in outputs.T]
    for y, flaws in zip(outputs.T, found, strict=True):
        rows = np.flatnonzero(~np.isnan(y)) if np.isnan(y).any() else np.s_[:]
        if len(y[rows]) > _FEWEST:
            flaws.held[rows], flaws.frozen[rows], flaws.clipped[rows] = _repeated(y[rows], u[rows])
            flaws.interpolated[rows] = _interpolated(y[rows], u[rows], t[rows])
    return found


def warnings_of(records: Sequence[Data]) -> Warnings:
    """For a fit that used every sample."""
    remedy = "This fit took those samples for measurements. Set them to NaN, or use identify."
    return _described(records, list(map(screen, records)), remedy)


def measurements_of(records: Sequence[Data]) -> tuple[list[Data], Warnings]:
    """Returns the records without the samples that are not measurements, and what those were."""
    flaws = list(map(screen, records))
    kept = list(map(without_flaws, records, flaws))
    return kept, _described(records, flaws, "Those samples were left out.")


def without_flaws(record: Data, flaws: Sequence[Flaws]) -> Data:
    rows = np.column_stack([each.any for each in flaws])
    return replace(record, y=to_device(np.where(rows, np.nan, record.y))) if rows.any() else record


def _described(records: Sequence[Data], flaws: Sequence[list[Flaws]], remedy: str) -> Warnings:
    """The text holds no counts, so that a study's fits keep one structure as pytrees."""
    found: dict[str, dict[str, None]] = {}
    for record, of_outputs in zip(records, flaws, strict=True):
        for name, each in zip(record.output_names, of_outputs, strict=True):
            for (kind, symptom), rows in zip(SYMPTOMS.values(), each, strict=True):
                if rows.any():
                    found.setdefault(kind, {})[f"{name} {symptom}."] = None
    return tuple((kind, " ".join([*found[kind], remedy])) for kind in sorted(found))


def _repeated(y: Float[np.ndarray, "N"], u: Float[np.ndarray, "N nu"]) -> np.ndarray:
    """The rows that are held, frozen and clipped."""
    changes, nothing = np.diff(y), np.zeros((3, len(y)), bool)
    if changes.all() or np.count_nonzero(changes) < _FEWEST:
        return nothing
    # A coarse sensor has few values. A logger that drops small changes only looks coarse.
    spacing = np.ptp(y) / (len(np.unique(y)) - 1)
    runs = _runs(changes, changes == 0, _precision(y), spacing)
    least_evidence = np.log(len(y) / _FALSE_ALARMS)
    interval, levels = _sensors_interval(runs, changes), y[runs.first]
    evidence = (np.round(runs.lengths / interval) - 1).clip(0) * runs.surprise
    at_rest = _is_at_rest(runs, levels, u)
    evidence[0] = evidence[at_rest] = 0  # The first run may be the plant's dead time.

    clipped = np.zeros(len(levels), bool)
    for extreme in (levels == y.max(), levels == y.min()):
        own = extreme & ~at_rest
        # Any one reading may be held, so a lone run at the extreme must also be by far the longest.
        recurs = own.sum() > 1 or runs.lengths[own].sum() > 2 * runs.lengths[~extreme].max()
        clipped |= own & recurs & (evidence[own].sum() > least_evidence)
    frozen = (evidence > least_evidence) & ~clipped
    held = ~frozen & ~clipped
    if interval == 1:
        held[0] = held[at_rest] = False
        held &= runs.are_too_common(held)

    if _made_by_the_plant(runs, (held | frozen | clipped | at_rest) & (runs.lengths > 1), u):
        return nothing
    return np.stack(
        [runs.rows(held) & ~_readings(runs, interval), runs.repeats(frozen), runs.rows(clipped)]
    )


def _interpolated(
    y: Float[np.ndarray, "N"], u: Float[np.ndarray, "N nu"], t: Float[np.ndarray, "N"]
) -> Bool[np.ndarray, "N"]:
    steps, intervals, nothing = np.diff(y), np.diff(t), np.zeros(len(y), bool)
    gaps = np.diff(np.sort(y))
    if not intervals.all() or not gaps.any():
        return nothing
    # Rounding each of three samples to the last digit changes their second difference by two.
    rounding = 2.01 * max(gaps[gaps > 0].min(), _precision(y))
    bends = np.diff(steps / intervals) * np.minimum(intervals[1:], intervals[:-1])
    small = np.abs(bends) <= rounding
    straight = small & (steps[1:] != 0) & (steps[:-1] != 0)
    if min(straight.sum(), (~small).sum()) < _FEWEST:
        return nothing
    # These are runs of equal steps, and step k leads from row k to row k + 1.
    runs = _runs(np.where(small, 0, bends), straight, rounding)
    chosen = (runs.lengths - 1) * runs.surprise > np.log(len(y) / _FALSE_ALARMS)
    chosen |= runs.are_too_common(np.ones_like(chosen)) & (runs.lengths > 1)
    return (
        nothing
        if _made_by_the_plant(runs, chosen, u[:-1])
        else np.append(runs.repeats(chosen), False)
    )


def _precision(y: Float[np.ndarray, "N"]) -> float:
    return float(4 * np.finfo(y.dtype).eps * np.abs(y).max())


def _runs(
    changes: Float[np.ndarray, "N-1"],
    still: Bool[np.ndarray, "N-1"],
    least: float,
    most: float = np.inf,
) -> _Runs:
    """The resolution lies between `least` and `most`."""
    first = np.append(0, np.flatnonzero(~still) + 1)
    sizes = np.abs(changes[~still])
    resolution = max(min(_resolution(sizes[sizes > 0]), most), least)
    padded = np.pad(sizes, _NEAREST, constant_values=np.inf)
    windows = np.lib.stride_tricks.sliding_window_view(padded, _NEAREST)
    before, after = windows[: len(first)], windows[_NEAREST:]
    liveliness = np.minimum(np.median(before, 1), np.median(after, 1))
    # A signal that moves one way, by changes that shrink to the resolution, has settled.
    third, second, last = before[:, -3:].T
    finest = _ONE_STEP * resolution
    signs = np.pad(np.sign(changes[~still]), (3, 0))
    one_way = np.abs(signs[:-2] + signs[1:-1] + signs[2:]) == 3
    settled = (third > second) & (second > last) & (last < finest) & one_way
    surprise = np.log(np.maximum(liveliness / finest, 1)) * ~settled
    small = int(((sizes > 0) & (sizes < finest)).sum())
    return _Runs(first, np.append(first[1:], len(changes) + 1), surprise, sizes, small)


def _resolution(sizes: Float[np.ndarray, "K"]) -> float:
    """The least size of change that recurs. The very least could be one stray value's."""
    sizes = np.sort(sizes)
    alike = np.searchsorted(sizes, sizes * (1 + _ALIKE)) - np.arange(len(sizes))
    recurring = sizes[alike >= max(_RECURRING * len(sizes), _FEWEST)]
    finest = sizes[int(_FINEST * len(sizes))]
    return float(max(finest, recurring[0]) if len(recurring) else finest)


def _sensors_interval(runs: _Runs, changes: Float[np.ndarray, "N-1"]) -> float:
    """The rows from one reading to the next, if the sensor is slower than the logger; or else one.

    An honest sensor flickers, so its commonest run is a single row.
    """
    lengths, signs = runs.lengths[1:-1], np.sign(changes[changes != 0])
    least = np.quantile(lengths, _RECURRING, method="lower")
    shortest = lengths[(lengths >= least) & (lengths <= 1.2 * least + 1)]
    is_noisy = (signs[1:] != signs[:-1]).mean() > _REVERSING or (runs.surprise > 0).mean() > 0.5
    is_regular = len(shortest) > max(_AT_THE_RATE * len(lengths), _FEWEST)
    return float(shortest.mean()) if least > 1 and is_noisy and is_regular else 1.0


def _readings(runs: _Runs, interval: float) -> Bool[np.ndarray, "N"]:
    """The first row of each run, and those at which a slow sensor read the same value again."""
    counts = (
        np.maximum(np.round(runs.lengths / interval), 1) if interval > 1 else 0 * runs.first + 1
    )
    since = np.arange(runs.stop[-1]) - np.repeat(runs.first, runs.lengths)
    number = np.floor(since * np.repeat(counts / runs.lengths, runs.lengths) + 1e-9)
    return (since == 0) | (np.diff(number, prepend=0) > 0)


def _is_at_rest(
    runs: _Runs, levels: Float[np.ndarray, "R"], u: Float[np.ndarray, "N nu"]
) -> Bool[np.ndarray, "R"]:
    """Many sensors read exactly zero on a plant at rest. That is the opening run, if it lasts
    until an input first moves, and a last run at the same level."""
    at_rest = np.zeros(len(levels), bool)
    if runs.stop[0] > max(np.argmax((u != u[0]).any(1)) - 1, 1):
        at_rest[[0, -1]] = True, levels[-1] == levels[0]
    return at_rest


def _made_by_the_plant(
    runs: _Runs, chosen: Bool[np.ndarray, "R"], u: Float[np.ndarray, "N nu"]
) -> bool:
    """Whether the chosen runs end one dead time after a move of an input. The half that end in
    the smaller changes are left out, since noise may have ended those."""
    stops, endings, length = runs.stop[:-1][chosen[:-1]], runs.endings[chosen[:-1]], len(u)
    if len(stops) > _FEWEST:
        stops = stops[endings >= np.median(endings)]
    moves, lags = np.diff(u, axis=0, prepend=0 * u[:1]).T != 0, length // 4
    if not len(stops) or not moves.size:
        return False
    spectra = np.fft.rfft([np.bincount(stops, minlength=length), *moves], 2 * length)
    matches = np.round(np.fft.irfft(spectra[0] * spectra[1:].conj())[:, :lags])
    delays = np.argmax(matches, 1)[:, None]
    explained = (np.take_along_axis(moves, (stops - delays).clip(0), 1) & (stops >= delays)).any(0)
    # A logger's clock may divide the input's, but then many moves of the input change nothing.
    changed = np.isin(np.arange(length) + delays, runs.first)
    if ((moves & changed).sum(1) < _ANSWERED * moves.sum(1)).all():
        return False
    chance = lags * min(moves.mean(1).sum(), 1) ** explained.sum()
    return bool(explained.mean() >= _WITH_THE_INPUTS and chance < _BY_CHANCE)
