"""Writing a file so that it is either whole or as it was."""

import contextlib
import errno
import functools
import os
import re
import secrets
import shutil
import time
from pathlib import Path

_WAIT_FOR_READER = 5.0  # seconds
_DRAFT = re.compile(r"\..+\.[0-9a-f]{8}\.tmp")


def write_atomically(
    path: str | os.PathLike, content: bytes, *, replace: bool = True, private: bool = False
) -> None:
    """Without `replace`, a file that is already there, or gets there first, stays. A new file that
    is `private` can be read and written only by its owner."""
    named = Path(path).expanduser()
    if named.exists() and not named.is_file():
        return _write_through(named, content)
    target = named.resolve()
    while target.parent.is_dir():
        if _write_by_draft(target, content, replace, private):
            return None
    raise FileNotFoundError(f"Cannot write {path}: its folder does not exist.")


def remove_drafts(folder: Path) -> None:
    """Remove what killed writers have left. A writer that is still at work starts again."""
    for path in folder.glob(".*.tmp"):
        if _DRAFT.fullmatch(path.name):
            with contextlib.suppress(OSError):
                path.unlink()


def _write_by_draft(target: Path, content: bytes, replace: bool, private: bool) -> bool:
    """False if `remove_drafts` took the draft away."""
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    opener = functools.partial(os.open, mode=0o600 if private else 0o666)
    file = open(draft, "xb", opener=opener)  # noqa: SIM115
    try:
        with file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, draft)
        if replace:
            draft.replace(target)
        else:
            _create(draft, target)
    except FileNotFoundError:
        if draft.exists():
            raise
        return False
    finally:
        draft.unlink(missing_ok=True)
    return True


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
