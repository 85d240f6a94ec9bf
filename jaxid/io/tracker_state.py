"""A saved `Tracker`: JSON with its settings, its last samples and its state.

Version 2 is version 1 with a checksum. Version 3 is that of recursive SRIVC, and the Sagara filters
still write version 2.
"""

import contextlib
import json
import os
from collections.abc import Iterator
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid._runtime.files import write_atomically
from jaxid.io.sealed import check_seal, sealed
from jaxid.methods.sagara.tracking import SagaraStream
from jaxid.methods.tracking.stream import Stream

FORMAT, VERSION = "jaxid.Tracker", 3
# Each name in the file, which never changes, and where a stream keeps that array.
_OF_SAGARA = {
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
_OF_SRIVC = {
    **{
        f"opening_{x}": f"opening.{x}" for x in ("theta", "cov", "noise", "size", "level", "length")
    },
    "started": "opening.is_usable",
    "mean": "state.prior.mean",
    "cov": "state.prior.cov",
    "noise": "state.noise",
    "surprise": "state.surprise",
    "quiet": "state.quiet",
    "forgetting": "tuning.forgetting",
    "walk": "tuning.walk",
    "information": "evidence.information",
    "pull": "evidence.pull",
    "leap": "evidence.leap",
    "past": "past",
    "chunks": "chunks",
    "latest": "latest",
}


def _places(stream: Stream | SagaraStream) -> dict[str, str]:
    if isinstance(stream, Stream):
        return _OF_SRIVC
    return {name: f"state.{place}" for name, place in _OF_SAGARA.items()}


def save(
    path: str | os.PathLike, settings: dict, samples: int, stream: Stream | SagaraStream
) -> None:
    arrays = {name: _listed(attrgetter(place)(stream)) for name, place in _places(stream).items()}
    version = VERSION if isinstance(stream, Stream) else 2
    content = {"format": FORMAT, "version": version, "settings": settings}
    content |= {"samples": samples, "recent": _listed(stream.recent), "state": arrays}
    write_atomically(path, sealed(content))


@contextlib.contextmanager
def opened(path: str | os.PathLike) -> Iterator[dict[str, Any]]:
    """The file's content. Whatever proves wrong with it in the block is a `DataError`."""
    text = Path(path).expanduser().read_bytes()
    try:
        content = json.loads(text)
        if content["format"] != FORMAT:
            raise ValueError(f"it holds {content['format']!r}")
        if content["version"] not in range(1, VERSION + 1):
            raise ValueError(f"its version is {content['version']!r}, so upgrade jaxid")
        if content["version"] != 1 or "sha256" in content:
            check_seal(content)
        checks.warn_if_narrowed(path, content["settings"]["dtype"])
        yield content
    except (KeyError, TypeError, ValueError, RecursionError) as error:
        raise DataError(f"{path} is not a Tracker that can be read: {error}.") from None


def restore(content: dict, stream: Stream | SagaraStream) -> int:
    """Put the stored arrays into a new stream, and return the count of samples."""
    for name, place in _places(stream).items():
        array = _shaped_like(attrgetter(place)(stream), content["state"][name])
        if name != "latest" and not np.isfinite(array).all():
            raise ValueError("its state is not finite")
        part, *path = place.split(".")
        setattr(stream, part, _with_field(getattr(stream, part), path, array))
    recent = np.array(content["recent"], stream.recent.dtype).reshape(-1, stream.recent.shape[1])
    stream.recent = recent if isinstance(stream, Stream) else _shaped_like(stream.recent, recent)
    return checks.whole_number("samples", content["samples"])


def _with_field(tree: Any, path: list[str], array: np.ndarray) -> Any:
    if not path:
        return array
    return tree._replace(**{path[0]: _with_field(getattr(tree, path[0]), path[1:], array)})


def _listed(array: ArrayLike) -> Any:
    """JSON has no NaN, so a missing sample is null."""
    values = np.asarray(array)
    return np.where(np.isfinite(values), values.astype(object), None).tolist()  # type: ignore[call-overload]


def _shaped_like(template: np.ndarray, saved: object) -> np.ndarray:
    array = np.array(saved, template.dtype)
    if array.shape != template.shape and (array.size or template.size):
        raise ValueError("its state does not match its settings")
    return array.reshape(template.shape)
