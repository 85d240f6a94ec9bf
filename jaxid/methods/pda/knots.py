"""The bandwidth that the spline must follow, from which the knots are spaced."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxid.numerics.gaps import neighbours
from jaxid.numerics.spectra import own_spectrum, power

_LEFT_OUT = 1e-3  # of a signal's power
_TAPER = 0.1  # of the record, at each end
_FALSE_ALARM = 1e-3  # the chance that any bin of pure noise stands out
_INPUT_REACH = 8  # the input counts up to this multiple of the output's bandwidth


def bandwidths(
    times: Float[Array, "N"],
    u: Float[Array, "N"],
    y: Float[Array, "N"],
    observed: Bool[Array, "N"],
    length: Int[Array, ""],
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The output's bandwidth and the one to resolve, in radians per unit of `times`."""
    grid = times[-1] * jnp.arange(len(times), dtype=times.dtype) / (length - 1)
    before, after = neighbours(observed)
    nearest = jnp.where(before >= 0, before, after)
    # A missing sample repeats its predecessor, time and all, so that the line passes over it.
    signals = jnp.stack([jnp.interp(grid, times, u), jnp.interp(grid, times[nearest], y[nearest])])
    of_input, of_output = jax.vmap(_highest_cycle, (0, None, None))(
        signals.astype(u.dtype), (observed.sum() / length).astype(u.dtype), length
    )
    per_sample = 2 * jnp.pi / grid[1].astype(u.dtype)
    resolved = jnp.clip(of_input, of_output, _INPUT_REACH * of_output)
    return per_sample * of_output, per_sample * resolved


def _highest_cycle(x: Float[Array, "N"], present: Array, length: Array) -> Float[Array, ""]:
    """Cycles a sample below which lies nearly all the power that stands out of the noise."""
    index = jnp.arange(len(x))
    ramp = (jnp.minimum(index, length - 1 - index) + 0.5) / (_TAPER * length)
    window = jnp.sin(jnp.pi / 2 * jnp.clip(ramp, 0, 1).astype(x.dtype)) ** 2
    tones, bins = own_spectrum((x - jnp.mean(x, where=index < length)) * window, length)
    index = jnp.arange(len(tones))
    density = jnp.where(index < bins, power(tones), 0)
    # Lines across gaps colour the noise, so its level is read where they leave it flat.
    flat = (index < bins) & (index <= present * bins * jnp.where(present < 1, 0.5, 1))
    noise = jnp.nanmedian(jnp.where(flat, density, jnp.nan)) / jnp.log(2).astype(x.dtype)
    clear = density > noise * jnp.log(bins / _FALSE_ALARM).astype(x.dtype)
    signal = jnp.where(clear | ~clear.any(), density, 0)
    top = jnp.argmax(jnp.cumsum(signal) >= (1 - _LEFT_OUT) * signal.sum())
    return (jnp.maximum(top, 2) / (2 * (bins - 1))).astype(x.dtype)
