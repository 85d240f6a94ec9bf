"""Finished chunks on disk.

Format 1 is a folder with `study.json` (the format number, the key and a digest) and one
`START-STOP.npz` for each chunk, which holds an array for each leaf, named by its path in the
terms of `schema`.

A study is recognised by what it computes, not by its source text: a stored run is run again
and must agree. That notices a changed constant or data set, and survives upgrades.
"""

import io
import json
import os
import re
import zipfile
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path

import jax
import numpy as np

from jaxid._checks import DataError
from jaxid._runtime.files import write_atomically
from jaxid.io.schema import leaves_of
from jaxid.montecarlo.program import Program
from jaxid.montecarlo.workers import Span

FORMAT = 1
_RERUN = 8
_AGREEMENT = 0.005  # of the scatter between runs: room for another machine or release


class Checkpoint:
    def __init__(self, folder: str | os.PathLike, program: Program) -> None:
        self.folder, self.program = Path(folder).expanduser(), program
        self.names, self.derived, self.added = zip(*leaves_of(program.shapes), strict=True)
        study = {"format": FORMAT, "key": np.asarray(jax.random.key_data(program.key)).tolist()}
        # Results that do not vary cannot tell studies apart, but within a release the trace can.
        study |= {"release": f"{version('jaxid')} {jax.__version__}", "trace": program.digest()}
        manifest = self.folder / "study.json"
        if not manifest.exists():
            if self.folder.is_file() or any(self.folder.glob("[!.]*")):
                raise DataError(f"{folder} exists and is not a checkpoint. Name a new folder.")
            self.folder.mkdir(parents=True, exist_ok=True)
            write_atomically(manifest, json.dumps(study).encode())
        try:
            stored = json.loads(manifest.read_bytes())
            newer, same_key = stored["format"] > FORMAT, stored["key"] == study["key"]
        except (ValueError, KeyError, TypeError):
            raise DataError(f"{manifest} is damaged. Name a new checkpoint folder.") from None
        self.upgraded = stored.get("release") != study["release"]
        self.retraced = not self.upgraded and stored.get("trace") != study["trace"]
        if newer:
            raise DataError(f"The checkpoint {folder} is from a newer jaxid. Upgrade to resume it.")
        if not same_key:
            raise self._foreign("its key differs")

    def store(self, span: Span, leaves: list[np.ndarray]) -> None:
        content = io.BytesIO()
        np.savez(content, allow_pickle=False, **dict(zip(self._keys(), leaves, strict=True)))
        write_atomically(self.folder / f"{span[0]}-{span[1]}.npz", content.getvalue())

    def finished(self) -> Iterator[tuple[Span, list[np.ndarray]]]:
        """The stored chunks. A damaged one is passed over, and so computed again."""
        verified = False
        for path in sorted(self.folder.glob("*.npz")):
            if not (match := re.fullmatch(r"(\d+)-(\d+)", path.stem)):
                continue
            try:
                with path.open("rb") as file, np.load(file) as archive:
                    stored = dict(archive)
            except (ValueError, EOFError, zipfile.BadZipFile):
                continue
            span = int(match[1]), int(match[2])
            leaves = self._leaves(stored, span)
            if not verified:
                self._verify(span, leaves)
                verified = True
            yield span, leaves

    def _keys(self) -> list[str]:
        return [f"result{name}" for name in self.names]

    def _leaves(self, stored: dict[str, np.ndarray], span: Span) -> list[np.ndarray]:
        shapes = jax.tree.leaves(self.program.shapes)
        for key, like, added in zip(self._keys(), shapes, self.added, strict=True):
            if added:
                stored.setdefault(key, np.zeros((span[1] - span[0], *like.shape), like.dtype))
        if set(stored) != set(self._keys()):
            raise self._foreign("its results have other fields")
        leaves = [stored[key] for key in self._keys()]
        for leaf, like in zip(leaves, shapes, strict=True):
            if (leaf.shape, leaf.dtype) != ((span[1] - span[0], *like.shape), like.dtype):
                raise self._foreign("its results have other shapes or types")
        return leaves

    def _verify(self, span: Span, leaves: list[np.ndarray]) -> None:
        count = min(_RERUN, span[1] - span[0])
        runs = [self.program.run(i, i + 1) for i in range(span[0], span[0] + _RERUN)]
        telling = False
        for name, derived, old, *parts in zip(self.names, self.derived, leaves, *runs, strict=True):
            if derived and self.upgraded:  # a release may refine what it says about an estimate
                continue
            new = np.concatenate(parts)
            if new.dtype.kind in "fc":
                scatter = np.where(np.isfinite(new), new, 0).std(0)
                telling |= bool(scatter.any())
                rounding = max(1e-6, 100 * np.finfo(new.dtype).eps)
                same = np.allclose(old[:count], new[:count], rounding, _AGREEMENT * scatter, True)
            else:  # a count of steps may differ between machines
                same = name.endswith("steps") or np.array_equal(old[:count], new[:count])
            if not same:
                raise self._foreign(f"run {span[0]} now gives another result{name}")
        if self.retraced and not telling:
            raise self._foreign("the trial holds other numbers")

    def _foreign(self, reason: str) -> DataError:
        return DataError(
            f"The checkpoint {self.folder} belongs to another study: {reason}. Name a new folder, "
            "or delete that one."
        )
