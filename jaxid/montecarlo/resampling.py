"""New noise that is like a fit's residuals, for the bootstrap.

An autoregression takes the colour out of the residuals, and leaves the innovations. A draw gives
each innovation a random sign, and puts the colour back. This is the wild form of the sieve
bootstrap. Since every innovation stays at its own time, a level that changes is kept, and so are
outliers. All outputs take the same sign at one time, which keeps their correlation.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxid.estimation.long_run import AR_ORDER
from jaxid.numerics.spectra import fast_length

_SAMPLES_A_COEFFICIENT = 10  # With fewer, an autoregression would fit the noise itself.
_LEVEL_WINDOW = 50  # samples, which give the level of the noise to about a tenth
_QUIETEST = 0.01  # of the mean variance, so that a stretch without noise cannot outweigh the rest


class Disturbance(NamedTuple):
    """The residuals of those `outputs` of one record that were all measured in the same `rows`."""

    rows: Int[np.ndarray, "n"]
    outputs: Int[np.ndarray, "k"]
    innovations: Float[np.ndarray, "n k"]
    order: int
    response: Complex[np.ndarray, "F k k"] | None  # of the filter that restores the colour

    def drawn(self, signs: Float[Array, "N"]) -> Float[Array, "n k"]:
        """The first `order` samples share a sign, so that they remain a state of the process."""
        count = len(self.rows)
        shocks = (
            signs[self.rows[np.maximum(np.arange(count), self.order - 1)], None] * self.innovations
        )
        if self.response is None:
            return shocks
        size = 2 * (len(self.response) - 1)
        tones = (self.response * jnp.fft.rfft(shocks, size, axis=0)[:, None]).sum(2)
        return jnp.fft.irfft(tones, size, axis=0)[:count]


def disturbances(
    residuals: Sequence[Float[np.ndarray, "N ny"]], parameters: int
) -> list[list[Disturbance]]:
    """Returns those of each record. The residuals are NaN where a sample is missing, and the fit
    has taken as many degrees of freedom from them as it has `parameters`."""
    observed = ~np.isnan(np.vstack(residuals))
    kept_share = max(observed.sum() - parameters, 1) / observed.sum()
    patterns, group_of = np.unique(observed, axis=1, return_inverse=True)
    found: list[list[Disturbance]] = [[] for _ in residuals]
    for group in range(patterns.shape[1]):
        outputs = np.flatnonzero(group_of == group)
        rows = [np.flatnonzero(~np.isnan(each[:, outputs[0]])) for each in residuals]
        parts = [each[np.ix_(own, outputs)] for each, own in zip(residuals, rows, strict=True)]
        lags = _autoregression(parts)
        share = kept_share * (1 - len(lags) * len(outputs) / max(sum(map(len, parts)), 1))
        for own, part, of_record in zip(rows, parts, found, strict=True):
            if len(own):
                innovations = (
                    part - _past(part, len(lags)) @ lags.reshape(-1, len(outputs))
                ) / share**0.5
                response = _response(lags, len(own)) if len(lags) else None
                of_record.append(
                    Disturbance(own, outputs, innovations, min(len(lags), len(own)), response)
                )
    return found


def _past(v: Float[np.ndarray, "n k"], order: int) -> Float[np.ndarray, "n order*k"]:
    """Row t holds v(t - 1), ..., v(t - order), with zeros before the record."""
    padded = np.pad(v, ((order, 0), (0, 0)))
    return np.hstack([v[:, :0], *(padded[order - lag : -lag] for lag in range(1, order + 1))])


def _autoregression(parts: Sequence[Float[np.ndarray, "n k"]]) -> Float[np.ndarray, "order k k"]:
    """Returns the matrices of v(t) = Σ v(t - lag) A[lag - 1] + e(t), for all records together, by
    least squares and with the order that Akaike's criterion chooses."""
    k, longest = parts[0].shape[1], max(map(len, parts))
    most = min(AR_ORDER, sum(map(len, parts)) // (_SAMPLES_A_COEFFICIENT * k), longest // 4)
    table = np.vstack([np.hstack([_past(v, most), v])[most:] for v in parts])
    if most == 0 or len(table) <= table.shape[1]:
        return np.zeros((0, k, k))

    sizes = np.linalg.norm(table[:, -k:], axis=0) + np.finfo(float).tiny
    table /= np.tile(sizes, most + 1)

    order = _likeliest_order(table, k)
    lags = np.linalg.lstsq(table[:, : order * k], table[:, -k:])[0].reshape(order, k, k)
    return _stable(lags * sizes / sizes[:, None], longest)


def _likeliest_order(table: Float[np.ndarray, "n lags*k+k"], k: int) -> int:
    """A loud stretch would count as a short record, whose chance correlations pass for colour. So
    each row is divided by the level of the innovations around it. The coefficients must not be
    fitted so, since the innovations would then be white only where they are small."""
    from scipy.ndimage import uniform_filter1d

    errors = table[:, -k:] - table[:, :-k] @ np.linalg.lstsq(table[:, :-k], table[:, -k:])[0]
    level = uniform_filter1d((errors**2).sum(1), _LEVEL_WINDOW)
    weighted = table / np.sqrt(level / (level.mean() or 1) + _QUIETEST)[:, None]

    # One factorisation holds the regressions of all orders.
    triangle, orders = np.asarray(np.linalg.qr(weighted, mode="r")), np.arange(table.shape[1] // k)
    left_over = [triangle[order * k :, -k:] for order in orders]
    floor = np.finfo(float).eps * np.eye(k)  # for outputs that are copies, or are fitted exactly
    fits = np.array([np.linalg.slogdet(each.T @ each + floor)[1] for each in left_over])
    return int(np.argmin(len(table) * fits + 2 * k**2 * orders))


def _stable(lags: Float[np.ndarray, "order k k"], length: int) -> Float[np.ndarray, "order k k"]:
    """Least squares can put a root of residuals that drift beyond the unit circle. All roots are
    then drawn in, until the slowest decays within the record's `length`."""
    order, k, _ = lags.shape
    companion = np.eye(order * k, k=k)
    companion[:, :k] = lags.reshape(-1, k)[:, : order * k]
    radius = np.abs(np.linalg.eigvals(companion)).max(initial=0)
    shrink = (1 - 1 / length) / max(radius, 1 - 1 / length)
    return lags * shrink ** np.arange(1, order + 1)[:, None, None]


def _response(lags: Float[np.ndarray, "order k k"], length: int) -> Complex[np.ndarray, "F k k"]:
    """Returns the spectrum of the first `length` samples of the impulse response."""
    order, k, _ = lags.shape
    impulse, oldest_first = np.zeros((k, (order + length) * k)), lags[::-1].reshape(-1, k)
    impulse[:, order * k : (order + 1) * k] = np.eye(k)
    for t in range(1, length):
        impulse[:, (order + t) * k : (order + t + 1) * k] = (
            impulse[:, t * k : (order + t) * k] @ oldest_first
        )
    by_time = impulse.reshape(k, -1, k)[:, order:].transpose(1, 2, 0)
    return np.fft.rfft(by_time, fast_length(2 * length), axis=0)
