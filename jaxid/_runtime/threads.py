"""Running and compiling on all cores. XLA does both without Python's lock."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from threading import Lock
from typing import Any, TypeVar

from jaxid._internals import settings, under_settings
from jaxid._runtime.blas import one_blas_thread

T = TypeVar("T")


class Workers:
    """Runs fits side by side, one a core, under a progress bar."""

    def __init__(self, bar: Any) -> None:
        self.bar, self.compiled, self.compiling = bar, set[object](), dict[object, Lock]()

    def map(
        self, function: Callable[[Any], T], items: Iterable, program: Callable = type
    ) -> list[T]:
        """The first item of each `program` runs before the others, or all would compile it."""

        def counted(item: Any) -> T:
            lock = self.compiling.setdefault(key := program(item), Lock())
            with lock:
                results = [] if key in self.compiled else [function(item)]
                self.compiled.add(key)
            result = results[0] if results else function(item)
            self.bar.update()
            return result

        return side_by_side(counted, items)


def cores() -> int:
    """Those that this process may use, which on a cluster's node are not all."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def with_these_settings(function: Callable[..., T]) -> Callable[..., T]:
    """For another thread, which would not see a caller's `with jax.enable_x64(False)`."""
    wanted = settings()

    def call(*arguments: Any) -> T:
        with under_settings(wanted):
            return function(*arguments)

    return call


def side_by_side(function: Callable[[Any], T], items: Iterable) -> list[T]:
    pool = ThreadPoolExecutor(cores())
    with one_blas_thread():
        try:
            return list(pool.map(with_these_settings(function), items))
        finally:
            pool.shutdown(cancel_futures=True)
