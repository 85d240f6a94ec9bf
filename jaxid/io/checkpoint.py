"""Finished chunks on disk.

A checkpoint is a folder with the study's `manifest` and one `START-STOP.npz` for each chunk,
which holds an array for each leaf, named by its path in the terms of `schema`. A chunk appears
whole or not at all, and any process would give it the same runs, so no lock is needed.
"""

import io
import os
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

from jaxid._checks import DataError, warn
from jaxid._runtime.files import remove_drafts, write_atomically
from jaxid.io.manifest import Manifest
from jaxid.io.schema import leaves_of
from jaxid.montecarlo.fingerprint import rerun_difference
from jaxid.montecarlo.program import Program
from jaxid.montecarlo.workers import Span

_TRUST = "If it is the same study, pass trust_checkpoint=True once."


class Checkpoint:
    def __init__(self, folder: str | os.PathLike, program: Program, trusted: bool) -> None:
        self.folder, self.program, self.trusted = Path(folder).expanduser(), program, trusted
        self.names, self.derived, self.added = zip(*leaves_of(program.shapes), strict=True)
        self.manifest = manifest = Manifest(self.folder / "study.json", program)
        # Listed first, since another process writes the manifest before any chunk.
        taken = self.folder.is_file() or any(self.folder.glob("[!.]*"))
        if not manifest.path.exists():
            if taken:
                raise DataError(f"{folder} exists and is not a checkpoint. Name a new folder.")
            self.folder.mkdir(parents=True, exist_ok=True)
            manifest.write(replace=False)
        stored = manifest.stored()
        if stored is None and not trusted:
            raise DataError(f"{manifest.path} is damaged, so its study is unknown. {_TRUST}")
        if stored and stored["key"] != manifest.ours.key:
            raise self._foreign("its key differs")
        if stored and not trusted and (reason := manifest.difference(stored)):
            raise self._foreign(reason, _TRUST)
        self.is_certain = stored is not None and manifest.is_certainly_ours(stored)
        self.has_only_the_key = stored is not None and stored["format"] == 1
        remove_drafts(self.folder)

    def store(self, span: Span, leaves: list[np.ndarray]) -> None:
        content, path = io.BytesIO(), self.folder / f"{span[0]}-{span[1]}.npz"
        np.savez(content, **dict(zip(self._keys(), leaves, strict=True)))  # type: ignore[arg-type]
        try:
            write_atomically(path, content.getvalue())
        except PermissionError:  # Windows, while another process reads its own copy of the chunk
            if not path.exists():
                raise

    def finished(self) -> Iterator[tuple[Span, list[np.ndarray]]]:
        """The stored chunks. A damaged one is passed over, and so computed again."""
        found = misfits = 0
        for span, arrays in _chunks(self.folder):
            if (leaves := self._leaves(arrays, span)) is None:
                misfits += 1
                continue
            if not (found or self.is_certain or self.trusted):
                self._repeat_some(span, leaves)
            found += 1
            yield span, leaves
        if misfits and not found and not self.is_certain:
            raise self._foreign("its results have other fields, shapes or types")
        if self.has_only_the_key and found and not self.trusted:
            warn(
                f"Whether {self.folder} holds this study cannot be told: format 1 does not record "
                "the trial's constants. A few runs were repeated and agree, so it is resumed, but "
                "a change to a rare event would not show. If there is one, name a new folder. "
                f"{_TRUST}"
            )
        elif not self.is_certain:
            self.manifest.write(replace=True)

    def _keys(self) -> list[str]:
        return [f"result{name}" for name in self.names]

    def _leaves(self, stored: dict[str, np.ndarray], span: Span) -> list[np.ndarray] | None:
        """None if they do not fit the trial's result."""
        shapes = jax.tree.leaves(self.program.shapes)
        forms = [((span[1] - span[0], *like.shape), like.dtype) for like in shapes]
        if not stored or span[1] <= span[0]:
            return None
        for key, form, added in zip(self._keys(), forms, self.added, strict=True):
            if added:
                stored.setdefault(key, np.zeros(*form))
        if set(stored) != set(self._keys()):
            return None
        leaves = [stored[key] for key in self._keys()]
        return leaves if [(leaf.shape, leaf.dtype) for leaf in leaves] == forms else None

    def _repeat_some(self, span: Span, leaves: list[np.ndarray]) -> None:
        """A release may refine what it says about an estimate, so `derived` fields may differ."""
        if reason := rerun_difference(self.program, span[0], leaves, self.derived):
            raise self._foreign(reason, _TRUST)

    def _foreign(self, reason: str, otherwise: str = "") -> DataError:
        return DataError(
            f"The checkpoint {self.folder} belongs to another study: {reason}. Name a new folder, "
            "or delete that one. To read its finished runs, call jaxid.load_checkpoint on it. "
            f"{otherwise}".strip()
        )


def load_checkpoint(folder: str | os.PathLike) -> dict[str, np.ndarray]:
    """Read the finished runs of a checkpoint, without its trial and whatever has changed since.

    Returns:
        The numbers of the finished runs as `"runs"`, and an array with a row for each of them for
        every part of the result. Its name is the path to it, as in `"result.params"` for a `Fit`,
        or `"result"` for a trial that returns one array. With a `grid`, each condition has a folder
        of its own within the checkpoint's.
    """
    path, parts = Path(folder).expanduser(), []
    for (start, stop), arrays in _chunks(path) if path.is_dir() else ():
        if arrays and all(x.shape[:1] == (stop - start,) for x in arrays.values()):
            parts.append({"runs": np.arange(start, stop)} | arrays)
    if not parts:
        raise DataError(f"{folder} holds no finished runs. With a grid, name a folder within it.")
    # A study that was resumed after an upgrade may have gained fields. Chunks may overlap.
    names = [name for name in parts[0] if all(name in part for part in parts)]
    joined = {name: np.concatenate([part[name] for part in parts]) for name in names}
    first_of_each = np.unique(joined["runs"], return_index=True)[1]
    return {name: x[first_of_each] for name, x in joined.items()}


def _chunks(folder: Path) -> Iterator[tuple[Span, dict[str, np.ndarray]]]:
    names = (re.fullmatch(r"(\d+)-(\d+)\.npz", path.name) for path in folder.iterdir())
    for start, stop, name in sorted((int(m[1]), int(m[2]), m[0]) for m in names if m):
        try:
            arrays = _read_arrays(folder / name)
        except MemoryError:
            raise
        except Exception:  # damage to an archive shows as any of a dozen errors
            continue
        yield (start, stop), arrays


def _read_arrays(path: Path) -> dict[str, np.ndarray]:
    """Each member is read to its end before NumPy sees it, since only that checks its CRC."""
    with zipfile.ZipFile(io.BytesIO(path.read_bytes())) as archive:
        members = {name.removesuffix(".npy"): archive.read(name) for name in archive.namelist()}
    members.pop("allow_pickle", None)  # NumPy before 2.2 stored that argument as an array
    return {name: np.load(io.BytesIO(content)) for name, content in members.items()}
