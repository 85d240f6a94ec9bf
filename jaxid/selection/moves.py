"""The structures one step away from a fitted one, each with a start made from that fit."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxid.estimation.transfer.structure import Structure
from jaxid.selection.explorer import Outcome, Start

Move = tuple[Structure, Start]


def larger(
    current: Outcome, j: int, added: int, most: int, most_zeros: int, step: float
) -> Iterator[Move]:
    """Channel j with more poles, all the zeros that they allow, and a free delay; or, if it has
    direct feed-through, with that in place of the delay."""
    poles = (current.structure.poles[0][j] or 0) + added
    if poles <= most:
        # With several inputs, idle delays would mostly serve to fit each other's errors.
        free = current.structure.free_delay[0][j] or len(current.structure.channels(0)) == 1
        yield _changed(current, j, poles, poles - 1, free, step)
    if poles <= most_zeros and current.structure.zeros[0][j] == current.structure.poles[0][j]:
        yield _changed(current, j, poles, poles, False, step)


def delayed(current: Outcome, j: int, step: float) -> Move:
    structure = current.structure
    return _changed(current, j, structure.poles[0][j], structure.zeros[0][j], True, step)


def with_feedthrough(current: Outcome, j: int, most_zeros: int, step: float) -> Iterator[Move]:
    poles = current.structure.poles[0][j]
    prompt = current.start.delay[j] < step / 2
    if prompt and poles is not None and current.structure.zeros[0][j] < poles <= most_zeros:
        yield _changed(current, j, poles, poles, False, step)


def smaller(current: Outcome, j: int, step: float) -> Iterator[Move]:
    """Channel j with one parameter less, or with a cancelling pair less."""
    structure = current.structure
    poles, zeros, delayed = structure.poles[0][j], structure.zeros[0][j], structure.free_delay[0][j]
    if poles is None:
        return
    if delayed:
        yield _changed(current, j, poles, zeros, False, step)
    for n, m in ((poles, zeros - 1), (poles - 1, zeros), (poles - 1, zeros - 1)):
        if 0 <= m < n or (0 <= m == n and not delayed):
            yield _changed(current, j, n, m, delayed, step)


def removed(current: Outcome, j: int, step: float) -> Iterator[Move]:
    if current.structure.poles[0][j] is not None and len(current.structure.channels(0)) > 1:
        yield _changed(current, j, None, 0, False, step)


def sideways(current: Outcome, j: int, most: int, step: float) -> Iterator[Move]:
    """Channel j with one parameter more, or with one traded for another."""
    structure = current.structure
    poles, zeros, delayed = structure.poles[0][j], structure.zeros[0][j], structure.free_delay[0][j]
    if poles is None:
        return
    changes = [(poles + 1, zeros, delayed), (poles, zeros + 1, delayed)]
    if delayed:
        changes += [(poles + 1, zeros, False), (poles, zeros + 1, False)]
    else:
        changes += [(poles, zeros, True), (poles - 1, zeros, True), (poles, zeros - 1, True)]
    for n, m, free in changes:
        if 0 <= m < n <= most:
            yield _changed(current, j, n, m, free, step)


def _changed(
    current: Outcome, j: int, poles: int | None, zeros: int, delayed: bool, step: float
) -> Move:
    def put(rows: tuple, value: Any) -> tuple:
        return ((*rows[0][:j], value, *rows[0][j + 1 :]),)

    old = current.structure
    structure = dataclasses.replace(
        old,
        poles=put(old.poles, poles),
        zeros=put(old.zeros, zeros),
        free_delay=put(old.free_delay, delayed),
    )
    den, delay = (np.array(part, float) for part in current.start)
    if not np.isfinite(den).all():
        return structure, current.start
    roots = sorted(np.roots(np.append(1, den[j, : old.poles[0][j] or 0])), key=abs)
    while len(roots) > (poles or 0):  # the fastest pole goes, and its lag joins the delay
        gone = roots.pop()
        delay[j] += min(1 / max(abs(gone), 1e-300), 5 * step)
        if gone.imag and roots:
            roots[-1] = -abs(roots[-1])
    while len(roots) < (poles or 0):
        roots.append(-min(3 * abs(roots[-1]), 1 / step) if roots else -0.1 / step)
    den[j] = 0
    den[j, : len(roots)] = np.atleast_1d(np.poly(roots))[1:].real
    return structure, Start(den, delay)
