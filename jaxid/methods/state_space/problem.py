"""The records in scaled units, and the linear operations that both methods apply to them.

Time counts in mean sampling intervals, and every signal has unit size.
"""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from jaxid import _checks as checks
from jaxid.data.record import Data
from jaxid.estimation.covariance import CovarianceKind, read_covariance
from jaxid.estimation.experiments import Experiments
from jaxid.estimation.initial_state import best_mix
from jaxid.models.base import Initial
from jaxid.numerics.least_squares import solve_normal
from jaxid.numerics.sampling import Clock, held_input, simulate_state_space
from jaxid.numerics.trees import batched, replace


class Plant(NamedTuple):
    a: Float[Array, "n n"]
    b: Float[Array, "n nu"]
    c: Float[Array, "ny n"]
    d: Float[Array, "ny nu"]
    offset: Float[Array, "ny"]
    x0: Float[Array, "E n"]


class Problem(eqx.Module):
    """Beside A, B and C the model may hold D, offsets and initial states."""

    experiments: Experiments
    feedthrough: bool = eqx.field(static=True)
    offset: bool = eqx.field(static=True)
    initial: Initial = eqx.field(static=True)
    covariance: CovarianceKind = eqx.field(static=True)
    filled: Float[Array, "E ny N"] | None = None  # the outputs without gaps, which get filtered

    @staticmethod
    def read(
        records: Sequence[Data],
        feedthrough: bool,
        offset: bool,
        initial: Initial,
        covariance: CovarianceKind,
    ) -> "Problem":
        checks.one_of("initial", initial, checks.INITIALS)
        terms = checks.flag("feedthrough", feedthrough), checks.flag("offset", offset)
        return Problem(Experiments.of(records), *terms, initial, read_covariance(covariance))

    def scaled(self) -> "Problem":
        raw = self.experiments
        units = raw.natural_units(y_origin=raw.mean_output(raw.y) * self.offset, norm=2)
        step = jnp.mean(raw.clock.step, where=raw.lengths > 0)
        return replace(self, experiments=raw.in_units(units._replace(time=step)))

    @property
    def levels(self) -> tuple[str, ...]:
        """The fields of `Plant` that belong to the records rather than to the dynamics."""
        return ("offset",) * self.offset + ("x0",) * (self.initial == "estimate")

    @property
    def shape(self) -> tuple[int, int]:
        return self.experiments.shape

    @property
    def held(self) -> Float[Array, "E N k"]:
        return self.experiments.held().transpose(0, 2, 3, 1).reshape(*self.y.shape[::2], -1)

    @property
    def y(self) -> Float[Array, "E ny N"]:
        return self.experiments.y.swapaxes(1, 2)

    @property
    def observed(self) -> Bool[Array, "E ny N"]:
        return self.experiments.observed.swapaxes(1, 2)

    @property
    def y_variance(self) -> Float[Array, "ny"]:
        return jnp.var(self.y, (0, 2), where=self.observed)

    def plant(self, a: Array, b: Array, c: Array, d: Array) -> Plant:
        return Plant(a, b, c, d, jnp.zeros_like(c[:, 0]), jnp.zeros((len(self.y), len(a)), a.dtype))

    def start(self, plant: Plant, held: Float[Array, "N k"], x0: Float[Array, "n"]) -> Array:
        """One experiment's initial state."""
        if self.initial == "settled":
            return -jnp.linalg.solve(plant.a, plant.b @ held[0, : self.shape[1]])
        return x0

    def simulate(self, plant: Plant) -> Float[Array, "E ny N"]:
        def run(held: Array, clock: Clock, x0: Array) -> Array:
            return simulate_state_space(*plant[:4], held, clock, self.start(plant, held, x0))

        return batched(run, self.held, self.experiments.clock, plant.x0) + plant.offset[:, None]

    def errors(self, simulated: Float[Array, "E ny N"]) -> Float[Array, "E ny N"]:
        return jnp.where(self.observed, self.y - simulated, 0)

    def mean(self, errors: Float[Array, "E ny N"]) -> Float[Array, "ny"]:
        """Over the samples that exist, of values that are zero elsewhere."""
        return errors.sum((0, 2)) / self.experiments.count

    def unscaled(
        self, y: Float[Array, "E ny N"], lengths: Sequence[int]
    ) -> Float[Array, "rows ny"]:
        """Outputs in the user's units, one experiment after another."""
        joined = jnp.concatenate([y[e, :, :length] for e, length in enumerate(lengths)], 1)
        return joined.T * self.experiments.units.y_size + self.experiments.units.y_origin

    def fit_linear(self, plant: Plant, fields: Sequence[str]) -> Plant:
        """Least squares on the simulation error, for fields that are zero and enter linearly."""
        if not fields:
            return plant
        zero, unravel = ravel_pytree({name: getattr(plant, name) for name in fields})

        def simulated(values: Array) -> tuple[Array, Array]:
            return (self.simulate(plant._replace(**unravel(values))),) * 2

        jacobian, start = jax.jacfwd(simulated, has_aux=True)(zero)
        values = best_mix(
            jacobian.reshape(-1, len(zero)).T, (self.y - start).ravel(), self.observed.ravel()
        )
        return plant._replace(**unravel(values))

    def moments(
        self, a: Float[Array, "m m"], b: Float[Array, "m 1"], taps: Float[Array, "p m+1"]
    ) -> Float[Array, "z p z p"]:
        """Σ ξ ξᵀ, where ξ holds each signal of z = [y; u] passed through one bank of filters.

        The filters take y for a straight line between samples. With feed-through it jumps as u
        does, so that line is off by D δ, where δ is the like error in u. Then z = [y; u; δ].

        An initial state adds the bank's own transients to ξ, and an offset a constant. Where the
        model has those terms, they are projected out.
        """
        transient = self.offset or self.initial != "rest"
        nu, p = self.shape[1], len(taps)

        def gram(held: Array, y: Array, clock: Clock, counted: Array) -> Array:
            def run(signal: Array, x0: Array) -> Array:
                return simulate_state_space(a, b, taps[:, :-1], taps[:, -1:], signal, clock, x0)

            def ramps(signals: Array) -> Array:
                return jax.vmap(lambda signal: held_input(signal[:, None], clock, "foh"))(signals)

            u = jnp.pad(held, ((0, 0), (0, 2 * nu - held.shape[1]))).reshape(-1, 2, nu)
            u = u.transpose(2, 0, 1)
            z = [ramps(y), u] + ([ramps(u[..., 0]) - u] if self.feedthrough else [])
            filtered = jax.vmap(run, (0, None))(jnp.concatenate(z), jnp.zeros_like(b[:, 0]))
            rows = [filtered.reshape(-1, len(held))]
            rows += [jnp.ones_like(y[:1])] * self.offset
            rows += [run(jnp.zeros_like(u[0]), b[:, 0])] if transient else []
            xi = jnp.concatenate(rows) * counted
            return without_last(xi @ xi.T, p * transient)

        total = batched(
            gram, self.held, self.filled, self.experiments.clock, self.observed.any(1)
        ).sum(0)
        total = without_last(total, int(self.offset))
        return total.reshape(len(total) // p, p, -1, p)


def without_last(gram: Float[Array, "m m"], count: int) -> Float[Array, "k k"]:
    """The Gram matrix of the other signals, once the last `count` are projected out of them."""
    if count == 0:
        return gram
    own, cross = gram[-count:, -count:], gram[-count:, :-count]
    return gram[:-count, :-count] - cross.T @ solve_normal(
        own, cross, jnp.finfo(gram.dtype).eps ** 0.85
    )
