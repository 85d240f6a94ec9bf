"""The records on the host, as the search and the diagnoses see them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxid.data.record import Data
from jaxid.estimation.experiments import Experiments
from jaxid.numerics.trees import replace
from jaxid.selection.regression import bridged

# Samples of a long record that are searched: enough for twelve poles, at about 20 ms a fit. Each of
# several experiments keeps at least the second number.
_SEARCHED, _SEARCHED_EACH = 4096, 1024
_NOT_WORTH_CUTTING = 1.25  # A record up to this many times as long is searched whole.
_AS_ACTIVE = 0.9  # A stretch counts as one of the most active if it has this share of their moves.
_RESOLVED = 0.2  # radians a sample, that the output's band may reach once it is decimated
_LEFT_OUT = 1e-3  # of the output's power above noise, that may lie beyond its band
_BY_CHANCE = 1e-3  # that noise rises above the floor of a periodogram anywhere
# Signals keep half the digits of float64, and times fewer, since their differences lose some.
_LAST_DIGIT, _TIME_DIGITS = 2.0**-26, 5


def signals_of(
    records: Sequence[Data],
) -> tuple[Float[np.ndarray, "E N nu"], Float[np.ndarray, "E N ny"]]:
    """The inputs and outputs, padded to the longest record. A missing output is NaN."""
    stacked, real = Experiments.of(records), np.s_[: len(records), : max(map(len, records))]
    return np.asarray(stacked.u)[real], np.where(stacked.observed, stacked.y, np.nan)[real]


class Part(NamedTuple):
    """What is searched of one experiment."""

    record: Data  # in standard units
    first: int
    stride: int
    time: float  # its unit of time, in the user's

    def in_the_record(self, rows: Any) -> Any:
        return self.first + self.stride * rows

    def in_its_time(self, times: np.ndarray) -> np.ndarray:
        return np.round(times / self.time, _TIME_DIGITS)


def searched_parts(records: Sequence[Data]) -> list[Part]:
    parts, firsts, strides = zip(*(_shortened(r, len(records)) for r in records), strict=True)
    sizes, step = [*map(_typical_sizes, signals_of(parts))], float(parts[0]._clock.step)
    return [
        Part(_standardised(part, sizes, step), first, stride, step)
        for part, first, stride in zip(parts, firsts, strides, strict=True)
    ]


def _standardised(record: Data, sizes: Sequence[np.ndarray], step: float) -> Data:
    """With u and y in units of these `sizes`, and time in units of `step`, to eight digits.

    A search takes many decisions, and a fit that is ill-conditioned can carry a difference in the
    last digit into one of them. Once rounded, a record is the same numbers in any units.
    """

    def rounded(x: Any) -> np.ndarray:
        return np.round(np.asarray(x, float) / _LAST_DIGIT) * _LAST_DIGIT

    def scaled(x: Any, size: np.ndarray) -> np.ndarray:
        x = np.asarray(x, float)
        origin = x[np.argmax(np.isfinite(x), 0), np.arange(x.shape[1])]
        return rounded((x - origin) / size) + rounded(origin / size)

    clock: dict[str, Any] = {"dt": rounded(float(record._clock.step) / step)}
    if record._clock.times is not None:
        clock = {"t": np.round(np.asarray(record._clock.times, float) / step, _TIME_DIGITS)}
    u, y = scaled(record.u, sizes[0]), scaled(record.y, sizes[1])
    names: Any = {"input_names": record.input_names, "output_names": record.output_names}
    return Data(u, y, **clock, **names, hold=record.hold, dtype=record.y.dtype)


def _typical_sizes(signals: Float[np.ndarray, "E N m"]) -> Float[np.ndarray, "m"]:
    """Each signal's usual distance from its median, which no outlier changes."""
    sizes = []
    for x in signals.reshape(-1, signals.shape[2]).T:
        distances = np.abs(x - np.nanquantile(x, 0.5, method="lower"))
        sizes.append(
            np.median(distances[distances > 0]) if (distances > 0).any() else abs(x[0]) or 1
        )
    return np.array(sizes)


def _shortened(record: Data, share: int) -> tuple[Data, int, int]:
    """A part short enough to search, with its first row and its stride in the record. The record
    is one of `share` experiments.

    An oversampled record is decimated, and then the stretch where the inputs move most is taken.
    """
    length, u = max(_SEARCHED // share, _SEARCHED_EACH), np.asarray(record.u)
    if len(record) <= _NOT_WORTH_CUTTING * length:
        return record, 0, 1
    stride = int(
        np.clip(_RESOLVED / _bandwidth(np.asarray(record.y)), 1, -(-len(record) // length))
    )
    blocks = u[: len(u) // stride * stride].reshape(-1, stride, u.shape[1]).mean(1)
    moves = np.abs(np.diff(blocks, axis=0))
    so_far = np.append(0, (moves / np.maximum(moves.sum(0), 1e-300)).sum(1).cumsum())
    length = min(length, len(blocks))
    activity = so_far[length - 1 :] - so_far[: len(so_far) - length + 1]
    # The middle of the earliest run of best starts leaves room on both sides of a lone step.
    best = np.flatnonzero(activity >= _AS_ACTIVE * activity.max())
    first = (
        0 if best[0] == 0 else int(np.median(best[: np.argmax(np.diff(best, append=0) != 1) + 1]))
    )
    part = record[first * stride : (first + length) * stride : stride]
    # Under a zero-order hold the mean of each block keeps the input's area.
    return (
        replace(part, u=blocks[first : first + length]) if record.hold == "zoh" else part,
        first * stride,
        stride,
    )


def _bandwidth(y: Float[np.ndarray, "N ny"]) -> float:
    """In radians a sample. The power is weighted by frequency, or a drift would hide the rest."""
    highest = 0.0
    for signal in map(bridged, y.T):
        power = np.abs(np.fft.rfft((signal - signal.mean()) * np.hanning(len(signal)))) ** 2
        floor = np.median(power[len(power) // 2 :]) / np.log(2) * np.log(len(power) / _BY_CHANCE)
        clear = np.cumsum(np.where(power > floor, power, 0) * np.arange(len(power)))
        highest = max(highest, int(np.argmax(clear >= (1 - _LEFT_OUT) * clear[-1])) + 1)
    return 2 * np.pi * highest / len(y)
