"""`FrequencyData`: a measured frequency response."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid._runtime.console import printable
from jaxid.data.record import Columns, channel_names, channel_positions, notes_of, with_notes
from jaxid.numerics.sampling import Hold
from jaxid.numerics.trees import array_module, replace, take


class FrequencyData(eqx.Module):
    """A frequency response. `srivc`, `coe`, `process`, `select_order`, `identify`, `compare` and
    the plots take it in place of a `Data`.

    Args:
        w: The frequencies in radians per unit of time, (K,), in any order.
        response: G(jw) as complex numbers: (K,), or (K, ny, nu). NaN marks a missing point.
        std: The standard deviation of each point, as the RMS of its complex error: shaped like
            `response`, or one number. Only its ratios matter, since a fit measures its level.
            Without it, each point has the same relative error.
        input_names: As in `Data`, and so are `output_names`.

    Attributes:
        coherence: From `frequency_response`: the share of each output's power that the inputs
            explain, (K,) or (K, ny). Otherwise None.
    """

    w: Float[Array, "K"]
    response: Complex[Array, "K *channels"]
    std: Float[Array, "K *channels"] | None
    coherence: Float[Array, "K *ny"] | None
    _step: Float[Array, ""] | None  # of the record that it was estimated from
    _hold: Hold | None = eqx.field(static=True)
    input_names: tuple[str, ...] = eqx.field(static=True)
    output_names: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        w: ArrayLike,
        response: ArrayLike,
        *,
        std: ArrayLike | None = None,
        input_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
    ) -> None:
        frequencies, real = _frequencies(w), checks.default_float()
        values = _response(response, len(frequencies))
        ny, nu = values.shape[1:] or (1, 1)
        self.input_names = channel_names("input_names", input_names, None, "u", nu)
        self.output_names = channel_names("output_names", output_names, None, "y", ny)
        self.w = checks.as_jax(frequencies, real)
        self.response = checks.as_jax(values, np.result_type(real, np.complex64))
        self.std = None if std is None else checks.as_jax(_std(std, values), real)
        self.coherence = self._step = self._hold = None

    @classmethod
    def from_control(cls, system: Any) -> "FrequencyData":
        """From python-control's `FrequencyResponseData`, as `control.frd` makes it."""
        if not hasattr(system, "omega"):
            raise DataError(f"Expected python-control's FRD, not {type(system).__name__}.")
        if system.isdtime(strict=True):
            raise DataError(
                "The response is that of a system in discrete time, and holds the lag of its "
                "sampling. To take it as it is, use FrequencyData(w, response)."
            )
        values = system.frdata if hasattr(system, "frdata") else system.fresp
        names = {"input_names": system.input_labels, "output_names": system.output_labels}
        return cls(system.omega, np.moveaxis(values, -1, 0), **names)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and of inputs."""
        return len(self.output_names), len(self.input_names)

    @property
    def notes(self) -> tuple[str, ...]:
        """How `read_response` understood the file. A fit to this response repeats them."""
        return notes_of(self)

    def __len__(self) -> int:
        return self.w.shape[-1]

    def __getitem__(self, points: Any) -> "FrequencyData":
        """The points in a slice or under a mask, as in `data[data.w < 100]`."""
        kept = np.arange(len(self))[points if isinstance(points, slice) else np.asarray(points)]
        if kept.ndim != 1 or not len(kept):
            raise DataError("Give a slice or a mask that keeps some points, as in data[10:].")
        return with_notes(jax.tree.map(lambda x: take(x, kept) if x.ndim else x, self), self.notes)

    def select(
        self, inputs: Columns | None = None, outputs: Columns | None = None
    ) -> "FrequencyData":
        """Keep some inputs or outputs, given by name or by 0-based position."""
        ins = channel_positions("input", inputs, self.input_names)
        outs = channel_positions("output", outputs, self.output_names)
        if self.shape == (1, 1):
            return self
        index = (outs[0], ins[0]) if len(ins) == len(outs) == 1 else np.ix_(outs, ins)
        response, std = jax.tree.map(
            lambda x: take(x, (slice(None), *index)), (self.response, self.std)
        )
        coherence = None  # An output's coherence is with all the inputs together.
        if self.coherence is not None and len(set(ins.tolist())) == self.shape[1]:
            coherence = take(self.coherence, np.s_[:, outs if response.ndim > 1 else outs[0]])
        return replace(
            self,
            response=response,
            std=std,
            coherence=coherence,
            input_names=tuple(self.input_names[j] for j in ins),
            output_names=tuple(self.output_names[i] for i in outs),
        )

    def _distinct_points(self) -> np.ndarray:
        """The number of frequencies that each channel has, (ny, nu). Under a trace, all count."""
        if checks.is_traced(self):
            return np.full(self.shape, len(self))
        response = np.asarray(self.response).reshape(len(self), -1)
        present = ~np.isnan(response) & (self.std is not None or response != 0)
        return np.reshape(
            [len(np.unique(np.asarray(self.w)[own])) for own in present.T], self.shape
        )

    def __repr__(self) -> str:
        known = not checks.is_traced(self.w) and self.w.ndim == 1
        band = (
            f" from {np.min(np.asarray(self.w)):g} to {np.max(np.asarray(self.w)):g} rad"
            if known
            else ""
        )
        return printable(
            f"FrequencyData({len(self)} points{band}, inputs {list(self.input_names)}, "
            f"outputs {list(self.output_names)}{', with std' * (self.std is not None)})"
        )


def _frequencies(w: ArrayLike) -> Any:
    values = checks.real_array("w", w)
    if values.ndim != 1 or not len(values):
        raise DataError(f"w must be a list of frequencies, not of shape {values.shape}.")
    if checks.known_to_fail(valid := (values >= 0) & (values < np.inf)):
        row = np.argmin(valid)
        raise DataError(
            f"w is {values[row]:g} at row {row}. A frequency is finite and not negative."
        )
    return values


def _response(response: ArrayLike, count: int) -> Any:
    try:
        values = array_module(response).array(response) + 0j
    except (TypeError, ValueError):
        raise DataError("response must hold complex numbers in a regular array.") from None
    if values.ndim not in (1, 3) or len(values) != count or not values.size:
        raise DataError(
            f"response has shape {values.shape}, but {count} frequencies need ({count},) or "
            f"({count}, outputs, inputs)."
        )
    if checks.known_to_fail(~array_module(values).isinf(values)):
        row = np.argwhere(np.isinf(values))[0, 0]
        raise DataError(f"response is infinite at row {row}. Mark a missing point with NaN.")
    return values.reshape(count) if values.size == count else values


def _std(std: ArrayLike, response: Any) -> Any:
    values, shape = checks.real_array("std", std), response.shape
    if values.size in (1, len(response)):
        values = values.reshape(-1, *[1] * (len(shape) - 1))
    elif values.shape != shape:
        raise DataError(f"std has shape {values.shape}, but response has {shape}.")
    values = values * np.ones(shape)
    if checks.known_to_fail(valid := (response != response) | ((values > 0) & (values < np.inf))):
        row = np.argwhere(~valid)[0, 0]
        raise DataError(
            f"std is {values[~valid][0]:g} at row {row}. It must be positive and finite."
        )
    return values
