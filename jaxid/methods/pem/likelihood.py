"""The likelihood of a state-space model, from the innovations of its Kalman filter."""

from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxid._internals import any_run
from jaxid.estimation.filtering import Filter
from jaxid.estimation.finish import Estimate, Result
from jaxid.estimation.fixed_point import frozen
from jaxid.estimation.initial_state import best_mix
from jaxid.estimation.region import Region
from jaxid.estimation.residual import Linearisation
from jaxid.methods.coe.diagnoses import EXACT
from jaxid.methods.coe.likelihood import Errors, Likelihood
from jaxid.methods.coe.objective import Mode
from jaxid.models.base import Sampling
from jaxid.models.linear import LinearModel
from jaxid.models.parameters import Role
from jaxid.numerics.exponential import OVERFLOW, accumulated_noise, growth_rate
from jaxid.numerics.gaps import closed_up
from jaxid.numerics.trees import batched, choose, replace, row
from jaxid.numerics.whiteness import is_clearly_coloured

# This entry of a grey box's details says whether its innovations are coloured. `pem` takes it out.
COLOURED = "coloured"
# A sensor's variance is at least this power of the precision, times that of its output. With less,
# rounding would rule the filter.
_LEAST_NOISE = 0.75
_TRUSTED_STEPS = 16  # At the start, the process noise rivals the output's moves after so many.


