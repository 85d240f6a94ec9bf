"""`equinox.filter_jit`, compiling faster where jaxid's call is the outermost one."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
from jax.extend.core import get_opaque_trace_state

Function = TypeVar("Function", bound=Callable)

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
    """An estimator is hundreds of tiny kernels. XLA's older CPU emitters, where it still has
    them, compile those in about half the time, to code that is as fast."""
    options: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda x: x).lower(0).compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return {}
    return options
