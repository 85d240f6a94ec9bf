"""`jit` for functions of any arguments: arrays are traced, and all else is static.

It is `equinox.filter_jit` with one pass over the arguments in place of six, which were a fifth of
the time of a small fit, and it compiles faster where jaxid's call is the outermost one.
"""

import functools
import os
import threading
from typing import Any, cast

import jax

from jaxid._internals import is_untraced
from jaxid._runtime.deadlock import without_deadlock
from jaxid._runtime.disk_cache import cache
from jaxid._runtime.environment import is_patched
from jaxid._runtime.frames import Frame, split
from jaxid._runtime.memory_maps import guard
from jaxid._runtime.outline import present_outline
from jaxid._runtime.trace import OWN_CALL
from jaxid._runtime.watch import up_to_date
from jaxid.numerics.device import Function, on_cpu, placed

_LEVEL = "xla_backend_optimization_level"
# An estimator is hundreds of tiny kernels. XLA's older CPU emitters compile those in about half
# the time, and they run faster in few buffers than spread over threads.
_ON_A_CPU: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    _LEVEL: 1,  # the higher levels only take longer
}
# Timing the variants of each kernel would take longer than all else, and would let a result's
# rounding vary from one compilation to the next.
_ON_A_GPU: dict[str, Any] = {"xla_gpu_autotune_level": 0}
_newly_traced = threading.Event()


def compiled(function: Function, brief: bool = False) -> Function:
    """`brief` turns XLA's optimiser off, for a program that runs too briefly to repay it."""

    def flat(frame: Frame, arrays: list[Any]) -> tuple[Frame, list[Any]]:
        _newly_traced.set()
        is_patched()  # This records a patch, which stays in the trace even once it is undone.
        args, kwargs = frame.filled(without_deadlock(arrays))
        with jax.default_matmul_precision("highest"):  # a GPU's default has ten bits in float32
            frame, results = split(function(*args, **kwargs))
        # A gradient's backward pass may be a program of its own, and it begins at the results.
        return frame, without_deadlock(results)

    flat.__name__ = flat.__qualname__ = OWN_CALL + function.__name__
    name = f"{function.__module__}.{function.__qualname__}{'.brief' * brief}"
    nested = jax.jit(flat)  # JAX takes compiler options only on the outermost call

    @functools.cache
    def outermost(is_cpu: bool) -> Any:
        options = compile_options(is_cpu)
        plain = {_LEVEL: 0} if brief and _LEVEL in options else {}
        return jax.jit(flat, compiler_options=options | plain)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        is_outermost = is_untraced()
        if is_outermost and _newly_traced.is_set():
            _newly_traced.clear()
            guard.make_room()
        elif not is_outermost:  # the caller's own jit may compile, with no new trace here
            guard.make_room_now_and_then()
        frame, arrays = split((args, kwargs))
        with up_to_date(name, frame, arrays) as frame:
            if is_outermost:
                program = cache.program(name, outermost(on_cpu()), frame, arrays)
                frame, arrays = program(frame, arrays)
            elif outline := present_outline():
                frame, arrays = outline.call(name, nested, frame, arrays)
            else:
                frame, arrays = nested(frame, arrays)
        return frame.filled(arrays)

    return cast(Function, placed(call))


@functools.cache
def compile_options(is_cpu: bool) -> dict[str, Any]:
    """Returns those options for the device that this XLA knows, and `XLA_FLAGS` does not set."""

    def known(options: dict[str, Any]) -> bool:
        try:
            jax.jit(lambda x: x).lower(0).compile(options)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    flags = os.environ.get("XLA_FLAGS", "")
    wanted = {
        name: x for name, x in (_ON_A_CPU if is_cpu else _ON_A_GPU).items() if name not in flags
    }
    return wanted if known(wanted) else {name: x for name, x in wanted.items() if known({name: x})}
