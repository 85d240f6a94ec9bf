"""`Data`: one experiment's inputs, outputs and clock."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid._runtime.console import printable
from jaxid.data.protocol import doses_between, has_protocol, read_protocol
from jaxid.numerics.device import placed, placed_like, to_device
from jaxid.numerics.least_squares import solve_normal
from jaxid.numerics.sampling import Clock, Hold
from jaxid.numerics.trees import on_host, replace, take

Columns = str | int | Sequence[str | int]
Record = TypeVar("Record")
_NOTES, _SIGMA = "_notes", "_sigma"


class Data(eqx.Module):
    """Sampled inputs and outputs of one experiment. A list of `Data` is several experiments.

    Args:
        u: Inputs, (N,) or (N, nu). None is a system without any, which `coe` can fit.
        y: Outputs, (N,) or (N, ny). NaN marks a missing sample.
        dt: The sampling interval. Give this or `t`.
        t: Sample times, which may be irregular. A repeated time is a jump in the input.
        hold: What the input does between samples: `"zoh"` stays, `"foh"` ramps.
        input_names: Names for printing and plots; `u1`, `u2`, ... by default.
        output_names: The same for the outputs.
        reference: The set points or dithers of a feedback loop, (N,) or (N, nr). `srivc`, `rivc`,
            `coe`, `process` and `identify` then take their instruments from it. The other
            estimators warn that they cannot.
        dtype: `float32` keeps every computation on this record in float32.
        start_time: When a model's `x0` holds, if that is before the first sample. Until that
            sample, the inputs stand at their first values.
        doses: Sudden additions to a model's state, as `[(time, state, amount), ...]`, where the
            states count from 0. A dose comes after `x0`, and before a sample at the same time.
    """

    u: Float[Array, "N nu"]
    y: Float[Array, "N ny"]
    _clock: Clock
    _start: Float[Array, ""]
    hold: Hold = eqx.field(static=True)
    input_names: tuple[str, ...] = eqx.field(static=True)
    output_names: tuple[str, ...] = eqx.field(static=True)
    reference: Float[Array, "N nr"] | None
    start_time: Float[Array, ""] | None
    doses: Float[Array, "D 3"] | None

    def __init__(
        self,
        u: ArrayLike | None,
        y: ArrayLike,
        *,
        dt: ArrayLike | None = None,
        t: ArrayLike | None = None,
        hold: Hold = "zoh",
        input_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
        dtype: Any = None,
        reference: ArrayLike | None = None,
        start_time: ArrayLike | None = None,
        doses: Sequence[Sequence[ArrayLike]] | ArrayLike | None = None,
    ) -> None:
        checks.one_of("hold", hold, checks.HOLDS)
        dtype = jax.dtypes.canonicalize_dtype(float if dtype is None else dtype)
        if dtype not in (np.float32, np.float64):
            raise DataError(f"dtype must be float32 or float64, not {dtype}.")
        outputs = checks.signal_table("y", y)
        inputs = checks.input_table(u, len(outputs))
        _check_shapes(inputs.shape, outputs.shape)
        input_names = channel_names("input_names", input_names, u, "u", inputs.shape[1])
        output_names = channel_names("output_names", output_names, y, "y", outputs.shape[1])
        checks.check_finite("Input", inputs, input_names)
        checks.check_finite("Output", outputs, output_names, allow_nan=True)
        clock, start = checks.make_clock(len(inputs), dt, t, dtype)
        start_time, doses = read_protocol(start_time, doses, start)
        if reference is not None:
            reference = checks.as_jax(_reference(reference, len(inputs)), dtype)
        # Equinox would inspect each assignment, which takes longer than all the checks above.
        vars(self).update(
            u=checks.as_jax(inputs, dtype),
            y=placed_like(
                checks.as_jax(outputs, dtype), *(x for x in (y, u) if isinstance(x, jax.Array))
            ),
            _clock=clock,
            _start=start,
            hold=hold,
            input_names=input_names,
            output_names=output_names,
            reference=reference,
            start_time=start_time,
            doses=doses,
        )

    @classmethod
    def from_dataframe(
        cls,
        frame: Any,
        *,
        inputs: Columns | None,
        outputs: Columns,
        time: str | int | None = None,
        dt: float | None = None,
        hold: Hold = "zoh",
        reference: Columns | None = None,
        fill: Literal["previous"] | None = None,
        where: Mapping[str | int, Any] | None = None,
        sigma: Columns | None = None,
        missing: float | Sequence[float] | None = None,
    ) -> "Data":
        """A record from a pandas DataFrame, with the arguments of `read`.

        Without `time` and `dt`, the times come from an index of dates, durations or floats.
        """
        from jaxid.io.frames import frame_record

        choice = inputs, outputs, reference, time, dt, hold, fill
        record = frame_record(frame, *choice, where=where, sigma=sigma, missing=missing)
        return with_notes(cls(**record.arguments), (), record.sigma)

    @property
    def t(self) -> Float[Array, "N"]:
        """The sample times."""
        if checks.is_traced((self._start, self._clock)):
            return self._start + self._clock.elapsed(len(self))
        step, times = np.asarray(self._clock.step), self._clock.times  # the host compiles nothing
        elapsed = step * np.arange(len(self), dtype=step.dtype) if times is None else times
        return to_device(np.asarray(self._start) + np.asarray(elapsed))

    @property
    def dt(self) -> Float[Array, ""] | None:
        """The sampling interval, or None where sampling is irregular."""
        step = self._clock.step
        with jax.ensure_compile_time_eval():  # what is known stays known under jit
            return checks.as_jax(step, step.dtype) if self._clock.times is None else None

    @property
    def notes(self) -> tuple[str, ...]:
        """How `read` understood the file. A fit to this record repeats them."""
        return notes_of(self)

    @property
    def sigma(self) -> Float[np.ndarray, "N ny"] | None:
        """The standard deviations that a table gave with its outputs, or None. `coe` uses them.
        Like the notes, they do not pass
        through `jit`."""
        return vars(self).get(_SIGMA)

    @property
    def _sampling(self) -> tuple[Clock, Float[Array, ""], Hold]:
        return self._clock, self._start, self.hold

    def __len__(self) -> int:
        return self.u.shape[-2]

    def __getitem__(self, rows: slice) -> "Data":
        """The rows in a slice, with their original times. A part that begins later starts at its
        own first sample, and what was dosed before that is a part of its state."""
        if not isinstance(rows, slice):
            raise TypeError("Data takes a slice of rows, as in data[100:200].")
        kept = range(len(self))[rows]
        if not kept or kept.step < 0:
            raise DataError(f"{rows} leaves no rows in order: the record has {len(self)}.")
        if self.dt is None:
            clock, start = checks.make_clock(len(kept), None, take(self.t, rows), self.u.dtype)
        else:
            dt, first = on_host((self._clock.step, self._start))
            step, start = (
                checks.as_jax(x, x.dtype) for x in (dt * kept.step, first + dt * kept.start)
            )
            clock = Clock(step)
        u, y, r = jax.tree.map(lambda x: take(x, rows), (self.u, self.y, self.reference))
        part = replace(self, u=u, y=y, reference=r, _clock=clock, _start=start)
        part = _with_sigma(part, rows)
        if not has_protocol(self):
            return part
        t, begin = on_host(self.t), None if kept.start else self.start_time
        doses = doses_between(
            self.doses, t[kept[0]] if begin is None else on_host(begin), t[kept[-1]]
        )
        return replace(part, start_time=begin, doses=doses)

    def split(self, fraction: float = 0.5) -> tuple["Data", "Data"]:
        """The first `fraction` of the rows, and the rest."""
        if not 0 < fraction < 1:
            raise DataError(f"fraction must lie between 0 and 1, not {fraction}.")
        cut = round(fraction * len(self))
        return self[:cut], self[cut:]

    def detrend(self, order: int = 1) -> "Data":
        """Remove a polynomial in time from every signal: 0 the mean, 1 a line."""
        order = checks.whole_number("order", order, most=10)
        elapsed = self._clock.elapsed(len(self))
        u, y, r = jax.tree.map(
            lambda x: _detrended(x, elapsed, order), (self.u, self.y, self.reference)
        )
        return replace(self, u=u, y=y, reference=r)

    def select(self, inputs: Columns | None = None, outputs: Columns | None = None) -> "Data":
        """Keep some inputs or outputs, given by name or by 0-based position."""
        ins = channel_positions("input", inputs, self.input_names)
        outs = channel_positions("output", outputs, self.output_names)
        return replace(
            _with_sigma(self, np.s_[:, outs]),
            u=take(self.u, np.s_[:, ins]),
            y=take(self.y, np.s_[:, outs]),
            input_names=tuple(self.input_names[j] for j in ins),
            output_names=tuple(self.output_names[i] for i in outs),
        )

    def __repr__(self) -> str:
        if checks.is_traced(self._clock) or self.u.ndim != 2:
            sampling = "batched or traced"
        else:
            sampling = f"{'mean ' * (self.dt is None)}dt {float(self._clock.step):g}"
        return printable(
            f"Data({len(self)} samples, {sampling}, {self.hold}, "
            f"inputs {list(self.input_names)}, outputs {list(self.output_names)}"
            f"{', with a reference' * (self.reference is not None)}"
            f"{', with a start time' * (self.start_time is not None)}"
            f"{', with doses' * (self.doses is not None)})"
        )


def samples_of(record: Data, output: int) -> int:
    """The number of an output's samples. Under a trace, all count as present."""
    if checks.is_traced(y := record.y):
        return len(record)
    return len(y) - int(np.count_nonzero(np.isnan(np.asarray(y)[:, output])))


