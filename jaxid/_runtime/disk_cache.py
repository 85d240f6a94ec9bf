"""Compiled programs on disk.

A call that involves only jaxid's own code is known by its arguments, so a stored program spares it
tracing too. Any other is traced and lowered, and is known by the program that comes out. Both kinds
of key also hold the release, JAX's settings and the machine.
"""

import contextlib
import functools
import hashlib
import importlib
import io
import os
import pickle
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import platformdirs

from jaxid import _internals
from jaxid._runtime.cache_folder import KEY_LENGTH, CacheFolder
from jaxid._runtime.environment import cards, machine, release, result_settings
from jaxid._runtime.frames import Frame, description, kinds_of
from jaxid._runtime.heap import return_freed_memory
from jaxid._runtime.memory_maps import guard
from jaxid._runtime.watch import may_hold_data, present_notes
from jaxid.numerics.device import default_devices, has_accelerator, on_cpu
from jaxid.numerics.one_pass import kernel_has_failed

_VARIABLE, _OFF, _ON = "JAXID_CACHE", ("0", "off", "false", "no"), ("", "1", "on", "true", "yes")
_MEGABYTES = 1000


def use_cache(
    folder: str | os.PathLike | bool | None = None, *, megabytes: float = _MEGABYTES
) -> Path | None:
    """Move the cache of compiled programs, limit its size, or turn it off.

    The cache is on by default, so that a new process need not compile again. It serves estimators,
    simulations and `monte_carlo`, also with models of your own, but not a call within your own
    `jit` or `vmap`. The environment variable `JAXID_CACHE` names another folder, or is `off`.
    Where JAX's own compilation cache is set, that is used instead.

    Args:
        folder: False turns the cache off. True is the folder in `JAXID_CACHE`, or else
            `jaxid/programs` in the user's cache folder. Only a path overrules `off`.
            By default a folder that is in use stays.
        megabytes: Beyond this, the entries that were used longest ago are removed.

    Returns:
        The folder, which may be deleted at any time, or None if the cache is off.
    """
    if folder is None:
        folder = cache.folder.path if cache.folder else True
    cache.folder = _folder_at(folder, megabytes)
    cache.loaded.clear()
    if cache.folder is None:
        return None
    cache.folder.create()
    return cache.folder.path


def _folder_at(path: str | os.PathLike | bool, megabytes: float) -> CacheFolder | None:
    variable = os.environ.get(_VARIABLE, "")
    if path is False or (path is True and variable.strip().lower() in _OFF):
        return None
    try:
        if isinstance(path, bool):
            usual = platformdirs.user_cache_path("jaxid", appauthor=False) / "programs"
            path = usual if variable.strip().lower() in _ON else variable
        folder = CacheFolder(Path(path).expanduser().resolve(), 1e6 * float(megabytes))
        return folder if folder.can_be_trusted() else None
    except (RuntimeError, OSError):  # The user has no home, or the working folder is gone.
        return None


