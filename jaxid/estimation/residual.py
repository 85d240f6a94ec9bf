"""`Residual`, the error that is made small, and its `Linearisation` at one estimate."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxid._internals import any_run
from jaxid.estimation.experiments import Experiments
from jaxid.estimation.losses import measure
from jaxid.estimation.noise import Noise
from jaxid.fit.setup import LossName
from jaxid.numerics.least_squares import inner_products, root
from jaxid.numerics.recurrence import fold, joined, unfold
from jaxid.numerics.trees import replace


class Linearisation(NamedTuple):
    """Near θ the cost is about cost - 2 gradientᵀ δ + δᵀ gram δ.

    J is the Jacobian of the simulated output, weighted as the errors e are. An IV method solves
    Zᵀe = 0 for `instruments` Z, and any other has Z = J.
    """

    simulated: Float[Array, "rows"]
    errors: Float[Array, "rows"]  # under a robust loss, their pull ψ(e)
    weights: Float[Array, "rows"] | None  # of a robust loss
    cost: Float[Array, ""]
    variance: Float[Array, ""]
    energy: Float[Array, ""]  # of the output, against which a change is small or large
    gram: Float[Array, "p p"]  # JᵀJ
    gradient: Float[Array, "p"]  # Jᵀe
    folded: Float[Array, "p rows"]  # J, in the order of `numerics.recurrence.fold`
    instruments: Float[Array, "p rows"] | None = None
    cross: Float[Array, "p p"] | None = None  # ZᵀJ

    @property
    def jacobian(self) -> Float[Array, "p rows"]:
        return unfold(self.folded)


class Residual(eqx.Module):
    """y - ŷ where y was observed: the simulation error, or with a `noise` model the one-step
    prediction error. Rows run through the experiments. Its methods are for one output."""

    y: Float[Array, "*ny rows"]
    observed: Bool[Array, "*ny rows"]
    folded_observed: Bool[Array, "*ny rows"]  # folding it at every step costs more than its use
    experiments: int = eqx.field(static=True)
    loss: LossName = eqx.field(static=True, default="squared")
    noise: Noise | None = None

    @staticmethod
    def of(experiments: Experiments, loss: LossName = "squared") -> "Residual":
        """With a leading axis of outputs."""
        y, observed = (x.reshape(-1, x.shape[2]).T for x in (experiments.y, experiments.observed))
        return Residual(y, observed, fold(observed), len(experiments.y), loss)

    @property
    def count(self) -> Float[Array, "*ny"]:
        return self.observed.sum(-1, dtype=self.y.dtype)

    def by_experiment(self, rows: Float[Array, "*k rows"]) -> Float[Array, "*k E N"]:
        return rows.reshape(*rows.shape[:-1], self.experiments, -1)

    def simulation_errors(self, simulated: Float[Array, "*ny rows"]) -> Float[Array, "*ny rows"]:
        return jnp.where(self.observed, self.y - simulated, 0)

    def unexplained(self, simulated: Float[Array, "*ny rows"]) -> Float[Array, "*ny"]:
        """1 - R²T."""
        errors, where = self.simulation_errors(simulated), self.observed
        return jnp.var(errors, -1, where=where) / jnp.var(self.y, -1, where=where)

    def whiten(self, signals: Float[Array, "k rows"]) -> Float[Array, "k rows"]:
        return signals if self.noise is None else unfold(self.weigh(fold(signals)))

    def under(self, angles: Float[Array, "p+q"]) -> "Residual":
        """The same with another noise model."""
        return (
            self if self.noise is None else replace(self, noise=replace(self.noise, angles=angles))
        )

    def weigh(self, folded: Float[Array, "k rows"], weights: Array | None = None) -> Array:
        """Folded signals, treated as the errors are: weighted by the loss, or whitened."""
        if weights is not None:
            return folded * fold(root(weights))
        if (noise := self.noise) is None:
            return folded
        return lax.cond(
            any_run(noise.adapting | noise.angles.any()),  # White noise needs no filter.
            lambda: noise.whiten(folded, self.by_experiment(self.observed))[0],
            lambda: folded,
        )

    def linearise(
        self, simulated: Float[Array, "rows"], jacobian: Float[Array, "p rows"] | None = None
    ) -> Linearisation:
        """Without a Jacobian, only the errors and the cost mean anything. Its last rows are
        left for the noise model's parameters."""
        errors, output = self.simulation_errors(simulated), self.y
        jacobian = jnp.zeros((0, len(errors)), errors.dtype) if jacobian is None else jacobian
        folded = jnp.where(self.folded_observed, fold(jacobian), 0)
        if self.noise is not None:
            plant, own = len(folded) - len(self.noise.angles), fold(errors)
            white = self.weigh(joined(folded[:plant], own, fold(output)))
            folded = joined(white[:-2], self._by_noise(self.noise, own))
            errors, output = unfold(white[-2:])
        loss, weighted, weights = measure(self.loss, errors, self.observed), errors, None
        if self.loss != "squared":
            weights, factors = loss.weights, root(loss.weights)
            folded, output = folded * fold(factors), output * factors
            weighted, errors = errors * factors, errors * weights
        sizes = loss.cost, loss.variance, (output**2).sum()
        gram, gradient = inner_products(folded, folded), folded @ fold(weighted)
        return Linearisation(simulated, errors, weights, *sizes, gram, gradient, folded)

    def _by_noise(self, noise: Noise, errors: Float[Array, "rows"]) -> Float[Array, "p+q rows"]:
        """Both the errors and the result are folded."""

        def slopes() -> Array:
            by_angles = jax.jacfwd(lambda angles: self.under(angles).weigh(errors[None])[0])
            return -by_angles(noise.angles).T

        none = jnp.zeros((len(noise.angles), len(errors)), errors.dtype)
        return lax.cond(any_run(noise.adapting), slopes, lambda: none)
