"""What a trial's own Python holds, apart from the libraries that it calls.

An upgrade changes every trace, and leaves this as it was.
"""

import dataclasses
import dis
import functools
import hashlib
import itertools
import numbers
import site
import sys
import sysconfig
from collections.abc import Iterable, Mapping
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxid._internals import host_array
from jaxid.data.record import Data
from jaxid.fit.result import Fit

_PACKAGE = __name__.partition(".")[0]


class Constants(NamedTuple):
    words: str  # a digest of the strings, flags and library functions that it refers to
    numbers: tuple[np.ndarray, ...]
    code: str  # a digest of its instructions, which holds within one version of Python


def constants_of(trial: Any) -> Constants:
    reader = _Reader(trial)
    reader.value(trial)
    words, code = (
        hashlib.sha256(repr(x).encode()).hexdigest() for x in (reader.words, reader.code)
    )
    return Constants(words, tuple(reader.numbers), code)


class _Reader:
    def __init__(self, trial: Any) -> None:
        self.words: list[str] = []
        self.numbers: list[np.ndarray] = []
        self.code: list[Any] = []
        self.seen: dict[int, Any] = {}  # holding the objects keeps their ids apart
        while inner := getattr(trial, "func", None) or getattr(trial, "__wrapped__", None):
            trial = inner
        self.home = _top_level(getattr(trial, "__module__", None) or "")

    def value(self, value: Any, attributes: Iterable[str] = ()) -> None:
        """`attributes` are the names that the code at hand may look up on a module."""
        if value is None or isinstance(value, str | bool):
            self.words.append(str(value))
        elif isinstance(value, numbers.Number | np.ndarray | np.generic | jax.Array):
            self.number(value)
        elif isinstance(value, list | tuple):
            self.values(value if self.is_new(value) else (), attributes)
        elif isinstance(value, ModuleType):
            if self.is_own(value.__name__):
                members = [vars(value)[name] for name in attributes if name in vars(value)]
                self.values([m for m in members if self.is_new(m, ModuleType)], attributes)
        elif self.is_new(value):
            self.values(self.parts(value))

    def values(self, values: Iterable[Any], attributes: Iterable[str] = ()) -> None:
        for value in values:
            self.value(value, attributes)

    def number(self, value: Any) -> None:
        if (array := host_array(value)).dtype.kind in "biufc":
            self.numbers.append(array)

    def parts(self, value: Any) -> list[Any]:
        if isinstance(value, Mapping):
            return list(value.items())
        if isinstance(value, set | frozenset):
            return sorted(map(str, value))
        if isinstance(value, functools.partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, property):
            return [value.fget]
        if isinstance(value, Data):  # by their public parts, which no release changes
            return [value.u, value.y, value.t, value.hold, value.reference]
        if isinstance(value, Fit):
            return [value.model, value.params]
        if isinstance(value, FunctionType) and self.is_own(value.__globals__.get("__name__", "")):
            self.function(value)
            return []
        if isinstance(value, type):
            own = [cls for cls in value.__mro__ if self.is_own(cls.__module__)]
            members = [item for cls in own for item in sorted(vars(cls).items())]
            kept = [x for name, x in members if not name.startswith("__") or name == "__call__"]
            return kept if own else [value.__name__]
        if callable(value) and hasattr(value, "__wrapped__"):
            return [value.__wrapped__]
        if isinstance(value, FunctionType):
            return [value.__name__]
        if hasattr(value, "to_numpy"):
            return [value.to_numpy()]
        if dataclasses.is_dataclass(value):
            return [type(value), *(getattr(value, f.name, None) for f in dataclasses.fields(value))]
        plain = self.is_own(type(value).__module__) or type(value).__name__.endswith("Namespace")
        return [type(value), getattr(value, "__dict__", None) if plain else None]

    def function(self, function: FunctionType) -> None:
        steps = list(_instructions(function.__code__))
        # Python also writes numbers of its own, such as the line on which a class begins.
        literals = [
            step.argval
            for step, following in itertools.pairwise([*steps, *steps[-1:]])
            if step.opname in ("LOAD_CONST", "LOAD_SMALL_INT")
            and not (following.opname == "STORE_NAME" and following.argval.startswith("__"))
        ]
        names = sorted({s.argval for s in steps if s.opcode in dis.hasname})
        loaded = sorted({s.argval for s in steps if s.opname in ("LOAD_GLOBAL", "LOAD_NAME")})
        self.code += [_without_names(step) for step in steps]
        # Each version of Python orders them in its own way.
        written = {x for x in jax.tree.leaves(literals) if type(x) in (int, float)}
        self.values(sorted(written))
        self.values([function.__defaults__, function.__kwdefaults__], names)
        self.values([function.__globals__[n] for n in loaded if n in function.__globals__], names)
        for cell in function.__closure__ or ():
            try:
                content = cell.cell_contents
            except ValueError:  # not assigned yet
                continue
            self.value(content, names)

    def is_new(self, value: Any, only: type = object) -> bool:
        """False the second time, which ends a cycle."""
        if not isinstance(value, only) or isinstance(value, tuple):
            return True
        new = id(value) not in self.seen
        self.seen[id(value)] = value
        return new

    def is_own(self, module: str) -> bool:
        """The user's code: the trial's package, and all that is not installed."""
        top = _top_level(module)
        return top != _PACKAGE and (top == self.home or not _is_library(top))


def _top_level(module: str) -> str:
    return module.partition(".")[0]


def _is_library(module: str) -> bool:
    if module in sys.stdlib_module_names:
        return True
    file = getattr(sys.modules.get(module), "__file__", None)
    folders = [sysconfig.get_path("purelib"), *site.getsitepackages(), site.getusersitepackages()]
    return module != "__main__" and any(Path(file or "").is_relative_to(f) for f in folders)


def _instructions(code: CodeType) -> Iterable[dis.Instruction]:
    for step in dis.get_instructions(code):
        if isinstance(step.argval, CodeType):
            yield from _instructions(step.argval)
        else:
            yield step


def _without_names(step: dis.Instruction) -> tuple[str, Any]:
    """Renaming a local variable changes no study."""
    if step.opcode not in dis.hasname and step.opname != "LOAD_CONST":
        return step.opname, step.arg
    unordered = isinstance(step.argval, frozenset)
    return step.opname, sorted(map(str, step.argval)) if unordered else step.argval
