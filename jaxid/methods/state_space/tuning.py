"""Zero-order oracle filter tuning: Romano, Pait and Lopes dos Santos's Algorithm 2."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid.data.record import Data
from jaxid.estimation.fixed_point import frozen, unless_failed
from jaxid.estimation.options import read_cutoff
from jaxid.methods.state_space.problem import Plant, Problem
from jaxid.numerics.exponential import exponentials
from jaxid.numerics.trees import row

Merit = Callable[[Float[Array, "N ny"], Float[Array, "N ny"]], Float[Array, ""]]
Estimator = Callable[[Problem, Array, Any], tuple[Plant, dict]]  # from a rate and a structure
_CANDIDATES, _SLOWEST = 16, 0.1  # the lowest is at most this, in radians a sample
_SOUND = 0.1  # how much worse than its neighbours the barycentre may be
_FOREVER = 1e10  # samples, after which a stable plant has come to rest
_OVERFLOWING = 1e20  # a mean squared error whose derivative may not be finite
_SHARPNESS = 100.0  # by default a merit 1 % above the best has 1/e of its weight


class Trial(NamedTuple):
    """One estimate. `rate` is its cutoff in radians a sample."""

    plant: Plant
    rate: Float[Array, ""]
    stable: Bool[Array, ""]
    merit: Float[Array, ""]
    mean_square: Float[Array, "ny"]
    details: dict[str, Any]


class Tuning(eqx.Module):
    cutoffs: Float[Array, "K"] | None
    mu: Float[Array, ""] | None
    merit: Merit | None
    lengths: tuple[int, ...] = eqx.field(static=True)  # a user's merit sees no padding

    @staticmethod
    def read(records: Sequence[Data], cutoff: Any, mu: Any, merit: Any) -> "Tuning":
        if cutoff is not None:
            cutoff = checks.real_array("cutoff", cutoff)
            if cutoff.ndim > 1 or cutoff.size == 0:
                raise DataError(f"cutoff must be a number or a list, not of shape {cutoff.shape}.")
            cutoff = cutoff.reshape(-1)
            for candidate in cutoff:
                read_cutoff(candidate, records)
        if merit is not None and not callable(merit):
            raise DataError(f"merit must be a function of (measured, simulated), not {merit!r}.")
        mu = None if mu is None else checks.positive("mu", mu)
        return Tuning(cutoff, mu, merit, tuple(map(len, records)) if merit else ())

    def run(self, problem: Problem, estimate: Estimator, structure: ArrayLike) -> Trial:
        """The trial at the barycentre."""
        experiments, dtype = problem.experiments, problem.y.dtype
        if self.cutoffs is None:  # from what the record's length resolves to half of Nyquist
            slowest = jnp.minimum(4 / experiments.lengths.max(), _SLOWEST)
            rates = jnp.geomspace(slowest, np.pi / 2, _CANDIDATES).astype(dtype)
            rates /= experiments.clock.step.max()
        else:
            rates = self.cutoffs.astype(dtype) * experiments.units.time

        def attempt(self: Tuning, problem: Problem, rate: Array, structure: ArrayLike) -> Trial:
            return self._judge(problem, rate, *estimate(problem, rate, structure))

        attempt = unless_failed(attempt, lambda trial: jnp.all(trial.mean_square < _OVERFLOWING))

        # One loop body serves the candidates and, last, their barycentre: it compiles once.
        def visit(merits: Array, k: Array) -> tuple[Array, Trial]:
            rate = jnp.append(rates, self._weights(merits)[0] @ rates)[k]
            trial = attempt(self, problem, rate, structure)
            return merits.at[k].set(jnp.where(trial.stable, trial.merit, jnp.inf)), trial

        visits = jnp.arange(len(rates) + (len(rates) > 1))
        merits, trials = lax.scan(visit, jnp.full_like(rates, jnp.inf), visits)
        weights, mu = self._weights(merits)

        # Between two good candidates there may lie a bad one.
        expected = weights @ jnp.where(weights > 0, merits, 0)
        sound = trials.stable[-1] & (trials.merit[-1] <= expected + _SOUND * jnp.abs(expected))
        best = jnp.argmin(jnp.where(trials.stable.any() & ~trials.stable, jnp.inf, trials.merit))
        trial = row(trials, jnp.where(sound, len(visits) - 1, best))
        cutoffs = rates / experiments.units.time
        curve = {
            "cutoff": trial.rate / experiments.units.time,
            "cutoffs": cutoffs,
            "merits": merits,
            "mu": mu,
        }
        return trial._replace(details=trial.details | curve)

    def _weights(self, merits: Float[Array, "K"]) -> tuple[Float[Array, "K"], Float[Array, ""]]:
        """exp(-μ J) normalised, as in eq. 15, and μ. An infinite merit has no weight."""
        best = jnp.where(jnp.isfinite(merits.min()), merits.min(), 1)
        default = _SHARPNESS / jnp.maximum(jnp.abs(best), jnp.finfo(best.dtype).tiny ** 0.5)
        mu = default if self.mu is None else self.mu.astype(best.dtype)
        counted = jnp.isfinite(merits) | jnp.isinf(merits).all()
        excess = jnp.where(jnp.isfinite(merits), merits - best, 0)
        return jax.nn.softmax(-mu * excess, where=counted), mu

    def _judge(self, problem: Problem, rate: Array, plant: Plant, details: dict) -> Trial:
        simulated = problem.simulate(plant)
        errors = problem.errors(simulated)
        mean_square = problem.mean(errors**2)
        if self.merit is None:
            merit = jnp.sqrt(mean_square / problem.y_variance).mean()
        else:
            both = jnp.where(problem.observed, problem.y, jnp.nan), simulated
            merit = jnp.asarray(self.merit(*(problem.unscaled(y, self.lengths) for y in both)))
            if merit.size != 1:
                raise DataError(f"merit must return one number, not shape {merit.shape}.")
        merit = jnp.where(jnp.isfinite(merit), merit, jnp.inf).astype(rate.dtype).reshape(())
        # Unlike Routh's test, this needs no polynomial, which at high orders loses the poles.
        stable = (
            jnp.abs(exponentials(frozen(plant.a), jnp.full(1, _FOREVER, rate.dtype))).sum() < 0.5
        )
        return Trial(plant, rate, stable, merit, mean_square, details)
