"""The noise of a state-space model, as `pem` estimates it:

    dx = f(x, u) dt + dw,    y = g(x, u) + v at each sample.

In a grey box, each state has white noise of its own. Each output may also drift by d, where
d' = -decay d + white noise. The states of a black box mean nothing, so there
w enters through a gain L, as the average of a white noise over the `interval` after a sample
is that sample's v. This is the innovations form in continuous time. It can shape any spectrum, has
no redundant parameter, and is as well determined at L = 0 as elsewhere.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import GetAttrKey
from jaxtyping import Array, Float

from jaxid.models.parameters import Parameter, Role, array_parameters
from jaxid.numerics.least_squares import root

LEVELS = "process_noise", "measurement_noise", "drift_noise"  # listed as standard deviations
NAMES = (  # in the order of the fields of `StateNoise`
    "process_noise",
    "measurement_noise",
    "noise_gain",
    "noise_correlation",
    "noise_interval",
    "drift_noise",
    "noise_decay",
)


class StateNoise(NamedTuple):
    """The levels are variances here, in which the likelihood is smooth at zero."""

    process: Float[Array, "n"] | None  # for each unit of time
    measurement: Float[Array, "ny"]
    gain: Float[Array, "n ny"] | None = None
    correlation: Float[Array, "pairs"] | None = None  # of v, below the diagonal
    interval: Float[Array, ""] | None = None
    drift: Float[Array, "ny"] | None = None  # for each unit of time
    decay: Float[Array, "ny"] | None = None  # of the drift

    @staticmethod
    def of(details: Mapping[str, Any]) -> "StateNoise":
        """From those of a fit."""
        process, measurement, gain, correlation, *rest = map(details.get, NAMES)
        assert process is not None and measurement is not None
        pairs = None if correlation is None else correlation[np.tril_indices(len(measurement), -1)]
        return StateNoise(
            process if gain is None else None, measurement, gain, pairs, *rest
        ).squared()

    def details(self) -> dict[str, Array]:
        levels = root(jnp.diagonal(self.intensity())), root(self.measurement)
        correlations = None if self.correlation is None else self._correlations()
        values = *levels, self.gain, correlations, self.interval, self.as_listed().drift, self.decay
        return {name: x for name, x in zip(NAMES, values, strict=True) if x is not None}

    def parameters(self) -> list[Parameter]:
        """One for each of its numbers."""
        found, pairs = [], zip(*np.tril_indices(len(self.measurement), -1), strict=True)
        for name, field in zip(NAMES, self, strict=True):
            if field is not None and name == "noise_correlation":
                found += [Parameter(f"{name}[{i},{j}]", Role.NOISE, (name,)) for i, j in pairs]
            elif field is not None:
                role = Role.CONSTANT if name == "noise_interval" else Role.NOISE
                found += array_parameters([GetAttrKey(name)], np.shape(field), role)
        return found

    def as_listed(self) -> "StateNoise":
        return self._with_levels(root)

    def squared(self) -> "StateNoise":
        """The inverse of `as_listed`."""
        return self._with_levels(lambda level: level**2)

    def _with_levels(self, function: Callable[[Array], Array]) -> "StateNoise":
        levels = self.process, self.measurement, self.drift
        process, measurement, drift = jax.tree.map(function, levels)
        return self._replace(process=process, measurement=measurement, drift=drift)

    def covariance(self) -> Float[Array, "ny ny"]:
        """Of v."""
        if self.correlation is None:
            return jnp.diag(self.measurement)
        sizes = root(self.measurement)
        return sizes[:, None] * self._correlations() * sizes

    def intensity(self) -> Float[Array, "n n"]:
        """Of w."""
        if self.gain is None:
            return jnp.diag(self.process)  # type: ignore[arg-type]
        return self.interval * self.gain @ self.covariance() @ self.gain.T  # type: ignore[operator]

    def _correlations(self) -> Float[Array, "ny ny"]:
        identity = jnp.eye(len(self.measurement), dtype=self.measurement.dtype)
        below = (0 * identity).at[np.tril_indices(len(identity), -1)].set(self.correlation)
        return identity + below + below.T
