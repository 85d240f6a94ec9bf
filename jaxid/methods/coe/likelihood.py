"""An `Objective` whose model gives each sample a variance as well as a mean.

    -2 ln L = Σ e²/s + ln s,

for errors e of variance s. The descent takes Fisher's information for the Gram matrix, which is
Σ ∂e ∂eᵀ/s + ½ ∂ln s ∂ln sᵀ, and its inverse is the covariance.
"""

import abc
import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxid.estimation.covariance import Covariance, CovarianceKind
from jaxid.estimation.criterion import Quadratic
from jaxid.estimation.finish import Estimate, Verdict
from jaxid.estimation.residual import Linearisation
from jaxid.methods.coe.objective import Mode
from jaxid.methods.coe.simulation import SimulationError
from jaxid.numerics.least_squares import inner_products
from jaxid.numerics.trees import batched

# The errors and their variances, in the units of `residual`. A variance that is the same throughout
# an experiment has one entry for it.
Errors = tuple[Float[Array, "ny E N"], Float[Array, "ny E #N"]]


class Likelihood(SimulationError):
    """Its cost is -2 ln L, but for a constant that keeps it positive."""

    @abc.abstractmethod
    def errors(self, theta: Float[Array, "p"], mode: Mode) -> Errors: ...

    def linearise(self, theta: Float[Array, "p"], mode: Mode = "forward") -> Linearisation:
        errors = partial(self.errors, mode=mode)

        def moved(direction: Array) -> tuple[Errors, Errors]:
            return jax.jvp(errors, (theta,), (direction,))

        at, slopes = jax.vmap(moved, out_axes=(None, 1))(jnp.eye(len(theta), dtype=theta.dtype))
        return self.of_each_output(at, slopes)

    def evaluate(self, theta: Float[Array, "p"], mode: Mode = "reverse") -> Float[Array, ""]:
        at = self.errors(theta, mode)
        no_slopes = jax.tree.map(lambda x: x[:, None][:, :0], at)
        return self.cost(self.of_each_output(at, no_slopes))

    def of_each_output(self, at: Errors, slopes: tuple) -> Linearisation:
        y, observed = map(self.residual.by_experiment, (self.residual.y, self.residual.observed))
        return batched(_of_one_output, at, slopes, y, observed)

    def cost(self, at: Linearisation) -> Float[Array, ""]:
        return at.cost.sum()

    def noise_of(self, cost: Float[Array, ""]) -> Float[Array, ""]:
        return jnp.ones_like(cost)

    def quadratic(
        self, theta: Float[Array, "p"], at: Linearisation, noise: Float[Array, ""] | None = None
    ) -> Quadratic:
        return super().quadratic(theta, at, noise)._replace(energy=at.energy.sum())

    def in_users_units(self, cost: Float[Array, "*steps"]) -> Float[Array, "*steps"]:
        """-2 ln L."""
        constants = jnp.log(2 * jnp.pi * self.sizes**2) + _least_logarithm(cost)
        return cost + self.residual.count @ constants

    def mean_squares(self, at: Linearisation) -> Float[Array, "ny"]:
        """Those of white errors that would have the same likelihood."""
        return jnp.exp(at.cost / self.residual.count + _least_logarithm(at.cost) - 1)

    def judge(self, estimate: Estimate, covariance: CovarianceKind) -> Verdict:
        at, outputs = estimate.at, len(self.sizes)
        score = Covariance(at.gram.sum(0), jnp.array(False))
        at = at._replace(
            cost=self.residual.count * self.mean_squares(at), simulated=self.simulated(estimate)
        )
        verdict = super().judge(estimate._replace(at=at, score=score), covariance)
        # No other estimator's criteria count an output's own variance.
        return verdict._replace(free=verdict.free - outputs)

    def simulated(self, estimate: Estimate) -> Float[Array, "ny rows"]:
        """The outputs from which R²T is found."""
        return estimate.at.simulated


def _of_one_output(at: tuple, slopes: tuple, y: Array, observed: Array) -> Linearisation:
    (errors, variances), (by_errors, by_variances), p = at, slopes, len(slopes[0])

    def summed(x: Array) -> Array:
        """Over the samples that share a variance."""
        return x.reshape(*variances.shape, -1).sum(-1).ravel()

    counts = summed(observed.astype(y.dtype))
    variances = jnp.where(counts.reshape(variances.shape) > 0, variances, 1)
    weights = lax.rsqrt(variances)
    white = jnp.where(observed, errors * weights, 0)
    jacobian = jnp.where(observed, -by_errors * weights, 0).reshape(p, y.size)
    by_logarithm = jnp.where(counts > 0, (by_variances / variances).reshape(p, len(counts)), 0)
    return Linearisation(
        simulated=(y - errors).ravel(),
        errors=white.ravel(),
        weights=None,
        cost=(white**2).sum() + counts @ (jnp.log(variances).ravel() - _least_logarithm(y)),
        variance=jnp.ones((), y.dtype),
        energy=((y * weights) ** 2).sum(),
        gram=inner_products(jacobian, jacobian) + (by_logarithm * counts) @ by_logarithm.T / 2,
        gradient=jacobian @ white.ravel() + by_logarithm @ (summed(white**2) - counts) / 2,
        folded=jacobian[:0],
    )


def _least_logarithm(like: Array) -> float:
    """Of a variance: that of rounding."""
    return 2 * math.log(jnp.finfo(like.dtype).eps)
