"""Sagara's finite-horizon integration filters (Kozłowski and Kowalczuk, eq. 6 to 10).

With the horizon h = L T as the unit of time, the n-fold integral of the r-th derivative is
Q(q⁻¹) (1 - q⁻ᴸ)ʳ Mⁿ⁻ʳ, where M averages L samples. Shifts wrap around, so the first nL results
mean nothing. L may be traced.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxid.numerics.exponential import exponentials, stacked_matmul
from jaxid.numerics.recurrence import trajectory
from jaxid.numerics.sampling import Clock, Hold, discretise, generator, held_input

RULES = ("spline", "trapezoidal")


def normal_polynomial(p: int) -> list[int]:
    """Eq. 10: the Eulerian numbers."""
    return [
        sum((-1) ** (i - j) * math.comb(p + 1, i - j) * j**p for j in range(1, i + 1))
        for i in range(1, p + 1)
    ]


def rule_taps(n: int, rule: str, hold: str) -> Float[np.ndarray, "n+1 n+1"]:
    """Row k is Q for k integrations of a signal that ramps ("foh") or stays ("zoh")."""
    taps = np.eye(n + 1)
    for k in range(1, n + 1):
        late = int(hold == "zoh")  # the newest sample of a staircase has yet to act
        degree = k - late
        if rule == "spline":
            weights = normal_polynomial(degree + 1)
        else:
            weights = [math.comb(degree, i) for i in range(degree + 1)]
        taps[k, late : k + 1] = [weight / sum(weights) for weight in weights]
    return taps


@jax.custom_jvp
def moving_average(x: Float[Array, "... N"], length: ArrayLike) -> Float[Array, "... N"]:
    """By doubling. Unlike a running sum it keeps no rounding from outside the window."""

    length = jnp.asarray(length, jnp.int32)

    def double(state: tuple[Array, Array]) -> tuple[Array, Array]:
        """One more of the length's binary digits."""
        left, total = state
        width, odd = length >> left, (length >> (left - 1)) & 1
        both = jnp.concatenate([total, total], -1)
        near, far = (
            lax.dynamic_slice_in_dim(both, x.shape[-1] - lag, x.shape[-1], -1)
            for lag in (odd, width + odd)
        )
        return left - 1, jnp.where(odd, x, 0) + near + far

    total = lax.while_loop(lambda state: state[0] > 0, double, (31 - lax.clz(length), x))[1]
    return total / length.astype(x.dtype)


@moving_average.defjvp
def _moving_average_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """A running sum, which reverse mode can transpose."""
    (x, length), total = primals, jnp.cumsum(tangents[0], -1)
    wrapped = jnp.where(jnp.arange(x.shape[-1]) < length, total[..., -1:], 0)
    change = (total - jnp.roll(total, length, -1) + wrapped) / jnp.asarray(length, x.dtype)
    return moving_average(x, length), change


def integrals(
    x: Float[Array, "... N"], taps: Float[Array, "... n+1 n+1"], horizon: ArrayLike
) -> Float[Array, "n+1 ... N"]:
    """Eq. 7 for the derivatives n down to 0. `taps` comes from `rule_taps`."""
    n = taps.shape[-1] - 1
    averaged = lax.scan(lambda x, _: (moving_average(x, horizon),) * 2, x, length=n)[1]
    differences = np.arange(n, -1, -1).reshape((-1,) + (1,) * x.ndim)

    def difference(k: Array, rows: Array) -> Array:
        return rows - jnp.where(k < differences, jnp.roll(rows, horizon, -1), 0)

    rows = lax.fori_loop(0, n, difference, jnp.concatenate([x[None], averaged]))
    taps = jnp.broadcast_to(taps.astype(x.dtype), x.shape[:-1] + taps.shape[-2:])
    by_lag, size = jnp.moveaxis(taps, (-1, -2), (0, 1))[..., None], x.shape[-1]
    rows = jnp.concatenate([rows[..., np.arange(-n, 0) % size], rows], -1)
    return sum(by_lag[k] * rows[..., n - k : n - k + size] for k in range(n + 1))  # type: ignore[return-value]


def integrals_at_any_times(
    x: Float[Array, "N 1"], clock: Clock, hold: Hold, n: int
) -> Float[Array, "n+1 N"]:
    """The same on an irregular clock that counts in horizons: n-th differences of x's integrals.

    Those differences do not depend on where the integrals start, if that is n horizons ago or more.
    So two sets of integrators start anew in turn, which keeps them, and their rounding, small.
    """
    held, t = held_input(x, clock, hold), clock.elapsed(len(x))
    chain = jnp.eye(n, n + 1, -1, dtype=x.dtype).at[0, n].set(1)
    m = generator(chain[:, :n], chain[:, n:], held, clock)
    transitions, ends = discretise(m, clock)[:, :n], jnp.append(t[1:], t[-1])
    period, slack = 2 * n, 64 * jnp.finfo(t.dtype).eps * (t + n)

    def restarted(phase: int) -> Array:
        kept = jnp.ceil((t + phase) / period) == jnp.ceil((ends + phase) / period)
        mask = jnp.where(jnp.arange(len(m)) < n, kept[:, None], True)
        return mask * trajectory(mask[:, None] * transitions, held, jnp.zeros(n, x.dtype))

    sets, older = jnp.stack([restarted(0), restarted(n)]), (-t % period < n).astype(jnp.int32)

    def back(lag: Array) -> Array:
        row = jnp.searchsorted(t, t - lag, side="left") - 1  # the interval that ends there
        since = jnp.where(row >= 0, t - lag - t[row], 0).astype(x.dtype)
        z = stacked_matmul(exponentials(m, since), sets[1 - older, row, :, None])[:, :n, 0]
        start = jnp.searchsorted(t, t - lag + slack, side="right") - 1  # x itself may jump there
        ramp = held[start, 1:].sum(1) * ((t - lag - t[start]) / clock.step).astype(x.dtype)
        return jnp.vstack([(start >= 0) * (held[start, 0] + ramp), (row >= 0) * z.T])

    weights = jnp.array([(-1) ** k * math.comb(n, k) for k in range(n + 1)], x.dtype)
    return jnp.tensordot(weights, lax.map(back, jnp.arange(n + 1, dtype=t.dtype)), 1)
