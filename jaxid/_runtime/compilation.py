"""`equinox.filter_jit`, compiling faster where jaxid's call is the outermost one."""

import functools
import gc
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
from jax.extend.core import get_opaque_trace_state

Function = TypeVar("Function", bound=Callable)

# An estimator is hundreds of tiny kernels. XLA's older CPU emitters compile those in about half
# the time, and they run faster in few buffers than spread over threads.
_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}
_UNTRACED = get_opaque_trace_state()
_newly_traced = threading.Event()


def compiled(function: Function) -> Function:
    @functools.wraps(function)
    def noting(*args: Any, **kwargs: Any) -> Any:
        _newly_traced.set()
        return function(*args, **kwargs)

    jit: Any = eqx.filter_jit
    nested = jit(noting)  # JAX takes compiler options only on the outermost call
    outermost = functools.cache(lambda: jit(noting, compiler_options=compile_options()))

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        if get_opaque_trace_state() != _UNTRACED:
            return nested(*args, **kwargs)
        if _newly_traced.is_set():
            _newly_traced.clear()
            make_room()
        return outermost()(*args, **kwargs)

    return cast(Function, call)


def make_room() -> bool:
    """Drop JAX's compiled programs if they near Linux's limit on memory maps, and say so.

    XLA maps memory for every kernel, and aborts the process when it cannot. A long session of
    estimators would get there.
    """
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        crowded = Path("/proc/self/maps").read_bytes().count(b"\n") > 0.75 * limit
    except OSError:
        return False
    if crowded:
        jax.clear_caches()
        gc.collect()
    return crowded


@functools.cache
def compile_options() -> dict[str, Any]:
    """Those of `_OPTIONS` that this XLA knows."""

    def known(name: str) -> bool:
        try:
            jax.jit(lambda x: x).lower(0).compile({name: _OPTIONS[name]})
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return {name: value for name, value in _OPTIONS.items() if known(name)}
