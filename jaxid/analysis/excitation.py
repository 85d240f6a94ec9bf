"""The persistent-excitation check (Kozłowski and Kowalczuk, section 4.5)."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid._runtime.compilation import compiled
from jaxid._runtime.console import printable
from jaxid.data.record import Data
from jaxid.estimation.options import require_uniform
from jaxid.numerics.device import placed
from jaxid.numerics.spectra import fast_length, tone_order, tone_window

_MOST_TONES = 64  # an input with more counts as broadband
_BLOCKED_GAIN = 0.03  # of one integration; its first side lobe reaches 0.22
_tone_order: Callable = compiled(tone_order)


@dataclass(frozen=True)
class Excitation:
    """What the inputs can determine. Frequencies are in radians per unit of time.

    Attributes:
        order: How many parameters each input supports, (nu,): two for each tone that is not
            blocked and one for a mean. For a broadband input it is a rough count.
        tones: Each input's frequencies; none for an input that is not a sum of sines.
        blocked: Those of them that lie at a zero of the Sagara filter.
        input_names: The names of the inputs.
    """

    order: Int[np.ndarray, "nu"]
    tones: tuple[np.ndarray, ...]
    blocked: tuple[np.ndarray, ...]
    input_names: tuple[str, ...]

    def __str__(self) -> str:
        lines = []
        for name, order, tones, blocked in zip(
            self.input_names, self.order, self.tones, self.blocked, strict=True
        ):
            line = f"{name} supports {order} parameter{'s' * int(order != 1)}"
            line += f", with {len(tones)} tone{'s' * (len(tones) != 1)}" * bool(len(tones))
            lines.append(line + f"; the filter blocks {_listed(blocked)}" * bool(len(blocked)))
        return printable("\n".join(lines))


@placed
def excitation(data: Data, *, horizon: int | None = None) -> Excitation:
    """Count the parameters that each input supports for as long as it goes on.

    A step has order one: what more it tells lies in a transient, which is not counted.

    Args:
        data: A uniformly sampled record. Only its inputs are read.
        horizon: A Sagara filter's horizon in samples. Tones at its zeros, the multiples of
            2π / (horizon · dt), do not count and raise a warning.
    """
    if not isinstance(data, Data) or data.u.ndim != 2:
        raise DataError("excitation takes one jaxid.Data.")
    checks.require_known(data, "excitation takes one jaxid.Data, outside jit and vmap.")
    require_uniform([data], "the check reads a spectrum")
    if horizon is not None:
        horizon = checks.whole_number("horizon, which counts samples,", horizon, 1, len(data))
    if len(data) < 16:
        raise DataError(f"Too few samples: a spectrum needs 16, and the record has {len(data)}.")
    dt, orders, tones, blocked = float(data._clock.step), [], [], []
    for name, u in zip(data.input_names, np.asarray(data.u, float).T, strict=True):
        found = _tones(u)
        cycles = found * (horizon or 0) / (2 * np.pi)
        lost = (cycles > 0.5) & (np.abs(np.sinc(cycles)) < _BLOCKED_GAIN)
        orders.append(_order(u, found, lost))
        tones.append(found / dt)
        blocked.append(found[lost] / dt)
        if lost.any():
            checks.warn(
                f"Input {name!r} has tones at the zeros of the Sagara filter: "
                f"{_listed(blocked[-1])}. Change the horizon, or move the tones."
            )
    return Excitation(np.array(orders), tuple(tones), tuple(blocked), data.input_names)


def _order(u: np.ndarray, tones: np.ndarray, lost: np.ndarray) -> int:
    window = _window(u)
    if len(tones):
        has_mean = np.average(u, weights=window) ** 2 > 1e-3 * u.var()
        per_tone = np.where(tones > np.pi * (1 - 1 / len(u)), 1, 2)  # Nyquist's has no phase
        return int(per_tone[~lost].sum() + has_mean)
    if np.count_nonzero(np.diff(u)) <= 1:
        return int(u.any())
    return int(_tone_order((u - u.mean())[None] / u.std(), np.array([len(u)]))[0])


def _window(u: np.ndarray) -> np.ndarray:
    return np.asarray(tone_window(jnp.array([float(len(u))]), len(u))[0], float)


def _tones(u: Float[np.ndarray, "N"]) -> Float[np.ndarray, "tones"]:
    """The spectrum's peaks in radians a sample, if sines at them make up the signal."""
    from scipy.signal import find_peaks

    if np.ptp(u) == 0:
        return np.zeros(0)
    window, size = _window(u), fast_length(4 * len(u))
    u = (u - np.average(u, weights=window)) / u.std()
    level = np.log(np.abs(np.fft.rfft(u * window, size)) ** 2 + 1e-30)
    level = np.append(level, level[-2])
    floor = max(level.max() + np.log(1e-7), np.median(level) + np.log(50))
    peaks = find_peaks(level, height=floor)[0]
    if not 0 < len(peaks) <= _MOST_TONES:
        return np.zeros(0)
    left, top, right = (level[peaks + k] for k in (-1, 0, 1))
    tones = 2 * np.pi / size * (peaks + (left - right) / (left - 2 * top + right) / 2)
    rows = np.unique(np.random.default_rng(0).integers(len(u), size=8192))  # bounds the memory
    sines = np.exp(1j * rows[:, None] * tones)
    basis = np.column_stack([sines.real, sines.imag, np.ones(len(rows))])
    rest = u[rows] - basis @ np.linalg.lstsq(basis, u[rows])[0]
    return tones if rest.var() < 0.05 else np.zeros(0)


def _listed(frequencies: np.ndarray) -> str:
    return ", ".join(f"{w:.4g}" for w in frequencies) + " rad per unit of time"
