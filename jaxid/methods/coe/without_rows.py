"""The simulation error of transfer functions on a GPU, from one pass over the samples a step."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxid.estimation.criterion import Criterion, Quadratic
from jaxid.estimation.descent import Optimum
from jaxid.estimation.region import Region
from jaxid.estimation.residual import Linearisation
from jaxid.estimation.transfer.sums import OnePass, Plant
from jaxid.methods.coe.objective import Objective
from jaxid.methods.coe.simulation import SimulationError
from jaxid.models.parameters import Role
from jaxid.models.transfer import TransferFunction, TransferMatrix, padded_coefficients
from jaxid.numerics.batches import by_kernel_or, deferred
from jaxid.numerics.device import on_cpu
from jaxid.numerics.exponential import product
from jaxid.numerics.trees import in_turn, replace


def takes_one_pass(objective: Objective) -> bool:
    """A CPU is faster with rows, and `OnePass` cannot express the other problems."""
    if on_cpu() or type(objective) is not SimulationError:
        return False
    further = objective.solver, objective.start.balance, objective.experiments.clock.times
    return (
        type(objective.start.model) in (TransferFunction, TransferMatrix)
        and (objective.initial, objective.setup.loss) == ("rest", "squared")
        and not objective.mirrored
        and all(part is None for part in further)
    )


class InOnePass(Criterion):
    """The objective's own cost, whose `Linearisation` has no rows."""

    objective: SimulationError
    one_pass: OnePass  # whose `y` and `observed` have a leading axis of outputs
    y_origin: Float[Array, "ny"]
    y_size: Float[Array, "ny"]

    def __init__(self, objective: SimulationError) -> None:
        experiments, residual = objective.experiments, objective.residual
        model: Any = objective.start.model
        self.objective, (*_, self.y_size, self.y_origin) = objective, objective.scaled.units
        self.one_pass = OnePass(
            held=experiments.held(),
            clock=experiments.clock,
            y=residual.y,
            observed=residual.by_experiment(residual.observed).astype(jnp.int8),
            feedthrough=any(len(g.num) >= len(g.den) for g in model._channels()),
            free_delay=bool(objective.having(Role.DELAY).any()),
            skips_first_sample=True,
        )

    def region(self, theta: Float[Array, "p"]) -> Region:
        return self.objective.region(theta)

    def directions(
        self, theta: Float[Array, "p"], quadratic: Quadratic, moving: Bool[Array, "p"]
    ) -> Float[Array, "p q"]:
        return self.objective.directions(theta, quadratic, moving)

    def moments(self, theta: Float[Array, "p"]) -> tuple[Quadratic, Linearisation]:
        objective = self.objective

        def of_output(one_pass: OnePass, plant: Plant, chain: Array) -> Linearisation:
            sums = one_pass.sums(plant)
            gradient, gram = product(sums.gradient, chain), product(chain.T, sums.gram, chain)
            return Linearisation.of_sums(sums.samples, sums.cost, sums.energy, gradient, gram)

        def by_kernel() -> Linearisation:
            at = self._each_output(of_output, theta, jax.jacfwd(self._coefficients)(theta))
            return objective.weighted(at)

        def from_rows() -> Linearisation:
            rows = dict.fromkeys(("simulated", "errors", "folded"))
            return objective.linearise(theta)._replace(**rows)  # type: ignore[arg-type]

        at = by_kernel_or(by_kernel, from_rows)
        return objective.quadratic(theta, at), at

    def with_errors(self, optimum: Optimum) -> Linearisation:
        """Returns `optimum.at` with the errors, and the simulated outputs where observed."""
        theta, residual = optimum.evaluated, self.objective.residual
        errors = by_kernel_or(
            lambda: self._each_output(OnePass.simulation_errors, theta),
            lambda: residual.simulation_errors(self.objective.simulate(theta, "forward")),
        )
        return optimum.at._replace(simulated=residual.y - errors, errors=errors)

    def _each_output(self, function: Any, theta: Float[Array, "p"], *further: Array) -> Any:
        def of_output(y: Array, observed: Array, *own: Any) -> Any:
            return function(replace(self.one_pass, y=y, observed=observed), *own)

        records = self.one_pass.y, self.one_pass.observed
        return in_turn(of_output, *records, self._plants(theta), *further)

    def _plants(self, theta: Float[Array, "p"]) -> Plant:
        """Returns that of each output, in the units of the objective's residual."""
        objective, (experiments, _, _) = self.objective, self.objective.experiments.y.shape
        model: Any
        model, offset, *_ = objective.result(theta)
        delays = jnp.stack([g.delay for g in model._channels()])
        num, den, order, delay = (
            x.reshape(*model.shape, *x.shape[1:])
            for x in (*padded_coefficients(model._channels()), delays)
        )
        is_delayed = objective.may_have_delay or self.one_pass.free_delay
        plants = Plant(num / self.y_size[:, None, None], den, order, delay if is_delayed else None)
        if offset is None:
            return plants
        level = jnp.tile(((offset - self.y_origin) / self.y_size)[:, None], (1, experiments))
        size = num[0].size + den[0].size + delay[0].size * self.one_pass.free_delay
        slopes = jnp.zeros((*level.shape, size + 1), level.dtype).at[..., -1].set(1)
        return plants._replace(level=level, level_slopes=slopes)

    def _coefficients(self, theta: Float[Array, "p"]) -> Float[Array, "ny P"]:
        """Returns the numbers by which `OnePass.sums` differentiates, in its order."""
        plants = self._plants(theta)
        delays = [plants.delay[..., None]] if self.one_pass.free_delay else []  # type: ignore[index]
        channels = jnp.concatenate([plants.num, plants.den, *delays], axis=2)
        offsets = [] if plants.level is None else [plants.level[:, :1]]
        return jnp.hstack([channels.reshape(len(channels), -1), *offsets])


def with_jacobian(
    objective: Objective, at: Linearisation, theta: Float[Array, "p"]
) -> Linearisation:
    """The covariance between several outputs always needs it. That of one output seldom does."""
    if len(at.cost) > 1:
        return at._replace(folded=objective.linearise(theta, "both").folded)

    def rows() -> tuple[Array, Array]:
        whole = objective.linearise(theta, "both")
        return whole.folded[0], whole.errors[0]

    return at._replace(folded=jax.tree.map(lambda x: jnp.asarray(x)[None], deferred(rows)))
