"""Which code is running."""

import functools
import hashlib
from importlib.metadata import version
from pathlib import Path

_LIBRARIES = ("jaxid", "jax", "jaxlib", "equinox", "diffrax", "optimistix", "lineax", "optax")


def release() -> str:
    """It changes whenever the same call may be traced differently."""
    return " ".join([*map(version, _LIBRARIES), _source_digest()])


@functools.cache
def _source_digest() -> str:
    """Two checkouts may differ under one version number."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"), key=Path.as_posix)
    source = b"".join(file.read_bytes() for file in files).replace(b"\r\n", b"\n")
    return hashlib.sha256(source).hexdigest()[:16]
