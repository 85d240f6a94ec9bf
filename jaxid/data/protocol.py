"""What is done in an experiment beside its inputs: a start before the first sample, and doses.

A simulation sees them as further rows of the record, at which nothing is measured.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid.numerics.device import to_device
from jaxid.numerics.sampling import Clock
from jaxid.numerics.trees import array_module, on_host, replace


def read_protocol(start_time: Any, doses: Any, first: Any) -> tuple[Any, Any]:
    """The arguments of `Data`, for a record whose first sample is at the time `first`."""
    begin, name = on_host(first), "the first sample"
    if start_time is not None:
        start_time = checks.real_array("start_time", start_time)
        if start_time.size != 1 or checks.known_to_fail(
            (start_time <= begin) & (start_time > -np.inf)
        ):
            raise DataError("start_time must be one time, at or before the first sample.")
        begin, name = start_time.reshape(()), "start_time"
        start_time = checks.as_jax(begin, checks.default_float())
    if doses is None or (isinstance(doses, list | tuple) and not doses):
        return start_time, None
    table = checks.real_array("doses", doses)
    if table.ndim != 2 or table.shape[1] != 3 or checks.known_to_fail(abs(table) < np.inf):
        raise DataError("doses must be a list of (time, state, amount), as in [(0, 1, 250.0)].")
    if checks.known_to_fail((table[:, 1] >= 0) & (table[:, 1] % 1 == 0)):
        raise DataError("A dose's state is its place in the state vector, counted from 0.")
    if checks.known_to_fail(table[:, 0] >= begin):
        raise DataError(f"A dose comes before {name}. Give an earlier start_time.")
    return start_time, checks.as_jax(table, checks.default_float())


def doses_between(doses: Float[Array, "D 3"] | None, first: Any, last: Any) -> Any:
    """Under a trace the others keep their places, with no amount."""
    if doses is None:
        return None
    xp, doses = array_module(doses, first, last), on_host(doses)
    kept = (doses[:, 0] >= first) & (doses[:, 0] <= last)
    if xp is np:
        return to_device(doses[kept]) if kept.any() else None
    return xp.column_stack([xp.clip(doses[:, 0], first, last), doses[:, 1], doses[:, 2] * kept])


def has_protocol(record: Any) -> bool:
    return record.start_time is not None or record.doses is not None


class Timeline(NamedTuple):
    record: Any  # a `Data` with the further rows, whose clock holds the doses
    samples: Any  # the rows of the original samples


def timeline(record: Any, states: int, further: Any = ()) -> Timeline:
    """For a model with so many `states`, and with rows at any `further` times. Before the first
    sample, the inputs stand at their first values."""
    if not has_protocol(record) and not np.size(further):
        return Timeline(record, np.s_[: len(record)])
    xp, own = array_module(record, further), on_host(record)
    t, dtype = on_host(record.t), own.y.dtype
    doses = np.zeros((0, 3)) if own.doses is None else own.doses
    if checks.known_to_fail(doses[:, 1] < states):
        raise DataError(f"A dose goes to a state that the model lacks: it has {states}.")
    begin = t[0] if own.start_time is None else own.start_time

    # At one time, the start comes first, then doses, and then samples.
    times = xp.concatenate([xp.reshape(begin, 1), doses[:, 0], t, xp.asarray(further, t.dtype)])
    order, first = xp.argsort(times, stable=True), 1 + len(doses)
    times, is_sample = times[order], (order >= first) & (order < first + len(t))
    before = xp.maximum(xp.cumsum(is_sample) - 1, 0)
    u, y = (
        xp.asarray(own.u)[before],
        xp.where(is_sample[:, None], xp.asarray(own.y)[before], xp.nan),
    )
    if record.hold == "foh":
        t, after = xp.asarray(t), xp.minimum(before + 1, len(t) - 1)
        gaps = t[after] - t[before]
        share = xp.clip((times - t[before]) / xp.where(gaps > 0, gaps, 1), 0, 1)
        u = u + (share[:, None] * (xp.asarray(own.u)[after] - u)).astype(dtype)
    added = None
    if own.doses is not None:
        amounts = doses[:, 2:] * (doses[:, 1:2] == np.arange(states))
        added = xp.pad(amounts, ((1, len(times) - first), (0, 0)))[order].astype(dtype)
    clock = Clock(own._clock.step, times - begin, doses=added)
    u, y, clock, begin = to_device((u, y, clock, begin))
    changes = {"_clock": clock, "_start": begin, "start_time": None, "doses": None}
    return Timeline(replace(record, u=u, y=y, **changes), xp.argsort(order)[first : first + len(t)])
