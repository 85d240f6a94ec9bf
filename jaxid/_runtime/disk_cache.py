"""Compiled programs on disk. An entry is found from a call's arguments, so it skips tracing too.

An entry is a SHA-256 checksum and a pickle.
"""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import types
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxid._internals import equinox_sentinels, settings
from jaxid._runtime.environment import machine, release, result_settings
from jaxid._runtime.files import remove_drafts, write_atomically
from jaxid._runtime.memory_maps import guard

_VERSIONED = {"jaxid", "jax", "jaxlib", "equinox", "numpy", "builtins", "copyreg"}
_DIGEST = 32  # bytes


def use_cache(folder: str | os.PathLike | bool = True, *, megabytes: float = 1000) -> Path | None:
    """Keep compiled estimators on disk, so that a new process need not wait for them.

    Entries are told apart by the libraries' versions, jaxid's source and the processor. A model or
    a function of your own is never cached, and nor is a call within your own `jit`. Where JAX's
    compilation cache is set, that is used instead.

    Args:
        folder: By default `jaxid/programs` in `XDG_CACHE_HOME` or `~/.cache`. False turns it off.
            It will hold code that is run, so nobody else should be able to write to it.
        megabytes: Beyond this, the entries that were used longest ago are removed.

    Returns:
        The folder, which may be deleted at any time.
    """
    if folder is True:
        folder = Path(
            os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxid", "programs"
        )
    chosen = None if folder is False else Path(folder).expanduser().resolve()
    if chosen is not None:
        chosen.mkdir(mode=0o700, parents=True, exist_ok=True)
    cache.folder, cache.limit = chosen, 1e6 * float(megabytes)
    cache.loaded.clear()
    return chosen


class DiskCache:
    def __init__(self) -> None:
        self.folder: Path | None = None
        self.limit = 0.0
        self.loaded: dict[Hashable, Any] = {}
        guard.holders.append(self.loaded)

    def program(self, name: str, jitted: Any, frame: Hashable, arrays: list) -> Callable:
        """What to call in place of `jitted(frame, arrays)`."""
        if self.folder is None:
            return jitted
        kinds = tuple((x.shape, str(x.dtype), getattr(x, "weak_type", False)) for x in arrays)
        call = name, frame, kinds, str(list(settings().values()))
        if (found := self.loaded.get(call)) is None:
            key = _key(name, frame, kinds) if _is_usable() else None
            found = (
                jitted
                if key is None
                else self._entry(self.folder / f"{key}.program", jitted, frame, arrays)
            )
            self.loaded[call] = found
        return found

    def _entry(self, path: Path, jitted: Any, frame: Hashable, arrays: list) -> Callable:
        from jax.experimental import serialize_executable

        # A damaged entry can fail in any way. It is then compiled again, and replaced.
        with contextlib.suppress(Exception):
            content = path.read_bytes()
            if hashlib.sha256(content[_DIGEST:]).digest() == content[:_DIGEST]:
                _load_lapack()
                code, results = _Reader(io.BytesIO(content[_DIGEST:])).load()
                arguments = jax.tree.structure(((frame, arrays), {}))
                program = serialize_executable.deserialize_and_load(code, arguments, results)
                with contextlib.suppress(OSError):
                    path.touch()
                return program
        program = jitted.lower(frame, arrays).compile()
        with contextlib.suppress(Exception):  # without the entry it is only slower
            entry = serialize_executable.serialize(program)[::2]
            _Writer(stream := io.BytesIO()).dump(entry)
            is_whole = _Reader(io.BytesIO(content := stream.getvalue())).load() == entry
            if is_whole and release() is not None:  # Tracing may have imported changed code.
                write_atomically(path, hashlib.sha256(content).digest() + content)
                self._trim(path.parent)
        return program

    def _trim(self, folder: Path) -> None:
        remove_drafts(folder)
        entries = [(path.stat(), path) for path in folder.glob("*.program")]
        total = 0
        for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            if (total := total + status.st_size) > self.limit:
                path.unlink(missing_ok=True)


# A pickle would copy these, and Equinox would no longer recognise them.
_MARKERS = equinox_sentinels()


class _Writer(pickle.Pickler):
    def persistent_id(self, part: Any) -> int | None:
        return next((k for k, marker in enumerate(_MARKERS) if marker is part), None)


class _Reader(pickle.Unpickler):
    def persistent_load(self, k: int) -> Any:
        return _MARKERS[k]


class _Describer(pickle.Pickler):
    """Refuses code whose changes the release would not show."""

    def reducer_override(self, part: Any) -> Any:
        if part is types.FunctionType:  # It has no name under which pickle could find it.
            return str, ("function",)
        owner = part if isinstance(part, type | types.FunctionType) else type(part)
        if owner.__module__.partition(".")[0] not in _VERSIONED:
            raise pickle.PicklingError(owner)
        return NotImplemented


def _key(*call: Any) -> str | None:
    """None where the call and the running code do not settle which program it would trace."""
    describer = _Describer(description := io.BytesIO())
    describer.fast = True  # equal values then give equal bytes, whether or not they are one object
    try:
        describer.dump(call)
    except (pickle.PicklingError, AttributeError, TypeError, ValueError, RecursionError):
        return None
    if (code := release()) is None:
        return None
    context = repr((code, sorted(result_settings().items()), machine()))
    return hashlib.sha256(description.getvalue() + context.encode()).hexdigest()[:32]


def _is_usable() -> bool:
    """XLA cannot store again what JAX's own cache has loaded, and debugging needs the trace."""
    config: Any = jax.config
    alone = jax.device_count() == 1 and jax.default_backend() == "cpu"
    debugging = config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs
    return alone and not (config.jax_compilation_cache_dir or debugging)


@functools.cache
def _load_lapack() -> None:
    """JAX does so while it lowers a call to LAPACK, and a stored program is never lowered."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))


cache = DiskCache()
