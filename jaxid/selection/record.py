"""The records on the host, as the search and the diagnoses see them."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxid.data.record import Data
from jaxid.estimation.experiments import Experiments
from jaxid.numerics.trees import replace

_SEARCHED = 4096  # samples of a long record
_RESOLVED = 0.2  # radians a sample, that the output's band may reach once it is decimated
_LEFT_OUT = 1e-3  # of the output's power above noise


def signals_of(
    records: Sequence[Data],
) -> tuple[Float[np.ndarray, "E N nu"], Float[np.ndarray, "E N ny"]]:
    """The inputs and outputs, padded to the longest record. A missing output is NaN."""
    stacked, real = Experiments.of(records), np.s_[: len(records), : max(map(len, records))]
    return np.asarray(stacked.u)[real], np.where(stacked.observed, stacked.y, np.nan)[real]


def searched_part(record: Data, share: int) -> tuple[Data, int, int]:
    """A part short enough to search, with its first row and its stride in the record. The record
    is one of `share` experiments.

    An oversampled record is decimated, and then the stretch where the inputs move most is taken.
    """
    length, u = max(_SEARCHED // share, _SEARCHED // 4), np.asarray(record.u)
    if len(record) <= 1.25 * length:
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
    best = np.flatnonzero(activity >= 0.9 * activity.max())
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
    for signal in y.T:
        rows, observed = np.arange(len(signal)), ~np.isnan(signal)
        signal = np.interp(rows, rows[observed], signal[observed])
        power = np.abs(np.fft.rfft((signal - signal.mean()) * np.hanning(len(signal)))) ** 2
        floor = np.median(power[len(power) // 2 :]) / np.log(2) * np.log(1e3 * len(power))
        clear = np.cumsum(np.where(power > floor, power, 0) * np.arange(len(power)))
        highest = max(highest, int(np.argmax(clear >= (1 - _LEFT_OUT) * clear[-1])) + 1)
    return 2 * np.pi * highest / len(y)
