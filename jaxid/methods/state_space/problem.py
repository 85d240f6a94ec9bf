"""The records in scaled units, and the linear operations that both methods apply to them.

Time counts in mean sampling intervals, and every signal has unit size.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid.data.record import Data
from jaxid.estimation.experiments import Batch
from jaxid.numerics.least_squares import column_scale, solve_normal, solve_scaled
from jaxid.numerics.sampling import Clock, held_input, simulate_state_space
from jaxid.numerics.trees import batched


@dataclass(frozen=True)
class Terms:
    """What the model holds beside A, B and C."""

    feedthrough: bool
    offset: bool
    initial: str

    def __post_init__(self) -> None:
        checks.one_of("initial", self.initial, checks.INITIALS)
        for name in ("feedthrough", "offset"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise DataError(f"{name} must be True or False, not {getattr(self, name)!r}.")

    @property
    def levels(self) -> tuple[str, ...]:
        """The fields of `Plant` that belong to the records rather than to the dynamics."""
        return ("offset",) * bool(self.offset) + ("x0",) * (self.initial == "estimate")


class Plant(NamedTuple):
    a: Float[Array, "n n"]
    b: Float[Array, "n nu"]
    c: Float[Array, "ny n"]
    d: Float[Array, "ny nu"]
    offset: Float[Array, "ny"]
    x0: Float[Array, "E n"]


class Problem(eqx.Module):
    """`y` is NaN where it is missing. `filled`, which has no gaps, is what gets filtered."""

    held: Float[Array, "E N k"]
    y: Float[Array, "E ny N"]
    filled: Float[Array, "E ny N"]
    clock: Clock
    step: Float[Array, ""]
    u_size: Float[Array, "nu"]
    y_size: Float[Array, "ny"]
    y_level: Float[Array, "ny"]
    y_variance: Float[Array, "ny"]
    count: Float[Array, "ny"]
    lengths: tuple[int, ...] = eqx.field(static=True)
    terms: Terms = eqx.field(static=True)

    @staticmethod
    def of(records: Sequence[Data], terms: Terms) -> "Problem":
        batch = Batch.of(records)
        y, step = batch.y.swapaxes(1, 2), batch.clock.step.mean()
        y_level = jnp.nanmean(y, (0, 2)) * terms.offset
        y -= y_level[:, None]
        u_size, y_size = _size(batch.u.swapaxes(1, 2)), _size(y)
        y /= y_size[:, None]
        held, clock = batch.held(batch.u / u_size), batch.clock.in_units_of(step)
        count = (~jnp.isnan(y)).sum((0, 2), dtype=y.dtype)
        sizes = step, u_size, y_size, y_level, jnp.nanvar(y, (0, 2)), count
        return Problem(held, y, y, clock, *sizes, batch.lengths, terms)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.y_size), len(self.u_size)

    @property
    def u(self) -> Float[Array, "E nu N"]:
        return self.held[..., : len(self.u_size)].swapaxes(1, 2)

    @property
    def observed(self) -> Bool[Array, "E ny N"]:
        return ~jnp.isnan(self.y)

    def plant(self, a: Array, b: Array, c: Array, d: Array) -> Plant:
        return Plant(a, b, c, d, jnp.zeros_like(c[:, 0]), jnp.zeros((len(self.y), len(a)), a.dtype))

    def start(self, plant: Plant, held: Float[Array, "N k"], x0: Float[Array, "n"]) -> Array:
        """One experiment's initial state."""
        if self.terms.initial == "settled":
            return -jnp.linalg.solve(plant.a, plant.b @ held[0, : len(self.u_size)])
        return x0

    def simulate(self, plant: Plant) -> Float[Array, "E ny N"]:
        def run(held: Array, clock: Clock, x0: Array) -> Array:
            return simulate_state_space(*plant[:4], held, clock, self.start(plant, held, x0))

        return batched(run, self.held, self.clock, plant.x0) + plant.offset[:, None]

    def errors(self, simulated: Float[Array, "E ny N"]) -> Float[Array, "E ny N"]:
        return jnp.where(self.observed, self.y - simulated, 0)

    def mean(self, errors: Float[Array, "E ny N"]) -> Float[Array, "ny"]:
        """Over the samples that exist, of values that are zero elsewhere."""
        return errors.sum((0, 2)) / self.count

    def unscaled(self, y: Float[Array, "E ny N"]) -> Float[Array, "rows ny"]:
        """Outputs in the user's units, one experiment after another."""
        joined = jnp.concatenate([y[e, :, :length] for e, length in enumerate(self.lengths)], 1)
        return joined.T * self.y_size + self.y_level

    def fit_linear(self, plant: Plant, fields: Sequence[str]) -> Plant:
        """Least squares on the simulation error, for fields that are zero and enter linearly."""
        if not fields:
            return plant
        zero, unravel = ravel_pytree({name: getattr(plant, name) for name in fields})

        def simulated(values: Array) -> tuple[Array, Array]:
            return (self.simulate(plant._replace(**unravel(values))),) * 2  # type: ignore[return-value]

        columns, start = jax.jacfwd(simulated, has_aux=True)(zero)
        columns = jnp.where(self.observed[..., None], columns, 0).reshape(-1, len(zero))
        values = solve_normal(columns.T @ columns, self.errors(start).ravel() @ columns)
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
        transient = self.terms.offset or self.terms.initial != "rest"
        nu, p = len(self.u_size), len(taps)

        def gram(held: Array, y: Array, clock: Clock, counted: Array) -> Array:
            def run(signal: Array, x0: Array) -> Array:
                return simulate_state_space(a, b, taps[:, :-1], taps[:, -1:], signal, clock, x0)

            def ramps(signals: Array) -> Array:
                return jax.vmap(lambda signal: held_input(signal[:, None], clock, "foh"))(signals)

            u = jnp.pad(held, ((0, 0), (0, 2 * nu - held.shape[1]))).reshape(-1, 2, nu)
            u = u.transpose(2, 0, 1)
            z = [ramps(y), u] + ([ramps(u[..., 0]) - u] if self.terms.feedthrough else [])
            filtered = jax.vmap(run, (0, None))(jnp.concatenate(z), jnp.zeros_like(b[:, 0]))
            rows = [filtered.reshape(-1, len(held))]
            rows += [jnp.ones_like(y[:1])] * bool(self.terms.offset)
            rows += [run(jnp.zeros_like(u[0]), b[:, 0])] if transient else []
            xi = jnp.concatenate(rows) * counted
            return without_last(xi @ xi.T, p * transient)

        total = batched(gram, self.held, self.filled, self.clock, self.observed.any(1)).sum(0)
        total = without_last(total, int(self.terms.offset))
        return total.reshape(len(total) // p, p, -1, p)


def without_last(gram: Float[Array, "m m"], count: int) -> Float[Array, "k k"]:
    """The Gram matrix of the other signals, once the last `count` are projected out of them."""
    if count == 0:
        return gram
    own, cross = gram[-count:, -count:], gram[-count:, :-count]
    ridge = jnp.finfo(gram.dtype).eps ** 0.85
    return gram[:-count, :-count] - cross.T @ solve_scaled(own, cross, column_scale(own), ridge)


def _size(signals: Float[Array, "E m N"]) -> Float[Array, "m"]:
    size = jnp.sqrt(jnp.nanmean(signals**2, (0, 2)))
    return jnp.where(size > 0, size, 1)
