"""The folder of the disk cache. No failure to read or write it is an error: it only costs time.

An entry is a SHA-256 checksum, over its key and its content, followed by that content.
"""

import contextlib
import hashlib
import os
from pathlib import Path
from typing import NamedTuple

from jaxid._runtime.files import remove_drafts, write_atomically

KEY_LENGTH = 32  # hexadecimal digits
_ENTRIES = "[0-9a-f]" * KEY_LENGTH + ".program"
_CHECKSUM_LENGTH = 32  # bytes
_WRITABLE_BY_OTHERS = 0o022


class CacheFolder(NamedTuple):
    path: Path
    limit: float  # bytes

    def can_be_trusted(self) -> bool:
        """An entry holds code that will be run. Where a file's owner cannot be checked, as on
        Windows, only the user's own home is safe from others."""
        return hasattr(os, "getuid") or self.path.is_relative_to(Path.home().resolve())

    def read(self, key: str) -> bytes | None:
        """None if the entry is absent or damaged, or if someone else could have written it."""
        path = self._entry(key)
        try:
            if not path.is_file():  # Opening a pipe would wait for a writer.
                return None
            with path.open("rb") as file:
                if not _is_private(os.fstat(file.fileno())):
                    return None
                checksum, content = file.read(_CHECKSUM_LENGTH), file.read()
        except OSError:
            return None
        with contextlib.suppress(OSError):
            os.utime(path)  # `_trim` removes the entries that were used longest ago.
        return content if checksum == _checksum(key, content) else None

    def write(self, key: str, content: bytes) -> None:
        with contextlib.suppress(OSError):
            self.create()
            # Writing would follow a link out of the folder, and keep an old file's permissions.
            self._entry(key).unlink(missing_ok=True)
            write_atomically(self._entry(key), _checksum(key, content) + content, private=True)
            self._trim()

    def create(self) -> None:
        with contextlib.suppress(OSError):
            self.path.mkdir(mode=0o700, parents=True, exist_ok=True)

    def _entry(self, key: str) -> Path:
        """Users who share a folder cannot use each other's entries, so each has their own names."""
        user = os.getuid() if hasattr(os, "getuid") else None
        name = hashlib.sha256(f"{user} {key}".encode()).hexdigest()[:KEY_LENGTH]
        return self.path / f"{name}.program"

    def _trim(self) -> None:
        remove_drafts(self.path)
        entries, total = [], 0
        for path in self.path.glob(_ENTRIES):
            with contextlib.suppress(OSError):  # Another process may have removed it.
                entries.append((path.stat(), path))
        for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            if (total := total + status.st_size) > self.limit:
                with contextlib.suppress(OSError):
                    path.unlink()


def _checksum(key: str, content: bytes) -> bytes:
    """With the key in it, an entry that was renamed counts as damaged."""
    digest = hashlib.sha256(key.encode())
    digest.update(content)
    return digest.digest()


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "getuid"):
        return True
    return status.st_uid == os.getuid() and not status.st_mode & _WRITABLE_BY_OTHERS
