"""A model against a measured frequency response."""

from typing import Any, NoReturn

import jax.numpy as jnp

from jaxid._checks import DataError
from jaxid._runtime.compilation import compiled
from jaxid.analysis.comparison import Comparison
from jaxid.analysis.residuals import CorrelationTest, whiteness
from jaxid.data.frequency import FrequencyData
from jaxid.estimation.spectrum import Spectrum


class ResponseComparison(Comparison):
    """`simulated` and `residuals` are complex, and shaped like the response. The scores weigh the
    points as a fit does."""

    def whiteness(self, lags: int = 25) -> CorrelationTest:
        """Of each channel's weighted errors, from one frequency to the next."""
        data: Any = self.data
        errors = self.residuals / (jnp.abs(data.response) if data.std is None else data.std)
        errors = errors[jnp.argsort(data.w)].reshape(len(data), -1)
        return whiteness(jnp.concatenate([errors.real, errors.imag]), self._lags(lags))

    def input_correlation(self, lags: int = 25) -> NoReturn:
        raise DataError("A frequency response has no input to correlate with. Use whiteness.")


@compiled
def compare_response(model: Any, data: FrequencyData) -> ResponseComparison:
    spectrum, ny = Spectrum.of(data, zero=False), data.shape[0]
    fitted = spectrum.of_model(model)
    errors, spread = (x.reshape(ny, -1).sum(1) for x in spectrum.squares(fitted))
    simulated = fitted.T[jnp.argsort(jnp.argsort(data.w))].reshape(data.response.shape)
    plain = model.frequency_response(data.w)  # where the spectrum has left a point out
    simulated = jnp.where(
        jnp.isnan(data.response) | (data.w == 0).reshape(-1, *[1] * (plain.ndim - 1)),
        plain,
        simulated,
    )
    share = errors / spread
    return ResponseComparison(
        100 * (1 - share**0.5), 1 - share, simulated, data.response - simulated, data
    )
