"""`study.json`: the fingerprint of a checkpoint's study, on disk.

Format 3 holds the whole `Fingerprint` and a checksum. Format 2 is read for what it knows of the
trial's own Python. Format 1 has only the key.
"""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxid._checks import DataError
from jaxid._runtime.files import write_atomically
from jaxid.io.sealed import check_seal, sealed
from jaxid.montecarlo.constants import constants_of
from jaxid.montecarlo.fingerprint import (
    Fingerprint,
    Sums,
    difference,
    fingerprint_of,
    is_certainly_the_same,
    source_difference,
)
from jaxid.montecarlo.program import Program

FORMAT = 3


class Manifest:
    def __init__(self, path: Path, program: Program) -> None:
        self.path, self.trial, self.ours = path, program.trial, fingerprint_of(program)

    def write(self, *, replace: bool) -> None:
        content = {"format": FORMAT} | json.loads(json.dumps(self.ours._asdict()))
        write_atomically(self.path, sealed(content), replace=replace)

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

    def is_certainly_ours(self, stored: dict[str, Any]) -> bool:
        return stored["format"] == FORMAT and is_certainly_the_same(_read(stored), self.ours)

    def difference(self, stored: dict[str, Any]) -> str | None:
        """Why the stored study is another, as far as its format can tell."""
        if stored["format"] == FORMAT:
            return difference(_read(stored), self.ours)
        if stored["format"] == 1:
            return None
        ours = self.ours._replace(constants=_format_2_sums(constants_of(self.trial).numbers))
        source = {name: stored[name] for name in ("python", "words", "code")}
        return source_difference(
            ours._replace(constants=Sums(stored["constants"], []), **source), ours
        )


def _read(stored: dict[str, Any]) -> Fingerprint:
    found = Fingerprint._make(stored[name] for name in Fingerprint._fields)
    return found._replace(numbers=Sums(*found.numbers), constants=Sums(*found.constants))


def _format_2_sums(arrays: Sequence[np.ndarray]) -> Sums:
    """Plain weighted sums, which miss an entry that is tiny beside the others in its array."""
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
    return Sums(sums.tolist(), rounding.tolist())