class KalmanLikelihood(Likelihood):
    """A noise level of NaN in `start` is still to be guessed."""

    method: ClassVar[str] = "pem"

    # Whether the filter is in its steady state throughout. It is None if that is not yet known.
    steady: bool | None = eqx.field(static=True, kw_only=True)
    # A search for the order switches entries of θ off here, which needs no new program.
    enabled: Bool[Array, "v"] | None = eqx.field(default=None, kw_only=True)

    def errors(self, theta: Float[Array, "p"], mode: Mode) -> Errors:
        (model, offset, *_, noise), experiments = self.result(theta), self.experiments

        def run(
            u: Array, sampling: Sampling, x0: Array, y: Array, observed: Array, separate: Any
        ) -> tuple:
            own: Any = Filter.of(
                self.model_with(model, separate), noise, u, sampling, self.solver_for(mode)
            )
            if self.steady:
                innovations, variances = own.run_steady(x0, y)
                return innovations, variances[None]
            filtered = own.run(x0, y, observed)
            return filtered.innovations, filtered.gains.variances

        y = experiments.y - (0 if offset is None else offset)
        errors, variances = experiments.map(
            run, self.first_states(theta), y, experiments.observed, self.separate_values(theta)
        )
        return jnp.moveaxis(errors / self.sizes, 2, 0), jnp.moveaxis(
            variances / self.sizes**2, 2, 0
        )

    def linearise(self, theta: Float[Array, "p"], mode: Mode = "forward") -> Linearisation:
        if self.steady is not None:
            return super().linearise(theta, mode)
        return self._either_way(lambda known: known.linearise(theta, mode))

    def cost_and_slope(
        self, theta: Float[Array, "p"]
    ) -> tuple[Float[Array, ""], Float[Array, "p"]]:
        return self._either_way(lambda known: Likelihood.cost_and_slope(known, theta))

    def _either_way(self, function: Any) -> Any:
        """Under a trace, whether a sample is missing is known only when the program runs."""
        if self.steady is not None:
            return function(self)
        missing = any_run((self.experiments.inside[..., None] & ~self.experiments.observed).any())
        return lax.cond(
            missing, *(partial(function, replace(self, steady=x)) for x in (False, True))
        )

    def region(self, theta: Float[Array, "p"]) -> Region:
        region, least = super().region(theta), jnp.finfo(theta.dtype).eps ** _LEAST_NOISE
        variances = jnp.var(self.experiments.y, (0, 1), where=self.experiments.observed)
        floors = jnp.zeros(len(self.entries), theta.dtype)
        floors = floors.at[self._places("measurement_noise")].set(least * frozen(variances))
        floors = jnp.where(floors > 0, floors, -jnp.inf)[self.free]
        floors = jnp.where(
            self.parameters.named("", "noise_decay", ["noise_decay"])[self.free], 0, floors
        )
        free = region.free if self.enabled is None else self.enabled[self.free]
        return region._replace(free=free, lower=jnp.maximum(region.lower, floors))

    def has_jumps(self) -> bool:
        """The filter pulls the state back after each event, so the cost has no long ridges."""
        return False

    def as_listed(self, theta: Float[Array, "p"]) -> Result:
        result = self.result(theta)
        return result._replace(noise=result.noise.as_listed())

    def details(self, theta: Float[Array, "p"], at: Linearisation) -> dict[str, Array]:
        details = super().details(theta, at) | self.result(theta).noise.details()
        if self.start.noise.gain is not None:
            return details
        tests = batched(is_clearly_coloured, at.errors, self.residual.observed)
        are_noise = self.residual.unexplained(at.simulated) > EXACT
        return details | {COLOURED: (tests & are_noise).any()}

    def simulated(self, estimate: Estimate) -> Float[Array, "ny rows"]:
        """An unstable plant cannot be simulated, so its R²T is that of the prediction."""
        (step, duration), model = self.time_scales, self.result(estimate.theta).model
        rates = jnp.array([growth_rate(a, step) for a in model._state_matrices()])
        overflows = (rates * duration > OVERFLOW).any()
        # The derivative of the simulation that is not used would still be NaN.
        arrays, rest = eqx.partition((self, estimate.theta), eqx.is_inexact_array)
        own, theta = eqx.combine(choose(overflows, frozen(arrays), arrays), rest)
        simulated = own.simulate(theta, "both")
        return jnp.where(
            overflows | ~jnp.isfinite(simulated).all(), estimate.at.simulated, simulated
        )

    # The start

    def first(self) -> Float[Array, "p"]:
        theta = self.values()[self.free]
        theta = jnp.where(jnp.isnan(theta), self._first_noise(theta)[self.free], theta)
        region = self.region(theta)
        theta = jnp.clip(theta, region.lower, region.upper)
        if not isinstance(self.start.model, LinearModel):
            return theta
        return region.moved(theta, self._either_way(lambda known: known._linear_step(theta)))

    def _first_noise(self, theta: Float[Array, "p"]) -> Float[Array, "v"]:
        """Levels from the output's own moves. They make a filter that follows the data closely, so
        that a poor guess of the plant does little harm."""
        model, experiments = self.result(theta).model, self.experiments
        first, count = row(experiments, 0), experiments.observed[0].sum(0)
        y = jax.vmap(closed_up, 1, 1)(first.y, first.observed)
        moves = jnp.mean(jnp.diff(y, axis=0) ** 2, 0, where=np.arange(1, len(y))[:, None] < count)
        moves = jnp.where(moves > 0, moves, self.sizes**2)
        values = self.values().at[self._places("measurement_noise")].set(moves / 4)
        if self.start.noise.process is None:
            return values
        own = Filter.of(
            model,
            self.start.noise._replace(drift=None),
            first.u,
            (first.clock, first.start, "zoh"),
            None,
        )
        a, c = own.linearised(self.first_states(theta)[0])
        span = jnp.minimum(_TRUSTED_STEPS * first.clock.step, experiments.duration)
        effects = jnp.diagonal(accumulated_noise(a.T, c.T / moves @ c, span[None])[0])
        disturbed = self.parameters.free[self._places("process_noise")].sum()
        process = jnp.where(effects > 0, 1 / (max(disturbed, 1) * effects), 0)
        return values.at[self._places("process_noise")].set(process)

    def _linear_step(self, theta: Float[Array, "p"]) -> Float[Array, "p"]:
        """To the best values of what the innovations are linear in. A damped step would leave part
        of a large offset, and the noise would grow to hold it."""
        linear = self.having(Role.OFFSET | Role.STATE)
        if self.start.noise.gain is not None:
            own = self.parameters
            linear |= (own.named("", "B", ["B"]) | own.having(Role.FEEDTHROUGH))[self.free]
        if not len(places := np.flatnonzero(linear)):
            return 0 * theta
        free = jnp.asarray(self.region(theta).free)[places]

        def white(step: Array) -> tuple[Array, Array]:
            errors, variances = self.errors(theta.at[places].add(step * free), "forward")
            return ((errors * lax.rsqrt(variances)).ravel(),) * 2

        slopes, errors = jax.jacfwd(white, has_aux=True)(0 * theta[places])
        step = best_mix(-slopes.T, errors, self.residual.observed.ravel())
        return (0 * theta).at[places].set(jnp.nan_to_num(step))

    def _places(self, name: str) -> np.ndarray:
        return np.flatnonzero(self.parameters.named("", name))
