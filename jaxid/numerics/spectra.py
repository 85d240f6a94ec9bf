"""What a signal's spectrum says: its tones, its time scales, its correlations."""

import math
from itertools import pairwise
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from jaxid.numerics.device import on_cpu
from jaxid.numerics.padding import padded_length

_FAST_FACTORS = (1, 3, 5, 9, 15)
_BLACKMAN_HARRIS = (0.35875, -0.48829, 0.14128, -0.01168)  # its side lobes are 92 dB down
_FINE = 64
_LIT = 1e-8  # of the highest bin's power: just above the window's side lobes
_TONE_WIDTH = 10  # bins that one tone lights, at most
_NOTABLE_TONE, _NOTABLE_MEAN = 0.01, 1e-3  # of the variance, and of the highest bin


def fast_length(length: int) -> int:
    """A length at least as long, with no prime factor above 5."""
    return min(odd << max(1, (-(-length // odd) - 1).bit_length()) for odd in _FAST_FACTORS)


def padded(x: Float[Array, "... N"]) -> Float[Array, "... M"]:
    """Appends the zeros with which `spectrum` transforms x."""
    zeros = fast_length(padded_length(x.shape[-1])) - x.shape[-1]
    return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, zeros)])


def spectrum(x: Float[Array, "... N"]) -> Complex[Array, "... F"]:
    """On one grid for all lengths that pad alike, so that padding with zeros changes nothing."""
    return jnp.fft.rfft(padded(x))


def own_spectrum(x: Float[Array, "N"], length: Int[Array, ""]) -> tuple[Complex[Array, "F"], Array]:
    """The spectrum on the grid of `fast_length(length)`, for an x that is zero past a traced
    `length`, by Bluestein's chirp; and the number of bins that count."""
    most = fast_length(len(x))
    sizes = jnp.array(sorted(odd << k for odd in _FAST_FACTORS for k in range(1, 27)))
    size, n = sizes[jnp.searchsorted(sizes, length)], jnp.arange(most)
    squares = (n * (n // 1024) % (2 * size) * 1024 + n * (n % 1024)) % (2 * size)  # no overflow
    chirp = jnp.exp(1j * jnp.pi * (squares / size).astype(x.dtype))
    kernel = jnp.fft.fft(jnp.concatenate([chirp, chirp[:1], chirp[:0:-1]]))
    tones = jnp.fft.ifft(jnp.fft.fft(x / chirp[: len(x)], 2 * most) * kernel)[:most] / chirp
    return tones[: most // 2 + 1], size // 2 + 1


def power(z: Complex[Array, "*shape"]) -> Float[Array, "*shape"]:
    return z.real**2 + z.imag**2


def correlate(
    a: Float[Array, "... N"], b: Float[Array, "... N"], lags: int, xp: Any = jnp
) -> Array:
    """Σₜ a[t] b[t - k] for k = 0, ..., lags - 1."""
    size, fft = fast_length(a.shape[-1] + lags), xp.fft
    return fft.irfft(fft.rfft(a, size) * fft.rfft(b, size).conj(), size)[..., :lags]


def convolve(x: Float[Array, "N"], taps: Float[Array, "k"]) -> Float[Array, "N"]:
    """Σₖ taps[k] x[t - k], from rest."""
    size = fast_length(len(x) + len(taps))
    return jnp.fft.irfft(jnp.fft.rfft(x, size) * jnp.fft.rfft(taps, size), size)[: len(x)]


def high_pass(
    x: Float[Array, "... N"], length: Int[Array, ""], corner: Float[Array, "..."]
) -> Float[Array, "... N"]:
    """The zero-phase filter ω² / (ω² + corner²), in radians a sample, on the first `length`
    samples with mirrored ends."""
    size = fast_length(padded_length(x.shape[-1]))
    place = jnp.arange(2 * size)
    place = jnp.where(place < size + length // 2, place, place - 2 * size) % (2 * length)
    tones = jnp.fft.rfft(x[..., jnp.minimum(place, 2 * length - 1 - place)])
    w2 = (np.pi * np.arange(size + 1) / size).astype(x.dtype) ** 2
    gain = w2 / (w2 + corner**2 + jnp.finfo(x.dtype).tiny)
    return jnp.fft.irfft(tones * gain)[..., : x.shape[-1]]


def band_sums(x: Inexact[Array, "... F"], count: int) -> tuple[Array, Int[np.ndarray, "bands"]]:
    """Sums over up to `count` bands of equal logarithmic width, and each band's upper bin."""
    bins = x.shape[-1]
    edges = np.unique(np.round(np.geomspace(1, bins, count)).astype(int))
    if on_cpu():
        of_bin = np.searchsorted(edges, np.arange(bins), side="right").astype(np.int32)
        sums = jnp.zeros(x.shape[:-1] + edges.shape, x.dtype)
        return sums.at[..., of_bin].add(x, indices_are_sorted=True), edges

    # A GPU would make that scatter one bin at a time. It sums tiles of equal size instead, each of
    # which lies within one band, and then the tiles of each band.
    size = math.isqrt(bins)
    first = np.concatenate([np.arange(a, b, size) for a, b in pairwise([0, *edges])])
    band, place = np.searchsorted(edges, first, side="right"), first[:, None] + jnp.arange(size)
    tiles = jnp.where(place < edges[band, None], x.at[..., place].get(mode="clip"), 0).sum(-1)
    return jnp.where(band == np.arange(len(edges))[:, None], tiles[..., None, :], 0).sum(-1), edges


def tone_window(lengths: Float[Array, "records"], size: int) -> Float[Array, "records size"]:
    """Blackman and Harris's window over each length, padded with zeros."""
    index, (w0, w1, w2, w3) = jnp.arange(size, dtype=lengths.dtype), _BLACKMAN_HARRIS
    turn = 2 * jnp.pi / jnp.maximum(lengths[:, None], 1)
    # cos(a + b) spares a cosine for each sample, which took as long as the transform.
    a, b = turn * index[::_FINE], turn * index[:_FINE]
    c = jnp.stack([jnp.cos(a), -jnp.sin(a)], 2) @ jnp.stack([jnp.cos(b), jnp.sin(b)], 1)
    c = c.reshape(len(turn), -1)[:, :size]
    window = w0 + w1 * c + w2 * (2 * c**2 - 1) + w3 * (4 * c**3 - 3 * c)
    return jnp.where(index < lengths[:, None], window, 0)


def tone_order(
    u: Float[Array, "records N"], lengths: Int[Array, "records"]
) -> tuple[Int[Array, ""], Bool[Array, ""]]:
    """The order of persistent excitation, two for a tone and one for a mean, and whether u is
    made of tones at all.

    A broad spectrum counts as many tones. A step or a ramp is not made of tones: it informs
    through its transient, which this order does not measure.
    """
    window = tone_window(lengths.astype(u.dtype), u.shape[1])
    area = _BLACKMAN_HARRIS[0] * jnp.maximum(lengths[:, None], 1).astype(u.dtype)
    density = power(spectrum(u * window) / area).sum(0)
    lit = density > _LIT * density.max()
    peak = lit[1:-1] & (density[1:-1] > density[:-2]) & (density[1:-1] >= density[2:])
    tones = jnp.maximum(peak.sum(), lit.sum() // _TONE_WIDTH)
    variance = jnp.nansum(jnp.var(u, axis=1, where=jnp.arange(u.shape[1]) < lengths[:, None]))
    oscillates = jnp.any(peak[2:] & (density[3:-1] > _NOTABLE_TONE * variance))
    return 2 * tones + (density[0] > _NOTABLE_MEAN * density.max()), oscillates
