"""A saved `Tracker`: JSON with its settings, its last samples and its state.

Version 2 is version 1 with a checksum.
"""

import contextlib
import json
import os
from collections.abc import Iterator
from operator import attrgetter
from pathlib import Path
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid._runtime.files import write_atomically
from jaxid.io.sealed import check_seal, sealed
from jaxid.methods.sagara.recursion import State

FORMAT, VERSION = "jaxid.Tracker", 2
# Each name in the file, which never changes, and where the state keeps that array.
_STATE = {
    "usual": "activity.usual",
    "quiet": "activity.quiet",
    "age": "activity.age",
    "model": "auxiliary.model",
    "response": "auxiliary.response",
    "drive": "auxiliary.drive",
    "phase": "auxiliary.phase",
    "theta": "estimator.theta",
    "information": "estimator.information",
    "pending": "estimator.pending",
    "log_error": "estimator.log_error",
}
_arrays = attrgetter(*_STATE.values())


def save(
    path: str | os.PathLike, settings: dict, samples: int, recent: np.ndarray, state: State
) -> None:
    arrays = dict(zip(_STATE, map(_listed, _arrays(state)), strict=True))
    content = {"format": FORMAT, "version": VERSION, "settings": settings}
    content |= {"samples": samples, "recent": _listed(recent), "state": arrays}
    write_atomically(path, sealed(content))


@contextlib.contextmanager
def opened(path: str | os.PathLike) -> Iterator[dict[str, Any]]:
    """The file's content. Whatever proves wrong with it in the block is a `DataError`."""
    text = Path(path).expanduser().read_bytes()
    try:
        content = json.loads(text)
        if content["format"] != FORMAT:
            raise ValueError(f"it holds {content['format']!r}")
        if content["version"] not in (1, VERSION):
            raise ValueError(f"its version is {content['version']!r}, so upgrade jaxid")
        if content["version"] != 1 or "sha256" in content:
            check_seal(content)
        checks.warn_if_narrowed(path, content["settings"]["dtype"])
        yield content
    except (KeyError, TypeError, ValueError, RecursionError) as error:
        raise DataError(f"{path} is not a Tracker that can be read: {error}.") from None


def restore(content: dict, recent: np.ndarray, state: State) -> tuple[int, np.ndarray, State]:
    """The count of samples, and the stored arrays in the shapes of a new tracker's."""
    arrays = tuple(map(_shaped_like, _arrays(state), (content["state"][name] for name in _STATE)))
    if not all(np.isfinite(array).all() for array in arrays):
        raise ValueError("its state is not finite")
    samples = checks.whole_number("samples", content["samples"])
    return samples, _shaped_like(recent, content["recent"]), eqx.tree_at(_arrays, state, arrays)


def _listed(array: ArrayLike) -> Any:
    """JSON has no NaN, so a missing sample is null."""
    values = np.asarray(array)
    return np.where(np.isfinite(values), values.astype(object), None).tolist()  # type: ignore[call-overload]


def _shaped_like(template: np.ndarray, saved: object) -> np.ndarray:
    array = np.array(saved, template.dtype)
    if array.shape != template.shape:
        raise ValueError("its state does not match its settings")
    return array
