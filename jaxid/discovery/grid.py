"""The records as short segments of equal numbers of steps, whatever their clocks and holds."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxid.data.record import Data
from jaxid.numerics.padding import padded_length, round_up

STEPS = 4  # in a segment
_MOST_STEPS = 16  # for each sample, on average
_CLEAR = 0.1  # of an output's variance: a smaller change could come from its noise alone
_ROUNDING = 1e-9  # of a step, by which an interval may exceed it and still be one


class Grid(NamedTuple):
    """A row is a time with the step that follows it. Rows without a sample divide the longer
    intervals. The experiments follow each other, and each begins a segment."""

    times: Float[Any, "S L"]  # They only rise, from one experiment to the next too.
    steps: Float[Any, "S L"]
    inputs: Float[Any, "S L 2 nu"]  # at the beginning and at the end of the step
    y: Float[Any, "S L ny"]  # zero where not observed
    observed: Bool[Any, "S L ny"]
    linked: Bool[Any, "S"]  # whether the next segment continues this one

    @staticmethod
    def of(records: Sequence[Data], longest_step: float) -> "Grid":
        longest_step = max(longest_step, shortest_step(records))
        parts, begin = [], 0.0
        for record in records:
            parts.append(_grid_of_one(record, longest_step, begin))
            begin = parts[-1].times.max() + longest_step
        grid = Grid(*map(np.concatenate, zip(*parts, strict=True)))
        spare = padded_length(grid.steps.size) // STEPS - len(grid.steps)

        def padded(x: np.ndarray, mode: Any) -> np.ndarray:
            return np.pad(x, [(0, spare)] + [(0, 0)] * (x.ndim - 1), mode)

        modes = Grid("maximum", "constant", "edge", "constant", "constant", "constant")
        return Grid(*map(padded, grid, modes))

    @property
    def segment_time(self) -> float:
        return float(self.steps.sum(1)[self.linked].mean())

    def measured_states(self, order: int) -> Float[np.ndarray, "S L n"]:
        """Returns the samples, joined by straight lines, and their slopes."""
        times = self.times.ravel()
        rows = (x.reshape(len(times), -1).T for x in (self.y, self.observed))
        levels = [[np.interp(times, times[seen], y[seen]) for y, seen in zip(*rows, strict=True)]]
        for _ in range(order - 1):
            levels.append(list(np.gradient(levels[-1], self.segment_time / STEPS, axis=1)))
        return np.concatenate(levels).T.reshape(*self.times.shape, -1)

    def nodes_from(self, other: "Grid", states: Float[np.ndarray, "S L n"]) -> np.ndarray:
        """Returns the state at the beginning of each segment, from the `states` on another grid."""
        columns = states.reshape(other.times.size, -1).T
        return np.transpose([np.interp(self.times[:, 0], other.times.ravel(), x) for x in columns])


def shortest_step(records: Sequence[Data]) -> float:
    """Returns the step below which no grid is refined."""
    return sum(np.ptp(_times(r)) for r in records) / (_MOST_STEPS * sum(map(len, records)))


def speed_of(records: Sequence[Data]) -> float:
    """Returns the RMS frequency of the fastest output."""
    speeds = [1 / max(np.ptp(_times(record)) for record in records)]
    for i in range(len(records[0].output_names)):
        each = [np.c_[_times(r), np.asarray(r.y, float)[:, i]] for r in records]
        speeds.append(_speed_of_one([table[~np.isnan(table[:, 1])] for table in each]))
    return max(speeds)


def _speed_of_one(tables: list[Float[np.ndarray, "N 2"]]) -> float:
    """Each table holds an experiment's times and samples. White noise adds as much to a change over
    2k samples as to one over k. So k is doubled until the difference between them is clear."""
    variance, k = np.vstack(tables)[:, 1].var(), 1
    while 2 * k < max(map(len, tables)):
        short, long = (np.vstack([x[j:] - x[:-j] for x in tables]) ** 2 for j in (k, 2 * k))
        of_time, of_output = long.mean(0) - short.mean(0)
        if of_output > _CLEAR * variance and of_time > 0:
            return float(np.sqrt(of_output / of_time / variance))
        k *= 2
    return 0.0


def _times(record: Data) -> Float[np.ndarray, "N"]:
    """They count from the first sample, so that a large time of day costs no digits."""
    step, times = float(record._clock.step), record._clock.times
    return step * np.arange(len(record)) if times is None else np.asarray(times, float)


def _grid_of_one(record: Data, longest_step: float, begin: float) -> Grid:
    t, u, y = _times(record), np.asarray(record.u, float), np.asarray(record.y, float)
    gaps = np.diff(t, append=t[-1])
    counts = np.ceil(gaps / longest_step - _ROUNDING).clip(1).astype(int)
    counts[-1] += round_up(total := int(counts.sum()), STEPS) - total
    sample = np.repeat(np.arange(len(t)), counts)
    within = np.arange(len(sample)) - (counts.cumsum() - counts)[sample]
    shares = (within[:, None] + np.arange(2)) / counts[sample, None]
    rises = np.diff(u, axis=0, append=u[-1:]) * (record.hold == "foh")
    observed = ~np.isnan(y[sample]) & (within == 0)[:, None]
    rows = (
        begin + t[sample] + shares[:, 0] * gaps[sample],
        (gaps / counts)[sample],
        u[sample, None] + shares[..., None] * rises[sample, None],
        np.where(observed, y[sample], 0),
        observed,
    )
    segments = len(sample) // STEPS
    by_segment = (x.reshape(segments, STEPS, *x.shape[1:]) for x in rows)
    return Grid(*by_segment, np.arange(1, segments + 1) < segments)  # type: ignore[call-arg]
