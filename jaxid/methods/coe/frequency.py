"""`coe` on a frequency response: each channel is an output, and its weighted points are rows."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxid._runtime.compilation import compiled
from jaxid.data.frequency import FrequencyData
from jaxid.estimation.finish import Result, hand_over
from jaxid.estimation.fixed_point import frozen
from jaxid.estimation.options import Constraints
from jaxid.estimation.parameters import Parameters, integrating
from jaxid.estimation.residual import Residual
from jaxid.estimation.spectrum import Spectrum, check_matches_response, check_points
from jaxid.estimation.transfer.request import Form, Request
from jaxid.fit.result import Fit
from jaxid.fit.setup import Setup
from jaxid.methods.coe import start
from jaxid.methods.coe.call import (
    as_fitted,
    check_has_structure,
    check_parameters,
    check_suits_any_model,
)
from jaxid.methods.coe.free_basis import has_free_basis, well_conditioned
from jaxid.methods.coe.objective import Mode, Objective
from jaxid.methods.coe.search import Search, minimise
from jaxid.methods.frequency.fit import fit_response
from jaxid.models.base import cast
from jaxid.models.transfer import TransferFunction, TransferMatrix
from jaxid.numerics.recurrence import fold
from jaxid.numerics.trees import replace

_REWEIGHTINGS = 2  # of points without a `std`, by the size of the last fit


class ResponseError(Objective):
    spectrum: Spectrum

    @property
    def sizes(self) -> Float[Array, "c"]:
        rows = self.spectrum.rows(self.spectrum.response)
        mean = frozen(jnp.mean(jnp.abs(rows), 1, where=self.spectrum.observed))
        return jnp.where(mean > 0, mean, 1)

    @property
    def residual(self) -> Residual:
        rows, observed = self.spectrum.rows(self.spectrum.response), self.spectrum.observed
        return Residual(rows / self.sizes[:, None], observed, fold(observed), 1, self.setup.loss)

    @property
    def time_scales(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        w = frozen(self.spectrum.s[0].imag)
        return 1 / w.max(), 1 / w.min()

    def simulate(self, theta: Float[Array, "p"], mode: Mode = "reverse") -> Float[Array, "c rows"]:
        response = self.spectrum.of_model(self.result(theta).model)
        return self.spectrum.rows(response) / self.sizes[:, None]


def coe_of_response(
    data: FrequencyData,
    init: Any,
    form: Form,
    given: tuple[Setup, Constraints],
    penalty: Callable | None,
    search: Search,
    positive: bool,
) -> Fit:
    (setup, constraints), fit = given, init if isinstance(init, Fit) else None
    model = init if fit is None else fit.model
    check_has_structure(model, form)
    if model is not None:
        check_matches_response(model, data)
    is_plain = search.optimizer is None and penalty is None and not positive
    if form.poles is None and not isinstance(model, TransferFunction | TransferMatrix):
        check_suits_any_model(form, setup.common_denominator)
    elif form.poles is not None or is_plain:
        # Normal equations lose a high order's poles, so these take srivc's steps, by QR.
        form = start.with_orders_of(form, model, fit).completed_by(init, [data])
        options = search.covariance, search.tol, search.max_steps
        request = Request.read([data], form, setup, constraints, init, *options)
        fit, setup = fit_response(data, request, history=True), request.to_remember(setup)
        if is_plain:
            return hand_over(replace(fit, method="coe"), [data], setup)
        names = {"input_names": data.input_names, "output_names": data.output_names}
        fit, form = replace(fit, **names, _setup=setup), form._replace(delay=None)
        model = fit.model

    parameters = as_fitted(Parameters.of(model._parameters()), fit, form.delay)
    parameters = parameters.fix(parameters.of_channels(model._absent_channels()))
    parameters = parameters.fix(integrating(parameters, setup.integrators))
    if setup.common_denominator:
        parameters = parameters.tie_denominators(0)
    parameters = constraints.on(parameters)
    check_parameters(parameters, penalty, model)
    check_points(data, np.array(parameters.free.sum() // np.prod(data.shape)))
    objective = ResponseError(
        start=cast(Result(model), data.w.dtype),
        spectrum=Spectrum.of(data, zero=False),
        penalty=penalty,
        initial="rest",
        setup=Setup(setup.loss, stable=setup.stable),
        **Objective.fields_of(parameters),
    )
    search = search._replace(free_basis=has_free_basis(model, constraints))
    if search.free_basis:
        objective = well_conditioned(objective, constraints)
    found = minimise(objective, search)
    for _ in range(_REWEIGHTINGS if data.std is None else 0):
        found = minimise(_reweighted(objective, found.model), search)
    return hand_over(_by_output(found, objective.spectrum, data.shape[0]), [data], setup)


@compiled
def _reweighted(objective: ResponseError, model: Any) -> ResponseError:
    spectrum = objective.spectrum.relative_to(objective.spectrum.of_model(model))
    return replace(objective, start=objective.start._replace(model=model), spectrum=spectrum)


@compiled
def _by_output(fit: Fit, spectrum: Spectrum, ny: int) -> Fit:
    """With R²T for each output and not each channel, and with the criteria that `srivc` gives."""
    errors, spread = spectrum.squares(spectrum.of_model(fit.model))
    count = spectrum.observed.sum(1, dtype=errors.dtype)
    log_weights = jnp.log(jnp.where(spectrum.weights > 0, spectrum.weights, 1)).sum()
    deviance = count @ jnp.log(errors / count) - 4 * log_weights
    free = (fit.bic - fit.aic) / (jnp.log(count.mean()) - 2)
    rt2 = 1 - errors.reshape(ny, -1).sum(1) / spread.reshape(ny, -1).sum(1)
    aic, bic = deviance + 2 * free, deviance + free * jnp.log(count.sum() / ny)
    return replace(fit, rt2=rt2, offset=0 * rt2, aic=aic, bic=bic)
