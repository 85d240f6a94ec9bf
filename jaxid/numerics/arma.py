"""Discrete-time noise models v = C(q⁻¹)/D(q⁻¹) e. Polynomials ascend in q⁻¹."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxid._internals import any_run
from jaxid.numerics.exponential import small_matmul, stacked_matmul
from jaxid.numerics.gaps import any_gap
from jaxid.numerics.recurrence import filter_folded, fold, linear_recurrence, unfold, varying_filter

_LONGEST_STRIDE = 32  # ticks: a longer skip counts as this long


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

    def raise_order(state: tuple[Array, Array, Array], _: None) -> tuple[tuple, tuple]:
        forward, backward, variance = state
        backward = jnp.pad(backward[:-1], (1, 0))
        reflection = -(backward * r).sum() / variance
        forward, backward = forward + reflection * backward, backward + reflection * forward
        variance *= 1 - reflection**2
        return (forward, backward, variance), (forward, variance)

    one = (index == 0).astype(r.dtype)
    models, variances = lax.scan(raise_order, (one, one, r[0]), length=p)[1]
    return models[jnp.nanargmin(count * jnp.log(variances) + 2 * index[1:]), 1:]


def from_reflections(reflections: Float[Any, "p"], xp: Any = jnp) -> Float[Array, "p"]:
    """The coefficients after the leading 1. Stable whenever every reflection is within ±1."""
    coefficients = reflections[:0]
    for reflection in reflections:
        coefficients = xp.append(coefficients + reflection * coefficients[::-1], reflection)
    return coefficients


def to_reflections(coefficients: Float[Array, "p"]) -> Float[Array, "p"]:
    reflections = coefficients[:0]
    for _ in range(len(coefficients)):
        last, rest = coefficients[-1], coefficients[:-1]
        reflections, coefficients = (
            jnp.append(last, reflections),
            (rest - last * rest[::-1]) / (1 - last**2),
        )
    return reflections


def strides_of(times: Float[Any, "... N"], xp: Any = jnp) -> Int[Any, "... N"]:
    """The ticks from each sample to the next, on a clock that jitters and skips."""
    gaps = xp.diff(times, append=times[..., -1:])
    tick = xp.nanmedian(xp.where(gaps > 0, gaps, xp.nan))
    return xp.maximum(xp.round(gaps / tick), 1).astype(int)


@partial(jax.jit, static_argnames="gaps")
def whiten(
    reflections: Float[Array, "p"],
    c: Float[Array, "q"],
    signals: Float[Array, "k N"],
    observed: Bool[Array, "N"],
    strides: Int[Array, "N"] | None = None,
    gaps: bool | None = None,
) -> tuple[Float[Array, "k N"], Float[Array, ""]]:
    """Σ^(-1/2) on each signal, and ln det Σ, for the exact covariance Σ of the observed samples.
    The signals are in the order of `recurrence.fold`.

    D is given by its `reflections`. With w = e/D and the state (w₋₁, w₋₂, ...) known, the filter
    would be D/C, or across gaps Kalman's. So the filter starts from zero, and the state's own
    responses are then rotated out, together with its stationary distribution.
    """
    d, c, root = state_form(reflections, c)
    k, n, dtype = len(signals), len(d), signals.dtype

    def steady() -> tuple[Array, Array, Array]:
        transition = jnp.column_stack([_companion(c), jnp.eye(n, 1, dtype=dtype)])
        return *filter_folded(transition, jnp.append(d - c, 1), signals), jnp.zeros((), dtype)

    def across_gaps() -> tuple[Array, Array, Array]:
        rows, x0 = jnp.pad(unfold(signals), ((0, n), (0, 0))), jnp.eye(k + n, n, -k, dtype=dtype)
        errors, variances = _kalman(d, c, rows, observed, strides, x0, 0 * root)
        white = fold(errors * lax.rsqrt(variances))
        return white[:k], white[k:], (observed * jnp.log(variances)).sum()

    if gaps is None:
        gapped = any_gap(observed) | (strides is not None and jnp.any(strides > 1))
        white, responses, log_determinant = lax.cond(any_run(gapped), across_gaps, steady)
    else:
        white, responses, log_determinant = across_gaps() if gaps else steady()
    present = fold(observed)
    white, of_state = rotated_out(white, jnp.where(present, responses, 0), root)
    return jnp.where(present, white, 0), log_determinant + of_state


def state_form(
    reflections: Float[Array, "p"], c: Float[Array, "q"]
) -> tuple[Float[Array, "n"], Float[Array, "n"], Float[Array, "n n"]]:
    """Returns D and C, padded to the number of states, and the root of those states' precision."""
    n = max(len(reflections), len(c), 1)
    reflections, c = (jnp.pad(x, (0, n - len(x))) for x in (reflections, c))
    return from_reflections(reflections), c, _precision_root(reflections)


