"""Where chunks run: on this machine's cores, or on a Dask cluster."""

import functools
import itertools
import pickle
import queue
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from typing import Any

import numpy as np

from jaxid._checks import DataError
from jaxid._internals import under_settings
from jaxid._runtime.blas import one_blas_thread
from jaxid._runtime.threads import with_these_settings
from jaxid.montecarlo.fingerprint import Fingerprint, difference, fingerprint_of, rerun_difference
from jaxid.montecarlo.program import Program

Span = tuple[int, int]
Finished = Iterator[tuple[Span, list[np.ndarray]]]

_loading = threading.Lock()


def run_locally(program: Program, spans: Iterable[Span]) -> Finished:
    run = with_these_settings(program.run)
    with one_blas_thread(), futures.ThreadPoolExecutor(program.threads) as pool:
        yield from _as_finished(
            lambda span: pool.submit(run, *span),
            lambda running: futures.wait(running, return_when="FIRST_COMPLETED").done,
            spans,
            lambda: 2 * program.threads,
        )


def run_on_cluster(client: Any, program: Program, recipe: tuple, spans: Iterable[Span]) -> Finished:
    """`recipe` holds the arguments of `program`. Dask reruns the chunks of a lost worker.

    A function travels by name if it can be imported, so a worker may hold another version of it.
    Each chunk therefore comes back with the fingerprint of the study that computed it.
    """
    import cloudpickle

    ours = fingerprint_of(program)
    # Our fingerprint is in the order, so that a worker traces a changed study anew.
    order = cloudpickle.dumps(recipe), program.settings, ours
    shipped = client.submit(bytes, pickle.dumps(order), pure=False)
    ended: queue.SimpleQueue = queue.SimpleQueue()  # `distributed.wait` needs a default client

    def submit(span: Span) -> Any:
        future = client.submit(_run_on_worker, shipped, span, pure=False)
        future.add_done_callback(ended.put)
        return future

    def limit() -> int:
        return 4 + 2 * sum(client.nthreads().values())

    accepted = [ours]
    for span, (theirs, leaves) in _as_finished(submit, lambda _: [ended.get()], spans, limit):
        if theirs not in accepted:
            _check_worker(program, ours, theirs, span, leaves)
            accepted.append(theirs)
        yield span, leaves


def _check_worker(
    program: Program, ours: Fingerprint, theirs: Fingerprint, span: Span, leaves: list[np.ndarray]
) -> None:
    if theirs.release != ours.release:
        reason: str | None = (
            "it has another jaxid, JAX or library under them, or their files have changed since "
            f"it or this process started ({theirs.release} against {ours.release})"
        )
    else:
        reason = difference(theirs, ours) or rerun_difference(program, span[0], leaves)
    if reason:
        raise DataError(
            f"A Dask worker runs another study than this process holds: {reason}. Workers import "
            "a module for themselves, and miss what was changed in it here. Give them the same "
            "code and restart them with client.restart(), or send the trial's module along with "
            "cloudpickle.register_pickle_by_value(module)."
        )


def _as_finished(
    submit: Callable, wait: Callable, spans: Iterable[Span], limit: Callable
) -> Iterator[tuple[Span, Any]]:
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


def _run_on_worker(order: bytes, span: Span) -> tuple[Fingerprint, list[np.ndarray]]:
    with _loading:
        program, fingerprint, settings = _study_of(order)
    with under_settings(settings):
        return fingerprint, program.run(*span)


@functools.lru_cache(4)
def _study_of(order: bytes) -> tuple[Program, Fingerprint, dict]:
    recipe, settings, _ = pickle.loads(order)
    with under_settings(settings):  # Without float64, unpickling would already narrow the arrays.
        program = Program(*pickle.loads(recipe))
        return program, fingerprint_of(program), settings
