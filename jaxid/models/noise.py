"""The discrete-time noise model that `rivc` estimates."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxid.models.text import number_text
from jaxid.numerics.arma import innovations


class NoiseModel(eqx.Module):
    """v = num(q⁻¹) / den(q⁻¹) e, for white e. With several outputs each array has a row for each.

    Attributes:
        num: 1, c₁, ..., c_q: the moving average.
        den: 1, d₁, ..., d_p: the autoregression.
        variance: The variance of e.
        num_stderr: The standard errors of `num`.
        den_stderr: The standard errors of `den`.
    """

    num: Float[Array, "*ny q+1"]
    den: Float[Array, "*ny p+1"]
    variance: Float[Array, "*ny"]
    num_stderr: Float[Array, "*ny q+1"]
    den_stderr: Float[Array, "*ny p+1"]

    def whiten(self, residuals: Float[Array, "N ny"]) -> Float[Array, "N ny"]:
        """The e behind each output's residuals. NaN stays NaN."""

        def one(num: Array, den: Array, v: Array) -> Array:
            e, variance = innovations(den[1:], num[1:], jnp.nan_to_num(v), ~jnp.isnan(v))
            return jnp.where(jnp.isnan(v), jnp.nan, e / jnp.sqrt(variance))

        return jax.vmap(one, (0, 0, 1), 1)(
            jnp.atleast_2d(self.num), jnp.atleast_2d(self.den), residuals
        )

    def _describe(self, output: int) -> str:
        def side(values: Array, errors: Array) -> str:
            pairs = zip(*(np.atleast_2d(x)[output, 1:] for x in (values, errors)), strict=True)
            terms = [
                f" {'-' if value < 0 else '+'} {number_text(abs(value), error)} q^-{k}"
                for k, (value, error) in enumerate(pairs, 1)
            ]
            return f"(1{''.join(terms)})" if terms else "1"

        return f"{side(self.num, self.num_stderr)} / {side(self.den, self.den_stderr)}"
