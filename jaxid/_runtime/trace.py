"""What a traced function computes, in a form that can be compared.

The lowered program's text would say the same, but lowering an estimator takes 0.6 s, which is
longer than a sweep of a thousand runs. Only what JAX documents of a jaxpr is read here, and
whatever else it holds counts as different unless it is equal.
"""

import dataclasses
import enum
import functools
import hashlib
import weakref
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxid._internals import host_array, operation, random_stream

OWN_CALL = "jaxid_"  # It begins the name of each call that `compiled` makes.
_FEW_NUMBERS = 8  # So few are a model's constants or a row of its matrix, and no record.
_HAS_LASTING_TEXT = str, bytes, int, float, complex, slice, type, np.dtype, enum.Enum


class Trace(NamedTuple):
    steps: str  # a digest of the operations, their shapes and how they are wired
    numbers: tuple[np.ndarray, ...]  # the literals and constants
    bits: str  # a digest of those
    objects: tuple[Hashable, ...]  # what has no lasting text, such as a callback
    calls_python: bool  # for values, which the trace then does not determine
    holds_arrays: bool  # outside jaxid's own calls, where an array may be a measurement

    @property
    def identity(self) -> Hashable:
        """Equal, within a process, only for traces that compute the same thing."""
        return self.steps, self.bits, self.objects


# JAX reuses the jaxpr of a jitted call, so each estimator is read once.
_known: weakref.WeakKeyDictionary[Any, Trace] = weakref.WeakKeyDictionary()


def trace_of(jaxpr: Any) -> Trace:
    if jaxpr not in _known:
        _known[jaxpr] = _Reader().read(jaxpr)
    return _known[jaxpr]


class _Reader:
    def __init__(self) -> None:
        self.steps, self.bits = hashlib.sha256(), hashlib.sha256()
        self.numbers: list[np.ndarray] = []
        self.objects: list[Hashable] = []
        self.variables: dict[Any, int] = {}
        self.calls_python = self.holds_arrays = False

    def read(self, jaxpr: Any) -> Trace:
        self.value(list(getattr(jaxpr, "consts", ())))
        self.atoms([*jaxpr.constvars, *jaxpr.invars])
        for equation in jaxpr.eqns:
            self.word(name := operation(equation))
            held_before = self.holds_arrays
            if name.startswith("random"):
                self.word(random_stream(equation))
            # Beside a program of its own, an operation's functions only say how to transform it.
            has_program = any(map(_is_jaxpr, equation.params.values()))
            for name, value in sorted(equation.params.items()):
                if _is_jaxpr(value) or not (has_program and _is_rule(value)):
                    self.word(name)
                    self.value(value)
                    self.calls_python |= _is_callback(value) and bool(equation.outvars)
            if str(equation.params.get("name")).startswith(OWN_CALL):
                self.holds_arrays = held_before
            self.atoms([*equation.invars, *equation.outvars])
        self.atoms(jaxpr.outvars)
        digests = self.steps.hexdigest(), self.bits.hexdigest()
        flags = self.calls_python, self.holds_arrays
        return Trace(digests[0], tuple(self.numbers), digests[1], tuple(self.objects), *flags)

    def word(self, text: object) -> None:
        self.steps.update(f"{text};".encode())

    def atoms(self, atoms: list[Any]) -> None:
        for atom in atoms:
            self.steps.update(_text_of_type(atom.aval))
            if hasattr(atom, "val"):
                self.number(atom.val)
            else:
                self.word(self.variables.setdefault(atom, len(self.variables)))

    def number(self, value: Any) -> None:
        self.numbers.append(array := host_array(value))
        self.word((array.dtype, array.shape))
        self.bits.update(array.tobytes())
        self.holds_arrays |= array.size > _FEW_NUMBERS

    def value(self, value: Any) -> None:
        if _is_jaxpr(value):
            inner = trace_of(value)
            self.word(inner.steps)
            self.bits.update(inner.bits.encode())
            self.numbers += inner.numbers
            self.objects += inner.objects
            self.calls_python |= inner.calls_python
            self.holds_arrays |= inner.holds_arrays
        elif isinstance(value, list | tuple):
            self.word(len(value))
            for entry in value:
                self.value(entry)
        elif isinstance(value, Mapping):
            self.value(sorted(value.items(), key=lambda item: str(item[0])))
        elif value is None or isinstance(value, _HAS_LASTING_TEXT):
            self.word(value)
        elif hasattr(value, "__array__"):
            self.number(value)
        elif dataclasses.is_dataclass(value) and not callable(value):
            self.value([getattr(value, field.name) for field in dataclasses.fields(value)])
        else:
            self.word(type(value).__name__)
            self.objects.append(_comparable(value))


@functools.lru_cache(1024)
def _text_of_type(aval: Any) -> bytes:
    """Writing these out anew took half the time of reading a small trace."""
    return f"{aval};".encode()


def _is_jaxpr(value: Any) -> bool:
    return hasattr(value, "eqns")


def _is_rule(value: Any) -> bool:
    return callable(value) or hasattr(value, "call_wrapped")


def _is_callback(value: Any) -> bool:
    return callable(value) and not isinstance(value, type) and not _is_jaxpr(value)


def _comparable(value: Any) -> Hashable:
    try:
        hash(value)
    except TypeError:
        return object()
    return value
