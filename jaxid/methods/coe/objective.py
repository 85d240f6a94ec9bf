"""The simulation error of any model, as a function of its free parameters."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxid.data.record import Data
from jaxid.estimation.losses import Loss, measure
from jaxid.estimation.parameters import matches
from jaxid.models.linear import LinearModel
from jaxid.models.parameters import with_values
from jaxid.models.replay import replay
from jaxid.numerics.integration import ForwardOnly
from jaxid.numerics.trees import batched


class Objective(eqx.Module):
    """`values` holds the plant's parameters, then the offsets, then each experiment's state.

    θ holds those that are free: `source[k]` is the entry of θ that value k takes, or -1.
    """

    model: Any
    records: tuple[Data, ...]
    values: Float[Array, "v"]
    lower: Float[Array, "p"]
    upper: Float[Array, "p"]
    solver: Any
    names: tuple[str, ...] = eqx.field(static=True)
    source: tuple[int, ...] = eqx.field(static=True)
    states: tuple[int, ...] = eqx.field(static=True)  # the entries of x0 that are estimated
    offset: bool = eqx.field(static=True)
    initial: str = eqx.field(static=True)
    loss: str = eqx.field(static=True)

    @property
    def free(self) -> np.ndarray:
        """For each entry of θ, the first value that takes it."""
        return np.array([self.source.index(k) for k in range(max(self.source) + 1)])

    @property
    def free_names(self) -> list[str]:
        return [self.names[k] for k in self.free]

    @property
    def is_delay(self) -> np.ndarray:
        linear = isinstance(self.model, LinearModel)
        return np.array([linear and matches(name, "delay") for name in self.free_names])

    def expand(self, theta: Float[Array, "p"]) -> Float[Array, "v"]:
        source = np.array(self.source)
        return jnp.where(source >= 0, theta[source], self.values)

    def unpack(self, theta: Float[Array, "p"]) -> tuple[Any, Float[Array, "ny"], Array | None]:
        """The model, the offsets, and a state for each experiment."""
        values, outputs = self.expand(theta), self.records[0].y.shape[1]
        end = len(values) - len(self.states) * len(self.records)
        plant = end - outputs * self.offset
        model = with_values(self.model, self.names[:plant], values[:plant])
        offset = values[plant:end] if self.offset else jnp.zeros(outputs, values.dtype)
        if not self.states:
            return model, offset, None
        x0 = jnp.zeros((len(self.records), model._states()), values.dtype)
        return model, offset, x0.at[:, self.states].set(values[end:].reshape(len(x0), -1))

    def measured(
        self,
    ) -> tuple[Float[Array, "ny rows"], Bool[Array, "ny rows"], Float[Array, "ny 1"]]:
        """The outputs, zero where missing; where they are not; and their sizes."""
        y = jnp.concatenate([record.y for record in self.records]).T
        observed = ~jnp.isnan(y)
        y = jnp.where(observed, y, 0)
        centre = jnp.mean(y, 1, where=observed, keepdims=True) * self.offset
        size = lax.stop_gradient(jnp.mean(jnp.abs(y - centre), 1, where=observed, keepdims=True))
        return y, observed, jnp.where(size > 0, size, 1)

    def errors(
        self, theta: Float[Array, "p"], forward_only: bool = False
    ) -> Float[Array, "ny rows"]:
        """In units of each output's size. A failed simulation gives NaN."""
        model, offset, x0 = self.unpack(theta)
        solver = self.solver
        if forward_only and not (solver is None and isinstance(model, LinearModel)):
            solver = ForwardOnly(solver)
        states: Sequence = [None] * len(self.records) if x0 is None else list(x0)
        runs = [
            replay(model, r, self.initial, x, solver)
            for r, x in zip(self.records, states, strict=True)
        ]
        y, observed, size = self.measured()
        return jnp.where(observed, y - (jnp.concatenate(runs) + offset).T, 0) / size

    def cost(self, errors: Float[Array, "ny rows"]) -> tuple[Float[Array, ""], Loss]:
        """The geometric mean of the outputs' mean losses: the likelihood, where each output has
        a noise level of its own. No output's units then outweigh another's."""
        observed = self.measured()[1]
        losses = batched(lambda e, observed: measure(self.loss, e, observed), errors, observed)
        count = observed.sum(1, dtype=errors.dtype)
        means = losses.cost / count + (10 * jnp.finfo(errors.dtype).eps) ** 2
        return jnp.exp(count @ jnp.log(means) / count.sum()), losses


class Local(NamedTuple):
    """Near θ the cost is about cost - 2 gradientᵀ δ + δᵀ gram δ."""

    cost: Float[Array, ""]
    gradient: Float[Array, "p"]
    gram: Float[Array, "p p"]
    columns: Float[Array, "ny p rows"]  # weighted
    errors: Float[Array, "ny rows"]
    losses: Loss
    shares: Float[Array, "ny"]  # of each output in the weights


def approximate(objective: Objective, theta: Float[Array, "p"], forward_only: bool = True) -> Local:
    def moved(direction: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda theta: objective.errors(theta, forward_only), (theta,), (direction,))

    errors, columns = jax.vmap(moved, out_axes=(None, 0))(jnp.eye(len(theta), dtype=theta.dtype))
    cost, losses = objective.cost(errors)
    count = objective.measured()[1].sum(1, dtype=cost.dtype)
    # The cost is homogeneous in each output's errors, which fixes the weights' size.
    squares = (losses.weights * errors**2).sum(1) + count * (10 * jnp.finfo(cost.dtype).eps) ** 2
    shares = cost * count / count.sum() / squares
    root = jnp.sqrt(shares)[:, None] * jnp.sqrt(jnp.where(losses.weights > 0, losses.weights, 1))
    columns = -columns * root
    flat = columns.reshape(len(theta), -1)
    gradient = flat @ (root * errors).ravel()
    return Local(cost, gradient, flat @ flat.T, columns.swapaxes(0, 1), errors, losses, shares)
