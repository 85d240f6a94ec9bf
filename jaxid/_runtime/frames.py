"""A call's arguments, split into the arrays that are traced and the frame around them."""

import functools
import io
import pickle
import types
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

_ARRAYS = (jax.Array, np.ndarray, np.generic)
_VERSIONED = {"jaxid", "jax", "jaxlib", "equinox", "numpy", "builtins", "copyreg"}


@jax.tree_util.register_static
class Frame(tuple):
    """A pytree without its arrays: its structure, each other leaf with its type, and a revision."""

    def __hash__(self) -> int:
        """As `jit` does, it only compares the other leaves, which need not be hashable."""
        return hash((self[0], self[2]))

    def filled(self, arrays: Iterable[Any]) -> Any:
        (structure, others, _), arrays = self, iter(arrays)
        return structure.unflatten([next(arrays) if x is None else x[1] for x in others])

    def revised(self, revision: int) -> "Frame":
        """Returns a frame of the same pytree that `jit` takes for another."""
        return Frame((*self[:2], revision))


def split(tree: Any) -> tuple[Frame, list[Any]]:
    leaves, structure = jax.tree.flatten(tree)
    others = tuple(None if isinstance(x, _ARRAYS) else (type(x), x) for x in leaves)
    arrays = [x for x, other in zip(leaves, others, strict=True) if not other]
    return Frame((structure, others, 0)), arrays


def kinds_of(arrays: list) -> tuple:
    return tuple((x.shape, x.dtype, getattr(x, "weak_type", False)) for x in arrays)


def description(frame: Frame) -> bytes | None:
    """Returns bytes that identify the frame in any process, or None if it holds the user's code."""
    describer = _Describer(stream := io.BytesIO())
    describer.fast = True  # Equal values then give equal bytes, whether or not they are one object.
    try:
        describer.dump(frame)
    except Exception:  # Pickling can fail in any way.
        return None
    return stream.getvalue()


@functools.lru_cache(4096)
def holds_users_code(frame: Frame) -> bool:
    return description(frame) is None


class _Describer(pickle.Pickler):
    """Refuses code whose changes the release would not show."""

    def reducer_override(self, part: Any) -> Any:
        if part is types.FunctionType:  # It has no name under which pickle could find it.
            return str, ("function",)
        owner = part if isinstance(part, type | types.FunctionType) else type(part)
        if owner.__module__.partition(".")[0] not in _VERSIONED:
            raise pickle.PicklingError(owner)
        return NotImplemented
