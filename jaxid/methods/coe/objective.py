"""The simulation error of any model, as a function of its free parameters."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxid.estimation.experiments import Experiments
from jaxid.estimation.finish import Result
from jaxid.estimation.fixed_point import frozen
from jaxid.estimation.options import POSITIVE
from jaxid.estimation.parameters import Parameters, identifiable_directions
from jaxid.estimation.replay import all_pass_errors, denominators, replay
from jaxid.estimation.residual import Linearisation, Residual
from jaxid.fit.setup import Setup
from jaxid.methods.coe import stepwise
from jaxid.methods.refined_iv.bounds import CORNER
from jaxid.models.base import Initial, Sampling
from jaxid.models.parameters import Role, numbers_of, with_numbers
from jaxid.models.solvers import Solver, in_both_modes
from jaxid.numerics.all_pass import impulse_response
from jaxid.numerics.least_squares import column_scale, root, semidefinite_factor
from jaxid.numerics.trees import batched, replace

_LEAP = 100  # times a parameter's size: the most that a step of 1 may move it
Mode = Literal["forward", "reverse", "both"]  # of the derivatives that will be taken


class Nodes(NamedTuple):
    """The states at which the segments start. An experiment's first follows from θ instead."""

    states: Float[Array, "E K n"]
    stiffness: Float[Array, "n"]  # the cost of a squared gap between two segments


