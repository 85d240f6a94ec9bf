"""`Experiments`: the records stacked, padded and scaled, with one mask."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxid._checks import DataError, is_traced
from jaxid.data.record import Data
from jaxid.numerics.arma import strides_of
from jaxid.numerics.gaps import any_gap, bridge, neighbours
from jaxid.numerics.padding import padded_count, padded_length, round_up
from jaxid.numerics.recurrence import BLOCK
from jaxid.numerics.sampling import Clock, Hold, held_input
from jaxid.numerics.trees import Tree, batched, in_turn, replace

# Over this many samples, a clock that only jitters keeps its rate to within this share.
_WINDOW, _STRETCH = 16, 0.25


class Units(NamedTuple):
    """A scaled signal is (signal - origin) / size, and a scaled time is time / `time`."""

    time: Float[Array, ""]
    u_size: Float[Array, "nu"]
    u_origin: Float[Array, "nu"]
    y_size: Float[Array, "ny"]
    y_origin: Float[Array, "ny"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Experiments:
    """Lengths are data, so records of about one size share a compiled program.

    Past its length a record keeps its last input and time, and has nothing observed. Spare
    experiments are copies of the first with the length 0. This is a plain dataclass, which takes
    a fraction of a module's time to build on every call.
    """

    u: Float[Array, "E N nu"]
    y: Float[Array, "E N ny"]  # zero where not observed
    observed: Bool[Array, "E N ny"]
    clock: Clock  # with a leading axis E
    start: Float[Array, "E"]
    hold: Hold | None = field(metadata={"static": True})
    ramps: Bool[Array, "E"] | None = None  # in place of `hold`, where the experiments differ
    reference: Float[Array, "E N nr"] | None = None
    scale: Units | None = None
    # What the caller did not state, for `oversights` to test: the "offset", the "initial" state,
    # which "samples" are measurements, the noise's "colour", and whether there is a "loop".
    unsaid: tuple[str, ...] = field(default=(), metadata={"static": True})

    @staticmethod
    def of(records: Sequence[Data]) -> "Experiments":
        """Known records are padded on the host. A trace has fixed shapes, and gains nothing."""
        lengths, traced = [len(record) for record in records], is_traced(records)
        xp: Any = jnp if traced else np
        size = round_up(max(lengths), BLOCK) if traced else padded_length(max(lengths))
        spare = 0 if traced else padded_count(len(records)) - len(records)
        records, lengths = [*records, *[records[0]] * spare], lengths + [0] * spare

        def stack(arrays: list[Array]) -> Array:
            tails = [(xp.asarray(x), size - len(x)) for x in arrays]
            return xp.array([xp.concatenate([x, x[-1:].repeat(n, 0)]) for x, n in tails])

        def missing_past_the_end(y: Array, length: int) -> Array:
            missing = np.full((size - length, y.shape[1]), np.nan, y.dtype)
            return xp.concatenate([xp.asarray(y)[:length], missing])

        outputs = [record.y for record in records]
        y, counts = xp.array(list(map(missing_past_the_end, outputs, lengths))), np.array(lengths)
        observed = ~xp.isnan(y)
        steps, times = xp.array([record._clock.step for record in records]), None
        if any(record._clock.times is not None for record in records):
            uniform = [steps[e] * xp.arange(len(r), dtype=y.dtype) for e, r in enumerate(records)]
            own = [record._clock.times for record in records]
            times = stack([a if b is None else b for a, b in zip(uniform, own, strict=True)])
        doses, given = None, [record._clock.doses for record in records]
        if shapes := [own.shape[1] for own in given if own is not None]:
            none = np.zeros((0, shapes[0]), y.dtype)
            each = [none if own is None else own for own in given]
            doses = xp.stack([xp.pad(own, ((0, size - len(own)), (0, 0))) for own in each])
        holds = [record.hold for record in records]
        mixed = len(set(holds)) > 1
        return Experiments(
            u=stack([record.u for record in records]),
            y=xp.where(observed, y, 0),
            observed=observed,
            clock=Clock(steps, times, counts, doses),  # type: ignore[arg-type]
            start=xp.array([record._start for record in records]),
            hold=None if mixed else holds[0],
            ramps=xp.array(holds == np.array("foh")) if mixed else None,
            reference=None
            if records[0].reference is None
            else stack([r.reference for r in records]),  # type: ignore[misc]
        )

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and of inputs."""
        return self.y.shape[2], self.u.shape[2]

    @property
    def lengths(self) -> Int[Array, "E"]:
        assert self.clock.length is not None
        return self.clock.length

    @property
    def units(self) -> Units:
        assert self.scale is not None
        return self.scale

    @property
    def inside(self) -> Bool[Array, "E N"]:
        """False in the padding."""
        return jnp.arange(self.u.shape[1]) < self.lengths[:, None]

    @property
    def count(self) -> Float[Array, "ny"]:
        return self.observed.sum((0, 1), dtype=self.y.dtype)

    @property
    def duration(self) -> Float[Array, ""]:
        """Of the longest experiment."""
        return (self.clock.step * (self.lengths - 1).astype(self.y.dtype)).max()

    def is_ramp(self) -> Bool[Array, "E"]:
        return jnp.full(len(self.u), self.hold == "foh") if self.ramps is None else self.ramps

    def mean_input(self, values: Float[Array, "E N nu"]) -> Float[Array, "nu"]:
        return jnp.mean(values, (0, 1), where=self.inside[..., None])

    def mean_output(self, values: Float[Array, "E N ny"]) -> Float[Array, "ny"]:
        return jnp.where(self.observed, values, 0).sum((0, 1)) / self.count

    def natural_units(
        self, u_origin: ArrayLike = 0, y_origin: ArrayLike = 0, norm: Literal[1, 2] = 1
    ) -> Units:
        """Those in which the first step is 1, and so is each signal's mean size or RMS value."""

        def size(mean: Array) -> Array:
            mean = jnp.where(mean > 0, mean, 1)
            return mean if norm == 1 else jnp.sqrt(mean)

        (ny, nu), dtype = self.shape, self.y.dtype
        u_origin, y_origin = jnp.full(nu, u_origin, dtype), jnp.full(ny, y_origin, dtype)
        u_size = size(self.mean_input(jnp.abs(self.u - u_origin) ** norm))
        y_size = size(self.mean_output(jnp.abs(self.y - y_origin) ** norm))
        return Units(self.clock.step[0], u_size, u_origin, y_size, y_origin)

    def in_units(self, units: Units) -> "Experiments":
        return replace(
            self,
            u=(self.u - units.u_origin) / units.u_size,
            y=jnp.where(self.observed, (self.y - units.y_origin) / units.y_size, 0),
            clock=self.clock.in_units_of(units.time),
            scale=units,
        )

    def output(self, i: Array | int) -> "Experiments":
        """The same with one output, whose number may be traced."""

        def only(x: Array) -> Array:
            return lax.dynamic_slice_in_dim(x, i, 1, x.ndim - 1)

        units = self.scale and self.scale._replace(
            y_size=only(self.scale.y_size), y_origin=only(self.scale.y_origin)
        )
        return replace(self, y=only(self.y), observed=only(self.observed), scale=units)

    def opening(self) -> "Experiments":
        """Only the first rows: the units and the operating point, in one shape for all lengths."""
        rows = self.u, self.y, self.observed, self.reference, self.clock.times
        u, y, observed, reference, times = jax.tree.map(lambda x: x[:, :BLOCK], rows)
        clock = replace(self.clock, times=times)
        return replace(self, u=u, y=y, observed=observed, reference=reference, clock=clock)

    def held(self, u: Float[Array, "E N m"] | None = None) -> Float[Array, "E m N k"]:
        """`numerics.sampling.held_input` of each input, under each experiment's own hold."""
        u = (self.u if u is None else u).swapaxes(1, 2)[..., None]
        if self.hold == "zoh":
            return u
        ramp = jax.vmap(jax.vmap(partial(held_input, hold="foh"), (0, None)))(u, self.clock)
        return ramp.at[..., 1].multiply(self.is_ramp()[:, None, None])

    def bridged(self, signals: Float[Array, "*k E N"], i: int = 0) -> Float[Array, "*k E N"]:
        """With straight lines across the samples that output i lacks."""
        observed = self.observed[..., i]

        def across_gaps() -> Array:
            before, after = (jnp.broadcast_to(side, signals.shape) for side in neighbours(observed))
            return bridge(signals, (before, after), self.clock.times)

        def to_the_end() -> Array:
            last = signals[..., np.arange(len(observed)), jnp.maximum(observed.sum(1) - 1, 0)]
            return jnp.where(observed, signals, last[..., None])

        return lax.cond(any_gap(observed), across_gaps, to_the_end)

    def cut(self, count: int, length: int) -> "Experiments":
        """`count` segments of each experiment. Each has one row more, where the next begins."""
        first = length * np.arange(count)
        rows = np.minimum(first[:, None] + np.arange(length + 1), self.u.shape[1] - 1)
        lengths = jnp.clip(self.lengths[:, None] - first, 0, length + 1).ravel()

        def parts(x: Array) -> Array:
            return jnp.asarray(x)[:, rows].reshape(len(lengths), length + 1, *x.shape[2:])

        step, start, ramps = jax.tree.map(
            lambda x: jnp.repeat(x, count), (self.clock.step, self.start, self.ramps)
        )
        times = None if self.clock.times is None else parts(self.clock.times)
        begin = (
            step * np.tile(first, len(self.u)).astype(step.dtype) if times is None else times[:, 0]
        )
        own = np.arange(length + 1) < jnp.minimum(lengths, length)[:, None]
        doses = None
        if self.clock.doses is not None:
            doses = parts(self.clock.doses) * (np.arange(length + 1) < lengths[:, None])[..., None]
        clock = Clock(step, None if times is None else times - begin[:, None], lengths, doses)
        signals = parts(self.u), parts(self.y), parts(self.observed) & own[..., None]
        return Experiments(*signals, clock, start + begin, self.hold, ramps, None, self.scale)

    def map(
        self, function: Callable[..., Tree], *arguments: object, together: bool = False
    ) -> Tree:
        """`function(u, sampling, ...)` for each experiment, stacked. Many short ones are faster
        `together`."""

        def one(u: Array, clock: Clock, start: Array, ramps: Array, *rest: object) -> Tree:
            def under(hold: Hold) -> Callable[[], Tree]:
                return lambda: function(u, (clock, start, hold), *rest)

            return under(self.hold)() if self.hold else lax.cond(ramps, under("foh"), under("zoh"))

        return (batched if together else in_turn)(
            one, self.u, self.clock, self.start, self.ramps, *arguments
        )


