"""The covariance of an estimate whose error is linear in the noise: θ̂ - θ = (ZᵀJ)⁻¹ Zᵀv."""

from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxid import _checks as checks
from jaxid.estimation.residual import Linearisation
from jaxid.numerics.arma import autoregression
from jaxid.numerics.batches import seldom
from jaxid.numerics.exponential import product
from jaxid.numerics.gaps import closed_up, opened_up
from jaxid.numerics.least_squares import column_scale, invert_gram, root, solve_scaled
from jaxid.numerics.padding import padded_length
from jaxid.numerics.spectra import fast_length
from jaxid.numerics.whiteness import autocorrelation, has_colour

CovarianceKind = Literal["auto", "white", "robust"]
_MOST_LEVERAGE = 0.8  # Beyond this, the error that is left is no guide to the sample's noise.
AR_ORDER = 32  # the most lags with which coloured errors are described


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
    """The robust covariance models the errors as an autoregression over the samples that exist,
    and passes (ZᵀJ)⁻¹ Zᵀ backwards through it. "auto" takes it where they are not white. If it
    is asked for by name, it also allows for errors whose size varies.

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
    count = observed.sum(dtype=inverse.dtype)

    def robust(at: Linearisation) -> Covariance:
        r = autocorrelation(at.errors, observed, AR_ORDER)
        d = jnp.append(1, autoregression(r, count))
        size = fast_length(2 * padded_length(len(observed)))
        response = jnp.fft.rfft(d, size)
        tones = jnp.fft.rfft(closed_up(inverse @ rows(at), observed), size)
        shaped = jnp.fft.irfft(tones / response.conj(), size) * jnp.sqrt(at.variance * (d @ r))
        shocks = jnp.fft.irfft(jnp.fft.rfft(closed_up(at.errors, observed), size) * response, size)
        if kind == "robust":  # Each shock stands for its own variance, as in White's covariance.
            measured = jnp.arange(size) < count
            relative = shocks**2 / jnp.mean(shocks**2, where=measured)
            # A sample draws the fit towards itself, which hides its error (MacKinnon and White).
            leverage = closed_up((inverse @ rows(at) * at.jacobian).sum(0), observed)
            relative /= (
                jnp.pad(1 - leverage.clip(0, _MOST_LEVERAGE), (0, size - len(leverage))) ** 2
            )
            shaped *= root(jnp.where(measured & jnp.isfinite(relative), relative, 1))
        if not joint:
            return Covariance(shaped @ shaped.T, jnp.array(True))
        related = opened_up(shaped, observed), opened_up(shocks, observed)
        return Covariance(shaped @ shaped.T, jnp.array(True), *related)

    if kind == "robust":
        return robust(at.with_rows())
    return seldom(has_colour(at.errors, observed), lambda: robust(at.with_rows()), white())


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
