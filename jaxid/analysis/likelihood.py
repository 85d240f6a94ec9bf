"""`log_likelihood`: a fit's likelihood as a function, for a sampler."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid._runtime.compilation import compiled
from jaxid.analysis.states import FilteredRecord, has_filter
from jaxid.data.record import Data, experiments_of
from jaxid.estimation.fit_errors import simulation_errors
from jaxid.estimation.options import check_channel_order, check_matches
from jaxid.fit.result import Fit
from jaxid.models.parameters import Role
from jaxid.models.state_noise import LEVELS, StateNoise
from jaxid.numerics.arma import autoregression, innovations, strides_of
from jaxid.numerics.trees import replace

_LAGS = 20  # the most in an autoregression of residuals that a fit found to be coloured
Colour = tuple[Float[Array, "p"], Float[Array, "q"]]  # D and C of the noise, without their ones


def log_likelihood(fit: Fit, data: Data | Sequence[Data]) -> Callable[[ArrayLike], Array]:
    """The Gaussian log-likelihood of the data, as a function of a vector like `fit.params`.

    It works under `jit`, `vmap` and `grad`, so NumPyro or BlackJAX can sample with it. It is -inf
    outside the fit's bounds, at a negative delay or noise level, and where the model overflows.

    A fit from `pem` has its Kalman filter's likelihood. Otherwise each output's noise level takes
    its best value, which up to a constant is the same as integrating it out under Jeffreys' prior.
    The noise's colour stays as fitted: that of `fit.noise`, or an autoregression of the residuals
    if the fit found them coloured.

    Args:
        fit: One fit, which gives the model's structure and the meaning of the vector.
        data: The record or records that it was fitted to.
    """
    if not isinstance(fit, Fit) or fit.params.ndim > 1:
        raise DataError("log_likelihood takes one Fit. Of a batch take one, as in fits[0].")
    records = experiments_of(data, driven=False, with_protocol=True)
    fit._check_experiments(len(records))
    for record in records:
        check_matches(fit.model, record)
        check_channel_order(fit, record)
    _check_is_gaussian(fit, records)
    records = tuple(map(fit._as_held, records))
    colours = None if has_filter(fit) else _colours(fit, records)
    low, high = _limits(fit)

    def function(params: ArrayLike) -> Float[Array, ""]:
        values = jnp.asarray(params, fit.params.dtype)
        if values.shape != fit.params.shape:
            raise DataError(
                f"The vector has shape {values.shape}, but must hold {list(fit.param_names)}."
            )
        inside = ((values >= low) & (values <= high)).all()
        found = _log_likelihood(fit, jnp.where(inside, values, fit.params), records, colours)
        return jnp.where(inside & ~jnp.isnan(found), found, -jnp.inf)

    return function


@compiled
def _log_likelihood(
    fit: Fit, params: Array, records: tuple[Data, ...], colours: list[Colour | None] | None
) -> Float[Array, ""]:
    fit = fit._with_params(params)
    if colours is None:
        return _of_filter(fit, records)
    residuals, total = (
        simulation_errors(fit, records, fit._setup.solver),
        jnp.zeros((), params.dtype),
    )
    for i, colour in enumerate(colours):
        squares = count = logs = jnp.zeros((), params.dtype)
        for record, errors in zip(records, residuals, strict=True):
            observed, times = ~jnp.isnan(record.y[:, i]), record._clock.times
            error, variance = errors[:, i], jnp.ones_like(errors[:, i])
            if colour is not None:
                strides = None if times is None else strides_of(times)
                error, variance = innovations(*colour, error, observed, strides)
            squares += (error**2 / variance).sum()
            count, logs = count + observed.sum(), logs + (observed * jnp.log(variance)).sum()
        total -= (count * (jnp.log(2 * jnp.pi * squares / count) + 1) + logs) / 2
    return total


def _of_filter(fit: Fit, records: tuple[Data, ...]) -> Float[Array, ""]:
    listed = StateNoise.of(fit.details).as_listed()
    numbers, unflatten = ravel_pytree(listed)
    for k, parameter in enumerate(listed.parameters()):
        if parameter.name in fit.param_names:
            numbers = numbers.at[k].set(fit.params[fit.param_names.index(parameter.name)])
    noise = unflatten(numbers).squared()
    fit, total = replace(fit, details=fit.details | noise.details()), jnp.zeros((), numbers.dtype)
    for e, record in enumerate(records):
        own = FilteredRecord.of(fit, e, record, fit.initial, fit._setup.solver)
        filtered = own.run(fit._first_state(e) if fit.initial == "estimate" else own.first_state())
        variances = filtered.gains.variances
        terms = filtered.innovations**2 / variances + jnp.log(2 * jnp.pi * variances)
        total -= jnp.where(own.experiments.observed[0], terms, 0).sum() / 2
    return total


def _colours(fit: Fit, records: tuple[Data, ...]) -> list[Colour | None]:
    if "noise" in fit.details:
        den, num = (jnp.atleast_2d(side)[:, 1:] for side in (fit.noise.den, fit.noise.num))
        return list(zip(den, num, strict=True))
    if checks.is_traced(fit.robust) or not fit.robust:
        return [None] * len(fit.output_names)
    colours: list[Colour | None] = []
    for errors in jnp.vstack(simulation_errors(fit, records, fit._setup.solver)).T:
        lags = range(min(_LAGS, len(errors) // 4) + 1)
        products = jnp.correlate(errors, errors, "full")[len(errors) - 1 :][: len(lags)]
        colours.append((autoregression(products, jnp.count_nonzero(errors)), errors[:0]))
    return colours


def _limits(fit: Fit) -> tuple[Float[np.ndarray, "p"], Float[np.ndarray, "p"]]:
    parameters = fit._parameters()
    levels = *LEVELS, "noise_decay"
    low = np.array(
        [0 if p.role == Role.DELAY or p.name.startswith(levels) else -np.inf for p in parameters]
    )
    high = np.full(len(low), np.inf)
    for name, least, most in fit._setup.bounds:
        named = [name == p.name or name in p.groups for p in parameters]
        low[named] = np.maximum(low[named], -np.inf if least is None else least)
        high[named] = np.inf if most is None else most
    return low, high


def _check_is_gaussian(fit: Fit, records: Sequence[Data]) -> None:
    """Refuses a fit whose parameters and noise model do not describe the data in full."""
    terms = {"periods": "periods", "loads": "load steps", "input_noise": "input_noise"}
    reasons = {words: np.size(fit.details.get(name, ())) > 0 for name, words in terms.items()} | {
        f"the loss {fit._setup.loss!r}": fit._setup.loss != "squared",
        "sigma": fit._setup.sigma is not None,
        "stable=False": not fit._setup.stable and not has_filter(fit),
        "a common denominator": fit._setup.common_denominator and len(fit.input_names) > 1,
        "a reference": records[0].reference is not None,
    }
    for words in (words for words, applies in reasons.items() if applies):
        raise DataError(
            f"log_likelihood does not cover a fit with {words}. Refit without that, or write the "
            "likelihood yourself around the model's simulate."
        )
