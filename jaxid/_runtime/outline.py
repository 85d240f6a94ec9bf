"""A trace of the user's code in which jaxid's own calls appear only by name.

The user's code may have changed, so it is always traced. A call that it makes to jaxid is known by
its arguments, as in `disk_cache`, and the shapes of its results are stored. So a new process finds
a trial's compiled program without spending seconds on tracing the estimators in it.
"""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxid import _internals
from jaxid._runtime.disk_cache import cache, key_of_call
from jaxid._runtime.frames import Frame, kinds_of

_thread = threading.local()


class Outline:
    def __init__(self) -> None:
        self._functions: dict[str, Callable] = {}

    @contextlib.contextmanager
    def recording(self) -> Iterator[None]:
        """Enter this inside a trace that nothing will differentiate."""
        before, _thread.recording = _recording(), (self, _internals.trace_state())
        try:
            yield
        finally:
            _thread.recording = before

    def call(self, name: str, jitted: Any, frame: Frame, arrays: list) -> tuple[Any, list]:
        """In place of `jitted(frame, arrays)`."""
        call, settings = (f"results of {name}", frame, kinds_of(arrays)), _internals.settings()
        identity = call, _internals.settings_that_jit_heeds()
        if (known := cache.loaded.get(identity)) is None:
            known = cache.loaded[identity] = _results_of(call, jitted, frame, arrays)
        if not known:
            return jitted(frame, arrays)

        def function(*arrays: Any) -> list:
            with _internals.under_settings(settings):
                return jitted(frame, list(arrays))[1]

        key, results_frame, kinds = known
        self._functions[key] = function
        return results_frame, _internals.placeholder(key, kinds, arrays)

    def filled_in(self, jaxpr: Any, arguments: list) -> list:
        """The results of the recorded trace, with each call put back."""
        return _internals.without_placeholders(jaxpr, arguments, self._functions)


def present_outline() -> Outline | None:
    """The one being recorded, unless the caller is within a further transformation or loop."""
    outline, state = _recording() or (None, None)
    return outline if outline is not None and state == _internals.trace_state() else None


def _recording() -> tuple[Outline, Any] | None:
    return getattr(_thread, "recording", None)


def _results_of(call: tuple, jitted: Any, frame: Frame, arrays: list) -> tuple:
    """The call's key, and the frame and the kinds of its results. Empty if it has no key."""
    is_plain = all(isinstance(x.dtype, np.dtype) for x in arrays)  # A random key is not.
    if not is_plain or (key := key_of_call(*call)) is None:
        return ()
    if (results := cache.read(key)) is None:
        results_frame, shapes = jax.eval_shape(jitted, frame, arrays)
        results = results_frame, kinds_of(shapes)
        cache.write(key, lambda: results)
    return key, *results
