"""One output's estimation problem, in units in which steps and signals are of size one."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxid.data.record import Data
from jaxid.estimation.experiments import Batch
from jaxid.estimation.transfer.layout import Layout, Slots
from jaxid.numerics.recurrence import BLOCK
from jaxid.numerics.sampling import Clock


class Units(eqx.Module):
    """A scaled signal is (signal - origin) / size. A scaled time is in sampling steps."""

    time: Float[Array, ""]
    u_size: Float[Array, "nu"]
    u_origin: Float[Array, "nu"]
    y_size: Float[Array, ""]
    y_origin: Float[Array, ""]


class Problem(eqx.Module):
    """y = Σ B/F u(t - delay) + offset + free response. Rows run through the experiments."""

    held: Float[Array, "E nu N k"]  # the held inputs, less `level`
    level: Float[Array, "E nu"] | None  # the inputs before the first sample, if not zero
    y: Float[Array, "rows"]
    observed: Bool[Array, "rows"]
    clock: Clock
    slots: Slots
    delay: Float[Array, "nu"] | None
    max_delay: Float[Array, "nu"]
    units: Units
    layout: Layout = eqx.field(static=True)
    lengths: tuple[int, ...] = eqx.field(static=True)
    loss: str = eqx.field(static=True, default="squared")
    simulate_gaps: bool = eqx.field(static=True, default=False)
    noise: tuple[Array, Array] | None = None  # D and C of an ARMA model, without the leading 1

    @property
    def count(self) -> Float[Array, ""]:
        return self.observed.sum(dtype=self.y.dtype)

    @property
    def free(self) -> Bool[Array, "P"]:
        return self.slots.owner == jnp.arange(self.layout.size)

    @property
    def present(self) -> Bool[Array, "nu"]:
        return self.free[self.layout.index.num[:, -1]]

    def directions(self, free: Bool[Array, "P"]) -> Float[Array, "P P"]:
        """Column k is how θ moves with free slot k: that slot, and those tied to it."""
        follows = self.slots.owner[:, None] == jnp.arange(self.layout.size)
        return (follows & free).astype(self.y.dtype)

    def inputs(self) -> Float[Array, "E nu N"]:
        return self.held[..., 0] + (0 if self.level is None else self.level[..., None])

    def by_experiment(self, rows: Array) -> Array:
        return rows.reshape(*rows.shape[:-1], len(self.lengths), -1)


def pose(
    records: Sequence[Data],
    output: Array,
    layout: Layout,
    slots: Slots,
    delay: Float[Array, "nu"] | None = None,
    max_delay: Float[Array, "nu"] | None = None,
    loss: str = "squared",
) -> Problem:
    """The problem of one output. A delay is searched up to a quarter of the record by default."""
    batch = Batch.of(records, BLOCK)
    u, y = batch.u, batch.y[..., output].ravel()
    observed = ~jnp.isnan(y)
    y = jnp.where(observed, y, 0)

    u_origin = u[0, 0] * layout.recentred
    y_origin = _typical(y, observed, loss) * jnp.any(slots.owner[layout.index.offset] >= 0)
    u, y = u - u_origin, observed * (y - y_origin)
    u_size, y_size = _size(u.reshape(-1, layout.inputs)), _size(y)
    time = lax.stop_gradient(batch.clock.step[0])

    # A delay reaches back before the record, where the input is taken to have stood still.
    stood = layout.initial == "settled" or (layout.initial == "estimate" and delay is not None)
    level = u[:, 0] / u_size if stood else None
    held = batch.held((u - u[:, :1] * stood) / u_size)
    held = held.reshape(*u.shape[:2], -1, layout.inputs).transpose(0, 3, 1, 2)
    clock = batch.clock.in_units_of(time)
    duration = (clock.step * (np.array(batch.lengths, y.dtype) - 1)).max()
    bound = jnp.full(layout.inputs, duration / 4) if max_delay is None else max_delay / time
    return Problem(
        held=held,
        level=level,
        y=y / y_size,
        observed=observed,
        clock=clock,
        slots=slots,
        delay=None if delay is None else (delay / time).astype(y.dtype),
        max_delay=bound.astype(y.dtype),
        units=Units(time, u_size, u_origin, y_size, y_origin),
        layout=layout,
        lengths=batch.lengths,
        loss=loss,
    )


def _typical(y: Float[Array, "rows"], observed: Bool[Array, "rows"], loss: str) -> Float[Array, ""]:
    if loss == "squared":
        return lax.stop_gradient(jnp.mean(y, where=observed))
    return lax.stop_gradient(jnp.nanmedian(jnp.where(observed, y, jnp.nan)))


def _size(signals: Float[Array, "N *k"]) -> Float[Array, "*k"]:
    size = lax.stop_gradient(jnp.abs(signals).mean(0))
    return jnp.where(size > 0, size, 1)


def unit_factors(problem: Problem) -> Float[Array, "P"]:
    """What each slot of θ is multiplied by to leave the scaled units."""
    layout, units, dtype = problem.layout, problem.units, problem.y.dtype
    template = layout.split(jnp.ones(layout.size, dtype))
    lags = jnp.arange(1, layout.n + 1, dtype=dtype)
    num_lags = problem.slots.order[:, None] - jnp.arange(layout.width - 1, -1, -1, dtype=dtype)
    return template._replace(
        num=units.y_size / units.u_size[:, None] * units.time**-num_lags,
        den=template.den * units.time**-lags,
        delay=template.delay * units.time,
        offset=template.offset * units.y_size,
        x0=template.x0 * units.y_size * units.time ** (1 - lags),
    ).flat()


def to_physical(problem: Problem, theta: Float[Array, "P"]) -> Float[Array, "P"]:
    """θ in the user's units and about the user's zero."""
    layout, units, order = problem.layout, problem.units, problem.slots.order
    parts = layout.split(theta)
    parts = parts._replace(offset=parts.offset + units.y_origin / units.y_size)
    if layout.recentred:
        origin = units.u_origin / units.u_size
        den = jnp.pad(parts.den, ((0, 0), (1, 0)), constant_values=1)
        gain = parts.num[:, -1] / den[jnp.arange(layout.inputs), order]
        powers = order[:, None, None] - jnp.arange(layout.n)[:, None]
        num = ((powers == jnp.arange(layout.width)[::-1]) * parts.num[:, None]).sum(-1)
        steady = origin[:, None] * (gain[:, None] * den[:, :-1] - num)  # in observer form
        holder = problem.slots.owner[layout.index.den[:, 0], None] == layout.index.den[:, 0]
        parts = parts._replace(
            offset=parts.offset - gain @ origin, x0=parts.x0 + holder.T.astype(den.dtype) @ steady
        )
    return parts.flat() * unit_factors(problem)