def rotated_out(
    signals: Float[Array, "k N"],
    responses: Float[Array, "n N"],
    root: Float[Array, "n n"],
    inner: Callable[[Array, Array], Array] = lambda a, b: a @ b.T,
) -> tuple[Float[Array, "k N"], Float[Array, ""]]:
    """The signals after those reflections of Householder's that turn [root; responsesᵀ] into a
    triangle, and what these add to ln det Σ. The signals take all reflections in one pass.

    They may be given by their coordinates in any basis, with the `inner` product that suits it.
    """
    n, vectors, lengths = len(root), [], []
    for j in range(n):
        vector, top = responses[j], root[j, j]
        length = jnp.sqrt(top**2 + (sums := inner(responses, vector))[j])
        responses -= (((top * root[j] + sums) / length + root[j]) / (top + length))[
            :, None
        ] * vector
        vectors.append(vector)
        lengths.append(length)
    basis, length, top = jnp.stack(vectors), jnp.stack(lengths), jnp.diagonal(root)
    sums, overlaps, shares = inner(signals, basis), inner(basis, basis), []
    for j in range(n):
        shares.append(sums[:, j] / (length[j] * (top[j] + length[j])))
        sums -= shares[j][:, None] * overlaps[j]
    return signals - stacked_matmul(jnp.stack(shares, 1), basis), 2 * jnp.log(length / top).sum()


@jax.jit
def innovations(
    d: Float[Array, "p"],
    c: Float[Array, "q"],
    v: Float[Array, "N"],
    observed: Bool[Array, "N"],
    strides: Int[Array, "N"] | None = None,
) -> tuple[Float[Array, "N"], Float[Array, "N"]]:
    """What the past does not predict of v, and its variance over that of e."""
    n, dtype = max(len(d), len(c), 1), v.dtype
    d, c = (jnp.pad(x, (0, n - len(x))) for x in (d, c))
    root, identity = _precision_root(to_reflections(d)), jnp.eye(n, dtype=dtype)
    floor = jnp.finfo(dtype).eps ** 0.75  # a root at one has no stationary distribution
    first = jnp.linalg.inv(root.T @ root + floor * identity)
    errors, variances = _kalman(d, c, v[None], observed, strides, 0 * identity[:1], first)
    return observed * errors[0], variances


def _companion(coefficients: Float[Array, "n"]) -> Float[Array, "n n"]:
    return jnp.eye(len(coefficients), k=-1, dtype=coefficients.dtype).at[0].set(-coefficients)


def _precision_root(reflections: Float[Array, "n"]) -> Float[Array, "n n"]:
    """The upper triangle that whitens n successive values of e/D: Levinson's predictors."""
    n, rows = len(reflections), []
    for order in range(n - 1, -1, -1):
        predictor = jnp.append(1, from_reflections(reflections[:order]))
        rows.append(
            jnp.pad(predictor, (n - 1 - order, 0)) * jnp.sqrt(1 - reflections[order:] ** 2).prod()
        )
    return jnp.stack(rows)


def _kalman(
    d: Array, c: Array, signals: Array, observed: Array, strides: Array | None, x0: Array, p0: Array
) -> tuple[Float[Array, "k N"], Float[Array, "N"]]:
    """Prediction errors and their variances. The gains do not depend on the signals, so they have
    a small loop of their own, which XLA runs far faster."""
    f, h, first = _companion(d), c - d, jnp.eye(len(d), dtype=d.dtype)[0]
    shock, present, skips = jnp.outer(first, first), observed.astype(d.dtype), None

    def carried(a: Array, p: Array) -> Array:
        return small_matmul(small_matmul(a, p), a.T)

    if strides is not None:
        start = jnp.eye(len(d), dtype=d.dtype), 0 * shock
        tables = lax.scan(
            lambda x, _: ((f @ x[0], carried(f, x[1]) + shock), x), start, length=_LONGEST_STRIDE
        )[1]
        skips = tuple(table[jnp.minimum(strides, _LONGEST_STRIDE) - 1] for table in tables)

    def gain_of(p: Array) -> tuple[Array, Array]:
        ph = (p * h[:, None]).sum(0) if p.ndim == 2 else p @ h
        variance = 1 + (ph * h).sum(-1)
        return ((f * ph[..., None, :]).sum(-1) + first) / variance[..., None], variance

    def advance(p: Array, sample: tuple) -> tuple[Array, Array]:
        (gain, variance), (measured, skip) = gain_of(p), sample
        after = carried(f, p) + shock - measured * variance * gain[:, None] * gain
        return after if skip is None else carried(skip[0], after) + skip[1], p

    gains, variances = gain_of(lax.scan(advance, p0, (present, skips))[1])
    gains *= present[:, None]
    transitions = f - gains[..., None] * h
    if skips is not None:
        transitions, gains = (
            small_matmul(skips[0], transitions),
            (skips[0] * gains[:, None]).sum(-1),
        )
    return signals - varying_filter(transitions, gains, h, signals, x0), variances
