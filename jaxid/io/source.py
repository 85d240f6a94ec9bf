"""A file's bytes, unpacked if they are compressed, and its text."""

import gzip
import io
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path, PurePath
from typing import IO, NamedTuple, TextIO

from jaxid._checks import DataError
from jaxid.io import limits
from jaxid.io.labels import folded

BEGINNING = 1 << 16  # bytes that tell the format and the encoding
_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]
_NARROW = [
    "utf_8",
    "cp1252",
    "cp1250",
    "cp1251",
    "gbk",
    "cp932",
    "cp949",
    "big5",
    "cp850",
    "mac_roman",
]


class File(NamedTuple):
    open: Callable[[], IO[bytes]]
    size: int
    suffix: str  # in lower case
    encoding: str = "utf-8"

    def start(self) -> bytes:
        """Its first lines. Zeros complete a line's end that is cut in UTF-16 or UTF-32."""
        with self.open() as stream:
            start = stream.read(BEGINNING) + stream.readline(BEGINNING)
        return start + bytes(-len(start) % 4 if len(start) < self.size else 0)

    def members(self) -> list[zipfile.ZipInfo]:
        if not self.start().startswith(b"PK\x03\x04"):
            return []
        with self.open() as stream, zipfile.ZipFile(stream) as archive:
            return archive.infolist()

    def text(self) -> TextIO:
        return io.TextIOWrapper(self.open(), self.encoding, "replace")

    def whole_text(self, kind: str) -> str:
        limits.check_size(self.size, f"{kind} is read whole. This one", limits.MAX_PARSED)
        with self.text() as stream:
            return stream.read().lstrip("\ufeff")


def on_disk(path: Path) -> File:
    with path.open("rb"):
        return File(lambda: path.open("rb"), path.stat().st_size, path.suffix.lower())


def gunzipped(file: File, name: str) -> File:
    """The size that ends a .gz file wraps around at 4 GB, so the bytes are also counted."""
    with file.open() as stream, gzip.open(stream) as packed:
        stream.seek(-4, io.SEEK_END)
        stated = int.from_bytes(stream.read(), "little")
        if stated < 1032 * file.size:  # Deflate packs no tighter, so more is a file cut short.
            limits.check_size(stated, "Unpacked, the file")
        stream.seek(0)
        limits.check_size(packed.seek(int(limits.MAX_BYTES) + 1), "Unpacked, its beginning")
        packed.seek(0)
        return _in_memory(packed.read(), PurePath(name).stem)


def unzipped(file: File) -> File:
    # macOS adds a hidden file for each one that it packs.
    members = [m for m in file.members() if not (m.is_dir() or PurePath(m.filename).name[0] == ".")]
    if len(members) != 1:
        names = [member.filename for member in members[:20]]
        raise DataError(f"The archive holds {names}. Unpack it, and read one file.")
    limits.check_size(members[0].file_size, "Unpacked, the file")
    with file.open() as stream, zipfile.ZipFile(stream) as zipped, zipped.open(members[0]) as one:
        return _in_memory(one.read(members[0].file_size + 1), members[0].filename)


def _in_memory(content: bytes, name: str) -> File:
    return File(lambda: io.BytesIO(content), len(content), PurePath(name).suffix.lower())


def decoded(file: File, names: Sequence[str], given: str | None) -> File:
    """The file with its encoding. A table has too few words to tell code pages apart: unaided,
    charset-normalizer takes "°C" in cp1252 for Big5, and "€" in UTF-8 for cp1252. So of those it
    is offered only the first that spells the names that are asked for."""
    from charset_normalizer import from_bytes

    if given is not None:
        try:
            "".encode(given)
        except (LookupError, UnicodeError) as error:
            raise DataError(f"Cannot decode the file: {error}. Pass its encoding.") from None
        return file._replace(encoding=given)
    start, foreign = file.start(), [folded(name) for name in names if not name.isascii()]

    def faults(encoding: str) -> tuple[bool, bool]:
        text = start.decode(encoding, "replace")
        return "\ufffd" in text, not all(name in folded(text) for name in foreign)

    offered = [*_WIDE, min(_NARROW, key=faults)]
    if (best := from_bytes(start, threshold=float("inf"), cp_isolation=offered).best()) is None:
        raise DataError("Cannot decode the file. Pass its encoding.")
    return file._replace(encoding=best.encoding)
