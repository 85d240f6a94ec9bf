"""The device on which a call runs.

A GPU repays its launches only in a batch. So a call outside `jit` and `vmap` runs on the CPU,
unless the caller has placed its arrays or chosen a device.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np

from jaxid._internals import is_untraced, quick_put

Function = TypeVar("Function", bound=Callable)


def on_cpu() -> bool:
    """Whether the code that is being traced will run on a CPU, which takes nanoseconds for a small
    operation and keeps a record in its cache. On a GPU each is a launch that reads the memory."""
    chosen = jax.default_device.value  # a device, the name of a platform, or None
    return (getattr(chosen, "platform", chosen) or jax.default_backend()) == "cpu"


def default_devices() -> list[Any]:
    """Returns the device of `jax.default_device`, or else all those of the default platform."""
    chosen = jax.default_device.value
    return [chosen] if hasattr(chosen, "platform") else jax.local_devices(backend=chosen)


@functools.cache
def host() -> Any:
    """Returns the CPU, or the default device where `JAX_PLATFORMS` rules the CPU out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]


@functools.cache
def has_accelerator() -> bool:
    return jax.local_devices()[0].platform != "cpu"


def placed(function: Function) -> Function:
    """Makes the function, and all that it calls, run on the device that suits its arguments."""

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        if not (has_accelerator() and is_untraced()):
            return function(*args, **kwargs)
        # As in JAX itself, an array that is committed to a device outranks the default.
        with jax.default_device(
            _committed_device((args, kwargs)) or jax.default_device.value or host()
        ):
            return function(*args, **kwargs)

    return cast(Function, call)


@placed
def to_device(value: Any) -> Any:
    """`jax.device_put`, onto the device where the next call will want the value."""
    return quick_put(value) if isinstance(value, np.ndarray) else jax.device_put(value)


def placed_like(array: jax.Array, *originals: Any) -> jax.Array:
    """Commits an array that was made on the host to the device of the caller's own, if any."""
    device = _committed_device(originals) if has_accelerator() and is_untraced() else None
    return array if device is None else jax.device_put(array, device)


def _committed_device(arguments: Any) -> Any:
    for leaf in jax.tree.leaves(arguments):
        if isinstance(leaf, jax.Array) and leaf.committed:
            return min(leaf.devices(), key=lambda device: device.id)
    return None
