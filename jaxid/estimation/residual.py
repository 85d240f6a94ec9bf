"""`Residual`, the error that is made small, and its `Linearisation` at one estimate."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxid._internals import any_run
from jaxid.estimation.experiments import Experiments
from jaxid.estimation.losses import measure
from jaxid.estimation.noise import Noise
from jaxid.fit.setup import LossName
from jaxid.numerics.batches import by_kernel_or
from jaxid.numerics.least_squares import inner_products, root
from jaxid.numerics.one_pass import one_pass
from jaxid.numerics.recurrence import fold, joined, unfold
from jaxid.numerics.trees import in_turn, replace


class Linearisation(NamedTuple):
    """Near θ the cost is about cost - 2 gradientᵀ δ + δᵀ gram δ.

    J is the Jacobian of the simulated output, weighted as the errors e are. An IV method solves
    Zᵀe = 0 for `instruments` Z, and any other has Z = J.

    One pass over the samples gives only the sums, and leaves the rows None. At the optimum the
    errors are then added, and J becomes a function that is called only by what needs it.
    """

    simulated: Float[Array, "rows"]
    errors: Float[Array, "rows"]  # under a robust loss, their pull ψ(e)
    weights: Float[Array, "rows"] | None  # of a robust loss
    cost: Float[Array, ""]
    variance: Float[Array, ""]
    energy: Float[Array, ""]  # of the output, against which a change is small or large
    gram: Float[Array, "p p"]  # JᵀJ
    gradient: Float[Array, "p"]  # Jᵀe
    folded: Any  # J, in the order of `numerics.recurrence.fold`
    instruments: Float[Array, "p rows"] | None = None
    cross: Float[Array, "p p"] | None = None  # ZᵀJ

    @staticmethod
    def of_sums(
        count: Array, cost: Array, energy: Array, gradient: Array, gram: Array
    ) -> "Linearisation":
        no_rows: Any = None
        return Linearisation(
            no_rows, no_rows, None, cost, cost / count, energy, gram, gradient, None
        )

    def with_rows(self) -> "Linearisation":
        """Computes J if it was put off. That gives the errors too, which is quicker than
        gathering a few runs' errors from a wide batch."""
        if not callable(self.folded):
            return self
        folded, errors = self.folded()
        return self._replace(folded=folded, errors=errors)

    @property
    def jacobian(self) -> Float[Array, "p rows"]:
        return unfold(self.with_rows().folded)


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
        return jnp.divide(*self.variances(self.simulation_errors(simulated)))

    def variances(self, errors: Float[Array, "*ny rows"]) -> tuple[Array, Array]:
        """Returns those of the errors and of the output."""
        signals, observed = (errors, self.y), self.observed

        def by_kernel() -> tuple:
            if errors.ndim == 1:
                return tuple(_variances_by_kernel(signals, observed))
            return tuple(in_turn(_variances_by_kernel, signals, observed).T)

        return by_kernel_or(
            by_kernel, lambda: tuple(jnp.var(x, -1, where=observed) for x in signals)
        )

    def whiten(self, signals: Float[Array, "k rows"]) -> Float[Array, "k rows"]:
        return signals if self.noise is None else unfold(self.weigh(fold(signals)))

    def under(self, angles: Float[Array, "p+q"]) -> "Residual":
        """The same with another noise model."""
        return self if self.noise is None else replace(self, noise=self.noise.at(angles))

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


def _variances_by_kernel(signals: tuple[Array, Array], observed: Bool[Array, "rows"]) -> Array:
    start = np.zeros((), signals[0].dtype), np.zeros(2, signals[0].dtype)
    pairs = (0, 0), (1, 1), (0, 2), (1, 2), (2, 2)
    sums = one_pass(_from_first_sample, None, start, signals, observed.astype(np.int8), pairs)[0]
    return sums[:2] / sums[4] - (sums[2:4] / sums[4]) ** 2


def _from_first_sample(_: None, state: tuple, values: tuple, present: Array) -> tuple[tuple, list]:
    """Counting from the first sample that exists keeps a large mean from costing digits."""
    has_begun, one = state[0], jnp.ones_like(state[0])
    origins = [jnp.where(has_begun > 0, *each) for each in zip(state[1], values, strict=True)]
    return (jnp.where(present, one, has_begun), origins), [*map(lax.sub, values, origins), one]
