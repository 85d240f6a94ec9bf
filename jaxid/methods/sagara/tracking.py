"""Parameters that change with time: over a record with `track`, or as they come with `Tracker`."""

import json
import os
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid._runtime.compilation import compiled
from jaxid._runtime.files import write_atomically
from jaxid.data.record import Data, experiments_of
from jaxid.estimation.experiments import Batch
from jaxid.estimation.transfer.structure import Orders, Structure, read_structure, require_uniform
from jaxid.methods.sagara.equation import Equation, longest_gap, read_forgetting, read_horizon
from jaxid.methods.sagara.horizon import choose_horizon
from jaxid.methods.sagara.recursion import State, initial_state, rows_of, run
from jaxid.models.transfer import TransferFunction, TransferMatrix, from_table

_FORMAT, _VERSION = "jaxid.Tracker", 1
_CHUNK = 256  # blocks are cut and padded to this length, so one program serves every size


class Track(eqx.Module):
    """The estimates after each sample.

    Attributes:
        params: (N, p), in the order of `Fit.params`; zero until the filters have filled.
        t: The sample times.
        horizon: The length of each integration, in samples.
        param_names: The names of the columns of `params`.
    """

    params: Float[Array, "N p"]
    t: Float[Array, "N"]
    horizon: Int[Array, ""]
    param_names: tuple[str, ...] = eqx.field(static=True)


def track(
    data: Data,
    poles: Orders,
    zeros: Orders = 0,
    *,
    method: str = "iv",
    forgetting: ArrayLike = 1.0,
    horizon: int | None = None,
    rule: str = "spline",
    offset: bool = False,
    common_denominator: bool = False,
) -> Track:
    """Estimate recursively what `sagara` estimates at once, for one output of one record.

    Args:
        data: A uniformly sampled record. Rows where the output is NaN are skipped.
        poles: The number of poles.
        zeros: The number of zeros: one number, or one for each input.
        method: `"ls"`, `"iv"`, `"la"` or `"ivabs"`, as in `sagara`.
        forgetting: The memory lasts 1 / (1 - forgetting) samples; 1 forgets nothing.
        horizon: The length of each integration in samples; chosen from the record by default.
        rule: How samples are integrated: `"spline"` or `"trapezoidal"`.
        offset: Whether to track a constant on the output too.
        common_denominator: Must be True for several inputs, since they share one.
    """
    records = experiments_of(data)
    if len(records) > 1 or len(records[0].output_names) > 1:
        raise DataError(
            "track follows one output of one record. Call it for each, as in "
            "track(data.select(outputs=0), ...)."
        )
    require_uniform(records, "Sagara filters need a fixed step")
    structure, _ = read_structure(
        records, poles, zeros, offset=offset, common_denominator=common_denominator
    )
    equation = Equation.read(structure, 0, method, rule, [records[0].hold])
    horizon = read_horizon(horizon, equation, [len(records[0])])
    return _track(records[0], equation, horizon, read_forgetting(forgetting), _names(structure))


