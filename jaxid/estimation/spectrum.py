"""`Spectrum`: a frequency response as weighted real rows, which any `Residual` can take."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jaxid._checks import DataError
from jaxid.data.frequency import FrequencyData
from jaxid.models.linear import LinearModel
from jaxid.numerics.padding import padded_length
from jaxid.numerics.trees import array_module

_ALIASES = np.array([0, -1, 1, -2, 2, -3, 3, -4, 4])
_FAR = 1e4  # sampling frequencies: where only a feed-through is left


class Spectrum(NamedTuple):
    """Sorted by frequency, and padded. What is measured is Σ `shares` · G(`s`): one term, or for
    the estimate from a record the aliases too."""

    s: Complex[Array, "M K"]
    shares: Complex[Array, "M K"]
    response: Complex[Array, "c K"]  # channel by channel; zero where not observed
    weights: Float[Array, "c K"]  # zero likewise

    @staticmethod
    def of(data: FrequencyData, zero: bool = True) -> "Spectrum":
        """Without `zero`, a point at frequency zero is left out, as an integrator needs."""
        xp = array_module(data)
        count, w = len(data), xp.asarray(data.w)
        size = padded_length(2 * count) // 2
        order = xp.argsort(w)[np.minimum(np.arange(size), count - 1)]
        w, response = w[order], xp.asarray(data.response).reshape(count, -1)[order].T
        std = (
            xp.abs(response)
            if data.std is None
            else xp.asarray(data.std).reshape(count, -1)[order].T
        )
        observed = (np.arange(size) < count) & ~xp.isnan(response) & (std > 0) & (zero | (w > 0))
        s, shares = _aliases(xp.where(observed.any(0), w, w[-1]), data._step, data._hold, xp)
        weights = observed / xp.where(observed, std, 1)
        return Spectrum(s, shares, xp.where(observed, response, 0), weights)

    @property
    def observed(self) -> Bool[Array, "c rows"]:
        return jnp.tile(self.weights > 0, 2)

    def of_model(self, model: Any) -> Complex[Array, "c K"]:
        values = model._at(self.s.ravel()).reshape(*self.s.shape, -1)
        return (self.shares[..., None] * values).sum(0).T

    def rows(self, values: Complex[Array, "*k c K"]) -> Float[Array, "*k c rows"]:
        """The weighted real parts, and then the imaginary ones."""
        weighted = jnp.where(self.weights > 0, values * self.weights, 0)
        return jnp.concatenate([weighted.real, weighted.imag], -1)

    def relative_to(self, fitted: Complex[Array, "c K"]) -> "Spectrum":
        """Weights from the measured size would favour the points that noise made small."""
        usable = (self.weights > 0) & (jnp.abs(fitted) > 0) & jnp.isfinite(fitted)
        return self._replace(
            weights=jnp.where(usable, 1 / jnp.abs(jnp.where(usable, fitted, 1)), self.weights)
        )

    def squares(self, fitted: Complex[Array, "c K"]) -> tuple[Float[Array, "c"], Float[Array, "c"]]:
        """Of the weighted errors, and of the response about its weighted mean."""
        mass = (self.weights**2).sum(1, keepdims=True)
        mean = (self.weights**2 * self.response).sum(1, keepdims=True) / jnp.where(
            mass > 0, mass, 1
        )
        errors, spread = ((self.rows(self.response - x) ** 2).sum(1) for x in (fitted, mean))
        return errors, spread


def _aliases(w: Any, step: Any, hold: str | None, xp: Any) -> tuple[Any, Any]:
    """The outermost stand for all beyond them, as a response that falls like 1/ω would have it."""
    if step is None:
        return 1j * w[None], xp.ones((1, len(w)), w.dtype) + 0j
    step = xp.asarray(step)
    shifted = w + 2 * np.pi / step * _ALIASES[:, None].astype(w.dtype)
    shares = (w / shifted) ** (1 if hold == "zoh" else 2)
    if hold == "zoh":
        shares *= np.where(abs(_ALIASES) == _ALIASES.max(), _ALIASES.max() + 0.5, 1)[
            :, None
        ].astype(w.dtype)
    direct = 1 / hold_response(w * step, hold, xp) - shares.sum(0)
    return xp.vstack([1j * shifted, 0 * w + _FAR * 2 * np.pi / step]), xp.vstack([shares, direct])


def hold_response(angle: Any, hold: str | None, xp: Any) -> Any:
    """What holding the input does to a tone of `angle` radians a sample."""
    sinc = xp.sinc(angle / (2 * np.pi))
    return sinc * xp.exp(-0.5j * angle) if hold == "zoh" else sinc**2 + 0j


def check_matches_response(model: object, data: FrequencyData) -> None:
    if not isinstance(model, LinearModel):
        raise DataError(f"A frequency response needs a linear model, not a {type(model).__name__}.")
    if model.shape != data.shape:
        raise DataError(
            f"The model has (outputs, inputs) {model.shape}, but the data has {data.shape}. Use "
            "data.select to match them."
        )


def check_points(data: FrequencyData, parameters: Any) -> None:
    """`parameters` counts those of each channel. A point is two numbers."""
    if data.w.ndim != 1:
        raise DataError("data is a batch of responses. Map over it with jax.vmap.")
    points = data._distinct_points()
    for i, j in np.argwhere((2 * points <= parameters + 1) & (np.asarray(parameters) > 0)):
        raise DataError(
            f"Too few points: from {data.input_names[j]!r} to {data.output_names[i]!r} there are "
            f"{points[i, j]} frequencies for {np.broadcast_to(parameters, data.shape)[i, j]} "
            "parameters. Measure more, or lower the orders."
        )
