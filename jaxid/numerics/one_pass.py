"""One pass over the samples: a recurrence, and the sums of products of its outputs.

A least-squares step needs only such sums. Written as arrays, the outputs would travel to a GPU's
memory and back many times. Here each run of a batch has a lane of a kernel to itself, and its
coefficients, states and sums stay in registers from the first sample to the last.

The caller writes the arithmetic of one sample, on scalars. `by_kernel` runs it in Pallas (Mosaic
GPU), and its twin `by_scan` in plain JAX. A card runs a kernel only after the two have agreed.
"""

import functools
import math
import textwrap
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int8, PyTree

from jaxid._internals import with_plain_additions
from jaxid.numerics.device import host

LANES = 128  # runs in a block of threads, which Mosaic GPU fixes
# A thread has 255 registers. They hold this many float64 numbers beside addresses and temporaries.
_REGISTERS = 112
# Sums that do not fit are shared out among several threads, each of which repeats the recurrence.
# Each takes at least this many, even if some states must then live in the cache.
_FEWEST_SUMS, _MOST_THREADS = 40, 8
_MOST_NUMBERS = 400  # coefficients and states, beyond which the cache would not hold them either
# To hide the memory's delay, this many samples are loaded while the ones before are computed. With
# more numbers than `_SHORT`, one sample takes long enough, and more would only be slow to compile.
_AHEAD, _SHORT = 4, 64
_CHECKED_RUNS, _CHECKED_SAMPLES = LANES + 7, 37  # neither is a whole number of blocks or turns

Pairs = tuple[tuple[int, int], ...]


class KernelUnavailable(Exception):
    """The recurrence is too large for the kernel, or the kernel has failed its check."""


class Recurrence(NamedTuple):
    """All that shapes a kernel. Each of `shapes` is a pytree's structure and its leaves' shapes."""

    step: Callable
    shapes: tuple[Any, Any]  # of the coefficients with the state, and of a sample's inputs
    pairs: Pairs
    kept: tuple[int, ...]

    def advance(self, coefficients: PyTree, state: PyTree, sample: Sequence) -> tuple:
        """Returns the next state and the outputs. The last entry of the `sample` is its mask."""
        inputs, present = _nested(self.shapes[1], sample[:-1]), sample[-1].astype(np.int32) != 0
        state, outputs = self.step(coefficients, state, inputs, present)
        return state, [masked(present, x) for x in outputs]


def one_pass(
    step: Callable,
    coefficients: PyTree,
    start: PyTree,
    inputs: PyTree,
    mask: Int8[Array, "N"],
    pairs: Pairs = (),
    kept: tuple[int, ...] = (),
) -> tuple[Float[Array, "pairs"], Float[Array, "kept N"]]:
    """Returns Σ outputᵢ outputⱼ for each of the `pairs`, and the `kept` outputs at every sample.

    Args:
        step: `(coefficients, state, inputs, present)` to the next state and a list of
            outputs. It gets each array as nested lists of scalars, so an entry that is known to be
            zero costs nothing. It must be hashable, and may use only elementwise arithmetic.
        coefficients: Arrays that stay the same throughout.
        start: The state at the first sample.
        inputs: Arrays whose last axis runs over the samples.
        mask: Where it is 0 the sample is not `present`, and all outputs count as zero.
    """
    numbers, signals = jax.tree.leaves((coefficients, start)), jax.tree.leaves(inputs)
    shapes = (
        (jax.tree.structure((coefficients, start)), tuple(x.shape for x in numbers)),
        (jax.tree.structure(inputs), tuple(x.shape[:-1] for x in signals)),
    )
    return _for_any_batch(Recurrence(step, shapes, pairs, kept))(
        jnp.concatenate([jnp.ravel(x) for x in numbers], dtype=signals[0].dtype),
        [x.reshape(-1, len(mask)) for x in (*signals, mask)],
    )


def as_matrix(sums: Float[Array, "pairs"], pairs: Pairs, size: int) -> Float[Array, "size size"]:
    """Returns the outputs' inner products, with a zero for each that was not asked for."""
    table = np.full((size, size), len(pairs))
    for k, (i, j) in enumerate(pairs):
        table[i, j] = table[j, i] = k
    return jnp.append(sums, 0)[table]


