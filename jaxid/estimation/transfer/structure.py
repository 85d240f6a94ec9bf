"""The orders, delays and options that a user asks for, read and checked once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid.data.frequency import FrequencyData
from jaxid.data.record import Data
from jaxid.estimation.finish import Result
from jaxid.estimation.options import check_samples
from jaxid.estimation.parameters import Parameters, integrating
from jaxid.models.base import Initial
from jaxid.models.parameters import Role, balance_parameters, channel_parameters
from jaxid.models.transfer import TransferFunction, from_table
from jaxid.numerics.trees import array_module, on_host

Orders = int | Sequence[int | None] | Sequence[Sequence[int | None]]
Delays = Any  # shaped like Orders, of times or "estimate"
Records = Sequence[Data] | Sequence[FrequencyData]  # experiments in time, or one response


@dataclass(frozen=True)
class Structure:
    """Tables are [output][input]. None in `poles` is an absent channel."""

    poles: tuple[tuple[int | None, ...], ...]
    zeros: tuple[tuple[int, ...], ...]
    free_delay: tuple[tuple[bool, ...], ...]
    common_denominator: bool = False
    offset: bool = False
    initial: Initial = "rest"
    integrators: tuple[tuple[int, ...], ...] | None = None
    stable: bool = True
    loads: int = 0  # the last inputs are unmeasured steps, with the first channel's poles if any
    balanced: bool = True  # whether an offset brings a balance with it

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.poles), len(self.poles[0])

    def channels(self, i: int) -> list[tuple[int, int, int]]:
        """Input, poles and zeros of each channel that output i has."""
        return [(j, n, self.zeros[i][j]) for j, n in enumerate(self.poles[i]) if n is not None]

    def _sizes(self, i: int, j: int) -> tuple[int, int]:
        """The poles and zeros of a channel. An absent one is stored as 0/1."""
        poles = self.poles[i][j]
        return (0, 0) if poles is None else (poles, self.zeros[i][j])

    @property
    def has_free_delay(self) -> bool:
        return any(map(any, self.free_delay))

    def orders(self) -> Int[np.ndarray, "ny nu"]:
        return np.array([[n or 0 for n in row] for row in self.poles], np.int32)

    def integrator_counts(self) -> Int[np.ndarray, "ny nu"]:
        return np.minimum(np.array(self.integrators or 0, np.int32), self.orders())

    @property
    def has_balance(self) -> bool:
        return self.offset and self.balanced and self.integrators is not None

    def states(self) -> list[tuple[int, int, int]]:
        """Output, input and place of each state that is estimated. Channels with a common
        denominator have the same free responses, so the first stands for them all."""
        return [
            (i, j, k)
            for i in range(self.shape[0] if self.initial == "estimate" else 0)
            for j, poles, _ in self.channels(i)[: 1 if self.common_denominator else None]
            for k in range(poles if j < self.shape[1] - self.loads else 0)
        ]

    def parameters(self, experiments: int = 1, max_delay: Any = None) -> Parameters:
        """Those of `result`, with the free delays between zero and the table `max_delay`."""
        own, absent, delayed, tagged = [], [], [], self.shape != (1, 1)
        for i, j in np.ndindex(self.shape):
            poles = self.poles[i][j]
            own += channel_parameters(*self._sizes(i, j), i, j, tagged)
            absent += [(i, j)] * (poles is None)
            delayed += [(i, j)] * (poles is not None and self.free_delay[i][j])
        balances = balance_parameters(*self.shape) if self.has_balance else []
        states = len(self.states())
        result = Parameters.of(own, self.shape[0] * self.offset, experiments, states, balances)
        result = result.fix(result.having(Role.MONIC), 1.0)
        result = result.fix(integrating(result, self.integrators), 0.0)
        for i, counts in enumerate(self.integrator_counts() * self.has_balance):
            for j in np.flatnonzero(counts)[:1].tolist():
                # One ramp is all that an output shows, and its first value is then the offset.
                result = result.release(result.of_channels([(i, j)]) & result.having(Role.BALANCE))
                first = [
                    p.experiment == 0 and self.states()[p.number] == (i, j, 0)
                    for p in result.entries
                ]
                result = result.fix(np.array(first), 0.0)
        for channel in delayed:
            delay = result.of_channels([channel]) & result.having(Role.DELAY)
            longest = None if max_delay is None else max_delay[channel]
            result = result.release(delay).bound(delay, 0.0, longest)
        result = result.fix(result.of_channels(absent) & ~result.having(Role.MONIC), 0.0)
        return result.tie_denominators(0 if self.common_denominator else self.shape[1] - self.loads)

    def with_delays(self, experiments: int, delay: Any, max_delay: Any) -> Parameters:
        """`parameters`, with the known delays at their values in the table `delay`."""
        own = self.parameters(experiments, max_delay)
        known = own.having(Role.DELAY) & ~own.estimated & np.isnan(own.value)
        channels = tuple(np.array([(p.output or 0, p.input or 0) for p in own.entries]).T)
        return own.fix(known, 0.0 if delay is None else delay[channels])

    def result(self, values: Float[Array, "p"], experiments: int = 1) -> Result:
        """The model, offsets and states that have these `values` of `parameters`."""
        (ny, nu), channels = self.shape, []
        for i, j in np.ndindex(ny, nu):
            poles, zeros = self._sizes(i, j)
            sizes = np.cumsum([zeros + 1, poles + 1, 1])
            num, den, delay, values = jnp.split(values, sizes)
            channels.append(TransferFunction(num, den, delay))
        model = from_table([channels[i * nu : (i + 1) * nu] for i in range(ny)])
        offset, balance, x0 = jnp.split(
            values, np.cumsum([ny * self.offset, ny * nu * self.has_balance])
        )
        return Result(
            model,
            offset if self.offset else None,
            balance.reshape(ny, nu) if self.has_balance else None,
            x0.reshape(experiments, -1) if x0.size else None,
        )

    def count(self, i: int, experiments: int = 1) -> int:
        """The free parameters of output i."""
        channels = self.channels(i)
        orders = [n for j, n, _ in channels if j < self.shape[1] - self.loads]
        states = max(orders) if self.common_denominator else sum(orders)
        own = sum(m + 1 + self.free_delay[i][j] for j, _, m in channels)
        estimated, counts = (
            self.initial == "estimate",
            self.integrator_counts()[i, : self.shape[1] - self.loads],
        )
        own -= int(counts.max() if self.common_denominator else counts.sum())
        own += bool(self.offset and counts.any() and not estimated)
        return own + states * (1 + experiments * estimated) + self.offset


def read_structure(
    records: Records,
    poles: Orders,
    zeros: Orders,
    delay: Delays = 0.0,
    common_denominator: bool = False,
    offset: bool = False,
    initial: Initial = "rest",
    integrators: Orders = 0,
    stable: bool = True,
) -> tuple[Structure, Float[Array, "ny nu"] | None]:
    """The structure and the known delays, which are None where there is no delay at all."""
    checks.one_of("initial", initial, checks.INITIALS)
    first = records[0]

    def pole_count(value: Any) -> int | None:
        return None if value is None else checks.whole_number("poles", value, 0, checks.MAX_POLES)

    def zero_count(value: Any) -> int:
        return 0 if value is None else checks.whole_number("zeros", value, 0, checks.MAX_POLES)

    asked = table("delay", delay, first, _one_delay)
    at_zero = table(
        "integrators", integrators, first, lambda k: checks.whole_number("integrators", k or 0)
    )
    structure = Structure(
        table("poles", poles, first, pole_count),
        table("zeros", zeros, first, zero_count),
        tuple(tuple(isinstance(entry, str) for entry in row) for row in asked),
        bool(common_denominator),
        checks.flag("offset", offset),
        initial,
        at_zero if any(map(any, at_zero)) else None,
        stable,
    )
    for i in range(structure.shape[0]):
        _check_row(structure, i, first)
    if isinstance(first, Data):
        counts = [structure.count(i, len(records)) for i in range(structure.shape[0])]
        check_samples(records, counts)  # type: ignore[arg-type]
    if delay is None:
        return structure, None
    known = [[0.0 if isinstance(entry, str) else entry for entry in row] for row in asked]
    delays = array_module(known).asarray(known, float)
    _check_within_record("delay", delays.max(), records)
    # With no delay at all, the filters are simpler.
    has_none = not structure.has_free_delay and checks.known_to_fail(delays.any())
    return structure, None if has_none else delays


def table(
    name: str, value: Any, record: Data | FrequencyData, read: Callable[[Any], Any]
) -> tuple[tuple, ...]:
    """One value, one for each input, or a table [output][input], as a table."""
    ny, nu = len(record.output_names), len(record.input_names)

    if not checks.is_list(value):
        return ((read(value),) * nu,) * ny
    rows = value if len(value) and all(map(checks.is_list, value)) else [value] * ny
    if len(rows) != ny or any(len(row) != nu or any(map(checks.is_list, row)) for row in rows):
        raise DataError(
            f"{name} must be one value, one for each of the {nu} inputs, or a table of {ny} "
            f"outputs by {nu} inputs, not {value!r}."
        )
    return tuple(tuple(read(entry) for entry in row) for row in rows)


def read_max_delay(max_delay: Any, records: Records) -> Any:
    """A table of bounds, or None for the default."""
    if max_delay is None:
        return None
    bounds = table("max_delay", max_delay, records[0], lambda x: checks.positive("max_delay", x))
    longest = array_module(bounds).asarray(bounds)
    _check_within_record("max_delay", longest.max(), records)
    return longest


def _check_within_record(name: str, time: Any, records: Records) -> None:
    durations = [on_host(r._clock.step) * (len(r) - 1) for r in records if isinstance(r, Data)]
    if not durations:
        return
    longest = array_module(durations).asarray(durations).max()
    if checks.known_to_fail(time < longest):
        raise DataError(
            f"{name} is {time:g}, beyond the record, which lasts {longest:g}. Give a shorter time, "
            "in the units of the data."
        )


def _one_delay(value: Any) -> Any:
    if isinstance(value, str):
        if value != "estimate":
            raise DataError(f'delay must be a time or "estimate", not {value!r}.')
        return value
    if value is None or (isinstance(value, float) and value == 0):
        return 0.0
    time = checks.real_array("delay", value)
    if checks.known_to_fail((time >= 0) & (time < np.inf)):
        raise DataError(f"delay must be a finite time that is not negative, and is {time}.")
    return time


def _check_row(structure: Structure, i: int, record: Data | FrequencyData) -> None:
    output, channels = record.output_names[i], structure.channels(i)
    if not channels:
        raise DataError(f"poles gives output {output!r} no channel. Leave it out with select.")
    for j, poles, zeros in channels:
        # Only a response that was measured tone by tone can show that it rises without end.
        if zeros > poles and (isinstance(record, Data) or record._step is not None):
            raise DataError(
                f"The channel from {record.input_names[j]!r} to {output!r} has more zeros "
                f"({zeros}) than poles ({poles}). Lower zeros or raise poles."
            )
        if structure.integrators and structure.integrators[i][j] > poles:
            raise DataError(
                f"The channel from {record.input_names[j]!r} to {output!r} has more integrators "
                f"({structure.integrators[i][j]}) than poles ({poles}). They count among the poles."
            )
    if (
        structure.common_denominator
        and len({structure.integrator_counts()[i, j] for j, _, _ in channels}) > 1
    ):
        raise DataError(
            f"A common denominator needs as many integrators for every input of {output!r}."
        )
    if structure.common_denominator and len({n for _, n, _ in channels}) > 1:
        raise DataError(
            f"A common denominator needs the same number of poles for every input of {output!r}, "
            f"not {structure.poles[i]}."
        )
