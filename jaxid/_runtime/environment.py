"""What a result depends on besides its program and data: the code, JAX's settings, the machine.

Checkpoints, Dask workers and the disk cache all ask here.
"""

import functools
import hashlib
import importlib.metadata
import importlib.util
import operator
import os
import platform
import re
import secrets
import sys
import threading
from pathlib import Path
from typing import Any

from jaxid._internals import settings

_LIBRARIES = (
    *("jax", "jaxlib", "equinox", "diffrax", "optimistix", "lineax", "optax"),
    *("numpy", "scipy"),
)
_PACKAGE = Path(__file__).parents[1]

# A patch in one of these modules can change what a compiled program computes.
_SHAPES_PROGRAMS = re.compile(r"jaxid\.(?!_runtime|cli|io|montecarlo|plot)")
_definitions: list[tuple[Any, dict]] = []
_patched = threading.Event()

# Settings that say where JAX runs or what it reports, and change no number. Any other setting is
# taken to matter, so that one which JAX adds later errs on the safe side.
_INCIDENTAL = re.compile(
    r"cache|platforms|device|pjrt|cpu_|hosts|preemption|recoverability|pgle|profile|guard"
    r"|debug|log_|logging|traceback|source_|warn|report|check_tracer|enable_checks"
)


def result_settings() -> dict[str, Any]:
    """Those of JAX's settings, in this thread, that may change a result."""
    return {name: value for name, value in settings().items() if _matters(name)}


@functools.cache
def _matters(name: str) -> bool:
    return not _INCIDENTAL.search(name)


def release() -> str | None:
    """The versions of the libraries, and a digest of jaxid's source.

    It is None once those files have changed under the running process, which may then hold the old
    code, the new, or some of each. It is also None once that code has been patched.
    """
    try:
        description = _release()
    except OSError:
        return None
    return description if _file_stamps() == _STAMPS_AT_IMPORT and not is_patched() else None


def note_definitions() -> None:
    """Remembers what jaxid's modules and classes hold, once they have all been imported."""
    modules = [x for name, x in list(sys.modules.items()) if _SHAPES_PROGRAMS.match(name)]
    members = [x for module in modules for x in vars(module).values()]
    classes = {x for x in members if isinstance(x, type) and _SHAPES_PROGRAMS.match(x.__module__)}
    _definitions[:] = [(owner, dict(vars(owner))) for owner in (*modules, *classes)]
    _patched.clear()


def is_patched() -> bool:
    """Whether a definition has been seen replaced, or a method added. Traces that were made
    meanwhile stay in memory, so the answer is True from then on."""
    for owner, original in _definitions:
        now = vars(owner)
        is_added = any(callable(now[name]) for name in now.keys() - original.keys())
        if is_added or not all(map(operator.is_, map(now.get, original), original.values())):
            _patched.set()
    return _patched.is_set()


def release_or_unique() -> str:
    """For a record that must name some release: an unknown one equals that of no other process."""
    return release() or f"unknown {_PROCESS}"


@functools.cache
def machine() -> tuple:
    """What compiled code depends on."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:  # The processor's features are unknown, so keep to this very machine.
        lines = [f"model {platform.processor()} {platform.node()}"]
    processor = {x for x in lines if x.startswith(("model", "flags", "Features", "CPU part"))}
    return sys.version, platform.machine(), sorted(processor), os.environ.get("XLA_FLAGS")


def cards(devices: list) -> list[tuple]:
    """What code that was compiled for these devices depends on, with the version of CUDA."""
    return [(each.id, each.device_kind, each.client.platform_version) for each in devices]


@functools.cache
def _release() -> str:
    source = hashlib.sha256()
    for file in _source_files():
        source.update(file.read_bytes().replace(b"\r\n", b"\n"))
    # A library that is loaded knows its own version, which may no longer be the installed one.
    versions = [
        getattr(sys.modules.get(name), "__version__", None) or importlib.metadata.version(name)
        for name in _LIBRARIES
    ]
    return " ".join([*versions, source.hexdigest()[:16]])


def _source_files() -> list[Path]:
    return sorted(_PACKAGE.rglob("*.py"), key=Path.as_posix)


def _file_stamps() -> list[tuple]:
    """These change when jaxid is edited, and when it or a library is installed anew."""
    stamps: list[tuple] = []
    for file in [*map(str, _source_files()), *_LIBRARY_FILES]:
        try:
            status = os.stat(file)
            stamps.append((file, status.st_mtime_ns, status.st_size))
        except OSError:
            stamps.append((file,))
    return stamps


_PROCESS = secrets.token_hex(8)
_LIBRARY_FILES = [s.origin for s in map(importlib.util.find_spec, _LIBRARIES) if s and s.origin]
_STAMPS_AT_IMPORT = _file_stamps()
