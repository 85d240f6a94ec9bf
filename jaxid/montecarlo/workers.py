"""Where chunks run: on this machine's cores, or on a Dask cluster."""

import functools
import itertools
import pickle
import queue
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from typing import Any

import jax
import numpy as np

from jaxid.montecarlo.program import Program

Span = tuple[int, int]
Finished = Iterator[tuple[Span, list[np.ndarray]]]

_loading = threading.Lock()


def run_locally(program: Program, spans: Iterable[Span]) -> Finished:
    with futures.ThreadPoolExecutor(program.threads) as pool:
        yield from _as_finished(
            lambda span: pool.submit(program.run, *span),
            lambda running: futures.wait(running, return_when="FIRST_COMPLETED").done,
            spans,
            lambda: 2 * program.threads,
        )


def run_on_cluster(client: Any, recipe: tuple, spans: Iterable[Span]) -> Finished:
    """`recipe` holds the arguments of `Program`. Dask reruns the chunks of a lost worker."""
    import cloudpickle

    shipped = client.submit(bytes, cloudpickle.dumps(recipe), pure=False)
    x64 = jax.config.read("jax_enable_x64")
    ended: queue.SimpleQueue = queue.SimpleQueue()  # `distributed.wait` needs a default client

    def submit(span: Span) -> Any:
        future = client.submit(_run_on_worker, shipped, x64, span, pure=False)
        future.add_done_callback(ended.put)
        return future

    yield from _as_finished(
        submit,
        lambda _: [ended.get()],
        spans,
        lambda: 4 + 2 * sum(client.nthreads().values()),
    )


def _as_finished(
    submit: Callable, wait: Callable, spans: Iterable[Span], limit: Callable
) -> Finished:
    """Only a few chunks are under way at once, which bounds memory and lets Ctrl-C act soon."""
    waiting, running = iter(spans), dict[Any, Span]()
    try:
        while True:
            for span in itertools.islice(waiting, max(0, limit() - len(running))):
                running[submit(span)] = span
            if not running:
                return
            for future in wait(running):
                yield running.pop(future), future.result()
    finally:
        for future in running:
            future.cancel()


def _run_on_worker(recipe: bytes, x64: bool, span: Span) -> list[np.ndarray]:
    with jax.enable_x64(x64):
        with _loading:
            program = _program(recipe, x64)
        firsts = range(span[0], span[1], program.capacity)
        parts = [program.run(first, min(first + program.capacity, span[1])) for first in firsts]
    return [np.concatenate(leaves) for leaves in zip(*parts, strict=True)]


@functools.lru_cache(4)
def _program(recipe: bytes, x64: bool) -> Program:
    return Program(*pickle.loads(recipe))
