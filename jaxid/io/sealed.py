"""JSON with a checksum, for every stored format."""

import hashlib
import json
from typing import Any


def digest(content: Any) -> str:
    """Of the compact JSON with sorted keys."""
    text = json.dumps(content, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()


def sealed(content: dict[str, Any]) -> bytes:
    return json.dumps(content | {"sha256": digest(content)}, allow_nan=False).encode()


def check_seal(document: dict[str, Any]) -> None:
    if document.get("sha256") != digest({k: v for k, v in document.items() if k != "sha256"}):
        raise ValueError("its contents do not match its checksum")
