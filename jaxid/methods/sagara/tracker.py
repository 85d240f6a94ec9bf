"""`Tracker`: parameters that change with time, estimated as the samples come."""

import os
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid._runtime.compilation import compiled
from jaxid.data.record import Data
from jaxid.estimation.transfer.structure import Orders, read_structure
from jaxid.methods.sagara.equation import (
    Equation,
    Method,
    Rule,
    longest_gap,
    read_forgetting,
    read_horizon,
)
from jaxid.methods.sagara.recursion import State, initial_state, rows_of, run
from jaxid.methods.sagara.tracking import params_of
from jaxid.models.transfer import TransferFunction, TransferMatrix, from_table
from jaxid.numerics.sampling import Hold

_CHUNK = 256  # blocks are cut and padded to this length, so one program serves every size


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
        hold: Hold = "zoh",
        method: Method = "iv",
        forgetting: float = 1.0,
        rule: Rule = "spline",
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
        self.param_names, self.samples = structure.parameters().names, 0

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
        return np.asarray(params_of(self._equation, theta, self._horizon, self._step))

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
        from jaxid.io import tracker_state

        tracker_state.save(path, self._settings, self.samples, self._recent, self._state)

    @classmethod
    def load(cls, path: str | os.PathLike) -> "Tracker":
        """A tracker that goes on exactly as the saved one would have."""
        from jaxid.io import tracker_state

        with tracker_state.opened(path) as stored:
            tracker = cls(**stored["settings"])
            restored = tracker_state.restore(stored, tracker._recent, tracker._state)
        tracker.samples, tracker._recent, tracker._state = restored
        return tracker

    def _read_block(self, u: ArrayLike, y: ArrayLike) -> tuple[np.ndarray, bool]:
        checks.require_known(
            (u, y), "A Tracker changes its own state. Under jit or vmap use track."
        )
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
def _resume(
    equation: Equation,
    hold: Hold,
    tuning: tuple[Array, Array, Array],
    state: State,
    table: Float[Any, "recent+chunk nu+1"],
    count: Int[Any, ""],
) -> tuple[State, Float[Array, "chunk p"]]:
    horizon, forgetting, dt = tuning
    rows = rows_of(equation, table[:, list(equation.inputs)], table[:, -1], hold, horizon)
    fresh = jax.tree.map(lambda column: column[-_CHUNK:], rows)
    state, thetas = run(equation, horizon, forgetting, state, fresh, count)
    return state, params_of(equation, thetas, horizon, dt)
