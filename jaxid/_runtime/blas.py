"""Keeping BLAS to one thread while jaxid itself has a fit on every core.

On a CPU, JAX factorises matrices with SciPy's BLAS. That starts a thread for each core, and those
spin while they wait for work, on the cores that the other fits need.
"""

import contextlib
import functools
import importlib
from collections.abc import Iterator
from threading import Lock
from typing import Any

_lock = Lock()
# What each open block must undo. The first entry holds the user's own setting, and it is taken off
# last in whatever order the blocks end.
_limits: list[Any] = []


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """The setting is the whole process's, so it is restored when the last such block ends.

    Enter it in the thread that starts the workers: threadpoolctl heeds only one thread at a time.
    """
    with _lock:
        _limits.append(_libraries().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            _limits.pop().restore_original_limits()


@functools.cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    importlib.import_module("scipy.linalg")  # Only a library that is loaded is found.
    return ThreadpoolController()