def notes_of(record: object) -> tuple[str, ...]:
    return vars(record).get(_NOTES, ())


def with_notes(record: Record, notes: Sequence[str], sigma: np.ndarray | None = None) -> Record:
    """They are no part of the pytree, or records from two files could not be stacked, and each
    would compile a program of its own. So a record that passes through `jit` loses them."""
    copy = replace(record)
    vars(copy).update({_NOTES: tuple(notes), _SIGMA: sigma})
    return copy


def _with_sigma(record: Data, index: Any) -> Data:
    """The record with a part of its standard deviations."""
    sigma = record.sigma
    return record if sigma is None else with_notes(record, record.notes, sigma[index])


def experiments_of(
    data: Data | Sequence[Data], driven: bool = True, with_protocol: bool = False
) -> tuple[Data, ...]:
    """One or several records of one plant, as a tuple. If `driven`, they must have inputs. Only a
    caller that can deal `with_protocol` gets a start time or doses."""
    records = tuple(data) if isinstance(data, list | tuple) else (data,)
    if any(hasattr(record, "response") for record in records):
        raise DataError(
            "This needs a record in time. One FrequencyData is taken by srivc, coe, process, "
            "select_order, identify and compare."
        )
    if not records or not all(isinstance(record, Data) for record in records):
        raise DataError("data must be a jaxid.Data, or a list of them: use Data(u, y, dt=...).")
    first = records[0]
    if not with_protocol and any(map(has_protocol, records)):
        raise DataError(
            "This cannot use the data's start_time or doses. Give an ODE, a LinearODE or a "
            "StateSpace to coe or pem as init, or build the Data without them."
        )
    if driven and not first.input_names:
        raise DataError("The data have no input. Fit an ODE or a LinearODE to them with coe.")
    for k, record in enumerate(records):
        if record.u.ndim != 2:
            raise DataError("data is a batch of records. Map over it with jax.vmap.")
        if np.shape(record.reference)[1:] != np.shape(first.reference)[1:]:
            raise DataError(
                f"Experiments 0 and {k} differ in their reference. "
                "Give all the same channels of it, or none."
            )
        for kind in ("input_names", "output_names"):
            names, expected = getattr(record, kind), getattr(first, kind)
            if len(names) != len(expected) or (names != expected and set(names) == set(expected)):
                raise DataError(
                    f"Experiment {k} has {kind[:-6]}s {list(names)}, but experiment 0 has "
                    f"{list(expected)}. Give all the same channels in the same order."
                )
    return records


