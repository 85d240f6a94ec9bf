"""The text that Octave's `save` writes by default."""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any, TextIO

import numpy as np

from jaxid._checks import DataError
from jaxid.io.arrays import needed, table_of
from jaxid.io.limits import check_depth, check_size
from jaxid.io.source import File
from jaxid.io.table import Table

_KEYWORD = re.compile(r"[#%] ?(\w+): ?(.*)")
_BEGINNING = re.compile(r"(\A|\n)[#%] name: \S+\r?\n[#%] type: ")
_NUMERIC = re.compile(r"(float )?(complex )?(u?int\d+ |bool ?)?(scalar|matrix)?")


def begins(text: str) -> bool:
    return bool(_BEGINNING.search(text[:1000]))


def read_octave(file: File, keys: Sequence[Any]) -> Table:
    """A first pass finds the variables' sizes, and a second reads those that are needed."""

    def variables(chosen: Sequence[str]) -> Iterator[tuple[str, Any, int]]:
        with file.text() as stream:
            reader = _Reader(stream)
            while (name := reader.next_name()) is not None:
                reader.is_kept, before = name in chosen, reader.size
                yield name, reader.value(0), reader.size - before

    sizes = {name: size for name, _, size in variables(())}
    chosen = needed(sizes, keys)
    found = {name: value for name, value, _ in variables(chosen) if name in chosen}
    return table_of(found, "Octave's variables", list(sizes))


class _Reader:
    """What has no numbers of its own, such as a function handle, is passed over."""

    def __init__(self, file: TextIO) -> None:
        self.lines, self.size, self.is_kept = iter(file), 0, False
        self.line: str | None = next(self.lines, None)

    def take(self) -> str:
        if (line := self.line) is None:
            raise DataError("Octave's file ends within a variable. Save it again.")
        self.line = next(self.lines, None)
        return line

    def next_name(self) -> str | None:
        while self.line is not None:
            if (keyword := _KEYWORD.match(self.take())) and keyword[1] == "name":
                return keyword[2].strip()
        return None

    def keywords(self) -> dict[str, str]:
        found = {}
        while self.line and (keyword := _KEYWORD.match(self.line)) and keyword[1] != "name":
            found[keyword[1]] = keyword[2].strip()
            self.take()
            if keyword[1] == "ndims":
                found["shape"] = self.take()
            elif keyword[1] == "elements":
                break
        return found

    def value(self, depth: int) -> Any:
        check_depth(depth)
        keywords = self.keywords()
        kind = keywords.get("type", "").removeprefix("global ")
        sizes = keywords.get("shape") or f"{keywords.get('rows', 1)} {keywords.get('columns', 1)}"
        shape = tuple(map(int, sizes.split()))
        if kind in ("scalar struct", "struct"):
            names = (self.next_name() for _ in range(int(keywords["length"])))
            fields = {name: self.value(depth + 1) for name in itertools.takewhile(bool, names)}
            if kind == "scalar struct":
                return fields
            each = [
                dict(zip(fields, own, strict=True)) for own in zip(*fields.values(), strict=True)
            ]
            return each[0] if len(each) == 1 else each
        if kind == "cell":
            names = (self.next_name() for _ in range(math.prod(shape)))
            return [self.value(depth + 1) for _ in itertools.takewhile(bool, names)]
        if kind.endswith("string"):
            return self.text(int(keywords.get("elements", 0)))
        if kind.endswith("range"):
            return self.range()
        if kind and _NUMERIC.fullmatch(kind):
            return self.numbers(shape, "complex" in kind, "shape" in keywords)
        return None

    def text(self, rows: int) -> str:
        text = ""
        for _ in range(rows):
            length, text = int(self.keywords()["length"]), self.take()
            while len(text.encode()) <= length:
                text += self.take()
        return text.rstrip("\n")

    def range(self) -> Any:
        self.take()  # It says "base, limit, increment".
        base, limit, step = map(float, self.take().split()[:3])
        count = max(int((limit - base) / step * (1 + 1e-12)) + 1, 0) if step else 0
        self.size += 8 * count
        if not self.is_kept:
            return None
        check_size(8 * count)
        return base + step * np.arange(count)

    def numbers(self, shape: tuple[int, ...], is_complex: bool, by_columns: bool) -> Any:
        count, parts = 0, []
        while self.line and self.line.strip() and self.line[0] not in "#%":
            lines = list[str]()
            while (
                len(lines) < 4096 and self.line and self.line.strip() and self.line[0] not in "#%"
            ):
                lines.append(self.take())
            text = re.sub(r"[(),]", " ", "".join(lines)).replace("NA", "nan")
            words = text.split()
            count += len(words)
            parts += [np.array(words, float)] if self.is_kept else []
        self.size += 8 * count
        if count != math.prod(shape) * (1 + is_complex):
            raise DataError(f"A variable of shape {shape} has {count} numbers. Save it again.")
        if not parts:
            return None
        values = np.concatenate(parts)
        return (values.view(complex) if is_complex else values).reshape(
            shape, order="F" if by_columns else "C"
        )
