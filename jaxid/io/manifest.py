"""`study.json`: what tells a checkpoint's study from any other.

Format 1 has the key. Format 2 adds the release, the trial's trace, the constants of its own
Python, and a checksum. Numbers are stored as one weighted sum an array, so that they can be
compared to within what another processor rounds differently.
"""

import enum
import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxid._checks import DataError
from jaxid._runtime.files import write_atomically
from jaxid._runtime.release import release
from jaxid.io.sealed import check_seal, sealed
from jaxid.montecarlo.constants import constants_of
from jaxid.montecarlo.program import Program
from jaxid.montecarlo.trace import host_array

FORMAT = 2


class Likeness(enum.Enum):
    """How a stored study compares with the present one."""

    SAME_TRACE = enum.auto()
    SAME_CONSTANTS = enum.auto()  # across an upgrade
    EDITED = enum.auto()  # other code around the same numbers
    UNRECORDED = enum.auto()  # format 1
    OTHER_CONSTANTS = enum.auto()


class Manifest:
    def __init__(self, path: Path, program: Program) -> None:
        self.path, constants = path, constants_of(program.trial)
        traced = [host_array(value) for value in program.traced.values()]
        self._sums = {
            "trace": _weighted_sums([*program.trace.numbers, *traced]),
            "constants": _weighted_sums(constants.numbers),
        }
        self.content: dict[str, Any] = {
            "format": FORMAT,
            "key": host_array(program.key).tolist(),
            "release": release(),
            "python": sys.implementation.cache_tag,
            "steps": program.trace.steps,
            "words": constants.words,
            "code": constants.code,
        } | {name: sums.tolist() for name, (sums, _) in self._sums.items()}

    def write(self, *, replace: bool) -> None:
        write_atomically(self.path, sealed(self.content), replace=replace)

    def stored(self) -> dict[str, Any] | None:
        """None if the file is damaged."""
        try:
            stored = json.loads(self.path.read_bytes())
            if stored["format"] <= FORMAT and stored["format"] != 1:
                check_seal(stored)
            newer = stored["format"] > FORMAT
        except (ValueError, KeyError, TypeError, RecursionError):
            return None
        if newer:
            raise DataError(f"{self.path} is from a newer jaxid. Upgrade to resume its study.")
        return stored if "key" in stored else None

    def likeness(self, stored: dict[str, Any]) -> Likeness:
        def same(name: str) -> bool:
            if name not in self._sums:
                return stored[name] == self.content[name]
            sums, rounding = self._sums[name]
            return len(stored[name]) == len(sums) and (abs(stored[name] - sums) <= rounding).all()

        if stored["format"] == 1:
            return Likeness.UNRECORDED
        if same("steps") and same("trace"):
            return Likeness.SAME_TRACE
        if same("release"):
            edited = not same("steps") and _same_values(stored["trace"], *self._sums["trace"])
            return Likeness.EDITED if edited else Likeness.OTHER_CONSTANTS
        if not (same("words") and same("constants")):
            return Likeness.OTHER_CONSTANTS
        return Likeness.EDITED if same("python") and not same("code") else Likeness.SAME_CONSTANTS


def _same_values(stored: list[float], sums: np.ndarray, rounding: np.ndarray) -> bool:
    """In any order and however often. Rewriting an expression may add or drop a 0 or a 1."""
    neutral = _weighted_sums([np.zeros(()), np.ones(())])[0]
    old, (new, first) = np.union1d(stored, neutral), np.unique(sums, return_index=True)
    close = abs(old[:, None] - np.append(new, neutral)) <= np.append(rounding[first], [0, 0])
    return bool(close.any(0).all() and close.any(1).all())


def _weighted_sums(arrays: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Each array's sum under weights without a pattern, and how far rounding may move it."""
    sums, rounding = np.zeros((2, len(arrays)))
    for k, array in enumerate(arrays):
        flat = np.append(array.real, array.imag) if array.dtype.kind == "c" else array.ravel()
        inexact = jnp.issubdtype(flat.dtype, jnp.floating)
        tolerance = float(jnp.finfo(flat.dtype).eps) ** 0.6 if inexact else 0
        flat = flat.astype(float)
        finite = np.abs(flat) < 1e150  # beyond, a number stands for infinity, and sums overflow
        size = np.linalg.norm(flat[finite])
        marks = np.where(np.isnan(flat), 3, np.sign(flat)) * np.pi * (size or 1)
        weights = 2 + np.sin(np.arange(len(flat), dtype=float) ** 2)
        terms = np.where(finite, flat, marks) * weights
        sums[k], rounding[k] = terms.sum(), tolerance * size + 1e-15 * np.abs(terms).sum()
    return sums, rounding