class DiskCache:
    def __init__(self) -> None:
        self.loaded: dict[Hashable, Any] = {}
        guard.holders.append(self.loaded)

    @functools.cached_property
    def folder(self) -> CacheFolder | None:
        """The environment is read at the first use, so a script may set it after its imports."""
        return _folder_at(True, _MEGABYTES)

    @property
    def is_usable(self) -> bool:
        """XLA cannot store again what JAX's own cache has loaded, and debugging needs the trace."""
        config: Any = jax.config
        debugging = config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs
        if self.folder is None or config.jax_compilation_cache_dir or debugging:
            return False
        return has_accelerator() or jax.device_count() == 1

    def program(self, name: str, jitted: Any, frame: Frame, arrays: list) -> Callable:
        """What to call in place of `jitted(frame, arrays)`."""
        # Among several cards the arguments may be spread in any way, which a key does not hold.
        if not self.is_usable or not (on_cpu() or jax.device_count() == 1):
            return jitted
        call = name, frame, kinds_of(arrays)
        identity = call, _internals.settings_that_jit_heeds()
        if (found := self.loaded.get(identity)) is None:
            found = self.loaded[identity] = self._load_or_compile(call, jitted, frame, arrays)
        return found

    def executable(self, lowered: Any, key: str | None, build: Callable[[], Any]) -> Any:
        """The stored program that takes and returns what `lowered` does, or else the one that
        `build` compiles."""
        guard.make_room()
        program = _loaded(self.read(key), lowered.in_tree, lowered.out_tree)
        if program is None:
            program = build()
            return_freed_memory()
            self.write(key, lambda: _serialised(program))
        return program

    def read(self, key: str | None) -> Any:
        """What was written under this key, or None."""
        content = self.folder.read(key) if self.folder and key else None
        with contextlib.suppress(Exception):  # Unpickling can fail in any way.
            return None if content is None else _Reader(io.BytesIO(content)).load()
        return None

    def write(self, key: str | None, make: Callable[[], Any]) -> None:
        # A kernel may have failed for a passing reason, so what replaces it is not kept.
        if self.folder is None or key is None or kernel_has_failed():
            return
        with contextlib.suppress(Exception):  # Not everything can be serialised.
            _Writer(stream := io.BytesIO()).dump(entry := make())
            is_whole = _Reader(io.BytesIO(content := stream.getvalue())).load() == entry
            if is_whole and release() is not None:  # Tracing may have imported changed code.
                self.folder.write(key, content)

    def _load_or_compile(self, call: tuple, jitted: Any, frame: Frame, arrays: list) -> Callable:
        if (key := key_of_call(*call)) is None:
            lowered = jitted.lower(frame, arrays)
            key = None if may_hold_data(present_notes()) else key_of_program(lowered, call[0])
            return self.executable(lowered, key, lowered.compile)
        guard.make_room()
        code, results = self.read(key) or (None, None)
        program = _loaded(code, jax.tree.structure(((frame, arrays), {})), results)
        if program is None:
            program = jitted.lower(frame, arrays).compile()
            return_freed_memory()
            self.write(key, lambda: (_serialised(program), program.out_tree))
        return program


def key_of_call(name: str, frame: Frame, kinds: tuple) -> str | None:
    """None where the call and the running code do not settle which program it would trace."""
    text = description(frame)
    return None if text is None else _key(f"{name} {kinds}".encode() + text)


def key_of_program(lowered: Any, label: str) -> str | None:
    """None for a program that calls Python. The `label` tells apart ways of compiling it."""
    program = _internals.whole_program(lowered)
    return None if program is None else _key(label.encode() + program)


def _key(text: bytes) -> str | None:
    if (code := release()) is None:
        return None
    context = repr((code, sorted(result_settings().items()), machine(), cards(default_devices())))
    return hashlib.sha256(text + context.encode()).hexdigest()[:KEY_LENGTH]


def _serialised(program: Any) -> bytes:
    from jax.experimental import serialize_executable

    return serialize_executable.serialize(program)[0]


def _loaded(code: bytes | None, arguments: Any, results: Any) -> Any:
    from jax.experimental import serialize_executable

    if code is not None:
        with contextlib.suppress(Exception):  # It is then compiled again, and replaced.
            devices = default_devices()
            _load_routines(on_cpu())
            return serialize_executable.deserialize_and_load(
                code, arguments, results, devices[0].client, devices
            )
    return None


@functools.cache
def _load_routines(is_cpu: bool) -> None:
    """JAX loads LAPACK and Mosaic GPU as it lowers a call, which a stored program skips."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))
    if not is_cpu:
        importlib.import_module("jax.experimental.pallas.mosaic_gpu")


# A pickle would copy these, and Equinox would no longer recognise them.
_MARKERS = _internals.equinox_sentinels()


class _Writer(pickle.Pickler):
    def persistent_id(self, part: Any) -> int | None:
        return next((k for k, marker in enumerate(_MARKERS) if marker is part), None)


class _Reader(pickle.Unpickler):
    def persistent_load(self, k: int) -> Any:
        return _MARKERS[k]


cache = DiskCache()
