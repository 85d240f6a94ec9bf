"""Noticing that the user's code now computes something else.

A model may read a global, a closure or a class attribute, and `jit` would keep the value that it
first saw. So the user's code is traced again before every call, and is known only by that trace.
Tracing a whole estimator takes seconds. So a program notes each call that it makes to the user's
code, and only those are repeated.
"""

import contextlib
import itertools
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax

from jaxid._internals import settings_that_jit_heeds
from jaxid._runtime.frames import Frame, holds_users_code, kinds_of, split
from jaxid._runtime.memory_maps import guard
from jaxid._runtime.trace import Trace, trace_of
from jaxid.numerics.device import Function

# The trace of each call to the user's code. None marks one that must always be traced again.
Notes = dict[tuple[str, Frame, tuple], Trace | None]

_thread, _revisions = threading.local(), itertools.count(1)
_programs: dict[Hashable, tuple[int, Notes]] = {}
guard.holders.append(_programs)
_defaults: set[Callable] = set()
_OF_A_DEFAULT = Trace("", (), "", (), calls_python=False, holds_arrays=False)


def reads_only_its_arguments(method: Function) -> Function:
    """Marks a default that the user may override. While it stands, it needs no trace."""
    _defaults.add(method)
    return method


def call_users(owner: Any, method: str, *args: Any, **kwargs: Any) -> Any:
    """Calls a method that the user may have written, and notes its trace for `up_to_date`."""
    if (notes := present_notes()) is not None:
        frame, arrays = split((owner, args, kwargs))
        if (call := (method, frame, kinds_of(arrays))) not in notes:
            notes[call] = _traced(*call)
    return getattr(owner, method)(*args, **kwargs)


@contextlib.contextmanager
def up_to_date(name: str, frame: Frame, arrays: list) -> Iterator[Frame]:
    """Gives the frame with which to call a program, revised if the user's code has changed."""
    if not holds_users_code(frame):
        yield frame
        return
    program = name, frame, kinds_of(arrays), settings_that_jit_heeds()
    revision, notes = _programs.get(program, (0, {}))
    if not revision or not all(_agree(old, _present_trace(call)) for call, old in notes.items()):
        revision, notes = next(_revisions), {}
    with noting(dict(notes)) as notes:
        yield frame.revised(revision)
    _programs[program] = revision, notes


@contextlib.contextmanager
def noting(notes: Notes) -> Iterator[Notes]:
    """Collects the calls to the user's code. They also count for any program around this one."""
    outer, _thread.notes = present_notes(), notes
    try:
        yield notes
    finally:
        _thread.notes = outer
    if outer is not None:
        outer |= notes


@contextlib.contextmanager
def code_unchanged() -> Iterator[None]:
    """For the programs of one call, between which none of the user's code runs. A trace that one
    of them has repeated then serves the others too."""
    outer, _thread.traces = getattr(_thread, "traces", None), {}
    try:
        yield
    finally:
        _thread.traces = outer


def present_notes() -> Notes | None:
    return getattr(_thread, "notes", None)


def may_hold_data(notes: Notes | None) -> bool:
    """Whether the code reads an array, which may be a measurement."""
    return any(trace is None or trace.holds_arrays for trace in (notes or {}).values())


def _present_trace(call: tuple) -> Trace | None:
    if (traces := getattr(_thread, "traces", None)) is None:
        return _traced(*call)
    if call not in traces:
        traces[call] = _traced(*call)
    return traces[call]


def _traced(method: str, frame: Frame, kinds: tuple) -> Trace | None:
    def call(arrays: list) -> list:
        owner, args, kwargs = frame.filled(arrays)
        return jax.tree.leaves(getattr(owner, method)(*args, **kwargs))

    arrays = [jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in kinds]
    if getattr(getattr(frame.filled(arrays)[0], method), "__func__", None) in _defaults:
        return _OF_A_DEFAULT
    outer, _thread.notes = present_notes(), None
    try:
        with jax.default_matmul_precision("highest"), jax.disable_jit(False):
            return trace_of(jax.make_jaxpr(call)(arrays))
    except Exception:  # The call itself will raise it, or the code closes over a traced value.
        return None
    finally:
        _thread.notes = outer


def _agree(old: Trace | None, new: Trace | None) -> bool:
    return old is not None and new is not None and old.identity == new.identity
