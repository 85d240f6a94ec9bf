"""The output error of any model, as a function of its free parameters.

`Objective` does not know what its rows are. In `simulation` they are samples in time, and in
`frequency` the points of a response.
"""

import abc
from collections.abc import Callable
from functools import partial
from typing import ClassVar, Literal, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxid._runtime.watch import call_users
from jaxid.estimation.covariance import CovarianceKind
from jaxid.estimation.criterion import Criterion, Quadratic
from jaxid.estimation.finish import Estimate, Result, Verdict, judge_rows
from jaxid.estimation.options import POSITIVE
from jaxid.estimation.parameters import Parameters, identifiable_directions
from jaxid.estimation.region import Region
from jaxid.estimation.residual import Linearisation, Residual
from jaxid.fit.setup import Setup
from jaxid.models.base import Initial, Model, with_values
from jaxid.models.parameters import Role, numbers_of, with_numbers
from jaxid.models.state_space import StateSpace
from jaxid.numerics.least_squares import column_scale, root, semidefinite_factor
from jaxid.numerics.trees import batched, replace

_LONGEST_MOVE = 100  # times a parameter's size: the most that a unit step may move it
Mode = Literal["forward", "reverse", "both"]  # of the derivatives that will be taken


class Objective(Criterion):
    """θ holds the free entries of `parameters`. The model keeps the user's units.

    The cost is the geometric mean of the outputs' mean losses, which is the likelihood where each
    output has a noise level of its own.
    """

    start: Result
    lower: Float[Array, "v"]
    upper: Float[Array, "v"]
    value: Float[Array, "v"]
    penalty: Callable | None
    entries: tuple = eqx.field(static=True)
    owner: tuple[int, ...] = eqx.field(static=True)  # so that a fixed entry costs no derivative
    initial: Initial = eqx.field(static=True)
    setup: Setup = eqx.field(static=True)  # its loss, and how an unstable plant is filtered
    separate: tuple[str, ...] = eqx.field(static=True, default=(), kw_only=True)  # as in `Setup`
    # If set, A is not in θ but follows C, as `free_basis` explains.
    injection: Float[Array, "n ny"] | None = eqx.field(default=None, kw_only=True)

    method: ClassVar[str] = "coe"

    @property
    @abc.abstractmethod
    def residual(self) -> Residual:
        """The measured rows of each output, divided by its entry in `sizes`."""

    @property
    @abc.abstractmethod
    def sizes(self) -> Float[Array, "ny"]: ...

    @property
    @abc.abstractmethod
    def time_scales(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The shortest time that the data resolve, and the longest."""

    @abc.abstractmethod
    def simulate(self, theta: Float[Array, "p"], mode: Mode = "reverse") -> Float[Array, "ny rows"]:
        """The model's rows, in the units of `residual`. A failed simulation gives NaN."""

    def has_jumps(self) -> bool:
        """Whether the model switches, as with friction, so that its cost has ridges."""
        return False

    def judge(self, estimate: Estimate, covariance: CovarianceKind) -> Verdict:
        return judge_rows(self.residual, self.sizes, estimate, covariance)

    # The parameters

    @staticmethod
    def fields_of(parameters: Parameters) -> dict:
        """The constructor's arguments that hold the parameters."""
        names = "lower", "upper", "value", "entries"
        return {name: getattr(parameters, name) for name in names} | {
            "owner": tuple(parameters.owner.tolist())
        }

    @property
    def parameters(self) -> Parameters:
        return Parameters(self.entries, np.array(self.owner), self.lower, self.upper, self.value)

    @property
    def free(self) -> np.ndarray:
        """The entries that θ holds."""
        own = self.parameters
        return np.flatnonzero(
            own.free if self.injection is None else own.free & ~own.named("", "A")
        )

    def with_free_delays(self) -> Self:
        own, absent = self.parameters, self.start.model._absent_channels()
        owner = own.release(own.having(Role.DELAY) & ~own.of_channels(absent)).owner
        return replace(self, owner=tuple(owner.tolist()))

    def having(self, role: Role) -> np.ndarray:
        return self.parameters.having(role)[self.free]

    def values(self) -> Float[Array, "v"]:
        values = numbers_of(self.start._replace(model=self.start.model._normalised()))
        return jnp.where(jnp.isnan(self.value), values, self.value).astype(values.dtype)

    def first(self) -> Float[Array, "p"]:
        region = self.region(theta := self.values()[self.free])
        return jnp.clip(theta, region.lower, region.upper)

    def result(self, theta: Float[Array, "p"]) -> Result:
        parameters, values = self.parameters, self.values()
        moved = values.at[self.free].set(theta)[parameters.owner]
        result = with_numbers(self.start, jnp.where(parameters.estimated, moved, values))
        if self.separate:
            result = result._replace(model=self.model_with(result.model, result.separate[0]))  # type: ignore[index]
        if self.injection is None:
            return result
        model, before = cast(StateSpace, result.model), cast(StateSpace, self.start.model)
        return result._replace(
            model=replace(model, A=model.A - self.injection @ (model.C - before.C))
        )

    def model_with(self, model: Model, own: Float[Array, "k"] | None) -> Model:
        """With one experiment's separate parameters."""
        return model if own is None else with_values(model, self.separate, own)

    def as_listed(self, theta: Float[Array, "p"]) -> Result:
        """The result with the numbers that `Fit.params` lists."""
        return self.result(theta)

    def details(self, theta: Float[Array, "p"], at: Linearisation) -> dict[str, Array]:
        separate = self.result(theta).separate
        return {} if separate is None else {"separate": separate}

    def region(self, theta: Float[Array, "p"]) -> Region:
        lower, upper = (jnp.asarray(x, theta.dtype)[self.free] for x in (self.lower, self.upper))
        return Region(np.ones(len(theta), bool), lower, upper, positive=lower == POSITIVE)

    def directions(
        self, theta: Float[Array, "p"], quadratic: Quadratic, moving: Bool[Array, "p"]
    ) -> Float[Array, "p q"]:
        return moving[:, None] * self.identifiable(theta, quadratic.gram)

    def identifiable(
        self, theta: Float[Array, "p"], gram: Float[Array, "p p"]
    ) -> Float[Array, "p q"]:
        """Moves that each change the output by about its own size."""
        scale, (model, _, _, x0, *_) = column_scale(gram), self.result(theta)
        scale = jnp.where(scale > 0, scale, jnp.where(theta != 0, jnp.abs(theta), 1))
        # A constant that hardly acts, such as a limit that is never reached, must not leap away.
        # The guess counts towards its size, or one that fell to almost zero could never return.
        size = jnp.maximum(jnp.abs(theta), jnp.abs(self.values()[self.free]))
        limited = self.having(Role.FIELD) & (size > 0)
        scale = jnp.where(limited, jnp.minimum(scale, _LONGEST_MOVE * size), scale)
        return identifiable_directions(model, self.parameters, self.free, scale, x0)

    # The cost

    def cost(self, at: Linearisation) -> Float[Array, ""]:
        count = self.residual.count
        return jnp.exp(count @ jnp.log(at.cost / count + _rounding(count)) / count.sum())

    def in_users_units(self, cost: Float[Array, "*steps"]) -> Float[Array, "*steps"]:
        count = self.residual.count
        return cost * jnp.exp(2 * count @ jnp.log(self.sizes) / count.sum())

    def evaluate(self, theta: Float[Array, "p"], mode: Mode = "reverse") -> Float[Array, ""]:
        return self.cost(batched(Residual.linearise, self.residual, self.simulate(theta, mode)))

    def cost_and_slope(
        self, theta: Float[Array, "p"]
    ) -> tuple[Float[Array, ""], Float[Array, "p"]]:
        return jax.value_and_grad(self.evaluate)(theta)

    def penalty_at(self, theta: Float[Array, "p"]) -> Float[Array, ""]:
        """-2 ln of the prior."""
        if self.penalty is None:
            return jnp.zeros((), theta.dtype)
        return jnp.asarray(
            call_users(self.penalty, "__call__", self.result(theta).model), theta.dtype
        )

    def noise_of(self, cost: Float[Array, ""]) -> Float[Array, ""]:
        """One sample's share of a cost, which is also the weight of the penalty beside it."""
        return cost / self.residual.count.sum()

    def prior(
        self, theta: Float[Array, "p"], noise: Float[Array, ""]
    ) -> tuple[Float[Array, ""], Float[Array, "p"], Float[Array, "p p"]]:
        """The penalty, and what it adds to the gradient and to the Gram matrix."""
        value, slope = jax.value_and_grad(self.penalty_at)(theta)
        convex = semidefinite_factor(jax.hessian(self.penalty_at)(theta) / 2)
        return value, -noise * slope / 2, noise * convex @ convex.T

    def moments(self, theta: Float[Array, "p"]) -> tuple[Quadratic, Linearisation]:
        at = self.linearise(theta)
        return self.quadratic(theta, at), at

    def quadratic(
        self, theta: Float[Array, "p"], at: Linearisation, noise: Float[Array, ""] | None = None
    ) -> Quadratic:
        """Of all outputs and the penalty, which by default is weighed by the present noise."""
        cost = self.cost(at)
        noise = self.noise_of(cost) if noise is None else noise
        own = Quadratic(cost, noise, jnp.ones_like(cost), at.gradient.sum(0), at.gram.sum(0))
        if self.penalty is None:
            return own
        penalty, gradient, gram = self.prior(theta, noise)
        return own._replace(penalty=penalty, gradient=own.gradient + gradient, gram=own.gram + gram)

    def jacobian(
        self, theta: Float[Array, "p"], mode: Mode
    ) -> tuple[Float[Array, "ny rows"], Float[Array, "ny p rows"]]:
        """The model's rows, and their derivatives."""

        def moved(direction: Array) -> tuple[Array, Array]:
            return jax.jvp(partial(self.simulate, mode=mode), (theta,), (direction,))

        return jax.vmap(moved, out_axes=(None, 1))(jnp.eye(len(theta), dtype=theta.dtype))

    def linearise(self, theta: Float[Array, "p"], mode: Mode = "forward") -> Linearisation:
        return self.linearised(*self.jacobian(theta, mode))

    def linearised(
        self, simulated: Float[Array, "ny rows"], jacobian: Float[Array, "ny p rows"]
    ) -> Linearisation:
        return self.weighted(batched(Residual.linearise, self.residual, simulated, jacobian))

    def weighted(self, at: Linearisation) -> Linearisation:
        """Weights the outputs, over which `at` is stacked, so that their Gram matrices add up."""
        weight = self._output_weights(at)
        return at._replace(
            variance=weight * at.variance,
            gram=weight[:, None, None] * at.gram,
            gradient=weight[:, None] * at.gradient,
            folded=None if at.folded is None else jnp.sqrt(weight)[:, None, None] * at.folded,
        )

    def weighted_errors(self, at: Linearisation) -> Float[Array, "ny rows"]:
        """Weighted as the Jacobian is."""
        weights = self._output_weights(at)[:, None] * (1 if at.weights is None else at.weights)
        return self.residual.simulation_errors(at.simulated) * root(weights)

    def _output_weights(self, at: Linearisation) -> Float[Array, "ny"]:
        """The cost is homogeneous in each output's errors, which by Euler's theorem fixes them."""
        count, squares = self.residual.count, at.cost
        if at.errors is not None:
            squares = (self.residual.simulation_errors(at.simulated) * at.errors).sum(1)
        return self.cost(at) * count / count.sum() / (squares + count * _rounding(count))


def _rounding(like: Array) -> float:
    """The mean squared error that rounding leaves of an exact fit."""
    return float(10 * jnp.finfo(like.dtype).eps) ** 2
