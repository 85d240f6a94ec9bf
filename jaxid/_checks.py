"""`DataError`, and the checks on arrays and options that every layer shares.

Shapes are always checked. Values are checked wherever they are known, which under `jit` they
may not be; a bad value then ends as a failed status.
"""

import contextlib
import inspect
import numbers
import os
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxid.numerics.device import to_device
from jaxid.numerics.sampling import Clock
from jaxid.numerics.trees import is_traced

MAX_POLES = 20
MAX_STATES = 30  # of a state-space black box
MAX_SIGNALS = 64
_PART = 1 << 16
HOLDS = ("zoh", "foh")
INITIALS = ("rest", "settled", "estimate")


class DataError(ValueError):
    """Bad input. The message names the channel, row or argument, and the remedy."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """At the line where the user called jaxid."""
    package = os.path.dirname(__file__) + os.sep
    frame, depth = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, category, stacklevel=depth)


def warn_if_narrowed(path: object, dtype: Any) -> None:
    if np.dtype(dtype).kind == "f" and jax.dtypes.canonicalize_dtype(dtype) != np.dtype(dtype):
        warn(
            f"{path} holds {dtype}, but JAX's 64-bit mode is off, so it is loaded in float32. "
            "Set JAX_ENABLE_X64=1 to keep every digit."
        )


def known_to_fail(holds: Any) -> bool:
    """Whether a condition is false anywhere. One on traced values passes, and a bad value then ends
    as a failed status."""
    if isinstance(holds, np.bool_):
        return not holds
    return not is_traced(holds) and not np.all(holds)


def require_known(values: Any, message: str) -> None:
    """For a call that cannot run under `jit`, `vmap` or `grad`."""
    if is_traced(values):
        raise DataError(message)


@contextlib.contextmanager
def users_code(name: str) -> Iterator[None]:
    """JAX's error for NumPy on a traced value does not say that jaxid did the tracing."""
    try:
        yield
    except jax.errors.JAXTypeError as error:
        note = (
            f"jaxid compiles {name}, so it must compute with jax.numpy, not with NumPy, SciPy or "
            "math, and choose between values with jnp.where, not with if."
        )
        if not getattr(error, "__notes__", None):
            error.add_note(note)
        raise


def one_of(name: str, value: Any, choices: Sequence[Any]) -> None:
    if not (value is None or isinstance(value, str)) or value not in choices:
        raise DataError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def whole_number(name: str, value: Any, least: int = 0, most: int | None = None) -> int:
    if type(value) is int and value >= least and (most is None or value <= most):
        return value
    require_known(value, f"{name} sets array shapes, so under jit or vmap it must be a Python int.")
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise DataError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < least:
        raise DataError(f"{name} must be at least {least}, not {value}.")
    if most is not None and int(value) > most:
        raise DataError(f"{name} is {value}, past the limit of {most}. Use a smaller number.")
    return int(value)


def count(name: str, value: Any, least: int, most: int) -> Any:
    """A whole number that sets no shape, and so may be traced."""
    return value if is_traced(value) else whole_number(name, value, least, most)


def real_array(name: str, value: Any) -> Any:
    """`value` as real numbers: a NumPy copy, or a JAX array if it is traced."""
    try:
        if is_traced(value):
            array: Any = jnp.asarray(value)
        elif np.ma.isMaskedArray(value):
            array = np.ma.filled(value.astype(float), np.nan)
        elif hasattr(value, "isna"):  # pandas has missing values of its own
            array = np.where(value.isna(), np.nan, value) if value.isna().any(axis=None) else value
            array = np.array(array)
        else:
            array = np.array(value)
        if value is None or array.dtype.kind in "cMm":
            raise TypeError(f"it is {'None' if value is None else array.dtype}")
        return array if array.dtype.kind == "f" else array.astype(float)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must hold real numbers in a regular array: {error}.") from None


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise DataError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


def positive(name: str, value: Any) -> Any:
    if isinstance(value, float) and 0 < value < np.inf:
        return np.array(value)
    number = real_array(name, value)
    if number.size != 1:
        raise DataError(f"{name} must be one number, not an array of shape {number.shape}.")
    if known_to_fail((number > 0) & (number < np.inf)):
        raise DataError(f"{name} must be positive and finite, not {number.item()}.")
    return number.reshape(())


