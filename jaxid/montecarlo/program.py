"""A trial compiled to run a chunk of keys on all local devices."""

import contextlib
import functools
import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jaxid._checks import DataError, users_code
from jaxid._internals import evaluate_jaxpr, without_constants
from jaxid._runtime.compilation import compile_options
from jaxid._runtime.deadlock import without_deadlock
from jaxid._runtime.disk_cache import cache, key_of_program
from jaxid._runtime.environment import result_settings
from jaxid._runtime.memory_maps import guard
from jaxid._runtime.outline import Outline
from jaxid._runtime.threads import cores
from jaxid._runtime.trace import trace_of
from jaxid._runtime.watch import may_hold_data, noting
from jaxid.numerics.device import default_devices
from jaxid.numerics.padding import padded_count

# A CPU takes one run after another, which stays in cache and lets each stop when it converges.
_CPU_CHUNK = 64
# A GPU spends a fixed time on each chunk's slowest runs, which only a very wide chunk dilutes.
_WIDEST = 2**18
_MEMORY_SHARE = 0.8  # of a device: the rest holds results on their way out, and the FFT's workspace
# For a first guess at the width, a run holds this many copies of the largest array in its trace.
_COPIES = 4
_KEPT = 12  # compiled trials: enough for a grid of methods, and each holds megabytes
_USUAL_MEMORY = 4e9  # bytes, where a device does not tell

_executables: OrderedDict[Hashable, Any] = OrderedDict()
guard.holders.append(_executables)
_compiling = threading.Lock()


class _Executable:
    def __init__(self, call: Any) -> None:
        self.call = call

    @functools.cached_property
    def memory(self) -> int:
        """The bytes that a call needs on each device. XLA takes a tenth of a second to tell."""
        needs = self.call.memory_analysis()
        return needs.temp_size_in_bytes + needs.output_size_in_bytes


