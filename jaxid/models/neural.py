"""The model that `neural_ode` fits."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxid._checks import DataError
from jaxid.models.ode import ODE
from jaxid.models.parameters import Parameter, Role


class NeuralODE(ODE):
    """A linear state-space model, plus a network in its dynamics and one in its output.

    With v = (u - u_level) / u_size and z = [x; v; 1],

        x' = speed · (dynamics z + outer tanh(inner z)),
        y = y_level + y_size · (readout z + output_outer tanh(output_inner [x; 1])).
    """

    dynamics: Float[Array, "n n+nu+1"]
    readout: Float[Array, "ny n+nu+1"]
    inner: Float[Array, "h n+nu+1"]
    outer: Float[Array, "n h"]
    output_inner: Float[Array, "k n+1"]
    output_outer: Float[Array, "ny k"]
    x0: Float[Array, "n"]
    speed: Float[Array, "n"]
    u_level: Float[Array, "nu"]
    u_size: Float[Array, "nu"]
    y_level: Float[Array, "ny"]
    y_size: Float[Array, "ny"]

    def vector_field(self, t: Array, x: Float[Array, "n"], u: Float[Array, "nu"]) -> Array:
        z = self._features(x, u)
        return self.speed * (
            _times(self.dynamics, z) + _times(self.outer, jnp.tanh(_times(self.inner, z)))
        )

    def output(self, t: Array, x: Float[Array, "n"], u: Float[Array, "nu"]) -> Array:
        bend = _times(self.output_outer, jnp.tanh(_times(self.output_inner, jnp.append(x, 1))))
        return self.y_level + self.y_size * (_times(self.readout, self._features(x, u)) + bend)

    def _features(self, x: Array, u: Array) -> Array:
        return jnp.append(jnp.append(x, (u - self.u_level) / self.u_size), 1)

    def _check_inputs(self, shape: tuple[int, ...]) -> None:
        if shape[1] != len(self.u_size):
            raise DataError(f"u has shape {shape}, but the model has {len(self.u_size)} inputs.")

    def _parameters(self) -> list[Parameter]:
        roles = dict.fromkeys(("speed", "u_level", "u_size", "y_level", "y_size"), Role.CONSTANT)
        roles["x0"] = Role.DEFAULT_STATE
        return [p._replace(role=roles.get(p.groups[0], Role.WEIGHT)) for p in super()._parameters()]


def _times(matrix: Float[Array, "i j"], vector: Float[Array, "j"]) -> Float[Array, "i"]:
    """A product that XLA fuses with what surrounds it."""
    return (matrix * vector).sum(-1)
