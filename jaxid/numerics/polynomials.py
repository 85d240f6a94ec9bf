"""Monic polynomials, stored as in `filters`: no leading 1, zeros past `order`.

Nothing here calls `eig`, which on a GPU goes back to the host.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from jaxid._internals import any_run

_MOST_INTEGRATORS = 20


def root_radius(den: Float[Array, "n"]) -> Float[Array, ""]:
    """The size of the largest root, to within a small factor (Fujiwara's bound, halved)."""
    return (jnp.abs(den) ** (1 / jnp.arange(1, len(den) + 1, dtype=den.dtype))).max()


def multiply(a: Float[Array, "n"], b: Float[Array, "m"]) -> Float[Array, "n+m-1"]:
    """The product of two full polynomials. Under `vmap`, `jnp.convolve` would let one run's NaN
    into the others."""
    rows = jnp.pad(a[:, None] * b, ((0, 0), (0, len(a)))).ravel()[: -len(a)]
    return rows.reshape(len(a), -1).sum(0)


def polynomial_growth(t: Float[Array, "N"], k: Int[Array, ""]) -> Float[Array, "N"]:
    """tᵏ/k!: the step response of k integrators."""
    factorials = jnp.cumprod(jnp.arange(_MOST_INTEGRATORS + 1, dtype=t.dtype).at[0].set(1))
    return t**k / factorials[k]


def from_roots(roots: Inexact[Array, "n"], order: Int[Array, ""] | int) -> Float[Array, "n"]:
    """The polynomial with the first `order` of `roots`."""

    def with_root(den: Array, root: Array) -> tuple[Array, None]:
        return den - root * jnp.append(1, den[:-1]), None

    used = jnp.where(jnp.arange(len(roots)) < order, roots, 0)
    return lax.scan(with_root, jnp.zeros_like(roots), used)[0].real


def is_hurwitz(den: Float[Array, "n"], order: Int[Array, ""] | int) -> Bool[Array, ""]:
    """Routh's test: whether every root lies in the open left half plane."""
    even = jnp.arange(len(den) + 1) % 2 == 0

    def reduce(p: Array, _: None) -> tuple[Array, Array]:
        lower = jnp.append(p[1:], 0)
        return lower - jnp.where(even, 0, p[0] / p[1] * jnp.append(lower[1:], 0)), p[1]

    pivots = lax.scan(reduce, jnp.append(1, den), length=len(den))[1]
    return jnp.all((pivots > 0) | (jnp.arange(len(den)) >= order))


def find_roots(
    den: Float[Array, "n"], order: Int[Array, ""] | int, wanted: Bool[Array, ""] | bool = True
) -> Complex[Array, "n"]:
    """Durand and Kerner's iteration, skipped unless `wanted`. Roots past `order` are zero."""
    n = len(den)
    index = jnp.arange(n, dtype=den.dtype)
    used = index < order
    radius = jnp.where(jnp.any(den != 0), root_radius(den), 1)
    coefficients = jnp.append(1, den / radius ** (index + 1))
    others = used & ~jnp.eye(n, dtype=bool)

    def refine(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        z, _, count = state

        def horner(value: Array, k: Array) -> tuple[Array, None]:
            return jnp.where(k <= order, value * z + coefficients[k], value), None

        value = lax.scan(horner, jnp.zeros_like(z), jnp.arange(n + 1))[0]
        step = jnp.where(used, value / jnp.where(others, z[:, None] - z, 1).prod(1), 0)
        moving = jnp.any(jnp.abs(step) > jnp.finfo(den.dtype).eps ** 0.5 * jnp.abs(z))
        return z - step, moving, count + 1

    start = (jnp.exp((2.2j - 0.1) * (index + 1)), jnp.asarray(wanted), jnp.asarray(0))
    z = lax.while_loop(lambda state: state[1] & (state[2] < 60 + 10 * n), refine, start)[0]
    return jnp.where(used, radius * z, 0)


def degree(den: Float[Array, "n"]) -> Int[Array, ""]:
    """The number of roots that are not zero."""
    return jnp.max(jnp.arange(1, len(den) + 1) * (den != 0))


@jax.custom_jvp
def stabilise(den: Float[Array, "n"], order: Int[Array, ""] | int) -> Float[Array, "n"]:
    """Mirror the roots in the right half plane, which keeps the magnitude response."""
    stable = is_hurwitz(den, order)

    def mirrored() -> Array:
        roots = find_roots(den, order, ~stable)
        flipped = from_roots(lax.complex(-jnp.abs(roots.real), roots.imag), order)
        return jnp.where(stable, den, flipped)

    return lax.cond(any_run(~stable), mirrored, lambda: den)


@stabilise.defjvp
def _stabilise_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return stabilise(*primals), jax.jvp(mirror, primals[:1], tangents[:1])[1]


def mirror(den: Float[Array, "n"]) -> Float[Array, "n"]:
    """`stabilise`, in steps that autodiff can follow, also at repeated stable roots."""
    order, known, full = degree(den), lax.stop_gradient(den), jnp.append(1, den)
    roots = find_roots(known, order, unstable := ~is_hurwitz(known, order))
    unstable &= roots.real > 0
    used = jnp.arange(len(full)) <= order

    def divide(polynomial: Array, root: Array) -> Array:
        """Horner's scheme: the quotient by s - root, and at `order` the remainder."""
        return lax.scan(lambda last, a: (last * root + a,) * 2, 0 * root, polynomial)[1]

    def flip(polynomial: Array, each: tuple[Array, Array]) -> tuple[Array, None]:
        root = each[0] * each[1]
        for _ in range(2):  # Newton's steps carry the derivatives
            quotient = divide(polynomial, root)
            root -= (
                each[1] * quotient[order] / jnp.where(each[1], divide(quotient, root)[order - 1], 1)
            )
        return polynomial + used * 2 * root * jnp.append(0, divide(polynomial, root)[:-1]), None

    return lax.scan(flip, full.astype(roots.dtype), (roots, unstable))[0][1:].real