class Objective(eqx.Module):
    """θ holds the free entries of `parameters`. The model keeps the user's units."""

    start: Result
    experiments: Experiments
    lower: Float[Array, "v"]
    upper: Float[Array, "v"]
    value: Float[Array, "v"]
    solver: Solver
    penalty: Callable | None
    entries: tuple = eqx.field(static=True)
    owner: tuple[int, ...] = eqx.field(static=True)  # so that a fixed entry costs no derivative
    states: tuple[int, ...] = eqx.field(static=True)  # the entries of x0 that are estimated
    initial: Initial = eqx.field(static=True)
    setup: Setup = eqx.field(static=True)  # its loss, and how an unstable plant is filtered
    mirrored: bool = eqx.field(static=True)
    nodes: Nodes | None = None
    segment_length: int = eqx.field(static=True, default=0)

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

    def with_free_delays(self) -> "Objective":
        own, absent = self.parameters, self.start.model._absent_channels()
        owner = own.release(own.having(Role.DELAY) & ~own.of_channels(absent)).owner
        return replace(self, owner=tuple(owner.tolist()))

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

    def first(self) -> Float[Array, "p"]:
        return jnp.clip(self.values()[self.free], *self.bounds)

    def moved(self, theta: Float[Array, "p"], step: Float[Array, "p"]) -> Float[Array, "p"]:
        """Within the bounds. A positive parameter falls by a factor: only a step of some fifty
        times its size takes it to its bound."""
        lower, upper = self.bounds
        slowed = (lower == POSITIVE) & (step < 0)
        reach = jnp.where(slowed, 1.02 * theta, 1)
        ahead = theta + step * reach / (reach - slowed * step)
        return jnp.where(ahead < lower, lower, jnp.where(ahead > upper, upper, ahead))

    def unpressed(self, theta: Float[Array, "p"], gradient: Float[Array, "p"]) -> Bool[Array, "p"]:
        """The entries that the data do not press against a bound."""
        lower, upper = self.bounds
        return ~((theta <= lower) & (gradient < 0)) & ~((theta >= upper) & (gradient > 0))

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
        # A constant that hardly acts, such as a limit that is never reached, must not leap.
        leaps = self.having(Role.FIELD) & (theta != 0)
        scale = jnp.where(leaps, jnp.minimum(scale, _LEAP * jnp.abs(theta)), scale)
        owners = np.array([self.entries[k].experiment or 0 for k in self.free])
        real = jnp.asarray(self.experiments.lengths)[owners] > 0
        return real[:, None] * identifiable_directions(model, self.parameters, self.free, scale, x0)

    def solver_for(self, mode: Mode) -> Solver:
        if mode == "forward":
            return self.start.model._forward_mode(self.solver)
        return self.solver if mode == "reverse" else in_both_modes(self.solver)

    @property
    def segments(self) -> Experiments:
        assert self.nodes is not None
        return self.experiments.cut(self.nodes.states.shape[1], self.segment_length)

    def first_states(self, theta: Float[Array, "p"]) -> Float[Array, "E n"]:
        (model, _, _, x0), experiments = self.result(theta), self.experiments
        if self.initial == "settled":
            return jax.vmap(model._steady_state)(experiments.start, experiments.u[:, 0])
        own = model._default_state().astype(theta.dtype)
        return jnp.tile(own, (len(experiments.u), 1)) if x0 is None else x0

    def starts(self, theta: Float[Array, "p"]) -> Float[Array, "E K n"]:
        assert self.nodes is not None
        return self.nodes.states.at[:, 0].set(self.first_states(theta))

    def run_segments(
        self,
        theta: Float[Array, "p"],
        segments: Experiments,
        starts: Float[Array, "S n"],
        mode: Mode,
    ) -> tuple[Float[Array, "S L ny"], Float[Array, "S n"]]:
        """Their outputs, and the states at which they end."""
        (model, offset, _, _), solver = self.result(theta), self.solver_for(mode)

        def run(u: Array, sampling: Sampling, x0: Array) -> tuple[Array, Array]:
            y, states = model._trajectory(u, sampling, x0, solver)
            return y + (0 if offset is None else offset), states[-1]

        return segments.map(run, starts, together=True)

    def in_segments(self, theta: Float[Array, "p"], mode: Mode) -> tuple[Array, Array]:
        """`simulate`, and the state at each segment's end."""
        (experiments, rows, ny), starts = self.experiments.y.shape, self.starts(theta)
        y, ends = self.run_segments(theta, self.segments, starts.reshape(-1, starts.shape[2]), mode)
        y = y[:, :-1].reshape(experiments, -1, ny)[:, :rows]
        return self.as_rows(jnp.pad(y, ((0, 0), (0, rows - y.shape[1]), (0, 0)))), ends

    def as_rows(self, y: Float[Array, "E N ny"]) -> Float[Array, "ny rows"]:
        units = self.scaled.units
        return ((y - units.y_origin) / units.y_size).reshape(-1, y.shape[-1]).T

    def simulate(self, theta: Float[Array, "p"], mode: Mode = "reverse") -> Float[Array, "ny rows"]:
        """In the scaled units. A failed simulation gives NaN."""
        if self.nodes is not None:
            return self.in_segments(theta, mode)[0]
        (model, offset, balance, x0), solver = self.result(theta), self.solver_for(mode)
        linear: Any = model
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
        return self.as_rows(y)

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

    def in_users_units(self, cost: Float[Array, "*steps"]) -> Float[Array, "*steps"]:
        count, size = self.experiments.count, self.scaled.units.y_size
        return cost * jnp.exp(2 * count @ jnp.log(size) / count.sum())

    def evaluate(self, theta: Float[Array, "p"], mode: Mode = "reverse") -> Float[Array, ""]:
        residual = Residual.of(self.scaled, self.setup.loss)
        return self.cost(batched(Residual.linearise, residual, self.simulate(theta, mode)))

    def penalised(self, theta: Float[Array, "p"], noise: Float[Array, ""]) -> Float[Array, ""]:
        """What the penalty adds to the cost, for a `noise` of that mean square."""
        if self.penalty is None:
            return jnp.zeros_like(noise)
        value = jnp.asarray(self.penalty(self.result(theta).model), theta.dtype)
        return noise * value / self.experiments.count.sum()

    def prior(
        self, theta: Float[Array, "p"], noise: Float[Array, ""]
    ) -> tuple[Array, Array, Array]:
        """That, with what it adds to the gradient and to the Gram matrix."""
        value, slope = jax.value_and_grad(self.penalised)(theta, noise)
        convex = semidefinite_factor(jax.hessian(self.penalised)(theta, noise) / 2)
        return value, -slope / 2, convex @ convex.T

    def quadratic(
        self, theta: Float[Array, "p"], at: Linearisation, noise: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """The cost, gradient and Gram matrix of all outputs and the penalty."""
        own = self.cost(at), at.gradient.sum(0), at.gram.sum(0)
        if self.penalty is None:
            return own
        return jax.tree.map(jnp.add, own, self.prior(theta, own[0] if noise is None else noise))

    def linearise(self, theta: Float[Array, "p"], forward: bool = True) -> Linearisation:
        def moved(direction: Array) -> tuple[Array, Array]:
            simulate = partial(self.simulate, mode="forward" if forward else "both")
            return jax.jvp(simulate, (theta,), (direction,))

        if forward and stepwise.is_faster(self):
            return self.linearised(*stepwise.jacobian(self, theta))
        identity = jnp.eye(len(theta), dtype=theta.dtype)
        return self.linearised(*jax.vmap(moved, out_axes=(None, 1))(identity))

    def linearised(
        self, simulated: Float[Array, "ny rows"], jacobian: Float[Array, "ny p rows"]
    ) -> Linearisation:
        """Stacked over the outputs, and weighted so that their Gram matrices add up."""
        residual = Residual.of(self.scaled, self.setup.loss)
        at = batched(Residual.linearise, residual, simulated, jacobian)
        share = self._shares(at)
        return at._replace(
            variance=share * at.variance,
            gram=share[:, None, None] * at.gram,
            gradient=share[:, None] * at.gradient,
            folded=jnp.sqrt(share)[:, None, None] * at.folded,
        )

    def weighted_errors(self, at: Linearisation) -> Float[Array, "ny rows"]:
        """Weighted as the Jacobian is."""
        errors = Residual.of(self.scaled).simulation_errors(at.simulated)
        weights = self._shares(at)[:, None] * (1 if at.weights is None else at.weights)
        return errors * root(weights)

    def _shares(self, at: Linearisation) -> Float[Array, "ny"]:
        """The cost is homogeneous in each output's errors, which fixes their weights."""
        count, errors = (
            self.experiments.count,
            Residual.of(self.scaled).simulation_errors(at.simulated),
        )
        pull = (errors * at.errors).sum(1) + count * _floor(count)
        return self.cost(at) * count / count.sum() / pull


def _floor(like: Array) -> float:
    """Of a mean squared error: what rounding leaves of an exact fit."""
    return float(10 * jnp.finfo(like.dtype).eps) ** 2