def _check_shapes(u: tuple[int, int], y: tuple[int, int]) -> None:
    for name, (rows, columns) in (("u", u), ("y", y)):
        if columns > rows and (u[0] != y[0] or u[1] == y[1] or columns > checks.MAX_SIGNALS):
            raise DataError(
                f"{name} has shape {(rows, columns)}, which looks transposed: time runs along "
                f"axis 0, so pass {name}.T. The limit is {checks.MAX_SIGNALS} channels."
            )
        if columns > checks.MAX_SIGNALS:
            raise DataError(f"{name} has {columns} channels; the limit is {checks.MAX_SIGNALS}.")
    if u[0] != y[0]:
        raise DataError(
            f"u has {u[0]} samples and y has {y[0]}: their lengths must be equal. "
            "Mark missing outputs with NaN."
        )


def _reference(reference: ArrayLike, length: int) -> Any:
    table = checks.signal_table("reference", reference)
    if len(table) != length or table.shape[1] > checks.MAX_SIGNALS:
        raise DataError(
            f"reference has shape {table.shape} and u has {length} samples: their lengths must be "
            "equal, with time along axis 0."
        )
    checks.check_finite("Reference", table, [f"r{k + 1}" for k in range(table.shape[1])])
    return table


def channel_names(
    argument: str, given: Any, source: Any, prefix: str, count: int
) -> tuple[str, ...]:
    if given is None:
        labels = list(getattr(source, "columns", [getattr(source, "name", None)]))
        if all(isinstance(label, str) for label in labels) and len(set(labels)) == count:
            return tuple(labels)
        return tuple(f"{prefix}{k + 1}" for k in range(count))
    names = (given,) if isinstance(given, str) else tuple(map(str, given))
    if len(names) != count:
        raise DataError(f"{argument} has {len(names)} names for {count} channels.")
    return names


