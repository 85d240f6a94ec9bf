"""What a signal's spectrum says: its tones, its time scales, its correlations."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int


def fast_length(length: int) -> int:
    """A length at least as long, with no prime factor above 5."""
    return min(odd << max(1, (-(-length // odd) - 1).bit_length()) for odd in (1, 3, 5, 9, 15))


def spectrum(x: Float[Array, "... N"]) -> Complex[Array, "... F"]:
    return jnp.fft.rfft(x, fast_length(x.shape[-1]))


def power(z: Complex[Array, "*shape"]) -> Float[Array, "*shape"]:
    return z.real**2 + z.imag**2


def correlate(a: Float[Array, "... N"], b: Float[Array, "... N"], lags: int) -> Array:
    """Σₜ a[t] b[t - k] for k = 0, ..., lags - 1."""
    size = fast_length(a.shape[-1] + lags)
    return jnp.fft.irfft(jnp.fft.rfft(a, size) * jnp.fft.rfft(b, size).conj(), size)[..., :lags]


def high_pass(x: Float[Array, "... N"], corner: Float[Array, "..."]) -> Float[Array, "... N"]:
    """The zero-phase filter ω² / (ω² + corner²), in radians a sample, with mirrored ends."""
    length = x.shape[-1]
    w2 = (np.pi * np.arange(length + 1) / length).astype(x.dtype) ** 2
    tones = jnp.fft.rfft(jnp.concatenate([x, x[..., ::-1]], axis=-1))
    return jnp.fft.irfft(tones * w2 / (w2 + corner**2 + jnp.finfo(x.dtype).tiny))[..., :length]


def band_sums(x: Inexact[Array, "... F"], count: int) -> tuple[Array, Int[np.ndarray, "bands"]]:
    """Sums over up to `count` bands of equal logarithmic width, and each band's upper bin."""
    bins = x.shape[-1]
    edges = np.unique(np.round(np.geomspace(1, bins, count)).astype(int))
    band = np.searchsorted(edges, np.arange(bins), side="right").astype(np.int32)
    sums = jnp.zeros(x.shape[:-1] + edges.shape, x.dtype)
    return sums.at[..., band].add(x, indices_are_sorted=True), edges


def tone_window(length: int, total: int) -> Float[np.ndarray, "total"]:
    """Blackman and Harris's window, whose side lobes are 92 dB down, padded with zeros."""
    phase = 2 * np.pi * np.arange(length)[:, None] / length * np.arange(4)
    return np.pad(np.cos(phase) @ [0.35875, -0.48829, 0.14128, -0.01168], (0, total - length))


def tone_order(
    u: Float[Array, "records N"], window: Float[np.ndarray, "records N"]
) -> tuple[Int[Array, ""], Bool[Array, ""]]:
    """The order of persistent excitation, two for a tone and one for a mean, and whether u is
    made of tones at all.

    A broad spectrum counts as many tones. A step or a ramp is not made of tones: it informs
    through its transient, which this order does not measure.
    """
    density = power(spectrum(u * window) / window.sum(1, keepdims=True)).sum(0)
    lit = density > 1e-8 * density.max()
    peak = lit[1:-1] & (density[1:-1] > density[:-2]) & (density[1:-1] >= density[2:])
    tones = jnp.maximum(peak.sum(), lit.sum() // 10)  # a tone lights up to ten bins
    inside = window > 0
    variance = jnp.var(u, axis=1, where=inside).sum()
    oscillates = jnp.any(peak[2:] & (density[3:-1] > 0.01 * variance))
    return 2 * tones + (density[0] > 1e-3 * density.max()), oscillates
