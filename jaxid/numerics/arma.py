"""Discrete-time noise models v = C(q⁻¹)/D(q⁻¹) e. Polynomials ascend in q⁻¹."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxid.numerics.exponential import small_matmul
from jaxid.numerics.recurrence import linear_recurrence


@jax.jit
def discrete_filter(
    num: Float[Array, "q"], den: Float[Array, "p"], x: Float[Array, "N"]
) -> Float[Array, "N"]:
    """num/den applied to x from rest."""
    n = max(len(num), len(den), 2) - 1
    num, den = (jnp.pad(side / den[0], (0, n + 1 - len(side))) for side in (num, den))
    gain = num[1:] - num[0] * den[1:]
    transition = jnp.column_stack([-den[1:], jnp.eye(n, n - 1, dtype=x.dtype), gain])
    readout = jnp.append(jnp.eye(1, n, dtype=x.dtype), num[0])[None]
    return linear_recurrence(transition, readout, x[:, None], jnp.zeros(n, x.dtype))[0]


def autoregression(autocovariance: Float[Array, "p+1"], count: Array) -> Float[Array, "p"]:
    """D[1:] by Levinson's recursion, at the order that Akaike's criterion picks."""
    r, p = autocovariance, len(autocovariance) - 1
    index = jnp.arange(p + 1)

    def raise_order(state: tuple[Array, Array], k: Array) -> tuple[tuple, tuple]:
        d, variance = state
        reflection = -(d * r[jnp.abs(k - index)]).sum() / variance
        raised = d + reflection * jnp.where(index <= k, d[jnp.abs(k - index)], 0)
        state = raised, variance * (1 - reflection**2)
        return state, state

    start = (index == 0).astype(r.dtype), r[0]
    models, variances = lax.scan(raise_order, start, index[1:])[1]
    return models[jnp.nanargmin(count * jnp.log(variances) + 2 * index[1:]), 1:]


def from_reflections(reflections: Float[Array, "p"]) -> Float[Array, "p"]:
    """The coefficients after the leading 1. Stable whenever every reflection is within ±1."""
    coefficients = reflections[:0]
    for reflection in reflections:
        coefficients = jnp.append(coefficients + reflection * coefficients[::-1], reflection)
    return coefficients


@jax.jit
def whiten(
    d: Float[Array, "p"],
    c: Float[Array, "q"],
    signals: Float[Array, "k N"],
    observed: Bool[Array, "N"],
) -> tuple[Float[Array, "k N"], Float[Array, "N"]]:
    """The Kalman filter of the noise model: standardised innovations and their log variances.

    It equals D/C after a transient, but is exact from the first sample and across missing ones.
    `d` and `c` come without their leading 1.
    """
    n, dtype = max(len(d), len(c) + 1), signals.dtype
    a = jnp.column_stack([-jnp.pad(d, (0, n - len(d))), jnp.eye(n, n - 1, dtype=dtype)])
    shock = jnp.pad(jnp.append(1, c), (0, n - 1 - len(c)))
    q = jnp.outer(shock, shock)
    stationary = jnp.linalg.solve(jnp.eye(n * n, dtype=dtype) - jnp.kron(a, a), q.ravel())

    def step(state: tuple[Array, Array], sample: tuple[Array, Array]) -> tuple[tuple, tuple]:
        (x, p), (values, present) = state, sample
        innovation, variance = values - x[0], p[0, 0]
        gain = present * p[:, :1] / variance
        x = small_matmul(a, x + gain * innovation)
        p = small_matmul(small_matmul(a, p - gain * p[0]), a.T) + q
        return (x, p), (present * innovation * lax.rsqrt(variance), present * jnp.log(variance))

    start = jnp.zeros((n, len(signals)), dtype), stationary.reshape(n, n)
    innovations, log_variances = lax.scan(step, start, (signals.T, observed.astype(dtype)))[1]
    return innovations.T, log_variances