def channel_positions(kind: str, wanted: Columns | None, names: tuple[str, ...]) -> np.ndarray:
    if wanted is None:
        return np.arange(len(names), dtype=int)
    positions = []
    for key in [wanted] if isinstance(wanted, str | int | np.integer) else wanted:
        if isinstance(key, str) and key in names:
            positions.append(names.index(key))
        elif isinstance(key, int | np.integer) and -len(names) <= key < len(names):
            positions.append(int(key))
        else:
            raise DataError(f"There is no {kind} {key!r}. The {kind}s are {list(names)}.")
    if not positions:
        raise DataError(f"Select at least one {kind}.")
    return np.array(positions)


@placed
@eqx.filter_jit
def _detrended(signals: Float[Array, "N k"], elapsed: Float[Array, "N"], order: int) -> Array:
    basis = jnp.vander((2 * elapsed / elapsed[-1] - 1).astype(signals.dtype), order + 1)

    def remove_trend(signal: Array) -> Array:
        rows = jnp.where(jnp.isnan(signal)[:, None], 0, basis)
        centred = signal - jnp.nanmean(signal)
        left = centred - basis @ solve_normal(rows.T @ rows, rows.T @ jnp.nan_to_num(centred))
        # What rounding leaves of a constant or a ramp would pass for a signal.
        rounding = 100 * (order + 1) * jnp.finfo(signal.dtype).eps * jnp.nanmax(jnp.abs(signal))
        return left * (jnp.nanmax(jnp.abs(left)) > rounding)

    return jax.vmap(remove_trend, 1, 1)(signals)
