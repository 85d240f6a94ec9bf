"""A trial compiled to run a chunk of keys on all local devices."""

import contextlib
import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jaxid._checks import DataError, users_code
from jaxid._runtime.blas import one_blas_thread
from jaxid._runtime.compilation import compile_options
from jaxid._runtime.disk_cache import cache, key_of_program
from jaxid._runtime.environment import result_settings
from jaxid._runtime.lapack import without_batched_lapack
from jaxid._runtime.memory_maps import guard
from jaxid._runtime.outline import Outline
from jaxid._runtime.threads import cores
from jaxid.montecarlo.trace import trace_of

# A CPU takes one run after another, which stays in cache and lets each stop when it converges.
# An accelerator needs a wide batch to be busy.
_CPU_CHUNK, _WIDEST = 64, 4096
_MEMORY_SHARE = 0.4  # of a device, for each of the two chunks that are under way
_KEPT = 12  # compiled trials: enough for a grid of methods, and each holds megabytes
_USUAL_MEMORY = 4e9  # bytes, where a device does not tell

_executables: OrderedDict[Hashable, Any] = OrderedDict()
guard.holders.append(_executables)
_compiling = threading.Lock()


class Program:
    """The trial is traced anew for every study, so it sees the present values of what it closes
    over. It is compiled only if that trace is new, here and on disk.

    An `outlined` trace only names jaxid's own calls, and so cannot be compared with that of a
    checkpoint or another machine.
    """

    def __init__(
        self,
        trial: Callable,
        key: PRNGKeyArray,
        traced: dict,
        chunk: int | None,
        runs: int = _WIDEST,
        outlined: bool = False,
    ) -> None:
        self.trial, self.key, self.traced = trial, key, traced
        self.devices, self.settings = jax.local_devices(), result_settings()
        self.on_cpu = is_cpu(self.devices[0])
        share = -(-runs // len(self.devices))
        usual = _CPU_CHUNK if self.on_cpu else min(1 << (share - 1).bit_length(), _WIDEST)
        self._sized = self.on_cpu or chunk is not None
        self.width = usual if chunk is None else -(-chunk // len(self.devices))

        self._outline = Outline() if outlined and self.on_cpu and cache.is_usable else None

        @jax.jit
        def leaves_of_run(key: PRNGKeyArray, traced: dict) -> list[Array]:
            recording = self._outline.recording() if self._outline else contextlib.nullcontext()
            with recording, users_code("the trial"):
                result = trial(key, **traced)
            arrays, self.static = eqx.partition(_as_arrays(result), eqx.is_array)
            self.shapes = jax.eval_shape(lambda: arrays)
            return jax.tree.leaves(arrays)

        self._run, self._jaxpr = leaves_of_run, leaves_of_run.trace(key, traced).jaxpr
        self.trace = trace_of(self._jaxpr)
        if not jax.tree.leaves(self.shapes):
            raise DataError("trial returned no arrays. Return a Fit, or any pytree of arrays.")
        self._executable: Any = None

    @property
    def capacity(self) -> int:
        """On an accelerator the width falls until a chunk fits into the memory."""
        while not self._sized:
            needs = self._compiled(self._arguments(0, 1)).memory_analysis()
            excess = (needs.temp_size_in_bytes + needs.output_size_in_bytes) / (
                _MEMORY_SHARE * memory_of(self.devices[0])
            )
            self._sized = excess <= 1 or self.width == 1
            if not self._sized:
                self.width, self._executable = (
                    max(1, self.width >> math.ceil(math.log2(excess))),
                    None,
                )
        return self.width * len(self.devices)

    @property
    def threads(self) -> int:
        """XLA runs such small loops on one core, so each core gets a chunk of its own."""
        return max(1, cores() // len(self.devices)) if self.on_cpu else 2

    def run(self, start: int, stop: int) -> list[np.ndarray]:
        """The result's leaves for runs `start` to `stop`, which are at most `capacity` apart."""
        arguments = self._arguments(start, stop)
        with one_blas_thread():
            leaves = jax.block_until_ready(self._compiled(arguments)(*arguments))
        kept = (np.arange(self.width) < arguments[1][:, None]).ravel()
        return [np.asarray(leaf)[kept] for leaf in leaves]

    def _arguments(self, start: int, stop: int) -> tuple:
        share = -(-(stop - start) // len(self.devices))
        edges = np.minimum(start + share * np.arange(len(self.devices) + 1), stop).astype(np.uint32)
        return edges[:-1], np.diff(edges), self.key, self.traced

    def rebuild(self, leaves: list[Array]) -> Any:
        return eqx.combine(jax.tree.unflatten(jax.tree.structure(self.shapes), leaves), self.static)

    def _compiled(self, arguments: tuple) -> Any:
        with _compiling:
            if self._executable is None:
                layout = tuple(self.traced), self.width, self.on_cpu
                identity = self.trace.identity, str(self.settings), layout
                if (found := _executables.get(identity)) is None:
                    found = _executables[identity] = self._loaded_or_compiled(arguments)
                    if len(_executables) > _KEPT:
                        _executables.popitem(last=False)
                self._executable = found
        return self._executable

    def _loaded_or_compiled(self, arguments: tuple) -> Any:
        lowered, outline = self._lower(self._run, arguments), self._outline

        def compiled() -> Any:
            if outline is None:
                return lowered.compile(compile_options())
            run = jax.jit(lambda *given: outline.filled_in(self._jaxpr, jax.tree.leaves(given)))
            return self._lower(run, arguments).compile(compile_options())

        key = key_of_program(lowered, "monte_carlo") if cache.is_usable else None
        return cache.executable(lowered, key, compiled)

    def _lower(self, run: Callable, arguments: tuple) -> Any:
        def on_device(first: Array, count: Array, key: PRNGKeyArray, traced: dict) -> list[Array]:
            first, count, key, traced = without_batched_lapack((first, count, key, traced))

            def one(i: Array) -> list[Array]:
                return run(jax.random.fold_in(key, first[0] + i), traced)

            def store(i: Array, results: list[Array]) -> list[Array]:
                return [kept.at[i].set(new) for kept, new in zip(results, one(i), strict=True)]

            if not self.on_cpu:
                return jax.vmap(one)(jnp.arange(self.width, dtype=first.dtype))
            shapes = jax.tree.leaves(self.shapes)
            empty = [jnp.zeros((self.width, *a.shape), a.dtype) for a in shapes]
            return lax.fori_loop(jnp.uint32(0), count[0], store, empty)

        if len(self.devices) == 1:
            return jax.jit(on_device).lower(*arguments)
        mesh = jax.sharding.Mesh(self.devices, ("runs",))
        split, whole = jax.P("runs"), jax.P()
        specs = (split, split, whole, whole)
        sharded = jax.shard_map(
            on_device, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False
        )
        return jax.jit(sharded).lower(*arguments)


def is_cpu(device: Any) -> bool:
    return device.platform == "cpu"


def memory_of(device: Any) -> float:
    return (device.memory_stats() or {}).get("bytes_limit", _USUAL_MEMORY)


def _as_arrays(result: Any) -> Any:
    return jax.tree.map(lambda x: jnp.asarray(x) if isinstance(x, int | float) else x, result)
