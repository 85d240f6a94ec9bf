"""A drift on each output of a state-space model, as further states for its Kalman filter."""

from typing import Any

import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from jaxid.models.base import Model, Sampling
from jaxid.models.linear import LinearModel
from jaxid.models.ode import ODE
from jaxid.models.state_noise import StateNoise
from jaxid.numerics.trees import replace


def with_states_of_drift(
    plant: Any, noise: StateNoise, sampling: Sampling
) -> tuple[Model, StateNoise, Sampling]:
    """Returns a model whose last states are the drifts, and the process noise of all its states."""
    assert noise.process is not None and noise.drift is not None and noise.decay is not None
    (clock, *rest), ny = sampling, len(noise.decay)
    if isinstance(plant, LinearModel):
        own = plant.to_state_space()
        model: Model = replace(
            own,
            A=block_diag(own.A, -jnp.diag(noise.decay)),
            B=jnp.pad(own.B, ((0, ny), (0, 0))),
            C=jnp.hstack([own.C, jnp.eye(ny, dtype=noise.decay.dtype)]),
        )
    else:
        model = _Drifting(
            plant=plant, decay=noise.decay, x0=jnp.pad(plant._default_state(), (0, ny))
        )
    if clock.doses is not None:
        clock = replace(clock, doses=jnp.pad(clock.doses, ((0, 0), (0, ny))))
    process = jnp.append(noise.process, noise.drift)
    return model, noise._replace(process=process, drift=None, decay=None), (clock, *rest)  # type: ignore[return-value]


class _Drifting(ODE):
    plant: ODE
    decay: Float[Array, "ny"]
    x0: Float[Array, "n+ny"]

    def vector_field(self, t: Array, x: Float[Array, "n+ny"], u: Float[Array, "nu"]) -> Array:
        own, drift = x[: -len(self.decay)], x[-len(self.decay) :]
        return jnp.append(self.plant._rate(t, own, jnp.asarray(u)), -self.decay * drift)

    def output(self, t: Array, x: Float[Array, "n+ny"], u: Float[Array, "nu"]) -> Array:
        own, drift = x[: -len(self.decay)], x[-len(self.decay) :]
        return self.plant._measured(t, own, jnp.asarray(u)) + drift
