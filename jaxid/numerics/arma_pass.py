"""The noise filter of `numerics.arma`, one sample at a time, for `numerics.one_pass`.

It is Kalman's filter, so that it can cross gaps. As in `arma.whiten` it starts from a state of
zero, and the responses to that state are rotated out afterwards.
"""

import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxid.numerics.arma import rotated_out, state_form
from jaxid.numerics.exponential import product
from jaxid.numerics.one_pass import as_matrix, dot, masked, one_pass


class Whitener(NamedTuple):
    """The noise model v = C/D e, with h = C - D."""

    d: Any
    h: Any


class Kalman(NamedTuple):
    covariance: Any
    states: Any  # of a signal, and then of the free response from each unit state

    @staticmethod
    def at_start(n: int, dtype: np.dtype) -> "Kalman":
        return Kalman(np.zeros((n, n), dtype), np.eye(1 + n, n, -1, dtype))


def whiten_one(
    reflections: Float[Array, "p"],
    c: Float[Array, "q"],
    signal: Float[Array, "N"],
    observed: Bool[Array, "N"],
    keep: bool,
) -> tuple[Float[Array, "N"] | None, Float[Array, ""], Float[Array, ""]]:
    """Returns the whitened signal if it is to be kept, its sum of squares, and ln det Σ."""
    d, c, root = state_form(reflections, c)
    size, start = 1 + len(d), Kalman.at_start(len(d), signal.dtype)
    pairs = (*itertools.combinations_with_replacement(range(size), 2), (size, size + 1))
    kept, mask = tuple(range(size * keep)), observed.astype(np.int8)
    sums, rows = one_pass(_sample, Whitener(d, c - d), start, signal, mask, pairs, kept)

    # The rotation needs only inner products, so it acts on coordinates in the basis of the rows.
    gram, unit = as_matrix(sums[:-1], pairs[:-1], size), jnp.eye(size, dtype=signal.dtype)
    (mix,), of_state = rotated_out(unit[:1], unit[1:], root, lambda a, b: product(a, gram, b.T))
    return product(mix, rows) if keep else None, product(mix, gram, mix), sums[-1] + of_state


def _sample(noise: Whitener, kalman: Kalman, value: Any, present: Any) -> tuple[Kalman, list]:
    (kalman, white, log_variance), _ = filter_step(noise, kalman, value, present)
    return kalman, [*white, log_variance, jnp.ones_like(log_variance)]


def filter_step(noise: Whitener, kalman: Kalman, value: Any, present: Any) -> tuple[tuple, tuple]:
    """Returns the next state, the whitened value and free responses, and the logarithm of the
    innovation's variance. Beside them come the scale and the gain, for further signals."""
    variance, scale, gain, covariance = _riccati(noise, kalman.covariance, present)
    driving = [value] + [None] * len(noise.d)
    pairs = [innovate(noise, gain, *each) for each in zip(kalman.states, driving, strict=True)]
    following = Kalman(covariance, [x for x, _ in pairs])
    return (following, [scale * v for _, v in pairs], jnp.log(variance)), (scale, gain)


def _riccati(noise: Whitener, covariance: list, present: Any) -> tuple[Any, Any, list, list]:
    """Returns the innovation's variance, its inverse root, the gain, and the next covariance."""
    projected = [dot(row, noise.h) for row in covariance]
    variance = 1 + dot(projected, noise.h)
    scale = lax.rsqrt(variance)
    first, *rest = _shifted(noise, projected)
    shared = [1 + first, *rest]  # the covariance of the next state with the innovation
    gain = [masked(present, each * scale * scale) for each in shared]

    columns = zip(*(_shifted(noise, row) for row in covariance), strict=True)
    carried = [_shifted(noise, list(column)) for column in columns]
    carried[0][0] += 1
    following = [
        [entry - own * other for entry, other in zip(row, shared, strict=True)]
        for row, own in zip(carried, gain, strict=True)
    ]
    return variance, scale, gain, following


def innovate(noise: Whitener, gain: list, x: list, value: Any) -> tuple[list, Any]:
    """Returns the next state, and what the past does not predict of `value`, which None makes 0."""
    innovation = -dot(noise.h, x) if value is None else value - dot(noise.h, x)
    return [a + k * innovation for a, k in zip(_shifted(noise, x), gain, strict=True)], innovation


def _shifted(noise: Whitener, x: list) -> list:
    """Multiplies by the companion matrix of D."""
    return [-dot(noise.d, x), *x[:-1]]