class Program:
    """The trial is traced anew for every study, so it sees the present values of what it closes
    over. It is compiled only if that trace is new, here and on disk.

    With `records`, which are trees of one form, run i gets record i in place of a key.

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
        records: Sequence | None = None,
        outlined: bool = False,
    ) -> None:
        self.trial, self.key, self.traced, self.records = trial, key, traced, records
        self.devices, self.settings = default_devices(), result_settings()
        self.on_cpu = is_cpu(self.devices[0])
        self._outline = Outline() if outlined and cache.is_usable else None

        @jax.jit
        def leaves_of_run(key: PRNGKeyArray, traced: dict, record: Any) -> list[Array]:
            recording = self._outline.recording() if self._outline else contextlib.nullcontext()
            with recording, users_code("the trial"):
                result = trial(key if records is None else record, **traced)
            arrays, self.static = eqx.partition(_as_arrays(result), eqx.is_array)
            self.shapes = jax.eval_shape(lambda: arrays)
            return jax.tree.leaves(arrays)

        with noting({}) as notes:
            whole = leaves_of_run.trace(key, traced, None if records is None else records[0]).jaxpr
        self.trace = trace_of(whole)
        # The arrays that the trial closes over may be measurements. As arguments, they stay out of
        # the compiled program. One that still holds an array is not kept on disk.
        self._jaxpr, self._constants = without_constants(whole)
        self._code = trace_of(self._jaxpr)
        self._may_be_stored = not (self._code.holds_arrays or may_hold_data(notes))
        if not jax.tree.leaves(self.shapes):
            raise DataError("trial returned no arrays. Return a Fit, or any pytree of arrays.")
        self._executable: Any = None
        self._running = contextlib.nullcontext() if self.on_cpu else threading.Lock()

        self._share = -(-runs // len(self.devices))
        self._sized = self.on_cpu or chunk is not None
        if chunk is not None:
            self.width = -(-chunk // len(self.devices))
        elif self.on_cpu:
            self.width = _CPU_CHUNK
        else:
            self.width = self._width_for(_COPIES * _largest_array(self._jaxpr))

    @property
    def capacity(self) -> int:
        """The runs in a chunk. On a GPU the width falls until a chunk fits the memory."""
        while not self._sized:
            with self._halving_if_out_of_memory():
                each = self._compiled(self._arguments(0, 1)).memory / self.width
                self._sized = (width := self._width_for(each)) >= self.width
                if not self._sized:
                    self.width, self._executable = width, None
        return self.width * len(self.devices)

    def _width_for(self, bytes_a_run: float) -> int:
        """Returns a width that fits the memory, and cuts the runs into nearly equal chunks. It has
        two sizes an octave, so that studies of about one size share a compiled program."""
        room = _MEMORY_SHARE * min(map(memory_of, self.devices)) / max(bytes_a_run, 1)
        widest = 1 << int(math.log2(min(max(room, 1), _WIDEST)))
        chunks = math.ceil(self._share / widest)
        return padded_count(math.ceil(self._share / chunks))

    @contextlib.contextmanager
    def _halving_if_out_of_memory(self) -> Iterator[None]:
        """The compiler's figure leaves out libraries' workspace, and what else is on the card."""
        try:
            yield
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if self.on_cpu or self.width == 1 or "RESOURCE_EXHAUSTED" not in str(error):
                raise
            self.width, self._executable = self.width // 2, None

    @property
    def threads(self) -> int:
        """XLA runs such small loops on one core, so each core gets a chunk of its own. A GPU
        runs one chunk while the results of the one before are copied."""
        return max(1, cores() // len(self.devices)) if self.on_cpu else 2

    def run(self, start: int, stop: int) -> list[np.ndarray]:
        """Returns the result's leaves for the runs from `start` to `stop`."""
        chunks = []
        while start < stop:
            with self._running, self._halving_if_out_of_memory():
                end = min(stop, start + self.capacity)
                arguments = self._arguments(start, end)
                leaves = jax.block_until_ready(self._compiled(arguments).call(*arguments))
                if not self.on_cpu:  # A card copies twenty times as fast into pinned memory.
                    pinned = [x.sharding.with_memory_kind("pinned_host") for x in leaves]
                    leaves = jax.device_put(leaves, pinned)
                chunks.append((leaves, arguments[1]))
                start = end
        parts = [
            [np.split(leaf, len(counts))[device][:count] for leaf in leaves]
            for leaves, counts in jax.device_get(chunks)
            for device, count in enumerate(counts)
        ]
        return parts[0] if len(parts) == 1 else list(map(np.concatenate, zip(*parts, strict=True)))

    def _arguments(self, start: int, stop: int) -> tuple:
        share = -(-(stop - start) // len(self.devices))
        edges = np.minimum(start + share * np.arange(len(self.devices) + 1), stop).astype(np.uint32)
        rows = self._rows(edges[:-1], np.diff(edges))
        return edges[:-1], np.diff(edges), self.key, (self._constants, self.traced), rows

    def _rows(self, firsts: np.ndarray, counts: np.ndarray) -> list[np.ndarray]:
        """Returns the leaves of each device's records, stacked. Spare rows repeat a record."""
        if self.records is None:
            return []
        rows = []
        for first, count in zip(firsts.tolist(), counts.tolist(), strict=True):
            places = (min(first + i, len(self.records) - 1) for i in range(max(count, 1)))
            own = [list(map(np.asarray, jax.tree.leaves(self.records[k]))) for k in places]
            rows += own + own[-1:] * (self.width - len(own))
        return [np.stack(leaves) for leaves in zip(*rows, strict=True)]

    def rebuild(self, leaves: list[Array]) -> Any:
        return eqx.combine(jax.tree.unflatten(jax.tree.structure(self.shapes), leaves), self.static)

    def _compiled(self, arguments: tuple) -> Any:
        with _compiling:
            if self._executable is None:
                layout = tuple(self.traced), self.width, self.on_cpu, tuple(self.devices)
                identity = self._code.identity, str(self.settings), layout
                if (found := _executables.get(identity)) is None:
                    found = _executables[identity] = _Executable(
                        self._loaded_or_compiled(arguments)
                    )
                    if len(_executables) > _KEPT:
                        _executables.popitem(last=False)
                self._executable = found
        return self._executable

    def _loaded_or_compiled(self, arguments: tuple) -> Any:
        lowered = self._lower(
            lambda given: evaluate_jaxpr(self._jaxpr.jaxpr, self._jaxpr.consts, *given), arguments
        )

        def compiled() -> Any:
            if (outline := self._outline) is None:
                return lowered.compile(compile_options(self.on_cpu))
            whole = self._lower(lambda given: outline.filled_in(self._jaxpr, given), arguments)
            return whole.compile(compile_options(self.on_cpu))

        is_stored = cache.is_usable and self._may_be_stored
        key = key_of_program(lowered, "monte_carlo") if is_stored else None
        return cache.executable(lowered, key, compiled)

    def _lower(self, run: Callable, arguments: tuple) -> Any:
        def on_device(
            first: Array, count: Array, key: PRNGKeyArray, shared: tuple, rows: list
        ) -> list[Array]:
            given = first, count, key, shared, rows
            first, count, key, (constants, traced), rows = without_deadlock(given)

            def one(i: Array) -> list[Array]:
                own = jax.random.fold_in(key, first[0] + i)
                return jax.jit(run)(jax.tree.leaves((constants, own, traced, [x[i] for x in rows])))

            def store(i: Array, results: list[Array]) -> list[Array]:
                return [kept.at[i].set(new) for kept, new in zip(results, one(i), strict=True)]

            # An operation without a batching rule, such as a plain callback, makes runs take turns.
            with contextlib.suppress(NotImplementedError):
                if not self.on_cpu:
                    return jax.vmap(one)(jnp.arange(self.width, dtype=first.dtype))
            shapes = jax.tree.leaves(self.shapes)
            empty = [jnp.zeros((self.width, *a.shape), a.dtype) for a in shapes]
            return lax.fori_loop(jnp.uint32(0), count[0], store, empty)

        if len(self.devices) == 1:
            return jax.jit(on_device).lower(*arguments)
        mesh = jax.sharding.Mesh(self.devices, ("runs",))
        split, whole = jax.P("runs"), jax.P()
        specs = (split, split, whole, whole, split)
        sharded = jax.shard_map(
            on_device, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False
        )
        return jax.jit(sharded).lower(*arguments)


def is_cpu(device: Any) -> bool:
    return device.platform == "cpu"


def memory_of(device: Any) -> float:
    return (device.memory_stats() or {}).get("bytes_limit", _USUAL_MEMORY)


def _largest_array(closed: Any) -> int:
    """Returns its bytes, among the results of the operations that the trial itself makes."""
    arrays = [x.aval for equation in closed.jaxpr.eqns for x in equation.outvars]
    return max((x.size * x.dtype.itemsize for x in arrays if hasattr(x, "size")), default=1)


def _as_arrays(result: Any) -> Any:
    return jax.tree.map(lambda x: jnp.asarray(x) if isinstance(x, int | float) else x, result)
