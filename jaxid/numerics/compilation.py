"""`equinox.filter_jit`, compiling faster where jaxid's call is the outermost one."""

import functools
from collections.abc import Callable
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


def compiled(function: Function) -> Function:
    jit: Any = eqx.filter_jit
    nested = jit(function)  # JAX takes compiler options only on the outermost call
    outermost = functools.cache(lambda: jit(function, compiler_options=compile_options()))

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        return (outermost() if get_opaque_trace_state() == _UNTRACED else nested)(*args, **kwargs)

    return cast(Function, call)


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
