"""Giving the compiler's working memory back to the system.

XLA frees it, but glibc keeps it for the threads that compiled, where a study's results cannot use
it. For one estimator that is up to 400 MB.
"""

import ctypes
import sys


def return_freed_memory() -> None:
    """Only glibc has this call, and elsewhere nothing happens."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
