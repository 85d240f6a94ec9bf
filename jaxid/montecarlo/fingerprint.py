"""Whether runs that were computed elsewhere, or earlier, belong to the study at hand.

Checkpoints and Dask workers are judged by one rule:

1. Equal fingerprints are the same study.
2. Two studies may still be the same if their programs differ only by rounding, as between
   processors. Another release or kind of device traces another program, so there the trial's own
   Python must be the same. In both cases some runs are repeated, and must agree.
3. Anything else is another study.
"""

import hashlib
import sys
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxid._internals import host_array
from jaxid._runtime.environment import release_or_unique
from jaxid.montecarlo.constants import constants_of
from jaxid.montecarlo.program import Program

_RERUNS = 8
_AGREEMENT = 0.005  # of the scatter between runs, which leaves room for another machine or release
_ROUNDING = 0.7  # Another processor may move a number by the precision to this power, relatively.
_NO_LOGARITHM = {"zero": -1e3, "infinite": 1e3, "nan": 2e3}  # beyond that of any float
OTHER_NUMBERS = "the trial holds other numbers or settings"


class Sums(NamedTuple):
    """One number for each array, and how far rounding may move it."""

    values: list[float]
    rounding: list[float]

    def agree_with(self, other: "Sums") -> bool:
        if len(self.values) != len(other.values):
            return False
        return bool((np.abs(np.subtract(self.values, other.values)) <= other.rounding).all())


class Fingerprint(NamedTuple):
    """Everything that a run's result depends on, in a form that JSON holds."""

    key: list
    release: str
    settings: dict[str, str]
    backend: str
    # The traced program: digests of its operations and of its numbers, and those numbers' sums.
    steps: str
    bits: str
    numbers: Sums
    calls_python: bool
    # The trial's own Python, as `constants.Constants` describes it.
    python: str
    words: str
    code: str
    constants: Sums


def fingerprint_of(program: Program) -> Fingerprint:
    trace, own = program.trace, constants_of(program.trial)
    conditions = [host_array(value) for value in program.traced.values()]
    bits = hashlib.sha256(b"".join([trace.bits.encode(), *(x.tobytes() for x in conditions)]))
    return Fingerprint(
        key=host_array(program.key).tolist(),
        release=release_or_unique(),
        settings={name: str(value) for name, value in program.settings.items()},
        backend=program.devices[0].platform,
        steps=trace.steps,
        bits=bits.hexdigest(),
        numbers=_sums([*trace.numbers, *conditions]),
        calls_python=trace.calls_python,
        python=sys.implementation.cache_tag,
        words=own.words,
        code=own.code,
        constants=_sums(own.numbers),
    )


def is_certainly_the_same(theirs: Fingerprint, ours: Fingerprint) -> bool:
    """Then no run need be repeated. A callback can read anything, so it always leaves a doubt."""
    fields = ("key", "release", "settings", "steps", "bits")
    return not ours.calls_python and all(getattr(theirs, x) == getattr(ours, x) for x in fields)


def difference(theirs: Fingerprint, ours: Fingerprint) -> str | None:
    """Why they are different studies, or None if they may be the same."""
    if theirs.key != ours.key:
        return "its key differs"
    if theirs.release == ours.release:
        for name in sorted(theirs.settings.keys() & ours.settings.keys()):
            if theirs.settings[name] != ours.settings[name]:
                return f"its {name} is {theirs.settings[name]}, not {ours.settings[name]}"
    if theirs.steps == ours.steps and theirs.numbers.agree_with(ours.numbers):
        return source_difference(theirs, ours) if ours.calls_python else None
    if (theirs.release, theirs.backend) != (ours.release, ours.backend):
        return source_difference(theirs, ours)
    if theirs.steps == ours.steps:
        return OTHER_NUMBERS
    return source_difference(theirs, ours) or "the trial computes something else"


def source_difference(theirs: Fingerprint, ours: Fingerprint) -> str | None:
    if theirs.words != ours.words or not theirs.constants.agree_with(ours.constants):
        return OTHER_NUMBERS
    is_edited = theirs.python == ours.python and theirs.code != ours.code
    return "the trial's code was edited" if is_edited else None


def rerun_difference(
    program: Program, first: int, leaves: Sequence[np.ndarray], skipped: Sequence[bool] = ()
) -> str | None:
    """Repeat some of the runs whose results, from run `first` on, are `leaves`."""
    paths = [path for path, _ in jax.tree.leaves_with_path(program.shapes)]
    if len(leaves) != len(paths):
        return "its results have other fields"
    runs = [program.run(i, i + 1) for i in range(first, first + _RERUNS)]
    for k, (path, old, *parts) in enumerate(zip(paths, leaves, *runs, strict=True)):
        new, name = np.concatenate(parts), jax.tree_util.keystr(path)
        # A count of steps may differ between machines.
        is_skipped = (skipped and skipped[k]) or (name.endswith("steps") and new.dtype.kind == "i")
        if not is_skipped and not _agree(old[:_RERUNS], new):
            return f"run {first} or one after it now gives another result{name}"
    return None


def _agree(old: np.ndarray, new: np.ndarray) -> bool:
    """`new` may hold more runs, which serve to find the scatter."""
    if (old.shape[1:], old.dtype) != (new.shape[1:], new.dtype):
        return False
    if new.dtype.kind not in "fc":
        return np.array_equal(old, new[: len(old)])
    eps, scatter = np.finfo(new.dtype).eps, np.where(np.isfinite(new), new, 0).std(0)
    # An iteration stops within about the root of the precision.
    room = max(_AGREEMENT, 200 * eps**0.5) * scatter
    return np.allclose(old, new[: len(old)], max(1e-6, 100 * eps), room, equal_nan=True)


def _sums(arrays: Sequence[np.ndarray]) -> Sums:
    pairs = [_sum(array) for array in arrays]
    return Sums([value for value, _ in pairs], [rounding for _, rounding in pairs])


def _sum(array: np.ndarray) -> tuple[float, float]:
    """A weighted sum of logarithms, in which a small entry counts as much as a large one."""
    if not jnp.issubdtype(array.dtype, jnp.inexact):  # Whole numbers are never rounded.
        return float(int.from_bytes(hashlib.sha256(array.tobytes()).digest()[:6])), 0.0
    eps = float(jnp.finfo(array.dtype).eps)
    flat = np.append(array.real, array.imag) if array.dtype.kind == "c" else array.ravel()
    flat = flat.astype(float)
    with np.errstate(divide="ignore", invalid="ignore"):
        logarithms = np.log(np.abs(flat))
    logarithms = np.nan_to_num(
        logarithms,
        nan=_NO_LOGARITHM["nan"],
        posinf=_NO_LOGARITHM["infinite"],
        neginf=_NO_LOGARITHM["zero"],
    )
    # Weights without a pattern make the order count, and keep changes from cancelling.
    weights = 2 + np.sin(np.arange(len(flat), dtype=float) ** 2)
    return float(weights @ (logarithms + np.pi * (flat < 0))), float(eps**_ROUNDING * weights.sum())
