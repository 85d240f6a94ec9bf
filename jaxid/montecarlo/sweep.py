"""`monte_carlo`: one trial, many keys."""

import functools
import hashlib
import itertools
import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid._runtime.progress import progress_bar
from jaxid.fit.result import Fit
from jaxid.montecarlo.conditions import Sweep, label_of
from jaxid.montecarlo.program import Program
from jaxid.montecarlo.workers import Span, run_locally, run_on_cluster
from jaxid.numerics.device import host

# The arguments of `Program`.
_Recipe = tuple[Callable, PRNGKeyArray, dict, int | None, int, Sequence | None]
_ALIGNMENT = 64  # bytes, as XLA needs them on a CPU


def monte_carlo(
    trial: Callable[..., Any],
    key: PRNGKeyArray,
    runs: int,
    *,
    grid: Mapping[str, Any] | None = None,
    progress: bool | None = None,
    chunk: int | None = None,
    checkpoint: str | os.PathLike | None = None,
    client: Any = None,
    trust_checkpoint: bool = False,
) -> Any:
    """Run `trial(key)` many times, on all cores and devices, and stack the results.

    Run i gets `jax.random.fold_in(key, i)`, so its result does not depend on chunks, cores or
    machines.

    Args:
        trial: A function that JAX can trace. It returns a `Fit`, or any pytree of arrays.
        key: A JAX random key.
        runs: The number of runs, for each condition if there is a grid.
        grid: Keyword arguments of `trial`, each with its values. Every combination is run, with
            the same keys, and the result is a `Sweep`. Values in a list reach `trial` as they
            are; values in an array are traced, and share one compilation.
        progress: Whether to show a bar; by default in a terminal or a notebook.
        chunk: The most runs in one call; by default 64 a CPU device, and on a GPU as many as its
            memory holds, up to 262,144 a card. It is halved if the memory runs out.
        checkpoint: A folder for finished chunks. The same call later resumes from it, and a call
            with more runs extends it.
        client: A `dask.distributed.Client` whose workers run the chunks.
        trust_checkpoint: Take the stored runs for this study's, where jaxid doubts that or cannot
            tell. The checkpoint then belongs to this study.
    """
    runs = checks.whole_number("runs", runs, 1, 2**32 - 1)
    chunk = None if chunk is None else checks.whole_number("chunk", chunk, 1)
    trusted = checks.flag("trust_checkpoint", trust_checkpoint)
    key, conditions = checks.random_key(key), list(_conditions(grid or {}))
    sweep = Sweep()
    sweep.names = tuple(grid or ())
    with progress_bar(runs * len(conditions), "Monte Carlo", "run", progress) as bar:
        for labels, static, traced in conditions:
            folder = checkpoint
            if checkpoint is not None and grid:
                digest = hashlib.sha256(repr((sweep.names, labels)).encode()).hexdigest()
                folder = Path(checkpoint) / digest[:16]
            recipe = functools.partial(trial, **static), key, traced, chunk, runs, None
            sweep[labels] = study(recipe, runs, folder, trusted, client, bar)
    if runs > 1 and all(map(_has_one_estimate, sweep.values())):
        checks.warn(
            "Every run gave the same estimate. Draw the trial's noise from its key, with "
            "jax.random or jaxid.signals: NumPy's is drawn only once, as the trial is compiled."
        )
    return sweep if grid else sweep[()]


def _has_one_estimate(fits: Any) -> bool:
    if not isinstance(fits, Fit):
        return False
    params = np.asarray(fits.params)
    return all(np.array_equal(each, params[0]) for each in params)


def study(recipe: _Recipe, runs: int, folder: Any, trusted: bool, client: Any, bar: Any) -> Any:
    """Returns the stacked results of all runs. Those in the `folder` are not run again."""
    from jaxid.io.checkpoint import Checkpoint

    program = Program(*recipe, outlined=folder is None and client is None)
    results = [_aligned((runs, *x.shape), x.dtype) for x in jax.tree.leaves(program.shapes)]
    done = np.zeros(runs, bool)

    def keep(span: Span, leaves: list[np.ndarray]) -> None:
        """A run that is done already keeps its stored result."""
        new = ~done[slice(*span)]
        rows = slice(len(new)) if new.all() else np.flatnonzero(new)
        for result, leaf in zip(results, leaves, strict=True):
            result[slice(*span)][rows] = leaf[rows]
        bar.update(int(new.sum()))
        done[slice(*span)] = True

    stored = None if folder is None else Checkpoint(folder, program, trusted)
    for span, leaves in stored.finished() if stored else ():
        keep(span, leaves)

    workers = program.threads if client is None else max(1, sum(client.nthreads().values()))
    size = program.capacity
    if program.on_cpu:  # a short study is cut finer, so that every core has a share
        size = min(size, len(program.devices) * -(-runs // (4 * workers * len(program.devices))))
    missing = ((a, np.flatnonzero(~done[a : a + size])) for a in range(0, runs, size))
    spans = [(a + int(each[0]), a + int(each[-1]) + 1) for a, each in missing if len(each)]
    finished = (
        run_locally(program, spans)
        if client is None
        else run_on_cluster(client, program, recipe, spans)
    )
    for span, leaves in finished:
        keep(span, leaves)
        if stored:
            stored.store(span, leaves)
    if host().platform != "cpu":  # as under JAX_PLATFORMS=cuda, where only NumPy keeps them there
        return program.rebuild(results)  # type: ignore[arg-type]
    with jax.default_device(host()):
        return program.rebuild(jax.device_put(results))


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Returns an empty array that JAX can take over without a copy. For a million runs, that copy
    would take half as long as a GPU takes to fit them."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    first = -memory.ctypes.data % _ALIGNMENT
    return memory[first : first + size].view(dtype).reshape(shape)


def _conditions(grid: Mapping[str, Any]) -> Iterator[tuple[tuple, dict, dict]]:
    """Labels, static arguments and traced arguments of every combination."""
    axes = []
    for name, values in grid.items():
        listed = isinstance(values, list | tuple | range) or getattr(values, "ndim", 0) > 0
        if not listed or len(values) == 0:
            raise DataError(f"grid[{name!r}] must be a list or an array of values, not {values!r}.")
        labels = [label_of(value) for value in values]
        if len(set(labels)) < len(labels):  # such as two lambdas
            labels = [f"{label} #{k}" for k, label in enumerate(labels)]
        axes.append(list(zip(labels, values, strict=True)))
    arrays = {name for name, values in grid.items() if hasattr(values, "ndim")}
    arrays = {name for name in arrays if grid[name].dtype.kind in "biuf"}
    for point in itertools.product(*axes):
        values = {name: value for name, (_, value) in zip(grid, point, strict=True)}
        traced = {name: jnp.asarray(values.pop(name)) for name in sorted(arrays)}
        yield tuple(label for label, _ in point), values, traced