class Tracker:
    """`track` for a stream: one sample or one block at a time, in constant memory.

    Args:
        poles: The number of poles.
        zeros: The number of zeros: one number, or one for each input.
        dt: The sampling interval.
        horizon: The length of each integration in samples. `sagara(...).horizon` on a trial
            record is a good one.
        inputs: The number of inputs. Several share one denominator.
        hold: What the input does between samples, as in `Data`.
        method: As in `track`, and so are `forgetting`, `rule` and `offset`.
        dtype: `float32` keeps the computation in float32.

    Attributes:
        param_names: The names of `params`.
        samples: How many samples have been given.
    """

    def __init__(
        self,
        poles: Orders,
        zeros: Orders = 0,
        *,
        dt: float,
        horizon: int,
        inputs: int = 1,
        hold: str = "zoh",
        method: str = "iv",
        forgetting: float = 1.0,
        rule: str = "spline",
        offset: bool = False,
        dtype: Any = None,
    ) -> None:
        inputs = checks.whole_number("inputs", inputs, 1, checks.MAX_SIGNALS)
        enough = (checks.MAX_POLES + 2) * (inputs + 1)
        blank = Data(np.zeros((enough, inputs)), np.zeros(enough), dt=dt, hold=hold, dtype=dtype)
        structure, _ = read_structure([blank], poles, zeros, offset=offset, common_denominator=True)
        if horizon is None:
            raise DataError("A stream needs a horizon. Take sagara(...).horizon on a trial record.")
        self._equation = Equation.read(structure, 0, method, rule, [hold])
        self._horizon = read_horizon(horizon, self._equation, None)
        self._forgetting, self._step = read_forgetting(forgetting), blank._clock.step
        self._settings: dict[str, Any] = {
            "poles": structure.poles[0],
            "zeros": structure.zeros[0],
            "dt": float(dt),
            "horizon": int(horizon),
            "inputs": inputs,
            "hold": hold,
            "method": method,
            "forgetting": float(forgetting),
            "rule": rule,
            "offset": structure.offset,
            "dtype": blank.y.dtype.name,
        }
        span = self._equation.poles * int(horizon) + longest_gap(int(horizon)) + 1
        self._recent = np.full((span, inputs + 1), np.nan, blank.y.dtype)
        self._state = initial_state(self._equation, blank.y.dtype)
        self.param_names, self.samples = _names(structure), 0

    def update(self, u: ArrayLike, y: ArrayLike) -> np.ndarray:
        """Take one sample, or a block with time along axis 0. NaN and inf are skipped.

        Returns:
            The estimates: (p,) where `y` is one number, else (N, p), after each sample.
        """
        table, single = self._read_block(u, y)
        estimates = np.empty((len(table), len(self.param_names)), table.dtype)
        for start in range(0, len(table), _CHUNK):
            chunk = table[start : start + _CHUNK]
            joined = np.concatenate([self._recent, chunk])
            state, params = _resume(
                self._equation,
                self._settings["hold"],
                (self._horizon, self._forgetting, self._step),
                self._state,
                np.pad(joined, ((0, _CHUNK - len(chunk)), (0, 0))),
                np.array(len(chunk)),
            )
            estimates[start : start + len(chunk)] = np.asarray(params)[: len(chunk)]
            self._state, self._recent = state, joined[len(chunk) :]
            self.samples += len(chunk)
        return estimates[0] if single else estimates

    @property
    def params(self) -> np.ndarray:
        """The present estimates, in the order of `Fit.params`."""
        theta = self._state.estimator.theta
        return np.asarray(_params(self._equation, theta, self._horizon, self._step))

    @property
    def model(self) -> TransferFunction | TransferMatrix:
        """The present estimates as a model."""
        rest, n = self.params, self._equation.poles
        row: list[Any] = [None] * self._settings["inputs"]
        for j, zeros in zip(self._equation.inputs, self._equation.zeros, strict=True):
            num, den, rest = np.split(rest, [zeros + 1, zeros + 1 + n])
            row[j] = TransferFunction(num, np.append(np.ones(1, den.dtype), den))
        return from_table([row])

    def save(self, path: str | os.PathLike) -> None:
        """Write the settings and the state as JSON. The file is either whole or as it was."""
        state = {
            name: _listed(value) for part in self._state for name, value in part._asdict().items()
        }
        content = {"format": _FORMAT, "version": _VERSION, "settings": self._settings}
        content |= {"samples": self.samples, "recent": _listed(self._recent), "state": state}
        write_atomically(path, json.dumps(content, allow_nan=False).encode())

    @classmethod
    def load(cls, path: str | os.PathLike) -> "Tracker":
        """A tracker that goes on exactly as the saved one would have."""
        text = Path(path).expanduser().read_bytes()
        try:
            content = json.loads(text)
            if content["format"] != _FORMAT:
                raise ValueError(f"it holds {content['format']!r}")
            if content["version"] != _VERSION:
                raise ValueError(f"its version is {content['version']!r}, so upgrade jaxid")
            tracker = cls(**content["settings"])
            tracker.samples = checks.whole_number("samples", content["samples"])
            tracker._recent = _shaped_like(tracker._recent, content["recent"])
            parts: list[Any] = [
                type(part)(*map(_shaped_like, part, (content["state"][k] for k in part._fields)))
                for part in tracker._state
            ]
            if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(parts)):
                raise ValueError("its state is not finite")
        except (KeyError, TypeError, ValueError) as error:
            raise DataError(f"{path} is not a Tracker that can be read: {error}.") from None
        tracker._state = State(*parts)
        return tracker

    def _read_block(self, u: ArrayLike, y: ArrayLike) -> tuple[np.ndarray, bool]:
        if checks.is_traced((u, y)):
            raise DataError("A Tracker changes its own state. Under jit or vmap use track.")
        ins, outs, nu = (
            checks.real_array("u", u),
            checks.real_array("y", y),
            self._settings["inputs"],
        )
        count = outs.size
        flat = ins.ndim < 2 and ins.size == count * nu and 1 in (count, nu)
        if outs.shape not in ((), (count,), (count, 1)) or not (flat or ins.shape == (count, nu)):
            raise DataError(
                f"u has shape {ins.shape} and y {outs.shape}. Give one sample, or u as (N, {nu}) "
                "and y as (N,)."
            )
        table = np.column_stack([ins.reshape(count, nu), outs.ravel()]).astype(self._recent.dtype)
        return np.where(np.isfinite(table), table, np.nan), outs.ndim == 0


