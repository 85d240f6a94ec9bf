"""What stands in for a plain simulation: a bounded one of an unstable plant, and predictions."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxid.data.record import Data
from jaxid.estimation.initial_state import best_mix
from jaxid.estimation.replay import all_pass_errors, denominators
from jaxid.models.base import Initial
from jaxid.models.linear import LinearModel
from jaxid.models.noise import NoiseModel
from jaxid.numerics.all_pass import all_pass, impulse_response
from jaxid.numerics.arma import discrete_filter, innovations, strides_of
from jaxid.numerics.sampling import Clock
from jaxid.numerics.spectra import convolve


def filtered_residuals(
    model: LinearModel,
    balance: Array | None,
    common: bool,
    data: Data,
    offset: Array,
    initial: Initial,
) -> Float[Array, "N ny"]:
    """(A y - B u)/A* on all rows, from the best state if that is to be estimated."""
    observed = ~jnp.isnan(data.y)
    signals = data.u, jnp.where(observed, data.y, 0) - offset, observed

    def errors(x0: Array | None) -> Array:
        return all_pass_errors(model, balance, common, signals, data._sampling, initial, x0)

    if initial != "estimate":
        return errors(None)
    slopes, first = jax.jacfwd(lambda x0: (errors(x0),) * 2, has_aux=True)(
        jnp.zeros(model._states(), data.y.dtype)
    )
    # Each output has states of its own, so their units do not matter.
    return first - slopes @ best_mix(
        slopes.reshape(first.size, -1).T, first.ravel(), observed.ravel()
    )


def bounded_residuals(
    model: LinearModel, common: bool, data: Data, filtered: Float[Array, "N ny"]
) -> Float[Array, "N ny"]:
    """y less the one solution of the model's equation that stays bounded. Backwards in time an
    all-pass is its own inverse."""
    times = data._clock.times
    backwards, residuals = (
        Clock(data._clock.step, None if times is None else times[-1] - times[::-1]),
        [],
    )
    for i, errors in enumerate(filtered[::-1].T):
        for den, mirrored in zip(*denominators(model, i, common), strict=True):
            errors = all_pass(den, mirrored, errors[None], backwards)[0]
        residuals.append(errors[::-1])
    return jnp.stack(residuals, axis=1)


def prediction_errors(
    errors: Float[Array, "N ny"],
    data: Data,
    horizon: int,
    noise: NoiseModel | None,
    unstable: tuple[LinearModel, bool] | None,
) -> Float[Array, "N ny"]:
    """What is unknown `horizon` samples ahead: the innovations since, through the first terms of
    the noise's impulse response. `errors` have passed the all-pass of an `unstable` model."""
    observed, times, columns = ~jnp.isnan(data.y), data._clock.times, []
    strides = None if times is None else strides_of(times)
    for i, v in enumerate(jnp.where(observed, errors, 0).T):
        response = jnp.eye(1, horizon, dtype=v.dtype)[0]
        if noise is not None:
            num, den = (jnp.atleast_2d(side)[i] for side in (noise.num, noise.den))
            v = innovations(den[1:], num[1:], v, observed[:, i], strides)[0]
            response = discrete_filter(num, den, response)
        if unstable is not None:
            dens, mirrored = denominators(unstable[0], i, unstable[1])
            response = convolve(
                response, impulse_response(mirrored, dens, data._clock.step, horizon)
            )
        columns.append(convolve(v, response))
    return jnp.stack(columns, axis=1)