def random_key(key: Any) -> jax.Array:
    dtype, shape = getattr(key, "dtype", np.dtype(object)), getattr(key, "shape", None)
    if dtype == np.uint32 and shape == (2,):
        return jax.random.wrap_key_data(key)
    if not jnp.issubdtype(dtype, jax.dtypes.prng_key) or shape != ():
        raise DataError(f"key must be one JAX random key, such as jax.random.key(0), not {key!r}.")
    return key


def signal_table(name: str, value: Any) -> Any:
    """Signals as columns."""
    array = real_array(name, value)
    if array.ndim not in (1, 2):
        raise DataError(f"{name} must have shape (N,) or (N, channels), not {array.shape}.")
    if array.size == 0:
        raise DataError(f"{name} is empty: its shape is {array.shape}.")
    return array.reshape(len(array), -1)


def input_table(u: Any, length: int) -> Any:
    """None is a table with no columns."""
    if u is None or (getattr(u, "ndim", 0) == 2 and u.shape[0] > 0 == u.shape[1]):
        return np.zeros(
            (length if u is None else len(u), 0), default_float() if u is None else u.dtype
        )
    return signal_table("u", u)


def check_finite(kind: str, table: Any, names: Sequence[str], allow_nan: bool = False) -> None:
    if is_traced(table):
        return
    bad = np.isinf(table) if allow_nan else ~np.isfinite(table)
    if bad.any():
        row, column = np.argwhere(bad)[0]
        value = "NaN" if np.isnan(table[row, column]) else "inf"
        remedy = "Mark a missing output with NaN." if allow_nan else "Fill it in, or cut it out."
        raise DataError(f"{kind} {names[column]!r} is {value} at row {row}. {remedy}")


def make_clock(length: int, dt: Any, t: Any, dtype: Any) -> tuple[Clock, Any]:
    """The clock and the time of the first sample. Times that are even to rounding are uniform."""
    if (dt is None) == (t is None):
        raise DataError("Give exactly one of dt (the sampling interval) and t (the sample times).")
    if t is None:
        step = positive("dt", dt)
        # Known scalars stay on the host: moving one takes as long as moving a short record.
        return Clock(as_jax(step, dtype) if is_traced(step) else step.astype(dtype)), np.zeros(
            (), dtype
        )
    t = real_array("t", t)
    if t.shape not in ((length,), (length, 1)):
        raise DataError(f"t has shape {t.shape}, but the signals have length {length}.")
    t = t.reshape(length)
    if is_traced(t):
        return Clock(((t[-1] - t[0]) / max(length - 1, 1)).astype(dtype), t - t[0]), t[0]
    check_finite("Time", t[:, None], ["t"])
    rounding = 4 * np.finfo(t.dtype).eps * max(t.max(), -t.min())
    t = t.astype(float, copy=False)
    if (backwards := t[1:] < t[:-1]).any():
        row = np.argmax(backwards) + 1
        raise DataError(
            f"Time runs backwards at row {row}: t goes from {t[row - 1]:.12g} to {t[row]:.12g}. "
            "Sort the rows, or split the record into experiments."
        )
    if length > 1 and t[-1] == t[0]:
        raise DataError(f"Time stands still: every t is {t[0]:g}. Give dt instead.")
    step = (t[-1] - t[0]) / (length - 1) if length > 1 else 1.0
    drift = max(  # in parts, which spares a long record three copies
        np.abs(t[k : k + _PART] - t[0] - step * np.arange(k, min(k + _PART, length))).max()
        for k in range(0, length, _PART)
    )
    uniform = drift <= min(max(rounding, 1e-7 * step), 0.01 * step)
    with jax.ensure_compile_time_eval():  # what is known stays known under jit
        times = None if uniform else to_device(t - t[0])
        return Clock(as_jax(step, dtype), times), to_device(t[0])


def as_jax(value: Any, dtype: Any) -> jax.Array:
    # By way of the host, since `astype` and `jnp.asarray` compile a program for each shape.
    if isinstance(value, jax.Array) and (value.dtype != dtype or value.weak_type):
        value = value.astype(dtype) if is_traced(value) else np.asarray(value)
    return value if isinstance(value, jax.Array) else to_device(np.asarray(value, dtype))


def default_float() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(float)
