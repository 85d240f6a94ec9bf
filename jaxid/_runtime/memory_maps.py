"""Keeping clear of Linux's limit on memory maps.

XLA maps memory for every kernel, and aborts the process when it cannot. A long session of
estimators would get there.
"""

import gc
import time
from pathlib import Path

import jax

_CROWDED = 0.75  # of the limit
_INTERVAL = 1.0  # seconds: counting can take 40 ms, and compiling adds few maps in this time


class MapGuard:
    def __init__(self) -> None:
        self._foreign = 0  # the maps that the last clearing left, which are not JAX's
        self._counted = -_INTERVAL
        self.holders: list[dict] = []  # of programs that JAX's caches do not hold

    def make_room(self) -> bool:
        """Drop JAX's compiled programs if they near the limit, and say so."""
        self._counted = time.monotonic()
        try:
            limit, used = _limit(), _maps()
        except OSError:
            return False
        self._foreign = min(self._foreign, used)
        if used <= max(_CROWDED * limit, (self._foreign + limit) / 2):
            return False
        jax.clear_caches()
        for holder in self.holders:
            holder.clear()
        gc.collect()
        self._foreign = _maps()
        return True

    def make_room_now_and_then(self) -> None:
        if time.monotonic() > self._counted + _INTERVAL:
            self.make_room()


def _limit() -> int:
    return int(Path("/proc/sys/vm/max_map_count").read_text())


def _maps() -> int:
    return Path("/proc/self/maps").read_bytes().count(b"\n")


guard = MapGuard()
