"""The bandwidth that the spline must follow, from which the knots are spaced."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxid.numerics.finite_horizon import neighbours
from jaxid.numerics.spectra import power, spectrum

_LEFT_OUT = 1e-3  # of a signal's power
_INPUT_REACH = 8  # the input counts up to this multiple of the output's bandwidth


def bandwidths(
    times: Float[Array, "N"], u: Float[Array, "N"], y: Float[Array, "N"]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The output's bandwidth and the one to resolve, in radians per unit of `times`."""
    grid = jnp.linspace(0, times[-1], len(times))
    before, after = neighbours(~jnp.isnan(y))
    nearest = jnp.where(before >= 0, before, after)
    # A missing sample repeats its predecessor, time and all, so that the line passes over it.
    signals = jnp.stack([jnp.interp(grid, times, u), jnp.interp(grid, times[nearest], y[nearest])])
    of_input, of_output = jax.vmap(_highest_cycle, (0, None))(
        signals.astype(u.dtype), (~jnp.isnan(y)).mean(dtype=u.dtype)
    )
    per_sample = 2 * jnp.pi / grid[1].astype(u.dtype)
    resolved = jnp.clip(of_input, of_output, _INPUT_REACH * of_output)
    return per_sample * of_output, per_sample * resolved


def _highest_cycle(x: Float[Array, "N"], present: Array) -> Float[Array, ""]:
    """Cycles a sample below which lies nearly all the power that stands out of the noise."""
    ramp = jnp.minimum(jnp.arange(len(x)), jnp.arange(len(x))[::-1]).astype(x.dtype) + 0.5
    window = jnp.sin(jnp.pi / 2 * jnp.minimum(ramp / (0.1 * len(x)), 1)) ** 2
    density = power(spectrum((x - x.mean()) * window))
    bins = len(density)
    # Lines across gaps colour the noise, so its level is read where they leave it flat.
    flat = jnp.arange(bins) <= present * bins * jnp.where(present < 1, 0.5, 1)
    noise = jnp.nanmedian(jnp.where(flat, density, jnp.nan)) / jnp.log(2).astype(x.dtype)
    clear = density > noise * jnp.log(1e3 * bins).astype(x.dtype)
    signal = jnp.where(clear | ~clear.any(), density, 0)
    top = jnp.argmax(jnp.cumsum(signal) >= (1 - _LEFT_OUT) * signal.sum())
    return (jnp.maximum(top, 2) / (2 * (bins - 1))).astype(x.dtype)
