"""The simulation error of any model, as a function of its free parameters."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxid.estimation.experiments import Experiments
from jaxid.estimation.finish import Result
from jaxid.estimation.fixed_point import frozen
from jaxid.estimation.parameters import Parameters, identifiable_directions
from jaxid.estimation.replay import all_pass_errors, denominators, replay
from jaxid.estimation.residual import Linearisation, Residual
from jaxid.fit.setup import Setup
from jaxid.methods.refined_iv.bounds import CORNER
from jaxid.models.base import Initial, Sampling
from jaxid.models.parameters import Role, numbers_of, with_numbers
from jaxid.numerics.all_pass import impulse_response
from jaxid.numerics.integration import Solver
from jaxid.numerics.least_squares import column_scale
from jaxid.numerics.trees import batched


class Objective(eqx.Module):
    """θ holds the free entries of `parameters`. The model keeps the user's units."""

    start: Result
    experiments: Experiments
    lower: Float[Array, "v"]
    upper: Float[Array, "v"]
    value: Float[Array, "v"]
    solver: Solver
    entries: tuple = eqx.field(static=True)
    owner: tuple[int, ...] = eqx.field(static=True)  # so that a fixed entry costs no derivative
    states: tuple[int, ...] = eqx.field(static=True)  # the entries of x0 that are estimated
    initial: Initial = eqx.field(static=True)
    setup: Setup = eqx.field(static=True)  # its loss, and how an unstable plant is filtered
    mirrored: bool = eqx.field(static=True)

    @property
    def parameters(self) -> Parameters:
        return Parameters(self.entries, np.array(self.owner), self.lower, self.upper, self.value)

    @property
    def free(self) -> np.ndarray:
        return np.flatnonzero(self.parameters.free)

    @property
    def bounds(self) -> tuple[Array, Array]:
        lower, upper = (jnp.asarray(x, self.experiments.y.dtype) for x in (self.lower, self.upper))
        return lower[self.free], upper[self.free]

    @property
    def scaled(self) -> Experiments:
        """No output's units may outweigh another's."""
        experiments = self.experiments
        centre = experiments.mean_output(experiments.y) * (self.start.offset is not None)
        return experiments.in_units(frozen(experiments.natural_units(y_origin=centre)))

    def having(self, role: Role) -> np.ndarray:
        return self.parameters.having(role)[self.free]

    def values(self) -> Float[Array, "v"]:
        values = numbers_of(self.start._replace(model=self.start.model._normalised()))
        return jnp.where(jnp.isnan(self.value), values, self.value).astype(values.dtype)

    def pinned(self, theta: Float[Array, "p"]) -> Float[Array, "p"]:
        """θ, with an entry that is on a bound following that bound in derivatives."""
        (lower, upper), step = self.bounds, self.experiments.clock.step[0]
        # A delay on a corner stays a whole number of steps.
        own = theta * jnp.where(self.having(Role.DELAY), step / frozen(step), 1)
        return jnp.where(theta <= lower, lower, jnp.where(theta >= upper, upper, own))

    def on_corners(self, theta: Float[Array, "p"]) -> Bool[Array, "p"]:
        """The delays of a whole number of steps, at which the cost may have a corner."""
        steps = theta / self.experiments.clock.step[0]
        return self.having(Role.DELAY) & (jnp.abs(steps - jnp.round(steps)) < CORNER)

    def result(self, theta: Float[Array, "p"]) -> Result:
        parameters, values = self.parameters, self.values()
        moved = values.at[self.free].set(theta)[parameters.owner]
        return with_numbers(self.start, jnp.where(parameters.estimated, moved, values))

    def directions(
        self, theta: Float[Array, "p"], gram: Float[Array, "p p"]
    ) -> Float[Array, "p q"]:
        """Steps that each change the output by about its own size."""
        scale, (model, _, _, x0) = column_scale(gram), self.result(theta)
        scale = jnp.where(scale > 0, scale, jnp.where(theta != 0, jnp.abs(theta), 1))
        owners = np.array([self.entries[k].experiment or 0 for k in self.free])
        real = jnp.asarray(self.experiments.lengths)[owners] > 0
        return real[:, None] * identifiable_directions(model, self.parameters, self.free, scale, x0)

    def simulate(self, theta: Float[Array, "p"], forward: bool = False) -> Float[Array, "ny rows"]:
        """In the scaled units. A failed simulation gives NaN."""
        (model, offset, balance, x0), units = self.result(theta), self.scaled.units
        linear: Any = model
        solver = model._forward_mode(self.solver) if forward else self.solver
        if x0 is not None:
            x0 = jnp.zeros((len(x0), model._states()), x0.dtype).at[:, self.states].set(x0)

        def run(u: Array, sampling: Sampling, x0: Array | None) -> Array:
            return replay(model, balance, u, sampling, self.initial, x0, solver)

        def predict(
            u: Array, sampling: Sampling, x0: Array | None, y: Array, observed: Array
        ) -> Array:
            common = self.setup.common_denominator
            errors = all_pass_errors(
                linear, balance, common, (u, y, observed), sampling, self.initial, x0
            )
            return y - self.prediction_gains(model) * errors

        experiments, level = self.experiments, 0 if offset is None else offset
        if self.mirrored:
            y = experiments.map(predict, x0, experiments.y - level, experiments.observed) + level
        else:
            y = experiments.map(run, x0) + level
        return ((y - units.y_origin) / units.y_size).reshape(-1, y.shape[-1]).T

    def prediction_gains(self, model: Any) -> Float[Array, "ny"]:
        """How much each output's one-step prediction error exceeds its noise."""
        each = [
            denominators(model, i, self.setup.common_denominator) for i in range(model.shape[0])
        ]
        return 1 / jnp.hstack(
            [impulse_response(*both, self.experiments.clock.step[0], 1) for both in each]
        )

    def cost(self, at: Linearisation) -> Float[Array, ""]:
        """The geometric mean of the outputs' mean losses: the likelihood, where each output has
        a noise level of its own."""
        count = self.experiments.count
        return jnp.exp(count @ jnp.log(at.cost / count + _floor(count)) / count.sum())

    def evaluate(self, theta: Float[Array, "p"]) -> Float[Array, ""]:
        residual = Residual.of(self.scaled, self.setup.loss)
        return self.cost(batched(Residual.linearise, residual, self.simulate(theta)))

    def linearise(self, theta: Float[Array, "p"], forward: bool = True) -> Linearisation:
        """Stacked over the outputs, and weighted so that their Gram matrices add up."""

        def moved(direction: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda theta: self.simulate(theta, forward), (theta,), (direction,))

        identity, residual = (
            jnp.eye(len(theta), dtype=theta.dtype),
            Residual.of(self.scaled, self.setup.loss),
        )
        at = batched(Residual.linearise, residual, *jax.vmap(moved, out_axes=(None, 1))(identity))
        # The cost is homogeneous in each output's errors, which fixes the weights' size.
        count, errors = residual.count, residual.simulation_errors(at.simulated)
        share = (
            self.cost(at)
            * count
            / count.sum()
            / ((errors * at.errors).sum(1) + count * _floor(count))
        )
        return at._replace(
            variance=share * at.variance,
            gram=share[:, None, None] * at.gram,
            gradient=share[:, None] * at.gradient,
            folded=jnp.sqrt(share)[:, None, None] * at.folded,
        )


def _floor(like: Array) -> float:
    """Of a mean squared error: what rounding leaves of an exact fit."""
    return float(10 * jnp.finfo(like.dtype).eps) ** 2
