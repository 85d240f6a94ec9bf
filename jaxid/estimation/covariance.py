"""The covariance of an estimate whose error is linear in the noise: θ̂ - θ = (ZᵀJ)⁻¹ Zᵀv."""

from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxid import _checks as checks
from jaxid.estimation.long_run import shocks_of
from jaxid.estimation.residual import Linearisation
from jaxid.numerics.batches import seldom
from jaxid.numerics.exponential import product
from jaxid.numerics.gaps import opened_up
from jaxid.numerics.least_squares import column_scale, invert_gram, solve_scaled
from jaxid.numerics.whiteness import is_plain_noise

CovarianceKind = Literal["auto", "white", "robust"]


class Covariance(NamedTuple):
    """The estimate's error is `influence @ shocks` for white shocks of unit variance.

    `influence` and `shocks` serve only to relate several outputs, and are otherwise None.
    """

    matrix: Float[Array, "p p"]
    robust: Bool[Array, ""]
    influence: Float[Array, "p rows"] | None = None
    shocks: Float[Array, "rows"] | None = None


def read_covariance(kind: CovarianceKind) -> CovarianceKind:
    checks.one_of("covariance", kind, ("auto", "white", "robust"))
    return kind


def invert(
    gram: Float[Array, "p p"],
    cross: Float[Array, "p p"] | None,
    directions: Float[Array, "p q"],
    optional: ArrayLike | None,
) -> tuple[Float[Array, "p p"], Bool[Array, ""]]:
    """(ZᵀJ)⁻¹ on the span of `directions`, and whether the data determine all that are not
    `optional`. `cross` is None where Z = J."""
    optional = False if optional is None else optional
    ridge = jnp.asarray(optional, gram.dtype) * jnp.finfo(gram.dtype).eps ** 0.9
    inverse, independent = invert_gram(product(directions.T, gram, directions), ridge)
    if cross is not None:
        cross, identity = directions.T @ cross @ directions, jnp.eye(len(inverse), dtype=gram.dtype)
        inverse = solve_scaled(cross, identity, column_scale(jnp.abs(cross)))
    determined = jnp.all(independent | optional | ~directions.any(0))
    return product(directions, inverse, directions.T), determined


def of_one_output(
    inverse: Float[Array, "p p"],
    at: Linearisation,
    observed: Bool[Array, "rows"],
    kind: CovarianceKind,
    joint: bool = False,
    shared: bool = False,
) -> Covariance:
    """The robust covariance holds for noise of any colour and of a changing level, as `long_run`
    explains. "auto" takes it unless the errors look like white noise of one level.

    `joint` keeps what relates this output to others, and `shared` says that they share θ.
    """

    def rows(at: Linearisation = at) -> Array:  # unfolded only in the branch that needs them
        return at.jacobian if at.instruments is None else at.instruments

    def white() -> Covariance:
        matrix = at.variance * inverse
        if at.instruments is not None or shared:
            matrix = matrix @ (rows() @ rows().T) @ inverse.T
        if not joint:
            return Covariance(matrix, jnp.array(False))
        return Covariance(
            matrix, jnp.array(False), jnp.sqrt(at.variance) * inverse @ rows(), at.errors
        )

    if kind == "white":
        return white()

    def robust(at: Linearisation) -> Covariance:
        jacobian = rows(at) if at.cross is None else at.jacobian
        shocks = shocks_of(at.errors, at.variance, inverse @ rows(at), jacobian, observed)
        related = [opened_up(x, observed) for x in shocks] if joint else []
        return Covariance(shocks.influence @ shocks.influence.T, jnp.array(True), *related)

    if kind == "robust":
        return robust(at.with_rows())
    is_needed = ~is_plain_noise(at.errors, at.simulated, observed)
    return seldom(is_needed, lambda: robust(at.with_rows()), white())


def across_outputs(stacked: Covariance) -> Float[Array, "ny p ny p"]:
    """The covariance of several outputs' estimates, whose noises may be correlated."""
    outputs, p = stacked.matrix.shape[:2]
    if stacked.influence is None or stacked.shocks is None:
        return stacked.matrix.reshape(1, p, 1, p)
    squares, present = stacked.shocks**2, (stacked.shocks != 0).astype(stacked.matrix.dtype)
    shared = squares @ present.T  # each output's energy on the rows that it shares with another
    both = shared * shared.T
    correlation = stacked.shocks @ stacked.shocks.T * lax.rsqrt(jnp.where(both > 0, both, 1))
    flat = stacked.influence.reshape(outputs * p, -1)
    across = (flat @ flat.T).reshape(outputs, p, outputs, p) * correlation[:, None, :, None]
    same = jnp.eye(outputs, dtype=bool)[:, None, :, None]
    return jnp.where(same, stacked.matrix[:, :, None], across)
