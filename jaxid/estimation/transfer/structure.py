"""The orders, delays and options that a user asks for, read and checked once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid.data.record import Data
from jaxid.models.parameters import channel_names

Orders = int | Sequence[int | None] | Sequence[Sequence[int | None]]
Delays = Any  # shaped like Orders, of times or "estimate"


@dataclass(frozen=True)
class Structure:
    """Tables are [output][input]. None in `poles` is an absent channel."""

    poles: tuple[tuple[int | None, ...], ...]
    zeros: tuple[tuple[int, ...], ...]
    free_delay: tuple[tuple[bool, ...], ...]
    common_denominator: bool = False
    offset: bool = False
    initial: str = "rest"

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.poles), len(self.poles[0])

    def channels(self, i: int) -> list[tuple[int, int, int]]:
        """Input, poles and zeros of each channel that output i has."""
        return [(j, n, self.zeros[i][j]) for j, n in enumerate(self.poles[i]) if n is not None]

    def names(self, i: int, j: int) -> list[str]:
        tag = None if self.shape == (1, 1) else (i, j)
        names = channel_names(self.poles[i][j] or 0, self.zeros[i][j], tag)
        return names if self.free_delay[i][j] else names[:-1]

    def count(self, i: int, experiments: int = 1) -> int:
        """The free parameters of output i."""
        channels = self.channels(i)
        orders = [n for _, n, _ in channels]
        states = max(orders) if self.common_denominator else sum(orders)
        own = sum(m + 1 + self.free_delay[i][j] for j, _, m in channels)
        return own + states * (1 + experiments * (self.initial == "estimate")) + self.offset


def read_structure(
    records: Sequence[Data],
    poles: Orders,
    zeros: Orders,
    *,
    delay: Delays = 0.0,
    common_denominator: bool = False,
    offset: bool = False,
    initial: str = "rest",
) -> tuple[Structure, Float[Array, "ny nu"] | None]:
    """The structure and the known delays, which are None where there is no delay at all."""
    checks.one_of("initial", initial, checks.INITIALS)
    if not isinstance(offset, bool | np.bool_):
        raise DataError(f"offset must be True or False, not {offset!r}.")
    first = records[0]

    def pole_count(value: Any) -> int | None:
        return None if value is None else checks.whole_number("poles", value, 0, checks.MAX_POLES)

    def zero_count(value: Any) -> int:
        return 0 if value is None else checks.whole_number("zeros", value)

    delays = table("delay", delay, first, _one_delay)
    structure = Structure(
        table("poles", poles, first, pole_count),
        table("zeros", zeros, first, zero_count),
        tuple(tuple(isinstance(entry, str) for entry in row) for row in delays),
        bool(common_denominator),
        bool(offset),
        initial,
    )
    for i, output in enumerate(first.output_names):
        _check_row(structure, i, first)
        check_samples(records, i, structure.count(i, len(records)), output)
    known = [[0.0 if isinstance(entry, str) else entry for entry in row] for row in delays]
    if checks.is_traced(known):
        return structure, jnp.asarray(known)
    if not any(map(any, known)) and not any(map(any, structure.free_delay)):
        return structure, None
    check_within_record("delay", np.max(known), records)
    return structure, np.asarray(known, float)  # type: ignore[return-value]


def table(name: str, value: Any, record: Data, read: Callable[[Any], Any]) -> tuple[tuple, ...]:
    """One value, one for each input, or a table [output][input], as a table."""
    ny, nu = len(record.output_names), len(record.input_names)

    def listed(x: Any) -> bool:
        return isinstance(x, list | tuple) or getattr(x, "ndim", 0) > 0

    if not listed(value):
        return ((read(value),) * nu,) * ny
    rows = value if len(value) and all(map(listed, value)) else [value] * ny
    if len(rows) != ny or any(len(row) != nu or any(map(listed, row)) for row in rows):
        raise DataError(
            f"{name} must be one value, one for each of the {nu} inputs, or a table of {ny} "
            f"outputs by {nu} inputs, not {value!r}."
        )
    return tuple(tuple(read(entry) for entry in row) for row in rows)


def read_max_delay(max_delay: Any, records: Sequence[Data]) -> Any:
    """A table of bounds, or None for the default."""
    if max_delay is None:
        return None
    bounds = table("max_delay", max_delay, records[0], lambda x: checks.positive("max_delay", x))
    if checks.is_traced(bounds):
        return jnp.asarray(bounds)
    check_within_record("max_delay", np.max(bounds), records)
    return np.asarray(bounds)


def check_within_record(name: str, time: float, records: Sequence[Data]) -> None:
    if checks.is_traced([record._clock for record in records]):
        return
    longest = max(float(record._clock.step) * (len(record) - 1) for record in records)
    if time >= longest:
        raise DataError(
            f"{name} is {time:g}, beyond the record, which lasts {longest:g}. Give a shorter time, "
            "in the units of the data."
        )


def check_samples(records: Sequence[Data], i: int, parameters: int, output: str) -> None:
    """Refuse an output with no more samples than parameters."""
    samples = sum(
        len(r) if checks.is_traced(r.y) else int((~np.isnan(np.asarray(r.y)[:, i])).sum())
        for r in records
    )
    if samples == 0:
        raise DataError(f"Output {output!r} has no samples: all are NaN. Leave it out with select.")
    if samples <= parameters + 1:
        raise DataError(
            f"Too few samples: output {output!r} has {samples} for {parameters} parameters. "
            "Use a longer record or lower orders."
        )


def require_uniform(records: Sequence[Data], reason: str) -> None:
    if any(record.dt is None for record in records):
        raise DataError(
            f"The sampling is irregular, and {reason}. Use srivc, which takes any clock, or "
            "build the Data with dt if the times are only rounded."
        )


def read_cutoff(cutoff: Any, records: Sequence[Data]) -> Any:
    """A filter's cutoff, checked against the Nyquist frequency."""
    cutoff = checks.positive("cutoff", cutoff)
    if not checks.is_traced((cutoff, [record._clock for record in records])):
        nyquist = np.pi / max(float(record._clock.step) for record in records)
        if cutoff > nyquist:
            raise DataError(
                f"cutoff is {cutoff:g}, above the Nyquist frequency of {nyquist:g}. Give a lower "
                "one, in radians per unit of time."
            )
    return cutoff


def _one_delay(value: Any) -> Any:
    if isinstance(value, str):
        if value != "estimate":
            raise DataError(f'delay must be a time or "estimate", not {value!r}.')
        return value
    if value is None or (isinstance(value, float) and value == 0):
        return 0.0
    time = checks.real_array("delay", value)
    if not checks.is_traced(time) and not 0 <= time < np.inf:
        raise DataError(f"delay must be a finite time that is not negative, and is {time}.")
    return time


def _check_row(structure: Structure, i: int, record: Data) -> None:
    output, channels = record.output_names[i], structure.channels(i)
    if not channels:
        raise DataError(f"poles gives output {output!r} no channel. Leave it out with select.")
    for j, poles, zeros in channels:
        if zeros > poles:
            raise DataError(
                f"The channel from {record.input_names[j]!r} to {output!r} has more zeros "
                f"({zeros}) than poles ({poles}). Lower zeros or raise poles."
            )
    if structure.common_denominator and len({n for _, n, _ in channels}) > 1:
        raise DataError(
            f"A common denominator needs the same number of poles for every input of {output!r}, "
            f"not {structure.poles[i]}."
        )
