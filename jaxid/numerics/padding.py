"""The few sizes that arrays are padded to, so that records of similar size share a program."""

from typing import TypeVar

from jaxtyping import Array

Size = TypeVar("Size", int, Array)
_SMALLEST = 256  # samples, below which a fit's time is all overhead
LONG = 8192  # samples, above which the arithmetic outweighs an occasional compilation


def padded_length(length: int) -> int:
    """Two sizes an octave, four from 2,048 samples on, and eight for long records."""
    power = _next_power(length)
    sizes = 2 if length <= LONG // 4 else 4 if length <= LONG else 8
    return round_up(length, max(_SMALLEST, power // (2 * sizes)))


def padded_count(experiments: int) -> int:
    """1, 2, 4, 8, 12, 16, 24, 32, 48, ..."""
    power = _next_power(experiments)
    return power if power <= 8 else round_up(experiments, power // 4)


def round_up(size: Size, unit: int) -> Size:
    return -(-size // unit) * unit


def _next_power(size: int) -> int:
    return 1 << (size - 1).bit_length()
