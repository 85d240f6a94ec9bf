"""`coe` on a frequency response: each channel is an output, and its weighted points are rows."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxid._checks import DataError
from jaxid._runtime.compilation import compiled
from jaxid.data.frequency import FrequencyData
from jaxid.estimation.experiments import Experiments
from jaxid.estimation.finish import Result, hand_over
from jaxid.estimation.options import Constraints
from jaxid.estimation.parameters import Parameters, integrating
from jaxid.estimation.spectrum import Spectrum, check_matches_response, check_points
from jaxid.estimation.transfer.request import delays_of
from jaxid.fit.result import Fit, quietly, warn_if_failed
from jaxid.fit.setup import Setup
from jaxid.methods.coe import start
from jaxid.methods.coe.call import as_fitted, check_parameters
from jaxid.methods.coe.objective import Mode, Objective
from jaxid.methods.frequency.fit import fit_response
from jaxid.models.base import cast
from jaxid.models.transfer import TransferFunction, TransferMatrix
from jaxid.numerics.sampling import Clock
from jaxid.numerics.trees import replace

_REWEIGHTINGS = 2


class ResponseObjective(Objective):
    spectrum: Spectrum = eqx.field(kw_only=True)

    def simulate(self, theta: Float[Array, "p"], mode: Mode = "reverse") -> Float[Array, "c rows"]:
        return self.as_rows(
            self.spectrum.rows(self.spectrum.of_model(self.result(theta).model)).T[None]
        )

    def on_corners(self, theta: Float[Array, "p"]) -> Bool[Array, "p"]:
        return jnp.zeros(len(theta), bool)


def coe_of_response(
    data: FrequencyData,
    init: Any,
    structure: tuple,
    options: dict,
    given: tuple[Setup, Constraints],
    penalty: Callable | None,
    *,
    search: Callable[[Objective], Fit],
    plain: bool,
) -> Fit:
    """`structure` and `options` are in `srivc`'s terms. A `plain` call asks for nothing more."""
    (poles, *_, delay), (setup, constraints) = structure, given
    rational = isinstance(getattr(init, "model", init), TransferFunction | TransferMatrix)
    if poles is not None or init is None or (plain and rational):
        # Normal equations lose a high order's poles, so these take srivc's steps, by QR.
        init = _fit_transfer_functions(data, init, structure, options)
        if plain:
            return warn_if_failed(replace(init, method="coe"))
        delay, setup = None, replace(setup, integrators=init._setup.integrators)
    fit = _fit_any_model(data, init, (setup, constraints), delay, penalty, search)
    return hand_over(fit, [data], setup)


def _fit_transfer_functions(data: FrequencyData, init: Any, structure: tuple, options: dict) -> Fit:
    (poles, zeros, integrators, delay), fit = structure, init if isinstance(init, Fit) else None
    if init is None and poles is None:
        raise DataError("Give poles, for a transfer function, or init, a model to start from.")
    if init is not None:
        check_matches_response(model := init if fit is None else fit.model, data)
        poles, zeros = start.orders_of(model, fit) if poles is None else (poles, zeros)
        delay = delays_of(model, fit) if delay is None else delay
    with quietly():
        return fit_response(data, poles, zeros, integrators, init=init, delay=delay, **options)


def _fit_any_model(
    data: FrequencyData,
    init: Any,
    given: tuple[Setup, Constraints],
    delay: Any,
    penalty: Callable | None,
    search: Callable[[Objective], Fit],
) -> Fit:
    fit, (setup, constraints) = init if isinstance(init, Fit) else None, given
    check_matches_response(model := init if fit is None else fit.model, data)
    parameters = as_fitted(Parameters.of(model._parameters()), fit, delay)
    parameters = parameters.fix(parameters.of_channels(model._absent_channels()))
    parameters = parameters.fix(integrating(parameters, setup.integrators))
    if setup.common_denominator:
        parameters = parameters.tie_denominators(0)
    parameters = constraints.on(parameters)
    check_parameters(parameters, penalty, model)
    check_points(data, np.array(parameters.free.sum() // np.prod(data.shape)))
    spectrum = Spectrum.of(data, zero=False)
    objective = ResponseObjective(
        start=cast(Result(model), data.w.dtype),
        experiments=_as_outputs(spectrum),
        lower=parameters.lower,
        upper=parameters.upper,
        value=parameters.value,
        solver=None,
        penalty=penalty,
        entries=parameters.entries,
        owner=tuple(parameters.owner.tolist()),
        states=(),
        initial="rest",
        setup=Setup(setup.loss, stable=setup.stable),
        mirrored=False,
        spectrum=spectrum,
    )
    found = search(objective)
    for _ in range(_REWEIGHTINGS * (data.std is None)):
        found = search(_reweighted(objective, found.model))
    return _by_output(found, spectrum, data.shape[0])


@compiled
def _as_outputs(spectrum: Spectrum) -> Experiments:
    """The record lasts one radian of the lowest frequency, which tells what counts as growth."""
    y, w = spectrum.rows(spectrum.response).T[None], spectrum.s[0].imag
    rows = y.shape[1]
    clock = Clock(
        jnp.full(1, 1 / (rows * lax.stop_gradient(w.min())), y.dtype), None, jnp.array([rows])
    )
    return Experiments(y[..., :0], y, spectrum.observed.T[None], clock, 0 * clock.step, "zoh")


@compiled
def _reweighted(objective: ResponseObjective, model: Any) -> ResponseObjective:
    spectrum = objective.spectrum.relative_to(objective.spectrum.of_model(model))
    begun = objective.start._replace(model=model)
    return replace(objective, start=begun, spectrum=spectrum, experiments=_as_outputs(spectrum))


@compiled
def _by_output(fit: Fit, spectrum: Spectrum, ny: int) -> Fit:
    """With the criteria that `srivc` would give."""
    errors, spread = spectrum.squares(spectrum.of_model(fit.model))
    count = spectrum.observed.sum(1, dtype=errors.dtype)
    sizes = jnp.log(jnp.where(spectrum.weights > 0, spectrum.weights, 1)).sum()
    deviance, free = (
        count @ jnp.log(errors / count) - 4 * sizes,
        (fit.bic - fit.aic) / (jnp.log(count.mean()) - 2),
    )
    rt2 = 1 - errors.reshape(ny, -1).sum(1) / spread.reshape(ny, -1).sum(1)
    return replace(
        fit,
        rt2=rt2,
        offset=0 * rt2,
        aic=deviance + 2 * free,
        bic=deviance + free * jnp.log(count.sum() / ny),
    )
