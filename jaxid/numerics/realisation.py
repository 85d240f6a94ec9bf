"""From state space to polynomials and zeros."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxid.numerics.polynomials import multiply

_RANK_TOLERANCE = 1e-11  # on balanced matrices of unit size
_FARTHEST_ZERO = 1e-4  # a larger share of the numerator is never noise, however small the gain


def characteristic(a: Float[Array, "n n"]) -> Float[Array, "n+1"]:
    """det(sI - A) by Berkowitz's recursion, which neither divides nor needs eigenvalues."""
    polynomial = jnp.ones(1, a.dtype)
    for k in range(len(a)):
        markov = _markov(a[:k, :k], a[:k, k], a[k, :k], a[k, k])
        polynomial = multiply(polynomial, jnp.append(1, -markov))[: k + 2]
    return polynomial


@jax.jit
def transfer_coefficients(
    a: Float[Array, "n n"], b: Float[Array, "n"], c: Float[Array, "n"], d: Float[Array, ""]
) -> tuple[Float[Array, "n+1"], Float[Array, "n+1"]]:
    """Numerator and denominator of c (sI - A)⁻¹ b + d."""
    den = characteristic(a)
    return multiply(den, _markov(a, b, c, d))[: len(den)], den


def _markov(a: Array, b: Array, c: Array, d: Array) -> Array:
    return jnp.append(d, lax.scan(lambda x, _: (a @ x, c @ x), b, length=len(a))[1])


def leading_noise(num: ArrayLike, den: ArrayLike) -> int:
    """How many leading coefficients of `num` are what rounding left of zero.

    Terms are weighed at the speed of the fastest pole, so that units do not matter. A conversion
    by the difference of two characteristic polynomials leaves noise of the denominator's size.
    """
    num, den = np.abs(np.asarray(num)), np.abs(np.asarray(den))
    speed = ((den[1:] / den[0]) ** (1 / np.arange(1, len(den)))).max(initial=0) or 1.0
    top, bottom = (p / speed ** np.arange(len(den) - len(p), len(den)) for p in (num, den))
    rounding = 1e5 * np.finfo(num.dtype).eps * max(top.max(), bottom.max())
    return int(np.argmax(top > min(rounding, _FARTHEST_ZERO * top.max())))


def invariant_zeros(
    a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray
) -> Complex[np.ndarray, "m"]:
    """Where the system matrix loses rank, by the reduction of Emami-Naeini and Van Dooren."""
    from scipy import linalg

    if len(a) == 0:
        return np.zeros(0, complex)
    a, (scale, _) = linalg.matrix_balance(a.astype(float), permute=False, separate=True)
    rate = np.linalg.norm(a, 1) or 1.0
    a, b, c = a / rate, b / scale[:, None] / rate, c * scale
    by_input = np.abs(b).max(0) + (np.abs(b).max(0) == 0)
    by_output = np.abs(c).max(1, keepdims=True) + (np.abs(c).max(1, keepdims=True) == 0)
    a, b, c, d = _reduce(a, b / by_input, c / by_output, d / by_input / by_output)
    a, b, c, d = _reduce(a.T, c.T, b.T, d.T)
    return rate * np.linalg.eigvals(a - b @ np.linalg.pinv(d) @ c).astype(complex)


def _reduce(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> tuple[np.ndarray, ...]:
    """A system with the same zeros whose D has full row rank."""
    while True:
        left, values, _ = np.linalg.svd(d)
        rank = int((values > _RANK_TOLERANCE).sum())
        c, d = left.T @ c, left.T @ d
        _, values, right = np.linalg.svd(c[rank:])
        pinned = int((values > _RANK_TOLERANCE).sum())  # states that a zero output forces to zero
        if pinned == 0:
            return a, b, c[:rank], d[:rank]
        gone, kept = right[:pinned], right[pinned:]
        c, d = np.vstack([gone @ a, c[:rank]]) @ kept.T, np.vstack([gone @ b, d[:rank]])
        a, b = kept @ a @ kept.T, kept @ b


def observability_form(
    num: Float[Array, "m+1"], den: Float[Array, "n"]
) -> tuple[Float[Array, "n n"], Float[Array, "n"], Float[Array, ""]]:
    """A, B and D, for a denominator without its leading 1. The first state is the output less D u,
    and without zeros the others are its derivatives. B holds the Markov parameters."""
    n, markov = len(den), list[Array]()
    for k, b in enumerate(jnp.pad(num, (n + 1 - len(num), 0))):
        markov.append(b - sum(den[i] * markov[k - 1 - i] for i in range(k)))
    a, parameters = jnp.eye(n, k=1, dtype=den.dtype), jnp.stack(markov)
    return a.at[n - 1 :].set(-den[::-1]), parameters[1:], parameters[0]
