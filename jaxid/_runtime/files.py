"""Writing a file so that it is either whole or as it was."""

import errno
import os
import secrets
import shutil
import time
from pathlib import Path

_WAIT_FOR_READER = 5.0  # seconds


def write_atomically(path: str | os.PathLike, content: bytes, *, replace: bool = True) -> None:
    """Without `replace`, a file that is already there, or gets there first, stays."""
    named = Path(path).expanduser()
    if named.exists() and not named.is_file():
        return _write_through(named, content)
    target = named.resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: its folder does not exist.")
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, draft)
        if replace:
            draft.replace(target)
        else:
            _create(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def _create(draft: Path, target: Path) -> None:
    try:
        os.link(draft, target)  # unlike a rename, it fails where the target exists
    except OSError:
        if not target.exists():  # a file system without links
            draft.replace(target)


def _write_through(path: Path, content: bytes) -> None:
    """A pipe or a device takes the content, and stays what it is."""
    if not path.is_fifo():
        path.write_bytes(content)
        return
    deadline = time.monotonic() + _WAIT_FOR_READER
    while True:
        try:
            descriptor = os.open(path, os.O_WRONLY | os.O_NONBLOCK)
            break
        except OSError as error:
            if error.errno != errno.ENXIO:
                raise
            if time.monotonic() > deadline:
                raise OSError(f"Cannot write {path}: it is a pipe that nothing reads.") from None
            time.sleep(0.02)
    os.set_blocking(descriptor, True)
    with open(descriptor, "wb") as pipe:
        pipe.write(content)
