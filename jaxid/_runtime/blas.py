"""Keeping OpenBLAS to one thread while jaxid itself has a fit on every core.

On a CPU, JAX factorises matrices with SciPy's OpenBLAS. That starts a thread for each core, and
those spin while they wait for work, on the cores that the other fits need.
"""

import contextlib
import ctypes
import functools
from collections.abc import Callable, Iterator
from threading import Lock
from typing import NamedTuple

_PREFIXES = "scipy_openblas", "openblas"  # in SciPy's wheels, and in other builds

_lock = Lock()
# The number of threads that each open block found. The first entry is the user's own, and it is
# taken off last in whatever order the blocks end.
_found: list[int] = []


class _Threads(NamedTuple):
    get: Callable[[], int]
    set: Callable[[int], None]


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """The setting is the whole process's, so it is restored when the last such block ends."""
    with _lock:
        threads = _openblas_threads()
        _found.append(threads.get())
        threads.set(1)
    try:
        yield
    finally:
        with _lock:
            threads.set(_found.pop())


@functools.cache
def _openblas_threads() -> _Threads:
    """OpenBLAS's functions for its number of threads, or idle ones if they cannot be found."""
    from scipy.linalg import cython_lapack

    for prefix in _PREFIXES:
        with contextlib.suppress(AttributeError, OSError):
            library = ctypes.CDLL(cython_lapack.__file__)
            return _Threads(*(library[f"{prefix}_{verb}_num_threads"] for verb in ("get", "set")))
    return _Threads(lambda: 1, lambda _: None)