def masked(present: Array, x: Array) -> Array:
    return jnp.where(present, x, np.zeros((), x.dtype))


def dot(weights: Sequence, values: Sequence) -> Array:
    """The inner product of two lists of scalars."""
    return functools.reduce(lax.add, [w * x for w, x in zip(weights, values, strict=True)])


def by_scan(
    recurrence: Recurrence, numbers: Float[Array, "c"], signals: list[Float[Array, "_ N"]]
) -> tuple[Float[Array, "pairs"], Float[Array, "kept N"]]:
    """The kernel's twin, for one run."""
    coefficients, start = _nested(recurrence.shapes[0], list(numbers))
    left, right = np.array(recurrence.pairs, int).reshape(-1, 2).T
    kept = np.array(recurrence.kept, int)

    def turn(carry: tuple, sample: Array) -> tuple[tuple, Array]:
        state, scalars = recurrence.advance(coefficients, carry[0], list(sample))
        outputs = jnp.stack(scalars)
        return (state, carry[1] + outputs[left] * outputs[right]), outputs[kept]

    first = start, jnp.zeros(len(left), numbers.dtype)
    (_, sums), rows = lax.scan(turn, first, jnp.concatenate(signals).T)
    return sums, rows.T


def by_kernel(
    recurrence: Recurrence,
    numbers: Float[Array, "runs c"],
    signals: list[Float[Array, "*runs _ N"]],
    interpret: Any = None,
) -> tuple[Float[Array, "runs pairs"], Float[Array, "runs kept N"]]:
    """For a batch of at least `LANES` runs. A signal without an axis of runs serves them all."""
    from jax.experimental import pallas
    from jax.experimental.pallas import mosaic_gpu

    runs, length, dtype = len(numbers), signals[0].shape[-1], numbers.dtype
    shares = _shares(recurrence, numbers.shape[1], dtype)

    def kernel(numbers: Any, *refs: Any) -> None:
        *signals, sums, rows = refs
        block, thread = (
            f(lax.axis_index("block"), np.int32(len(shares))) for f in (lax.div, lax.rem)
        )
        # The last block moves back to end with the batch, and repeats some runs of the one before.
        lanes = pallas.ds(jnp.minimum(block * LANES, runs - LANES), LANES)
        for k, share in enumerate(shares):
            own = _Thread(
                recurrence, share, numbers, signals, sums, rows if k == 0 else None, lanes
            )
            pallas.when(thread == k)(own.run)

    # With the runs along the last axis, neighbouring lanes read neighbouring addresses. Mosaic GPU
    # takes no empty array, so a result that is not wanted has one entry, which is never written.
    pairs, kept = len(recurrence.pairs), len(recurrence.kept)
    shapes = (max(pairs, 1), runs), ((kept, length, runs) if kept else (1,))
    sums, rows = mosaic_gpu.kernel(
        kernel,
        out_type=[jax.ShapeDtypeStruct(shape, dtype) for shape in shapes],
        grid=(len(shares) * math.ceil(runs / LANES),),
        grid_names=("block",),
        # No thread reads what another has written, so none need wait for another. Lowering by
        # lanes is ten times as quick as by warp groups.
        compiler_params=mosaic_gpu.CompilerParams(
            unsafe_no_auto_barriers=True, lowering_semantics=mosaic_gpu.LoweringSemantics.Lane
        ),
        interpret=interpret,
    )(numbers.T, *(jnp.moveaxis(x, 0, 2) if x.ndim == 3 else x for x in signals))
    return sums[:pairs].T, jnp.moveaxis(rows, 2, 0) if kept else jnp.zeros((runs, 0, length), dtype)


