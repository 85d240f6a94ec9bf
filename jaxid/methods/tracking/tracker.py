"""`Tracker`: parameters that change with time, estimated as the samples come."""

import os
from typing import Any, Literal

import numpy as np
from jaxtyping import ArrayLike

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid.data.record import Data
from jaxid.estimation.transfer.structure import (
    Delays,
    Orders,
    read_max_delay,
    read_structure,
    table,
)
from jaxid.methods.sagara.equation import Equation, Method, Rule, read_forgetting, read_horizon
from jaxid.methods.sagara.tracking import SagaraStream
from jaxid.methods.tracking.call import check_suits, read_plant, read_tuning
from jaxid.methods.tracking.opening import LENGTHS
from jaxid.methods.tracking.stream import Stream
from jaxid.models.transfer import TransferFunction, TransferMatrix, from_table
from jaxid.numerics.sampling import Hold


class Tracker:
    """`track` for a stream: one sample or one block at a time, in constant memory.

    With `"srivc"` the estimates are NaN until the first samples have determined the plant, which
    takes 256 at least.

    Args:
        poles: As in `track`, and so are the arguments that are not listed here.
        dt: The sampling interval.
        horizon: For a Sagara filter, the length of each integration in samples.
            `sagara(...).horizon` on a trial record is a good one.
        inputs: The number of inputs.
        hold: What the input does between samples, as in `Data`.
        forgetting: `"auto"` finds the paces again and again, from the last 32,768 samples.
        common_denominator: By default the inputs share one only under a Sagara filter.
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
        horizon: int | None = None,
        inputs: int = 1,
        hold: Hold = "zoh",
        method: Method | Literal["srivc"] = "iv",
        forgetting: float | Literal["auto"] = 1.0,
        pace: ArrayLike | None = None,
        delay: Delays = 0.0,
        max_delay: ArrayLike | None = None,
        rule: Rule = "spline",
        offset: bool = False,
        common_denominator: bool | None = None,
        dtype: Any = None,
    ) -> None:
        inputs = checks.whole_number("inputs", inputs, 1, checks.MAX_SIGNALS)
        rows = LENGTHS[-1]  # of a record that the arguments are checked against
        blank = Data(np.zeros((rows, inputs)), np.zeros(rows), dt=dt, hold=hold, dtype=dtype)
        shared = method != "srivc" if common_denominator is None else bool(common_denominator)
        structure, known = read_structure([blank], poles, zeros, delay, shared, offset)
        check_suits(
            method,
            forgetting=isinstance(forgetting, str),
            pace=pace is not None,
            delay=known is not None,
            max_delay=max_delay is not None,
            horizon=horizon is not None,
            rule=rule != "spline",
        )
        self._structure, self._delay, step = structure, known, blank._clock.step
        self.param_names, self.samples = structure.parameters().names, 0
        self._stream: Stream | SagaraStream
        if method == "srivc":
            longest = read_max_delay(max_delay, [blank])
            plant = read_plant(structure, hold, known, longest, step)
            self._stream = Stream(plant, read_tuning(plant, forgetting, pace, step), step)
            own = {
                "delay": table("delay", delay, blank, _plain)[0],
                "max_delay": None if longest is None else longest.tolist(),
                "pace": None if pace is None else np.asarray(pace).tolist(),
                "common_denominator": shared,
            }
        else:
            if horizon is None:
                raise DataError(
                    "A Sagara filter on a stream needs a horizon. Take sagara(...).horizon on a "
                    'trial record, or use method="srivc".'
                )
            equation = Equation.read(structure, 0, method, rule, [hold])
            tuning = read_horizon(horizon, equation, None), read_forgetting(forgetting)
            self._stream = SagaraStream(equation, hold, *tuning, step, inputs)
            own = {"horizon": int(horizon), "rule": rule}
        self._settings: dict[str, Any] = own | {
            "poles": structure.poles[0],
            "zeros": structure.zeros[0],
            "dt": float(dt),
            "inputs": inputs,
            "hold": hold,
            "method": method,
            "forgetting": _plain(forgetting),
            "offset": structure.offset,
            "dtype": blank.y.dtype.name,
        }

    def update(self, u: ArrayLike, y: ArrayLike) -> np.ndarray:
        """Take one sample, or a block with time along axis 0. NaN and inf are skipped.

        Returns:
            The estimates: (p,) where `y` is one number, else (N, p), after each sample.
        """
        samples, single = self._read_block(u, y)
        estimates = self._stream.update(samples)
        self.samples += len(samples)
        return estimates[0] if single else estimates

    @property
    def params(self) -> np.ndarray:
        """The present estimates, in the order of `Fit.params`."""
        return self._stream.latest[0].copy()

    @property
    def stderr(self) -> np.ndarray:
        """Their standard errors. The Sagara filters have none, and give NaN."""
        return self._stream.latest[1].copy()

    @property
    def model(self) -> TransferFunction | TransferMatrix:
        """The present estimates as a model."""
        if np.isnan(rest := self.params).any():
            raise DataError("The samples so far do not determine a model. Give it more.")
        row: list[Any] = [None] * self._settings["inputs"]
        for j, poles, zeros in self._structure.channels(0):
            sizes = zeros + 1, poles, self._structure.free_delay[0][j]
            num, den, delay, rest = np.split(rest, np.cumsum(sizes))
            known = 0.0 if self._delay is None else self._delay[0, j]
            den = np.append(np.ones(1, den.dtype), den)
            row[j] = TransferFunction(num, den, max(delay[0], 0) if len(delay) else known)
        return from_table([row])

    def save(self, path: str | os.PathLike) -> None:
        """Write the settings and the state as JSON. The file is either whole or as it was."""
        from jaxid.io import tracker_state

        tracker_state.save(path, self._settings, self.samples, self._stream)

    @classmethod
    def load(cls, path: str | os.PathLike) -> "Tracker":
        """A tracker that goes on exactly as the saved one would have."""
        from jaxid.io import tracker_state

        with tracker_state.opened(path) as stored:
            tracker = cls(**stored["settings"])
            tracker.samples = tracker_state.restore(stored, tracker._stream)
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
        rows = np.c_[ins.reshape(count, nu), outs.ravel()].astype(self._settings["dtype"])
        return np.where(np.isfinite(rows), rows, np.nan), outs.ndim == 0


def _plain(value: Any) -> Any:
    """As JSON can hold it."""
    return value if value is None or isinstance(value, str) else float(value)
