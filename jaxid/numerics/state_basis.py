"""The observability Gramian W of a pair (A, C), and the two things that it gives a fit in which
all of A, B and C are free: a well-conditioned basis, and moves that are no mere change of basis."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxid.numerics.exponential import growth_rate
from jaxid.numerics.least_squares import column_scale, solve_normal

Times = tuple[Float[Array, ""], Float[Array, ""]]  # the shortest that the data resolve, the longest
_DOUBLINGS = 20  # They span poles twelve decades apart, since the transform centres them.


def gramian_factor(
    a: Float[Array, "n n"], c: Float[Array, "ny n"], times: Times
) -> Float[Array, "n n"]:
    """A triangular T with TᵀT = W, so that W is the identity in the basis T x. The poles are first
    shifted to the left, far enough that all decay within the record.

    Cayley's transform turns the integral into a sum, and that is doubled in square-root form,
    which keeps the digits that W itself would lose in a poor basis.
    """
    identity, (shortest, longest) = jnp.eye(len(a), dtype=a.dtype), times
    shift = 2 * jnp.maximum(growth_rate(a, shortest), 0) + 1 / longest
    centre = lax.rsqrt(shortest * longest)
    resolvent = jnp.linalg.inv((centre + shift) * identity - a)

    def double(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        factor, f = state
        return (jnp.linalg.qr(jnp.vstack([factor, factor @ f]), "r"), f @ f), None

    rows = jnp.vstack([jnp.sqrt(2 * centre) * c @ resolvent, 0 * identity])
    first = jnp.linalg.qr(rows, "r"), 2 * centre * resolvent - identity
    return lax.scan(double, first, length=_DOUBLINGS)[0][0]


def condition_number(factor: Float[Array, "n n"]) -> Float[Array, ""]:
    """Of the basis, apart from the units of its states. It is infinite if one is unobservable."""
    sizes = jnp.linalg.svd(factor * column_scale(factor.T @ factor), compute_uv=False)
    return sizes[0] / sizes[-1]


def injection(
    a: Float[Array, "n n"], c: Float[Array, "ny n"], times: Times
) -> Float[Array, "n ny"]:
    """M = W⁻¹Cᵀ. If C moves by Z and A by -M Z, every nearby system is reached in exactly one way
    (Peeters, Hanzon and Olivi, 2007). The reason is that A + M C has the mirrored poles of A."""
    factor = gramian_factor(a, c, times)
    return solve_normal(factor.T @ factor, c.T)