class _Thread(NamedTuple):
    """What one thread does for its run: the whole recurrence, and a `share` of the sums."""

    recurrence: Recurrence
    share: list[int]
    numbers: Any
    signals: list
    sums: Any
    rows: Any  # None in all threads but one
    lanes: Any

    @property
    def ahead(self) -> int:
        return _AHEAD if self.numbers.shape[0] <= _SHORT else 1

    def run(self) -> None:
        recurrence, length = self.recurrence, self.signals[0].shape[1]
        numbers = [self.numbers[k, self.lanes] for k in range(self.numbers.shape[0])]
        coefficients, start = _nested(recurrence.shapes[0], numbers)
        pairs = [recurrence.pairs[k] for k in self.share]
        zeros = [_in_lanes(jnp.zeros((), numbers[0].dtype))] * len(pairs)

        def take(first: Any, samples: list, state: PyTree, sums: list) -> tuple[PyTree, list]:
            for k, loaded in enumerate(samples):
                sample = self.completed(loaded, first + k)
                state, outputs = with_plain_additions(
                    recurrence.advance, coefficients, state, sample
                )
                sums = [x + outputs[i] * outputs[j] for x, (i, j) in zip(sums, pairs, strict=True)]
                for row, i in enumerate(recurrence.kept if self.rows is not None else ()):
                    self.rows[row, first + k, self.lanes] = outputs[i]
            return jax.tree.map(_in_lanes, state), sums

        def turn(count: Array, carry: tuple) -> tuple:
            following = self.load((count + 1) * self.ahead)
            return following, *take(count * self.ahead, *carry)

        # In float32 a long sum would lose its last terms, so it is the sum of √N shorter ones.
        turns = length // self.ahead
        stretch = math.isqrt(turns) + 1

        def in_stretch(count: Array, carry: tuple) -> tuple:
            first, (*going, totals) = count * stretch, carry
            last = jnp.minimum(first + stretch, turns)
            *going, sums = lax.fori_loop(first, last, turn, (*going, zeros))
            return *going, list(map(lax.add, totals, sums))

        body, count = (in_stretch, stretch) if numbers[0].dtype == np.float32 else (turn, turns)
        first = self.load(np.int32(0)), start, zeros
        samples, *carry = lax.fori_loop(np.int32(0), np.int32(count), body, first)
        sums = take(np.int32(turns * self.ahead), samples[: length % self.ahead], *carry)[1]
        for k, total in zip(self.share, sums, strict=True):
            self.sums[k, self.lanes] = total

    def load(self, first: Any) -> list[list]:
        """Returns the next few samples of the run's own signals. Past the end it repeats the
        last one."""
        own, last = [x for x in self.signals if x.ndim == 3], self.signals[0].shape[1] - 1
        times = [jnp.minimum(first + k, last) for k in range(self.ahead)]
        return [[x[i, k, self.lanes] for x in own for i in range(x.shape[0])] for k in times]

    def completed(self, loaded: list, k: Any) -> list:
        """Adds the signals that all runs share. The cache holds them, so they can load late."""
        own = iter(loaded)
        return [
            next(own) if x.ndim == 3 else x[i, k] for x in self.signals for i in range(x.shape[0])
        ]


def _in_lanes(x: Array) -> Array:
    """Gives each lane its own copy of a number that all share, as a loop's state must have."""
    from jax.experimental.pallas import mosaic_gpu

    layout = mosaic_gpu.Layout.WG_STRIDED((LANES,), vec_size=1)
    return mosaic_gpu.layout_cast(jnp.broadcast_to(x, (LANES,)), layout)


def _shares(recurrence: Recurrence, numbers: int, dtype: np.dtype) -> list[list[int]]:
    """Returns the pairs of each thread, sorted so that a thread needs few of the outputs."""
    pairs = recurrence.pairs
    outputs = len({k for pair in pairs for k in pair})
    # In float32 twice as many numbers fit, but each sum takes two.
    room = _REGISTERS - (numbers + outputs) * dtype.itemsize // 8
    threads = max(1, math.ceil(len(pairs) / max(room, _FEWEST_SUMS)))
    if threads > _MOST_THREADS or numbers > _MOST_NUMBERS:
        raise KernelUnavailable
    order = sorted(range(len(pairs)), key=lambda k: max(pairs[k]))
    return [share.tolist() for share in np.array_split(np.array(order, int), threads)]