def has_gaps(experiments: Experiments) -> bool | None:
    """Whether a sample is missing or skipped before the last one. None under a trace."""
    if is_traced(experiments):
        return None
    observed, times = np.asarray(experiments.observed), experiments.clock.times
    skips = times is not None and (strides_of(np.asarray(times), np) > 1).any()
    return bool(skips or (observed[:, 1:] & ~observed[:, :-1]).any())


def check_clock(records: Sequence[Data]) -> None:
    """Refuse records whose samples do not fall on the ticks of one clock."""
    if is_traced([(record._clock, record._start) for record in records]):
        return
    # In a study the signals are traced, and the times are still known.
    blanks = [np.zeros((len(record), 1)) for record in records]
    pairs = zip(records, blanks, strict=True)
    clock = Experiments.of([replace(r, u=x, y=x, reference=None) for r, x in pairs]).clock
    rates = np.asarray(clock.step)
    if clock.times is not None:
        gaps = np.diff(times := np.asarray(clock.times))
        ticks = (gaps / strides_of(times, np)[:, :-1])[gaps > 0]
        rates = np.convolve(ticks, np.ones(min(_WINDOW, len(ticks))), "valid")
    if np.abs(rates / np.median(rates) - 1).max() > (1e-3 if clock.times is None else _STRETCH):
        raise DataError(
            "The sampling is irregular beyond jitter and skipped samples, or the experiments "
            "differ in dt, and an ARMA noise model counts time in equal steps. Use srivc."
        )
