"""Finding a sinusoid of unknown frequency in a signal whose noise may have any smooth spectrum."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxid.numerics.trees import array_module

# Frequencies count in bins, which are cycles in the record. The periodogram has this many a bin.
_FINENESS = 4
# A line is compared with this many points on each side, beyond the main lobe of Hann's window.
_NEIGHBOURS, _LOBE, _SPACING = 16, 2.5, 1.5
_FEWEST_CYCLES = 3  # A slower sinusoid cannot be told from a drift.
_FALSE_ALARMS = 1e-3  # for each record
# The other lines of a periodic input need only this share of the contrast, since to miss one is
# the worse mistake.
_OF_AN_INPUT = 0.3
# Removing a peak of mere noise lowers its surroundings too, but seldom by this factor.
_SPREAD = 3
_HARMONICS = 8  # of an input's strongest line, which a nonlinear plant puts into its output


class Line(NamedTuple):
    frequency: Float[Any, ""]  # in radians a sample
    found: Bool[Any, ""]


def strongest_line(
    signal: Float[Any, "N"],
    observed: Bool[Any, "N"],
    inputs: Float[Any, "N nu"],
    length: Any,
    ticks: Float[Any, "N"] | None = None,
) -> Line:
    """The line that stands highest above its surroundings, and that no input has.

    The first `length` rows are the record. `ticks` are the times of an irregular clock, in units
    of its mean step. Arrays of NumPy's give a result in NumPy.
    """
    xp, size = array_module(signal, observed, inputs, length, ticks), len(signal)
    counted = xp.vstack([observed, xp.ones(inputs.T.shape, bool)]) & (np.arange(size) < length)
    power = _periodograms(xp.vstack([signal, inputs.T]), counted, length, ticks, xp)
    per_bin, places = _FINENESS * size / length, np.arange(power.shape[1])
    possible = places >= _FEWEST_CYCLES * per_bin
    # Gaps spread a strong line over its surroundings, so those are found without it.
    highest = xp.argmax(power[0] * possible)
    times = np.arange(size) if ticks is None else ticks
    rest = _without(signal, counted[0], 2 * np.pi * highest / (_FINENESS * size) * times, xp)
    rest = _periodograms(rest[None], counted[:1], length, ticks, xp)
    surroundings = _surroundings(xp.vstack([rest, power]), per_bin, xp)
    is_own = (np.arange(len(power))[:, None] == 0) & (places == highest)
    contrast = power / xp.minimum(
        surroundings[1:], xp.where(is_own, _SPREAD * surroundings[0], np.inf)
    )
    peaks = (power >= xp.roll(power, 1, 1)) & (power >= xp.roll(power, -1, 1))
    limit = _least_contrast(length)

    strongest = xp.argmax(power[1:] * (contrast[1:] > limit) * possible, 1)[:, None]
    of_inputs = (strongest > 0) & (contrast[1:] > _OF_AN_INPUT * limit)
    multiple = xp.clip(xp.round(places / xp.maximum(strongest, 1)), 1, _HARMONICS)
    of_inputs |= (strongest > 0) & (abs(places - multiple * strongest) < _SPACING * per_bin)

    lines = peaks[0] & (contrast[0] > limit) & ~of_inputs.any(0) & possible
    # Gaps at regular intervals give a line aliases of the same height. The slowest is taken.
    best = xp.argmax(lines & (power[0] >= 0.8 * (power[0] * lines).max()))
    return Line(2 * np.pi * best / (_FINENESS * size), lines.any())


def _without(signal: Any, counted: Any, phases: Any, xp: Any) -> Any:
    """Less its best sinusoid with about these phases, whose frequency may be a little off."""
    t, signal = np.linspace(-1, 1, len(signal)), xp.where(counted, signal, 0)
    waves = xp.stack([xp.cos(phases), xp.sin(phases), xp.ones_like(phases)])
    rows = (xp.vstack([waves, t * waves]) * counted).astype(signal.dtype)
    gram = rows @ rows.T
    ridge = (
        np.sqrt(xp.finfo(signal.dtype).eps) * xp.trace(gram) * xp.eye(len(gram), dtype=gram.dtype)
    )
    return signal - xp.linalg.solve(gram + ridge, rows @ signal) @ rows


def _periodograms(signals: Any, counted: Any, length: Any, ticks: Any, xp: Any) -> Any:
    """Up to the Nyquist frequency, without a straight line, and under Hann's window."""
    size = signals.shape[1]
    t = (np.arange(size) if ticks is None else ticks) / length
    signals = xp.where(counted, signals, 0)
    count = xp.maximum(counted.sum(1, keepdims=True), 1)
    centred = counted * (t - (counted * t).sum(1, keepdims=True) / count)
    slope = (centred * signals).sum(1, keepdims=True) / (centred**2).sum(1, keepdims=True)
    signals = counted * (signals - signals.sum(1, keepdims=True) / count - slope * centred)
    signals *= xp.sin(np.pi * t) ** 2
    if ticks is not None:  # Each sample moves to the nearest point of a finer grid.
        places = xp.round(_FINENESS * ticks).astype(int)
        options = {} if xp is np else {"length": _FINENESS * size}
        signals = xp.stack([xp.bincount(places, x, _FINENESS * size, **options) for x in signals])
    spectra = xp.fft.rfft(signals, _FINENESS * signals.shape[1])
    return abs(spectra[:, : _FINENESS * size // 2 + 1]) ** 2


def _surroundings(power: Any, per_bin: Any, xp: Any) -> Any:
    """The higher of the medians on the two sides, so that no slope looks like a line."""
    last, along = power.shape[1] - 1, np.linspace(0, 1, _NEIGHBOURS)
    places, reach = np.arange(last + 1)[:, None], _SPACING * _NEIGHBOURS * per_bin
    below, above = xp.maximum(places - _LOBE * per_bin, 0), places + _LOBE * per_bin
    lower = below - along * xp.minimum(reach, below)
    upper = last - abs(last - above - along * reach)  # The spectrum is mirrored at its end.
    sides = xp.clip(xp.round(xp.stack([lower, upper])), 0, last).astype(int)
    rounding = xp.finfo(power.dtype).eps * power.max(1, keepdims=True) + xp.finfo(power.dtype).tiny
    levels = xp.median(power[:, sides], -1)
    # The lowest frequencies have few points below them, so there the level is also carried down
    # from above, along the slope of a random walk.
    slope = xp.where(below < reach / 2, ((above + reach / 2) / places.clip(1)) ** 2, 1)[:, 0]
    return xp.maximum(levels[:, 0], slope * levels[:, 1]) + rounding


def _least_contrast(length: Any) -> Any:
    """Noise exceeds c times the median of 2n of its values with a chance of about
    (1 + c / 1.5n)⁻ⁿ, at each of about `length` frequencies."""
    return 1.5 * _NEIGHBOURS * ((length / _FALSE_ALARMS) ** (1 / _NEIGHBOURS) - 1)