@compiled
def _track(
    data: Data, equation: Equation, horizon: Array | None, forgetting: Array, names: tuple[str, ...]
) -> Track:
    if horizon is None:
        horizon = choose_horizon(equation, Batch.of([data]), 0, forgetting)
    rows = rows_of(equation, data.u[:, list(equation.inputs)], data.y[:, 0], data.hold, horizon)
    state = initial_state(equation, data.y.dtype)
    thetas = run(equation, horizon, forgetting, state, rows, len(data))[1]
    return Track(_params(equation, thetas, horizon, data._clock.step), data.t, horizon, names)


@compiled
def _resume(
    equation: Equation,
    hold: str,
    tuning: tuple[Array, Array, Array],
    state: State,
    table: Float[Any, "recent+chunk nu+1"],
    count: Int[Any, ""],
) -> tuple[State, Float[Array, "chunk p"]]:
    horizon, forgetting, dt = tuning
    rows = rows_of(equation, table[:, list(equation.inputs)], table[:, -1], hold, horizon)
    fresh = jax.tree.map(lambda column: column[-_CHUNK:], rows)
    state, thetas = run(equation, horizon, forgetting, state, fresh, count)
    return state, _params(equation, thetas, horizon, dt)


@compiled
def _params(equation: Equation, theta: Array, horizon: Array, dt: Array) -> Array:
    kept = np.append(equation.positions(), np.full(int(equation.offset), -1))
    return equation.physical(theta, horizon.astype(dt.dtype) * dt)[..., kept]


def _names(structure: Structure) -> tuple[str, ...]:
    plant = [name for j, _, _ in structure.channels(0) for name in structure.names(0, j)]
    return (*plant, *["offset[0]"] * structure.offset)


def _listed(array: ArrayLike) -> Any:
    """JSON has no NaN, so a missing sample is null."""
    values = np.asarray(array)
    return np.where(np.isfinite(values), values.astype(object), None).tolist()  # type: ignore[call-overload]


def _shaped_like(template: Any, saved: Any) -> Any:
    array = np.array(saved, template.dtype)
    if array.shape != template.shape:
        raise ValueError("its state does not match its settings")
    return array
