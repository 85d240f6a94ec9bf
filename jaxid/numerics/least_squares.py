"""Normal equations with columns of any scale, some of which may be empty or dependent."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

_SMALL = 24


def column_scale(gram: Float[Array, "p p"]) -> Float[Array, "p"]:
    """Factors that give each column unit length; zero for an empty column."""
    energy = lax.stop_gradient(jnp.diagonal(gram))
    return jnp.where(energy > 0, lax.rsqrt(jnp.where(energy > 0, energy, 1)), 0)


def solve_scaled(
    matrix: Float[Array, "p p"],
    right: Float[Array, "p ..."],
    scale: Float[Array, "p"],
    ridge: ArrayLike = 0.0,
    pivot: bool = True,
) -> Float[Array, "p ..."]:
    """Solve after scaling rows and columns. Unknowns whose `scale` is zero come out as zero.

    A ridge at the level of rounding is always added, so a singular system gives finite numbers.
    A matrix that is close to a Gram matrix needs no `pivot`.
    """
    diagonal = jnp.where(scale > 0, ridge + 8 * jnp.finfo(matrix.dtype).eps, 1)
    scaled = scale[:, None] * matrix * scale + jnp.diag(diagonal.astype(matrix.dtype))
    by_row = scale.reshape((-1,) + (1,) * (right.ndim - 1))
    solve = jnp.linalg.solve if pivot or len(matrix) > _SMALL else _eliminate
    return by_row * solve(scaled, by_row * right)


def _eliminate(matrix: Float[Array, "p p"], right: Float[Array, "p ..."]) -> Float[Array, "p ..."]:
    """Gauss and Jordan's elimination: on a small system, quicker than the calls to LAPACK."""
    p, eps = len(matrix), jnp.finfo(matrix.dtype).eps

    def clear_column(k: Array, m: Array) -> Array:
        row = m[k] / jnp.where(jnp.abs(m[k, k]) < eps, eps, m[k, k])
        return jnp.where(jnp.arange(p)[:, None] == k, row, m - m[:, k, None] * row)

    return lax.fori_loop(0, p, clear_column, jnp.column_stack([matrix, right]))[:, p:].reshape(
        right.shape
    )


def solve_normal(gram: Float[Array, "p p"], right: Float[Array, "p ..."]) -> Float[Array, "p ..."]:
    return solve_scaled(gram, right, column_scale(gram))


def marquardt(tol: float) -> Any:
    """optimistix's solver with Marquardt's own tenfold changes of damping, and with an SVD,
    since its QR cannot be exported for CUDA."""
    import lineax as lx
    import optimistix as optx

    solver: Any = optx.LevenbergMarquardt(rtol=tol, atol=tol, linear_solver=lx.SVD())
    tenfold: Any = optx.ClassicalTrustRegion(high_cutoff=0.75, high_constant=10, low_constant=0.1)
    return eqx.tree_at(lambda solver: solver.search, solver, tenfold)


def levenberg_marquardt(
    residuals: Callable[[Array], Array], start: Float[Array, "p"], tol: float
) -> tuple[Float[Array, "p"], Array]:
    """The least-squares solution, implicitly differentiable, and whether it was reached."""
    import optimistix as optx

    def widened(x: Array, _: None) -> Array:  # optimistix works in the default float type only
        return residuals(x.astype(start.dtype)).astype(float)

    tol = max(tol, 100 * float(jnp.finfo(start.dtype).eps))
    solver = marquardt(tol)
    found: Any = optx.least_squares(widened, solver, start.astype(float), max_steps=60, throw=False)
    return found.value.astype(start.dtype), found.result == optx.RESULTS.successful


def invert_gram(
    gram: Float[Array, "p p"], ridge: ArrayLike = 0.0
) -> tuple[Float[Array, "p p"], Array]:
    """The inverse, and for each column whether it is independent of the others.

    A column is dependent if they explain all of it but rounding, or if it is empty.
    """
    inverse = solve_scaled(
        gram, jnp.eye(len(gram), dtype=gram.dtype), column_scale(gram), ridge, pivot=False
    )
    inflation = jnp.diagonal(inverse) * jnp.diagonal(gram)
    independent = (inflation > 0.5) & (inflation < jnp.finfo(gram.dtype).eps ** -0.75)
    return (inverse + inverse.T) / 2, independent