def _nested(shapes: tuple, scalars: Sequence) -> PyTree:
    """Returns the pytree that has these `shapes`, with nested lists of the scalars for arrays."""
    (structure, leaves), rest = shapes, iter(scalars)

    def lists(shape: tuple[int, ...]) -> Any:
        return [lists(shape[1:]) for _ in range(shape[0])] if shape else next(rest)

    return jax.tree.unflatten(structure, [lists(shape) for shape in leaves])


@functools.cache
def _for_any_batch(recurrence: Recurrence) -> Callable:
    """Returns the twin, which becomes the kernel under `vmap` on a GPU."""
    twin = jax.jit(functools.partial(by_scan, recurrence))
    kernel = jax.jit(functools.partial(by_kernel, recurrence))
    function = jax.custom_batching.custom_vmap(twin)

    @function.def_vmap
    def in_batch(runs: int, varying: list, numbers: Array, signals: list) -> tuple[tuple, tuple]:
        numbers = jnp.broadcast_to(numbers, (runs, numbers.shape[-1]))
        signals[-1] = jnp.broadcast_to(signals[-1], (runs, *signals[-1].shape[-2:]))
        _shares(recurrence, numbers.shape[1], numbers.dtype)
        kinds = tuple((x.ndim == 3, x.shape[-2]) for x in signals)
        if runs < LANES or not _passes_check(recurrence, numbers.shape[1], kinds, numbers.dtype):
            raise KernelUnavailable
        twins = functools.partial(_twins, recurrence)
        return lax.platform_dependent(numbers, signals, cuda=kernel, default=twins), (True, True)

    return function


def _twins(recurrence: Recurrence, numbers: Array, signals: list) -> tuple[Array, Array]:
    axes = 0, [0 if x.ndim == 3 else None for x in signals]
    return jax.vmap(functools.partial(by_scan, recurrence), axes)(numbers, signals)


_failures: list[str] = []


@functools.cache
def _passes_check(recurrence: Recurrence, count: int, kinds: tuple, dtype: np.dtype) -> bool:
    """Whether the kernel agrees with its twin on a small random problem, on each kind of card in
    this machine. After one failure no other kernel is tried, and the user is told once."""
    rng, runs = np.random.default_rng(0), (_CHECKED_RUNS,)
    numbers = (rng.uniform(-1, 1, (*runs, count)) / math.sqrt(count)).astype(dtype)
    shapes = [(*runs * varies, rows, _CHECKED_SAMPLES) for varies, rows in kinds]
    signals = [rng.standard_normal(shape).astype(dtype) for shape in shapes]
    signals[-1] = (signals[-1] < 1).astype(np.int8)

    def run(function: Callable, device: Any) -> list[np.ndarray]:
        # Compiled ahead of time, it runs at once even though the caller is being traced.
        with jax.default_device(device):
            program = jax.jit(functools.partial(function, recurrence)).lower(numbers, signals)
            return [np.asarray(x) for x in program.compile()(numbers, signals)]

    if _failures:
        return False
    for kind, card in _cards().items():
        try:
            for found, right in zip(run(by_kernel, card), run(_twins, host()), strict=True):
                scale = np.abs(right).max(0) * np.finfo(dtype).eps ** 0.6
                if not (np.abs(found - right) <= scale).all():
                    raise ArithmeticError("its results differ from those of plain JAX")
        except Exception as error:  # Pallas and the driver can fail in any way.
            _failures.append(textwrap.shorten(f"{type(error).__name__}: {error}", 200))
            warnings.warn(
                f"jaxid's GPU kernel does not work on this {kind} with JAX {jax.__version__} "
                f"({_failures[0]}). Plain JAX takes its place, with the same results, but sweeps "
                "are slower.",
                RuntimeWarning,
                stacklevel=1,
            )
            return False
    return True


def kernel_has_failed() -> bool:
    return bool(_failures)


def _cards() -> dict[str, Any]:
    """Returns one accelerator of each kind that this machine has."""
    return {each.device_kind: each for each in jax.local_devices() if each.platform != "cpu"}
