"""The `Objective` of records in time: the error of a simulation, whole or in segments."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxid._runtime.watch import call_users
from jaxid.estimation.covariance import CovarianceKind
from jaxid.estimation.experiments import Experiments
from jaxid.estimation.finish import Estimate, Verdict, judge
from jaxid.estimation.fixed_point import frozen
from jaxid.estimation.region import Region
from jaxid.estimation.replay import all_pass_errors, denominators, replay
from jaxid.estimation.residual import Residual
from jaxid.methods.coe import stepwise
from jaxid.methods.coe.objective import Mode, Objective
from jaxid.models.base import Sampling
from jaxid.models.parameters import Role
from jaxid.models.solvers import Solver, in_both_modes
from jaxid.numerics.all_pass import impulse_response
from jaxid.numerics.trees import row


class Nodes(NamedTuple):
    """The states at which the segments start. An experiment's first follows from θ instead."""

    states: Float[Array, "E K n"]
    stiffness: Float[Array, "n"]  # the cost of a squared gap between two segments


class SimulationError(Objective):
    experiments: Experiments
    solver: Solver
    states: tuple[int, ...] = eqx.field(static=True)  # the entries of x0 that are estimated
    mirrored: bool = eqx.field(
        static=True
    )  # whether an all-pass filters an unstable plant's errors
    nodes: Nodes | None = None
    segment_length: int = eqx.field(static=True, default=0)
    may_have_delay: bool = eqx.field(static=True, default=True)

    @property
    def scaled(self) -> Experiments:
        """Each output is divided by its size, so that its units do not matter."""
        experiments = self.experiments
        centre = experiments.mean_output(experiments.y) * (self.start.offset is not None)
        return experiments.in_units(frozen(experiments.natural_units(y_origin=centre)))

    @property
    def residual(self) -> Residual:
        return Residual.of(self.scaled, self.setup.loss)

    @property
    def sizes(self) -> Float[Array, "ny"]:
        return self.scaled.units.y_size

    @property
    def time_scales(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        step = self.experiments.clock.step[0]
        return step, step * self.experiments.lengths.max().astype(step.dtype)

    def has_jumps(self) -> bool:
        return bool(self.start.model._jumps(self.experiments.u[0, 0]))

    def region(self, theta: Float[Array, "p"]) -> Region:
        interval = self.experiments.clock.step[0]
        return super().region(theta)._replace(delays=self.having(Role.DELAY), interval=interval)

    def identifiable(
        self, theta: Float[Array, "p"], gram: Float[Array, "p p"]
    ) -> Float[Array, "p q"]:
        """The states of a spare experiment do not move."""
        owners = np.array([self.entries[k].experiment or 0 for k in self.free])
        is_real = jnp.asarray(self.experiments.lengths)[owners] > 0
        return is_real[:, None] * super().identifiable(theta, gram)

    def jacobian(
        self, theta: Float[Array, "p"], mode: Mode
    ) -> tuple[Float[Array, "ny rows"], Float[Array, "ny p rows"]]:
        if mode == "forward" and stepwise.is_faster(self):
            return stepwise.jacobian(self, theta)
        return super().jacobian(theta, mode)

    def judge(self, estimate: Estimate, covariance: CovarianceKind) -> Verdict:
        if self.mirrored:  # The prediction errors were minimised, and R²T is that of a simulation.
            y, gains = self.residual.y, self.prediction_gains(self.result(estimate.theta).model)
            simulated = y - (y - estimate.at.simulated) / gains[:, None]
            estimate = estimate._replace(at=estimate.at._replace(simulated=simulated))
        return judge(self.scaled, estimate, covariance, self._needed())

    def _needed(self) -> Any:
        """How many parameters each input must determine in each output. The channels of a
        state-space model share A, B and C, so each must determine its part of what is free."""
        (ny, nu), matrices = self.experiments.shape, self.having(Role.MATRIX).sum()
        if hasattr(self.start.model, "_curves"):  # A block model's parameters have no channel.
            return np.ones((ny, nu), int)
        if not (matrices and nu):
            return self.parameters.in_each_channel((ny, nu))
        each = -(-min(matrices, self.start.model._states() * (ny + nu)) // (ny * nu))
        return np.full((ny, nu), each + self.having(Role.FEEDTHROUGH).any())

    def solver_for(self, mode: Mode) -> Solver:
        if mode == "forward":
            return self.start.model._forward_mode(self.solver)
        return self.solver if mode == "reverse" else in_both_modes(self.solver)

    @property
    def segments(self) -> Experiments:
        assert self.nodes is not None
        return self.experiments.cut(self.nodes.states.shape[1], self.segment_length)

    def separate_values(self, theta: Float[Array, "p"]) -> Float[Array, "E k"] | None:
        """A spare experiment has those of the first."""
        if (own := self.result(theta).separate) is None:
            return None
        return own[np.where((e := np.arange(len(self.experiments.u))) < len(own), e, 0)]

    def penalty_at(self, theta: Float[Array, "p"]) -> Float[Array, ""]:
        """A prior counts once for what the experiments share, and once in each for its own."""
        (model, _, _, x0, separate, _), penalty = self.result(theta), self.penalty
        if penalty is None or (x0 is None and separate is None):
            return super().penalty_at(theta)

        def of_one(x0: Array | None, own: Array | None) -> Array:
            one = self.model_with(model, own)
            one = one if x0 is None else one._started_at(x0)
            return jnp.asarray(call_users(penalty, "__call__", one), theta.dtype)

        each = jax.vmap(of_one)(x0, self.separate_values(theta))
        shared = of_one(*row(frozen((self.start.x0, self.start.separate)), 0))
        return each[0] + jnp.where(self.experiments.lengths[1:] > 0, each[1:] - shared, 0).sum()

    def first_states(self, theta: Float[Array, "p"]) -> Float[Array, "E n"]:
        (model, _, _, x0, *_), experiments = self.result(theta), self.experiments
        if self.initial == "settled":
            return jax.vmap(lambda own, *at: self.model_with(model, own)._steady_state(*at))(
                self.separate_values(theta), experiments.start, experiments.u[:, 0]
            )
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
        (model, offset, *_), solver = self.result(theta), self.solver_for(mode)

        def run(u: Array, sampling: Sampling, x0: Array, own: Any) -> tuple[Array, Array]:
            y, states = self.model_with(model, own)._trajectory(u, sampling, x0, solver)
            return y + (0 if offset is None else offset), states[-1]

        own = self.separate_values(theta)
        own = None if own is None else jnp.repeat(own, len(starts) // len(own), 0)
        return segments.map(run, starts, own, together=True)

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
        if self.nodes is not None:
            return self.in_segments(theta, mode)[0]
        (model, offset, balance, x0, *_), solver = self.result(theta), self.solver_for(mode)
        linear: Any = model
        if x0 is not None:
            x0 = jnp.zeros((len(x0), model._states()), x0.dtype).at[:, self.states].set(x0)

        def run(u: Array, sampling: Sampling, x0: Array | None, own: Array | None) -> Array:
            return replay(
                self.model_with(model, own), balance, u, sampling, self.initial, x0, solver
            )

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
            y = experiments.map(run, x0, self.separate_values(theta)) + level
        return self.as_rows(y)

    def prediction_gains(self, model: Any) -> Float[Array, "ny"]:
        """How much each output's one-step prediction error exceeds its noise."""
        each = [
            denominators(model, i, self.setup.common_denominator) for i in range(model.shape[0])
        ]
        return 1 / jnp.hstack(
            [impulse_response(*both, self.experiments.clock.step[0], 1) for both in each]
        )
